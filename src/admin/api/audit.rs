//! `/audit`: reading the audit log.

use axum::Json;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::Query;
use super::page::{Cursor, Limit, Page};
use super::services::State;
use crate::domain::audit::{Action, AuditEntry};
use crate::domain::key::Caller;
use crate::store::AuditFilter;
use crate::util::error::{Error, Result};
use crate::util::glob::Glob;
use crate::util::time::Time;

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Such as `label.moved` or `label.*`.
    action: Option<Glob>,
    /// A prompt's name, or the UUID of any prompt, key or webhook, deleted or not.
    #[serde(alias = "prompt")]
    subject: Option<String>,
    actor: Option<String>,
    from: Option<Time>,
    to: Option<Time>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists every change, newest first.
///
/// Only admins see the entries about keys, people, erasures and webhooks.
#[utoipa::path(get, path = "/audit", params(Filter), responses((status = 200, body = Page<AuditEntry>)))]
pub async fn list_audit_log(
    services: State,
    caller: Caller,
    Query(query): Query<Filter>,
) -> Result<Json<Page<AuditEntry>>> {
    let mut actions = Action::matching(&query.action.unwrap_or_else(|| Glob::new("*")))?;
    actions.retain(|name| caller.is_admin() || !Action::is_for_admins(name));
    if actions.is_empty() {
        return Err(Error::forbidden(
            "Only an admin can see the entries about keys, people, erasures and webhooks.",
        ));
    }
    let filter = AuditFilter {
        project: caller.project_filter(),
        actions,
        subject_id: query.subject.map(|key| services.prompt_id(&caller, &key)).transpose()?,
        actor: query.actor,
        from: query.from,
        to: query.to,
        before: query.cursor.key()?,
    };
    let entries = services.store.audit_log(&filter, query.limit.plus_one()).await?;
    Ok(Json(Page::of(entries, query.limit, |(position, _)| *position).map(|(_, entry)| entry)))
}
