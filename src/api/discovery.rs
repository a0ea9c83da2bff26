//! `/prompts/discover`.

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::State;
use super::extract::{Body, Days, Nothing, Path, Query, Writer};
use super::page::{Cursor, Limit, Page, Paging};
use crate::auth::Caller;
use crate::discovery::{self, Found, Item, Registered, Registrar};
use crate::error::{Error, Result};
use crate::prompt::Label;
use crate::registry::{note, tags};
use crate::store::Ignored;
use crate::text::quoted;
use crate::time::Time;

const MAX_BATCH_ITEMS: usize = 1000;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    days: Days,
    limit: Limit,
    cursor: Cursor,
}

/// Lists the prompts in recent traffic that nobody has registered, busiest first.
pub async fn list(
    services: State,
    caller: Caller,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<Found>>> {
    services.journal.settle().await;
    let catalog = services.registry.snapshot();
    let found = discovery::list(
        &services.store,
        &catalog,
        &caller.project,
        filter.days.ago(),
        filter.cursor.key()?,
        filter.limit.and_one_more(),
    )
    .await?;
    Ok(Json(Page::of(found, filter.limit, |found| (found.totals.call_count, found.fingerprint.clone()))))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Batch {
    items: Vec<Item>,
    default_label: Option<Label>,
    default_tags: Option<Vec<String>>,
    dry_run: Option<bool>,
}

#[derive(Default, Serialize)]
pub struct BatchResult {
    registered: Vec<Registered>,
    skipped: Vec<Skipped>,
    dry_run: bool,
}

#[derive(Serialize)]
struct Skipped {
    fingerprint: String,
    code: &'static str,
    reason: String,
}

/// Registers discovered texts as prompts. Later calls that carry them are linked by content.
pub async fn register(
    services: State,
    writer: Writer,
    Body(batch): Body<Batch>,
) -> Result<Json<BatchResult>> {
    if batch.items.len() > MAX_BATCH_ITEMS {
        return Err(Error::invalid(format!("`items` may have up to {MAX_BATCH_ITEMS} entries.")));
    }
    services.journal.settle().await;
    let mut result = BatchResult { dry_run: batch.dry_run.unwrap_or(false), ..BatchResult::default() };
    let mut registrar = Registrar {
        store: &services.store,
        registry: &services.registry,
        change: writer.change(),
        label: batch.default_label,
        tags: tags(batch.default_tags.unwrap_or_default())?,
        is_dry_run: result.dry_run,
        claimed: Default::default(),
    };
    for item in batch.items {
        match registrar.register(&item).await {
            Ok(registered) => result.registered.push(registered),
            Err(error) => result.skipped.push(Skipped {
                fingerprint: item.fingerprint,
                code: error.code,
                reason: error.message,
            }),
        }
    }
    Ok(Json(result))
}

/// Lists what is hidden from discovery.
pub async fn list_ignored(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Ignored>>> {
    let after: String = paging.cursor.key()?.unwrap_or_default();
    let ignored =
        services.store.ignored_clusters(&caller.project, &after, paging.limit.and_one_more()).await?;
    Ok(Json(Page::of(ignored, paging.limit, |ignored| ignored.fingerprint.clone())))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ignore {
    fingerprint: String,
    days: Option<Days>,
    note: Option<String>,
}

/// Hides a text from discovery, for some days or for good.
pub async fn ignore(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Body(body): Body<Ignore>,
) -> Result<(StatusCode, Json<Ignored>)> {
    services.journal.settle().await;
    let ignored = Ignored {
        fingerprint: discovery::find(&services.store, &caller.project, &body.fingerprint).await?.fingerprint,
        note: body.note.map(|text| note("note", text)).transpose()?,
        ignored_by: caller.actor().to_owned(),
        ignored_at: Time::now(),
        expires_at: body.days.map(Days::ahead),
    };
    services.store.ignore_cluster(&caller.project, &ignored).await?;
    Ok((StatusCode::CREATED, Json(ignored)))
}

/// Shows a hidden text in discovery again.
pub async fn unignore(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(fingerprint): Path<String>,
) -> Result<StatusCode> {
    if services.store.unignore_cluster(&caller.project, &fingerprint).await? {
        return Ok(StatusCode::NO_CONTENT);
    }
    Err(Error::not_found(
        "cluster_not_found",
        format!("The fingerprint {} is not being ignored.", quoted(&fingerprint)),
    ))
}
