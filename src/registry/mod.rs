//! Every admin write, and the snapshots that publish prompts and keys.

mod approvals;
mod batch;
mod draft;
pub mod impact;
mod integrity;
mod keys;
mod revision;
mod webhooks;

use std::sync::Arc;

pub use approvals::{Decision, LabelChange, LabelOutcome};
use arc_swap::{ArcSwap, Guard};
pub use batch::{Batch, BatchOutcome};
pub use draft::{Draft, LabelMove, NewPrompt, NewVersion, note, tags};
pub use keys::{KeyChanges, NewKey};
pub use revision::{Revision, Subject};
use tokio::sync::{Mutex, Notify};
pub use webhooks::NewWebhook;

use crate::access::{Caller, Keyring};
use crate::config::Config;
use crate::error::Result;
use crate::glob::Glob;
use crate::prompt::{Catalog, Prompt, Rules};
use crate::store::Store;

pub struct Registry {
    store: Store,
    catalog: ArcSwap<Catalog>,
    keyring: ArcSwap<Keyring>,
    /// Writes take turns, so that each is checked against what the last one left.
    turn: Mutex<()>,
    /// Told of each write, which may have put something in the outbox.
    pub committed: Notify,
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
    pub async fn load(store: Store, config: &Config) -> sqlx::Result<Self> {
        let (catalog, mut keyring) = (Catalog::of(store.load_prompts().await?), Keyring::default());
        store.load_keys().await?.into_iter().for_each(|key| keyring.insert(Arc::new(key)));
        Ok(Self {
            store,
            catalog: ArcSwap::from_pointee(catalog),
            keyring: ArcSwap::from_pointee(keyring),
            turn: Mutex::new(()),
            committed: Notify::new(),
            rules: config.rules(),
            max_version_bytes: config.limits.version_bytes,
            webhook_hosts: config.webhook_hosts.clone(),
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
