//! Where the snapshot of prompts and keys comes from: the database, other replicas' writes to it, and
//! while it is down, a copy in the data directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use prometheus::IntGauge;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Registry;
use crate::access::Keyring;
use crate::config::DatabaseUrl;
use crate::prompt::Catalog;
use crate::store::{Notices, Snapshot, Store, Update, is_foreign_schema, is_misconfigured};

/// It covers notices that are lost, as all are behind a pooler.
const POLL_PERIOD: Duration = Duration::from_millis(500);
/// A listener that has gone deaf looks just like a quiet one, so it is replaced now and then.
const LISTENER_LIFE: Duration = Duration::from_secs(60);
/// How long changes gather before they are copied.
const COPY_DELAY: Duration = Duration::from_millis(50);
const COPY_RETRY: Duration = Duration::from_secs(5);

/// `old` with an update laid over it.
pub(super) fn updated(old: &Snapshot, update: Update) -> Snapshot {
    let mut keyring =
        if update.changed.is_some() { Keyring::clone(&old.keyring) } else { Keyring::default() };
    update.keys.into_iter().for_each(|key| keyring.insert(Arc::new(key)));
    let Some(changed) = update.changed else {
        let catalog = block_in_place(|| Catalog::of(update.prompts));
        return Snapshot { catalog: catalog.into(), keyring: keyring.into(), mark: update.mark };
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
        catalog.insert(Arc::new(prompt));
    }
    Snapshot { catalog: catalog.into(), keyring: keyring.into(), mark: update.mark }
}

/// `snapshot.db` in the data directory.
pub struct LocalCopy {
    path: PathBuf,
    /// The database that it is a copy of.
    origin: String,
}

impl LocalCopy {
    pub fn new(data_dir: &Path, origin: &DatabaseUrl) -> Self {
        Self { path: data_dir.join("snapshot.db"), origin: origin.to_string() }
    }

    /// From the database, or failing that from this copy.
    pub async fn first_snapshot(&self, store: &Store) -> anyhow::Result<Snapshot> {
        let cannot_open = || format!("cannot open the database {}", self.origin);
        let update = match store.update_since(None).await {
            Ok(update) => update,
            Err(cause) if is_foreign_schema(&cause) => {
                return Err(
                    anyhow!("a newer Promptgate has used it; run that version").context(cannot_open())
                );
            }
            Err(cause) => {
                // A replica with a wrong password would otherwise seem well, and never hear of a revocation.
                let copy = if is_misconfigured(&cause) { Ok(None) } else { self.read().await };
                let Ok(Some(update)) = copy else {
                    return Err(anyhow!("{cause}").context(cannot_open()));
                };
                tracing::error!(%cause, "{}; starting from the last copy of its prompts and keys", cannot_open());
                Some(update)
            }
        };
        Ok(updated(&Snapshot::default(), update.with_context(cannot_open)?))
    }

    /// Runs until `stop`, and then copies what is left.
    pub async fn keep(self, registry: Arc<Registry>, stop: CancellationToken) {
        let (mut store, mut snapshots) = (self.store(), registry.published.subscribe());
        let mut mark = store.copied_mark(&self.origin).await;
        if mark.is_err() && self.path.exists() {
            // It is only a copy, so a damaged one is simply made again.
            store.close().await;
            for extension in ["db", "db-wal", "db-shm"] {
                let _ = std::fs::remove_file(self.path.with_extension(extension));
            }
            (store, mark) = (self.store(), Ok(None));
        }
        let mut copied =
            Some(snapshots.borrow().clone()).filter(|own| mark.is_ok_and(|mark| mark == Some(own.mark)));
        loop {
            let (is_last, newest) = (stop.is_cancelled(), snapshots.borrow_and_update().clone());
            let mut result = Ok(());
            if copied.as_ref().is_none_or(|copied| copied.mark != newest.mark) {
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
            let Some(mark) = store.copied_mark(&self.origin).await? else { return Ok(None) };
            Ok(store.update_since(None).await?.map(|update| Update { mark, ..update }))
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
    /// Takes up other replicas' writes, and says in `is_up` whether the database answers. Runs until it is dropped.
    pub async fn follow(self: Arc<Self>, is_up: IntGauge) {
        let (mut notices, mut was_up): (Option<(Notices, Instant)>, _) = (None, true);
        loop {
            // It listens before it looks, so that no write falls between the two.
            if was_up && notices.as_ref().is_none_or(|(_, made)| made.elapsed() > LISTENER_LIFE) {
                notices = self.store.notices().await.ok().map(|own| (own, Instant::now()));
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
            is_up.set(was_up.into());
            let is_listening = match notices.as_mut().filter(|_| was_up) {
                Some((own, _)) => timeout(POLL_PERIOD, own.next()).await != Ok(false),
                None => false,
            };
            if !is_listening {
                notices = None;
                sleep(POLL_PERIOD).await;
            }
        }
    }

    async fn catch_up(&self) -> sqlx::Result<()> {
        // The notice may be of this gateway's own write, which is about to publish itself.
        drop(timeout(Duration::from_millis(20), self.turn.lock()).await);
        loop {
            let known = self.published.borrow().clone();
            let Some(update) = self.store.update_since(Some(known.mark)).await? else { return Ok(()) };
            if self.publish(Some(known.mark), updated(&known, update)) {
                return Ok(());
            }
        }
    }
}
