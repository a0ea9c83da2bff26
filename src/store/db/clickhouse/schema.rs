//! Creates ClickHouse's database and tables.

use sqlx::migrate::MigrateError;

use super::error::{Error, UNKNOWN_DATABASE};
use super::{ClickHouse, Revisions, Statement};
use crate::store::db::migrations::{CLICKHOUSE, migrator};
use crate::store::db::{Sql, args};

const VERSIONS: &str = "CREATE TABLE IF NOT EXISTS schema_migrations (version Int64) ENGINE = ReplacingMergeTree ORDER BY version";
/// The journal deletes what is stored, so an insert must be on the disk.
const DURABLE: &str = "fsync_after_insert = 1, fsync_part_directory = 1";
/// An insert that is sent again is one of the last few.
const REMEMBERED_INSERTS: u32 = 1000;

impl ClickHouse {
    pub(super) async fn migrate(&self) -> sqlx::Result<()> {
        self.migrated.get_or_try_init(|| self.run_migrations()).await.copied()
    }

    pub fn skip_migrations(&self) {
        let _ = self.migrated.set(());
    }

    /// Replicas may run this at the same time.
    async fn run_migrations(&self) -> sqlx::Result<()> {
        if let Err(error) = self.create(VERSIONS).await {
            Error::of(&error).filter(|error| error.code == UNKNOWN_DATABASE).map(drop).ok_or(error)?;
            let create =
                format!("CREATE DATABASE IF NOT EXISTS `{}`{}", self.url.database, self.on_cluster());
            self.send(Statement::of(&Sql::from(&*create)), None, false).await?;
            self.create(VERSIONS).await?;
        }
        let latest =
            self.select("SELECT max(version) AS version FROM schema_migrations".into(), Revisions::Any);
        let applied: i64 = latest.await?.pop().map_or(Ok(0), |mut row| row.take("version"))?;
        let migrator = migrator(CLICKHOUSE);
        if migrator.iter().all(|migration| migration.version < applied) {
            return Err(MigrateError::VersionMissing(applied).into());
        }
        for migration in migrator.iter().filter(|migration| migration.version > applied) {
            for statement in migration.sql.as_str().split_terminator(";\n") {
                self.create(statement).await?;
            }
            let done = Sql::new("INSERT INTO schema_migrations SELECT $1", args![migration.version]);
            self.send(Statement::of(&done), None, true).await?;
        }
        Ok(())
    }

    async fn create(&self, statement: &str) -> sqlx::Result<()> {
        let (kind, engine) = if self.url.cluster.is_some() { ("", "Replicated") } else { ("non_", "") };
        let common = format!("{DURABLE}, {kind}replicated_deduplication_window = {REMEMBERED_INSERTS}");
        let mut text =
            statement.replace("{common}", &common).replace("ENGINE = ", &format!("ENGINE = {engine}"));
        if let Some((_, rest)) = text.split_once("ALTER TABLE ").or(text.split_once("IF NOT EXISTS ")) {
            let end_of_name = text.len() - rest.len() + rest.find(' ').unwrap_or(rest.len());
            text.insert_str(end_of_name, &self.on_cluster());
        }
        self.send(Statement { text, parameters: Vec::new() }, None, true).await.map(drop)
    }

    fn on_cluster(&self) -> String {
        self.url.cluster.as_ref().map(|name| format!(" ON CLUSTER `{name}`")).unwrap_or_default()
    }
}
