//! Deletes bodies, calls and webhook deliveries that are past their time.

use std::sync::Arc;
use std::time::Duration;

use super::Journal;
use crate::config;
use crate::store::Store;
use crate::time::{HOUR_MS, Time};

const LOOK_AGAIN: Duration = Duration::from_secs(300);
const DELIVERY_DAYS: i64 = 30;

/// Sweeps once an hour among all replicas. Runs until it is dropped.
pub async fn run(store: Store, journal: Arc<Journal>, settings: config::Record, started: Time) {
    // Only its row keeps a replayed call from being counted again.
    journal.all_stored().await;
    // A start sweeps at once, in case the settings are new, unless a replica that started with it does.
    let mut since = started;
    loop {
        let sweeping = async {
            if store.claim_job("retention", since).await? { sweep(&store, settings).await } else { Ok(()) }
        };
        if let Err(cause) = sweeping.await {
            tracing::warn!(%cause, "could not delete expired records; trying again in an hour");
        }
        tokio::time::sleep(LOOK_AGAIN).await;
        since = Time(Time::now().0 - HOUR_MS);
    }
}

async fn sweep(store: &Store, settings: config::Record) -> sqlx::Result<()> {
    while store.expire_deliveries(Time::now().plus_days(-DELIVERY_DAYS)).await? {}
    if let Some(before) = settings.text_cutoff(Time::now()) {
        while store.expire_bodies(before).await? {}
    }
    if let Some(before) = settings.call_cutoff(Time::now()) {
        while store.expire_calls(before).await? {}
        while store.expire_scores(before).await? {}
        while store.expire_replays(before).await? {}
        while store.expire_clusters(before).await? {}
    }
    tracing::debug!("deleted what had expired");
    Ok(())
}
