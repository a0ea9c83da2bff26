//! Jinja templates, on minijinja.

mod cost;
mod environment;
mod nodes;
mod outline;
mod program;
mod rewrite;
mod syntax;
mod values;

pub use outline::{Segment, is_block_name};
pub use program::{Context, Program};
pub use syntax::{as_jinja, has_tags};
pub use values::{JinjaValue, from_json};
