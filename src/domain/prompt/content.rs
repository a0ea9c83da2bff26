//! A version's content: a text, or a list of messages.

use std::borrow::Cow;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value;
use serde_json::value::RawValue;
use utoipa::openapi::schema::{ArrayBuilder, ObjectBuilder, OneOfBuilder, Type};
use utoipa::openapi::{RefOr, Schema};

use super::hash::Hash;
use super::packed::PackedText;
use super::template::{Template, TemplateFormat, Text};
use crate::util::error::{Error, Result};
use crate::util::json::depth;
use crate::util::text::quoted;
use crate::wire::dialect::Dialect;
use crate::wire::request::Request;

/// A mistyped role would otherwise show up only when a provider refuses a live call.
pub(super) const ROLES: &[&str] = &["system", "developer", "user", "assistant", "tool", "function", "model"];
/// JSON parsers stop at about 128 levels, and a list or an export wraps a version in several more.
const MAX_DEPTH: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum PromptType {
    Text,
    Chat,
}

impl PromptType {
    /// For an error about content of the other type.
    pub fn expectation(self) -> &'static str {
        match self {
            Self::Text => "a text prompt's `content` is a string.",
            Self::Chat => "a chat prompt's `content` is a list of messages.",
        }
    }
}

#[derive(Debug, Clone)]
pub enum Content {
    Text(String),
    /// Compact JSON, with keys in the author's order.
    Chat(Box<RawValue>),
    /// One of those two, compressed.
    Packed(PackedText),
}

impl Content {
    /// Checks what an author sent.
    pub fn new(value: Value) -> Result<Self> {
        for (index, message) in value.as_array().into_iter().flatten().enumerate() {
            if let Some(role) = message["role"]
                .as_str()
                .filter(|role| !ROLES.contains(role) && message["type"] != "placeholder")
            {
                return Err(Error::invalid(format!(
                    "content[{index}]: the role {} is not one of {}.",
                    quoted(role),
                    ROLES.join(", ")
                )));
            }
        }
        Self::with_any_roles(value)
    }

    /// Like `new`, for imported content. Its roles were already in use, so they are not checked.
    pub fn with_any_roles(value: Value) -> Result<Self> {
        let content = match value {
            Value::String(text) => Self::Text(text),
            Value::Array(ref messages) => {
                check_depth("content", messages)?;
                Self::Chat(serde_json::value::to_raw_value(&value).map_err(Error::internal)?)
            }
            _ => {
                return Err(Error::invalid(
                    "`content` must be a string, or a list of messages for a chat prompt.",
                ));
            }
        };
        content.template(TemplateFormat::Plain).map(|_| content)
    }

    /// Like `new`, and checks the type that the author stated, if any.
    pub fn typed(value: Value, stated: Option<PromptType>) -> Result<Self> {
        let content = Self::new(value)?;
        match stated.filter(|stated| *stated != content.prompt_type()) {
            Some(stated) => {
                Err(Error::invalid(format!("`prompt_type` does not match: {}", stated.expectation())))
            }
            None => Ok(content),
        }
    }

    pub fn from_stored(prompt_type: PromptType, text: String) -> serde_json::Result<Self> {
        match prompt_type {
            PromptType::Text => Ok(Self::Text(text)),
            PromptType::Chat => RawValue::from_string(text).map(Self::Chat),
        }
    }

    pub fn stored(&self) -> Cow<'_, str> {
        match self {
            Self::Text(text) => text.into(),
            Self::Chat(json) => json.get().into(),
            Self::Packed(packed) => unpacked(packed).stored().into_owned().into(),
        }
    }

    pub fn to_value(&self) -> Value {
        match self {
            Self::Text(text) => text.as_str().into(),
            Self::Chat(json) => messages(json).into(),
            Self::Packed(packed) => unpacked(packed).to_value(),
        }
    }

    pub fn readable(&self) -> String {
        super::transcript::write(&self.to_value())
    }

    pub fn prompt_type(&self) -> PromptType {
        match self {
            Self::Text(_) => PromptType::Text,
            Self::Chat(_) => PromptType::Chat,
            Self::Packed(packed) if packed.is_chat() => PromptType::Chat,
            Self::Packed(_) => PromptType::Text,
        }
    }

    pub fn hash(&self) -> Hash {
        match self {
            Self::Text(text) => Hash::of(text),
            Self::Chat(json) => {
                let mut messages = Value::Array(messages(json));
                messages.sort_all_objects();
                Hash::of(messages.to_string())
            }
            Self::Packed(packed) => unpacked(packed).hash(),
        }
    }

    pub(super) fn template(&self, format: TemplateFormat) -> Result<Template> {
        match self {
            Self::Text(text) => Text::parse(text, format).map(Template::Text),
            Self::Chat(json) => Template::chat(&messages(json), format),
            Self::Packed(packed) => unpacked(packed).template(format),
        }
    }
}

pub(super) fn check_depth<'a>(field: &str, members: impl IntoIterator<Item = &'a Value>) -> Result<()> {
    match members.into_iter().any(|member| depth(member) >= MAX_DEPTH) {
        true => Err(Error::invalid(format!("`{field}` may be nested {MAX_DEPTH} levels deep, and no more."))),
        false => Ok(()),
    }
}

/// The instruction text of a call that sends these messages unchanged.
pub(super) fn instruction_text(messages: &str) -> Option<String> {
    let body = format!(r#"{{"messages":{messages}}}"#);
    Some(Request::read(body.as_bytes(), Some(Dialect::Chat), |_| false).ok()?.instruction_text()?.0)
}

#[allow(clippy::expect_used, reason = "this process packed it, from valid content")]
fn unpacked(packed: &PackedText) -> Content {
    let prompt_type = if packed.is_chat() { PromptType::Chat } else { PromptType::Text };
    let content = packed.unpack().and_then(|text| Ok(Content::from_stored(prompt_type, text)?));
    content.expect("a packed version can be unpacked")
}

fn messages(json: &RawValue) -> Vec<Value> {
    serde_json::from_str(json.get()).unwrap_or_default()
}

impl Serialize for Content {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Text(text) => text.serialize(serializer),
            Self::Chat(json) => json.serialize(serializer),
            Self::Packed(packed) => unpacked(packed).serialize(serializer),
        }
    }
}

impl utoipa::PartialSchema for Content {
    fn schema() -> RefOr<Schema> {
        let messages = ArrayBuilder::new().items(ObjectBuilder::new()).min_items(Some(1));
        OneOfBuilder::new()
            .description(Some("A text prompt's text, or a chat prompt's messages and placeholders."))
            .item(ObjectBuilder::new().schema_type(Type::String))
            .item(messages)
            .into()
    }
}

impl utoipa::ToSchema for Content {}

/// Reads the API's replies. It checks only the shape, so what an author sends must go through `Content::new`.
impl<'de> Deserialize<'de> for Content {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::String(text) => Ok(Self::Text(text)),
            messages @ Value::Array(_) => {
                serde_json::value::to_raw_value(&messages).map(Self::Chat).map_err(de::Error::custom)
            }
            _ => Err(de::Error::custom("expected a string or a list of messages")),
        }
    }
}
