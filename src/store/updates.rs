//! How a gateway learns what other replicas have written. The audit log has every change in order, so it tells which
//! rows to read again.

use std::collections::HashMap;

use sqlx::postgres::PgListener;
use uuid::Uuid;

use super::db::{Database, DbTransaction, ReadPool, Sql, args, columns};
use super::{Store, prompts};
use crate::domain::key::Key;
use crate::domain::prompt::Prompt;

const CHANNEL: &str = "promptgate";
/// With more entries than this to follow, it is simpler to read everything.
const MAX_ENTRIES: u32 = 2000;

/// A position in the audit log. The ID detects a restored database that has another entry at that position.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Checkpoint {
    pub(super) position: i64,
    pub(super) id: Uuid,
}

columns!(Checkpoint { position, id });

pub struct Update {
    pub checkpoint: Checkpoint,
    /// The prompts that changed, or None for all. A changed prompt that is not in `prompts` was deleted.
    pub changed: Option<Vec<Uuid>>,
    /// A prompt in `changed` has only the versions from the first one that changed.
    pub prompts: Vec<Prompt>,
    pub keys: Vec<Key>,
}

/// Notifications of other replicas' writes. Some may be lost, so they only make the next poll come sooner.
pub struct Notifications(Option<PgListener>);

impl Store {
    /// None if nothing has changed. Without a checkpoint, it returns everything.
    pub async fn update_since(&self, checkpoint: Option<Checkpoint>) -> sqlx::Result<Option<Update>> {
        let mut transaction = self.db.read(ReadPool::Quick).await?;
        let update = since(&mut transaction, checkpoint).await?;
        transaction.commit().await.map(|()| update)
    }

    pub async fn notifications(&self) -> sqlx::Result<Notifications> {
        match &*self.db {
            Database::Sqlite(_) => Ok(Notifications(None)),
            Database::Postgres(server) => {
                server.listen(CHANNEL).await.map(|listener| Notifications(Some(listener)))
            }
        }
    }
}

impl Notifications {
    /// Returns false if the connection has ended.
    pub async fn next(&mut self) -> bool {
        let Some(listener) = &mut self.0 else { return std::future::pending().await };
        let has_come = matches!(listener.try_recv().await, Ok(Some(_)));
        while listener.next_buffered().is_some() {}
        has_come
    }
}

/// The notification is sent when the transaction commits.
pub(super) async fn notify(transaction: &mut DbTransaction) -> sqlx::Result<()> {
    if matches!(transaction, DbTransaction::Postgres(_)) {
        transaction.execute(Sql::from("NOTIFY").push(CHANNEL)).await?;
    }
    Ok(())
}

pub(super) async fn since(
    transaction: &mut DbTransaction,
    known: Option<Checkpoint>,
) -> sqlx::Result<Option<Update>> {
    let last =
        transaction.list(Sql::from("SELECT position, id FROM audit_log").newest_first("position", 1)).await?;
    let checkpoint = last.first().copied().unwrap_or_default();
    let subjects = match known {
        Some(known) if known == checkpoint => return Ok(None),
        Some(known) => subjects_since(transaction, known).await?,
        None => None,
    };
    if subjects.is_none() {
        check_fully_restored(transaction).await?;
    }
    let keys = match &subjects {
        Some(Subjects { keys, .. }) => Sql::from("SELECT * FROM keys WHERE id").in_list(keys),
        None => Sql::from("SELECT * FROM keys"),
    };
    let wanted = subjects.map(|subjects| subjects.prompts);
    Ok(Some(Update {
        checkpoint,
        prompts: prompts::load(transaction, wanted.as_ref()).await?,
        changed: wanted.map(|wanted| wanted.into_keys().collect()),
        keys: transaction.list(keys).await?,
    }))
}

/// A restore fills the tables one by one, the audit log before the prompts, and adds foreign keys last.
async fn check_fully_restored(transaction: &mut DbTransaction) -> sqlx::Result<()> {
    let sql =
        "SELECT EXISTS (SELECT FROM pg_constraint WHERE conrelid = to_regclass('prompts') AND contype = 'f')";
    if matches!(transaction, DbTransaction::Postgres(_)) && !transaction.scalar::<bool>(sql).await? {
        return Err(std::io::Error::other("the database is only partly restored").into());
    }
    Ok(())
}

#[derive(Default)]
struct Subjects {
    /// Each prompt's ID, and the first of its versions that changed.
    prompts: HashMap<Uuid, u32>,
    keys: Vec<Uuid>,
}

/// None if there are too many, or the log no longer has `known`.
async fn subjects_since(
    transaction: &mut DbTransaction,
    known: Checkpoint,
) -> sqlx::Result<Option<Subjects>> {
    let sql = "SELECT * FROM audit_log WHERE position >= $1 ORDER BY position LIMIT $2";
    let mut rows = transaction.fetch(Sql::new(sql, args![known.position, MAX_ENTRIES])).await?.into_iter();
    if rows.len() == MAX_ENTRIES as usize || rows.next().map(|row| row.read()).transpose()? != Some(known) {
        return Ok(None);
    }
    let mut subjects = Subjects::default();
    for mut row in rows {
        let (action, details): (String, serde_json::Value) = (row.take("action")?, row.take("details")?);
        let Some(id) = row.take("subject_id")? else { continue };
        match action.split('.').next() {
            Some("key" | "person") => subjects.keys.push(id),
            Some("prompt" | "version" | "label" | "intercept" | "gate" | "live_scoring") => {
                let first = subjects.prompts.entry(id).or_insert(u32::MAX);
                *first = details["version"].as_u64().map_or(*first, |number| (number as u32).min(*first));
            }
            _ => {}
        }
    }
    Ok(Some(subjects).filter(|subjects| subjects.prompts.len() <= prompts::BATCH_SIZE))
}
