//! Decides whether an experiment's version passes.

use serde::Serialize;

use crate::admin::api::views::ExperimentView;
use crate::cli::failure::Failure;
use crate::cli::output::plain;
use crate::domain::call::RunStatus;
use crate::domain::evaluation::{Conclusion, decimal};

#[derive(Serialize)]
pub struct Check {
    pub name: String,
    pub result: CheckResult,
    pub message: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CheckResult {
    Passed,
    /// The version is shown to be worse.
    Failed,
    /// The experiment cannot tell.
    Error,
}

pub fn all(experiment: &ExperimentView, min: Option<f64>) -> Vec<Check> {
    if experiment.status != RunStatus::Done {
        let ExperimentView { id, status, done_count, call_count, error, .. } = experiment;
        let cause = error.as_ref().map(|error| format!(" {error}")).unwrap_or_default();
        let advice = match status {
            RunStatus::Running => String::new(),
            RunStatus::Capped if error.is_none() => {
                format!(" To go on, run: promptgate eval resume {} --max-cost USD", plain(id))
            }
            _ => format!(" To go on, run: promptgate eval resume {}", plain(id)),
        };
        let message = format!(
            "The experiment is {} at {done_count} of {call_count} calls.{cause}{advice}",
            plain(status)
        );
        return vec![Check {
            name: "the experiment finishes".to_owned(),
            result: CheckResult::Error,
            message,
        }];
    }
    let (mut checks, verdict) =
        (Vec::new(), |has_passed| if has_passed { CheckResult::Passed } else { CheckResult::Failed });
    for (index, version) in experiment.versions.iter().enumerate() {
        let (number, is_baseline) = (version.version, index == 0 && experiment.versions.len() > 1);
        for (evaluator, scores) in &version.scores {
            if scores.has_too_many_missing() {
                let (all, cause) = (scores.count + scores.missing, plain(&scores.first_error));
                checks.push(Check {
                    name: format!("{evaluator}: v{number} has enough scores"),
                    result: CheckResult::Error,
                    message: format!(
                        "{} of {all} outputs of v{number} have no score from {evaluator}. {cause}",
                        scores.missing
                    ),
                });
            } else if !is_baseline {
                let mean = scores.mean.map(decimal).unwrap_or_default();
                checks.push(match min {
                    Some(min) => Check {
                        name: format!("{evaluator}: v{number} reaches the minimum"),
                        result: verdict(scores.reaches(min)),
                        message: format!(
                            "v{number} scores {mean} on {evaluator}, and --min is {}.",
                            decimal(min)
                        ),
                    },
                    None => Check {
                        name: format!("{evaluator}: v{number} has enough scores"),
                        result: CheckResult::Passed,
                        message: format!("v{number} has enough scores from {evaluator} ({}).", scores.count),
                    },
                });
            }
        }
    }
    checks.extend(experiment.comparisons.iter().filter(|comparison| comparison.count > 0).map(
        |comparison| Check {
            name: format!(
                "{}: v{} is no worse than the baseline",
                comparison.evaluator, comparison.candidate
            ),
            result: verdict(comparison.conclusion != Conclusion::Worse),
            message: comparison.sentence(),
        },
    ));
    checks
}

/// A version that is shown to be worse has its own exit status.
pub fn conclude(checks: &[Check]) -> anyhow::Result<()> {
    let first =
        |result| checks.iter().find(|check| check.result == result).map(|check| check.message.clone());
    match (first(CheckResult::Failed), first(CheckResult::Error)) {
        (Some(message), _) => Err(Failure::VersionIsWorse(message).into()),
        (None, Some(message)) => Err(anyhow::anyhow!(message)),
        (None, None) => Ok(()),
    }
}
