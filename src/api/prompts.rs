//! `/prompts` and `/prompts/{prompt}`.

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use super::State;
use super::extract::{Body, Nothing, Path, Query, Writer};
use super::page::{Cursor, Limit, Page};
use super::versions::{VersionView, new_version};
use crate::auth::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Hash, Label, Name, Project, Prompt, PromptType, Scope};
use crate::registry::NewPrompt;
use crate::time::Time;

#[derive(Serialize)]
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
    created_by: String,
    created_at: Time,
    updated_at: Time,
    /// Newest first. Lists leave them out.
    #[serde(skip_serializing_if = "Option::is_none")]
    versions: Option<Vec<VersionView>>,
}

#[derive(Serialize)]
struct LabelView {
    label: Label,
    version: u32,
}

impl PromptView {
    fn summary(prompt: &Prompt) -> Self {
        let latest = prompt.latest();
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
            labels: prompt.all_labels().map(|(label, version)| LabelView { label, version }).collect(),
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

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    search: Option<String>,
    tag: Option<String>,
    label: Option<Label>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists prompts by name.
pub async fn list(
    services: State,
    caller: Caller,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<PromptView>>> {
    let (catalog, after, search) = (
        services.registry.snapshot(),
        filter.cursor.key::<Name>()?,
        filter.search.map(|text| text.to_lowercase()),
    );
    let mut prompts: Vec<_> = catalog
        .visible(&caller.project)
        .filter(|prompt| after.as_ref().is_none_or(|after| prompt.name > *after))
        .filter(|prompt| filter.tag.as_ref().is_none_or(|tag| prompt.tags.contains(tag)))
        .filter(|prompt| {
            filter.label.as_ref().is_none_or(|label| label.is_latest() || prompt.labels.contains_key(label))
        })
        .filter(|prompt| {
            search.as_ref().is_none_or(|search| {
                [&*prompt.name, &prompt.description].iter().any(|text| text.to_lowercase().contains(search))
            })
        })
        .collect();
    prompts.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    Ok(Json(
        Page::of(prompts, filter.limit, |prompt| prompt.name.clone())
            .map(|prompt| PromptView::summary(prompt)),
    ))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CreatePrompt {
    name: String,
    content: Value,
    prompt_type: Option<PromptType>,
    description: Option<String>,
    config: Option<Map<String, Value>>,
    tags: Option<Vec<String>>,
    labels: Option<Vec<String>>,
    scope: Option<Scope>,
    commit_message: Option<String>,
}

/// Creates a prompt and its first version.
pub async fn create(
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
pub async fn show(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(key): Path<String>,
) -> Result<Json<PromptView>> {
    Ok(Json(PromptView::full(services.registry.snapshot().find(&caller.project, &key)?)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UpdatePrompt {
    /// These two are here to be refused with advice.
    content: Option<Value>,
    config: Option<Value>,
    name: Option<String>,
    description: Option<String>,
    tags: Option<Vec<String>>,
}

/// Changes a prompt's name, description or tags.
pub async fn update(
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
pub async fn delete(services: State, writer: Writer, Path(key): Path<String>) -> Result<StatusCode> {
    services.registry.delete(writer.change(), &key).await.map(|()| StatusCode::NO_CONTENT)
}
