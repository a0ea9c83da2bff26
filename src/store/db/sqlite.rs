//! SQLite: one writer, a few readers, and a write-ahead log.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::query::Query;
use sqlx::sqlite::{
    SqliteArguments, SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteRow, SqliteSynchronous,
};
use sqlx::{
    Arguments, AssertSqlSafe, Column, ConnectOptions, Decode, Row as _, Sqlite, SqliteConnection, SqlitePool,
    Transaction, TypeInfo, ValueRef,
};
use tokio::sync::OnceCell;

use super::{Kind, ROW_BUFFER, ReadPool, Row, Sql, Value};
use crate::util::tasks::lower_priority;

/// Rows go in groups of these sizes, so that each table needs only a few prepared statements. Each statement is a round
/// trip to the connection's thread, which costs as much as several rows do.
const GROUP_SIZES: [usize; 6] = [1024, 256, 64, 16, 4, 1];
/// Bounds the memory that a prepared statement takes.
const MAX_VALUES: usize = 12_000;
/// For a new file. Each page is a write to the log and then to the file, so smaller pages cost more system calls. With
/// larger ones, a call that touches a random page of an index costs more than that saves.
const PAGE_BYTES: u32 = 8192;
const BUSY_TIMEOUT: Duration = Duration::from_secs(2);
/// Rewriting the file holds up every other write.
const MAX_VACUUMED_BYTES: i64 = 32 << 20;

pub struct SqliteFile {
    path: PathBuf,
    /// Queueing for one connection is fairer than SQLite's busy wait.
    writer: SqlitePool,
    /// One for each `ReadPool`.
    readers: [SqlitePool; 2],
    pub(super) migrated: OnceCell<()>,
}

pub fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        // The journal deletes a record once it is committed, so a commit must be on the disk.
        .synchronous(SqliteSynchronous::Full)
        .pragma("journal_size_limit", "67108864")
        .busy_timeout(BUSY_TIMEOUT)
        .statement_cache_capacity(200)
        .row_buffer_size(ROW_BUFFER)
        .disable_statement_logging()
}

impl SqliteFile {
    pub fn new(path: &Path) -> Self {
        let pool = |connections| {
            let pool = SqlitePoolOptions::new().max_connections(connections).test_before_acquire(false);
            pool.acquire_timeout(Duration::from_secs(10)).idle_timeout(None).max_lifetime(None)
        };
        // A batch touches pages all over the indexes. With the default 2 MB cache and 4 MB log they would be written
        // twice.
        let writing = options(path)
            .page_size(PAGE_BYTES)
            .journal_mode(SqliteJournalMode::Wal)
            .pragma("cache_size", "-24000")
            .pragma("temp_store", "memory")
            // Zeroes what is deleted, so that expired and erased text does not stay in the file.
            .pragma("secure_delete", "on")
            .pragma("wal_autocheckpoint", "7000");
        Self {
            path: path.to_owned(),
            writer: pool(1)
                .after_connect(|connection, _| Box::pin(work_in_background(connection)))
                .connect_lazy_with(writing),
            readers: [2, 3].map(|size| pool(size).connect_lazy_with(options(path).read_only(true))),
            migrated: OnceCell::new(),
        }
    }

    pub async fn read(&self, read_pool: ReadPool) -> sqlx::Result<Transaction<'static, Sqlite>> {
        self.migrate().await?;
        self.readers[read_pool as usize].begin().await
    }

    pub async fn write(&self) -> sqlx::Result<Transaction<'static, Sqlite>> {
        self.migrate().await?;
        self.writer.begin_with("BEGIN IMMEDIATE").await
    }

    /// Moving rows between pages leaves old copies in their unused parts, and the log keeps old pages until it is overwritten.
    pub async fn purge_erased_rows(&self) -> sqlx::Result<()> {
        let size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        if sqlx::query_scalar::<_, i64>(size).fetch_one(&self.writer).await? <= MAX_VACUUMED_BYTES {
            sqlx::query("VACUUM").execute(&self.writer).await?;
        }
        sqlx::query("PRAGMA wal_checkpoint(TRUNCATE)").execute(&self.writer).await.map(drop)
    }

    pub async fn close(&self) {
        for pool in self.readers.iter().chain([&self.writer]) {
            pool.close().await;
        }
    }

    async fn migrate(&self) -> sqlx::Result<()> {
        let migrate = async || {
            // SQLite would create the file readable by everyone, and it holds users' messages. An existing file is not
            // opened here, because closing it would release this process's locks on it.
            match crate::util::files::private().create_new(true).write(true).open(&self.path) {
                Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => return Err(error.into()),
                made => drop(made),
            }
            Ok(super::migrations::migrator(super::migrations::SQLITE).run(&self.writer).await?)
        };
        self.migrated.get_or_try_init(migrate).await.copied()
    }
}

/// A hook is the only code of ours that runs on the connection's thread.
async fn work_in_background(connection: &mut SqliteConnection) -> sqlx::Result<()> {
    let mut lower = Some(lower_priority);
    connection.lock_handle().await?.set_commit_hook(move || {
        lower.take().inspect(|lower| lower());
        true
    });
    Ok(())
}

pub fn stream(connection: &mut SqliteConnection, sql: Sql) -> BoxStream<'_, sqlx::Result<Row>> {
    let mut names = None;
    query(sql.text, sql.args).fetch(connection).map(move |row| read(&row?, &mut names)).boxed()
}

pub async fn execute(connection: &mut SqliteConnection, sql: Sql) -> sqlx::Result<bool> {
    Ok(query(sql.text, sql.args).execute(connection).await?.rows_affected() > 0)
}

/// With `OR FAIL`, SQLite does not keep a copy of each page for undoing the statement.
pub async fn insert(
    connection: &mut SqliteConnection,
    into: &str,
    rows: Vec<Vec<Value>>,
    clause: &str,
) -> sqlx::Result<Vec<Row>> {
    let width = rows.first().map_or(0, Vec::len);
    let placeholders = format!("({})", vec!["?"; width].join(","));
    let (mut rows, mut returned) = (rows.into_iter(), Vec::new());
    for size in group_sizes(width) {
        while rows.len() >= size {
            let text =
                format!("INSERT OR FAIL {into} VALUES {} {clause}", vec![&*placeholders; size].join(","));
            let args = rows.by_ref().take(size).flatten().collect();
            returned.append(&mut stream(connection, Sql::new(text, args)).try_collect().await?);
        }
    }
    Ok(returned)
}

pub async fn insert_with_shared(
    connection: &mut SqliteConnection,
    into: &str,
    shared: &[Value],
    width: usize,
    rest: Vec<Value>,
) -> sqlx::Result<()> {
    let (placeholders, mut rest) = (format!("({})", vec!["?"; width].join(",")), rest.into_iter());
    for size in group_sizes(width) {
        while rest.len() >= size * width {
            let text = format!(
                "INSERT OR FAIL {into} SELECT {}* FROM (VALUES {})",
                "?,".repeat(shared.len()),
                vec![&*placeholders; size].join(",")
            );
            query(text, shared.iter().cloned().chain(rest.by_ref().take(size * width)))
                .execute(&mut *connection)
                .await?;
        }
    }
    Ok(())
}

fn group_sizes(width: usize) -> impl Iterator<Item = usize> {
    GROUP_SIZES.into_iter().filter(move |size| size * width <= MAX_VALUES)
}

fn query(text: String, values: impl IntoIterator<Item = Value>) -> Query<'static, Sqlite, SqliteArguments> {
    let (mut arguments, values) = (SqliteArguments::default(), values.into_iter());
    arguments.reserve(values.size_hint().0, 0);
    for value in values {
        // Only a number too large for 64 bits could be refused.
        let _ = match value {
            Value::Null(_) => arguments.add(None::<i64>),
            Value::Int(number) => arguments.add(number),
            Value::Bool(flag) => arguments.add(flag),
            Value::Text(text) => arguments.add(text),
            Value::Blob(bytes) => arguments.add(bytes),
            Value::Uuid(id) => arguments.add(id),
        };
    }
    sqlx::query_with(AssertSqlSafe(text), arguments)
}

fn read(row: &SqliteRow, names: &mut Option<Arc<[String]>>) -> sqlx::Result<Row> {
    let value = |index| {
        let raw = row.try_get_raw(index)?;
        if raw.is_null() {
            return Ok(Value::Null(Kind::Int));
        }
        let decoded = match raw.type_info().name() {
            "TEXT" => Decode::<Sqlite>::decode(raw).map(Value::Text),
            "BLOB" => Decode::<Sqlite>::decode(raw).map(Value::Blob),
            _ => Decode::<Sqlite>::decode(raw).map(Value::Int),
        };
        decoded.map_err(sqlx::Error::Decode)
    };
    let names =
        names.get_or_insert_with(|| row.columns().iter().map(|column| column.name().to_owned()).collect());
    Ok(Row { names: names.clone(), values: (0..row.len()).map(value).collect::<sqlx::Result<_>>()? })
}
