//! Moves records from the journal to the database, and syncs the journal to the disk.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::chunks::Chunker;
use super::erasure::erase_late;
use super::expired::ExpiredCalls;
use super::journal::{Batch, Journal, JournalReader, open_calls};
use super::packing::Packer;
use crate::discovery::Clusterer;
use crate::domain::call::CallRecord;
use crate::domain::prompt::Catalog;
use crate::store::{Store, is_data_error};
use crate::telemetry::metrics::{Metrics, Problem};
use crate::util::tasks::blocking;

/// A batch is full when it has this much text for each record that it may have.
const BYTES_PER_RECORD: usize = 1024;
const BACKLOG_DELAY: Duration = Duration::from_millis(120);
/// A waiting reader cuts a batch's delay short, but not below this.
const MIN_BATCH_DELAY: Duration = Duration::from_millis(10);
const RETRY_DELAY: Duration = Duration::from_millis(500);
const WRITE_CHECK_PERIOD: Duration = Duration::from_secs(1);
const WRITE_CHECK_TIMEOUT: Duration = Duration::from_secs(10);
const SYNC_PERIOD: Duration = Duration::from_millis(500);
/// A quiet gateway's segment is closed at this age, so that bodies do not stay outside the database for long.
const SEGMENT_AGE: Duration = Duration::from_secs(10);

/// Runs until `stop`, and then stores what is left.
pub async fn run(journal: Arc<Journal>, store: Store, mut clusterer: Clusterer, stop: CancellationToken) {
    let reader = JournalReader(journal.clone());
    if let Ok(records @ 1..) = block_in_place(|| reader.count_backlog()) {
        tracing::info!(records, "replaying the journal");
    }
    let (mut is_failing, mut is_full, mut expired) = (false, false, ExpiredCalls::default());
    let mut packer = None;
    while !stop.is_cancelled() {
        journal.seal_older_than(SEGMENT_AGE);
        let started = Instant::now();
        let result = catch_up(&reader, &store, &mut clusterer, &mut expired, &mut packer).await;
        match (&result, is_failing) {
            (Err(cause), false) => tracing::error!(
                cause = format!("{cause:#}"),
                "cannot store records; they wait in the journal"
            ),
            (Ok(()), true) => tracing::info!("records are being stored again"),
            _ => {}
        }
        is_failing = result.is_err();
        journal.metrics.database_up.set(Problem::Write, result.is_err_and(|cause| cause.is::<sqlx::Error>()));
        if journal.is_at_cap() && !is_full {
            tracing::error!("the journal has reached journal.max_bytes");
        }
        is_full = journal.is_at_cap();
        let has_backlog = !is_failing && clusterer.work_on_backlog(&store).await;
        // New records arrived while this batch was stored, so that time counts towards the next batch's delay.
        let delay = journal.batches.delay.saturating_sub(started.elapsed());
        let pause = async {
            if is_failing {
                sleep(RETRY_DELAY).await;
            } else if has_backlog {
                sleep(BACKLOG_DELAY).await;
            } else if timeout(SEGMENT_AGE, journal.appended.notified()).await.is_ok() {
                sleep(MIN_BATCH_DELAY).await;
                let _ = timeout(delay.saturating_sub(MIN_BATCH_DELAY), journal.urgent.notified()).await;
            } else {
                // An idle gateway gives its memory back.
                packer = None;
            }
        };
        stop.run_until_cancelled(pause).await;
    }
    if let Err(cause) = store_all(&journal, &store, &mut clusterer).await {
        tracing::error!(
            cause = format!("{cause:#}"),
            "cannot store the last records; they wait in the journal for the next start"
        );
        sync(&journal).await;
    }
}

/// For when no more calls will come.
pub async fn store_all(
    journal: &Arc<Journal>,
    store: &Store,
    clusterer: &mut Clusterer,
) -> anyhow::Result<()> {
    let flushing = journal.clone();
    blocking(move || flushing.flush_and_seal()).await;
    catch_up(&JournalReader(journal.clone()), store, clusterer, &mut ExpiredCalls::default(), &mut None).await
}

/// Runs until `stop`. Every call has ended by then, so the last round deletes the file.
pub async fn run_open_calls_writer(journal: Arc<Journal>, stop: CancellationToken) {
    let mut has_failed = false;
    loop {
        let is_last = stop.run_until_cancelled(sleep(open_calls::PERIOD)).await.is_none();
        if journal.has_open_calls() {
            let journal = journal.clone();
            let write = move || {
                if is_last {
                    journal.flush();
                }
                journal.write_open_calls()
            };
            let result = blocking(write).await;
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

/// Runs until it is dropped. It is separate from `run`, so that a slow database does not delay it.
pub async fn run_sync(journal: Arc<Journal>) {
    loop {
        sleep(SYNC_PERIOD).await;
        sync(&journal).await;
    }
}

async fn sync(journal: &Arc<Journal>) {
    let syncing = journal.clone();
    let result = blocking(move || syncing.sync()).await;
    match (journal.metrics.journal_up.set(Problem::Check, result.is_err()), result) {
        (true, Err(cause)) => {
            tracing::error!(%cause, "cannot flush the journal to the disk; a power cut may lose records")
        }
        (true, Ok(())) => tracing::info!("the journal can be flushed to the disk again"),
        (false, _) => {}
    }
}

/// Runs until it is dropped. It notices a database that has become read-only while there are no calls to store.
pub async fn run_write_check(store: Store, metrics: Arc<Metrics>) {
    loop {
        let result = timeout(WRITE_CHECK_TIMEOUT, store.check_writable()).await;
        let cause = result.map_or(Some("it is locked or very slow".to_owned()), |result| {
            result.err().map(|cause| cause.to_string())
        });
        if metrics.database_up.set(Problem::Check, cause.is_some()) && cause.is_some() {
            tracing::error!(cause, "the database cannot be written");
        }
        sleep(WRITE_CHECK_PERIOD).await;
    }
}

async fn catch_up(
    reader: &JournalReader,
    store: &Store,
    clusterer: &mut Clusterer,
    expired: &mut ExpiredCalls,
    packer: &mut Option<Packer>,
) -> anyhow::Result<()> {
    let end = reader.0.end();
    while reader.is_behind(end) {
        let packer = match packer {
            Some(packer) => packer,
            None => packer.insert(Packer::new()?),
        };
        let mut batch = read_batch(reader, store, &mut packer.chunker).await?;
        // The sort is stable, so if a call has two records, the first is kept.
        batch.records.sort_by_cached_key(|record| record.call.id);
        batch.records.dedup_by_key(|record| record.call.id);
        expired.remove_from(store, batch.salt, &mut batch.records).await?;
        clusterer.assign(store, &mut batch.records).await?;
        let catalog = clusterer.catalog();
        insert_or_quarantine(&reader.0, store, &catalog, packer, batch.salt, &mut batch.records).await?;
        erase_late(store, &batch.records).await?;
        block_in_place(|| reader.release(&batch));
    }
    Ok(())
}

/// Long requests are split as they are read. What they repeat then takes no room, and one commit carries many of them.
async fn read_batch(reader: &JournalReader, store: &Store, chunker: &mut Chunker) -> anyhow::Result<Batch> {
    let (mut batch, mut bytes) = (block_in_place(|| reader.begin())?, 0);
    chunker.begin_batch();
    while batch.can_grow() && bytes < reader.0.batches.max_records * BYTES_PER_RECORD {
        let records = block_in_place(|| reader.read_more(&mut batch))?;
        bytes += chunker.split_all(store, records).await?;
        bytes +=
            records.iter().map(|record| record.bodies.len() + record.instruction_text.len()).sum::<usize>();
    }
    Ok(batch)
}

/// If the database refuses a batch, it is halved until the bad record is found.
async fn insert_or_quarantine(
    journal: &Journal,
    store: &Store,
    catalog: &Catalog,
    packer: &mut Packer,
    salt: u32,
    records: &mut [CallRecord],
) -> anyhow::Result<()> {
    let mut parts = vec![(records, false)];
    while let Some((part, is_second_try)) = parts.pop() {
        let bodies = packer.pack(store, part).await?;
        let cause = match store.insert_records(part, bodies, salt, catalog).await {
            Ok(settlements) => {
                settlements.iter().for_each(|settlement| journal.metrics.observe_settlement(settlement));
                part.iter().for_each(|record| journal.metrics.observe_stored(&record.call));
                continue;
            }
            Err(cause) if is_data_error(&cause) => cause,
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
            block_in_place(|| journal.quarantine(&part[0].call, &cause.to_string()));
        } else {
            // A second try tells a bad record from a partition that was just dropped.
            parts.push((part, true));
        }
    }
    Ok(())
}
