//! Calls in the order in which they were stored. A call's ID only says when it began, so a reader that followed IDs
//! would miss every call that outlasted a later one.

use uuid::Uuid;

use super::Store;
use super::db::{DbTransaction, ReadPool, Sql, args};
use crate::util::time::Time;

const KEPT_MS: i64 = 60_000;

#[derive(Debug, Default)]
pub struct CallFeed {
    pub call_ids: Vec<Uuid>,
    /// The position to continue from.
    pub position: i64,
    /// Whether some batches expired before they were read.
    pub has_gap: bool,
}

impl Store {
    /// Reads whole batches after `position` until it has `enough` calls. Without a position it returns no calls.
    pub async fn call_feed(&self, position: Option<i64>, enough: usize) -> sqlx::Result<CallFeed> {
        let mut transaction = self.db.read(ReadPool::Slow).await?;
        let last = transaction.scalar("SELECT coalesce(max(position), 0) FROM arrivals").await?;
        let mut feed = CallFeed { position: position.unwrap_or(last).min(last), ..CallFeed::default() };
        let sql = "SELECT * FROM arrivals WHERE position > $1 ORDER BY position LIMIT 100";
        for mut batch in transaction.fetch(Sql::new(sql, args![feed.position])).await? {
            let (position, ids): (i64, Vec<u8>) = (batch.take("position")?, batch.take("call_ids")?);
            feed.has_gap |= position - 1 > feed.position;
            feed.call_ids.extend(ids.as_chunks().0.iter().copied().map(Uuid::from_bytes));
            feed.position = position;
            if feed.call_ids.len() >= enough {
                break;
            }
        }
        transaction.commit().await?;
        if !feed.call_ids.is_empty() {
            self.deliver_outbox().await?;
        }
        Ok(feed)
    }
}

/// The session must hold the rollups' lock.
pub(super) async fn append(transaction: &mut DbTransaction, call_ids: Vec<u8>) -> sqlx::Result<()> {
    let now = Time::now();
    let add = "INSERT INTO arrivals SELECT coalesce(max(position), 0) + 1, $1, $2 FROM arrivals";
    transaction.execute(Sql::new(add, args![call_ids, now])).await?;
    let forget = "DELETE FROM arrivals
         WHERE position < (SELECT position FROM arrivals WHERE stored_at >= $1 ORDER BY position LIMIT 1)";
    transaction.execute(Sql::new(forget, args![now.0 - KEPT_MS])).await.map(drop)
}
