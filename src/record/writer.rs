//! Moves records from the journal to the database, and keeps the journal on the disk.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::journal::{Journal, Tail, open_calls};
use super::packing::Packer;
use crate::call::Record;
use crate::discovery::Sorter;
use crate::store::{Store, is_about_the_data};

/// How long records gather, so that one commit carries many. Only a reader who waits cuts it short.
const LINGER: Duration = Duration::from_millis(120);
const LEAST_LINGER: Duration = Duration::from_millis(10);
const RETRY_DELAY: Duration = Duration::from_millis(500);
const SYNC_PERIOD: Duration = Duration::from_millis(500);
/// A quiet gateway's segment is closed at this age, so that bodies do not linger outside the database.
const SEGMENT_AGE: Duration = Duration::from_secs(10);

/// Runs until `stop`, and then stores what is left.
pub async fn run(journal: Arc<Journal>, store: Store, mut sorter: Sorter, stop: CancellationToken) {
    let tail = Tail(journal.clone());
    let (backlog, end) = (tail.clone(), journal.end());
    if let Ok(Ok(records @ 1..)) = spawn_blocking(move || backlog.count_backlog(end)).await {
        tracing::info!(records, "replaying the journal");
    }
    let (mut is_failing, mut is_full) = (false, false);
    while !stop.is_cancelled() {
        journal.seal_older_than(SEGMENT_AGE);
        let result = catch_up(&tail, &store, &mut sorter).await;
        match (&result, is_failing) {
            (Err(cause), false) => tracing::error!(
                cause = format!("{cause:#}"),
                "cannot store records; they wait in the journal"
            ),
            (Ok(()), true) => tracing::info!("records are being stored again"),
            _ => {}
        }
        is_failing = result.is_err();
        if journal.is_at_cap() && !is_full {
            tracing::error!("the journal has reached journal.max_bytes");
        }
        is_full = journal.is_at_cap();
        let pause = async {
            if is_failing {
                sleep(RETRY_DELAY).await;
            } else if timeout(SEGMENT_AGE, journal.appended.notified()).await.is_ok() {
                sleep(LEAST_LINGER).await;
                let _ = timeout(LINGER - LEAST_LINGER, journal.wanted.notified()).await;
            }
        };
        stop.run_until_cancelled(pause).await;
    }
    if let Err(cause) = store_all(&journal, &store, &mut sorter).await {
        tracing::error!(
            cause = format!("{cause:#}"),
            "cannot store the last records; they wait in the journal for the next start"
        );
        sync(&journal).await;
    }
}

/// For when no more calls will come.
pub async fn store_all(journal: &Arc<Journal>, store: &Store, sorter: &mut Sorter) -> anyhow::Result<()> {
    journal.seal_older_than(Duration::ZERO);
    catch_up(&Tail(journal.clone()), store, sorter).await
}

/// Runs until `stop`, by when every call has ended, and so the last round clears the notes away.
pub async fn keep_open_calls_noted(journal: Arc<Journal>, stop: CancellationToken) {
    let mut has_failed = false;
    loop {
        let is_last = stop.run_until_cancelled(sleep(open_calls::PERIOD)).await.is_none();
        if journal.has_open_calls() {
            let journal = journal.clone();
            let result = spawn_blocking(move || journal.write_open_calls()).await.unwrap_or(Ok(()));
            if let (Err(cause), false) = (&result, has_failed) {
                tracing::error!(%cause, "cannot note the calls in progress; a crash would leave them unrecorded");
            }
            has_failed = result.is_err();
        }
        if is_last {
            return;
        }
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

async fn catch_up(tail: &Tail, store: &Store, sorter: &mut Sorter) -> anyhow::Result<()> {
    let end = tail.0.end();
    let mut packer = Packer::new()?;
    while tail.is_behind(end) {
        let (reading, releasing) = (tail.clone(), tail.clone());
        let mut batch = spawn_blocking(move || reading.read()).await??;
        // The sort is stable, so of a call's two records the one that came first is kept.
        batch.records.sort_by_cached_key(|record| record.call.id);
        batch.records.dedup_by_key(|record| record.call.id);
        sorter.sort(store, &mut batch.records).await?;
        insert_all_but_bad(&tail.0, store, &mut packer, &mut batch.records).await?;
        spawn_blocking(move || releasing.release(&batch)).await?;
    }
    Ok(())
}

/// Halves a batch that the database refuses, until the record to blame is alone.
async fn insert_all_but_bad(
    journal: &Journal,
    store: &Store,
    packer: &mut Packer,
    records: &mut [Record],
) -> anyhow::Result<()> {
    let mut parts = vec![(records, false)];
    while let Some((part, is_second_try)) = parts.pop() {
        let blocks = block_in_place(|| packer.pack(part))?;
        let cause = match store.insert_records(part, blocks).await {
            Ok(()) => {
                part.iter().for_each(|record| journal.metrics.observe_sorted(&record.call));
                continue;
            }
            Err(cause) if is_about_the_data(&cause) => cause,
            Err(cause) => return Err(cause.into()),
        };
        // After a crash, the journal has some calls that were stored already.
        let stored = store.stored_among(part).await?;
        if !stored.is_empty() {
            part.sort_by_key(|record| stored.contains(&record.call.id));
            let fresh = part.len() - stored.len();
            parts.push((&mut part[..fresh], false));
        } else if part.len() > 1 {
            let (first, second) = part.split_at_mut(part.len() / 2);
            parts.extend([(second, false), (first, false)]);
        } else if is_second_try {
            block_in_place(|| journal.set_aside(&part[0].call, &cause.to_string()));
        } else {
            // This tells a bad record from a partition that had just been dropped.
            parts.push((part, true));
        }
    }
    Ok(())
}
