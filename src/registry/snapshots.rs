//! Keeps the snapshot of prompts and keys current. It comes from the database and follows other replicas' writes. If
//! the database is down at start-up, it comes from a copy in the data directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Registry;
use crate::config::DatabaseUrl;
use crate::domain::key::Keyring;
use crate::domain::prompt::Catalog;
use crate::store::{Notifications, Snapshot, Store, Update, is_misconfigured, is_unknown_schema};
use crate::telemetry::metrics::{Metrics, Problem};

/// Polling covers lost notifications. Behind a connection pooler, all of them are lost.
const POLL_PERIOD: Duration = Duration::from_millis(500);
/// A broken listener looks the same as a quiet one, so it is replaced regularly.
const LISTENER_LIFE: Duration = Duration::from_secs(60);
/// How long to collect changes before they are copied.
const COPY_DELAY: Duration = Duration::from_millis(50);
const COPY_RETRY: Duration = Duration::from_secs(5);

/// Applies `update` to `old`.
pub(super) fn apply_update(old: &Snapshot, update: Update) -> Snapshot {
    let mut keyring =
        if update.changed.is_some() { Keyring::clone(&old.keyring) } else { Keyring::default() };
    update.keys.into_iter().for_each(|key| keyring.insert(Arc::new(key)));
    let Some(changed) = update.changed else {
        let catalog = block_in_place(|| Catalog::of(update.prompts));
        return Snapshot { catalog: catalog.into(), keyring: keyring.into(), checkpoint: update.checkpoint };
    };
    let mut catalog = Catalog::clone(&old.catalog);
    let is_deleted = |id: &_| update.prompts.iter().all(|prompt| prompt.id != *id);
    changed
        .into_iter()
        .filter(is_deleted)
        .filter_map(|id| old.catalog.by_id(id))
        .for_each(|gone| catalog.remove(gone));
    for mut prompt in update.prompts {
        let first = prompt.versions.first().map_or(u32::MAX, |version| version.number);
        let earlier = old.catalog.by_id(prompt.id).into_iter().flat_map(|old| &old.versions);
        prompt.versions.splice(..0, earlier.filter(|version| version.number < first).cloned());
        prompt.pack_old_versions();
        catalog.insert(Arc::new(prompt));
    }
    Snapshot { catalog: catalog.into(), keyring: keyring.into(), checkpoint: update.checkpoint }
}

/// `snapshot.db` in the data directory.
#[derive(Clone)]
pub struct LocalCopy {
    path: PathBuf,
    /// The database that this is a copy of.
    origin: String,
}

impl LocalCopy {
    pub fn new(data_dir: &Path, origin: &DatabaseUrl) -> Self {
        Self { path: data_dir.join("snapshot.db"), origin: origin.to_string() }
    }

    /// Reads the database, or this copy if the database is down.
    pub async fn first_snapshot(&self, store: &Store) -> anyhow::Result<Snapshot> {
        let cannot_open = || format!("cannot open the database {}", self.origin);
        let update = match store.update_since(None).await {
            Ok(update) => update,
            Err(cause) if is_unknown_schema(&cause) => {
                return Err(
                    anyhow!("a newer Promptgate has used it; run that version").context(cannot_open())
                );
            }
            Err(cause) => {
                // A replica with a wrong password must not start from the copy. It would look healthy and never learn
                // of a revoked key.
                let copy = if is_misconfigured(&cause) { Ok(None) } else { self.read().await };
                let Ok(Some(update)) = copy else {
                    return Err(anyhow!("{cause}").context(cannot_open()));
                };
                tracing::error!(%cause, "{}; starting from the last copy of its prompts and keys", cannot_open());
                Some(update)
            }
        };
        Ok(apply_update(&Snapshot::default(), update.with_context(cannot_open)?))
    }

    /// Keeps the copy current until `stop`, and then saves the last changes.
    pub async fn run(self, registry: Arc<Registry>, stop: CancellationToken) {
        let (mut store, mut snapshots) = (self.store(), registry.published.subscribe());
        let mut checkpoint = store.copied_checkpoint(&self.origin).await;
        if checkpoint.is_err() && self.path.exists() {
            // It is only a copy, so a damaged one is simply made again.
            store.close().await;
            for extension in ["db", "db-wal", "db-shm"] {
                let _ = std::fs::remove_file(self.path.with_extension(extension));
            }
            (store, checkpoint) = (self.store(), Ok(None));
        }
        let mut copied = Some(snapshots.borrow().clone())
            .filter(|snapshot| checkpoint.is_ok_and(|checkpoint| checkpoint == Some(snapshot.checkpoint)));
        loop {
            let (is_last, newest) = (stop.is_cancelled(), snapshots.borrow_and_update().clone());
            let mut result = Ok(());
            if copied.as_ref().is_none_or(|copied| copied.checkpoint != newest.checkpoint) {
                result = store.save_copy(&self.origin, copied.as_ref(), &newest).await;
            }
            if let Err(cause) = &result {
                tracing::warn!(%cause, file = %self.path.display(), "cannot update the copy of the prompts and keys");
            }
            copied = result.is_ok().then_some(newest);
            if is_last {
                return store.close().await;
            }
            let pause = async {
                if copied.is_some() && snapshots.changed().await.is_ok() {
                    sleep(COPY_DELAY)
                } else {
                    sleep(COPY_RETRY)
                }
                .await;
            };
            stop.run_until_cancelled(pause).await;
        }
    }

    async fn read(&self) -> sqlx::Result<Option<Update>> {
        let store = self.store();
        let reading = async {
            let Some(checkpoint) = store.copied_checkpoint(&self.origin).await? else { return Ok(None) };
            Ok(store.update_since(None).await?.map(|update| Update { checkpoint, ..update }))
        };
        let update = reading.await;
        store.close().await;
        update
    }

    fn store(&self) -> Store {
        Store::new(&DatabaseUrl::Sqlite(self.path.clone()))
    }
}

impl Registry {
    /// Applies other replicas' writes, and reports whether the database answers. Runs until it is dropped.
    pub async fn follow(self: Arc<Self>, metrics: Arc<Metrics>) {
        let (mut notifications, mut was_up): (Option<(Notifications, Instant)>, _) = (None, true);
        loop {
            // It subscribes before it reads, so that no write is missed in between.
            if was_up && notifications.as_ref().is_none_or(|(_, made)| made.elapsed() > LISTENER_LIFE) {
                notifications =
                    self.store.notifications().await.ok().map(|listener| (listener, Instant::now()));
            }
            let result = self.catch_up().await;
            match (&result, was_up) {
                (Err(cause), true) => {
                    tracing::error!(%cause, "the database is down; calls go on with the prompts and keys as they were")
                }
                (Ok(()), false) => tracing::info!("the database is up again"),
                _ => {}
            }
            was_up = result.is_ok();
            metrics.database_up.set(Problem::Read, !was_up);
            let is_listening = match notifications.as_mut().filter(|_| was_up) {
                Some((listener, _)) => timeout(POLL_PERIOD, listener.next()).await != Ok(false),
                None => false,
            };
            if !is_listening {
                notifications = None;
                sleep(POLL_PERIOD).await;
            }
        }
    }

    pub async fn catch_up(&self) -> sqlx::Result<()> {
        // The notification may be for this gateway's own write, which publishes its own snapshot in a moment.
        drop(timeout(Duration::from_millis(20), self.write_queue.lock()).await);
        loop {
            let known = self.published.borrow().clone();
            let Some(update) = self.store.update_since(Some(known.checkpoint)).await? else { return Ok(()) };
            if self.publish(Some(known.checkpoint), apply_update(&known, update)) {
                return Ok(());
            }
        }
    }
}
