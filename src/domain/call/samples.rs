//! Scores, and the running sums from which confidence intervals and guards' tests are computed.

use std::collections::BTreeMap;

use foldhash::HashMap;
use uuid::Uuid;

use super::rollup::VersionKey;
use super::{CLIENT_LEFT, Call, Outcome, Source, milliseconds};
use crate::domain::prompt::{Metric, Project};
use crate::domain::statistics::{Moments, Sample};
use crate::util::time::Time;

/// The hour that holds a version's scores for all time.
pub const ALL_TIME: Time = Time(0);

#[derive(Debug, Clone)]
pub struct Score {
    pub call_id: Uuid,
    pub project: Project,
    pub name: String,
    pub value: Sample,
    pub is_boolean: bool,
    pub created_by: String,
    pub created_at: Time,
    /// False until the call is in the database.
    pub is_counted: bool,
    /// None if a person or an app gave it.
    pub evaluator_id: Option<Uuid>,
    pub reason: Option<String>,
}

impl Score {
    /// A call that is still not in the database this long after it began will never arrive.
    pub const MAX_WAIT_DAYS: i64 = 7;
}

/// A session, user or conversation on one version of a split.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SplitUnit {
    /// The split's label event.
    pub event_id: Uuid,
    pub unit: i64,
    pub version: u32,
}

#[derive(Debug, Default)]
pub struct Samples<'a> {
    pub splits: BTreeMap<SplitUnit, BTreeMap<Metric, Moments>>,
    pub scores: HashMap<(VersionKey<'a>, &'a str), Moments>,
}

impl<'a> Samples<'a> {
    /// Latency is sampled as the logarithm of milliseconds, to shrink its long tail. Cost is sampled in thousandths of
    /// a dollar.
    pub fn add_call(&mut self, call: &Call) {
        if call.prompts.iter().all(|prompt| prompt.split.is_none()) || call.is_token_count() {
            return;
        }
        let is_ok = call.outcome == Outcome::Ok && !call.cached;
        // If a version never answers, its clients give up. That must count as a failure.
        let has_failed = call.outcome.is_failure() || call.status == CLIENT_LEFT;
        let values = [
            (Metric::ErrorRate, Some(f64::from(has_failed))),
            (Metric::Latency, is_ok.then(|| milliseconds(call.latency_us.max(1)).ln())),
            (Metric::Cost, call.cost.filter(|_| is_ok).map(|cost| cost as f64 / 1e6)),
        ];
        for (metric, value) in values {
            value
                .into_iter()
                .for_each(|value| self.add_to_splits(call, &metric, Moments::of(Sample::of(value))));
        }
    }

    /// `change` is a score, or the difference that replacing one makes.
    pub fn add_score(&mut self, call: &'a Call, name: &'a str, change: Moments) {
        self.add_to_splits(call, &Metric::Score(name.to_owned()), change);
        for (prompt_id, version) in call.versions().filter(|_| call.source == Source::Proxy) {
            for hour in [call.started_at().hour(), ALL_TIME] {
                let key = VersionKey { prompt_id, project: &call.project, hour, version };
                self.scores.entry((key, name)).or_default().add(change);
            }
        }
    }

    fn add_to_splits(&mut self, call: &Call, metric: &Metric, change: Moments) {
        for prompt in call.prompts.iter().filter(|_| call.source == Source::Proxy) {
            if let Some(event_id) = prompt.split {
                let unit = SplitUnit { event_id, unit: call.assignment_unit(), version: prompt.version };
                self.splits.entry(unit).or_default().entry(metric.clone()).or_default().add(change);
            }
        }
    }
}
