//! Moves records from the journal to the database, and keeps the journal on the disk.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::journal::{Batch, Journal, Tail};
use super::packing::Packer;
use crate::store::Store;

/// How long records gather, so that one commit carries many.
const LINGER: Duration = Duration::from_millis(50);
const RETRY_DELAY: Duration = Duration::from_millis(500);
const SYNC_PERIOD: Duration = Duration::from_millis(500);
/// A quiet gateway's segment is closed at this age, so that bodies do not linger outside the database.
const SEGMENT_AGE: Duration = Duration::from_secs(10);

/// Runs until `stop`, and then stores what is left.
pub async fn run(journal: Arc<Journal>, store: Store, stop: CancellationToken) {
    let tail = Tail(journal.clone());
    let (backlog, end) = (tail.clone(), journal.end());
    if let Ok(Ok(records @ 1..)) = spawn_blocking(move || backlog.count_backlog(end)).await {
        tracing::info!(records, "replaying the journal");
    }
    let mut is_failing = false;
    while !stop.is_cancelled() {
        journal.seal_older_than(SEGMENT_AGE);
        let result = catch_up(&tail, &store).await;
        match (&result, is_failing) {
            (Err(cause), false) => tracing::error!(
                cause = format!("{cause:#}"),
                "cannot store records; they wait in the journal"
            ),
            (Ok(()), true) => tracing::info!("records are being stored again"),
            _ => {}
        }
        is_failing = result.is_err();
        let pause = async {
            if is_failing {
                sleep(RETRY_DELAY).await;
            } else if timeout(SEGMENT_AGE, journal.appended.notified()).await.is_ok() {
                sleep(LINGER).await;
            }
        };
        stop.run_until_cancelled(pause).await;
    }
    journal.seal_older_than(Duration::ZERO);
    if let Err(cause) = catch_up(&tail, &store).await {
        tracing::error!(
            cause = format!("{cause:#}"),
            "cannot store the last records; they wait in the journal for the next start"
        );
        sync(&journal).await;
    }
}

/// Runs until it is dropped. It is apart from `run`, so that a stalled database does not delay it.
pub async fn keep_synced(journal: Arc<Journal>) {
    loop {
        sleep(SYNC_PERIOD).await;
        sync(&journal).await;
    }
}

async fn sync(journal: &Arc<Journal>) {
    let journal = journal.clone();
    if let Ok(Err(cause)) = spawn_blocking(move || journal.sync()).await {
        tracing::error!(%cause, "cannot flush the journal to the disk");
    }
}

async fn catch_up(tail: &Tail, store: &Store) -> anyhow::Result<()> {
    let end = tail.0.end();
    while tail.is_behind(end) {
        let (reading, releasing) = (tail.clone(), tail.clone());
        let batch = spawn_blocking(move || read_packed(&reading)).await??;
        if !batch.records.is_empty() {
            store.insert_records(&batch.records).await?;
        }
        spawn_blocking(move || releasing.release(&batch)).await?;
    }
    Ok(())
}

fn read_packed(tail: &Tail) -> std::io::Result<Batch> {
    let (mut batch, mut packer) = (tail.read()?, Packer::new()?);
    for record in &mut batch.records {
        record.bodies = packer.pack(&record.bodies)?;
    }
    Ok(batch)
}
