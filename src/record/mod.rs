//! From a finished call to the database: the journal, its writer, prices and retention.

mod bodies;
mod chunks;
mod erasure;
mod expired;
pub mod journal;
mod packing;
mod prices;
pub mod retention;
pub mod writer;

pub use bodies::{BodyReader, call_with_bodies};
pub use erasure::erase_stored;
pub use journal::{Journal, Written};
pub use packing::BLOCK_MS;
pub use prices::Prices;
