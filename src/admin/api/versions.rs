//! `/prompts/{prompt}/versions`.

use axum::Json;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value};
use std::collections::BTreeSet;
use utoipa::IntoParams;

use super::extract::{Body, Flag, Force, NoParams, Path, Query, WriteRequest};
use super::page::{Cursor, Limit, Page};
use super::services::State;
use super::views::{CreateVersion, VersionView};
use super::warnings::Release;
use crate::domain::key::Caller;
use crate::domain::prompt::reference::version_number;
use crate::domain::prompt::{Content, Hash, Label, PromptConfig, PromptType, SelectedVersion};
use crate::registry::{NewVersion, WriteContext};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;

/// Checks the fields that a new prompt and a new version share.
pub fn new_version(
    content: Value,
    prompt_type: Option<PromptType>,
    config: Option<Map<String, Value>>,
    commit_message: Option<String>,
    labels: Option<Vec<String>>,
) -> Result<NewVersion> {
    let content = Content::typed(content, prompt_type)?;
    Ok(NewVersion {
        config: config.as_ref().map(PromptConfig::new).transpose()?,
        commit_message: commit_message.unwrap_or_default(),
        labels: labels.iter().flatten().map(|label| Label::parse(label)).collect::<Result<_>>()?,
        ..NewVersion::of(content)
    })
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    tag: Option<String>,
    active: Option<Flag>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists a prompt's versions, newest first.
#[utoipa::path(get, path = "/prompts/{prompt}/versions", params(Filter), responses((status = 200, body = Page<VersionView>)))]
pub async fn list_versions(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<VersionView>>> {
    let (catalog, before) = (services.registry.catalog(), filter.cursor.key()?.unwrap_or(u32::MAX));
    let prompt = catalog.find(&caller.access, &key)?;
    let versions = prompt.versions.iter().rev().filter(|version| {
        version.number < before
            && filter.tag.as_ref().is_none_or(|tag| version.tags.contains(tag))
            && filter.active.as_ref().is_none_or(|active| version.is_active == active.0)
    });
    Ok(Json(
        Page::of(versions, filter.limit, |version| version.number)
            .map(|version| VersionView::new(prompt, version)),
    ))
}

/// Adds a version, unless the latest one has the same content, format and config.
#[utoipa::path(post, path = "/prompts/{prompt}/versions", params(Force), request_body = CreateVersion, responses((status = 201, body = VersionView), (status = 200, body = VersionView, description = "The latest version has this content and config")))]
pub async fn create_version(
    services: State,
    write: WriteRequest,
    Path(key): Path<String>,
    Body(body): Body<CreateVersion>,
) -> Result<(StatusCode, Json<VersionView>)> {
    let new = NewVersion {
        tags: body.tags.unwrap_or_default(),
        template_format: body.template_format,
        ..new_version(body.content, body.prompt_type, body.config, body.commit_message, body.labels)?
    };
    let labels: BTreeSet<_> = new.labels.iter().cloned().chain([Label::latest()]).collect();
    let edit = services.registry.edit(write.context(), &key, |draft| {
        body.base_version.map_or(Ok(()), |base| draft.check_base(base.0, &new.content))?;
        let labelled = |label| draft.prompt.find_labelled(label).ok().map(|version| version.number);
        let before = Vec::from_iter(labels.iter().map(labelled));
        Ok((before, draft.add_version(new)?))
    });
    let (prompt, (before, (version, is_new))) = edit.await?;
    let mut warnings = version.syntax_warnings();
    for (label, from) in labels.iter().zip(before) {
        let release = Release { prompt: &key, label, from, to: vec![version.number] };
        warnings.extend(services.warnings(write.context().caller, release).await);
    }
    let view = VersionView { warnings: Some(warnings), ..VersionView::new(&prompt, &version) };
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(view)))
}

/// Shows a version as it was written, active or not.
#[utoipa::path(get, path = "/prompts/{prompt}/versions/{version}", responses((status = 200, body = VersionView)))]
pub async fn get_version(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((key, number)): Path<(String, String)>,
) -> Result<Json<VersionView>> {
    let catalog = services.registry.catalog();
    let prompt = catalog.find(&caller.access, &key)?;
    Ok(Json(VersionView::new(prompt, prompt.find_version(version_number(&number)?)?)))
}

/// Deactivates a version: it can still be read, but no longer used.
#[utoipa::path(delete, path = "/prompts/{prompt}/versions/{version}", params(Force), responses((status = 204)))]
pub async fn deactivate_version(
    services: State,
    write: WriteRequest,
    Path((key, number)): Path<(String, String)>,
) -> Result<StatusCode> {
    let number = version_number(&number)?;
    services
        .registry
        .edit(write.context(), &key, |draft| draft.deactivate(number))
        .await
        .map(|_| StatusCode::NO_CONTENT)
}

/// Makes a copy of a version the newest one.
#[utoipa::path(post, path = "/prompts/{prompt}/versions/{version}/reactivate", params(Force), responses((status = 201, body = VersionView)))]
pub async fn reactivate_version(
    services: State,
    write: WriteRequest,
    Path((key, number)): Path<(String, String)>,
) -> Result<(StatusCode, Json<VersionView>)> {
    let number = version_number(&number)?;
    let (prompt, version) =
        services.registry.edit(write.context(), &key, |draft| draft.reactivate(number)).await?;
    Ok((StatusCode::CREATED, Json(VersionView::new(&prompt, &version))))
}

/// Tags a version.
#[utoipa::path(put, path = "/prompts/{prompt}/versions/{version}/tags/{tag}", responses((status = 200, body = VersionView)))]
pub async fn add_version_tag(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((key, number, tag)): Path<(String, String, String)>,
) -> Result<Json<VersionView>> {
    let number = version_number(&number)?;
    let (prompt, version) =
        services.registry.edit(WriteContext::by(&caller), &key, |draft| draft.add_tag(number, tag)).await?;
    Ok(Json(VersionView::new(&prompt, &version)))
}

/// Takes a tag off a version.
#[utoipa::path(delete, path = "/prompts/{prompt}/versions/{version}/tags/{tag}", responses((status = 204)))]
pub async fn remove_version_tag(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((key, number, tag)): Path<(String, String, String)>,
) -> Result<StatusCode> {
    let number = version_number(&number)?;
    services.registry.edit(WriteContext::by(&caller), &key, |draft| draft.remove_tag(number, &tag)).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct FindVersionQuery {
    /// The prompt to look in, where several may have the same content.
    prompt: Option<String>,
}

/// Finds a version by its UUID or its content hash.
///
/// If several versions have the hash, it prefers an active version, then the project's own, then the newest.
#[utoipa::path(get, path = "/prompt-versions/{version_id}", params(FindVersionQuery), responses((status = 200, body = VersionView)))]
pub async fn find_version(
    services: State,
    caller: Caller,
    Path(id): Path<String>,
    Query(query): Query<FindVersionQuery>,
) -> Result<Json<VersionView>> {
    let (catalog, access) = (services.registry.catalog(), &caller.access);
    let only = query.prompt.map(|key| catalog.find(access, &key).map(|prompt| prompt.id)).transpose()?;
    let candidates: Vec<SelectedVersion> = match (Hash::parse(&id), id.parse()) {
        (Some(hash), _) => catalog.with_content(access, hash).collect(),
        (_, Ok(id)) => Vec::from_iter(catalog.by_version_id(access, id)),
        _ => Vec::new(),
    };
    let rank = |SelectedVersion { prompt, version, .. }: &SelectedVersion| {
        (version.is_active, prompt.project == access.project, version.created_at, prompt.id, version.number)
    };
    let best = candidates
        .into_iter()
        .filter(|selected| only.is_none_or(|id| selected.prompt.id == id))
        .max_by_key(rank);
    best.map(|selected| Json(VersionView::new(&selected.prompt, &selected.version))).ok_or_else(|| {
        let message = format!(
            "No version in project '{}' has the UUID or content hash {}.",
            access.project,
            quoted(&id)
        );
        Error::not_found("version_not_found", message)
    })
}
