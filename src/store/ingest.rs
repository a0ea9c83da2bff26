//! Inserts a batch of calls and what they add to the rollups, in one transaction.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use uuid::Uuid;

use super::GENERATION_CALLS;
use super::db::{DbTransaction, Lock, Sql, Value, args, padded};
use super::rollups::add_rollups;
use super::{
    PackedBodies, Settlement, Store, call_feed, live_scoring, provider_jobs, provider_objects, rows, samples,
};
use crate::domain::call::{Call, CallRecord, Rollups};
use crate::domain::prompt::Catalog;
use crate::util::time::Time;

impl Store {
    /// Inserts all the records or none. A duplicate call is a data error, so nothing is counted twice. `salt`
    /// identifies the run whose journal has the records.
    pub async fn insert_records(
        &self,
        records: &[CallRecord],
        bodies: PackedBodies,
        salt: u32,
        catalog: &Catalog,
    ) -> sqlx::Result<Vec<Settlement>> {
        if records.is_empty() {
            return Ok(Vec::new());
        }
        let calls: Vec<&Call> = records.iter().map(|record| &record.call).collect();
        let inserting = async {
            let mut transaction = self.write_new_calls(&calls, bodies).await?;
            let mut rollups = Rollups::default();
            calls.iter().for_each(|call| rollups.add(call));
            // Every replica adds to the same few rows, and would deadlock without this lock.
            transaction.db.lock(Lock::Rollups).await?;
            add_rollups(&mut transaction, &rollups).await?;
            samples::count_new(&mut transaction, &calls).await?;
            let mut settlements = Vec::new();
            for (call, link) in calls.iter().filter_map(|call| Some((call, call.job.as_ref()?))) {
                settlements.extend(provider_jobs::settle(&mut transaction, call, link).await?);
            }
            let db = &mut transaction.db;
            call_feed::append(db, calls.iter().flat_map(|call| call.id.into_bytes()).collect()).await?;
            live_scoring::enqueue(db, &calls, catalog).await?;
            provider_objects::save(db, &calls).await?;
            let progress = "INSERT INTO journal_progress VALUES ($1, $2)
                 ON CONFLICT (salt) DO UPDATE SET stored_until = $2 WHERE journal_progress.stored_until < $2";
            db.execute(Sql::new(progress, args![salt, calls.iter().map(|call| call.ended_at()).max()]))
                .await?;
            transaction.commit().await.map(|()| settlements)
        };
        // Another replica may have dropped a partition.
        inserting.await.inspect_err(|_| self.partitions.clear())
    }

    /// Begins a transaction in the database.
    pub(super) async fn insert_calls_and_bodies(
        &self,
        calls: &[&Call],
        PackedBodies { blocks, chunks }: PackedBodies,
    ) -> sqlx::Result<DbTransaction> {
        let mut days: Vec<Time> = calls.iter().map(|call| call.started_at().day()).collect();
        days.dedup();
        self.make_partitions(&days.into_iter().collect()).await?;
        let mut transaction = self.db.write().await?;
        rows::insert_calls(&mut transaction, calls, self.generation(calls)).await?;
        let blocks = blocks.into_iter().flat_map(|(id, packed)| [Value::Uuid(id), Value::Blob(packed)]);
        transaction.insert_with_shared("call_bodies", &["call_id", "packed"], Vec::new(), blocks).await?;
        let chunks =
            chunks.into_iter().map(|(id, packed)| vec![Value::Uuid(id), Value::Blob(packed)]).collect();
        transaction.insert("call_bodies", &["call_id", "packed"], chunks, "ON CONFLICT DO NOTHING").await?;
        Ok(transaction)
    }

    /// When the last stored call from the journal with this salt ended.
    pub async fn journal_progress(&self, salt: u32) -> sqlx::Result<Option<Time>> {
        let sql = Sql::new("SELECT stored_until FROM journal_progress WHERE salt = $1", args![salt]);
        self.db.fetch(sql).await?.pop().map(|mut row| row.take("stored_until")).transpose()
    }

    pub async fn stored_among(&self, records: &[CallRecord]) -> sqlx::Result<HashSet<Uuid>> {
        self.stored_calls(&Vec::from_iter(records.iter().map(|record| record.call.id))).await
    }

    /// A call that was stored before the change to ClickHouse counts too, since `migrate` copies it with its totals.
    pub(super) async fn stored_calls(&self, ids: &[Uuid]) -> sqlx::Result<HashSet<Uuid>> {
        let mut stored = self.ids_among("calls", ids).await?;
        if let (Some(earlier), Some(first)) = (self.pre_clickhouse_store(), ids.iter().min())
            && !self
                .db
                .fetch(Sql::new("SELECT id FROM calls WHERE id >= $1 LIMIT 1", args![first]))
                .await?
                .is_empty()
        {
            stored.extend(earlier.ids_among("calls", ids).await?);
        }
        Ok(stored)
    }

    pub async fn stored_chunks(&self, ids: &[Uuid]) -> sqlx::Result<HashSet<Uuid>> {
        self.ids_among("(SELECT call_id AS id FROM call_bodies) AS chunks", ids).await
    }

    pub(super) async fn ids_among(&self, table: &str, ids: &[Uuid]) -> sqlx::Result<HashSet<Uuid>> {
        let mut found = HashSet::new();
        for chunk in ids.chunks(512) {
            for mut row in self
                .fetch_calls(Sql::from("SELECT id FROM").push(table).push("WHERE id").in_list(padded(chunk)))
                .await?
            {
                found.insert(row.take("id")?);
            }
        }
        Ok(found)
    }

    /// The generation under which these calls' hashes are indexed, if their texts vary.
    fn generation(&self, calls: &[&Call]) -> i64 {
        let varying = calls.iter().filter(|call| rows::differs_from_cluster(call)).count();
        self.varying_calls.fetch_add(varying as i64, Ordering::Relaxed) / GENERATION_CALLS
    }
}
