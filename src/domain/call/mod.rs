//! The record of a call, and what is computed from records: rollups, samples, scores and replays.

mod bodies;
mod erasure;
mod record;
mod replay;
mod rollup;
mod samples;
mod timing;

pub use bodies::{Bodies, BodyRecorder, Capture, MAX_BODY_BYTES, Mask};
pub use erasure::Erasure;
pub use record::{
    ANY_VERSION, AttemptRecord, CLIENT_LEFT, Call, CallRecord, CreatedObjects, JobLink, LinkMethod,
    ObjectOwner, Outcome, Precision, PromptUse, Source, UnlinkedCall, UsageSource, cost_limit, dollars,
    milliseconds,
};
pub use replay::{Replay, ReplayProgress, ReplayTotals, RunStatus};
pub use rollup::{ANY_PROMPT, Rollups, Totals, TotalsView, UserKey, VersionKey, rollup_key_text};
pub use samples::{ALL_TIME, Samples, Score, SplitUnit};
pub use timing::{Histogram, Percentiles, Timing};
