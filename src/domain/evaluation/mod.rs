//! Evaluators, experiments and their results.

mod agreement;
mod evaluator;
mod experiment;
mod grade;
pub mod judge;
mod references;
mod rule;
#[cfg(test)]
mod simulation;
mod tally;

pub use agreement::Agreement;
pub use evaluator::{Check, Evaluator, EvaluatorKind};
pub use experiment::{
    Comparison, Conclusion, EvaluatorUse, Experiment, ExperimentSetup, ExperimentSummary, Generation,
    ItemResult, MAX_MISSING_SHARE, ScoreSummary, decimal, signed,
};
pub use grade::Grade;
pub use references::References;
pub use rule::{Rule, offers_tool};
pub use tally::{Tally, sort_key, worst_change};
