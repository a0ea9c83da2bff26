//! Inserts a batch of calls and what they add to the rollups, in one transaction.

use std::collections::HashSet;

use uuid::Uuid;

use super::db::{Columns, Lock, Session, Value, args};
use super::learning::keeping_span;
use super::{Store, arrivals, calls};
use crate::call::{Record, Rollups, Totals};
use crate::time::Time;

pub(super) const USE_COLUMNS: &[&str] = &["prompt_id", "call_id", "version"];
const USAGE_KEY: &[&str] = &[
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
const VERSION_KEY: &[&str] = &["prompt_id", "project", "hour", "version"];
const TIMING_KEY: &[&str] = &["prompt_id", "project", "hour", "version", "timing", "bucket"];
const CLUSTER_KEY: &[&str] = &["project", "fingerprint", "hour", "agent", "model"];

impl Store {
    /// A call that is there already changes nothing, so a batch can be repeated. Bodies come packed.
    pub async fn insert_records(&self, records: &[Record]) -> sqlx::Result<()> {
        let days: HashSet<Time> = records.iter().map(|record| record.call.started_at().day()).collect();
        let inserting = async {
            self.make_partitions(&days).await?;
            let mut session = self.db.write().await?;
            let fresh = insert_calls(&mut session, records).await?;
            if !fresh.is_empty() {
                // Every replica adds to the same few rows, and would otherwise deadlock over them.
                session.lock(Lock::Rollups).await?;
                let mut rollups = Rollups::default();
                fresh.iter().for_each(|record| rollups.add(&record.call));
                add_rollups(&mut session, &rollups).await?;
                arrivals::note(&mut session, fresh.iter().flat_map(|own| own.call.id.into_bytes()).collect())
                    .await?;
            }
            session.commit().await
        };
        // Another replica may have dropped a partition.
        inserting.await.inspect_err(|_| self.partitions.clear())
    }
}

/// Gives the records that were new.
async fn insert_calls<'a>(session: &mut Session, records: &'a [Record]) -> sqlx::Result<Vec<&'a Record>> {
    let rows = records.iter().map(|record| calls::row_of(&record.call)).collect();
    let inserted =
        session.insert("calls", &calls::column_names(), rows, "ON CONFLICT DO NOTHING RETURNING id").await?;
    let mut ids =
        inserted.into_iter().map(|mut row| row.take("id")).collect::<sqlx::Result<HashSet<Uuid>>>()?;
    let fresh: Vec<&Record> = records.iter().filter(|record| ids.remove(&record.call.id)).collect();
    let (mut uses, mut bodies) = (Vec::new(), Vec::new());
    for Record { call, bodies: packed, .. } in &fresh {
        uses.extend(call.prompts.iter().map(|prompt| args![prompt.id, call.id, prompt.version]));
        bodies.extend((!packed.is_empty()).then(|| args![call.id, **packed]));
    }
    session.insert("call_prompts", USE_COLUMNS, uses, "ON CONFLICT DO NOTHING").await?;
    session.insert("call_bodies", &["call_id", "packed"], bodies, "ON CONFLICT DO NOTHING").await?;
    Ok(fresh)
}

pub(super) async fn add_rollups(session: &mut Session, rollups: &Rollups<'_>) -> sqlx::Result<()> {
    for (table, usage) in [("usage_rollups", &rollups.usage), ("daily_usage_rollups", &rollups.daily_usage())]
    {
        let rows = with_totals(usage, |key| {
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
        add(session, table, USAGE_KEY, Totals::NAMES, rows).await?;
    }
    let rows = with_totals(&rollups.versions, |key| args![key.prompt_id, key.project, key.hour, key.version]);
    add(session, "version_rollups", VERSION_KEY, Totals::NAMES, rows).await?;
    for (table, timings) in
        [("version_timings", &rollups.timings), ("daily_version_timings", &rollups.daily_timings())]
    {
        let mut rows = Vec::new();
        for ((key, timing, bucket), count) in timings {
            rows.push(args![key.prompt_id, key.project, key.hour, key.version, timing, bucket, count]);
        }
        add(session, table, TIMING_KEY, &["call_count"], rows).await?;
    }
    let rows = with_totals(&rollups.clusters, |key| {
        args![key.project, key.fingerprint, key.hour, key.agent, key.model]
    });
    add(session, "cluster_rollups", CLUSTER_KEY, Totals::NAMES, rows).await?;
    let rows = Vec::from_iter(rollups.key_spend.iter().map(|((day, key_id), cost)| args![day, key_id, cost]));
    add(session, "key_spend", &["day", "key_id"], &["cost"], rows).await?;
    note_spans(session, rollups).await
}

async fn note_spans(session: &mut Session, rollups: &Rollups<'_>) -> sqlx::Result<()> {
    let mut rows = Vec::new();
    for ((project, fingerprint), own) in &rollups.spans {
        rows.push(args![
            project,
            fingerprint,
            own.prompt_hash,
            own.first_seen,
            own.last_seen,
            own.call_count
        ]);
    }
    let merge = format!("{}, call_count = clusters.call_count + excluded.call_count", keeping_span(session));
    let columns = ["project", "fingerprint", "prompt_hash", "first_seen", "last_seen", "call_count"];
    session.insert("clusters", &columns, rows, &merge).await.map(drop)
}

fn with_totals<'a, K: 'a>(
    totals: impl IntoIterator<Item = (&'a K, &'a Totals)>,
    key: impl Fn(&K) -> Vec<Value>,
) -> Vec<Vec<Value>> {
    totals.into_iter().map(|(own, totals)| key(own).into_iter().chain(totals.values()).collect()).collect()
}

/// Adds each row's `counts` to those of the row with its `key`.
async fn add(
    session: &mut Session,
    table: &str,
    key: &[&str],
    counts: &[&str],
    rows: Vec<Vec<Value>>,
) -> sqlx::Result<()> {
    let sums: Vec<_> =
        counts.iter().map(|column| format!("{column} = {table}.{column} + excluded.{column}")).collect();
    let clause = format!("ON CONFLICT ({}) DO UPDATE SET {}", key.join(", "), sums.join(", "));
    session.insert(table, &[key, counts].concat(), rows, &clause).await.map(drop)
}
