//! Removes an end user's name and text from every table that can have them.

use std::collections::{BTreeSet, HashSet};

use uuid::Uuid;

use super::call_store::{CallTransaction, read_all};
use super::db::{Database, Lock, Row, Sql, args, columns, padded};
use super::learning::{latest_revision, next_revision};
use super::rollups::add_user_rollups;
use super::user_rollups;
use super::{Store, clusters, rows};
use crate::domain::call::{Call, Erasure, Rollups, Score};
use crate::domain::cluster::Example;
use crate::domain::evaluation::ExperimentSummary;
use crate::domain::prompt::Project;
use crate::util::time::Time;

columns!(Erasure { id, user_hash, created_at });

/// Continues a statement on `experiments`, with the project as `$1` and the user as `$2`.
const HAS_ITEMS: &str =
    "WHERE project = $1 AND snapshot_id IN (SELECT dataset_id FROM snapshot_items WHERE end_user = $2)";

/// A block without some of its calls.
pub struct Repacked {
    /// None if it has no other calls.
    pub block: Option<Vec<u8>>,
    pub unused_chunks: Vec<Uuid>,
}

impl Store {
    pub async fn erasures_since(&self, time: Time) -> sqlx::Result<Vec<Erasure>> {
        self.db.list(Sql::new("SELECT * FROM erasures WHERE created_at >= $1", args![time])).await
    }

    /// Oldest first, from every source.
    pub async fn calls_of_user(
        &self,
        project: &Project,
        user: &str,
        before: Time,
        limit: u32,
    ) -> sqlx::Result<Vec<Uuid>> {
        let sql = format!(
            "SELECT id FROM calls {} WHERE end_user = $1 AND project = $2 AND id < $3 ORDER BY id LIMIT $4",
            self.call_index_hint("calls_by_user")
        );
        // What has been erased must not be found again.
        self.deliver_outbox().await?;
        let rows =
            self.scan_calls(Sql::new(sql, args![user, project, Call::first_id_at(before), limit])).await?;
        rows.into_iter().map(|mut row| row.take("id")).collect()
    }

    /// An example of discovery knows its call only by the time at which that started.
    pub async fn erase_examples(&self, project: &Project, times: &HashSet<Time>) -> sqlx::Result<()> {
        let mut transaction = self.db.write().await?;
        transaction.lock(Lock::Rollups).await?;
        let sql = format!(
            "SELECT fingerprint, examples FROM clusters {} WHERE oldest_example_at <= $2 AND project = $1",
            self.index_hint("cluster_examples_by_age")
        );
        let mut changed = Vec::new();
        let visit = |mut row: Row| {
            let mut examples: Vec<Example> = row.take("examples")?;
            if examples.extract_if(.., |example| times.contains(&example.at)).count() > 0 {
                changed.push((row.take::<String>("fingerprint")?, examples));
            }
            Ok(())
        };
        transaction.for_each_row(Sql::new(sql, args![project, times.iter().max()]), visit).await?;
        let revision = next_revision(latest_revision(&mut transaction).await?);
        for (fingerprint, examples) in changed {
            let sql = "UPDATE clusters SET examples = $3, oldest_example_at = $4, revision = $5 WHERE project = $1 AND fingerprint = $2";
            let oldest = examples.iter().map(|example| example.at).min();
            transaction
                .execute(Sql::new(sql, args![project, fingerprint, examples, oldest, revision]))
                .await?;
        }
        transaction.commit().await
    }

    /// Erases the calls and their replays. `repack` gets a block, its ID and the calls, and returns what is left of the block.
    pub async fn erase_calls(
        &self,
        project: &Project,
        ids: &[Uuid],
        repack: impl Fn(&[u8], Uuid, &HashSet<Uuid>) -> std::io::Result<Repacked>,
    ) -> sqlx::Result<()> {
        let mut transaction = self.write_calls().await?;
        transaction.db.lock(Lock::Rollups).await?;
        let mut ids = ids.to_vec();
        for mut row in transaction
            .db
            .fetch(Sql::from("SELECT * FROM replay_pairs WHERE recorded_id").in_list(padded(&ids)))
            .await?
        {
            ids.push(row.take("replayed_id")?);
        }
        let rows = transaction.fetch(Sql::from("SELECT * FROM calls WHERE id").in_list(padded(&ids))).await?;
        let calls = rows.into_iter().map(rows::call).collect::<sqlx::Result<Vec<_>>>()?;

        let (erased, mut chunks) = (HashSet::from_iter(ids.iter().copied()), BTreeSet::new());
        let blocks = Vec::from_iter(BTreeSet::from_iter(
            calls.iter().map(|call| call.body_block_id.unwrap_or(call.id)),
        ));
        for mut row in transaction
            .fetch(Sql::from("SELECT * FROM call_bodies WHERE call_id").in_list(padded(&blocks)))
            .await?
        {
            let block = row.take("call_id")?;
            let repacked = repack(&row.take::<Vec<u8>>("packed")?, block, &erased)?;
            chunks.extend(repacked.unused_chunks);
            transaction.replace_bodies(&[block], repacked.block).await?;
        }
        transaction.replace_bodies(&Vec::from_iter(chunks), None).await?;
        let sql =
            "UPDATE calls SET end_user = NULL, session = NULL, conversation = NULL, bodies_in = $1 WHERE id";
        let body_block_id = Some(Erasure::NO_BODIES);
        let erase = |call: &Call| Call {
            user: None,
            session: None,
            conversation: None,
            body_block_id,
            ..call.clone()
        };
        let update = Sql::new(sql, args![body_block_id]).in_list(padded(&ids));
        transaction.update_calls(update, &Vec::from_iter(calls.iter().map(erase))).await?;
        transaction
            .delete_earlier_revisions("calls", &Vec::from_iter(calls.iter().map(|call| call.id)))
            .await?;
        let sql = Sql::from("SELECT * FROM scores WHERE call_id").in_list(padded(&ids));
        let mut scores: Vec<Score> = read_all(transaction.fetch(sql).await?)?;
        scores.iter_mut().for_each(|score| score.reason = None);
        transaction.save_scores(&scores).await?;
        transaction
            .delete_earlier_revisions("scores", &Vec::from_iter(scores.iter().map(|score| score.call_id)))
            .await?;

        let mut rollups = Rollups::default();
        calls.iter().for_each(|call| rollups.subtract(call));
        add_user_rollups(&mut transaction, &rollups).await?;
        // A row is below zero if its day's totals had expired.
        for key in rollups.users.keys() {
            let sql = "SELECT * FROM user_rollups WHERE source = $1 AND project = $2 AND hour = $3 AND end_user = $4 AND call_count <= 0";
            let select = Sql::new(sql, args![key.source, key.project, key.day, key.user]);
            user_rollups::remove(&mut transaction.db, select).await?;
        }
        self.erase_templates(&mut transaction, project, &calls).await?;
        transaction.commit().await
    }

    /// A template or a sample stays if someone else's call has all its text too.
    async fn erase_templates(
        &self,
        transaction: &mut CallTransaction,
        project: &Project,
        calls: &[Call],
    ) -> sqlx::Result<()> {
        let mut names = BTreeSet::from_iter(calls.iter().filter_map(|call| call.cluster.clone()));
        let sql = Sql::new(
            "SELECT parent FROM clusters WHERE project = $1 AND parent IS NOT NULL AND fingerprint",
            args![project],
        );
        for mut row in transaction.db.fetch(sql.in_list(padded(&Vec::from_iter(&names)))).await? {
            names.insert(row.take("parent")?);
        }
        let revision = next_revision(latest_revision(&mut transaction.db).await?);
        let (by_cluster, by_parent) =
            (self.call_index_hint("calls_by_cluster"), self.index_hint("clusters_by_parent"));
        let others = format!(
            "SELECT id FROM calls {by_cluster} WHERE project = $1 AND (bodies_in IS NULL OR bodies_in <> $2) AND cluster IS NOT NULL AND cluster"
        );
        let sql = "UPDATE clusters SET pattern = NULL, parameters = NULL, examples = '[]', oldest_example_at = NULL, revision = $3
             WHERE project = $1 AND fingerprint = $2 AND pattern IS NOT NULL";
        for name in &names {
            let members = clusters::members(&mut transaction.db, project, name).await?;
            let others = Sql::new(&others, args![project, Erasure::NO_BODIES]).in_list(padded(&members));
            // ClickHouse still has this transaction's calls as they were.
            let mut is_shared = false;
            for mut row in transaction.fetch(others.push("LIMIT").bind(calls.len() as i64 + 1)).await? {
                let id: Uuid = row.take("id")?;
                is_shared |= calls.iter().all(|call| call.id != id);
            }
            if !is_shared {
                transaction.db.execute(Sql::new(sql, args![project, name, revision])).await?;
            }
        }
        // Tools and parameters are those of one recent call. A cluster takes another sample's, until its next call brings new ones.
        let touched = |set: &str| {
            let sql = format!("UPDATE clusters SET revision = $2, {set} WHERE project = $1 AND fingerprint");
            Sql::new(sql, args![project, revision]).in_list(padded(&Vec::from_iter(&names)))
        };
        transaction.db.execute(touched("parameters = NULL, noted_at = 0")).await?;
        let others = format!(
            "parameters = (SELECT parameters FROM clusters AS sample {by_parent} WHERE sample.project = $1
             AND sample.parent = clusters.fingerprint AND sample.parameters IS NOT NULL ORDER BY sample.noted_at DESC LIMIT 1)"
        );
        transaction.db.execute(touched(&others)).await.map(drop)
    }

    /// A running experiment has the items in memory. Returns whether there was one.
    pub async fn cancel_experiments_on_user(&self, project: &Project, user: &str) -> sqlx::Result<bool> {
        let error = "A user's data was erased. Resume it to go on without their items.";
        let sql = format!(
            "UPDATE experiments SET status = 'cancelled', error = $3 {HAS_ITEMS} AND status = 'running'"
        );
        self.db.execute(Sql::new(sql, args![project, user, error])).await
    }

    /// The datasets' items that were copied from the user's calls, and what experiments made of them. Returns how many items.
    pub async fn erase_items(&self, project: &Project, user: &str) -> sqlx::Result<u64> {
        let mut transaction = self.db.write().await?;
        transaction.lock(Lock::Registry).await?;
        for mut row in transaction
            .fetch(Sql::new(format!("SELECT * FROM experiments {HAS_ITEMS}"), args![project, user]))
            .await?
        {
            let (id, snapshot_id): (Uuid, Uuid) = (row.take("id")?, row.take("snapshot_id")?);
            let sql = "DELETE FROM experiment_results WHERE experiment_id = $1
                 AND item_id IN (SELECT id FROM snapshot_items WHERE dataset_id = $2 AND end_user = $3)";
            transaction.execute(Sql::new(sql, args![id, snapshot_id, user])).await?;
            // An error may quote an output.
            let mut summary: ExperimentSummary = row.take("summary")?;
            summary
                .versions
                .iter_mut()
                .flat_map(|version| version.scores.values_mut())
                .for_each(|scores| scores.first_error = None);
            transaction
                .execute(Sql::new("UPDATE experiments SET summary = $2 WHERE id = $1", args![id, summary]))
                .await?;
        }
        let sql = "DELETE FROM snapshot_items WHERE end_user = $2 AND dataset_id IN (SELECT snapshot_id FROM experiments WHERE project = $1)";
        transaction.execute(Sql::new(sql, args![project, user])).await?;
        let sql = "UPDATE scoring_days SET last_error = NULL WHERE evaluator_id IN (SELECT id FROM evaluators WHERE project = $1)";
        transaction.execute(Sql::new(sql, args![project])).await?;

        let theirs = "FROM dataset_items WHERE end_user = $2 AND dataset_id IN (SELECT id FROM datasets WHERE project = $1)";
        let sql = format!("SELECT dataset_id, count(*) AS count {theirs} GROUP BY dataset_id");
        let mut total = 0;
        for mut row in transaction.fetch(Sql::new(sql, args![project, user])).await? {
            let (id, count): (Uuid, u32) = (row.take("dataset_id")?, row.take("count")?);
            let sql = "UPDATE datasets SET item_count = item_count - $2, updated_at = $3 WHERE id = $1";
            transaction.execute(Sql::new(sql, args![id, count, Time::now()])).await?;
            total += u64::from(count);
        }
        transaction.execute(Sql::new(format!("DELETE {theirs}"), args![project, user])).await?;
        transaction.commit().await.map(|()| total)
    }

    /// Old copies of rows, in ClickHouse and where SQLite allows it. On SQLite, this fails quietly if a long query is reading them.
    pub async fn purge_erased_rows(&self) {
        if let Err(cause) = self.run_deletions().await {
            tracing::warn!(%cause, "ClickHouse still has hidden copies of erased rows; trying again within an hour");
        }
        if let Database::Sqlite(file) = &*self.db {
            let _ = file.purge_erased_rows().await;
        }
    }
}
