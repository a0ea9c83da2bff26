//! Prompts, one at a time and in bulk.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;

use super::versions::VersionView;
use crate::domain::prompt::{
    Content, Hash, Label, Name, Project, Prompt, PromptType, Scope, SplitMembers, TemplateFormat,
};
use crate::registry::{BatchOutcome, Imported};
use crate::util::time::Time;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PromptView {
    pub id: Uuid,
    pub name: Name,
    pub project: Project,
    pub scope: Scope,
    pub prompt_type: PromptType,
    pub description: String,
    pub tags: Vec<String>,
    /// `version`, `version_id` and `content_hash` describe the latest version.
    pub version: Option<u32>,
    pub version_id: Option<Uuid>,
    pub content_hash: Option<Hash>,
    pub labels: Vec<LabelView>,
    /// Labels that change only with approval. They need not exist.
    pub protected_labels: Vec<Label>,
    /// Labels that take a new version only after an experiment. They need not exist.
    #[serde(default)]
    pub gated_labels: Vec<Label>,
    pub created_by: String,
    pub created_at: Time,
    pub updated_at: Time,
    /// Newest first. Lists leave them out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub versions: Option<Vec<VersionView>>,
    /// Only in the reply to saving.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warnings: Option<Vec<String>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct LabelView {
    pub label: Label,
    /// If the label is split, this is the baseline.
    pub version: u32,
    #[serde(flatten)]
    pub split: SplitMembers,
}

impl PromptView {
    pub fn summary(prompt: &Prompt) -> Self {
        let latest = prompt.latest();
        let split_of = |label: &Label| {
            SplitMembers::of(prompt.labels.get(label).and_then(|state| state.target.split.as_deref()))
        };
        Self {
            id: prompt.id,
            name: prompt.name.clone(),
            project: prompt.project.clone(),
            scope: prompt.scope,
            prompt_type: prompt.prompt_type,
            description: prompt.description.clone(),
            tags: prompt.tags.clone(),
            version: latest.map(|version| version.number),
            version_id: latest.map(|version| version.id),
            content_hash: latest.map(|version| version.content_hash),
            labels: prompt
                .all_labels()
                .map(|(label, version)| LabelView { split: split_of(&label), label, version })
                .collect(),
            protected_labels: prompt.protected.iter().cloned().collect(),
            gated_labels: prompt.gates.keys().cloned().collect(),
            created_by: prompt.created_by.clone(),
            created_at: prompt.created_at,
            updated_at: prompt.updated_at,
            versions: None,
            warnings: None,
        }
    }

    pub fn full(prompt: &Prompt) -> Self {
        Self {
            versions: Some(
                prompt.versions.iter().rev().map(|version| VersionView::new(prompt, version)).collect(),
            ),
            ..Self::summary(prompt)
        }
    }
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CreatePrompt {
    #[schema(value_type = Name)]
    pub name: String,
    #[schema(value_type = Content)]
    pub content: Value,
    pub prompt_type: Option<PromptType>,
    /// By default `plain`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub template_format: Option<TemplateFormat>,
    pub description: Option<String>,
    #[schema(value_type = Option<Object>)]
    pub config: Option<Map<String, Value>>,
    pub tags: Option<Vec<String>>,
    pub labels: Option<Vec<String>>,
    pub scope: Option<Scope>,
    pub commit_message: Option<String>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UpdatePrompt {
    /// `content` and `config` are accepted only so that the error can say what to do instead.
    #[schema(ignore)]
    pub content: Option<Value>,
    #[schema(ignore)]
    pub config: Option<Value>,
    pub name: Option<String>,
    pub description: Option<String>,
    pub tags: Option<Vec<String>>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct TagUse {
    pub tag: String,
    /// How many prompts have the tag.
    pub prompt_count: usize,
    pub version_count: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct LabelUse {
    pub label: Label,
    pub prompt_count: usize,
    /// The prompts on which it is protected.
    pub protected_count: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Applied {
    /// In the order of the request.
    pub results: Vec<BatchOutcome>,
    pub dry_run: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ImportResult {
    /// In the order of the request.
    pub prompts: Vec<Imported>,
}
