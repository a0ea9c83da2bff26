//! Deletes erased text from ClickHouse's disks. A new revision only hides a row. Deleting the old one rewrites the files
//! that have it, so the rows are collected first, and one statement deletes many.

use std::time::{Duration, Instant};

use uuid::Uuid;

use super::outbox::ClickHouseLock;
use crate::store::Store;
use crate::store::db::clickhouse::Revisions;
use crate::store::db::{DbTransaction, Sql, args, padded};

/// Each table, and its column for a call's ID.
const TABLES: [(&str, &str); 3] = [("calls", "id"), ("call_bodies", "call_id"), ("scores", "call_id")];
const BATCH: u32 = 2000;
/// ClickHouse deletes in the background, which can take much longer.
const WAIT: Duration = Duration::from_secs(5);
const POLL_PERIOD: Duration = Duration::from_millis(50);

/// `revision` is the first that stays.
pub(super) async fn add(
    transaction: &mut DbTransaction,
    table: &str,
    ids: &[Uuid],
    revision: i64,
) -> sqlx::Result<()> {
    let rows =
        std::collections::BTreeSet::from_iter(ids).into_iter().map(|id| args![table, id, revision]).collect();
    transaction.upsert("clickhouse_deletions", &["table_name", "id", "revision"], 2, rows).await
}

pub(super) async fn remove(transaction: &mut DbTransaction, table: &str, ids: &[Uuid]) -> sqlx::Result<()> {
    for ids in ids.chunks(512) {
        let sql = Sql::new("DELETE FROM clickhouse_deletions WHERE table_name = $1 AND id", args![table]);
        transaction.execute(sql.in_list(padded(ids))).await?;
    }
    Ok(())
}

impl Store {
    pub(in crate::store) async fn run_deletions(&self) -> sqlx::Result<()> {
        let (Some(clickhouse), mut checks) = (&self.clickhouse, Vec::new()) else { return Ok(()) };
        while !self.db.fetch("SELECT id FROM clickhouse_deletions LIMIT 1").await?.is_empty() {
            let Some(lock) = self.lock_clickhouse().await? else { break };
            checks.clear();
            for (table, column) in TABLES {
                checks.extend(start_batch(&lock, table, column).await?);
            }
            lock.release().await;
        }
        let started = Instant::now();
        for check in checks {
            while !clickhouse.fetch(check.clone(), Revisions::Any).await?.is_empty()
                && started.elapsed() < WAIT
            {
                tokio::time::sleep(POLL_PERIOD).await;
            }
        }
        Ok(())
    }
}

/// Returns a query that finds nothing once the rows are gone.
async fn start_batch(lock: &ClickHouseLock, table: &str, column: &str) -> sqlx::Result<Option<Sql>> {
    let sql = Sql::new(
        "SELECT * FROM clickhouse_deletions WHERE table_name = $1 ORDER BY id LIMIT $2",
        args![table, BATCH],
    );
    let (mut ids, mut revisions) = (Vec::<Uuid>::new(), Vec::<i64>::new());
    for mut row in lock.store.db.fetch(sql).await? {
        ids.push(row.take("id")?);
        revisions.push(row.take("revision")?);
    }
    if ids.is_empty() {
        return Ok(None);
    }
    let condition = Sql::from(column).in_list(&ids).push("AND revision < arrayElement(").list(&revisions);
    let condition = condition.push(", indexOf(").list(&ids).push(format_args!(", {column}))"));
    let delete = condition.clone().wrap(|condition| {
        format!("ALTER TABLE {table} DELETE WHERE {condition} SETTINGS mutations_sync = 0")
    });
    lock.server().execute(delete).await?;
    let mut transaction = lock.store.db.write().await?;
    remove(&mut transaction, table, &ids).await?;
    transaction.commit().await?;
    Ok(Some(condition.wrap(|condition| format!("SELECT 1 FROM {table} WHERE {condition} LIMIT 1"))))
}
