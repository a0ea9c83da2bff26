//! `/prompts/{prompt}/versions`.

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use super::State;
use super::extract::{Body, Nothing, Path, Query, VersionNumber, Writer};
use super::page::{Page, Paging};
use crate::auth::Caller;
use crate::error::{Error, Result};
use crate::prompt::reference::version_number;
use crate::prompt::{Config, Content, Hash, Label, Name, Prompt, PromptType, Version};
use crate::registry::NewVersion;
use crate::time::Time;

#[derive(Serialize)]
pub struct VersionView {
    prompt_id: Uuid,
    name: Name,
    prompt_type: PromptType,
    version: u32,
    version_id: Uuid,
    content: Content,
    content_hash: Hash,
    config: Config,
    labels: Vec<Label>,
    tags: Vec<String>,
    commit_message: String,
    author: String,
    active: bool,
    created_at: Time,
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
            config: version.config.clone(),
            labels: prompt.labels_of(version.number),
            tags: version.tags.clone(),
            commit_message: version.commit_message.clone(),
            author: version.author.clone(),
            active: version.is_active,
            created_at: version.created_at,
        }
    }
}

/// Checks the fields that a new prompt and a new version share.
pub fn new_version(
    content: Value,
    prompt_type: Option<PromptType>,
    config: Option<Map<String, Value>>,
    commit_message: Option<String>,
    labels: Option<Vec<String>>,
) -> Result<NewVersion> {
    let content = Content::new(content)?;
    if let Some(stated) = prompt_type.filter(|stated| *stated != content.prompt_type()) {
        return Err(Error::invalid(format!("`prompt_type` does not match: {}", stated.expectation())));
    }
    Ok(NewVersion {
        config: config.as_ref().map(Config::new).transpose()?,
        commit_message: commit_message.unwrap_or_default(),
        labels: labels.iter().flatten().map(|label| Label::parse(label)).collect::<Result<_>>()?,
        ..NewVersion::of(content)
    })
}

/// Lists a prompt's versions, newest first.
pub async fn list(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<VersionView>>> {
    let (catalog, before) = (services.registry.snapshot(), paging.cursor.key()?.unwrap_or(u32::MAX));
    let prompt = catalog.find(&caller.project, &key)?;
    let versions = prompt.versions.iter().rev().filter(|version| version.number < before);
    Ok(Json(
        Page::of(versions, paging.limit, |version| version.number)
            .map(|version| VersionView::new(prompt, version)),
    ))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CreateVersion {
    content: Value,
    prompt_type: Option<PromptType>,
    config: Option<Map<String, Value>>,
    commit_message: Option<String>,
    labels: Option<Vec<String>>,
    tags: Option<Vec<String>>,
    base_version: Option<VersionNumber>,
}

/// Adds a version, unless the latest one has the same content and config.
pub async fn create(
    services: State,
    writer: Writer,
    Path(key): Path<String>,
    Body(body): Body<CreateVersion>,
) -> Result<(StatusCode, Json<VersionView>)> {
    let new = NewVersion {
        tags: body.tags.unwrap_or_default(),
        ..new_version(body.content, body.prompt_type, body.config, body.commit_message, body.labels)?
    };
    let edit = services.registry.edit(writer.change(), &key, |draft| {
        body.base_version.map_or(Ok(()), |base| draft.check_base(base.0, &new.content))?;
        draft.add_version(new)
    });
    let (prompt, (version, is_new)) = edit.await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(VersionView::new(&prompt, &version))))
}

/// Shows a version as it was written, active or not.
pub async fn show(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path((key, number)): Path<(String, String)>,
) -> Result<Json<VersionView>> {
    let catalog = services.registry.snapshot();
    let prompt = catalog.find(&caller.project, &key)?;
    Ok(Json(VersionView::new(prompt, prompt.find_version(version_number(&number)?)?)))
}

/// Deactivates a version: it can still be read, but no longer used.
pub async fn deactivate(
    services: State,
    writer: Writer,
    Path((key, number)): Path<(String, String)>,
) -> Result<StatusCode> {
    let number = version_number(&number)?;
    services
        .registry
        .edit(writer.change(), &key, |draft| draft.deactivate(number))
        .await
        .map(|_| StatusCode::NO_CONTENT)
}

/// Makes a copy of a version the newest one.
pub async fn reactivate(
    services: State,
    writer: Writer,
    Path((key, number)): Path<(String, String)>,
) -> Result<(StatusCode, Json<VersionView>)> {
    let number = version_number(&number)?;
    let (prompt, version) =
        services.registry.edit(writer.change(), &key, |draft| draft.reactivate(number)).await?;
    Ok((StatusCode::CREATED, Json(VersionView::new(&prompt, &version))))
}
