//! One interface to SQLite and PostgreSQL. The rest of `store` is written once, on top of it. `clickhouse/` takes the same
//! statements and gives the same rows, but has no transactions.

mod backend;
pub mod clickhouse;
mod errors;
pub(super) mod migrations;
pub mod postgres;
mod sql;
pub mod sqlite;
mod value;

use std::time::Duration;

pub use backend::{Lock, ReadPool};
use backend::{ROW_BUFFER, with_timeout};
pub use errors::{is_data_error, is_misconfigured, is_unknown_schema};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
pub(super) use sql::columns;
pub use sql::{Columns, Row, Sql, padded};
pub(super) use value::args;
pub use value::{FromValue, Kind, ToValue, Value};

use crate::config::DatabaseUrl;

/// PostgreSQL ends a statement a little sooner itself. This timeout is for a server that has stopped answering.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(35);

/// It connects and migrates on first use, so a gateway can start while the database is down.
pub enum Database {
    Sqlite(sqlite::SqliteFile),
    Postgres(Box<postgres::Server>),
}

/// Dropping it rolls it back.
pub enum DbTransaction {
    Sqlite(sqlx::Transaction<'static, sqlx::Sqlite>),
    Postgres(Box<postgres::Transaction>),
}

impl Database {
    pub fn new(url: &DatabaseUrl) -> Self {
        match url {
            DatabaseUrl::Sqlite(path) => Self::Sqlite(sqlite::SqliteFile::new(path)),
            DatabaseUrl::Postgres(options) => Self::Postgres(postgres::Server::new(options).into()),
        }
    }

    pub fn skip_migrations(&self) {
        let _ = match self {
            Self::Sqlite(file) => file.migrated.set(()),
            Self::Postgres(server) => server.migrated.set(()),
        };
    }

    /// Everything that the transaction reads comes from one snapshot.
    pub async fn read(&self, read_pool: ReadPool) -> sqlx::Result<DbTransaction> {
        match self {
            Self::Sqlite(file) => file.read(read_pool).await.map(DbTransaction::Sqlite),
            Self::Postgres(server) => {
                server.read(read_pool).await.map(|transaction| DbTransaction::Postgres(transaction.into()))
            }
        }
    }

    pub async fn write(&self) -> sqlx::Result<DbTransaction> {
        match self {
            Self::Sqlite(file) => file.write().await.map(DbTransaction::Sqlite),
            Self::Postgres(server) => {
                server.write().await.map(|transaction| DbTransaction::Postgres(transaction.into()))
            }
        }
    }

    pub async fn fetch(&self, sql: impl Into<Sql>) -> sqlx::Result<Vec<Row>> {
        self.fetch_in(ReadPool::Quick, sql).await
    }

    pub async fn scan(&self, sql: impl Into<Sql>) -> sqlx::Result<Vec<Row>> {
        self.fetch_in(ReadPool::Slow, sql).await
    }

    async fn fetch_in(&self, read_pool: ReadPool, sql: impl Into<Sql>) -> sqlx::Result<Vec<Row>> {
        let mut transaction = self.read(read_pool).await?;
        let rows = transaction.fetch(sql).await?;
        transaction.commit().await.map(|()| rows)
    }

    pub async fn list<T: Columns>(&self, sql: impl Into<Sql>) -> sqlx::Result<Vec<T>> {
        self.fetch(sql).await?.into_iter().map(Row::read).collect()
    }

    /// Returns whether any row changed.
    pub async fn execute(&self, sql: impl Into<Sql>) -> sqlx::Result<bool> {
        let mut transaction = self.write().await?;
        let has_changed = transaction.execute(sql).await?;
        transaction.commit().await.map(|()| has_changed)
    }

    pub async fn close(&self) {
        match self {
            Self::Sqlite(file) => file.close().await,
            Self::Postgres(server) => server.close().await,
        }
    }
}

impl DbTransaction {
    pub fn stream(&mut self, sql: impl Into<Sql>) -> BoxStream<'_, sqlx::Result<Row>> {
        match self {
            Self::Sqlite(transaction) => sqlite::stream(transaction, sql.into()),
            Self::Postgres(transaction) => transaction.stream(sql.into()),
        }
    }

    pub async fn for_each_row(
        &mut self,
        sql: impl Into<Sql>,
        mut visit: impl FnMut(Row) -> sqlx::Result<()>,
    ) -> sqlx::Result<()> {
        let is_sqlite = matches!(self, Self::Sqlite(_));
        let (mut chunks, mut seen) = (self.stream(sql).ready_chunks(ROW_BUFFER), 0);
        let limit = if is_sqlite { Duration::MAX } else { STATEMENT_TIMEOUT };
        while let Some(chunk) = with_timeout(limit, async { Ok(chunks.next().await) }).await? {
            let has_caught_up = chunk.len() < ROW_BUFFER;
            seen += chunk.len();
            chunk.into_iter().try_for_each(|row| visit(row?))?;
            // Letting SQLite's thread get ahead is much cheaper than being woken for each row.
            if is_sqlite && has_caught_up && seen > ROW_BUFFER {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        }
        Ok(())
    }

    pub async fn fetch(&mut self, sql: impl Into<Sql>) -> sqlx::Result<Vec<Row>> {
        let mut rows = Vec::new();
        let keep = |row| {
            rows.push(row);
            Ok(())
        };
        self.for_each_row(sql, keep).await.map(|()| rows)
    }

    pub async fn list<T: Columns>(&mut self, sql: impl Into<Sql>) -> sqlx::Result<Vec<T>> {
        self.fetch(sql).await?.into_iter().map(Row::read).collect()
    }

    /// The only value of the only row.
    pub async fn scalar<T: FromValue>(&mut self, sql: impl Into<Sql>) -> sqlx::Result<T> {
        let mut row = self.fetch(sql).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
        row.take(&row.names.clone()[0])
    }

    /// Returns whether any row changed.
    pub async fn execute(&mut self, sql: impl Into<Sql>) -> sqlx::Result<bool> {
        match self {
            Self::Sqlite(transaction) => sqlite::execute(transaction, sql.into()).await,
            Self::Postgres(transaction) => {
                with_timeout(STATEMENT_TIMEOUT, transaction.execute(sql.into())).await
            }
        }
    }

    /// `clause` follows the rows. If it has `RETURNING`, the returned rows are the result. After a failure, drop the transaction.
    pub async fn insert(
        &mut self,
        table: &str,
        columns: &[&str],
        rows: Vec<Vec<Value>>,
        clause: &str,
    ) -> sqlx::Result<Vec<Row>> {
        let into = format!("INTO {table} ({})", columns.join(", "));
        match self {
            _ if rows.is_empty() => Ok(Vec::new()),
            Self::Sqlite(transaction) => sqlite::insert(transaction, &into, rows, clause).await,
            Self::Postgres(transaction) => {
                with_timeout(
                    STATEMENT_TIMEOUT,
                    transaction.insert(
                        &format!("INSERT {into}"),
                        Vec::new(),
                        columns.len(),
                        rows.into_iter().flatten().collect(),
                        clause,
                    ),
                )
                .await
            }
        }
    }

    /// Every row begins with `shared`. `rest` has the other values, row after row. After a failure, drop the transaction.
    pub async fn insert_with_shared(
        &mut self,
        table: &str,
        columns: &[&str],
        shared: Vec<Value>,
        rest: impl Iterator<Item = Value>,
    ) -> sqlx::Result<()> {
        let (into, width) = (format!("INTO {table} ({})", columns.join(", ")), columns.len() - shared.len());
        let rest: Vec<Value> = rest.collect();
        match self {
            _ if rest.is_empty() => Ok(()),
            Self::Sqlite(transaction) => {
                sqlite::insert_with_shared(transaction, &into, &shared, width, rest).await
            }
            Self::Postgres(transaction) => with_timeout(
                STATEMENT_TIMEOUT,
                transaction.insert(&format!("INSERT {into}"), shared, width, rest, ""),
            )
            .await
            .map(drop),
        }
    }

    /// Inserts rows. If a row's first `key_length` columns already exist, its other columns are updated.
    pub async fn upsert(
        &mut self,
        table: &str,
        columns: &[&str],
        key_length: usize,
        rows: Vec<Vec<Value>>,
    ) -> sqlx::Result<()> {
        let (key, others) = columns.split_at(key_length);
        let updates: Vec<_> = others.iter().map(|column| format!("{column} = excluded.{column}")).collect();
        let clause = format!("ON CONFLICT ({}) DO UPDATE SET {}", key.join(", "), updates.join(", "));
        self.insert(table, columns, rows, &clause).await.map(drop)
    }

    /// Adds each row's `counts` to those of the row with its `key`.
    pub async fn add(
        &mut self,
        table: &str,
        key: &[&str],
        counts: &[&str],
        rows: Vec<Vec<Value>>,
    ) -> sqlx::Result<()> {
        self.insert(table, &[key, counts].concat(), rows, &adding_clause(table, key, counts)).await.map(drop)
    }

    /// The names of those two SQL functions.
    pub fn least_and_greatest(&self) -> (&'static str, &'static str) {
        if matches!(self, Self::Sqlite(_)) { ("min", "max") } else { ("least", "greatest") }
    }

    /// For a row whose key is its first column.
    pub async fn save<T: Columns + Sync>(&mut self, table: &str, item: &T) -> sqlx::Result<()> {
        self.upsert(table, T::NAMES, 1, vec![item.values()]).await
    }

    /// The lock is held until the transaction ends.
    pub async fn lock(&mut self, lock: Lock) -> sqlx::Result<()> {
        match self {
            Self::Sqlite(_) => Ok(()),
            Self::Postgres(transaction) => with_timeout(STATEMENT_TIMEOUT, transaction.lock(lock)).await,
        }
    }

    pub async fn commit(self) -> sqlx::Result<()> {
        match self {
            Self::Sqlite(transaction) => transaction.commit().await,
            Self::Postgres(transaction) => with_timeout(STATEMENT_TIMEOUT, transaction.commit()).await,
        }
    }
}

/// The `ON CONFLICT` clause that adds a row's `counts` to those of the row with its `key`.
pub fn adding_clause(table: &str, key: &[&str], counts: &[&str]) -> String {
    let sums = counts.iter().map(|column| format!("{column} = {table}.{column} + excluded.{column}"));
    format!("ON CONFLICT ({}) DO UPDATE SET {}", key.join(", "), Vec::from_iter(sums).join(", "))
}
