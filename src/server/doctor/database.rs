//! Checks the database and ClickHouse.

use std::path::Path;
use std::time::Duration;

use rustix::fs::{Access, access};

use super::clock::Clocks;
use super::finding::{Check, Finding, has_error};
use crate::config::{Config, DatabaseUrl};
use crate::store::{DatabaseProblem, Inspection, Store, is_misconfigured};
use crate::util::text::counted;

const DATABASE: Check<'_> = Check("database");
const CLICKHOUSE: Check<'_> = Check("clickhouse");
/// Replicas order their calls, leases and erasures by their own clocks.
const CLOCK_TOLERANCE_MS: i64 = 2000;
/// A running gateway sends what is in the outbox at least once a second.
const DELIVERY_TIME: Duration = Duration::from_secs(3);

pub async fn check(config: &Config, store: &Store, clocks: &mut Clocks) -> anyhow::Result<Vec<Finding>> {
    let url = config.database()?;
    let mut findings = vec![match &url {
        DatabaseUrl::Sqlite(path) => check_sqlite(config, store, path).await?,
        DatabaseUrl::Postgres(_) => match store.inspect_database().await {
            Ok(found) => {
                clocks.add("PostgreSQL", found.clock_offset_ms, CLOCK_TOLERANCE_MS);
                describe(DATABASE, &url.to_string(), &found)
            }
            Err(cause) if is_misconfigured(&cause) => DATABASE.error(
                format!("{url}: {cause}"),
                "Check the user, PGPASSWORD and sslrootcert. The database must exist: create it with `createdb`.",
            ),
            Err(sqlx::Error::Database(cause)) => DATABASE.error(
                format!("{url}: {cause}"),
                "PostgreSQL refused. Check the user's rights, and the server's limit on connections.",
            ),
            Err(cause) => DATABASE.error(
                format!("{url}: {cause}"),
                "Check the host and the port in --database-url, and that PostgreSQL is running.",
            ),
        },
    }];
    let is_readable = !has_error(&findings);
    let has_used_clickhouse = is_readable && store.has_used_clickhouse().await.unwrap_or_default();
    match (config.clickhouse()?, store.inspect_clickhouse().await) {
        (Some(url), Some(Ok(found))) if found.applied_migrations == 0 && has_used_clickhouse => {
            findings.push(CLICKHOUSE.error(
                format!("{url} has no tables, but this gateway has stored calls in ClickHouse before."),
                "Check the server and the database's name in --clickhouse-url.",
            ));
        }
        (Some(url), Some(Ok(found))) => {
            clocks.add("ClickHouse", found.clock_offset_ms, CLOCK_TOLERANCE_MS);
            findings.push(describe(CLICKHOUSE, &url.to_string(), &found));
            if is_readable && store.has_uncopied_calls().await.unwrap_or_default() {
                findings.push(CLICKHOUSE.warning(
                    "The database has earlier calls, which are not shown.",
                    "Copy them with `promptgate migrate --to URL`, with the same URL as --clickhouse-url.",
                ));
            }
            if is_readable {
                findings.extend(check_outbox(store).await);
            }
        }
        (Some(url), Some(Err(cause))) => findings.push(CLICKHOUSE.error(
            format!("{url}: {cause}"),
            match is_misconfigured(&cause) {
                true => "Check the user, CLICKHOUSE_PASSWORD and the user's rights.",
                false => {
                    "Check that ClickHouse is running, and that the URL has its HTTP port, usually 8123."
                }
            },
        )),
        _ if has_used_clickhouse => findings.push(CLICKHOUSE.warning(
            "Some of this database's calls are in ClickHouse. They are not shown, and cannot be erased.",
            "Set --clickhouse-url.",
        )),
        _ => {}
    }
    Ok(findings)
}

async fn check_outbox(store: &Store) -> Option<Finding> {
    let waiting = store.first_in_outbox().await.ok()??;
    tokio::time::sleep(DELIVERY_TIME).await;
    (store.first_in_outbox().await.ok()?? == waiting).then(|| {
        CLICKHOUSE.warning(
            "ClickHouse has not taken a batch of calls. Later calls wait in the journal until it does.",
            "Start the gateway. If it is running, its log says why ClickHouse refuses the batch.",
        )
    })
}

async fn check_sqlite(config: &Config, store: &Store, path: &Path) -> anyhow::Result<Finding> {
    let (name, path) = (config.database()?.to_string(), std::path::absolute(path)?);
    let folder = path.parent().unwrap_or(&path);
    // The gateway creates the data directory, and no other folder.
    let is_in_data_dir = folder == std::path::absolute(config.data_dir()?)?;
    let needed = [Some(folder).filter(|_| !is_in_data_dir), Some(&*path).filter(|path| path.exists())];
    for needed in needed.into_iter().flatten() {
        if let Err(cause) = access(needed, Access::READ_OK | Access::WRITE_OK) {
            let message = format!("Cannot write to {}: {cause}.", needed.display());
            return Ok(DATABASE.error(
                message,
                "Create the folder and make the gateway's user its owner, or change --database-url.",
            ));
        }
    }
    if !path.exists() {
        return Ok(DATABASE.ok(format!("{name} does not exist yet. The first start creates it.")));
    }
    Ok(match store.inspect_database().await {
        Ok(found) => describe(DATABASE, &name, &found),
        Err(cause) => DATABASE.error(
            format!("{name}: {cause}"),
            "Check that this is Promptgate's database. If it is damaged, restore a backup.",
        ),
    })
}

fn describe(check: Check<'_>, name: &str, found: &Inspection) -> Finding {
    let (problem, fix) = match &found.problem {
        Some(DatabaseProblem::NewerSchema) => (
            "was used by a newer Promptgate".to_owned(),
            "Install that release, or restore a backup from before it.",
        ),
        Some(DatabaseProblem::Damaged(detail)) => (
            format!("is damaged: {detail}"),
            "Stop the gateway, keep a copy of the file, and restore a backup.",
        ),
        Some(DatabaseProblem::TooOld) => ("is older than PostgreSQL 14".to_owned(), "Upgrade PostgreSQL."),
        Some(DatabaseProblem::NotUtf8) => (
            "is not in UTF-8".to_owned(),
            "Create the database with `createdb --encoding UTF8 --template template0`.",
        ),
        Some(DatabaseProblem::ReadOnly) => (
            "is read-only".to_owned(),
            "Connect to the primary server, and turn default_transaction_read_only off.",
        ),
        Some(DatabaseProblem::CannotCreate) => (
            "does not let this user create tables".to_owned(),
            "Make the user the database's owner, or grant it CREATE on the schema.",
        ),
        None if found.applied_migrations == 0 => {
            return check
                .ok(format!("{name} has none of Promptgate's tables yet. The first start creates them."));
        }
        None if found.pending_migrations == 0 => {
            return check.ok(format!("{name} is up to date ({}).", found.engine));
        }
        None => {
            let message = format!(
                "The next start applies {} to {name}.",
                counted(found.pending_migrations, "migration")
            );
            return check.warning(
                message,
                "Take a backup first, because an older release cannot open it afterwards.",
            );
        }
    };
    check.error(format!("{name} {problem}."), fix)
}
