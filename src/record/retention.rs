//! Deletes bodies, calls and webhook deliveries that are past their time.

use std::time::Duration;

use crate::config;
use crate::store::Store;
use crate::time::Time;

const PERIOD: Duration = Duration::from_secs(3600);
const DELIVERY_DAYS: i64 = 30;

/// Runs until it is dropped.
pub async fn run(store: Store, settings: config::Record) {
    loop {
        if let Err(cause) = sweep(&store, settings).await {
            tracing::warn!(%cause, "could not delete expired records; trying again in an hour");
        }
        tokio::time::sleep(PERIOD).await;
    }
}

async fn sweep(store: &Store, settings: config::Record) -> sqlx::Result<()> {
    while store.expire_deliveries(Time::now().plus_days(-DELIVERY_DAYS)).await? {}
    // Zero days means for ever.
    let cutoff = |days: u32| (days > 0).then(|| Time::now().plus_days(-i64::from(days)));
    let calls = cutoff(settings.call_retention_days);
    if let Some(before) = cutoff(settings.retention_days).max(calls) {
        while store.expire_bodies(before).await? {}
    }
    if let Some(before) = calls {
        while store.expire_calls(before).await? {}
    }
    Ok(())
}
