//! Every admin write, and the snapshots that publish prompts and keys.

mod approvals;
mod batch;
mod datasets;
mod draft;
mod evaluators;
mod experiments;
mod gates;
pub mod impact;
mod import;
mod integrity;
mod intercepts;
mod keys;
mod people;
mod prompts;
mod snapshots;
mod transaction;
mod webhooks;

use std::path::PathBuf;
use std::sync::Arc;

pub use approvals::{Decision, LabelChange};
use arc_swap::{ArcSwap, Guard};
pub use batch::{Batch, BatchOutcome};
pub use datasets::{AddedItems, NewDataset};
pub use draft::{
    Draft, GuardDecision, LabelMove, LabelOutcome, NewPrompt, NewVersion, check_free_text, check_tags,
};
pub use gates::NewGate;
pub use import::{Import, Imported};
pub use intercepts::check_intercept_rule;
pub use keys::{KeyChanges, NewKey};
pub use snapshots::LocalCopy;
use tokio::sync::{Mutex, OnceCell, watch};
pub use transaction::{Subject, Transaction};
pub use webhooks::{NewWebhook, Outbox};

use crate::config::Config;
use crate::domain::key::{Caller, Keyring};
use crate::domain::prompt::{Catalog, ResolverRules};
use crate::net::client::Client;
use crate::store::{Checkpoint, Snapshot, Store};
use crate::util::glob::Glob;

pub struct Registry {
    store: Store,
    catalog: ArcSwap<Catalog>,
    keyring: ArcSwap<Keyring>,
    /// The catalog and keyring again, for tasks that wait for a change. The proxy reads the lock-free copies above.
    pub published: watch::Sender<Snapshot>,
    /// This gateway's writes queue here, so that each does not hold a database connection while it waits.
    write_queue: Mutex<()>,
    pub rules: ResolverRules,
    pub max_version_bytes: usize,
    webhook_hosts: Option<Vec<Glob>>,
    extra_ca_file: Option<PathBuf>,
    /// Made on first use, since reading the system's roots would slow every start.
    webhook_client: OnceCell<Client>,
}

/// Who makes a change, and whether they accept that it may break references.
#[derive(Clone, Copy)]
pub struct WriteContext<'a> {
    pub caller: &'a Caller,
    pub force: bool,
}

impl<'a> WriteContext<'a> {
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
            write_queue: Mutex::new(()),
            rules: config.rules(),
            max_version_bytes: config.limits.version_bytes,
            webhook_hosts: config.webhook_hosts.clone(),
            extra_ca_file: config.extra_ca_file.clone(),
            webhook_client: OnceCell::new(),
        }
    }

    /// Publishes `snapshot` and returns true, unless the current snapshot is no longer at `replaced`.
    fn publish(&self, replaced: Option<Checkpoint>, snapshot: Snapshot) -> bool {
        self.published.send_if_modified(|current| {
            let is_due = replaced.is_none_or(|checkpoint| checkpoint == current.checkpoint);
            if is_due {
                self.catalog.store(snapshot.catalog.clone());
                self.keyring.store(snapshot.keyring.clone());
                *current = snapshot;
            }
            is_due
        })
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.load_full()
    }

    pub fn keyring(&self) -> Guard<Arc<Keyring>> {
        self.keyring.load()
    }
}
