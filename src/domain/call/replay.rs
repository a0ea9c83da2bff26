//! A replay runs recorded calls again with another version. These types hold its progress.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Call, Outcome};
use crate::domain::prompt::{Name, Project};
use crate::util::time::Time;

/// A running replay that has not been updated for this long was lost with its process.
const HEARTBEAT_TIMEOUT_MS: i64 = 15_000;

#[derive(Debug, Clone)]
pub struct Replay {
    pub id: Uuid,
    pub project: Project,
    pub prompt_id: Uuid,
    pub prompt_name: Name,
    pub version: u32,
    pub status: RunStatus,
    pub call_count: u32,
    /// How many calls cannot be rerun, by reason.
    pub skipped: BTreeMap<String, u32>,
    /// The candidate's variables that some call has no value for. Variables that were already missing are left out.
    pub missing_variables: Vec<String>,
    pub estimated_cost: Option<i64>,
    pub max_cost: Option<i64>,
    pub progress: ReplayProgress,
    pub created_by: String,
    pub updated_at: Time,
}

impl Replay {
    pub fn status(&self) -> RunStatus {
        let is_lost =
            self.status == RunStatus::Running && Time::now().0 - self.updated_at.0 > HEARTBEAT_TIMEOUT_MS;
        if is_lost { RunStatus::Interrupted } else { self.status }
    }
}

/// `planned` is the status of a dry run. `capped` means that the next call might have exceeded `max_cost`.
/// `interrupted` means that the gateway stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = ReplayStatus)]
pub enum RunStatus {
    Planned,
    Running,
    Done,
    Capped,
    Cancelled,
    Interrupted,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct ReplayProgress {
    pub recorded: ReplayTotals,
    pub replayed: ReplayTotals,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct ReplayTotals {
    pub call_count: i64,
    pub error_count: i64,
    pub input_tokens: i64,
    pub output_tokens: i64,
    /// None while no call has had a price.
    pub cost: Option<i64>,
    /// `timed_count` and `latency_us` cover only the calls whose outcome is `ok`.
    pub timed_count: i64,
    pub latency_us: i64,
}

impl ReplayTotals {
    pub fn of(call: &Call) -> Self {
        let (usage, is_timed) = (call.usage.unwrap_or_default(), call.outcome == Outcome::Ok);
        Self {
            call_count: 1,
            error_count: call.outcome.is_failure().into(),
            input_tokens: usage.input.into(),
            output_tokens: usage.output.into(),
            cost: call.cost,
            timed_count: is_timed.into(),
            latency_us: if is_timed { call.latency_us } else { 0 },
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.call_count += other.call_count;
        self.error_count += other.error_count;
        self.input_tokens += other.input_tokens;
        self.output_tokens += other.output_tokens;
        self.cost = self.cost.into_iter().chain(other.cost).reduce(i64::saturating_add);
        self.timed_count += other.timed_count;
        self.latency_us += other.latency_us;
    }
}
