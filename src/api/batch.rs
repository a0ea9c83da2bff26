//! `/prompt-batch`: many prompts at once, for `prompt pull` and `prompt push`.

use axum::Json;
use serde::Serialize;
use utoipa::ToSchema;

use super::State;
use super::extract::{Body, Force, Query, Writer};
use super::page::{Page, Paging};
use crate::access::Caller;
use crate::error::Result;
use crate::prompt::{Definition, Name};
use crate::registry::{Batch, BatchOutcome};

/// Lists the project's own prompts by name, each with its latest version.
#[utoipa::path(get, path = "/prompt-batch", params(Paging), responses((status = 200, body = Page<Definition>)))]
pub async fn list_definitions(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Definition>>> {
    let (catalog, after) = (services.registry.snapshot(), paging.cursor.key::<Name>()?);
    let prompts = catalog.in_order(&caller.sight, after.as_ref()).into_iter();
    let own = prompts.filter(|prompt| prompt.project == *caller.project());
    Ok(Json(Page::of(own.filter_map(|prompt| Definition::of(prompt)), paging.limit, |own| own.name.clone())))
}

#[derive(Serialize, ToSchema)]
pub struct Applied {
    /// In the order given.
    results: Vec<BatchOutcome>,
    dry_run: bool,
}

/// Creates or updates prompts to match their definitions, all or none.
///
/// Prompts that are not in the batch stay as they are.
#[utoipa::path(
    post, path = "/prompt-batch", params(Force), request_body = Batch,
    responses((status = 200, body = Applied))
)]
pub async fn apply_definitions(
    services: State,
    writer: Writer,
    Body(batch): Body<Batch>,
) -> Result<Json<Applied>> {
    let dry_run = batch.dry_run;
    Ok(Json(Applied { results: services.registry.apply(writer.change(), batch).await?, dry_run }))
}
