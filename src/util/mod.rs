//! Small helpers that know nothing about the product.

pub mod batching;
pub mod buffer;
pub mod csv;
pub mod digest;
pub mod encoding;
pub mod error;
pub mod files;
pub mod glob;
pub mod json;
pub mod recent;
pub mod serde;
pub mod tasks;
#[cfg(test)]
pub mod testing;
pub mod text;
pub mod time;
