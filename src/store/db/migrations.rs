//! The files in `migrations/`, embedded in the binary.

use sqlx::SqlStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};

pub struct MigrationFile {
    version: i64,
    name: &'static str,
    sql: &'static str,
}

// build.rs writes the lists `SQLITE`, `POSTGRES` and `CLICKHOUSE`.
include!(concat!(env!("OUT_DIR"), "/migrations.rs"));

/// It runs the files in order of version.
pub fn migrator(files: &[MigrationFile]) -> Migrator {
    let migration = |file: &MigrationFile| {
        let (description, sql) = (file.name.replace('_', " "), SqlStr::from_static(file.sql));
        Migration::new(file.version, description.into(), MigrationType::Simple, sql, false)
    };
    Migrator::with_migrations(files.iter().map(migration).collect())
}
