//! A PostgreSQL database for each test, on the cluster that `tests/with-postgres` starts.

use sqlx::{AssertSqlSafe, Connection as _, PgConnection, SqliteConnection};

use super::ClickHouse;

/// Whether the suite is being run on PostgreSQL.
pub fn is_postgres_run() -> bool {
    std::env::var("PROMPTGATE_TEST_DATABASE").is_ok_and(|name| name == "postgres")
}

/// Gives the URL of a new, empty database.
pub async fn new_postgres() -> String {
    let server = std::env::var("PROMPTGATE_TEST_POSTGRES").expect("run this under tests/with-postgres");
    let name = format!("test_{}", uuid::Uuid::new_v4().simple());
    Database::connect(&format!("{server}/postgres")).await.run(&format!("CREATE DATABASE {name}")).await;
    format!("{server}/{name}")
}

const IN_CLICKHOUSE: &[&str] = &[
    "calls",
    "call_bodies",
    "scores",
    "usage_rollups",
    "daily_usage_rollups",
    "version_rollups",
    "version_timings",
    "daily_version_timings",
];

/// A test's own connection to a gateway's database. A query on a table that is in ClickHouse goes there.
pub struct Database {
    pub connection: Connection,
    pub clickhouse: Option<ClickHouse>,
}

pub enum Connection {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

impl Database {
    pub async fn connect(url: &str) -> Self {
        let connection = match url.starts_with("sqlite:") {
            true => Connection::Sqlite(SqliteConnection::connect(url).await.unwrap()),
            false => Connection::Postgres(PgConnection::connect(url).await.unwrap()),
        };
        Self { connection, clickhouse: None }
    }

    pub async fn run(&mut self, sql: &str) {
        let sql = sqlx::raw_sql(AssertSqlSafe(sql));
        match &mut self.connection {
            Connection::Sqlite(connection) => sql.execute(connection).await.map(drop).unwrap(),
            Connection::Postgres(connection) => sql.execute(connection).await.map(drop).unwrap(),
        }
    }

    pub async fn run_either(&mut self, on_sqlite: &str, on_postgres: &str) {
        self.run(if matches!(self.connection, Connection::Sqlite(_)) { on_sqlite } else { on_postgres })
            .await;
    }

    /// The one column of each row, as text.
    pub async fn texts(&mut self, column: &str, rest: &str) -> Vec<String> {
        let table = rest.split(' ').nth(1).unwrap_or_default();
        if let Some(clickhouse) = self.clickhouse.as_ref().filter(|_| IN_CLICKHOUSE.contains(&table)) {
            return clickhouse.run(&format!("SELECT {column} {rest} SETTINGS final = 1"));
        }
        let sql = AssertSqlSafe(format!("SELECT CAST({column} AS TEXT) {rest}"));
        match &mut self.connection {
            Connection::Sqlite(connection) => sqlx::query_scalar(sql).fetch_all(connection).await.unwrap(),
            Connection::Postgres(connection) => sqlx::query_scalar(sql).fetch_all(connection).await.unwrap(),
        }
    }

    pub async fn number(&mut self, column: &str, rest: &str) -> u64 {
        self.texts(&format!("coalesce({column}, 0)"), rest).await[0].parse().unwrap()
    }

    pub async fn assert_rollups_equal_rows(&mut self) {
        let linked = "FROM calls WHERE prompt_name IS NOT NULL";
        let timed = "FROM calls WHERE prompt_name IS NOT NULL AND outcome = 'ok'";
        for (rows, rollup) in [
            ("FROM calls", "FROM usage_rollups"),
            ("FROM calls", "FROM daily_usage_rollups"),
            (linked, "FROM version_rollups WHERE version = 0"),
            ("FROM calls WHERE fingerprint IS NOT NULL", "FROM cluster_rollups"),
        ] {
            for (of_rows, of_rollup) in
                [("count(*)", "sum(call_count)"), ("sum(input_tokens)", "sum(input_tokens)")]
            {
                assert_eq!(
                    self.number(of_rows, rows).await,
                    self.number(of_rollup, rollup).await,
                    "{rollup}"
                );
            }
        }
        if self.clickhouse.is_none() {
            for (of_rows, of_rollup) in
                [("count(*)", "sum(call_count)"), ("sum(input_tokens)", "sum(input_tokens)")]
            {
                let of_users = self.number(of_rows, "FROM calls WHERE end_user <> ''").await;
                for table in ["user_rollups", "weekly_user_rollups"] {
                    assert_eq!(
                        of_users,
                        self.number(of_rollup, &format!("FROM {table} WHERE end_user <> ''")).await
                    );
                    assert_eq!(self.number(of_rollup, &format!("FROM {table}")).await, 0);
                }
            }
            assert_eq!(
                self.number("count(*)", linked).await,
                self.number("count(*)", "FROM call_prompts").await
            );
        }
        for table in ["version_timings", "daily_version_timings"] {
            let rollup = format!("FROM {table} WHERE timing = 'latency' AND version > 0");
            assert_eq!(self.number("count(*)", timed).await, self.number("sum(call_count)", &rollup).await);
        }
    }

    pub async fn close(self) {
        match self.connection {
            Connection::Sqlite(connection) => connection.close().await.unwrap(),
            Connection::Postgres(connection) => connection.close().await.unwrap(),
        }
    }
}
