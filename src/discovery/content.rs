//! A cluster's template as a prompt's content.

use indexmap::IndexMap;
use serde_json::{Value, json};

use crate::domain::pattern::NamedOpening;
use crate::domain::prompt::{is_variable_name, variables_in};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::turns::Role;

/// A string if the template is one turn, and otherwise a list of messages.
pub fn content_of(named: &NamedOpening) -> Value {
    let (written, mut placeholders) = (named.written(), 0);
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    if let Some(only) = written.as_text() {
        return text(only.bytes()).into();
    }
    let names = (1..).map(|number| {
        if number == 1 { "earlier_messages".to_owned() } else { format!("earlier_messages_{number}") }
    });
    let free_names = names.filter(|name| !named.names.contains(name));
    let messages = written.0.iter().map(|turn| match turn.role {
        Role::Other => {
            placeholders += 1;
            json!({"type": "placeholder", "name": free_names.clone().nth(placeholders - 1)})
        }
        role => json!({"role": role.name(), "content": text(turn.text.bytes())}),
    });
    messages.collect()
}

/// Gives variables other names. `examples` are the variables' values, which say whether two may share a name.
pub fn renamed(
    mut content: Value,
    names: &IndexMap<String, String>,
    variables: &[&String],
    examples: &[IndexMap<String, String>],
) -> Result<Value> {
    for (old, new) in names {
        if !variables.contains(&old) {
            return Err(Error::invalid(format!("The template has no variable {}.", quoted(old))));
        }
        if !is_variable_name(new) {
            return Err(Error::invalid(format!(
                "{} cannot be a variable's name. Use letters, digits and _ - .",
                quoted(new)
            )));
        }
        let differs =
            |other: &&&String| examples.iter().any(|example| example.get(**other) != example.get(old));
        if variables
            .iter()
            .filter(|other| names.get(**other).unwrap_or(other) == new)
            .any(|other| differs(&other))
        {
            return Err(Error::invalid(format!(
                "Two variables with different values would both be {}.",
                quoted(new)
            )));
        }
    }
    let rename = |value: &mut Value| {
        let Value::String(old) = value else { return };
        let (mut text, mut copied) = (String::new(), 0);
        for (span, new) in variables_in(old).filter_map(|(span, name)| Some((span, names.get(name)?))) {
            text.extend([&old[std::mem::replace(&mut copied, span.end)..span.start], "{{", new, "}}"]);
        }
        *value = (text + &old[copied..]).into();
    };
    match &mut content {
        Value::Array(messages) => {
            messages.iter_mut().filter_map(|message| message.get_mut("content")).for_each(rename)
        }
        text => rename(text),
    }
    Ok(content)
}
