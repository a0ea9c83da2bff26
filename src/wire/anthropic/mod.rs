//! Chat Completions to Anthropic's Messages, and the replies back.

mod messages;
mod reply;
mod request;
mod stream;

pub use reply::document;
pub use request::{Settings, translate};
pub use stream::Stream;

use indexmap::IndexSet;
use serde_json::{Map, Value};

use crate::error::Error;
use crate::text::{first_chars, quoted};

pub const UNTRANSLATABLE: &str = "untranslatable";

/// What was changed or left out on the way, for the client to be told.
#[derive(Default)]
pub struct Notes(pub IndexSet<String>);

impl Notes {
    fn add(&mut self, note: impl Into<String>) {
        if self.0.len() < 50 {
            self.0.insert(note.into());
        }
    }

    fn unsent(&mut self, field: &str) {
        self.add(format!("{} has no counterpart at Anthropic and was not sent", first_chars(field, 60)));
    }

    /// For the members of an object that are left when the known ones have been taken.
    fn rest(&mut self, place: &str, members: Map<String, Value>) {
        let says_something =
            |value: &Value| !(value.is_null() || value.as_array().is_some_and(Vec::is_empty));
        for (name, _) in members.iter().filter(|(_, value)| says_something(value)) {
            self.unsent(&format!("{place}{name}"));
        }
    }
}

/// For what would make the reply something other than was asked for.
fn refusal(what: &str, advice: &str) -> Error {
    let message = format!("{what} cannot be translated for an Anthropic provider. {advice}");
    Error::bad_request(UNTRANSLATABLE, message.trim_end())
}

fn unknown_kind(what: &str, kind: &Value) -> Error {
    refusal(&format!("{what} {}", quoted(kind.as_str().unwrap_or_default())), "")
}

fn object(value: Value, what: &str) -> Result<Map<String, Value>, Error> {
    let Value::Object(members) = value else {
        return Err(Error::invalid(format!("{what} must be an object.")));
    };
    Ok(members)
}

fn list(value: Value, what: &str) -> Result<Vec<Value>, Error> {
    match value {
        Value::Array(items) => Ok(items),
        Value::Null => Ok(Vec::new()),
        _ => Err(Error::invalid(format!("{what} must be a list."))),
    }
}

fn take(members: &mut Map<String, Value>, name: &str) -> Value {
    members.shift_remove(name).unwrap_or_default()
}

/// Moves those of `names` that have a value.
fn carry(from: &mut Map<String, Value>, names: &[&str], to: &mut Value) {
    for name in names {
        if let Some(value) = from.shift_remove(*name).filter(|value| !value.is_null()) {
            to[*name] = value;
        }
    }
}
