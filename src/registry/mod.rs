//! Every admin write, and the snapshots that publish prompts and keys.

mod approvals;
mod batch;
mod draft;
pub mod impact;
mod import;
mod integrity;
mod keys;
mod revision;
mod snapshots;
mod webhooks;

use std::sync::Arc;

pub use approvals::{Decision, LabelChange, LabelOutcome};
use arc_swap::{ArcSwap, Guard};
pub use batch::{Batch, BatchOutcome};
pub use draft::{Draft, LabelMove, NewPrompt, NewVersion, Ruling, note, tags};
pub use import::{Import, Imported};
pub use keys::{KeyChanges, NewKey};
pub use revision::{Revision, Subject};
pub use snapshots::LocalCopy;
use tokio::sync::{Mutex, watch};
pub use webhooks::NewWebhook;

use crate::access::{Caller, Keyring};
use crate::config::Config;
use crate::error::Result;
use crate::glob::Glob;
use crate::prompt::{Catalog, Prompt, Rules};
use crate::store::{Mark, Snapshot, Store};

pub struct Registry {
    store: Store,
    catalog: ArcSwap<Catalog>,
    keyring: ArcSwap<Keyring>,
    /// The same two for those who wait for a change. The proxy's reads take no lock.
    pub published: watch::Sender<Snapshot>,
    /// This gateway's writes queue here, and not each on a connection of its own.
    turn: Mutex<()>,
    pub rules: Rules,
    pub max_version_bytes: usize,
    webhook_hosts: Option<Vec<Glob>>,
}

/// Who makes a change, and whether they accept that it may break references.
#[derive(Clone, Copy)]
pub struct Change<'a> {
    pub caller: &'a Caller,
    pub force: bool,
}

impl<'a> Change<'a> {
    pub fn by(caller: &'a Caller) -> Self {
        Self { caller, force: false }
    }
}

impl Registry {
    pub fn new(store: Store, snapshot: Snapshot, config: &Config) -> Self {
        Self {
            store,
            catalog: ArcSwap::new(snapshot.catalog.clone()),
            keyring: ArcSwap::new(snapshot.keyring.clone()),
            published: watch::Sender::new(snapshot),
            turn: Mutex::new(()),
            rules: config.rules(),
            max_version_bytes: config.limits.version_bytes,
            webhook_hosts: config.webhook_hosts.clone(),
        }
    }

    /// Does nothing, and says so, if the snapshot is no longer that of `replaced`.
    fn publish(&self, replaced: Option<Mark>, snapshot: Snapshot) -> bool {
        self.published.send_if_modified(|current| {
            let is_due = replaced.is_none_or(|mark| mark == current.mark);
            if is_due {
                self.catalog.store(snapshot.catalog.clone());
                self.keyring.store(snapshot.keyring.clone());
                *current = snapshot;
            }
            is_due
        })
    }

    pub fn snapshot(&self) -> Arc<Catalog> {
        self.catalog.load_full()
    }

    pub fn keyring(&self) -> Guard<Arc<Keyring>> {
        self.keyring.load()
    }

    pub async fn create(
        &self,
        change: Change<'_>,
        prompt: NewPrompt,
        version: NewVersion,
    ) -> Result<Arc<Prompt>> {
        let mut revision = self.revise(change).await?;
        let mut draft = revision.create(prompt, version.content.prompt_type())?;
        draft.add_version(version)?;
        let prompt = revision.keep(draft)?;
        revision.commit().await.map(|()| prompt)
    }

    /// Applies `edit` to the prompt that `key` names, whole or not at all.
    pub async fn edit<T>(
        &self,
        change: Change<'_>,
        key: &str,
        edit: impl FnOnce(&mut Draft) -> Result<T>,
    ) -> Result<(Arc<Prompt>, T)> {
        let mut revision = self.revise(change).await?;
        let mut draft = revision.open(key)?;
        let outcome = edit(&mut draft)?;
        let prompt = revision.keep(draft)?;
        revision.commit().await.map(|()| (prompt, outcome))
    }

    pub async fn delete(&self, change: Change<'_>, key: &str) -> Result<()> {
        let mut revision = self.revise(change).await?;
        revision.delete(key)?;
        revision.commit().await
    }
}
