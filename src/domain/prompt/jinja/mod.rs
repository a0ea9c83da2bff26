//! Jinja templates, on minijinja.

mod cost;
mod environment;
mod nodes;
mod outline;
mod program;
mod rewrite;
mod rewrite_expression;
mod syntax;
mod values;

pub use cost::BYTES_PER_FUEL;
pub use outline::{Segment, is_block_name};
pub use program::{Context, Program};
pub use syntax::{MAX_TOKENS, as_jinja, has_tags, too_many_tokens};
pub use values::{JinjaValue, from_json, list_of_parts};
