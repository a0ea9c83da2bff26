//! Deletes expired bodies, calls and webhook deliveries.

use std::sync::Arc;
use std::time::Duration;

use super::Journal;
use crate::config;
use crate::domain::call::Score;
use crate::store::{Cutoffs, Store};
use crate::util::time::{HOUR_MS, Time};

const POLL_PERIOD: Duration = Duration::from_secs(300);
const DELIVERY_DAYS: i64 = 30;
const LIVE_SCORING_DAYS: i64 = 2;
const SPLIT_UNIT_DAYS: i64 = 30;
/// A job's results that are fetched after this are charged again. Providers keep results for about 30 days.
const PROVIDER_JOB_DAYS: i64 = 400;

/// Sweeps once an hour among all replicas. Runs until it is dropped.
pub async fn run(store: Store, journal: Arc<Journal>, settings: config::RecordSettings, started: Time) {
    // Store the journal first. A journal from an older release has only the calls' rows to show what was stored.
    journal.all_stored().await;
    // Sweep at start-up in case the settings changed, unless a replica that started at the same time does.
    let mut since = started;
    loop {
        let sweeping = async {
            if store.claim_job("retention", since).await? { sweep(&store, settings).await } else { Ok(()) }
        };
        if let Err(cause) = sweeping.await {
            tracing::warn!(%cause, "could not delete expired records; trying again in an hour");
        }
        tokio::time::sleep(POLL_PERIOD).await;
        since = Time(Time::now().0 - HOUR_MS);
    }
}

async fn sweep(store: &Store, settings: config::RecordSettings) -> sqlx::Result<()> {
    let now = Time::now();
    let waiting_scores = now.plus_days(-Score::MAX_WAIT_DAYS);
    let cutoffs =
        Cutoffs { now, texts: settings.text_cutoff(now), calls: settings.call_cutoff(now), waiting_scores };
    while store.expire_deliveries(Time::now().plus_days(-DELIVERY_DAYS)).await? {}
    while store.expire_split_units(Time::now().plus_days(-SPLIT_UNIT_DAYS)).await? {}
    while store.expire_provider_jobs(Time::now().plus_days(-PROVIDER_JOB_DAYS)).await? {}
    while store.expire_provider_objects(Time::now()).await? {}
    while store.expire_waiting_scores(waiting_scores).await? {}
    store.expire_live_scoring(Time::now().plus_days(-LIVE_SCORING_DAYS)).await?;
    store.expire_leases(Time::now().plus_days(-1)).await?;
    if let Some(before) = cutoffs.texts {
        while store.expire_bodies(before).await? {}
        while store.expire_score_reasons(before).await? {}
    }
    if let Some(before) = cutoffs.calls {
        store.save_call_cutoff(before).await?;
        while store.expire_calls(before).await? {}
        while store.expire_user_rollups(before).await? {}
        store.expire_erasures(before).await?;
        while store.expire_scores(before).await? {}
        while store.expire_replays(before).await? {}
        while store.expire_clusters(before).await? {}
    }
    store.expire_in_clickhouse(cutoffs).await?;
    tracing::debug!("deleted what had expired");
    Ok(())
}
