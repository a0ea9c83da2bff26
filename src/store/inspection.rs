//! What `promptgate doctor` reads. Nothing here writes or migrates.

use std::time::Duration;

use super::Store;
use super::call_store::read_all;
use super::db::clickhouse::error::{Error, UNKNOWN_DATABASE, UNKNOWN_TABLE};
use super::db::clickhouse::{ClickHouse, Revisions};
use super::db::migrations::{CLICKHOUSE, MigrationFile, POSTGRES, SQLITE, migrator};
use super::db::{Database, Row, Sql, args, columns};
use crate::util::time::Time;

const CLICKHOUSE_TIMEOUT: Duration = Duration::from_secs(10);
/// Every transaction sets a parameter that PostgreSQL 14 added.
const UNKNOWN_PARAMETER: &str = "42704";
/// Checking a file reads all of it.
const MAX_CHECKED_BYTES: i64 = 1 << 30;

pub struct Inspection {
    /// Its name and version.
    pub engine: String,
    pub applied_migrations: usize,
    pub pending_migrations: usize,
    /// How far this machine's clock is ahead of the server's.
    pub clock_offset_ms: Option<i64>,
    pub problem: Option<DatabaseProblem>,
}

/// Why a gateway cannot use a database.
pub enum DatabaseProblem {
    NewerSchema,
    Damaged(String),
    TooOld,
    NotUtf8,
    ReadOnly,
    CannotCreate,
}

pub struct ModelUse {
    pub provider: String,
    pub model: String,
    pub endpoint: String,
    pub call_count: i64,
    pub priced_count: i64,
}

columns!(ModelUse { provider, model, endpoint, call_count, priced_count });

impl Store {
    /// The store then reads whichever tables exist, and creates none.
    pub fn without_migrations(self) -> Self {
        self.db.skip_migrations();
        self.clickhouse.iter().for_each(|clickhouse| clickhouse.skip_migrations());
        self
    }

    pub async fn inspect_database(&self) -> sqlx::Result<Inspection> {
        match *self.db {
            Database::Sqlite(_) => inspect_sqlite(&self.db).await,
            Database::Postgres(_) => inspect_postgres(&self.db).await,
        }
    }

    pub async fn inspect_clickhouse(&self) -> Option<sqlx::Result<Inspection>> {
        let clickhouse = self.clickhouse.as_ref()?;
        Some(clickhouse.within(CLICKHOUSE_TIMEOUT, inspect_clickhouse(clickhouse)).await)
    }

    /// The successful calls of every project, from the day that `since` is in.
    pub async fn models_in_use(&self, since: Time) -> sqlx::Result<Vec<ModelUse>> {
        let sql = "SELECT provider, model, endpoint, CAST(sum(call_count) AS BIGINT) AS call_count,
                CAST(sum(priced_count) AS BIGINT) AS priced_count
            FROM daily_usage_rollups WHERE hour >= $1 AND outcome = 'ok' AND model <> '' GROUP BY provider, model, endpoint";
        read_all(self.scan_calls(Sql::new(sql, args![since.day()])).await?)
    }
}

impl Inspection {
    /// `applied` has each migration's `version`, and its `checksum` except in ClickHouse.
    fn new(engine: String, applied: Vec<Row>, known: &[MigrationFile]) -> sqlx::Result<Self> {
        let (migrator, applied_migrations, mut problem) = (migrator(known), applied.len(), None);
        for mut row in applied {
            let (version, checksum) = (row.take::<i64>("version")?, row.take::<Vec<u8>>("checksum").ok());
            let file = migrator.iter().find(|file| file.version == version);
            if file.is_none_or(|file| checksum.is_some_and(|checksum| checksum != *file.checksum)) {
                problem = Some(DatabaseProblem::NewerSchema);
            }
        }
        let pending_migrations = known.len().saturating_sub(applied_migrations);
        Ok(Self { engine, applied_migrations, pending_migrations, clock_offset_ms: None, problem })
    }
}

async fn inspect_sqlite(db: &Database) -> sqlx::Result<Inspection> {
    let sql = "SELECT sqlite_version() AS version, page_count * page_size AS bytes,
            (SELECT count(*) FROM sqlite_master WHERE name = '_sqlx_migrations') AS is_used
        FROM pragma_page_count, pragma_page_size";
    let mut file = only_row(db.fetch(sql).await?)?;
    let applied = match file.take::<i64>("is_used")? {
        0 => Vec::new(),
        _ => db.fetch("SELECT version, checksum FROM _sqlx_migrations").await?,
    };
    let mut found = Inspection::new(format!("SQLite {}", file.take::<String>("version")?), applied, SQLITE)?;
    if file.take::<i64>("bytes")? <= MAX_CHECKED_BYTES {
        let result: String = only_row(db.scan("PRAGMA quick_check(1)").await?)?.take("quick_check")?;
        let detail = result.lines().last().filter(|_| result != "ok");
        found.problem = found.problem.or(detail.map(|detail| DatabaseProblem::Damaged(detail.to_owned())));
    }
    Ok(found)
}

async fn inspect_postgres(db: &Database) -> sqlx::Result<Inspection> {
    let sql = "SELECT split_part(current_setting('server_version'), ' ', 1) AS version,
        current_setting('server_encoding') = 'UTF8' AS is_utf8,
        pg_is_in_recovery() OR current_setting('default_transaction_read_only')::bool AS is_read_only,
        coalesce(has_schema_privilege(current_schema(), 'CREATE'), false) AS may_create,
        to_regclass('schema_migrations') IS NOT NULL AS is_used,
        (extract(epoch FROM clock_timestamp()) * 1000)::bigint AS now";
    let started = Time::now();
    let mut server = match db.fetch(sql).await {
        Err(sqlx::Error::Database(error)) if error.code().is_some_and(|code| code == UNKNOWN_PARAMETER) => {
            let unread = Inspection::new("PostgreSQL".to_owned(), Vec::new(), POSTGRES)?;
            return Ok(Inspection { problem: Some(DatabaseProblem::TooOld), ..unread });
        }
        rows => only_row(rows?)?,
    };
    let clock_offset_ms = Some(clock_offset_ms(started, server.take("now")?));
    let applied = match server.take("is_used")? {
        true => db.fetch("SELECT * FROM schema_migrations").await?,
        false => Vec::new(),
    };
    let found =
        Inspection::new(format!("PostgreSQL {}", server.take::<String>("version")?), applied, POSTGRES)?;
    let faults = [
        (!server.take::<bool>("is_utf8")?, DatabaseProblem::NotUtf8),
        (server.take("is_read_only")?, DatabaseProblem::ReadOnly),
        // The gateway creates partitions as it runs.
        (!server.take::<bool>("may_create")?, DatabaseProblem::CannotCreate),
    ];
    let problem = faults.into_iter().find_map(|(applies, problem)| applies.then_some(problem));
    Ok(Inspection { clock_offset_ms, problem: found.problem.or(problem), ..found })
}

async fn inspect_clickhouse(clickhouse: &ClickHouse) -> sqlx::Result<Inspection> {
    let applied = match clickhouse.fetch("SELECT version FROM schema_migrations", Revisions::Latest).await {
        Err(error)
            if Error::of(&error)
                .is_some_and(|error| [UNKNOWN_DATABASE, UNKNOWN_TABLE].contains(&error.code)) =>
        {
            return Inspection::new("ClickHouse".to_owned(), Vec::new(), CLICKHOUSE);
        }
        rows => rows?,
    };
    let (started, sql) =
        (Time::now(), "SELECT version() AS release, toUnixTimestamp64Milli(now64()) AS millis");
    let mut server = only_row(clickhouse.fetch(sql, Revisions::Any).await?)?;
    let clock_offset_ms = Some(clock_offset_ms(started, server.take("millis")?));
    let found =
        Inspection::new(format!("ClickHouse {}", server.take::<String>("release")?), applied, CLICKHOUSE)?;
    Ok(Inspection { clock_offset_ms, ..found })
}

/// The server read its clock at some time since `started`, so a slow query is no sign of a wrong clock.
fn clock_offset_ms(started: Time, server: Time) -> i64 {
    server.0.min(Time::now().0).max(started.0) - server.0
}

fn only_row(mut rows: Vec<Row>) -> sqlx::Result<Row> {
    rows.pop().ok_or(sqlx::Error::RowNotFound)
}
