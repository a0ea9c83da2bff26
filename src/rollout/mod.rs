//! Releasing a version with care: replaying recorded calls with it, and guarding its split.

mod guard;
mod judge;
mod replay;
#[cfg(test)]
mod simulation;

pub use guard::{Rollout, keep_guarding};
pub use replay::{Replayer, Wanted};
