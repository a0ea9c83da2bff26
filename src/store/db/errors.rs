//! Tells apart the database's errors that a retry cannot fix.

use sqlx::migrate::MigrateError;

use super::clickhouse::error as clickhouse;

/// Whether the database refused the data itself, so that trying again would not help.
pub fn is_data_error(error: &sqlx::Error) -> bool {
    if let Some(error) = clickhouse::Error::of(error) {
        return error.code == clickhouse::DUPLICATE;
    }
    let Some(error) = error.as_database_error() else { return false };
    let code = error.code().unwrap_or_default();
    match error.try_downcast_ref::<sqlx::postgres::PgDatabaseError>() {
        // Bad data, a constraint, a limit, or a trigger's refusal.
        Some(_) => ["22", "23", "54", "P0"].iter().any(|class| code.starts_with(class)),
        // Too big, a constraint, or a mismatch of types.
        None => code.parse::<u32>().is_ok_and(|code| (18..=20).contains(&(code & 0xff))),
    }
}

/// Whether the schema is from another release, and this release cannot use it.
pub fn is_unknown_schema(error: &sqlx::Error) -> bool {
    let sqlx::Error::Migrate(error) = error else { return false };
    matches!(**error, MigrateError::VersionMissing(_) | MigrateError::VersionMismatch(_))
}

/// Whether the server was reached but the settings are wrong, so that waiting will not help.
pub fn is_misconfigured(error: &sqlx::Error) -> bool {
    match error {
        // The password, or the database's name.
        sqlx::Error::Database(error)
            if error.try_downcast_ref::<sqlx::postgres::PgDatabaseError>().is_some() =>
        {
            error.code().is_some_and(|code| code.starts_with("28") || code == "3D000")
        }
        sqlx::Error::Database(_) => {
            clickhouse::Error::of(error).is_some_and(clickhouse::Error::is_misconfigured)
        }
        // A certificate.
        sqlx::Error::Io(error) => error.kind() == std::io::ErrorKind::InvalidData,
        other => matches!(other, sqlx::Error::Tls(_) | sqlx::Error::Configuration(_)),
    }
}
