//! A prompt with all its versions, labels and history, as it is exported and imported. docs/moving.md has the format.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Content, Label, LabelEvent, Name, Project, Prompt, Scope, Split};
use crate::time::Time;

/// What is left out gets the value that it would have in a new prompt.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Archive {
    pub id: Option<Uuid>,
    /// Where it came from. It goes to the request's project.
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
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ArchivedVersion {
    pub id: Option<Uuid>,
    pub version: u32,
    #[schema(value_type = Content)]
    pub content: Value,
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
    /// `events` are newest first. Those that came after this state of the prompt are left out.
    pub fn of(prompt: &Prompt, events: impl Iterator<Item = LabelEvent>) -> Self {
        let mut reached = BTreeSet::new();
        let mut history = Vec::from_iter(events.filter(|event| {
            let pointer = prompt.labels.get(&event.label);
            if pointer.map_or(event.to_version.is_none(), |own| own.event_id == event.id) {
                reached.insert(event.label.clone());
            }
            reached.contains(&event.label)
        }));
        history.reverse();
        let versions = prompt.versions.iter().map(|own| ArchivedVersion {
            id: Some(own.id),
            version: own.number,
            content: own.content.to_value(),
            config: own.config.to_map(),
            commit_message: own.commit_message.clone(),
            author: Some(own.author.clone()),
            tags: own.tags.clone(),
            deactivated: !own.is_active,
            created_at: Some(own.created_at),
        });
        let labels = prompt.labels.iter().map(|(label, own)| ArchivedLabel {
            label: label.clone(),
            version: own.place.version,
            split: own.place.split.as_deref().cloned(),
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
        }
    }
}

/// A config that Langfuse allows and that cannot give request defaults is kept as this member of another.
pub const LANGFUSE_CONFIG: &str = "langfuse_config";

/// Langfuse's clients give a message a `type`, or not, by their language. Without it, a text has one hash.
pub fn langfuse_content(mut content: Value) -> Value {
    for message in content.as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut) {
        if message.contains_key("role") {
            message.shift_remove("type");
        }
    }
    content
}
