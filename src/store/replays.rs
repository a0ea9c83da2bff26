//! Replays. They are in the database so that any replica can show or cancel one.

use uuid::Uuid;

use super::Store;
use super::db::{Sql, args, columns};
use crate::domain::call::{Call, Replay, RunStatus};
use crate::domain::prompt::Project;
use crate::util::time::Time;

columns!(Replay {
    id,
    project,
    prompt_id,
    prompt_name,
    version,
    status,
    call_count,
    skipped, missing_variables as "missing",
    estimated_cost,
    max_cost,
    progress,
    created_by,
    updated_at
});

#[derive(Debug, Default)]
pub struct ReplayFilter {
    pub id: Option<Uuid>,
    pub prompt_id: Option<Uuid>,
    pub before_id: Option<Uuid>,
}

impl Store {
    pub async fn add_replay(&self, replay: &Replay) -> sqlx::Result<()> {
        let mut transaction = self.db.write().await?;
        transaction.save("replays", replay).await?;
        transaction.commit().await
    }

    /// Newest first.
    pub async fn replays(
        &self,
        project: &Project,
        filter: &ReplayFilter,
        limit: u32,
    ) -> sqlx::Result<Vec<Replay>> {
        let sql = Sql::new("SELECT * FROM replays WHERE project = $1", args![project]);
        let sql =
            sql.and("id =", filter.id).and("prompt_id =", filter.prompt_id).and("id <", filter.before_id);
        self.db.list(sql.newest_first("id", limit)).await
    }

    /// Saves the progress, and pairs of a recorded call and its replayed call. Returns the status. A cancelled replay
    /// stays cancelled.
    pub async fn advance_replay(&self, replay: &Replay, pairs: &[(Uuid, Uuid)]) -> sqlx::Result<RunStatus> {
        let mut transaction = self.db.write().await?;
        let sql = "UPDATE replays SET progress = $2, updated_at = $3,
             status = CASE WHEN status = 'running' THEN $4 ELSE status END WHERE id = $1 RETURNING status";
        let status = transaction
            .scalar(Sql::new(sql, args![replay.id, replay.progress, Time::now(), replay.status]))
            .await?;
        let rows = pairs.iter().map(|(recorded, replayed)| args![replay.id, recorded, replayed]).collect();
        transaction
            .insert(
                "replay_pairs",
                &["replay_id", "recorded_id", "replayed_id"],
                rows,
                "ON CONFLICT DO NOTHING",
            )
            .await?;
        transaction.commit().await.map(|()| status)
    }

    pub async fn cancel_replay(&self, id: Uuid) -> sqlx::Result<bool> {
        self.db
            .execute(Sql::new(
                "UPDATE replays SET status = 'cancelled' WHERE id = $1 AND status = 'running'",
                args![id],
            ))
            .await
    }

    /// The newest recorded call first.
    pub async fn replay_pairs(
        &self,
        id: Uuid,
        before: Option<Uuid>,
        limit: u32,
    ) -> sqlx::Result<Vec<(Uuid, Uuid)>> {
        let sql = Sql::new("SELECT * FROM replay_pairs WHERE replay_id = $1", args![id])
            .and("recorded_id <", before);
        let rows = self.db.fetch(sql.newest_first("recorded_id", limit)).await?;
        rows.into_iter().map(|mut row| Ok((row.take("recorded_id")?, row.take("replayed_id")?))).collect()
    }

    /// Returns whether there may be more.
    pub async fn expire_replays(&self, before: Time) -> sqlx::Result<bool> {
        let sql = "DELETE FROM replays WHERE id IN (SELECT id FROM replays WHERE id < $1 LIMIT 1)";
        self.db.execute(Sql::new(sql, args![Call::first_id_at(before)])).await
    }
}
