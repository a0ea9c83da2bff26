//! The call store: calls, bodies, scores and their totals. It is the database itself, or ClickHouse beside it. The
//! rest of `store/` reads it with `scan_calls`, and writes it with a `CallTransaction`.

mod copy;
mod deletions;
mod expiry;
mod outbox;
mod transaction;

use std::time::Duration;

pub use copy::copy_to_clickhouse;
pub use expiry::Cutoffs;
pub(super) use transaction::CallTransaction;
pub use transaction::PackedBodies;

use super::Store;
use super::db::clickhouse::Revisions;
use super::db::{Columns, Database, Row, Sql};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Engine {
    Sqlite,
    Postgres,
    ClickHouse,
}

/// How the writer paces its batches.
#[derive(Clone, Copy)]
pub struct BatchPolicy {
    /// How long to collect records, so that one commit carries many.
    pub delay: Duration,
    /// How long a reader waits for the calls that have just ended.
    pub reader_timeout: Duration,
    /// Keeps a transaction short, so that admin writes are not delayed.
    pub max_records: usize,
}

impl BatchPolicy {
    /// How long a healthy replica may take to store a call that has just ended.
    pub fn replica_lag(self) -> Duration {
        self.delay + self.reader_timeout
    }
}

impl Store {
    pub(super) fn call_engine(&self) -> Engine {
        match (&self.clickhouse, &*self.db) {
            (Some(_), _) => Engine::ClickHouse,
            (None, Database::Sqlite(_)) => Engine::Sqlite,
            (None, Database::Postgres(_)) => Engine::Postgres,
        }
    }

    /// Each insert makes files in ClickHouse, which wants about one a second.
    pub fn batch_policy(&self) -> BatchPolicy {
        let [delay, reader_timeout] =
            if self.clickhouse.is_some() { [1000, 1500] } else { [120, 300] }.map(Duration::from_millis);
        BatchPolicy {
            delay,
            reader_timeout,
            max_records: if self.clickhouse.is_some() { 16_384 } else { 4096 },
        }
    }

    /// With ClickHouse, the calls from before it that the database still has. Retention and erasure cover them too.
    pub fn pre_clickhouse_store(&self) -> Option<Self> {
        self.clickhouse.as_ref().map(|_| self.without_clickhouse())
    }

    pub(super) fn without_clickhouse(&self) -> Self {
        Self { clickhouse: None, ..self.clone() }
    }

    pub(super) async fn scan_calls(&self, sql: impl Into<Sql>) -> sqlx::Result<Vec<Row>> {
        match &self.clickhouse {
            Some(clickhouse) => clickhouse.scan(sql.into(), Revisions::Latest).await,
            None => self.db.scan(sql).await,
        }
    }

    /// For a quick query, which must not wait behind scans.
    pub(super) async fn fetch_calls(&self, sql: impl Into<Sql>) -> sqlx::Result<Vec<Row>> {
        match &self.clickhouse {
            Some(clickhouse) => {
                clickhouse.wait_for_delivery().await;
                clickhouse.fetch(sql, Revisions::Latest).await
            }
            None => self.db.fetch(sql).await,
        }
    }

    pub(super) fn call_index_hint(&self, index: &str) -> String {
        if self.clickhouse.is_some() { String::new() } else { self.index_hint(index) }
    }
}

pub(super) fn read_all<T: Columns>(rows: Vec<Row>) -> sqlx::Result<Vec<T>> {
    rows.into_iter().map(Row::read).collect()
}
