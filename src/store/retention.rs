//! Deletes what is past its time. Each call removes one small batch, so that writers wait little,
//! and says whether there may be more.

use std::collections::HashSet;

use sqlx::types::Json;
use uuid::Uuid;

use super::Store;
use crate::call::{Call, PromptUse};
use crate::time::Time;

const BATCH: u32 = 500;

impl Store {
    /// Bodies, and the texts that discovery keeps.
    pub async fn expire_bodies(&self, before: Time) -> sqlx::Result<bool> {
        let bodies = sqlx::query(
            "DELETE FROM call_bodies WHERE call_id IN
                (SELECT call_id FROM call_bodies WHERE call_id < $1 LIMIT $2)",
        );
        if bodies.bind(Call::first_id_at(before)).bind(BATCH).execute(&self.writer).await?.rows_affected() > 0
        {
            return Ok(true);
        }
        let samples = sqlx::query(
            "UPDATE clusters SET sample = NULL WHERE (project, fingerprint) IN
                (SELECT project, fingerprint FROM clusters WHERE last_seen < $1 AND sample IS NOT NULL LIMIT $2)",
        );
        Ok(samples.bind(before).bind(BATCH).execute(&self.writer).await?.rows_affected() > 0)
    }

    /// Deliveries that have ended. Their audit entries stay.
    pub async fn expire_deliveries(&self, before: Time) -> sqlx::Result<bool> {
        let query = sqlx::query(
            "DELETE FROM deliveries WHERE (webhook_id, event_id) IN (SELECT webhook_id, event_id FROM deliveries
                 WHERE next_attempt_at IS NULL AND last_attempt_at < $1 LIMIT $2)",
        );
        Ok(query.bind(before).bind(BATCH).execute(&self.writer).await?.rows_affected() > 0)
    }

    /// The calls themselves. The rollups keep their totals.
    pub async fn expire_calls(&self, before: Time) -> sqlx::Result<bool> {
        let mut transaction = self.begin().await?;
        let deleted: Vec<(Uuid, Json<Vec<PromptUse>>)> = sqlx::query_as(
            "DELETE FROM calls WHERE id IN (SELECT id FROM calls WHERE id < $1 ORDER BY id LIMIT $2)
             RETURNING id, prompts",
        )
        .bind(Call::first_id_at(before))
        .bind(BATCH)
        .fetch_all(&mut *transaction)
        .await?;
        let last_id = deleted.iter().map(|(id, _)| *id).max();
        let prompt_ids: HashSet<_> =
            deleted.iter().flat_map(|(_, prompts)| &prompts.0).map(|prompt| prompt.id).collect();
        for prompt_id in prompt_ids {
            sqlx::query("DELETE FROM call_prompts WHERE prompt_id = $1 AND call_id <= $2")
                .bind(prompt_id)
                .bind(last_id)
                .execute(&mut *transaction)
                .await?;
        }
        transaction.commit().await?;
        Ok(last_id.is_some())
    }
}
