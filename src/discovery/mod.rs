//! Calls that name no prompt: linking them to registered versions, clustering the rest, and registering clusters.

mod adoption;
mod found;
mod known;
mod learner;
mod linker;
mod register;
mod sorter;

use std::sync::{Arc, Mutex, PoisonError};

pub use adoption::{adopt_for, keep_adopting};
pub use found::{Found, find, list};
use linker::Linker;
pub use register::{Item, Registered, Registrar, ignore, unignore};
pub use sorter::Sorter;

use crate::registry::Registry;

/// What the writer and the API share.
pub struct Discovery {
    registry: Arc<Registry>,
    linker: Mutex<Linker>,
}

impl Discovery {
    pub fn new(registry: Arc<Registry>) -> Arc<Self> {
        Arc::new(Self { registry, linker: Mutex::default() })
    }

    /// It blocks. The linker is brought up to date only when it is needed, so a gateway whose calls all name
    /// their prompts never builds one.
    fn with_linker<T>(&self, work: impl FnOnce(&Linker) -> T) -> T {
        let mut linker = self.linker.lock().unwrap_or_else(PoisonError::into_inner);
        linker.follow(self.registry.snapshot(), &self.registry.rules);
        work(&linker)
    }
}
