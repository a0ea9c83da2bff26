//! Gets scores from evaluators.

mod live;
mod scorer;
mod service;

pub use live::run_live_scoring;
pub use scorer::{Scorer, Subject};
