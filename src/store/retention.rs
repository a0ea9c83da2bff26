//! Deletes expired data. Each function removes one partition or one small batch, so that writers do not wait long, and
//! returns whether there may be more.

use std::collections::HashSet;

use uuid::Uuid;

use super::db::{Database, Lock, Sql, args};
use super::partitions::{BODIES, CALLS};
use super::{Store, user_rollups};
use crate::domain::call::{Call, PromptUse};
use crate::util::time::Time;

const BATCH: u32 = 500;
/// The row of `jobs` that holds the latest cutoff for calls.
const CALL_CUTOFF: &str = "call cutoff";

impl Store {
    /// Returns true for exactly one replica, and only if none has started the job since `since`.
    pub async fn claim_job(&self, name: &str, since: Time) -> sqlx::Result<bool> {
        self.claim_job_at(name, Time::now(), since).await
    }

    pub(super) async fn claim_job_at(&self, name: &str, now: Time, since: Time) -> sqlx::Result<bool> {
        let sql = "INSERT INTO jobs VALUES ($1, $2)
             ON CONFLICT (name) DO UPDATE SET started_at = $2 WHERE jobs.started_at < $3";
        self.db.execute(Sql::new(sql, args![name, now, since])).await
    }

    /// Calls that started before this may have been deleted.
    pub async fn calls_expired_before(&self) -> sqlx::Result<Option<Time>> {
        self.job_time(CALL_CUTOFF).await
    }

    pub(super) async fn job_time(&self, name: &str) -> sqlx::Result<Option<Time>> {
        let sql = Sql::new("SELECT started_at FROM jobs WHERE name = $1", args![name]);
        self.db.fetch(sql).await?.pop().map(|mut row| row.take("started_at")).transpose()
    }

    /// Call this before `expire_calls`.
    pub async fn save_call_cutoff(&self, cutoff: Time) -> sqlx::Result<()> {
        let sql = "INSERT INTO jobs VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET started_at = $2 WHERE jobs.started_at < $2";
        self.db.execute(Sql::new(sql, args![CALL_CUTOFF, cutoff])).await.map(drop)
    }

    /// A day's chunks expire at its end, and an erasure finds them through the calls and their blocks. So a day that
    /// has chunks expires whole.
    async fn first_kept_id(&self, before: Time) -> sqlx::Result<Uuid> {
        let [first, end] = [1, 0].map(|early| Call::first_id_at(Time(before.day().plus_days(1).0 - early)));
        let sql = Sql::new(
            "SELECT call_id FROM call_bodies WHERE call_id >= $1 AND call_id < $2 LIMIT 1",
            args![first, end],
        );
        Ok(Call::first_id_at(if self.db.fetch(sql).await?.is_empty() { before } else { before.day() }))
    }

    /// Bodies, and the texts that discovery keeps.
    pub async fn expire_bodies(&self, before: Time) -> sqlx::Result<bool> {
        let bodies = "DELETE FROM call_bodies WHERE call_id IN (SELECT call_id FROM call_bodies WHERE call_id < $1 LIMIT $2)";
        let samples = "UPDATE clusters SET pattern = NULL, parameters = NULL WHERE (project, fingerprint) IN
             (SELECT project, fingerprint FROM clusters WHERE last_seen < $1 AND pattern IS NOT NULL LIMIT $2)";
        let examples =
            "UPDATE clusters SET examples = '[]', oldest_example_at = NULL WHERE (project, fingerprint) IN
             (SELECT project, fingerprint FROM clusters WHERE oldest_example_at < $1 LIMIT $2)";
        let had_bodies = match *self.db {
            Database::Sqlite(_) => {
                let end = self.first_kept_id(before).await?;
                self.db.execute(Sql::new(bodies, args![end, BATCH / 10])).await?
            }
            Database::Postgres(_) => self.drop_partition(BODIES, before).await?,
        };
        let mut transaction = self.db.write().await?;
        transaction.lock(Lock::Rollups).await?;
        let had_texts = transaction.execute(Sql::new(examples, args![before, BATCH])).await?
            || transaction.execute(Sql::new(samples, args![before, BATCH])).await?;
        transaction.commit().await.map(|()| had_bodies || had_texts)
    }

    /// Deliveries that have ended. Their audit entries stay.
    pub async fn expire_deliveries(&self, before: Time) -> sqlx::Result<bool> {
        let sql = "DELETE FROM deliveries WHERE (webhook_id, event_id) IN (SELECT webhook_id, event_id FROM deliveries
                 WHERE next_attempt_at IS NULL AND last_attempt_at < $1 LIMIT $2)";
        self.db.execute(Sql::new(sql, args![before, BATCH])).await
    }

    /// A user who returns after this counts as a new user in a guard's sums.
    pub async fn expire_split_units(&self, before: Time) -> sqlx::Result<bool> {
        let sql = "DELETE FROM split_units WHERE (event_id, unit, version) IN
             (SELECT event_id, unit, version FROM split_units WHERE updated_at < $1 LIMIT $2)";
        self.db.execute(Sql::new(sql, args![before, BATCH])).await
    }

    /// The calls themselves. The rollups keep their totals.
    pub async fn expire_calls(&self, before: Time) -> sqlx::Result<bool> {
        if matches!(*self.db, Database::Postgres(_)) {
            return Ok(
                self.drop_partition(CALLS[0], before).await? || self.drop_partition(CALLS[1], before).await?
            );
        }
        let end = self.first_kept_id(before).await?;
        let mut transaction = self.db.write().await?;
        let sql = "DELETE FROM calls WHERE id IN (SELECT id FROM calls WHERE id < $1 ORDER BY id LIMIT $2)
             RETURNING id, prompts";
        let (mut last_id, mut prompt_ids) = (None::<Uuid>, HashSet::new());
        for mut row in transaction.fetch(Sql::new(sql, args![end, BATCH])).await? {
            last_id = last_id.max(row.take("id")?);
            prompt_ids.extend(row.take::<Vec<PromptUse>>("prompts")?.iter().map(|prompt| prompt.id));
        }
        for prompt_id in prompt_ids {
            let sql = "DELETE FROM call_prompts WHERE prompt_id = $1 AND call_id <= $2";
            transaction.execute(Sql::new(sql, args![prompt_id, last_id])).await?;
        }
        transaction.commit().await.map(|()| last_id.is_some())
    }

    /// They name users, so they go with the calls. The day of `before` goes too, since it has lost some of its calls.
    pub async fn expire_user_rollups(&self, before: Time) -> sqlx::Result<bool> {
        let sql = "SELECT * FROM user_rollups WHERE hour < $1 AND end_user <> '' LIMIT $2";
        let mut transaction = self.db.write().await?;
        transaction.lock(Lock::Rollups).await?;
        let had_any =
            user_rollups::remove(&mut transaction, Sql::new(sql, args![before, 10 * BATCH])).await?;
        transaction.commit().await.map(|()| had_any)
    }

    pub async fn expire_erasures(&self, before: Time) -> sqlx::Result<bool> {
        self.db.execute(Sql::new("DELETE FROM erasures WHERE created_at < $1", args![before])).await
    }

    pub async fn expire_scores(&self, before: Time) -> sqlx::Result<bool> {
        let sql =
            "DELETE FROM scores WHERE call_id IN (SELECT call_id FROM scores WHERE call_id < $1 LIMIT $2)";
        self.db.execute(Sql::new(sql, args![Call::first_id_at(before), BATCH])).await
    }

    /// An evaluator's reason may quote the call, so it expires with the bodies.
    pub async fn expire_score_reasons(&self, before: Time) -> sqlx::Result<bool> {
        let sql = "UPDATE scores SET reason = NULL WHERE call_id IN
             (SELECT call_id FROM scores WHERE reason IS NOT NULL AND call_id < $1 LIMIT $2)";
        self.db.execute(Sql::new(sql, args![Call::first_id_at(before), BATCH])).await
    }

    /// Scores whose calls never arrived.
    pub async fn expire_waiting_scores(&self, before: Time) -> sqlx::Result<bool> {
        let sql = "DELETE FROM scores WHERE NOT is_counted AND call_id IN
             (SELECT call_id FROM scores WHERE NOT is_counted AND call_id < $1 LIMIT $2)";
        self.db.execute(Sql::new(sql, args![Call::first_id_at(before), BATCH])).await
    }

    /// Clusters whose calls have all expired. There can be one for each call, so they must be deleted too.
    pub async fn expire_clusters(&self, before: Time) -> sqlx::Result<bool> {
        let mut transaction = self.db.write().await?;
        transaction.lock(Lock::Rollups).await?;
        let old = "WHERE (project, fingerprint) IN (SELECT project, fingerprint FROM clusters
             WHERE last_seen < $1 AND pattern IS NULL ORDER BY last_seen, project, fingerprint LIMIT $2)";
        transaction
            .execute(Sql::new(format!("DELETE FROM cluster_rollups {old}"), args![before, BATCH]))
            .await?;
        let had_any = transaction
            .execute(Sql::new(format!("DELETE FROM clusters {old}"), args![before, BATCH]))
            .await?;
        transaction.commit().await.map(|()| had_any)
    }
}
