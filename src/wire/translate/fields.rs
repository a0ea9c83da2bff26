//! Takes a request apart field by field, so that whatever is left can be reported, and builds the new one.

use serde_json::Value;

use crate::util::error::{Error, Result};
pub use crate::util::json::{items, text};
use crate::wire::json::Object;

/// Builds an object. Unlike `json!`, it moves its values, which may be a whole conversation, and does not copy them.
macro_rules! obj {
    ($($name:tt: $value:expr),* $(,)?) => {
        $crate::wire::translate::fields::from_members(vec![$(($name, serde_json::Value::from($value))),*])
    };
}
pub(super) use obj;

pub fn from_members(members: Vec<(&str, Value)>) -> Value {
    members.into_iter().collect()
}

pub fn object(value: Value, what: &str) -> Result<Object> {
    let Value::Object(members) = value else {
        return Err(Error::invalid(format!("{what} must be an object.")));
    };
    Ok(members)
}

/// An absent object is an empty one.
pub fn take_object(members: &mut Object, name: &str) -> Result<Object> {
    match take(members, name) {
        Value::Null => Ok(Object::new()),
        value => object(value, &format!("`{name}`")),
    }
}

pub fn list(value: Value, what: &str) -> Result<Vec<Value>> {
    match value {
        Value::Array(items) => Ok(items),
        Value::Null => Ok(Vec::new()),
        _ => Err(Error::invalid(format!("{what} must be a list."))),
    }
}

/// The parts of a message's content. A string is one text part.
pub fn parts(content: Value) -> Result<Vec<Object>> {
    let parts = match content {
        Value::String(text) => vec![text_part(text)],
        parts => list(parts, "A message's `content` is a string, or else it")?,
    };
    parts.into_iter().map(|part| object(part, "A part")).collect()
}

pub fn text_part(text: impl Into<Value>) -> Value {
    obj! {"type": "text", "text": text.into()}
}

pub fn take(members: &mut Object, name: &str) -> Value {
    members.shift_remove(name).unwrap_or_default()
}

/// An absent string is an empty one.
pub fn take_text(members: &mut Object, name: &str) -> Result<String> {
    match take(members, name) {
        Value::String(text) => Ok(text),
        Value::Null => Ok(String::new()),
        _ => Err(Error::invalid(format!("`{name}` must be a string."))),
    }
}

/// Removes members that say nothing to the model.
pub fn discard(members: &mut Object, names: &[&str]) {
    names.iter().for_each(|name| _ = members.shift_remove(*name));
}

/// Sets a member, unless the value is null or an empty list.
pub fn put(to: &mut Value, name: &str, value: impl Into<Value>) {
    let value = value.into();
    if let (Value::Object(to), false) = (to, value.is_null() || value.as_array().is_some_and(Vec::is_empty)) {
        to.insert(name.to_owned(), value);
    }
}

/// Moves each of `names` that has a value.
pub fn move_members(from: &mut Object, names: &[&str], to: &mut Value) {
    for name in names {
        if let Some(value) = from.shift_remove(*name).filter(|value| !value.is_null()) {
            to[*name] = value;
        }
    }
}

/// The schema of a tool's parameters, which both vendors want to be an object's.
pub fn parameters(schema: Value) -> Value {
    let mut schema = if schema.is_object() {
        schema
    } else {
        obj! {}
    };
    if schema["type"].is_null() {
        schema["type"] = "object".into();
    }
    schema
}

/// Both vendors limit the length of a user's ID, and Anthropic refuses an email address. A hash identifies as well.
pub fn user_id(id: Value, max_bytes: usize) -> Value {
    match id.as_str().filter(|id| id.len() > max_bytes || id.contains('@')) {
        Some(id) => format!("{:016x}", crate::util::digest::short_hash(&[id.as_bytes()])).into(),
        None => id,
    }
}
