//! The values that a caller gives for variables and placeholders.

use std::borrow::Cow;
use std::cell::OnceCell;

use foldhash::HashMap;

use super::attachments::Attachments;
use super::jinja::{self, JinjaValue};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::json::{Member, Raw, escape, unescape};

const MAX_VARIABLES: usize = 10_000;
const MAX_NAMES_BYTES: usize = 4096;

#[derive(Debug, Default)]
pub struct Variables<'a> {
    values: HashMap<Cow<'a, str>, Value<'a>>,
    pub(super) attachments: Attachments<'a>,
}

#[derive(Debug)]
struct Value<'a> {
    json: Raw<'a>,
    /// Computed once, because a prompt may use a large value many times. The text is None if `json` is already a
    /// string.
    text: OnceCell<(Option<String>, usize)>,
    jinja: OnceCell<JinjaValue>,
}

impl<'a> Value<'a> {
    fn of(json: Raw<'a>) -> Self {
        Self { json, text: OnceCell::new(), jinja: OnceCell::new() }
    }
}

impl<'a> Variables<'a> {
    /// Adds an object's members, replacing any with the same name. `source` names the object in errors.
    pub fn extend(&mut self, object: Raw<'a>, source: &str) -> Result<()> {
        self.extend_with(object, source, |_| false)
    }

    /// Like `extend`, for OpenAI's form, in which a value may be a part such as `{"type": "input_image", ...}`.
    pub fn extend_from_openai(&mut self, object: Raw<'a>, source: &str) -> Result<()> {
        let is_part = |value: Raw<'_>| {
            value
                .get("type")
                .is_some_and(|kind| matches!(&*kind.name(), "input_text" | "input_image" | "input_file"))
        };
        self.extend_with(object, source, |value| {
            let (mut count, mut parts) = (0, 0);
            value.each_item(|item| (count, parts) = (count + 1, parts + usize::from(is_part(item))));
            is_part(value) || count > 0 && count == parts
        })
    }

    /// Like `extend`, for values that are each a part or a list of parts.
    pub fn extend_with_parts(&mut self, object: Raw<'a>, source: &str) -> Result<()> {
        self.extend_with(object, source, |_| true)
    }

    fn extend_with(
        &mut self,
        object: Raw<'a>,
        source: &str,
        is_parts: impl Fn(Raw<'a>) -> bool,
    ) -> Result<()> {
        let mut result = Ok(());
        object.each_member(|Member { name, value: json, .. }| {
            if self.values.len() > MAX_VARIABLES || result.is_err() {
                return;
            }
            match if is_parts(json) { self.parts(json) } else { Ok(Value::of(json)) } {
                Ok(value) => _ = self.values.insert(name, value),
                Err(cause) => {
                    result =
                        Err(Error::invalid(format!("{} in `{source}` is not valid: {cause}.", quoted(&name))))
                }
            }
        });
        if !object.is_object() || self.values.len() > MAX_VARIABLES {
            let message = format!(
                r#"`{source}` must be a JSON object such as {{"user": "Ada"}}, with at most 10,000 members."#
            );
            return Err(Error::invalid(message));
        }
        result
    }

    /// A plain prompt prints a list's parts one after the other, and Jinja can loop over them.
    fn parts(&mut self, json: Raw<'a>) -> Result<Value<'a>, &'static str> {
        if json.get("type").is_some_and(|kind| kind.name() == "input_text") {
            return Ok(Value::of(json.get("text").unwrap_or(json)));
        }
        let mut parts = Vec::from_iter((!json.is_array() && !json.is_null()).then_some(json));
        json.each_item(|part| parts.extend((parts.len() <= MAX_VARIABLES).then_some(part)));
        if self.attachments.len() + parts.len() > MAX_VARIABLES {
            return Err("there are more than 10,000 parts");
        }
        let texts =
            parts.into_iter().map(|part| self.attachments.text_for(part)).collect::<Result<Vec<_>, _>>()?;
        let (mut items, text) = (texts.iter().map(|text| JinjaValue::from(&*unescape(text))), texts.concat());
        let jinja = if json.is_object() {
            items.next().unwrap_or_default()
        } else {
            jinja::list_of_parts(items.collect())
        };
        let size = text.len();
        Ok(Value { json, text: (Some(text), size).into(), jinja: jinja.into() })
    }

    /// The names in order, one on each line. None if they are too many to record.
    pub fn names(&self) -> Option<String> {
        Self::list_names(self.values.keys().map(|name| &**name))
    }

    pub fn list_names<'n>(names: impl Iterator<Item = &'n str>) -> Option<String> {
        let mut names = Vec::from_iter(names);
        names.sort_unstable();
        names.dedup();
        Some(names.join("\n")).filter(|names| names.len() <= MAX_NAMES_BYTES)
    }

    pub(super) fn value(&self, name: &str) -> Option<Raw<'a>> {
        self.values.get(name).map(|value| value.json)
    }

    pub(super) fn jinja(&self, name: &str, fuel: &mut u64) -> Result<Option<JinjaValue>> {
        let Some(Value { json, jinja, .. }) = self.values.get(name) else { return Ok(None) };
        let value = jinja.get().cloned().map_or_else(|| jinja::from_json(*json, fuel), Ok)?;
        Ok(Some(jinja.get_or_init(|| value).clone()))
    }

    /// A value as JSON-escaped text, and its size before escaping. A string keeps the caller's own bytes.
    pub(super) fn text(&self, name: &str) -> Option<(&str, usize)> {
        let Value { json, text, .. } = self.values.get(name)?;
        let (made, size) = text.get_or_init(|| match json.escaped() {
            Some(escaped) => (None, unescape(escaped).len()),
            None => {
                let compact = json.compact();
                (Some(escape(&compact)), compact.len())
            }
        });
        Some((made.as_deref().unwrap_or(json.inside()), *size))
    }
}
