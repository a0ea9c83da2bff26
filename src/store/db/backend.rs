//! What the two backends share.

use std::time::Duration;

use tokio::time::timeout;

pub(super) const ROW_BUFFER: usize = 1024;

/// Reads of calls and metrics may be slow. They have their own connections, so they delay nothing else.
#[derive(Clone, Copy)]
pub enum ReadPool {
    Quick,
    Slow,
}

/// Work that only one replica may do at a time. On SQLite, every write already excludes the others.
#[derive(Clone, Copy)]
pub enum Lock {
    Schema,
    Registry,
    Rollups,
    ClickHouse,
}

pub(super) async fn with_timeout<T>(
    limit: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    let silent = |_| std::io::Error::new(std::io::ErrorKind::TimedOut, format!("no answer within {limit:?}"));
    timeout(limit, work).await.map_err(silent)?
}
