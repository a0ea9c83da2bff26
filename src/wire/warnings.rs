//! What the gateway changed in a request, or left out. The client gets these in a header.

use indexmap::IndexSet;
use serde_json::Value;

use super::dialect::Dialect;
use super::json::Object;
use crate::util::text::first_chars;

const MAX_WARNINGS: usize = 50;

pub struct Warnings {
    /// The provider's dialect.
    pub target: Dialect,
    pub texts: IndexSet<String>,
}

impl Warnings {
    pub fn new(target: Dialect) -> Self {
        Self { target, texts: IndexSet::new() }
    }

    pub fn add(&mut self, warning: impl Into<String>) {
        if self.texts.len() < MAX_WARNINGS {
            self.texts.insert(warning.into());
        }
    }

    pub fn unsent(&mut self, field: &str) {
        let place = if self.target == Dialect::Messages { "at Anthropic" } else { "in Chat Completions" };
        self.add(format!("{} has no counterpart {place} and was not sent", first_chars(field, 60)));
    }

    /// Reports the members that are left after the known ones have been taken.
    pub fn unsent_members(&mut self, path: &str, members: Object) {
        let has_value = |value: &Value| !(value.is_null() || value.as_array().is_some_and(Vec::is_empty));
        for (name, _) in members.iter().filter(|(_, value)| has_value(value)) {
            self.unsent(&format!("{path}{name}"));
        }
    }
}
