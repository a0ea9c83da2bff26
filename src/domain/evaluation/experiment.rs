//! An experiment runs versions of a prompt over a dataset, and scores their outputs.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::evaluator::EvaluatorKind;
use super::grade::Grade;
use super::references::References;
use crate::domain::call::{ReplayTotals, RunStatus};
use crate::domain::prompt::{Name, Project};
use crate::util::time::Time;
use crate::wire::output::Output;

/// With more scores missing than this, the mean of the others passes no gate.
pub const MAX_MISSING_SHARE: f64 = 0.1;

#[derive(Debug, Clone)]
pub struct Experiment {
    pub id: Uuid,
    pub project: Project,
    pub prompt_id: Uuid,
    pub prompt_name: Name,
    pub dataset_id: Uuid,
    pub dataset_name: Name,
    /// The dataset's `updated_at` when its items were copied.
    pub dataset_updated_at: Time,
    /// The copy of the items. Experiments on the same items share one.
    pub snapshot_id: Uuid,
    pub item_count: u32,
    pub setup: ExperimentSetup,
    pub status: RunStatus,
    /// Why it stopped early.
    pub error: Option<String>,
    pub estimated_cost: Option<i64>,
    pub max_cost: Option<i64>,
    pub summary: ExperimentSummary,
    /// The key whose limits and budget the calls use.
    pub key_id: Uuid,
    /// Whether the request brought a provider's key. That key is never stored, so the experiment cannot resume by itself.
    pub has_provider_key: bool,
    pub created_by: String,
    pub updated_at: Time,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ExperimentSetup {
    /// The baseline first.
    pub versions: Vec<u32>,
    /// In the order of `versions`.
    pub references: Vec<References>,
    pub evaluators: Vec<EvaluatorUse>,
    /// By the evaluator's ID.
    #[serde(default)]
    pub judge_references: BTreeMap<Uuid, References>,
    pub model: Option<String>,
    pub repeats: u32,
    pub concurrency: u32,
    /// Variables that a version needs and some item lacks.
    pub missing_variables: Vec<String>,
    pub warnings: Vec<String>,
}

/// An evaluator as it was when the experiment started.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct EvaluatorUse {
    pub id: Uuid,
    pub name: Name,
    pub kind: EvaluatorKind,
    pub revision: u32,
    /// The version of a judge's prompt.
    pub judge_version: Option<u32>,
    pub judge_version_id: Option<Uuid>,
}

impl Experiment {
    /// Judges' calls are not counted.
    pub fn call_count(&self) -> u64 {
        u64::from(self.item_count) * self.setup.versions.len() as u64 * u64::from(self.setup.repeats)
    }

    pub fn scores(&self, version: u32, evaluator: &str) -> Option<&ScoreSummary> {
        self.summary.versions.iter().find(|summary| summary.version == version)?.scores.get(evaluator)
    }
}

/// Everything that an experiment has for one item.
pub struct ItemResult {
    pub experiment_id: Uuid,
    pub item_id: Uuid,
    /// The worst items have the lowest.
    pub sort_key: i64,
    pub cost: i64,
    /// In bytes, with the item's own.
    pub size: i64,
    pub generations: Vec<Generation>,
}

/// One call of one version for one item.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Generation {
    pub version: u32,
    /// From 1.
    pub repeat: u32,
    pub call_id: Uuid,
    pub model: Option<String>,
    /// It has an `error` if the call failed.
    pub output: Output,
    pub totals: ReplayTotals,
    /// In the order of the experiment's evaluators. It is shorter until all have answered.
    pub grades: Vec<Grade>,
}

impl Generation {
    /// A resumed experiment makes such a call again.
    pub fn is_free_failure(&self) -> bool {
        self.output.error.is_some() && self.totals.cost.unwrap_or(0) == 0
    }

    pub fn judge_cost(&self) -> i64 {
        self.grades.iter().filter_map(|grade| grade.cost).sum()
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ExperimentSummary {
    pub versions: Vec<VersionSummary>,
    pub comparisons: Vec<Comparison>,
    /// Of one call, a judge's included.
    pub highest_cost: Option<i64>,
}

impl ExperimentSummary {
    pub fn done_count(&self) -> i64 {
        self.versions.iter().map(|version| version.totals.call_count).sum()
    }

    pub fn has_failures(&self) -> bool {
        let has_missing = |version: &VersionSummary| version.scores.values().any(|scores| scores.missing > 0);
        self.versions.iter().any(|version| version.totals.error_count > 0 || has_missing(version))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct VersionSummary {
    pub version: u32,
    pub totals: ReplayTotals,
    pub judge_cost: i64,
    /// By the evaluator's name.
    pub scores: IndexMap<String, ScoreSummary>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = ExperimentScore)]
pub struct ScoreSummary {
    /// How many outputs have a score.
    pub count: i64,
    /// How many have none, because the call or the evaluator failed.
    pub missing: i64,
    /// Why the first missing score is missing.
    pub first_error: Option<String>,
    /// Each item counts once, with the mean of its repeats.
    pub mean: Option<f64>,
    /// `low` and `high` are the 95% confidence interval of the mean.
    pub low: Option<f64>,
    pub high: Option<f64>,
}

impl ScoreSummary {
    pub fn interval(&self) -> Option<String> {
        Some(format!("{} to {}", decimal(self.low?), decimal(self.high?)))
    }

    pub fn has_too_many_missing(&self) -> bool {
        self.count == 0 || self.missing as f64 > MAX_MISSING_SHARE * (self.count + self.missing) as f64 + 1e-9
    }

    /// Scores are kept to six decimal places, so a mean of thirds may be a little short.
    pub fn reaches(&self, min: f64) -> bool {
        self.mean.is_some_and(|mean| mean >= min - 5e-7)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = ExperimentComparison)]
pub struct Comparison {
    pub evaluator: Name,
    pub baseline: u32,
    pub candidate: u32,
    /// How many items have a score for both versions.
    pub count: i64,
    /// The candidate's mean less the baseline's, over those items.
    pub difference: Option<f64>,
    /// `low` and `high` are the 95% confidence interval of the difference.
    pub low: Option<f64>,
    pub high: Option<f64>,
    /// On how many items the candidate scored higher, and lower.
    pub better_count: i64,
    pub worse_count: i64,
    pub conclusion: Conclusion,
}

impl Comparison {
    /// The difference with its interval.
    pub fn difference_text(&self) -> Option<String> {
        Some(format!("{} ({} to {})", signed(self.difference?), signed(self.low?), signed(self.high?)))
    }

    pub fn sentence(&self) -> String {
        let Self { evaluator, baseline, candidate, count, better_count, worse_count, .. } = self;
        let Some(difference) = self.difference_text() else {
            return format!("On {evaluator}, no item has a score for both v{baseline} and v{candidate}.");
        };
        let finding = match self.conclusion {
            Conclusion::NoClearDifference => {
                format!("there is no clear difference between v{baseline} and v{candidate}")
            }
            clear => format!("v{candidate} is {} than v{baseline}", clear.words()),
        };
        format!(
            "On {evaluator}, {finding}: {difference}. Items: {better_count} better, {worse_count} worse, {} the same.",
            count - better_count - worse_count
        )
    }
}

/// A higher score is better. There is no clear difference while the interval includes zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Conclusion {
    Better,
    Worse,
    NoClearDifference,
}

impl Conclusion {
    pub fn words(self) -> &'static str {
        match self {
            Self::Better => "better",
            Self::Worse => "worse",
            Self::NoClearDifference => "no clear difference",
        }
    }
}

/// A score to three decimal places, without trailing zeros.
pub fn decimal(score: f64) -> String {
    // Adding zero turns -0 into 0.
    ((score * 1e3).round() / 1e3 + 0.0).to_string()
}

pub fn signed(difference: f64) -> String {
    format!("{}{}", if difference >= 5e-4 { "+" } else { "" }, decimal(difference))
}
