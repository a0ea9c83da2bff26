//! Calls in the order in which they were stored. An ID tells only when its call began, so a reader
//! that followed IDs would miss every call that outlasted a later one.

use uuid::Uuid;

use super::{Store, Transaction};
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
        let Some(position) = position else {
            let last = sqlx::query_scalar("SELECT coalesce(max(position), 0) FROM arrivals");
            return Ok(Arrivals { position: last.fetch_one(&self.readers).await?, ..Arrivals::default() });
        };
        let query = sqlx::query_as(
            "SELECT position, call_ids FROM arrivals WHERE position > $1 ORDER BY position LIMIT 100",
        );
        let batches: Vec<(i64, Vec<u8>)> = query.bind(position).fetch_all(&self.readers).await?;
        let has_gap = batches.first().is_some_and(|(first, _)| *first - 1 > position);
        let mut arrivals = Arrivals { call_ids: Vec::new(), position, has_gap };
        for (position, ids) in batches {
            arrivals.call_ids.extend(ids.as_chunks().0.iter().copied().map(Uuid::from_bytes));
            arrivals.position = position;
            if arrivals.call_ids.len() >= enough {
                break;
            }
        }
        Ok(arrivals)
    }
}

pub(super) async fn note(transaction: &mut Transaction, call_ids: Vec<u8>) -> sqlx::Result<()> {
    let now = Time::now();
    let add = sqlx::query("INSERT INTO arrivals (call_ids, stored_at) VALUES ($1, $2)");
    add.bind(call_ids).bind(now).execute(&mut **transaction).await?;
    let forget = sqlx::query(
        "DELETE FROM arrivals
         WHERE position < (SELECT position FROM arrivals WHERE stored_at >= $1 ORDER BY position LIMIT 1)",
    );
    forget.bind(now.0 - KEPT_MS).execute(&mut **transaction).await.map(drop)
}
