//! `/registry`: prompts with their whole history, out and in.

use axum::Json;
use serde::Serialize;
use utoipa::ToSchema;

use super::State;
use super::extract::{Body, Force, Query, Writer};
use super::page::{Page, Paging};
use crate::access::Caller;
use crate::error::Result;
use crate::prompt::{Archive, Name};
use crate::registry::{Import, Imported};

/// Lists the project's own prompts by name, each with all its versions and its label history.
#[utoipa::path(get, path = "/registry", params(Paging), responses((status = 200, body = Page<Archive>)))]
pub async fn export_prompts(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Archive>>> {
    let catalog = services.registry.snapshot();
    let own = catalog
        .in_order(&caller.sight, paging.cursor.key::<Name>()?.as_ref())
        .into_iter()
        .filter(|own| own.project == *caller.project());
    let (page, mut archives) = (Page::of(own, paging.limit, |prompt| prompt.name.clone()), Vec::new());
    for prompt in page.items() {
        let history = services.store.label_history(prompt.id, None, None, u32::MAX).await?;
        archives.push(Archive::of(prompt, history.into_iter().map(|(_, event)| event)));
    }
    Ok(Json(page.with(archives)))
}

#[derive(Serialize, ToSchema)]
pub struct ImportResult {
    /// In the order of the request.
    prompts: Vec<Imported>,
}

/// Adds the prompts, versions and labels that the project lacks. It can be repeated.
#[utoipa::path(post, path = "/registry", params(Force), request_body = Import, responses((status = 200, body = ImportResult)))]
pub async fn import_prompts(
    services: State,
    writer: Writer,
    Body(import): Body<Import>,
) -> Result<Json<ImportResult>> {
    Ok(Json(ImportResult { prompts: services.registry.import(writer.change(), import).await? }))
}
