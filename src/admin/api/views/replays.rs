//! Replays and their results.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::values::VersionNumber;
use crate::domain::call::{Outcome, Replay, ReplayTotals, RunStatus, dollars, milliseconds};
use crate::domain::prompt::{Label, Name};
use crate::util::time::Time;
use crate::wire::output::Output;

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct StartReplay {
    /// A name or UUID.
    pub prompt: String,
    /// The candidate version. Give this or `label`. The default is the latest version.
    pub version: Option<VersionNumber>,
    pub label: Option<Label>,
    /// How many of the prompt's newest calls; 20 by default.
    #[schema(minimum = 1, maximum = 1000)]
    pub last: Option<u32>,
    /// Only the calls that used this version.
    pub from_version: Option<VersionNumber>,
    /// In US dollars.
    pub max_cost: Option<f64>,
    /// Estimate the cost without running anything.
    pub dry_run: Option<bool>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ReplayView {
    /// Null in a dry run.
    pub id: Option<Uuid>,
    pub prompt_id: Uuid,
    pub prompt_name: Name,
    pub version: u32,
    pub status: RunStatus,
    pub call_count: u32,
    pub done_count: i64,
    /// How many other calls cannot be rerun, by reason.
    pub skipped: BTreeMap<String, u32>,
    /// The candidate's new variables, for which the calls have no value.
    pub missing_variables: Vec<String>,
    /// Null where a model has no price.
    pub estimated_cost: Option<f64>,
    pub max_cost: Option<f64>,
    /// `recorded` and `replayed` cover the calls that are done.
    pub recorded: ReplayTotalsView,
    pub replayed: ReplayTotalsView,
    pub created_by: String,
    pub created_at: Time,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = SumsView)]
pub struct ReplayTotalsView {
    pub error_count: i64,
    pub input_tokens: i64,
    pub output_tokens: i64,
    pub total_cost: Option<f64>,
    pub mean_latency_ms: Option<f64>,
}

impl From<ReplayTotals> for ReplayTotalsView {
    fn from(sums: ReplayTotals) -> Self {
        Self {
            error_count: sums.error_count,
            input_tokens: sums.input_tokens,
            output_tokens: sums.output_tokens,
            total_cost: sums.cost.map(dollars),
            mean_latency_ms: sums.latency_us.checked_div(sums.timed_count).map(milliseconds),
        }
    }
}

impl From<Replay> for ReplayView {
    fn from(replay: Replay) -> Self {
        Self {
            id: (replay.status != RunStatus::Planned).then_some(replay.id),
            status: replay.status(),
            prompt_id: replay.prompt_id,
            prompt_name: replay.prompt_name,
            version: replay.version,
            call_count: replay.call_count,
            done_count: replay.progress.replayed.call_count,
            skipped: replay.skipped,
            missing_variables: replay.missing_variables,
            estimated_cost: replay.estimated_cost.map(dollars),
            max_cost: replay.max_cost.map(dollars),
            recorded: replay.progress.recorded.into(),
            replayed: replay.progress.replayed.into(),
            created_by: replay.created_by,
            created_at: Time::of_id(replay.id),
        }
    }
}

/// A call is null if it is not in the database yet, or has expired.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Pair {
    pub recorded: Option<ReplaySide>,
    pub replayed: Option<ReplaySide>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Side)]
pub struct ReplaySide {
    pub call_id: Uuid,
    pub version: Option<u32>,
    pub model: Option<String>,
    pub outcome: Outcome,
    #[serde(flatten)]
    pub output: Output,
    pub input_tokens: Option<u32>,
    pub output_tokens: Option<u32>,
    pub cost: Option<f64>,
    pub latency_ms: f64,
}
