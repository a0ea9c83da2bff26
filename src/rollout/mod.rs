//! Releasing a version safely: replays and experiments before the release, and live scoring and the guard during it.

pub mod call_input;
mod experiment;
mod guard;
mod prompt_call;
mod replay;
mod runner;
mod scoring;
#[cfg(test)]
mod simulation;
mod verdict;

pub use experiment::{ExperimentRequest, resume_experiments};
pub use guard::{Rollout, run_guards};
pub use replay::ReplayRequest;
pub use runner::Runner;
pub use scoring::run_live_scoring;
