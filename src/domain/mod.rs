//! The product's types and rules. Nothing here does I/O.

pub mod audit;
pub mod call;
pub mod cluster;
pub mod dataset;
pub mod evaluation;
pub mod key;
pub mod pattern;
pub mod prompt;
pub mod statistics;
