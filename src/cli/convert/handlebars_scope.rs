//! Turns the paths of Handlebars and Mustache, which are relative to the open blocks, into Jinja expressions.

use serde_json::{Value, json};

use super::file::{SourceFile, pattern};
use super::handlebars_tags::unquoted;
use super::messages::{is_identifier, variable};
use crate::util::text::quoted;

/// A Jinja expression, and the JSON Schema of its value. The schema is null if it is not known.
#[derive(Clone, Default)]
pub struct Typed {
    pub jinja: String,
    pub schema: Value,
}

/// A block that changes what `this` is.
#[derive(Default)]
pub struct Scope {
    pub this: Typed,
    /// The expression for `@key`, if the block is a loop.
    pub key: Option<String>,
    /// The names after `as`.
    pub names: Vec<String>,
}

pub struct Scopes {
    pub open: Vec<Scope>,
    /// The schema of all the variables.
    pub schema: Value,
    /// Mustache looks for a name in each enclosing block. Handlebars looks only in the innermost.
    pub is_mustache: bool,
}

impl Typed {
    pub fn untyped(jinja: String) -> Self {
        Self { jinja, schema: Value::Null }
    }

    /// Its type, and whether it may be null.
    pub fn kind(&self) -> (&str, bool) {
        match &self.schema["type"] {
            Value::Array(kinds) => (
                kinds.iter().filter_map(Value::as_str).find(|kind| *kind != "null").unwrap_or_default(),
                true,
            ),
            _ if self.schema["enum"][0].is_string() => {
                ("string", self.schema["enum"].as_array().is_some_and(|all| all.contains(&Value::Null)))
            }
            kind => (kind.as_str().unwrap_or_default(), false),
        }
    }

    /// As a condition. An empty object is true in Handlebars.
    pub fn truth(&self) -> String {
        format!("{}{}", self.jinja, if self.kind().0 == "object" { " is mapping" } else { "" })
    }

    fn member(self, name: &str) -> Self {
        let Self { jinja, schema } = &self;
        match name.parse::<usize>() {
            Ok(index) => Self { jinja: format!("{jinja}[{index}]"), schema: schema["items"].clone() },
            _ if name == "length" && self.kind().0 != "object" => {
                Self { jinja: format!("({jinja}|length)"), schema: json!({"type": "integer"}) }
            }
            _ => {
                let access =
                    if is_identifier(name) { format!(".{name}") } else { format!("[{}]", json!(name)) };
                Self { jinja: format!("{jinja}{access}"), schema: schema["properties"][name].clone() }
            }
        }
    }
}

impl Scopes {
    /// `word` is a literal or a path, and `tag` is where it is written.
    pub fn value(&self, file: &SourceFile, tag: &str, word: &str) -> Option<Typed> {
        let constant =
            unquoted(word).map(Value::from).or_else(|| word.parse().ok()).filter(|_| !self.is_mustache);
        if let Some(constant) = constant.filter(|constant| !constant.is_array()) {
            return Some(Typed {
                jinja: super::converted::literal(&constant),
                schema: json!({"type": "string"}),
            });
        }
        let refuse = |why: &str| file.refuse(tag, &format!("{} cannot be converted: {why}", quoted(word)));
        if word.contains(['(', ')', '=']) {
            return refuse("it calls a helper");
        }
        if let Some(name) = word.strip_prefix('@').filter(|name| !name.starts_with("root.")) {
            let key = self.open.iter().rev().find_map(|scope| scope.key.clone());
            let (jinja, kind) = match (name, key) {
                ("index", Some(_)) => ("loop.index0".to_owned(), "integer"),
                ("first" | "last", Some(_)) => (format!("loop.{name}"), "boolean"),
                ("key", Some(key)) => (key, "string"),
                _ => return refuse("it is not a variable of the call, or of the innermost loop"),
            };
            return Some(Typed { jinja, schema: json!({"type": kind}) });
        }
        let path = word.trim_start_matches("../");
        let depth = if path.starts_with('@') {
            Some(0)
        } else {
            self.open.len().checked_sub((word.len() - path.len()) / 3)
        };
        let Some(scopes) = depth.map(|depth| &self.open[..depth]) else {
            return refuse("it leads outside the variables");
        };
        let segments = pattern(r"\[[^\]]*\]|[^./]+");
        let segments =
            segments.find_iter(path).flatten().map(|found| found.as_str().trim_matches(['[', ']']));
        let mut segments =
            segments.skip_while(|name| matches!(*name, "@root") || *name == "this" && !self.is_mustache);
        let start = match (segments.next(), scopes.last()) {
            (None, Some(scope)) => scope.this.clone(),
            (None, None) => return refuse("it stands for all the variables at once"),
            (Some(name), _) => self.named(file, tag, scopes, name)?,
        };
        Some(segments.fold(start, Typed::member))
    }

    fn named(&self, file: &SourceFile, tag: &str, scopes: &[Scope], name: &str) -> Option<Typed> {
        let alias = scopes
            .iter()
            .rev()
            .find_map(|scope| Some((scope, scope.names.iter().position(|alias| alias == name)?)));
        match (alias, scopes.split_last()) {
            (Some((scope, 0)), _) => Some(scope.this.clone()),
            (Some(_), _) => Some(Typed { jinja: name.to_owned(), schema: json!({"type": "string"}) }),
            (None, None) => Some(Typed {
                jinja: variable(file, tag, name)?,
                schema: self.schema["properties"][name].clone(),
            }),
            (None, Some((scope, outer))) if self.is_mustache => {
                let (inner, outer) =
                    (scope.this.clone().member(name).jinja, self.named(file, tag, outer, name)?.jinja);
                Some(Typed::untyped(format!("({inner} if {inner} is defined else {outer})")))
            }
            (None, Some((scope, _))) => Some(scope.this.clone().member(name)),
        }
    }
}
