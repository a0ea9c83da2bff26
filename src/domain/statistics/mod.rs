//! Sums of samples, confidence intervals, and the guard's sequential test.

mod grouped;
mod moments;
mod scores;
mod sequential;

pub use grouped::{GroupedSample, UnitSums, UnitTotal};
pub use moments::{MAX_VALUE, Moments, Sample, Summary};
pub use scores::{ItemScores, PairedScores};
pub use sequential::{Scale, SequentialTest};
