//! Playground runs.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::error::ErrorView;
use super::values::VersionNumber;
use crate::domain::prompt::{Content, Label, PromptType, TemplateFormat};
use crate::proxy::PlaygroundResult;

/// Each value keeps the caller's own bytes, as it would through the proxy.
pub type Variables = IndexMap<String, Box<RawValue>>;

/// Either `content` or `prompt`.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Variant {
    #[schema(value_type = Option<Content>)]
    pub content: Option<Value>,
    pub prompt_type: Option<PromptType>,
    /// The format of `content`. By default `plain`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub template_format: Option<TemplateFormat>,
    /// A saved prompt's name or UUID.
    pub prompt: Option<String>,
    pub label: Option<Label>,
    pub version: Option<VersionNumber>,
    pub fallback_to_latest: Option<bool>,
    /// For a saved prompt, these keys override the saved config.
    #[schema(value_type = Option<Object>)]
    pub config: Option<Map<String, Value>>,
    /// Overrides the config's model.
    #[schema(examples("echo"))]
    pub model: Option<String>,
    #[schema(value_type = Option<Object>)]
    pub variables: Option<Variables>,
    /// Values that are pictures or files, as in a request's `prompt_parts`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub parts: Option<Box<RawValue>>,
    /// Messages to add after the prompt, such as a user's question.
    #[schema(value_type = Option<Vec<Object>>)]
    pub messages: Option<Vec<Box<RawValue>>>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Comparison {
    #[schema(min_items = 1, max_items = 10)]
    pub variants: Vec<Variant>,
    /// `variables`, `model` and `messages` apply to every variant that does not set its own.
    #[schema(value_type = Option<Object>)]
    pub variables: Option<Variables>,
    pub model: Option<String>,
    #[schema(value_type = Option<Vec<Object>>)]
    pub messages: Option<Vec<Box<RawValue>>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Compared {
    /// In the order of the variants.
    pub results: Vec<VariantResult>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum VariantResult {
    Ran(Box<PlaygroundResult>),
    Failed {
        #[schema(value_type = Object)]
        error: ErrorView,
    },
}
