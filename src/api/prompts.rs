//! Creating, showing, describing and deleting a prompt.

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;

use super::State;
use super::extract::{Body, Force, Nothing, Path, Query, Writer};

use super::versions::{VersionView, new_version};
use crate::access::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Content, Hash, Label, Name, Project, Prompt, PromptType, Scope, SplitMembers};
use crate::registry::NewPrompt;
use crate::time::Time;

#[derive(Serialize, ToSchema)]
pub struct PromptView {
    id: Uuid,
    name: Name,
    project: Project,
    scope: Scope,
    prompt_type: PromptType,
    description: String,
    tags: Vec<String>,
    /// This and the next two are the latest version's.
    version: Option<u32>,
    version_id: Option<Uuid>,
    content_hash: Option<Hash>,
    labels: Vec<LabelView>,
    /// Those that change only with approval, whether or not they exist.
    protected_labels: Vec<Label>,
    created_by: String,
    created_at: Time,
    updated_at: Time,
    /// Newest first. Lists leave them out.
    #[serde(skip_serializing_if = "Option::is_none")]
    versions: Option<Vec<VersionView>>,
}

#[derive(Serialize, ToSchema)]
struct LabelView {
    label: Label,
    /// Of a split, the baseline.
    version: u32,
    #[serde(flatten)]
    split: SplitMembers,
}

impl PromptView {
    pub fn summary(prompt: &Prompt) -> Self {
        let latest = prompt.latest();
        let split_of = |label: &Label| {
            SplitMembers::of(prompt.labels.get(label).and_then(|pointer| pointer.place.split.as_deref()))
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
            created_by: prompt.created_by.clone(),
            created_at: prompt.created_at,
            updated_at: prompt.updated_at,
            versions: None,
        }
    }

    fn full(prompt: &Prompt) -> Self {
        Self {
            versions: Some(
                prompt.versions.iter().rev().map(|version| VersionView::new(prompt, version)).collect(),
            ),
            ..Self::summary(prompt)
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CreatePrompt {
    #[schema(value_type = Name)]
    name: String,
    #[schema(value_type = Content)]
    content: Value,
    prompt_type: Option<PromptType>,
    description: Option<String>,
    #[schema(value_type = Option<Object>)]
    config: Option<Map<String, Value>>,
    tags: Option<Vec<String>>,
    labels: Option<Vec<String>>,
    scope: Option<Scope>,
    commit_message: Option<String>,
}

/// Creates a prompt and its first version.
#[utoipa::path(post, path = "/prompts", params(Force), request_body = CreatePrompt, responses((status = 201, body = PromptView)))]
pub async fn create_prompt(
    services: State,
    writer: Writer,
    Body(body): Body<CreatePrompt>,
) -> Result<(StatusCode, Json<PromptView>)> {
    let prompt = NewPrompt {
        name: Name::parse(&body.name)?,
        scope: body.scope.unwrap_or_default(),
        description: body.description.unwrap_or_default(),
        tags: body.tags.unwrap_or_default(),
    };
    let version = new_version(body.content, body.prompt_type, body.config, body.commit_message, body.labels)?;
    let prompt = services.registry.create(writer.change(), prompt, version).await?;
    Ok((StatusCode::CREATED, Json(PromptView::full(&prompt))))
}

/// Shows a prompt with its versions and labels.
#[utoipa::path(get, path = "/prompts/{prompt}", responses((status = 200, body = PromptView)))]
pub async fn get_prompt(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(key): Path<String>,
) -> Result<Json<PromptView>> {
    Ok(Json(PromptView::full(services.registry.snapshot().find(&caller.sight, &key)?)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UpdatePrompt {
    /// These two are here to be refused with advice.
    #[schema(ignore)]
    content: Option<Value>,
    #[schema(ignore)]
    config: Option<Value>,
    name: Option<String>,
    description: Option<String>,
    tags: Option<Vec<String>>,
}

/// Changes a prompt's name, description or tags.
#[utoipa::path(put, path = "/prompts/{prompt}", params(Force), request_body = UpdatePrompt, responses((status = 200, body = PromptView)))]
pub async fn update_prompt(
    services: State,
    writer: Writer,
    Path(key): Path<String>,
    Body(body): Body<UpdatePrompt>,
) -> Result<Json<PromptView>> {
    if body.content.is_some() || body.config.is_some() {
        return Err(Error::invalid(
            "A version never changes. To edit `content` or `config`, POST them to the prompt's /versions.",
        ));
    }
    let name = body.name.as_deref().map(Name::parse).transpose()?;
    let (prompt, ()) = services
        .registry
        .edit(writer.change(), &key, |draft| draft.describe(name, body.description, body.tags))
        .await?;
    Ok(Json(PromptView::full(&prompt)))
}

/// Deletes a prompt, its versions and its label history. Its calls stay.
#[utoipa::path(delete, path = "/prompts/{prompt}", params(Force), responses((status = 204)))]
pub async fn delete_prompt(services: State, writer: Writer, Path(key): Path<String>) -> Result<StatusCode> {
    services.registry.delete(writer.change(), &key).await.map(|()| StatusCode::NO_CONTENT)
}
