//! The audit log, which is only ever added to.

use sqlx::types::Json;
use sqlx::{FromRow, Row};
use uuid::Uuid;

use super::{Query, Store, Transaction, and, insert};
use crate::audit::AuditEntry;
use crate::prompt::Project;
use crate::time::Time;

#[derive(Debug)]
pub struct AuditFilter<'a> {
    pub project: Option<&'a Project>,
    /// At least one.
    pub actions: Vec<&'static str>,
    pub subject_id: Option<Uuid>,
    pub actor: Option<String>,
    pub from: Option<Time>,
    pub to: Option<Time>,
    pub before: Option<i64>,
}

impl Store {
    /// Newest first, each with its position in the log.
    pub async fn audit_log(
        &self,
        filter: &AuditFilter<'_>,
        limit: u32,
    ) -> sqlx::Result<Vec<(i64, AuditEntry)>> {
        let mut query = Query::new("SELECT * FROM audit_log WHERE action IN (");
        let mut actions = query.separated(", ");
        for action in &filter.actions {
            actions.push_bind(*action);
        }
        query.push(")");
        and(&mut query, "project =", filter.project);
        and(&mut query, "subject_id =", filter.subject_id);
        and(&mut query, "actor =", filter.actor.as_ref());
        and(&mut query, "created_at >=", filter.from);
        and(&mut query, "created_at <", filter.to);
        and(&mut query, "position <", filter.before);
        query.push(" ORDER BY position DESC LIMIT ").push_bind(limit);
        let rows = query.build().fetch_all(&self.readers).await?;
        rows.iter().map(|row| Ok((row.try_get("position")?, AuditEntry::from_row(row)?))).collect()
    }
}

pub(super) async fn append(transaction: &mut Transaction, entries: &[AuditEntry]) -> sqlx::Result<()> {
    let table =
        "audit_log (id, action, project, subject, subject_id, details, forced, actor, actor_key, created_at)";
    let inserting = insert(transaction, table, "", entries.iter(), |row, entry| {
        row.push_bind(entry.id).push_bind(&entry.action).push_bind(&entry.project);
        row.push_bind(&entry.subject).push_bind(entry.subject_id).push_bind(Json(&entry.details));
        row.push_bind(entry.forced).push_bind(&entry.actor).push_bind(entry.actor_key);
        row.push_bind(entry.created_at);
    });
    inserting.await.map(drop)
}
