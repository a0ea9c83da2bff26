//! A local SQLite copy of another database's prompts and keys.

use std::sync::Arc;

use super::db::{Sql, args};
use super::{Checkpoint, Store, Write, changes};
use crate::domain::key::Keyring;
use crate::domain::prompt::{Catalog, Prompt};

/// The prompts and keys as of one audit entry.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub catalog: Arc<Catalog>,
    pub keyring: Arc<Keyring>,
    pub checkpoint: Checkpoint,
}

impl Store {
    /// None unless this is a copy of `origin`.
    pub async fn copied_checkpoint(&self, origin: &str) -> sqlx::Result<Option<Checkpoint>> {
        Ok(self.db.list(Sql::new("SELECT * FROM copy_of WHERE origin = $1", args![origin])).await?.pop())
    }

    /// Writes the difference between `new` and `old`, which is what the copy holds now. Without `old` it starts afresh.
    pub async fn save_copy(&self, origin: &str, old: Option<&Snapshot>, new: &Snapshot) -> sqlx::Result<()> {
        let mut transaction = self.db.write().await?;
        // The usual cache is sized for batches of calls. Here it would only hold the registry a second time.
        transaction.execute(Sql::from("PRAGMA cache_size = -1000")).await?;
        let cleared: &[&str] = if old.is_some() { &["copy_of"] } else { &["copy_of", "prompts", "keys"] };
        for table in cleared {
            transaction.execute(Sql::from("DELETE FROM").push(table)).await?;
        }
        let old = old.cloned().unwrap_or_default();
        let is_gone = |id: &uuid::Uuid| new.keyring.get(*id).is_none();
        let gone: Vec<_> = old.keyring.all().map(|key| key.id).filter(is_gone).collect();
        for id in gone {
            transaction.execute(Sql::new("DELETE FROM keys WHERE id = $1", args![id])).await?;
        }
        changes::apply(&mut transaction, &difference(&old, new)).await?;
        let checkpoint = Sql::new(
            "INSERT INTO copy_of VALUES ($1, $2, $3)",
            args![origin, new.checkpoint.position, new.checkpoint.id],
        );
        transaction.execute(checkpoint).await?;
        transaction.commit().await
    }
}

/// Anything unchanged is the same allocation in both snapshots, so pointers are compared.
fn difference(old: &Snapshot, new: &Snapshot) -> Vec<Write> {
    // A renamed prompt is deleted and added again, because two prompts may have swapped names.
    let is_continued = |before: &Prompt, after: &Prompt| {
        before.name == after.name && before.versions.len() <= after.versions.len()
    };
    let mut writes = Vec::new();
    for before in old
        .catalog
        .all()
        .filter(|before| !new.catalog.by_id(before.id).is_some_and(|after| is_continued(before, after)))
    {
        writes.push(Write::DeletePrompt(before.id));
    }
    for prompt in new.catalog.all() {
        let before = old.catalog.by_id(prompt.id).filter(|before| is_continued(before, prompt));
        if !before.is_some_and(|before| Arc::ptr_eq(before, prompt)) {
            let mut versions = prompt.versions.clone();
            versions.retain(|after| {
                !before
                    .and_then(|before| before.version(after.number))
                    .is_some_and(|before| Arc::ptr_eq(before, after))
            });
            writes.push(Write::Prompt(prompt.clone(), versions, Vec::new()));
        }
    }
    let keys = new
        .keyring
        .all()
        .filter(|key| !old.keyring.get(key.id).is_some_and(|before| Arc::ptr_eq(before, key)));
    writes.extend(keys.cloned().map(Write::Key));
    writes
}
