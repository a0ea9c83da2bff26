//! PostgreSQL. No lock, setting or prepared statement outlives a transaction, so it works through a connection pooler.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::migrate::MigrateError;
use sqlx::postgres::{PgArguments, PgConnectOptions, PgListener, PgPoolOptions, PgRow};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Column, ConnectOptions, Connection, PgConnection, Postgres, Row as _, TypeInfo};
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};
use uuid::Uuid;

use super::{FromValue, Kind, Lock, ReadPool, Row, Sql, Value, args, with_timeout};

/// The size of each `ReadPool`. Writes use the quick pool.
const CONNECTIONS: [usize; 2] = [6, 4];
/// How long a caller waits for a server that is down.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);
/// The timeouts bound how long a lost replica can hold a lock. The connection check ends a query whose caller has left.
/// Commits are synchronous because the journal deletes what is committed.
const SETTINGS: &str = "SET LOCAL statement_timeout = '30s'; SET LOCAL lock_timeout = '10s';
    SET LOCAL idle_in_transaction_session_timeout = '30s'; SET LOCAL jit = off;
    SET LOCAL client_connection_check_interval = '250ms';
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";
/// Sets our advisory locks apart from other programs'. It spells "pgat".
const LOCK_CLASS: i32 = 0x7067_6174;

/// A pool of our own, because sqlx's pool hides why a connection failed and waits forever on a silent one.
pub struct Server {
    options: PgConnectOptions,
    slots: [Arc<Semaphore>; 2],
    idle: Idle,
    pub(super) migrated: OnceCell<()>,
}

#[derive(Clone, Default)]
struct Idle(Arc<Mutex<Vec<PgConnection>>>);

/// Only a commit returns its connection to the pool. Otherwise it is closed, and the server rolls back.
pub struct Transaction {
    connection: PgConnection,
    idle: Idle,
    _slot: OwnedSemaphorePermit,
}

impl Idle {
    fn list(&self) -> MutexGuard<'_, Vec<PgConnection>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Server {
    pub fn new(options: &PgConnectOptions) -> Self {
        let name = options.get_application_name().unwrap_or("promptgate");
        // PgBouncer refuses a connection that sets the float digits.
        let options =
            options.clone().application_name(name).extra_float_digits(None).disable_statement_logging();
        Self {
            options,
            slots: CONNECTIONS.map(|count| Arc::new(Semaphore::new(count))),
            idle: Idle::default(),
            migrated: OnceCell::new(),
        }
    }

    pub async fn read(&self, read_pool: ReadPool) -> sqlx::Result<Transaction> {
        self.migrate().await?;
        self.begin(read_pool, "REPEATABLE READ READ ONLY").await
    }

    pub async fn write(&self) -> sqlx::Result<Transaction> {
        self.migrate().await?;
        self.begin(ReadPool::Quick, "READ COMMITTED").await
    }

    pub async fn listen(&self, channel: &str) -> sqlx::Result<PgListener> {
        let pool = PgPoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None);
        // A slow connection is not logged. The caller reports a failure.
        let pool = pool.acquire_slow_threshold(QUEUE_TIMEOUT).connect_lazy_with(self.options.clone());
        with_timeout(CONNECT_TIMEOUT, async {
            let mut listener = PgListener::connect_with(&pool).await?;
            listener.eager_reconnect(false);
            listener.listen(channel).await.map(|()| listener)
        })
        .await
    }

    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle.list());
        for connection in idle {
            let _ = with_timeout(CONNECT_TIMEOUT, connection.close()).await;
        }
    }

    async fn begin(&self, read_pool: ReadPool, mode: &str) -> sqlx::Result<Transaction> {
        let queueing = async {
            self.slots[read_pool as usize].clone().acquire_owned().await.map_err(|_| sqlx::Error::PoolClosed)
        };
        let slot = with_timeout(QUEUE_TIMEOUT, queueing).await?;
        let begin = async |mut connection: PgConnection| {
            let sql = AssertSqlSafe(format!("BEGIN ISOLATION LEVEL {mode}; {SETTINGS}"));
            sqlx::raw_sql(sql).execute(&mut connection).await.map(|_| connection)
        };
        let connecting = async {
            let idle = self.idle.list().pop();
            if let Some(connection) = idle
                && let Ok(connection) = begin(connection).await
            {
                return Ok(connection);
            }
            begin(self.options.connect().await?).await
        };
        // If this connection stopped answering, the idle ones probably have too.
        let connection =
            with_timeout(CONNECT_TIMEOUT, connecting).await.inspect_err(|_| self.idle.list().clear())?;
        Ok(Transaction { connection, idle: self.idle.clone(), _slot: slot })
    }

    async fn migrate(&self) -> sqlx::Result<()> {
        self.migrated
            .get_or_try_init(async || self.begin(ReadPool::Quick, "READ COMMITTED").await?.migrate().await)
            .await
            .copied()
    }
}

impl Transaction {
    pub fn stream(&mut self, sql: Sql) -> BoxStream<'_, sqlx::Result<Row>> {
        let mut names = None;
        query(sql).fetch(&mut self.connection).map(move |row| read(&row?, &mut names)).boxed()
    }

    pub async fn execute(&mut self, sql: Sql) -> sqlx::Result<bool> {
        Ok(query(sql).execute(&mut self.connection).await?.rows_affected() > 0)
    }

    /// Several statements with no arguments.
    pub async fn run(&mut self, script: impl Into<String>) -> sqlx::Result<()> {
        sqlx::raw_sql(AssertSqlSafe(script.into())).execute(&mut self.connection).await.map(drop)
    }

    /// Sends an array for each column, so that any number of rows fits one short statement.
    pub async fn insert(
        &mut self,
        into: &str,
        shared: Vec<Value>,
        width: usize,
        rest: Vec<Value>,
        clause: &str,
    ) -> sqlx::Result<Vec<Row>> {
        let mut columns: Vec<Vec<Value>> = vec![Vec::new(); width];
        rest.into_iter().enumerate().for_each(|(index, value)| columns[index % width].push(value));
        let placeholders: Vec<_> = (1..=shared.len() + width).map(|number| format!("${number}")).collect();
        let (single, arrays) = placeholders.split_at(shared.len());
        let text = format!(
            "{into} SELECT {} FROM unnest({}) {clause}",
            [single, &["*".to_owned()]].concat().join(", "),
            arrays.join(", ")
        );
        let query = columns.into_iter().fold(query(Sql::new(text, shared)), |query, column| {
            match column.first().map_or(Kind::Int, Value::kind) {
                Kind::Int => query.bind(array::<i64>(column)),
                Kind::Bool => query.bind(array::<bool>(column)),
                Kind::Text => query.bind(array::<String>(column)),
                Kind::Blob => query.bind(array::<Vec<u8>>(column)),
                Kind::Uuid => query.bind(array::<Uuid>(column)),
            }
        });
        let mut names = None;
        query.fetch_all(&mut self.connection).await?.iter().map(|row| read(row, &mut names)).collect()
    }

    pub async fn lock(&mut self, lock: Lock) -> sqlx::Result<()> {
        self.run(format!("SELECT pg_advisory_xact_lock({LOCK_CLASS}, {})", lock as i32)).await
    }

    /// For work that may take long: a migration, or a copy of a whole database.
    pub async fn lift_timeouts(&mut self) -> sqlx::Result<()> {
        self.run(SETTINGS.replace("'30s'", "0").replace("'10s'", "0")).await
    }

    pub async fn commit(mut self) -> sqlx::Result<()> {
        self.run("COMMIT").await?;
        self.connection.shrink_buffers();
        self.idle.list().push(self.connection);
        Ok(())
    }

    /// sqlx's own runner takes a session lock, which a pooler would hand to another client.
    async fn migrate(mut self) -> sqlx::Result<()> {
        self.lift_timeouts().await?;
        self.lock(Lock::Schema).await?;
        let exists =
            self.stream("SELECT 1::bigint WHERE to_regclass('schema_migrations') IS NOT NULL".into());
        if exists.try_collect::<Vec<_>>().await?.is_empty() {
            self.run("CREATE TABLE schema_migrations (version BIGINT PRIMARY KEY, checksum BYTEA NOT NULL)")
                .await?;
        }
        let applied: Vec<Row> =
            self.stream("SELECT * FROM schema_migrations ORDER BY version".into()).try_collect().await?;
        let migrator = super::migrations::migrator(super::migrations::POSTGRES);
        let mut migrations = migrator.iter();
        for mut row in applied {
            let (version, checksum): (i64, Vec<u8>) = (row.take("version")?, row.take("checksum")?);
            let expected = migrations.next().ok_or(MigrateError::VersionMissing(version))?;
            if (expected.version, &*expected.checksum) != (version, &*checksum) {
                return Err(MigrateError::VersionMismatch(version).into());
            }
        }
        for migration in migrations {
            self.run(migration.sql.as_str()).await?;
            let values = args![migration.version, *migration.checksum];
            self.execute(Sql::new("INSERT INTO schema_migrations VALUES ($1, $2)", values)).await?;
        }
        self.commit().await
    }
}

/// A type as PostgreSQL or sqlx names it.
pub fn kind_of(type_name: &str) -> Kind {
    match type_name.to_ascii_lowercase().as_str() {
        "int8" => Kind::Int,
        "bool" => Kind::Bool,
        "bytea" => Kind::Blob,
        "uuid" => Kind::Uuid,
        _ => Kind::Text,
    }
}

fn query(sql: Sql) -> Query<'static, Postgres, PgArguments> {
    let query = sqlx::query(AssertSqlSafe(sql.text)).persistent(false);
    sql.args.into_iter().fold(query, |query, value| match value.kind() {
        Kind::Int => query.bind(i64::from_value(value)),
        Kind::Bool => query.bind(bool::from_value(value)),
        Kind::Text => query.bind(String::from_value(value)),
        Kind::Blob => query.bind(Vec::<u8>::from_value(value)),
        Kind::Uuid => query.bind(Uuid::from_value(value)),
    })
}

fn array<T: FromValue>(column: Vec<Value>) -> Vec<Option<T>> {
    column.into_iter().map(T::from_value).collect()
}

fn read(row: &PgRow, shape: &mut Option<(Arc<[String]>, Vec<Kind>)>) -> sqlx::Result<Row> {
    let (names, kinds) = shape.get_or_insert_with(|| {
        let columns = row.columns().iter();
        (
            columns.clone().map(|column| column.name().to_owned()).collect(),
            columns.map(|column| kind_of(column.type_info().name())).collect(),
        )
    });
    let value = |(index, kind): (usize, &Kind)| {
        let value = match kind {
            Kind::Int => row.try_get::<Option<_>, _>(index)?.map(Value::Int),
            Kind::Bool => row.try_get::<Option<_>, _>(index)?.map(Value::Bool),
            Kind::Text => row.try_get::<Option<_>, _>(index)?.map(Value::Text),
            Kind::Blob => row.try_get::<Option<_>, _>(index)?.map(Value::Blob),
            Kind::Uuid => row.try_get::<Option<_>, _>(index)?.map(Value::Uuid),
        };
        Ok(value.unwrap_or(Value::Null(*kind)))
    };
    Ok(Row {
        names: names.clone(),
        values: kinds.iter().enumerate().map(value).collect::<sqlx::Result<_>>()?,
    })
}
