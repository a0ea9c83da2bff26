//! `/erasures`: removing one end user's data.

use std::time::Duration;

use axum::Json;

use super::extract::{Body, NoParams, Query};
use super::services::{Services, State};
use super::views::{Erased, NewErasure};
use crate::domain::call::Erasure;
use crate::domain::key::Caller;
use crate::record::erase_stored;
use crate::util::error::{Error, Result};
use crate::util::text::truncate_for_storage;
use crate::util::time::Time;

/// The writer erases what is still in the journal after this.
const JOURNAL_TIMEOUT: Duration = Duration::from_secs(5);
/// A running experiment sees that it is cancelled well within this.
const CANCEL_TIME: Duration = Duration::from_secs(1);

/// Removes a user's name, bodies and values from the project's calls, discovery, replays, datasets, experiments and cache.
///
/// Totals stay. Calls that are open, or still wait in a journal, are erased as they are stored. If it fails, send it again.
#[utoipa::path(post, path = "/erasures", request_body = NewErasure, responses((status = 200, body = Erased)))]
pub async fn erase_user(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Body(body): Body<NewErasure>,
) -> Result<Json<Erased>> {
    if body.user.trim().is_empty() {
        return Err(Error::invalid("`user` is empty. Give the user as the calls show it."));
    }
    let (Services { registry, store, journal, proxy, .. }, project) = (&*services, caller.project());
    let user = &truncate_for_storage(&body.user);
    // The calls that have just ended are then in the count.
    journal.wait_briefly_for_writer().await;
    let erasure = Erasure::new(project, user);
    registry.add_erasure(&caller, erasure).await?;
    proxy.erase_cached(erasure);

    let erasing = async {
        if store.cancel_experiments_on_user(project, user).await? {
            tokio::time::sleep(CANCEL_TIME).await;
        }
        let call_count = erase_stored(store, project, user, Time(erasure.created_at.0 + 1)).await?;
        sqlx::Result::Ok((call_count, store.erase_items(project, user).await?))
    };
    let (call_count, dataset_item_count) = erasing.await.map_err(|cause: sqlx::Error| Error {
        message: "The database failed, and the erasure is not complete. Send it again. Promptgate's log has the cause.".to_owned(),
        ..Error::from(cause)
    })?;
    let _ = tokio::time::timeout(JOURNAL_TIMEOUT, journal.empty()).await;
    store.purge_erased_rows().await;
    Ok(Json(Erased {
        id: erasure.id,
        project: project.clone(),
        call_count,
        dataset_item_count,
        created_at: erasure.created_at,
    }))
}
