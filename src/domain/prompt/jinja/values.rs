//! Converts between JSON and Jinja's values.

use std::fmt;
use std::sync::Arc;

use indexmap::IndexMap;
pub use minijinja::Value as JinjaValue;
use minijinja::value::{Enumerator, Kwargs, Object, ObjectRepr, ValueKind};
use minijinja::{Error, ErrorKind, State};

use super::cost::BYTES_PER_FUEL;
use super::syntax::out_of_fuel;
use crate::util::error::Result;
use crate::wire::json::{Raw, Reader, SyntaxError, quote};

const MAX_INDENT: usize = 16;

/// Uses fuel, because a value takes up to twelve times the memory of its JSON.
pub fn from_json(json: Raw<'_>, fuel: &mut u64) -> Result<JinjaValue> {
    read(&mut Reader::within(json), fuel).map_err(|_| out_of_fuel())
}

fn read(reader: &mut Reader<'_>, fuel: &mut u64) -> Result<JinjaValue, SyntaxError> {
    let (mut items, mut members, mut key_bytes) = (Vec::new(), IndexMap::<JinjaValue, _>::new(), 0);
    let json = if reader.is_at_array() {
        reader.array(|reader| read(reader, fuel).map(|item| items.push(item)))?
    } else {
        reader.object(|reader, key| {
            key_bytes += key.text.len();
            read(reader, fuel).map(|value| _ = members.insert(key.name().as_ref().into(), value))
        })?
    };
    let bytes = json.escaped().map_or(key_bytes + members.len() * BYTES_PER_FUEL, str::len);
    *fuel = fuel.checked_sub(1 + (bytes / BYTES_PER_FUEL) as u64).ok_or_else(|| reader.error("no fuel"))?;
    Ok(match json.text {
        _ if json.is_array() => items.into(),
        _ if json.is_object() => JinjaValue::from_object(members),
        _ if json.escaped().is_some() => json.name().as_ref().into(),
        "null" => ().into(),
        "true" | "false" => json.is_true().into(),
        number => {
            (number.parse::<i64>().map(JinjaValue::from).or(number.parse::<i128>().map(JinjaValue::from)))
                .unwrap_or_else(|_| json.as_number().into())
        }
    })
}

/// A list that prints as its items, with nothing between them.
pub fn list_of_parts(parts: Vec<JinjaValue>) -> JinjaValue {
    JinjaValue::from_object(Parts(parts))
}

#[derive(Debug)]
struct Parts(Vec<JinjaValue>);

impl Object for Parts {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Seq
    }

    fn get_value(self: &Arc<Self>, index: &JinjaValue) -> Option<JinjaValue> {
        self.0.get(index.as_usize()?).cloned()
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        Enumerator::Seq(self.0.len())
    }

    fn render(self: &Arc<Self>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|part| write!(f, "{part}"))
    }
}

/// The `tojson` filter. Unlike Jinja's own, it does not escape for HTML.
pub(super) fn to_json(
    state: &State,
    value: &JinjaValue,
    indent: Option<usize>,
    options: Kwargs,
) -> Result<String, Error> {
    let indent = indent.or(options.get("indent")?);
    let space = if options.get::<Option<bool>>("compact")? == Some(true) { "" } else { " " };
    if options.get::<Option<bool>>("ensure_ascii")? == Some(true) {
        return Err(Error::new(ErrorKind::InvalidOperation, "ensure_ascii may only be false"));
    }
    options.assert_all_used()?;
    if indent > Some(MAX_INDENT) {
        return Err(Error::new(ErrorKind::InvalidOperation, format!("indent may be {MAX_INDENT} at most")));
    }
    let mut json = String::new();
    write(state, value, (indent, space), 0, &mut json).map(|()| json)
}

fn write(
    state: &State,
    value: &JinjaValue,
    style @ (indent, space): (Option<usize>, &str),
    depth: usize,
    json: &mut String,
) -> Result<(), Error> {
    let (open, close) = match value.kind() {
        ValueKind::Map => ('{', '}'),
        ValueKind::Seq | ValueKind::Iterable => ('[', ']'),
        kind => {
            json.push_str(&match kind {
                ValueKind::Undefined | ValueKind::None => "null".to_owned(),
                ValueKind::Bool => value.is_true().to_string(),
                ValueKind::Number => value.to_string(),
                _ => quote(&value.to_string()),
            });
            return Ok(());
        }
    };
    let new_line = |depth: usize| indent.map(|indent| format!("\n{}", " ".repeat(indent * depth)));
    let mut is_empty = true;
    json.push(open);
    for item in value.try_iter()? {
        let before = new_line(depth + 1).unwrap_or_else(|| if is_empty { "" } else { space }.to_owned());
        state.consume_fuel(1 + (before.len() / BYTES_PER_FUEL) as u64)?;
        json.extend([if is_empty { "" } else { "," }, &before]);
        if open == '{' {
            json.extend([&quote(&item.to_string()), ":", space]);
        }
        write(state, &if open == '{' { value.get_item(&item)? } else { item }, style, depth + 1, json)?;
        is_empty = false;
    }
    json.extend(new_line(depth).filter(|_| !is_empty));
    json.push(close);
    Ok(())
}
