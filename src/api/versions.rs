//! `/prompts/{prompt}/versions`.

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::State;
use super::extract::{Body, Flag, Force, Nothing, Path, Query, VersionNumber, Writer};
use super::page::{Cursor, Limit, Page};
use crate::access::Caller;
use crate::error::{Error, Result};
use crate::prompt::reference::version_number;
use crate::prompt::{Config, Content, Hash, Label, Name, Prompt, PromptType, Used, Version};
use crate::registry::{Change, NewVersion};
use crate::text::quoted;
use crate::time::Time;

#[derive(Serialize, ToSchema)]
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
    let content = Content::typed(content, prompt_type)?;
    Ok(NewVersion {
        config: config.as_ref().map(Config::new).transpose()?,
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
    let (catalog, before) = (services.registry.snapshot(), filter.cursor.key()?.unwrap_or(u32::MAX));
    let prompt = catalog.find(&caller.sight, &key)?;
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

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateVersion {
    #[schema(value_type = Content)]
    content: Value,
    prompt_type: Option<PromptType>,
    /// By default the latest version's.
    #[schema(value_type = Option<Object>)]
    config: Option<Map<String, Value>>,
    commit_message: Option<String>,
    labels: Option<Vec<String>>,
    tags: Option<Vec<String>>,
    /// The version that the edit began at. It is a conflict if that is no longer the latest.
    base_version: Option<VersionNumber>,
}

/// Adds a version, unless the latest one has the same content and config.
#[utoipa::path(post, path = "/prompts/{prompt}/versions", params(Force), request_body = CreateVersion, responses((status = 201, body = VersionView), (status = 200, body = VersionView, description = "The latest version has this content and config")))]
pub async fn create_version(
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
#[utoipa::path(get, path = "/prompts/{prompt}/versions/{version}", responses((status = 200, body = VersionView)))]
pub async fn get_version(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path((key, number)): Path<(String, String)>,
) -> Result<Json<VersionView>> {
    let catalog = services.registry.snapshot();
    let prompt = catalog.find(&caller.sight, &key)?;
    Ok(Json(VersionView::new(prompt, prompt.find_version(version_number(&number)?)?)))
}

/// Deactivates a version: it can still be read, but no longer used.
#[utoipa::path(delete, path = "/prompts/{prompt}/versions/{version}", params(Force), responses((status = 204)))]
pub async fn deactivate_version(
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
#[utoipa::path(post, path = "/prompts/{prompt}/versions/{version}/reactivate", params(Force), responses((status = 201, body = VersionView)))]
pub async fn reactivate_version(
    services: State,
    writer: Writer,
    Path((key, number)): Path<(String, String)>,
) -> Result<(StatusCode, Json<VersionView>)> {
    let number = version_number(&number)?;
    let (prompt, version) =
        services.registry.edit(writer.change(), &key, |draft| draft.reactivate(number)).await?;
    Ok((StatusCode::CREATED, Json(VersionView::new(&prompt, &version))))
}

/// Tags a version.
#[utoipa::path(put, path = "/prompts/{prompt}/versions/{version}/tags/{tag}", responses((status = 200, body = VersionView)))]
pub async fn add_version_tag(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path((key, number, tag)): Path<(String, String, String)>,
) -> Result<Json<VersionView>> {
    let number = version_number(&number)?;
    let (prompt, version) =
        services.registry.edit(Change::by(&caller), &key, |draft| draft.add_tag(number, tag)).await?;
    Ok(Json(VersionView::new(&prompt, &version)))
}

/// Takes a tag off a version.
#[utoipa::path(delete, path = "/prompts/{prompt}/versions/{version}/tags/{tag}", responses((status = 204)))]
pub async fn remove_version_tag(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path((key, number, tag)): Path<(String, String, String)>,
) -> Result<StatusCode> {
    let number = version_number(&number)?;
    services.registry.edit(Change::by(&caller), &key, |draft| draft.remove_tag(number, &tag)).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Among {
    /// The prompt to look in, where several may have the same content.
    prompt: Option<String>,
}

/// Finds a version by its UUID or its content hash.
///
/// Of several with one hash it gives an active one, the project's own, and then the newest.
#[utoipa::path(get, path = "/prompt-versions/{version_id}", params(Among), responses((status = 200, body = VersionView)))]
pub async fn find_version(
    services: State,
    caller: Caller,
    Path(id): Path<String>,
    Query(among): Query<Among>,
) -> Result<Json<VersionView>> {
    let (catalog, sight) = (services.registry.snapshot(), &caller.sight);
    let only = among.prompt.map(|key| catalog.find(sight, &key).map(|prompt| prompt.id)).transpose()?;
    let candidates: Vec<Used> = match (Hash::parse(&id), id.parse()) {
        (Some(hash), _) => catalog.with_content(sight, hash).collect(),
        (_, Ok(id)) => Vec::from_iter(catalog.by_version_id(sight, id)),
        _ => Vec::new(),
    };
    let rank = |Used { prompt, version, .. }: &Used| {
        (version.is_active, prompt.project == sight.project, version.created_at, prompt.id, version.number)
    };
    let best =
        candidates.into_iter().filter(|used| only.is_none_or(|id| used.prompt.id == id)).max_by_key(rank);
    best.map(|used| Json(VersionView::new(&used.prompt, &used.version))).ok_or_else(|| {
        let message = format!(
            "No version in project '{}' has the UUID or content hash {}.",
            sight.project,
            quoted(&id)
        );
        Error::not_found("version_not_found", message)
    })
}
