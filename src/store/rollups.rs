//! Adds to the hourly and daily totals.

use std::collections::BTreeMap;

use super::call_store::CallTransaction;
use super::db::{Columns, DbTransaction, Sql, Value, adding_clause, args};
use super::learning::upsert_seen_clause;
use super::user_rollups;
use crate::domain::call::{Call, Rollups, Totals};
use crate::util::time::Time;

pub(super) const USAGE_KEY: &[&str] = &[
    "source",
    "project",
    "hour",
    "key_name",
    "agent",
    "endpoint",
    "provider",
    "model",
    "outcome",
    "prompt_name",
    "prompt_version",
];
pub(super) const VERSION_KEY: &[&str] = &["prompt_id", "project", "hour", "version"];
pub(super) const TIMING_KEY: &[&str] = &["prompt_id", "project", "hour", "version", "timing", "bucket"];
const CLUSTER_KEY: &[&str] = &["project", "fingerprint", "hour", "agent", "model"];

pub(super) async fn add_rollups(
    transaction: &mut CallTransaction,
    rollups: &Rollups<'_>,
) -> sqlx::Result<()> {
    for (table, usage) in [("usage_rollups", &rollups.usage), ("daily_usage_rollups", &rollups.daily_usage())]
    {
        let rows = with_totals(sorted_by(usage, |key| key.prompt_name), |key| {
            args![
                key.source,
                key.project,
                key.hour,
                key.key,
                key.agent,
                key.endpoint,
                key.provider,
                key.model,
                key.outcome,
                key.prompt_name,
                key.prompt_version
            ]
        });
        transaction.add(table, USAGE_KEY, Totals::NAMES, rows).await?;
    }
    let rows = with_totals(sorted_by(&rollups.versions, |key| key.prompt_id.as_u128()), |key| {
        args![key.prompt_id, key.project, key.hour, key.version]
    });
    transaction.add("version_rollups", VERSION_KEY, Totals::NAMES, rows).await?;
    for (table, timings) in
        [("version_timings", &rollups.timings), ("daily_version_timings", &rollups.daily_timings())]
    {
        let mut rows = Vec::new();
        for ((key, timing, bucket), count) in sorted_by(timings, |(key, ..)| key.prompt_id.as_u128()) {
            rows.push(args![key.prompt_id, key.project, key.hour, key.version, timing, bucket, count]);
        }
        transaction.add(table, TIMING_KEY, &["call_count"], rows).await?;
    }
    let rows = Vec::from_iter(rollups.key_spend.iter().map(|((day, key_id), cost)| args![day, key_id, cost]));
    transaction.db.add("key_spend", &["day", "key_id"], &["cost"], rows).await?;
    add_user_rollups(transaction, rollups).await?;
    add_cluster_rollups(&mut transaction.db, rollups).await
}

/// ClickHouse sums a user's calls when it is asked, so an erasure has no totals to rewrite there.
pub(super) async fn add_user_rollups(
    transaction: &mut CallTransaction,
    rollups: &Rollups<'_>,
) -> sqlx::Result<()> {
    if transaction.is_clickhouse() {
        return Ok(());
    }
    user_rollups::add(&mut transaction.db, &rollups.users).await
}

/// Deletes the rows that calls have left, from the day of `first` to the hour of `last`. ClickHouse does that itself.
pub(super) async fn delete_empty_usage(
    transaction: &mut CallTransaction,
    first: &Call,
    last: &Call,
) -> sqlx::Result<()> {
    if transaction.is_clickhouse() {
        return Ok(());
    }
    for table in ["usage_rollups", "daily_usage_rollups"] {
        let sql = format!(
            "DELETE FROM {table} WHERE source = $1 AND project = $2 AND hour >= $3 AND hour <= $4 AND call_count = 0"
        );
        let values = args![first.source, first.project, first.started_at().day(), last.started_at()];
        transaction.db.execute(Sql::new(sql, values)).await?;
    }
    Ok(())
}

/// A cluster's own row holds its text, and is slow to rewrite. So it is updated only until a row of its totals has two
/// calls. That tells whether it recurs, and keeps its `last_seen` within an hour.
async fn add_cluster_rollups(transaction: &mut DbTransaction, rollups: &Rollups<'_>) -> sqlx::Result<()> {
    let activity_of = |project, fingerprint| rollups.cluster_activity.get_key_value(&(project, fingerprint));
    let rows = with_totals(sorted_by(&rollups.clusters, |key| key.fingerprint), |key| {
        let last_seen =
            activity_of(key.project, key.fingerprint).map_or(Time(0), |(_, activity)| activity.last_seen);
        args![key.project, key.fingerprint, key.hour, key.agent, key.model, last_seen]
    });
    let clause = format!(
        "{}, last_seen = {}(cluster_rollups.last_seen, excluded.last_seen) RETURNING project, fingerprint, call_count",
        adding_clause("cluster_rollups", CLUSTER_KEY, Totals::NAMES),
        transaction.least_and_greatest().1
    );
    let names = [CLUSTER_KEY, &["last_seen"], Totals::NAMES].concat();
    let mut counts = Vec::<(String, String, i64)>::new();
    for mut row in transaction.insert("cluster_rollups", &names, rows, &clause).await? {
        counts.push((row.take("project")?, row.take("fingerprint")?, row.take("call_count")?));
    }
    let due = BTreeMap::from_iter(counts.iter().filter_map(|(project, fingerprint, count)| {
        activity_of(project, fingerprint).filter(|(_, activity)| count - activity.call_count < 2)
    }));
    let mut rows = Vec::new();
    for ((project, fingerprint), activity) in due {
        rows.push(args![
            project,
            fingerprint,
            activity.prompt_hash,
            activity.first_seen,
            activity.last_seen,
            activity.call_count
        ]);
    }
    let merge = format!(
        "{}, call_count = clusters.call_count + excluded.call_count",
        upsert_seen_clause(transaction)
    );
    let columns = ["project", "fingerprint", "prompt_hash", "first_seen", "last_seen", "call_count"];
    transaction.insert("clusters", &columns, rows, &merge).await.map(drop)
}

/// Sorts by the most varied part of the key. That is close enough to index order for each page to be read once.
fn sorted_by<'a, K, V, P: Ord>(
    entries: impl IntoIterator<Item = (&'a K, &'a V)>,
    part: impl Fn(&K) -> P,
) -> Vec<(&'a K, &'a V)> {
    let mut entries = Vec::from_iter(entries);
    entries.sort_by_cached_key(|(key, _)| part(key));
    entries
}

fn with_totals<'a, K: 'a>(
    totals: impl IntoIterator<Item = (&'a K, &'a Totals)>,
    key: impl Fn(&K) -> Vec<Value>,
) -> Vec<Vec<Value>> {
    totals
        .into_iter()
        .map(|(rollup_key, totals)| key(rollup_key).into_iter().chain(totals.values()).collect())
        .collect()
}
