//! Versions, their diffs and their rendered text.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;

use super::values::VersionNumber;
use crate::domain::prompt::{
    Content, Hash, Label, Name, Prompt, PromptConfig, PromptType, TemplateFormat, Version,
};
use crate::util::serde::present;
use crate::util::time::Time;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct VersionView {
    pub prompt_id: Uuid,
    pub name: Name,
    pub prompt_type: PromptType,
    pub version: u32,
    pub version_id: Uuid,
    pub content: Content,
    pub content_hash: Hash,
    #[serde(default)]
    pub template_format: TemplateFormat,
    pub config: PromptConfig,
    pub labels: Vec<Label>,
    pub tags: Vec<String>,
    pub commit_message: String,
    pub author: String,
    pub active: bool,
    pub created_at: Time,
    /// Only in the reply to saving.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warnings: Option<Vec<String>>,
}

impl VersionView {
    pub fn new(prompt: &Prompt, version: &Version) -> Self {
        Self {
            prompt_id: prompt.id,
            name: prompt.name.clone(),
            prompt_type: prompt.prompt_type,
            version: version.number,
            version_id: version.id,
            content: version.content.clone(),
            content_hash: version.content_hash,
            template_format: version.template_format,
            config: version.config.clone(),
            labels: prompt.labels_of(version.number),
            tags: version.tags.clone(),
            commit_message: version.commit_message.to_string(),
            author: version.author.to_string(),
            active: version.is_active,
            created_at: version.created_at,
            warnings: None,
        }
    }
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateVersion {
    #[schema(value_type = Content)]
    pub content: Value,
    pub prompt_type: Option<PromptType>,
    /// By default the latest version's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub template_format: Option<TemplateFormat>,
    /// By default the latest version's.
    #[schema(value_type = Option<Object>)]
    pub config: Option<Map<String, Value>>,
    pub commit_message: Option<String>,
    pub labels: Option<Vec<String>>,
    pub tags: Option<Vec<String>>,
    /// The version that the edit started from. The reply is a conflict if that is no longer the latest version.
    pub base_version: Option<VersionNumber>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct VersionDiff {
    pub from: VersionView,
    pub to: VersionView,
    pub content_changed: bool,
    pub config_changed: bool,
    /// A unified diff of the content as it is written.
    pub content_diff: String,
    pub config_diff: Vec<ConfigChange>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ConfigChange {
    pub key: String,
    /// Absent where the key is new.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub from: Option<Value>,
    /// Absent where the key is gone.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub to: Option<Value>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RenderedView {
    pub id: Uuid,
    pub name: Name,
    pub prompt_type: PromptType,
    pub version: u32,
    pub version_id: Uuid,
    #[schema(value_type = Content)]
    pub content: Box<RawValue>,
    /// The hash of the version as written. It does not change when a referenced prompt changes.
    pub content_hash: Hash,
    /// `jinja` if the version, or a prompt that it includes, is in Jinja.
    #[serde(default)]
    pub template_format: TemplateFormat,
    pub config: PromptConfig,
    pub labels: Vec<Label>,
    /// Every variable and placeholder, including those of nested prompts.
    pub variables: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing_variables: Option<Vec<String>>,
    pub warnings: Vec<String>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Compile {
    pub label: Option<Label>,
    pub version: Option<VersionNumber>,
    pub fallback_to_latest: Option<bool>,
    #[schema(value_type = Option<Object>)]
    pub variables: Option<Box<RawValue>>,
    /// Values that are pictures or files, as in a request's `prompt_parts`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub parts: Option<Box<RawValue>>,
}
