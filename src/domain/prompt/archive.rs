//! A prompt with all its versions, labels and history, as it is exported and imported. docs/reference/moving.md has the format.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Content, Label, LabelEvent, Name, Project, Prompt, Scope, Split, TemplateFormat};
use crate::util::time::Time;

/// A field that is left out gets the value that it would have in a new prompt.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Archive {
    pub id: Option<Uuid>,
    /// The project that it was exported from. An import uses the request's project.
    pub project: Option<Project>,
    pub name: Name,
    #[serde(default)]
    pub scope: Scope,
    #[serde(default)]
    pub description: String,
    #[serde(default)]
    pub tags: Vec<String>,
    pub created_by: Option<String>,
    pub created_at: Option<Time>,
    pub updated_at: Option<Time>,
    /// Oldest first. Their numbers may have gaps.
    pub versions: Vec<ArchivedVersion>,
    #[serde(default)]
    pub labels: Vec<ArchivedLabel>,
    #[serde(default)]
    pub protected_labels: BTreeSet<Label>,
    /// Oldest first.
    #[serde(default)]
    pub history: Vec<LabelEvent>,
    /// Whether it was registered from discovered traffic.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub discovered: bool,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ArchivedVersion {
    pub id: Option<Uuid>,
    pub version: u32,
    #[schema(value_type = Content)]
    pub content: Value,
    #[serde(default, skip_serializing_if = "TemplateFormat::is_plain")]
    pub template_format: TemplateFormat,
    #[serde(default)]
    #[schema(value_type = Object)]
    pub config: Map<String, Value>,
    #[serde(default)]
    pub commit_message: String,
    pub author: Option<String>,
    #[serde(default)]
    pub tags: Vec<String>,
    #[serde(default)]
    pub deactivated: bool,
    pub created_at: Option<Time>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ArchivedLabel {
    pub label: Label,
    pub version: u32,
    pub split: Option<Split>,
}

impl Archive {
    /// `events` must be newest first. Events later than this snapshot of the prompt are left out.
    pub fn of(prompt: &Prompt, events: impl Iterator<Item = LabelEvent>) -> Self {
        let mut reached = BTreeSet::new();
        let mut history = Vec::from_iter(events.filter(|event| {
            let label_state = prompt.labels.get(&event.label);
            if label_state.map_or(event.to_version.is_none(), |state| state.event_id == event.id) {
                reached.insert(event.label.clone());
            }
            reached.contains(&event.label)
        }));
        history.reverse();
        let versions = prompt.versions.iter().map(|version| ArchivedVersion {
            id: Some(version.id),
            version: version.number,
            content: version.content.to_value(),
            template_format: version.template_format,
            config: version.config.to_map(),
            commit_message: version.commit_message.to_string(),
            author: Some(version.author.to_string()),
            tags: version.tags.clone(),
            deactivated: !version.is_active,
            created_at: Some(version.created_at),
        });
        let labels = prompt.labels.iter().map(|(label, state)| ArchivedLabel {
            label: label.clone(),
            version: state.target.version,
            split: state.target.split.as_deref().cloned(),
        });
        Self {
            id: Some(prompt.id),
            project: Some(prompt.project.clone()),
            name: prompt.name.clone(),
            scope: prompt.scope,
            description: prompt.description.clone(),
            tags: prompt.tags.clone(),
            created_by: Some(prompt.created_by.clone()),
            created_at: Some(prompt.created_at),
            updated_at: Some(prompt.updated_at),
            versions: versions.collect(),
            labels: labels.collect(),
            protected_labels: prompt.protected.clone(),
            history,
            discovered: prompt.is_discovered,
        }
    }
}

/// A Langfuse config that is not valid as request defaults is stored under this key of the config.
pub const LANGFUSE_CONFIG: &str = "langfuse_config";

/// Some Langfuse clients give each message a `type`. Removing it gives the same text the same hash.
pub fn langfuse_content(mut content: Value) -> Value {
    for message in content.as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut) {
        if message.contains_key("role") {
            message.shift_remove("type");
        }
    }
    content
}
