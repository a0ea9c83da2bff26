//! Inserts a batch of calls and what they add to the rollups, in one transaction.

use std::collections::HashSet;

use sqlx::Row;
use sqlx::types::Json;
use uuid::Uuid;

use super::sql::Values;
use super::{Store, Transaction, arrivals, insert};
use crate::call::{Call, Record, Rollups, Totals};

impl Store {
    /// A call that is there already changes nothing, so a batch can be repeated. Bodies come packed.
    pub async fn insert_records(&self, records: &[Record]) -> sqlx::Result<()> {
        let mut transaction = self.begin().await?;
        let mut fresh = insert_calls(&mut transaction, records).await?;
        let records: Vec<&Record> = records.iter().filter(|record| fresh.remove(&record.call.id)).collect();

        let uses = records
            .iter()
            .flat_map(|record| record.call.prompts.iter().map(|prompt| (record.call.id, prompt)));
        insert(
            &mut transaction,
            "call_prompts (prompt_id, call_id, version)",
            "ON CONFLICT DO NOTHING",
            uses,
            |row, (call_id, prompt)| {
                row.push_bind(prompt.id).push_bind(call_id).push_bind(prompt.version);
            },
        )
        .await?;
        let with_bodies = records.iter().filter(|record| !record.bodies.is_empty());
        insert(
            &mut transaction,
            "call_bodies (call_id, packed)",
            "ON CONFLICT DO NOTHING",
            with_bodies,
            |row, record| {
                row.push_bind(record.call.id).push_bind(&record.bodies[..]);
            },
        )
        .await?;

        let mut rollups = Rollups::default();
        records.iter().for_each(|record| rollups.add(record));
        add_rollups(&mut transaction, &rollups).await?;
        note_sightings(&mut transaction, &rollups).await?;
        if !records.is_empty() {
            arrivals::note(
                &mut transaction,
                records.iter().flat_map(|record| record.call.id.into_bytes()).collect(),
            )
            .await?;
        }
        transaction.commit().await
    }
}

/// Gives the IDs that were new.
async fn insert_calls(transaction: &mut Transaction, records: &[Record]) -> sqlx::Result<HashSet<Uuid>> {
    let table = "calls (id, started_at, project, key_name, agent, end_user, session, endpoint, provider,
        model, stream, status, outcome, error_code, attempts, latency_us, ttft_us,
        input_tokens, output_tokens, cached_input_tokens, cache_write_tokens, reasoning_tokens,
        usage_source, cost, prompt_hash, fingerprint, prompt_name, prompt_version, prompts, source)";
    let calls = records.iter().map(|record| &record.call);
    let inserted = insert(transaction, table, "ON CONFLICT DO NOTHING RETURNING id", calls, |row, call| {
        bind_call(row, call)
    })
    .await?;
    inserted.iter().map(|row| row.try_get(0)).collect()
}

fn bind_call(row: &mut Values<'_>, call: &Call) {
    let (usage, prompt) = (call.usage, call.prompts.first());
    row.push_bind(call.id).push_bind(call.started_at()).push_bind(&call.project).push_bind(&call.key);
    row.push_bind(&call.agent).push_bind(&call.user).push_bind(&call.session);
    row.push_bind(&call.endpoint).push_bind(&call.provider).push_bind(&call.model).push_bind(call.stream);
    row.push_bind(call.status)
        .push_bind(call.outcome)
        .push_bind(&call.error_code)
        .push_bind(Json(&call.attempts));
    row.push_bind(call.latency_us).push_bind(call.ttft_us);
    row.push_bind(usage.map(|usage| usage.input)).push_bind(usage.map(|usage| usage.output));
    row.push_bind(usage.map(|usage| usage.cached_input)).push_bind(usage.map(|usage| usage.cache_write));
    row.push_bind(usage.map(|usage| usage.reasoning)).push_bind(call.usage_source).push_bind(call.cost);
    row.push_bind(&call.prompt_hash).push_bind(&call.fingerprint);
    row.push_bind(prompt.map(|prompt| &prompt.name))
        .push_bind(prompt.map(|prompt| prompt.version))
        .push_bind(Json(&call.prompts))
        .push_bind(call.source);
}

async fn add_rollups(transaction: &mut Transaction, rollups: &Rollups<'_>) -> sqlx::Result<()> {
    let keys = "source, project, hour, key_name, agent, endpoint, provider, model, outcome, prompt_name, prompt_version";
    add_totals(transaction, "usage_rollups", keys, rollups.usage.iter(), |row, key| {
        row.push_bind(key.source)
            .push_bind(key.project)
            .push_bind(key.hour)
            .push_bind(key.key)
            .push_bind(key.agent)
            .push_bind(key.endpoint);
        row.push_bind(key.provider)
            .push_bind(key.model)
            .push_bind(key.outcome)
            .push_bind(key.prompt_name)
            .push_bind(key.prompt_version);
    })
    .await?;
    add_totals(
        transaction,
        "version_rollups",
        "prompt_id, project, hour, version",
        rollups.versions.iter(),
        |row, key| {
            row.push_bind(key.prompt_id).push_bind(key.project).push_bind(key.hour).push_bind(key.version);
        },
    )
    .await?;
    add_totals(
        transaction,
        "cluster_rollups",
        "project, fingerprint, hour, agent, model",
        rollups.clusters.iter(),
        |row, key| {
            row.push_bind(key.project)
                .push_bind(key.fingerprint)
                .push_bind(key.hour)
                .push_bind(key.agent)
                .push_bind(key.model);
        },
    )
    .await?;
    let table = "version_timings (prompt_id, project, hour, version, timing, bucket, call_count)";
    let add = "ON CONFLICT (prompt_id, project, hour, version, timing, bucket)
        DO UPDATE SET call_count = version_timings.call_count + excluded.call_count";
    insert(transaction, table, add, rollups.timings.iter(), |row, ((key, timing, bucket), count)| {
        row.push_bind(key.prompt_id).push_bind(key.project).push_bind(key.hour).push_bind(key.version);
        row.push_bind(timing).push_bind(bucket).push_bind(count);
    })
    .await
    .map(drop)
}

async fn note_sightings(transaction: &mut Transaction, rollups: &Rollups<'_>) -> sqlx::Result<()> {
    let table = "clusters (project, fingerprint, prompt_hash, sample, first_seen, last_seen)";
    let merge = "ON CONFLICT (project, fingerprint) DO UPDATE SET
        prompt_hash = excluded.prompt_hash, sample = excluded.sample,
        first_seen = min(clusters.first_seen, excluded.first_seen),
        last_seen = max(clusters.last_seen, excluded.last_seen)";
    insert(transaction, table, merge, rollups.sightings.iter(), |row, ((project, fingerprint), sighting)| {
        let Record { call, sample, .. } = sighting.latest;
        row.push_bind(project)
            .push_bind(fingerprint)
            .push_bind(call.prompt_hash.as_deref().unwrap_or_default());
        row.push_bind((!sample.is_empty()).then_some(&sample[..]))
            .push_bind(sighting.first_seen)
            .push_bind(call.started_at());
    })
    .await
    .map(drop)
}

async fn add_totals<'a, K: Sync + 'a>(
    transaction: &mut Transaction,
    table: &str,
    keys: &str,
    rows: impl Iterator<Item = (&'a K, &'a Totals)>,
    bind_key: impl Fn(&mut Values<'_>, &K),
) -> sqlx::Result<()> {
    let sums =
        Totals::COLUMNS.map(|column| format!("{column} = {table}.{column} + excluded.{column}")).join(", ");
    let table = format!("{table} ({keys}, {})", Totals::COLUMNS.join(", "));
    insert(
        transaction,
        &table,
        &format!("ON CONFLICT ({keys}) DO UPDATE SET {sums}"),
        rows,
        |row, (key, totals)| {
            bind_key(row, key);
            for value in totals.values() {
                row.push_bind(value);
            }
        },
    )
    .await
    .map(drop)
}
