//! Datasets: saved inputs for a prompt, and the files that they are read from.

mod columns;
mod file;
mod header;
mod model;
mod rows;
mod table;

pub use columns::CsvLayout;
pub use file::{FileOptions, read_items};
pub use model::{Dataset, Item, ItemChanges, ItemContent};
