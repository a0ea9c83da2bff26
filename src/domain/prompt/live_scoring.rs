//! A project's setting for scoring a share of a prompt's live calls.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::name::{Name, Project};
use crate::util::digest::short_hash;
use crate::util::time::Time;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LiveScoring {
    pub project: Project,
    pub evaluator_id: Uuid,
    pub evaluator: Name,
    /// From 0 to 1.
    pub sample: f64,
    /// In billionths of a dollar, for each day in UTC.
    pub daily_budget: Option<i64>,
    /// The key whose limits and budget a judge's calls use.
    pub key_id: Uuid,
    pub updated_by: String,
    pub updated_at: Time,
}

/// Identifies one `LiveScoring`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ScoringKey {
    pub prompt_id: Uuid,
    pub evaluator_id: Uuid,
}

impl LiveScoring {
    /// Every replica gives the same answer, also for a call that is stored again after a crash.
    pub fn samples(&self, call_id: Uuid) -> bool {
        let hash = short_hash(&[call_id.as_bytes(), self.evaluator_id.as_bytes()]);
        ((hash >> 11) as f64) < self.sample * (1_u64 << 53) as f64
    }
}
