//! Requests to change protected labels.

use uuid::Uuid;

use super::{Query, Store, Transaction, and};
use crate::prompt::{Approval, ApprovalStatus, Project};

#[derive(Debug, Default)]
pub struct ApprovalFilter<'a> {
    pub id: Option<Uuid>,
    pub project: Option<&'a Project>,
    pub prompt_id: Option<Uuid>,
    pub requested_by_key: Option<Uuid>,
    pub status: Option<ApprovalStatus>,
    pub before_id: Option<Uuid>,
}

impl Store {
    /// Newest first.
    pub async fn approvals(&self, filter: &ApprovalFilter<'_>, limit: u32) -> sqlx::Result<Vec<Approval>> {
        let mut query = Query::new("SELECT * FROM approvals WHERE TRUE");
        and(&mut query, "id =", filter.id);
        and(&mut query, "project =", filter.project);
        and(&mut query, "prompt_id =", filter.prompt_id);
        and(&mut query, "requested_by_key =", filter.requested_by_key);
        // Written out, so that the partial index serves.
        filter
            .status
            .map(|status| query.push(format_args!(" AND status = '{}'", crate::text::name_of(&status))));
        and(&mut query, "id <", filter.before_id);
        query.push(" ORDER BY id DESC LIMIT ").push_bind(limit);
        query.build_query_as().fetch_all(&self.readers).await
    }
}

pub(super) async fn save(transaction: &mut Transaction, approval: &Approval) -> sqlx::Result<()> {
    sqlx::query(
        "INSERT INTO approvals (id, project, prompt_id, prompt_name, label, from_version, to_version, reason,
                                force, requested_by, requested_by_key, created_at, status, decided_by,
                                decided_at, decision_reason, event_id)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17)
         ON CONFLICT (id) DO UPDATE SET status = $13, decided_by = $14, decided_at = $15,
             decision_reason = $16, event_id = $17",
    )
    .bind(approval.id)
    .bind(&approval.project)
    .bind(approval.prompt_id)
    .bind(&approval.prompt_name)
    .bind(&approval.label)
    .bind(approval.from_version)
    .bind(approval.to_version)
    .bind(&approval.reason)
    .bind(approval.force)
    .bind(&approval.requested_by)
    .bind(approval.requested_by_key)
    .bind(approval.created_at)
    .bind(approval.status)
    .bind(&approval.decided_by)
    .bind(approval.decided_at)
    .bind(&approval.decision_reason)
    .bind(approval.event_id)
    .execute(&mut **transaction)
    .await
    .map(drop)
}
