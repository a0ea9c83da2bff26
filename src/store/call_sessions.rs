//! The calls of a conversation or an agent's run, which share a session ID.

use uuid::Uuid;

use super::db::{Row, Sql, args, padded};
use super::totals::{TOTALS_OF_A_CALL, sums};
use super::{CallFilter, Store, rows};
use crate::domain::call::{Call, Totals};
use crate::domain::prompt::Project;
use crate::util::time::Time;

pub struct SessionSummary {
    pub id: String,
    pub user: Option<String>,
    pub agent: Option<String>,
    pub user_count: u32,
    pub agent_count: u32,
    pub started_at: Time,
    /// When its newest call started.
    pub last_call_at: Time,
    pub ended_at: Time,
    pub totals: Totals,
}

impl Store {
    /// Of `filter`, only the user and the agent count.
    pub async fn session_summaries(
        &self,
        project: &Project,
        filter: &CallFilter,
        ids: &[String],
    ) -> sqlx::Result<Vec<SessionSummary>> {
        let sql = format!(
            "SELECT session, max(end_user) AS end_user, max(agent) AS agent,
             count(DISTINCT end_user) AS user_count, count(DISTINCT agent) AS agent_count, min(started_at) AS started_at, max(started_at) AS last_call_at,
             CAST(max(started_at + latency_us / 1000) AS BIGINT) AS ended_at, {} FROM (SELECT session, end_user, agent, started_at, latency_us, {TOTALS_OF_A_CALL}
             FROM calls {} WHERE project = $1 AND source = 'proxy' AND session IS NOT NULL AND session",
            sums(),
            self.call_index_hint("calls_by_session")
        );
        let sql = Sql::new(sql, args![project])
            .in_list(padded(ids))
            .and("end_user =", filter.user.as_ref())
            .and("agent =", filter.agent.as_ref());
        let read = |mut row: Row| {
            Ok(SessionSummary {
                id: row.take("session")?,
                user: row.take("end_user")?,
                agent: row.take("agent")?,
                user_count: row.take("user_count")?,
                agent_count: row.take("agent_count")?,
                started_at: row.take("started_at")?,
                last_call_at: row.take("last_call_at")?,
                ended_at: row.take("ended_at")?,
                totals: row.read()?,
            })
        };
        self.scan_calls(sql.push(") AS calls GROUP BY session")).await?.into_iter().map(read).collect()
    }

    /// Oldest first.
    pub async fn session_calls(
        &self,
        project: &Project,
        id: &str,
        after: Option<Uuid>,
        limit: u32,
    ) -> sqlx::Result<Vec<Call>> {
        let sql = format!(
            "SELECT * FROM calls {} WHERE session = $1 AND project = $2 AND source = 'proxy'",
            self.call_index_hint("calls_by_session")
        );
        let sql = Sql::new(sql, args![id, project]).and("id >", after).push("ORDER BY id LIMIT").bind(limit);
        self.scan_calls(sql).await?.into_iter().map(rows::call).collect()
    }
}
