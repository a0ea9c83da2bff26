//! The values that a caller gives for variables and placeholders.

use std::borrow::Cow;
use std::collections::HashMap;

use crate::error::{Error, Result};
use crate::wire::json::{Raw, escape};

const MAX_VARIABLES: usize = 10_000;

#[derive(Debug, Default)]
pub struct Variables<'a>(HashMap<Cow<'a, str>, Raw<'a>>);

impl<'a> Variables<'a> {
    /// Adds an object's members, over any of the same name. `source` names it in an error.
    pub fn extend(&mut self, object: Raw<'a>, source: &str) -> Result<()> {
        self.extend_with(object, source, |value| value)
    }

    /// As `extend`, for OpenAI's form, where a text may come as `{"type": "input_text", "text": ...}`.
    pub fn extend_from_openai(&mut self, object: Raw<'a>, source: &str) -> Result<()> {
        self.extend_with(object, source, |value| {
            value
                .get("type")
                .filter(|kind| kind.name() == "input_text")
                .and_then(|_| value.get("text"))
                .unwrap_or(value)
        })
    }

    fn extend_with(&mut self, object: Raw<'a>, source: &str, unwrap: fn(Raw<'a>) -> Raw<'a>) -> Result<()> {
        object.each_member(|member| {
            if self.0.len() <= MAX_VARIABLES {
                self.0.insert(member.name, unwrap(member.value));
            }
        });
        if !object.is_object() || self.0.len() > MAX_VARIABLES {
            let message = format!(
                r#"`{source}` must be a JSON object such as {{"user": "Ada"}}, with at most 10,000 members."#
            );
            return Err(Error::invalid(message));
        }
        Ok(())
    }

    pub(super) fn value(&self, name: &str) -> Option<Raw<'a>> {
        self.0.get(name).copied()
    }

    /// A value as JSON-escaped text. A string keeps the caller's own bytes.
    pub(super) fn text(&self, name: &str) -> Option<Cow<'a, str>> {
        self.value(name)
            .map(|value| value.escaped().map_or_else(|| escape(&value.compact()).into(), Cow::Borrowed))
    }
}
