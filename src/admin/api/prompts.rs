//! Creating, showing, describing and deleting a prompt.

use axum::Json;
use http::StatusCode;

use super::extract::{Body, Force, NoParams, Path, Query, WriteRequest};
use super::services::State;
use super::versions::new_version;
use super::views::{CreatePrompt, PromptView, UpdatePrompt};
use crate::domain::key::Caller;
use crate::domain::prompt::Name;
use crate::registry::{NewPrompt, NewVersion};
use crate::util::error::{Error, Result};

/// Creates a prompt and its first version.
#[utoipa::path(post, path = "/prompts", params(Force), request_body = CreatePrompt, responses((status = 201, body = PromptView)))]
pub async fn create_prompt(
    services: State,
    write: WriteRequest,
    Body(body): Body<CreatePrompt>,
) -> Result<(StatusCode, Json<PromptView>)> {
    let prompt = NewPrompt {
        name: Name::parse(&body.name)?,
        scope: body.scope.unwrap_or_default(),
        description: body.description.unwrap_or_default(),
        tags: body.tags.unwrap_or_default(),
    };
    let version = NewVersion {
        template_format: body.template_format,
        ..new_version(body.content, body.prompt_type, body.config, body.commit_message, body.labels)?
    };
    let prompt = services.registry.create(write.context(), prompt, version).await?;
    let warnings = prompt.latest().map(|version| version.syntax_warnings());
    Ok((StatusCode::CREATED, Json(PromptView { warnings, ..PromptView::full(&prompt) })))
}

/// Shows a prompt with its versions and labels.
#[utoipa::path(get, path = "/prompts/{prompt}", responses((status = 200, body = PromptView)))]
pub async fn get_prompt(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(key): Path<String>,
) -> Result<Json<PromptView>> {
    Ok(Json(PromptView::full(services.registry.catalog().find(&caller.access, &key)?)))
}

/// Changes a prompt's name, description or tags.
#[utoipa::path(put, path = "/prompts/{prompt}", params(Force), request_body = UpdatePrompt, responses((status = 200, body = PromptView)))]
pub async fn update_prompt(
    services: State,
    write: WriteRequest,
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
        .edit(write.context(), &key, |draft| draft.update_metadata(name, body.description, body.tags))
        .await?;
    Ok(Json(PromptView::full(&prompt)))
}

/// Deletes a prompt, its versions and its label history. Its calls stay.
#[utoipa::path(delete, path = "/prompts/{prompt}", params(Force), responses((status = 204)))]
pub async fn delete_prompt(
    services: State,
    write: WriteRequest,
    Path(key): Path<String>,
) -> Result<StatusCode> {
    services.registry.delete(write.context(), &key).await.map(|()| StatusCode::NO_CONTENT)
}
