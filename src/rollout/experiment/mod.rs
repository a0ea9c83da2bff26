//! Experiments: planning one, running it, and resuming it after a restart.

mod items;
mod plan;
mod run;

pub use plan::ExperimentRequest;
pub use run::resume_experiments;
