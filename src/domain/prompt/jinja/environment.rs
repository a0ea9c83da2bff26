//! The filters and functions that a template can use. None of them reads a file, the environment or the clock.

use std::sync::LazyLock;

use indexmap::IndexSet;
use minijinja::value::{Kwargs, Rest, ValueOrKwargs, from_args};
use minijinja::{AutoEscape, Environment, Error, ErrorKind, State, UndefinedBehavior, Value};

use super::{cost, values};

// The filters that the rewriting adds. No template can spell their names, and `map` finds them harmless.
pub(super) const CHARGE: &str = "@charge";
pub(super) const CHARGE_DATA: &str = "@charge_data";
pub(super) const CHARGE_TEXT: &str = "@charge_text";
pub(super) const CALL_FILTER: &str = "@call";
pub(super) const NOTE_MISSING: &str = "@note_missing";

/// `format` is not among them, because its widths have no limit.
pub(super) const METHODS: &str = "capitalize changed count cycle endswith find get isalnum isalpha isascii isdigit islower \
    isnumeric isspace isupper items join keys lower lstrip replace rfind rstrip split splitlines startswith strip title upper values";

/// A namespace lists its names each time that it is tested, and fuel does not pay for that.
pub(super) const MAX_NAMESPACE_SIZE: usize = 50;
const MAX_RECURSION: usize = 200;

/// The variables and references that a run needed and did not have.
#[derive(Default)]
pub(super) struct Missing(pub IndexSet<String>);

pub(super) static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    environment.set_auto_escape_callback(|_| AutoEscape::None);
    environment.set_undefined_behavior(UndefinedBehavior::Chainable);
    environment.set_recursion_limit(MAX_RECURSION);
    environment.set_unknown_method_callback(python_method);
    ["debug", "dict", "namespace", "range"].into_iter().for_each(|name| environment.remove_global(name));
    environment.add_function("@dict", minijinja::functions::dict);
    environment.add_function("@namespace", namespace);
    environment.add_function("@range", minijinja::functions::range);
    // The first makes a dictionary whose depth cannot be seen. The second indents without a limit.
    ["chain", "pprint"].into_iter().for_each(|name| environment.remove_filter(name));
    ["d", "default"].into_iter().for_each(|name| environment.add_filter(name, default));
    environment.add_filter("tojson", values::to_json);
    environment.add_filter("truncate", truncate);
    environment.add_filter("wordcount", wordcount);
    for name in ["e", "escape"] {
        environment
            .add_filter(name, |text: String| escape_tags(&text).replace('"', "&#34;").replace('\'', "&#39;"));
    }
    environment.add_filter("mustache_escape", |value: Value| {
        if value.is_none() { String::new() } else { escape_tags(&value.to_string()).replace('"', "&quot;") }
    });
    environment.add_filter(CHARGE, cost::charge);
    environment.add_filter(CHARGE_DATA, cost::charge_data);
    environment.add_filter(CHARGE_TEXT, cost::charge_text);
    environment.add_filter(CALL_FILTER, cost::call_filter);
    environment.add_filter(NOTE_MISSING, note_missing);
    environment
});

/// The name that a built-in function is registered under. Its own name stays free for a variable.
pub(super) fn function(name: &str) -> Option<&'static str> {
    ["@dict", "@namespace", "@range"].into_iter().find(|function| function[1..] == *name)
}

/// `kind` is `filter` or `test`.
pub(super) fn has(kind: &str, name: &str) -> bool {
    ENVIRONMENT.empty_state().perform_test(kind, &[name.into()]).unwrap_or(false)
}

fn note_missing(state: &mut State, name: &str) -> Value {
    state.get_or_insert_extension_with(Missing::default).0.insert(name.to_owned());
    Value::UNDEFINED
}

/// Python's methods of texts and dictionaries, such as `strip` and `items`.
fn python_method(
    state: &mut State,
    subject: &Value,
    name: &str,
    arguments: &[Value],
) -> Result<Value, Error> {
    // A missing variable is reported, and is no error.
    if subject.is_undefined() {
        return Ok(Value::UNDEFINED);
    }
    cost::charge_call(state, name, subject, arguments)?;
    minijinja_contrib::pycompat::unknown_method_callback(state, subject, name, arguments)
}

fn namespace(members: Option<ValueOrKwargs>) -> Result<Value, Error> {
    if members.as_ref().and_then(|members| members.len()) > Some(MAX_NAMESPACE_SIZE) {
        let problem = format!("a namespace holds {MAX_NAMESPACE_SIZE} names at most");
        return Err(Error::new(ErrorKind::InvalidOperation, problem));
    }
    minijinja::functions::namespace(members)
}

/// minijinja's takes its arguments only by position.
fn default(value: Value, arguments: Rest<ValueOrKwargs>) -> Result<Value, Error> {
    let arguments = arguments.into_values();
    let (positional, options): (&[Value], Kwargs) = from_args(&arguments)?;
    let fallback = positional.first().cloned().or(options.get("default_value")?);
    let if_false = positional.get(1).map(Value::is_true).or(options.get("boolean")?);
    options.assert_all_used()?;
    let is_absent = value.is_undefined() || if_false == Some(true) && !value.is_true();
    Ok(if is_absent { fallback.unwrap_or_else(|| "".into()) } else { value })
}

/// minijinja-contrib's takes its arguments only by name, and most templates give the length by position.
fn truncate(
    text: String,
    length: Option<usize>,
    killwords: Option<bool>,
    end: Option<String>,
    options: Kwargs,
) -> Result<String, Error> {
    let length = length.or(options.get("length")?).unwrap_or(255);
    let killwords = killwords.or(options.get("killwords")?).unwrap_or(false);
    let end = end.or(options.get("end")?).unwrap_or_else(|| "...".to_owned());
    let leeway = options.get::<Option<usize>>("leeway")?.unwrap_or(5);
    options.assert_all_used()?;
    if text.chars().count() <= length.saturating_add(leeway) {
        return Ok(text);
    }
    let start = crate::util::text::first_chars(&text, length.saturating_sub(end.chars().count()));
    let words = start.rsplit_once(' ').filter(|_| !killwords).map_or(start, |(words, _)| words);
    Ok(format!("{words}{end}"))
}

fn wordcount(text: String) -> usize {
    text.split(|character: char| !character.is_alphanumeric() && character != '_')
        .filter(|word| !word.is_empty())
        .count()
}

fn escape_tags(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
