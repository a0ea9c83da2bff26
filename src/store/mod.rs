//! All SQL.

mod approvals;
mod arrivals;
mod audit;
mod calls;
mod changes;
mod clusters;
mod ingest;
mod keys;
mod prompts;
mod retention;
mod sql;
mod totals;
mod webhooks;

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
pub use approvals::ApprovalFilter;
pub use audit::AuditFilter;
pub use calls::CallFilter;
pub use changes::Write;
pub use clusters::{Cluster, Ignored};
use sql::{and, insert};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Sqlite, SqlitePool};
pub use totals::{Dimension, UsageGroup};
pub use webhooks::DeliveryFilter;

use crate::error::Error;

const ROW_BUFFER: usize = 1024;

type Transaction = sqlx::Transaction<'static, Sqlite>;
type Query = sqlx::QueryBuilder<Sqlite>;

#[derive(Clone)]
pub struct Store {
    /// SQLite has one writer at a time; queueing for one connection is fairer than its busy wait.
    writer: SqlitePool,
    readers: SqlitePool,
}

impl Store {
    pub async fn open(path: &Path) -> anyhow::Result<Self> {
        let cannot_open = || format!("cannot open the database {}", path.display());
        // SQLite would make the file readable by all, and it holds what people told the model.
        crate::files::private().create(true).append(true).open(path).with_context(cannot_open)?;
        let options = SqliteConnectOptions::new()
            .filename(path)
            // The journal lets go of a record once it is committed, so a commit must be on the disk.
            .synchronous(SqliteSynchronous::Full)
            .pragma("journal_size_limit", "67108864")
            .row_buffer_size(ROW_BUFFER)
            .disable_statement_logging();
        let pool =
            |connections| SqlitePoolOptions::new().max_connections(connections).test_before_acquire(false);
        let writing =
            options.clone().journal_mode(SqliteJournalMode::Wal).busy_timeout(Duration::from_secs(2));
        let writer = pool(1).connect_with(writing).await.with_context(cannot_open)?;
        sqlx::migrate!("migrations/sqlite")
            .run(&writer)
            .await
            .map_err(|error| match error {
                sqlx::migrate::MigrateError::VersionMissing(_) => {
                    anyhow::anyhow!("a newer Promptgate has used it; run that version")
                }
                error => error.into(),
            })
            .with_context(cannot_open)?;
        Ok(Self { writer, readers: pool(4).connect_lazy_with(options.read_only(true)) })
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }

    async fn begin(&self) -> sqlx::Result<Transaction> {
        self.writer.begin_with("BEGIN IMMEDIATE").await
    }
}

impl From<sqlx::Error> for Error {
    fn from(cause: sqlx::Error) -> Self {
        tracing::error!(%cause, "a database query failed");
        let message = "The database did not complete the request, and nothing was changed. Promptgate's log has the cause.";
        Self::new(http::StatusCode::SERVICE_UNAVAILABLE, "database_unavailable", message)
    }
}

fn undecodable(cause: impl Into<sqlx::error::BoxDynError>) -> sqlx::Error {
    sqlx::Error::Decode(cause.into())
}
