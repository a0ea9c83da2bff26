//! Erases an end user's calls: those that are stored, and those that reach the database later.

use std::collections::{BTreeMap, HashSet};

use tokio::task::block_in_place;
use uuid::Uuid;

use super::packing::without;
use crate::domain::call::{CallRecord, Erasure};
use crate::domain::prompt::Project;
use crate::store::Store;
use crate::util::time::Time;

/// Each page reads all of the project's example values once.
const PAGE_CALLS: u32 = 20_000;
/// Each call may be in its own block, and the writer waits while the blocks are packed again.
const BATCH_CALLS: usize = 32;

/// Returns how many calls it erased. It can be run again after a failure, since a call keeps its user until the rest is gone.
pub async fn erase_stored(store: &Store, project: &Project, user: &str, before: Time) -> sqlx::Result<u64> {
    let mut count = 0;
    // These are the same calls, if they have been copied.
    for store in store.pre_clickhouse_store().iter().chain([store]) {
        count = count.max(erase_all(store, project, user, before).await?);
    }
    Ok(count)
}

async fn erase_all(store: &Store, project: &Project, user: &str, before: Time) -> sqlx::Result<u64> {
    let mut count = 0;
    loop {
        let ids = store.calls_of_user(project, user, before, PAGE_CALLS).await?;
        if ids.is_empty() {
            return Ok(count);
        }
        erase(store, project, &ids).await?;
        count += ids.len() as u64;
    }
}

/// For calls that were open, or in a journal, when their user was erased. It runs after they are stored: a check
/// before that could miss an erasure that ends in between.
pub(super) async fn erase_late(store: &Store, records: &[CallRecord]) -> sqlx::Result<()> {
    let calls = || records.iter().map(|record| &record.call).filter(|call| call.user.is_some());
    let Some(first) = calls().map(Erasure::earliest_covering).min() else { return Ok(()) };
    let (erasures, mut by_project) = (store.erasures_since(first).await?, BTreeMap::<_, Vec<_>>::new());
    for call in calls().filter(|call| !erasures.is_empty() && Erasure::any_covers(&erasures, call)) {
        by_project.entry(&call.project).or_default().push(call.id);
    }
    for (project, ids) in &by_project {
        erase(store, project, ids).await?;
    }
    if !by_project.is_empty() {
        store.purge_erased_rows().await;
    }
    Ok(())
}

async fn erase(store: &Store, project: &Project, ids: &[Uuid]) -> sqlx::Result<()> {
    store.erase_examples(project, &ids.iter().copied().map(Time::of_id).collect()).await?;
    let repack =
        |packed: &[u8], block: Uuid, calls: &HashSet<Uuid>| block_in_place(|| without(packed, block, calls));
    for batch in ids.chunks(BATCH_CALLS) {
        store.erase_calls(project, batch, repack).await?;
    }
    Ok(())
}
