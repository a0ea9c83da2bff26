//! Retention in ClickHouse. The sweep drops whole partitions. Bodies also have a TTL, so that they expire while no gateway
//! runs. Calls have none, because a replica that replays an old journal must know which calls have expired.

use crate::domain::call::Call;
use crate::store::Store;
use crate::store::db::clickhouse::{ClickHouse, Revisions};
use crate::store::db::{Sql, args};
use crate::util::time::{DAY_MS, Time};

/// ClickHouse's times end in the year 2106.
const MAX_TTL_DAYS: i64 = 3650;

/// What started before each of these has expired. None keeps it forever.
pub struct Cutoffs {
    pub now: Time,
    pub texts: Option<Time>,
    pub calls: Option<Time>,
    pub waiting_scores: Time,
}

impl Store {
    /// Call `save_call_cutoff` first.
    pub async fn expire_in_clickhouse(&self, cutoffs: Cutoffs) -> sqlx::Result<()> {
        let Some(server) = self.clickhouse.as_deref() else {
            return Ok(());
        };
        set_body_ttl(server, cutoffs.texts.map(|before| (cutoffs.now.0 - before.0) / DAY_MS)).await?;
        if let Some(before) = cutoffs.texts {
            drop_partitions(server, "call_bodies", "call_id", before.day()).await?;
            change_scores(server, "UPDATE reason = NULL", "reason IS NOT NULL", before).await?;
        }
        if let Some(before) = cutoffs.calls {
            drop_partitions(server, "calls", "id", before.floor(7 * DAY_MS)).await?;
            drop_partitions(server, "scores", "call_id", before.floor(7 * DAY_MS)).await?;
        }
        change_scores(server, "DELETE", "NOT is_counted", cutoffs.waiting_scores).await?;
        self.run_deletions().await
    }
}

async fn set_body_ttl(server: &ClickHouse, days: Option<i64>) -> sqlx::Result<()> {
    let sql =
        "SELECT engine_full FROM system.tables WHERE database = currentDatabase() AND name = 'call_bodies'";
    let Some(mut row) = server.fetch(sql, Revisions::Any).await?.pop() else { return Ok(()) };
    let engine: String = row.take("engine_full")?;
    // A day's bodies expire together, when the last of them does.
    let change = match days
        .filter(|days| *days <= MAX_TTL_DAYS)
        .map(|days| format!("TTL toDateTime(day, 'UTC') + toIntervalDay({})", days + 1))
    {
        Some(ttl) if !engine.contains(&ttl) => format!("MODIFY {ttl}"),
        None if engine.contains(" TTL ") => "REMOVE TTL".to_owned(),
        _ => return Ok(()),
    };
    server.execute(&*format!("ALTER TABLE call_bodies {change}")).await
}

/// `before` must be where a partition starts.
async fn drop_partitions(server: &ClickHouse, table: &str, column: &str, before: Time) -> sqlx::Result<()> {
    let oldest = format!("SELECT _partition_id AS name FROM {table} WHERE {column} < $1 LIMIT 1");
    while let Some(mut row) =
        server.fetch(Sql::new(&oldest, args![Call::first_id_at(before)]), Revisions::Any).await?.pop()
    {
        // By default ClickHouse refuses to drop more than 50 GB.
        let drop =
            format!("ALTER TABLE {table} DROP PARTITION ID $1 SETTINGS max_partition_size_to_drop = 0");
        server.execute(Sql::new(drop, args![row.take::<String>("name")?])).await?;
    }
    Ok(())
}

/// A change rewrites files, so it is made for whole days, and only if it is needed.
async fn change_scores(server: &ClickHouse, change: &str, condition: &str, before: Time) -> sqlx::Result<()> {
    let sql = |start: &str| {
        Sql::new(
            format!("{start} WHERE {condition} AND call_id < $1"),
            args![Call::first_id_at(before.day())],
        )
    };
    if server.fetch(sql("SELECT 1 FROM scores").push("LIMIT 1"), Revisions::Any).await?.is_empty() {
        return Ok(());
    }
    server.execute(sql(&format!("ALTER TABLE scores {change}"))).await
}
