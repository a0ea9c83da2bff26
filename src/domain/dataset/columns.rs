//! Which part of an item each column of a file holds.

use indexmap::IndexSet;
use serde_json::{Value, json};

use super::model::ItemContent;
use crate::domain::prompt::is_variable_name;
use crate::util::csv;
use crate::util::text::quoted;

/// Marks a variable whose name is to be read exactly as it is written.
const VARIABLE_PREFIX: &str = "variables.";
const EXPECTED: &str = "expected";
const MESSAGES: &str = "item.messages";
const METADATA: &str = "item.metadata";

/// What the reader of a file assumed or left out, for the user to check.
pub type Notes = IndexSet<String>;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Column {
    Variable(String),
    Expected,
    Messages,
    Metadata,
}

impl Column {
    /// People write `Question` and `QUESTION` for `question`. A name such as `userName` has its capitals on purpose.
    pub fn of(heading: &str, keeps_case: bool) -> Self {
        if let Some(name) = heading.strip_prefix(VARIABLE_PREFIX) {
            return Self::Variable(name.to_owned());
        }
        let (heading, lower) = (heading.trim(), heading.trim().to_lowercase());
        let mut pairs = heading.chars().zip(heading.chars().skip(1));
        let is_camel_case = pairs.any(|(before, letter)| before.is_lowercase() && letter.is_uppercase());
        match &*lower {
            EXPECTED => Self::Expected,
            MESSAGES => Self::Messages,
            METADATA => Self::Metadata,
            _ if keeps_case || is_camel_case => Self::Variable(heading.to_owned()),
            _ => Self::Variable(lower),
        }
    }

    /// Like `of`, and notes what may surprise the user.
    pub fn noted(heading: &str, keeps_case: bool, notes: &mut Notes) -> Self {
        let column = Self::of(heading, keeps_case);
        if let Self::Variable(name) = &column {
            if column != Self::of(heading, true) {
                let (heading, name) = (quoted(heading.trim()), quoted(name));
                notes.insert(format!(
                    "{heading} is read as the variable {name}. --keep-case keeps its capitals."
                ));
            }
            if !is_variable_name(name) {
                let advice = "A variable's name has only letters, digits and _ - .";
                notes.insert(format!("No prompt can use {}. {advice}", quoted(name)));
            }
        }
        column
    }

    pub fn set(&self, item: &mut ItemContent, value: Value) -> Result<(), String> {
        fn parse<T: serde::de::DeserializeOwned>(value: Value) -> serde_json::Result<Option<T>> {
            value.as_str().map(serde_json::from_str).unwrap_or_else(|| serde_json::from_value(value))
        }
        match self {
            Self::Variable(name) => _ = item.variables.insert(name.clone(), value),
            _ if value == "" || value.is_null() => {}
            Self::Expected => item.expected = Some(value),
            Self::Messages => {
                item.messages =
                    parse(value).map_err(|_| format!("{MESSAGES} must be a JSON list of messages"))?
            }
            Self::Metadata => {
                item.metadata = parse(value).map_err(|_| format!("{METADATA} must be a JSON object"))?
            }
        }
        Ok(())
    }
}

/// Undoes the apostrophe that an export puts before a formula.
pub fn cell_text(mut cell: String) -> String {
    if is_marked_formula(&cell) {
        cell.remove(0);
    }
    cell
}

fn is_marked_formula(text: &str) -> bool {
    text.starts_with('\'') && csv::is_formula(text.trim_start_matches('\''))
}

/// The columns of a CSV export. Every item must be added before the first line is written.
#[derive(Default)]
pub struct CsvLayout {
    variables: IndexSet<String>,
    has_messages: bool,
    has_metadata: bool,
}

impl CsvLayout {
    /// Returns whether the item needed a new column.
    pub fn add(&mut self, item: &ItemContent) -> bool {
        let before = self.width();
        self.variables.extend(item.variables.keys().cloned());
        self.has_messages |= item.messages.is_some();
        self.has_metadata |= item.metadata.is_some();
        self.width() > before
    }

    pub fn width(&self) -> usize {
        self.variables.len() + 1 + usize::from(self.has_messages) + usize::from(self.has_metadata)
    }

    pub fn header(&self) -> String {
        let heading = |name: &String| {
            let reads_back =
                is_variable_name(name) && Column::of(name, false) == Column::Variable(name.clone());
            json!(if reads_back { name.clone() } else { format!("{VARIABLE_PREFIX}{name}") })
        };
        self.line(self.variables.iter().map(heading), [EXPECTED, MESSAGES, METADATA].map(Value::from))
    }

    pub fn row(&self, item: &ItemContent) -> String {
        let values = self.variables.iter().map(|name| json!(item.variables.get(name)));
        self.line(values, [json!(item.expected), json!(item.messages), json!(item.metadata)])
    }

    fn line(
        &self,
        variables: impl Iterator<Item = Value>,
        [expected, messages, metadata]: [Value; 3],
    ) -> String {
        let optional = [self.has_messages.then_some(messages), self.has_metadata.then_some(metadata)];
        let cell = |value: Value| match value {
            Value::String(text) if is_marked_formula(&text) => csv::cell(&format!("'{text}").into()),
            Value::Array(_) | Value::Object(_) => csv::cell(&value.to_string().into()),
            other => csv::cell(&other),
        };
        Vec::from_iter(variables.chain([expected]).chain(optional.into_iter().flatten()).map(cell)).join(",")
            + "\n"
    }
}
