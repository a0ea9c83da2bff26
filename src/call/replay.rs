//! A rerun of recorded calls with another version, and how far it has come.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Call, Outcome};
use crate::prompt::{Name, Project};
use crate::time::Time;

/// A running replay that has given no sign for this long died with its process.
const SILENCE_MS: i64 = 15_000;

#[derive(Debug, Clone)]
pub struct Replay {
    pub id: Uuid,
    pub project: Project,
    pub prompt_id: Uuid,
    pub prompt_name: Name,
    pub version: u32,
    pub status: ReplayStatus,
    pub call_count: u32,
    /// How many calls cannot be rerun, by reason.
    pub skipped: BTreeMap<String, u32>,
    /// Those that the candidate has and some call gave no value for, unless they had none before.
    pub missing_variables: Vec<String>,
    pub estimated_cost: Option<i64>,
    pub max_cost: Option<i64>,
    pub progress: Progress,
    pub created_by: String,
    pub updated_at: Time,
}

impl Replay {
    pub fn status(&self) -> ReplayStatus {
        let is_lost = self.status == ReplayStatus::Running && Time::now().0 - self.updated_at.0 > SILENCE_MS;
        if is_lost { ReplayStatus::Interrupted } else { self.status }
    }
}

/// `planned` is a dry run's. `capped` means that the next call might have gone over `max_cost`, and `interrupted`
/// that its gateway stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum ReplayStatus {
    Planned,
    Running,
    Done,
    Capped,
    Cancelled,
    Interrupted,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Progress {
    pub recorded: Sums,
    pub replayed: Sums,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Sums {
    pub call_count: i64,
    pub error_count: i64,
    pub input_tokens: i64,
    pub output_tokens: i64,
    /// None while no call has had a price.
    pub cost: Option<i64>,
    /// This and the next are of the `ok` calls.
    pub timed_count: i64,
    pub latency_us: i64,
}

impl Sums {
    pub fn add(&mut self, call: &Call) {
        let usage = call.usage.unwrap_or_default();
        self.call_count += 1;
        self.error_count += i64::from(call.outcome.is_failure());
        self.input_tokens += i64::from(usage.input);
        self.output_tokens += i64::from(usage.output);
        self.cost = self.cost.into_iter().chain(call.cost).reduce(i64::saturating_add);
        if call.outcome == Outcome::Ok {
            (self.timed_count, self.latency_us) = (self.timed_count + 1, self.latency_us + call.latency_us);
        }
    }
}
