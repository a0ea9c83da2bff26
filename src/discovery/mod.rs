//! Calls that name no prompt: linking them to registered versions, intercepting them, clustering the rest, and
//! registering clusters.

mod backfill;
mod cache;
mod clusterer;
mod content;
mod intercept;
mod learner;
mod linker;
mod listing;
mod matching;
mod reading;
mod register;
mod regroup;
mod replacement;
mod rewrite;
mod seen_call;
#[cfg(test)]
mod tests;

use std::sync::{Arc, PoisonError, RwLock};

pub use backfill::{backfill_for, run_backfill};
pub use clusterer::Clusterer;
pub use intercept::{Decision, Interception, Interceptor};
pub use linker::Linker;
pub use listing::{DiscoveredCluster, Drift, find, list};
pub use reading::ExtractedInput;
pub use register::{Registered, Registrar, RegistrationItem, ignore, unignore};
pub use rewrite::SkipCause;
use tokio::task::block_in_place;
use uuid::Uuid;

use crate::domain::prompt::Project;
use crate::registry::Registry;
use crate::wire::dialect::Dialect;

/// The state that the proxy, the writer and the API share.
pub struct Discovery {
    registry: Arc<Registry>,
    linker: RwLock<Linker>,
}

impl Discovery {
    pub fn new(registry: Arc<Registry>) -> Arc<Self> {
        let discovery = Arc::new(Self { linker: Linker::new(registry.rules.clone()).into(), registry });
        if discovery.registry.catalog().all().any(|prompt| !prompt.intercepts.is_empty()) {
            discovery.with_linker(|_| {});
        }
        discovery
    }

    /// The linker is updated only when it is needed, so it is never built if every call names its prompt. Building it
    /// takes a while, so do that before calls wait for it.
    pub fn with_linker<T>(&self, work: impl FnOnce(&Linker) -> T) -> T {
        let current = self
            .linker
            .try_read()
            .ok()
            .filter(|linker| Arc::ptr_eq(&linker.catalog, &self.registry.catalog()));
        let linker = current.unwrap_or_else(|| {
            block_in_place(|| {
                self.linker.write().unwrap_or_else(PoisonError::into_inner).sync(self.registry.catalog());
                self.linker.read().unwrap_or_else(PoisonError::into_inner)
            })
        });
        work(&linker)
    }

    /// Reads a version's values back from a request's text. If there are several readings, it gives one.
    pub fn read_back(
        &self,
        project: &Project,
        prompt_id: Uuid,
        number: u32,
        body: &str,
        dialect: Dialect,
    ) -> Option<ExtractedInput> {
        self.with_linker(|linker| {
            ExtractedInput::of(linker.pattern(project, prompt_id, number)?, body, dialect)
        })
    }
}
