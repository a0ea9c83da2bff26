//! Calls in the order in which they were stored. An ID tells only when its call began, so a reader
//! that followed IDs would miss every call that outlasted a later one.

use uuid::Uuid;

use super::Store;
use super::db::{Lane, Session, Sql, args};
use crate::time::Time;

const KEPT_MS: i64 = 60_000;

#[derive(Debug, Default)]
pub struct Arrivals {
    pub call_ids: Vec<Uuid>,
    /// Where to go on from.
    pub position: i64,
    /// Whether some were forgotten before they were read.
    pub has_gap: bool,
}

impl Store {
    /// Whole batches after `position`, until they hold `enough` calls. With no position, none.
    pub async fn arrivals(&self, position: Option<i64>, enough: usize) -> sqlx::Result<Arrivals> {
        let mut session = self.db.read(Lane::Slow).await?;
        let last = session.scalar("SELECT coalesce(max(position), 0) FROM arrivals").await?;
        let mut arrivals = Arrivals { position: position.unwrap_or(last).min(last), ..Arrivals::default() };
        let sql = "SELECT * FROM arrivals WHERE position > $1 ORDER BY position LIMIT 100";
        for mut batch in session.fetch(Sql::new(sql, args![arrivals.position])).await? {
            let (position, ids): (i64, Vec<u8>) = (batch.take("position")?, batch.take("call_ids")?);
            arrivals.has_gap |= position - 1 > arrivals.position;
            arrivals.call_ids.extend(ids.as_chunks().0.iter().copied().map(Uuid::from_bytes));
            arrivals.position = position;
            if arrivals.call_ids.len() >= enough {
                break;
            }
        }
        session.commit().await.map(|()| arrivals)
    }
}

/// The session must hold the rollups' lock.
pub(super) async fn note(session: &mut Session, call_ids: Vec<u8>) -> sqlx::Result<()> {
    let now = Time::now();
    let add = "INSERT INTO arrivals SELECT coalesce(max(position), 0) + 1, $1, $2 FROM arrivals";
    session.execute(Sql::new(add, args![call_ids, now])).await?;
    let forget = "DELETE FROM arrivals
         WHERE position < (SELECT position FROM arrivals WHERE stored_at >= $1 ORDER BY position LIMIT 1)";
    session.execute(Sql::new(forget, args![now.0 - KEPT_MS])).await.map(drop)
}
