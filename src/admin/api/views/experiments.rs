//! Experiments and their results.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::datasets::ItemView;
use super::replays::ReplayTotalsView;
use crate::domain::call::{RunStatus, dollars};
use crate::domain::dataset::Item;
use crate::domain::evaluation::{
    Comparison, EvaluatorUse, Experiment, ExperimentSetup, Generation, ItemResult, ScoreSummary, worst_change,
};
use crate::domain::prompt::{Label, Name, Selector};
use crate::util::error::Result;
use crate::util::text::counted;
use crate::util::time::Time;
use crate::wire::output::Output;

#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct StartExperiment {
    /// A name or UUID, as are `dataset` and `evaluators`.
    pub prompt: String,
    /// Numbers or labels. The first is the baseline.
    pub versions: Vec<VersionOrLabel>,
    /// The candidates' references follow this label in place of their own, where the referenced prompt has it.
    pub reference_label: Option<Label>,
    pub dataset: String,
    #[serde(default)]
    pub evaluators: Vec<String>,
    /// Overrides the versions' models. A judge that has no model also uses it.
    pub model: Option<String>,
    /// How often each version runs on each item; 1 by default.
    #[schema(minimum = 1, maximum = 50)]
    pub repeats: Option<u32>,
    /// How many calls run at once; 4 by default.
    #[schema(minimum = 1, maximum = 32)]
    pub concurrency: Option<u32>,
    /// In US dollars, judges included.
    pub max_cost: Option<f64>,
    /// Estimate the cost without running anything.
    pub dry_run: Option<bool>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "expected a version's number or a label")]
pub enum VersionOrLabel {
    Number(u32),
    Text(String),
}

impl VersionOrLabel {
    pub fn selector(&self) -> Result<Selector> {
        match self {
            Self::Number(number) => Ok(Selector::Version(*number)),
            Self::Text(text) => Selector::parse(text),
        }
    }
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ResumeExperiment {
    /// A new cap for the whole experiment, in US dollars.
    pub max_cost: Option<f64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ExperimentView {
    /// Null in a dry run.
    pub id: Option<Uuid>,
    pub status: RunStatus,
    /// Why it stopped early, unless it was cancelled or reached `max_cost`.
    pub error: Option<String>,
    pub prompt_id: Uuid,
    pub prompt_name: Name,
    pub dataset_id: Uuid,
    pub dataset_name: Name,
    pub evaluators: Vec<EvaluatorUse>,
    pub model: Option<String>,
    pub repeats: u32,
    pub item_count: u32,
    /// Items times versions times repeats. Judges' calls are not counted.
    pub call_count: u64,
    pub done_count: i64,
    /// Null where a model has no price.
    pub estimated_cost: Option<f64>,
    pub max_cost: Option<f64>,
    /// What it has cost so far, judges included.
    pub total_cost: f64,
    /// Variables that a version needs and some item lacks.
    pub missing_variables: Vec<String>,
    pub warnings: Vec<String>,
    /// The baseline first.
    pub versions: Vec<ExperimentVersion>,
    pub comparisons: Vec<Comparison>,
    pub created_by: String,
    pub created_at: Time,
    pub updated_at: Time,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ExperimentVersion {
    pub version: u32,
    pub call_count: i64,
    #[serde(flatten)]
    pub totals: ReplayTotalsView,
    /// It is not in `total_cost`.
    pub judge_cost: f64,
    /// By the evaluator's name.
    pub scores: IndexMap<String, ScoreSummary>,
}

impl ExperimentView {
    pub fn estimate(&self) -> String {
        let calls = counted(self.call_count, "call");
        let judges = if self.evaluators.iter().any(|used| used.judge_version.is_some()) {
            ", judges included"
        } else {
            ""
        };
        match self.estimated_cost {
            Some(cost) => format!(
                "The experiment makes {calls}, and is likely to cost ${}{judges}.",
                (cost * 1e6).ceil() / 1e6
            ),
            None => {
                format!("The experiment makes {calls}. Its cost is unknown, because a model has no price.")
            }
        }
    }
}

impl From<Experiment> for ExperimentView {
    fn from(experiment: Experiment) -> Self {
        let (call_count, done_count) = (experiment.call_count(), experiment.summary.done_count());
        let Experiment { id, status, setup, summary, .. } = experiment;
        let total_cost = summary
            .versions
            .iter()
            .map(|version| version.totals.cost.unwrap_or(0) + version.judge_cost)
            .sum();
        let versions = summary.versions.into_iter().map(|version| ExperimentVersion {
            version: version.version,
            call_count: version.totals.call_count,
            totals: version.totals.into(),
            judge_cost: dollars(version.judge_cost),
            scores: version.scores,
        });
        Self {
            id: (status != RunStatus::Planned).then_some(id),
            status,
            error: experiment.error,
            prompt_id: experiment.prompt_id,
            prompt_name: experiment.prompt_name,
            dataset_id: experiment.dataset_id,
            dataset_name: experiment.dataset_name,
            evaluators: setup.evaluators,
            model: setup.model,
            repeats: setup.repeats,
            item_count: experiment.item_count,
            call_count,
            done_count,
            estimated_cost: experiment.estimated_cost.map(dollars),
            max_cost: experiment.max_cost.map(dollars),
            total_cost: dollars(total_cost),
            missing_variables: setup.missing_variables,
            warnings: setup.warnings,
            versions: versions.collect(),
            comparisons: summary.comparisons,
            created_by: experiment.created_by,
            created_at: Time::of_id(id),
            updated_at: experiment.updated_at,
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ItemResultView {
    /// As it was when the experiment started.
    pub item: ItemView,
    /// Its largest drop in score from the baseline. If nothing drops, its largest rise.
    pub change: Option<f64>,
    pub outputs: Vec<ExperimentOutput>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ExperimentOutput {
    pub version: u32,
    /// From 1.
    pub repeat: u32,
    pub call_id: Uuid,
    pub model: Option<String>,
    #[serde(flatten)]
    pub output: Output,
    pub input_tokens: i64,
    pub output_tokens: i64,
    pub cost: Option<f64>,
    /// Null if the call failed.
    pub latency_ms: Option<f64>,
    /// By the evaluator's name.
    pub scores: IndexMap<String, OutputScore>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct OutputScore {
    /// A pass is 1, and a failure is 0. Null if there is an `error`.
    pub value: Option<f64>,
    pub reason: Option<String>,
    /// Why there is no score.
    pub error: Option<String>,
}

impl ItemResultView {
    pub fn new(setup: &ExperimentSetup, item: Item, result: ItemResult) -> Self {
        let output = |Generation { version, repeat, call_id, model, output, totals, grades }| {
            let ReplayTotalsView { input_tokens, output_tokens, total_cost, mean_latency_ms, .. } =
                totals.into();
            let scores = setup.evaluators.iter().zip(grades).map(|(evaluator, grade)| {
                (
                    evaluator.name.to_string(),
                    OutputScore { value: grade.value, reason: grade.reason, error: grade.error },
                )
            });
            let (cost, latency_ms, scores) = (total_cost, mean_latency_ms, scores.collect());
            ExperimentOutput {
                version,
                repeat,
                call_id,
                model,
                output,
                input_tokens,
                output_tokens,
                cost,
                latency_ms,
                scores,
            }
        };
        Self {
            item: item.into(),
            change: worst_change(setup, &result.generations),
            outputs: result.generations.into_iter().map(output).collect(),
        }
    }
}
