//! Prompts, versions, labels and label history.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use sqlx::sqlite::SqliteRow;
use sqlx::types::Json;
use sqlx::{FromRow, Row};
use uuid::Uuid;

use super::{ROW_BUFFER, Store, Transaction, undecodable};
use crate::prompt::{Config, Content, Hash, Label, LabelEvent, Pointer, Prompt, PromptType, Version};

impl Store {
    pub async fn load_prompts(&self) -> sqlx::Result<Vec<Prompt>> {
        let mut snapshot = self.readers.begin().await?;
        let prompts: Vec<Prompt> = sqlx::query_as("SELECT * FROM prompts").fetch_all(&mut *snapshot).await?;
        let mut prompts: HashMap<Uuid, Prompt> =
            prompts.into_iter().map(|prompt| (prompt.id, prompt)).collect();
        let mut rows =
            sqlx::query("SELECT * FROM prompt_versions").fetch(&mut *snapshot).ready_chunks(ROW_BUFFER);
        while let Some(chunk) = rows.next().await {
            let has_caught_up = chunk.len() < ROW_BUFFER;
            for row in chunk {
                let row = row?;
                if let Some(prompt) = prompts.get_mut(&row.try_get("prompt_id")?) {
                    prompt.versions.push(Arc::new(version(&row, prompt.prompt_type)?));
                }
            }
            // Letting rows gather is far cheaper than being woken for each of them.
            if has_caught_up {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        }
        drop(rows);
        prompts.values_mut().for_each(|prompt| prompt.versions.sort_by_key(|version| version.number));
        let labels = sqlx::query_as("SELECT prompt_id, label, version, event_id FROM labels")
            .fetch_all(&mut *snapshot)
            .await?;
        for (prompt_id, label, version, event_id) in labels {
            if let Some(prompt) = prompts.get_mut(&prompt_id) {
                prompt.labels.insert(label, Pointer { version, event_id });
            }
        }
        Ok(prompts.into_values().collect())
    }

    /// Newest first, each with its position in the history.
    pub async fn label_history(
        &self,
        prompt_id: Uuid,
        label: Option<&Label>,
        before: Option<i64>,
        limit: u32,
    ) -> sqlx::Result<Vec<(i64, LabelEvent)>> {
        let rows = sqlx::query(
            "SELECT * FROM label_events WHERE prompt_id = $1 AND ($2 IS NULL OR label = $2) AND position < $3
             ORDER BY position DESC LIMIT $4",
        )
        .bind(prompt_id)
        .bind(label)
        .bind(before.unwrap_or(i64::MAX))
        .bind(limit)
        .fetch_all(&self.readers)
        .await?;
        rows.iter().map(|row| Ok((row.try_get("position")?, LabelEvent::from_row(row)?))).collect()
    }

    pub async fn label_event(&self, prompt_id: Uuid, id: Uuid) -> sqlx::Result<Option<LabelEvent>> {
        sqlx::query_as("SELECT * FROM label_events WHERE prompt_id = $1 AND id = $2")
            .bind(prompt_id)
            .bind(id)
            .fetch_optional(&self.readers)
            .await
    }
}

pub(super) async fn save(
    transaction: &mut Transaction,
    prompt: &Prompt,
    versions: &[Arc<Version>],
    events: &[LabelEvent],
) -> sqlx::Result<()> {
    sqlx::query(
        "INSERT INTO prompts (id, project, name, scope, prompt_type, description, tags, created_by,
                              created_at, updated_at, protected_labels)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
         ON CONFLICT (id)
         DO UPDATE SET name = $3, description = $6, tags = $7, updated_at = $10, protected_labels = $11",
    )
    .bind(prompt.id)
    .bind(&prompt.project)
    .bind(&prompt.name)
    .bind(prompt.scope)
    .bind(prompt.prompt_type)
    .bind(&prompt.description)
    .bind(Json(&prompt.tags))
    .bind(&prompt.created_by)
    .bind(prompt.created_at)
    .bind(prompt.updated_at)
    .bind(Json(&prompt.protected))
    .execute(&mut **transaction)
    .await?;
    for version in versions {
        save_version(transaction, prompt.id, version).await?;
    }
    for event in events {
        apply_event(transaction, prompt.id, event).await?;
    }
    Ok(())
}

pub(super) async fn delete(transaction: &mut Transaction, id: Uuid) -> sqlx::Result<()> {
    sqlx::query("DELETE FROM prompts WHERE id = $1").bind(id).execute(&mut **transaction).await.map(drop)
}

fn version(row: &SqliteRow, prompt_type: PromptType) -> sqlx::Result<Version> {
    let content = String::from_utf8(row.try_get("content")?).map_err(undecodable)?;
    Ok(Version {
        id: row.try_get("id")?,
        number: row.try_get("version")?,
        content: Content::from_stored(prompt_type, content).map_err(undecodable)?,
        content_hash: Hash::parse(row.try_get("content_hash")?)
            .ok_or_else(|| undecodable("a content_hash is not hex"))?,
        config: Config::from_stored(row.try_get("config")?).map_err(undecodable)?,
        commit_message: row.try_get("commit_message")?,
        author: row.try_get("author")?,
        tags: row.try_get::<Json<_>, _>("tags")?.0,
        is_active: row.try_get("active")?,
        created_at: row.try_get("created_at")?,
        parsed: Default::default(),
    })
}

async fn save_version(transaction: &mut Transaction, prompt_id: Uuid, version: &Version) -> sqlx::Result<()> {
    sqlx::query(
        "INSERT INTO prompt_versions (id, prompt_id, version, content, content_hash, config,
         commit_message, author, tags, active, created_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
         ON CONFLICT (id) DO UPDATE SET tags = $9, active = $10",
    )
    .bind(version.id)
    .bind(prompt_id)
    .bind(version.number)
    .bind(version.content.stored().as_bytes())
    .bind(version.content_hash.to_string())
    .bind(version.config.stored())
    .bind(&version.commit_message)
    .bind(&version.author)
    .bind(Json(&version.tags))
    .bind(version.is_active)
    .bind(version.created_at)
    .execute(&mut **transaction)
    .await
    .map(drop)
}

async fn apply_event(transaction: &mut Transaction, prompt_id: Uuid, event: &LabelEvent) -> sqlx::Result<()> {
    sqlx::query(
        "INSERT INTO label_events (id, prompt_id, label, action, from_version, to_version, actor, reason,
         rolled_back_from_event_id, created_at, approved_by)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
    )
    .bind(event.id)
    .bind(prompt_id)
    .bind(&event.label)
    .bind(event.action)
    .bind(event.from_version)
    .bind(event.to_version)
    .bind(&event.actor)
    .bind(&event.reason)
    .bind(event.rolled_back_from_event_id)
    .bind(event.created_at)
    .bind(&event.approved_by)
    .execute(&mut **transaction)
    .await?;
    let change = match event.to_version {
        Some(version) => sqlx::query(
            "INSERT INTO labels (prompt_id, label, version, event_id) VALUES ($1, $2, $3, $4)
             ON CONFLICT (prompt_id, label) DO UPDATE SET version = $3, event_id = $4",
        )
        .bind(prompt_id)
        .bind(&event.label)
        .bind(version)
        .bind(event.id),
        None => sqlx::query("DELETE FROM labels WHERE prompt_id = $1 AND label = $2")
            .bind(prompt_id)
            .bind(&event.label),
    };
    change.execute(&mut **transaction).await.map(drop)
}
