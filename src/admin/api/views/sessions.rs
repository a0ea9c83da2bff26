//! Sessions, and erasing a user.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::calls::CallView;
use crate::domain::call::TotalsView;
use crate::domain::prompt::Project;
use crate::store::SessionSummary;
use crate::util::text::counted;
use crate::util::time::Time;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SessionView {
    pub id: String,
    /// If its calls have several users or agents, one of them.
    pub user: Option<String>,
    pub agent: Option<String>,
    pub user_count: u32,
    pub agent_count: u32,
    pub started_at: Time,
    /// When its newest call started. The list is sorted by this.
    pub last_call_at: Time,
    pub ended_at: Time,
    #[serde(flatten)]
    pub totals: TotalsView,
}

impl From<SessionSummary> for SessionView {
    fn from(summary: SessionSummary) -> Self {
        let SessionSummary {
            id,
            user,
            agent,
            user_count,
            agent_count,
            started_at,
            last_call_at,
            ended_at,
            totals,
        } = summary;
        Self {
            id,
            user,
            agent,
            user_count,
            agent_count,
            started_at,
            last_call_at,
            ended_at,
            totals: totals.into(),
        }
    }
}

impl SessionView {
    /// The user and the agent, or how many there are.
    pub fn describe_callers(&self) -> [String; 2] {
        [(&self.user, self.user_count, "user"), (&self.agent, self.agent_count, "agent")].map(
            |(name, count, noun)| {
                if count > 1 { counted(count, noun) } else { name.clone().unwrap_or_default() }
            },
        )
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SessionDetail {
    #[serde(flatten)]
    pub session: SessionView,
    /// Oldest first.
    pub calls: Vec<CallView>,
    pub next_cursor: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewErasure {
    /// Exactly as the calls show it.
    #[schema(min_length = 1)]
    pub user: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Erased {
    /// The audit log has this, and not the user.
    pub id: Uuid,
    pub project: Project,
    /// Calls that were open or in a journal are not counted.
    pub call_count: u64,
    pub dataset_item_count: u64,
    pub created_at: Time,
}

impl Erased {
    pub fn describe(&self) -> String {
        match (self.call_count, self.dataset_item_count) {
            (0, 0) => format!(
                "The project {} has no stored call of that user. Check the spelling and the project.",
                self.project
            ),
            (calls, items) => format!(
                "Erased {} and {} in the project {}.",
                counted(calls, "call"),
                counted(items, "dataset item"),
                self.project
            ),
        }
    }
}
