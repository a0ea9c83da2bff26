//! A local SQLite file as a copy of another database's prompts and keys.

use std::sync::Arc;

use super::db::{Sql, args};
use super::{Mark, Store, Write, changes};
use crate::access::Keyring;
use crate::prompt::{Catalog, Prompt};

/// The prompts and keys as of one audit entry.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub catalog: Arc<Catalog>,
    pub keyring: Arc<Keyring>,
    pub mark: Mark,
}

impl Store {
    /// None unless this is a copy of `origin`.
    pub async fn copied_mark(&self, origin: &str) -> sqlx::Result<Option<Mark>> {
        Ok(self.db.list(Sql::new("SELECT * FROM copy_of WHERE origin = $1", args![origin])).await?.pop())
    }

    /// Writes only how `new` differs from `old`, which is what this holds now. With none, it starts afresh.
    pub async fn save_copy(&self, origin: &str, old: Option<&Snapshot>, new: &Snapshot) -> sqlx::Result<()> {
        let mut session = self.db.write().await?;
        let cleared: &[&str] = if old.is_some() { &["copy_of"] } else { &["copy_of", "prompts", "keys"] };
        for table in cleared {
            session.execute(Sql::from("DELETE FROM").push(table)).await?;
        }
        let old = old.cloned().unwrap_or_default();
        let is_gone = |id: &uuid::Uuid| new.keyring.get(*id).is_none();
        let gone: Vec<_> = old.keyring.all().map(|key| key.id).filter(is_gone).collect();
        for id in gone {
            session.execute(Sql::new("DELETE FROM keys WHERE id = $1", args![id])).await?;
        }
        changes::apply(&mut session, &difference(&old, new)).await?;
        let mark = Sql::new(
            "INSERT INTO copy_of VALUES ($1, $2, $3)",
            args![origin, new.mark.position, new.mark.id],
        );
        session.execute(mark).await?;
        session.commit().await
    }
}

/// What has not changed is the very same allocation in both.
fn difference(old: &Snapshot, new: &Snapshot) -> Vec<Write> {
    // One that was renamed goes and comes again, since two may have swapped names.
    let goes_on = |was: &Prompt, is: &Prompt| was.name == is.name && was.versions.len() <= is.versions.len();
    let mut writes = Vec::new();
    for was in old.catalog.all().filter(|was| !new.catalog.by_id(was.id).is_some_and(|is| goes_on(was, is))) {
        writes.push(Write::DeletePrompt(was.id));
    }
    for prompt in new.catalog.all() {
        let was = old.catalog.by_id(prompt.id).filter(|was| goes_on(was, prompt));
        if !was.is_some_and(|was| Arc::ptr_eq(was, prompt)) {
            let mut versions = prompt.versions.clone();
            versions.retain(|is| {
                !was.and_then(|was| was.version(is.number)).is_some_and(|was| Arc::ptr_eq(was, is))
            });
            writes.push(Write::Prompt(prompt.clone(), versions, Vec::new()));
        }
    }
    let keys =
        new.keyring.all().filter(|key| !old.keyring.get(key.id).is_some_and(|was| Arc::ptr_eq(was, key)));
    writes.extend(keys.cloned().map(Write::Key));
    writes
}
