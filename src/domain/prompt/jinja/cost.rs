//! Charges fuel for the work that minijinja leaves free.
//!
//! minijinja charges for a list's length, and not for what its items hold. So `[a, a]`, forty times over, costs little to
//! make and for ever to print. The rewritten template passes each operand through a filter from this file first.

use std::sync::Arc;

use indexmap::IndexMap;
use minijinja::value::{Object, Rest, ValueKind, ValueOrKwargs};
use minijinja::{Error, ErrorKind, State, Value};

/// minijinja's own rate.
pub const BYTES_PER_FUEL: usize = 64;
/// Printing, comparing and dropping a value all recurse.
const MAX_DEPTH: usize = 64;
/// `map` calls itself once for each argument that says `map`.
pub(super) const MAX_ARGUMENTS: usize = 50;
/// What is made from a value, such as its escaped text, can be this many times as large.
const GROWTH: u64 = 4;

/// Their work does not depend on what a list or a dictionary holds.
pub(super) const SHALLOW: &str = "count d default first last length get items keys values \
    boolean defined false float integer iterable mapping none number sequence true undefined";
/// They use their arguments once for each item.
const PER_ITEM: &str =
    "dictsort groupby join map max min reject rejectattr select selectattr sort sum unique";
/// They fold the case of each item, which is slow outside ASCII.
const COMPARING: &str = "dictsort groupby max min sort unique";
/// They may use their arguments once for each character.
const PER_CHARACTER: &str = "format lstrip rstrip strip trim";
/// They may make a value of each character.
const SPLITTING: &str = "lines split splitlines";

pub(super) fn is_among(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|other| other == name)
}

/// Whether a filter must be called through `call_filter`.
pub(super) fn is_costly(name: &str) -> bool {
    [PER_ITEM, PER_CHARACTER, SPLITTING].iter().any(|names| is_among(names, name))
}

/// Charges for a value and all that it holds. Lazy sequences become lists, because their depth cannot be seen.
pub(super) fn charge(state: &State, value: Value) -> Result<Value, Error> {
    // minijinja charges for a text that goes through any filter.
    if value.as_object().is_none() {
        return Ok(value);
    }
    let mut size = Size::within(state);
    size.add(&value, 0)?;
    state.consume_fuel(size.bytes / BYTES_PER_FUEL as u64)?;
    if size.has_lazy_parts && is_data(&value) { collected(&value) } else { Ok(value) }
}

/// Like `charge`, for a value that outlives its scope. A namespace or a loop could come to hold itself.
pub(super) fn charge_data(state: &State, value: Value) -> Result<Value, Error> {
    if is_data(&value) { charge(state, value) } else { Err(not_data()) }
}

/// Charges only if the value is a text, whose characters may have to be counted. minijinja charges for the length of a list
/// that a filter returns, so the value comes back in a wrapper. Otherwise `docs|length` in a loop would take quadratic fuel.
pub(super) fn charge_text(value: Value) -> Value {
    Value::from_object(Wrapper(value))
}

/// Any attribute gives its value.
#[derive(Debug)]
struct Wrapper(Value);

impl Object for Wrapper {
    fn get_value(self: &Arc<Self>, _: &Value) -> Option<Value> {
        Some(self.0.clone())
    }
}

pub(super) fn call_filter(
    state: &mut State,
    subject: Value,
    name: &str,
    arguments: Rest<ValueOrKwargs>,
) -> Result<Value, Error> {
    let arguments = arguments.into_values();
    charge_call(state, name, &subject, &arguments)?;
    state.apply_filter(name, &[vec![subject], arguments].concat())
}

/// Charges for the worst case of a filter or a method.
pub(super) fn charge_call(
    state: &State,
    name: &str,
    subject: &Value,
    arguments: &[Value],
) -> Result<(), Error> {
    if !is_costly(name) {
        return Ok(());
    }
    if arguments.len() > MAX_ARGUMENTS {
        return Err(ErrorKind::TooManyArguments.into());
    }
    let bytes_of = |values: &[Value]| {
        let mut size = Size::within(state);
        values.iter().try_for_each(|value| size.add(value, 0)).map(|()| size.bytes)
    };
    let (subject_bytes, argument_bytes) = (bytes_of(std::slice::from_ref(subject))?, bytes_of(arguments)?);
    let bytes = if is_among(SPLITTING, name) {
        subject_bytes * 16
    } else if is_among(PER_CHARACTER, name) {
        let characters =
            arguments.iter().map(|argument| argument.as_str().map(str::len)).sum::<Option<usize>>();
        subject_bytes.saturating_mul(characters.map_or(argument_bytes, |characters| characters as u64)) / 2
    } else {
        if let ("map", [filter, rest @ ..]) = (name, arguments) {
            let filter = filter.as_str().unwrap_or_default();
            subject.try_iter()?.try_for_each(|item| charge_call(state, filter, &item, rest))?;
        }
        let folding = if is_among(COMPARING, name) { 4 * subject_bytes } else { 0 };
        folding + argument_bytes.saturating_mul(subject.len().unwrap_or(0) as u64) / 8
    };
    state.consume_fuel(1 + bytes / BYTES_PER_FUEL as u64)
}

struct Size {
    bytes: u64,
    limit: u64,
    has_lazy_parts: bool,
}

impl Size {
    fn within(state: &State) -> Self {
        let fuel = state.fuel_levels().map_or(0, |(_, remaining)| remaining);
        Self { bytes: 0, limit: fuel.saturating_mul(BYTES_PER_FUEL as u64) / GROWTH, has_lazy_parts: false }
    }

    fn add(&mut self, value: &Value, depth: usize) -> Result<(), Error> {
        self.bytes += (size_of::<Value>() + value.as_str().map_or(0, str::len)) as u64;
        if self.bytes > self.limit {
            return Err(ErrorKind::OutOfFuel.into());
        }
        let Some(object) = value.as_object() else { return Ok(()) };
        if depth == MAX_DEPTH {
            let problem = format!("a value is nested more than {MAX_DEPTH} levels deep");
            return Err(Error::new(ErrorKind::InvalidOperation, problem));
        }
        if depth > 0 && !is_data(value) && !value.is_kwargs() {
            return Err(not_data());
        }
        self.has_lazy_parts |= value.kind() == ValueKind::Iterable;
        if value.kind() == ValueKind::Map {
            let mut members = object.try_iter_pairs().into_iter().flatten();
            members.try_for_each(|(key, value)| self.add(&key, depth + 1).and(self.add(&value, depth + 1)))
        } else {
            object.try_iter().into_iter().flatten().try_for_each(|item| self.add(&item, depth + 1))
        }
    }
}

fn is_data(value: &Value) -> bool {
    match value.kind() {
        ValueKind::Map => value.downcast_object_ref::<IndexMap<Value, Value>>().is_some(),
        kind => kind != ValueKind::Plain,
    }
}

fn not_data() -> Error {
    Error::new(
        ErrorKind::InvalidOperation,
        "a namespace, a loop or a macro cannot be put inside another value",
    )
}

fn collected(value: &Value) -> Result<Value, Error> {
    match (value.kind(), value.as_object()) {
        (ValueKind::Map, Some(object)) => {
            let members = object.try_iter_pairs().into_iter().flatten();
            let members = members.map(|(key, value)| Ok((collected(&key)?, collected(&value)?)));
            members.collect::<Result<IndexMap<_, _>, _>>().map(Value::from_object)
        }
        (ValueKind::Seq | ValueKind::Iterable, _) => {
            let items = value.try_iter()?.map(|item| collected(&item)).collect::<Result<Vec<_>, _>>()?;
            Ok(if value.is_tuple() { minijinja::value::Tuple::from(items).into() } else { items.into() })
        }
        _ => Ok(value.clone()),
    }
}
