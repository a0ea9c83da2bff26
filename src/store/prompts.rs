//! Prompts, versions, labels and label history.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use uuid::Uuid;

use super::Store;
use super::db::{Columns, DbTransaction, Row, Sql, args, columns};
use crate::domain::prompt::{
    Content, Label, LabelEvent, LabelState, LabelTarget, Prompt, PromptType, Version,
};

/// How many prompts one statement reads or writes.
pub(super) const BATCH_SIZE: usize = 200;

columns!(Prompt {
    id, project, name, scope, prompt_type, description, tags, created_by, created_at, updated_at,
    is_discovered, intercepts, gates, live_scoring, protected as "protected_labels"; versions, labels
});
columns!(LabelEvent {
    id,
    label,
    action,
    from_version,
    from_split,
    to_version,
    to_split,
    actor,
    approved_by,
    reason,
    evidence,
    rolled_back_from_event_id,
    created_at
});

const VERSION_COLUMNS: &[&str] = &[
    "id",
    "prompt_id",
    "version",
    "content",
    "content_hash",
    "template_format",
    "config",
    "commit_message",
    "author",
    "tags",
    "active",
    "created_at",
];

impl Store {
    /// Newest first, each with its position in the history.
    pub async fn label_history(
        &self,
        prompt_id: Uuid,
        label: Option<&Label>,
        before: Option<i64>,
        limit: u32,
    ) -> sqlx::Result<Vec<(i64, LabelEvent)>> {
        let sql = Sql::new("SELECT * FROM label_events WHERE prompt_id = $1", args![prompt_id]);
        let rows = self
            .db
            .fetch(sql.and("label =", label).and("position <", before).newest_first("position", limit))
            .await?;
        rows.into_iter().map(|mut row| Ok((row.take("position")?, row.read()?))).collect()
    }

    /// Every version that has ever been behind the label, also as a split's candidate.
    pub async fn versions_ever_labelled(&self, prompt_id: Uuid, label: &Label) -> sqlx::Result<HashSet<u32>> {
        let sql = "SELECT DISTINCT to_version, to_split FROM label_events WHERE prompt_id = $1 AND label = $2 AND to_version IS NOT NULL";
        let mut versions = HashSet::new();
        for mut row in self.db.fetch(Sql::new(sql, args![prompt_id, label])).await? {
            versions.extend(
                LabelTarget { version: row.take("to_version")?, split: row.take("to_split")? }.versions(),
            );
        }
        Ok(versions)
    }

    /// The `ids` that are in some prompt's label history.
    pub async fn known_label_events(&self, ids: &[Uuid]) -> sqlx::Result<HashSet<Uuid>> {
        self.without_clickhouse().ids_among("label_events", ids).await
    }

    pub async fn label_event(&self, prompt_id: Uuid, id: Uuid) -> sqlx::Result<Option<LabelEvent>> {
        let sql =
            Sql::new("SELECT * FROM label_events WHERE prompt_id = $1 AND id = $2", args![prompt_id, id]);
        Ok(self.db.list(sql).await?.pop())
    }
}

/// Loads every prompt, or only those in `wanted`. `wanted` also gives the first version to load.
pub(super) async fn load(
    transaction: &mut DbTransaction,
    wanted: Option<&HashMap<Uuid, u32>>,
) -> sqlx::Result<Vec<Prompt>> {
    let select = |table: &str, id: &str| {
        let sql = Sql::new(format!("SELECT * FROM {table}"), Vec::new());
        match wanted {
            Some(wanted) => sql.push("WHERE").push(id).in_list(wanted.keys()),
            None => sql,
        }
    };
    let mut prompts = Vec::<Prompt>::new();
    let add_prompt = |row: Row| row.read().map(|prompt| prompts.push(prompt));
    transaction.for_each_row(select("prompts", "id"), add_prompt).await?;
    let positions: HashMap<Uuid, usize> = prompts.iter().map(|prompt| prompt.id).zip(0..).collect();
    let add_label = |mut row: Row| {
        let Some(&at) = positions.get(&row.take("prompt_id")?) else { return Ok(()) };
        let target = LabelTarget { version: row.take("version")?, split: row.take("split")? };
        prompts[at].labels.insert(row.take("label")?, LabelState { target, event_id: row.take("event_id")? });
        Ok(())
    };
    transaction.for_each_row(select("labels", "prompt_id"), add_label).await?;
    let versions = match wanted {
        Some(wanted) => {
            wanted.iter().fold(Sql::from("SELECT * FROM prompt_versions WHERE FALSE"), |sql, (id, first)| {
                sql.push("OR prompt_id =").bind(id).and("version >=", Some(first))
            })
        }
        None => select("prompt_versions", "prompt_id"),
    };
    // Each prompt is packed before the next is read, so that all the texts are never in memory together.
    let mut current = None;
    let add_version = |mut row: Row| {
        let Some(&at) = positions.get(&row.take("prompt_id")?) else { return Ok(()) };
        if let Some(last) = current.replace(at).filter(|last| *last != at) {
            prompts[last].pack_old_versions();
        }
        version(row, prompts[at].prompt_type).map(|version| prompts[at].versions.push(Arc::new(version)))
    };
    transaction.for_each_row(versions.push("ORDER BY prompt_id, version"), add_version).await?;
    current.into_iter().for_each(|last| prompts[last].pack_old_versions());
    Ok(prompts)
}

/// A prompt, its new or changed versions, and its new label events.
type Changed<'a> = (&'a Prompt, &'a [Arc<Version>], &'a [LabelEvent]);

pub(super) async fn save(transaction: &mut DbTransaction, changed: &[Changed<'_>]) -> sqlx::Result<()> {
    let (mut versions, mut labels, mut events) = (HashMap::new(), Vec::new(), Vec::new());
    let mut position: i64 = transaction.scalar("SELECT coalesce(max(position), 0) FROM label_events").await?;
    for (prompt, new_versions, new_events) in changed {
        for version in *new_versions {
            let content = version.content.stored();
            let row = args![
                version.id,
                prompt.id,
                version.number,
                content.as_bytes(),
                version.content_hash,
                version.template_format,
                version.config,
                &*version.commit_message,
                &*version.author,
                version.tags,
                version.is_active,
                version.created_at
            ];
            versions.insert(version.id, row);
        }
        labels.extend(prompt.labels.iter().map(|(label, state)| {
            args![prompt.id, label, state.target.version, state.target.split, state.event_id]
        }));
        for event in *new_events {
            position += 1;
            events.push([args![position, prompt.id], event.values()].concat());
        }
    }
    let rows = changed.iter().map(|(prompt, ..)| prompt.values()).collect();
    transaction.upsert("prompts", Prompt::NAMES, 1, rows).await?;
    transaction.upsert("prompt_versions", VERSION_COLUMNS, 1, versions.into_values().collect()).await?;
    let ids: Vec<_> = changed.iter().map(|(prompt, ..)| prompt.id).collect();
    transaction.execute(Sql::from("DELETE FROM labels WHERE prompt_id").in_list(ids)).await?;
    transaction.insert("labels", &["prompt_id", "label", "version", "split", "event_id"], labels, "").await?;
    transaction
        .insert("label_events", &[&["position", "prompt_id"], LabelEvent::NAMES].concat(), events, "")
        .await
        .map(drop)
}

fn version(mut row: Row, prompt_type: PromptType) -> sqlx::Result<Version> {
    let content =
        String::from_utf8(row.take("content")?).map_err(|cause| sqlx::Error::Decode(cause.into()))?;
    Ok(Version {
        id: row.take("id")?,
        number: row.take("version")?,
        content: Content::from_stored(prompt_type, content)
            .map_err(|cause| sqlx::Error::Decode(cause.into()))?,
        content_hash: row.take("content_hash")?,
        template_format: row.take("template_format")?,
        config: row.take("config")?,
        commit_message: row.take::<String>("commit_message")?.into(),
        author: row.take::<String>("author")?.into(),
        tags: row.take("tags")?,
        is_active: row.take("active")?,
        created_at: row.take("created_at")?,
        parsed: Default::default(),
    })
}
