//! The data directory, which only one process may use at a time.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};

use super::logging;
use crate::config::Config;
use crate::discovery::{Clusterer, Discovery};
use crate::record::{Journal, writer};
use crate::registry::{LocalCopy, Registry};
use crate::store::{Store, is_misconfigured, is_unknown_schema};
use crate::telemetry::metrics::Metrics;
use crate::util::files;

/// The kernel releases the lock when the process ends, however it ends.
pub fn lock_data_dir(dir: &Path) -> anyhow::Result<File> {
    let cannot_use = || format!("cannot use {} as the data directory", dir.display());
    files::create_private_dir(dir).with_context(cannot_use)?;
    let file = files::private().create(true).append(true).open(dir.join("lock")).with_context(cannot_use)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            Err(anyhow!("another promptgate is using {}; stop it, or pass another --data-dir", dir.display()))
        }
        Err(TryLockError::Error(error)) => Err(error).with_context(cannot_use),
    }
}

/// Refuses settings that waiting cannot mend, and warns of calls that are in the other store.
pub async fn check_call_store(config: &Config, store: &Store) -> anyhow::Result<()> {
    let Some(url) = config.clickhouse()? else {
        // The database may be down, and a warning is no reason to wait.
        if let Ok(Ok(true)) =
            tokio::time::timeout(Duration::from_millis(500), store.has_used_clickhouse()).await
        {
            tracing::warn!(
                "some of this database's calls are in ClickHouse; without --clickhouse-url they are not shown, and cannot be erased"
            );
        }
        return Ok(());
    };
    let cannot_use = || format!("cannot use ClickHouse at {url}");
    match store.ping_clickhouse().await {
        Err(cause) if is_unknown_schema(&cause) => {
            return Err(anyhow!("a newer Promptgate has used it; run that version").context(cannot_use()));
        }
        Err(cause) if is_misconfigured(&cause) => return Err(anyhow!("{cause}").context(cannot_use())),
        Err(cause) => tracing::error!(%cause, "{}; calls wait in the journal", cannot_use()),
        Ok(()) if store.has_uncopied_calls().await.unwrap_or_default() => {
            tracing::warn!(
                "the database has calls that ClickHouse does not; copy them with `promptgate migrate --to URL`, with the same URL as --clickhouse-url"
            );
        }
        Ok(()) => {}
    }
    Ok(())
}

pub fn open_journal(config: &Config, store: &Store, metrics: Arc<Metrics>) -> anyhow::Result<Arc<Journal>> {
    Journal::open(config.data_dir()?.join("journal"), config.journal, store.batch_policy(), metrics)
        .map(Arc::new)
}

/// Locks a data directory that no gateway is using, and puts the calls that are still in its journal in `store`.
pub async fn lock_and_drain_journal(config: &Config, store: Option<&Store>) -> anyhow::Result<File> {
    logging::start(config.log_format, config.log_level()?);
    let lock = lock_data_dir(&config.data_dir()?)?;
    let Some(store) = store else { return Ok(lock) };
    let journal = open_journal(config, store, Arc::new(Metrics::new()?))?;
    let snapshot = LocalCopy::new(&config.data_dir()?, &config.database()?).first_snapshot(store).await?;
    let mut clusterer =
        Clusterer::new(Discovery::new(Registry::new(store.clone(), snapshot, config).into()), config.record);
    writer::store_all(&journal, store, &mut clusterer)
        .await
        .context("cannot store the calls in the journal")?;
    Ok(lock)
}
