//! Sums of samples, their intervals, and the guard's test. No I/O.

mod moments;
mod sequential;

pub use moments::{MAX_VALUE, Moments, Sample, Summary};
pub use sequential::{Comparison, Scale};
