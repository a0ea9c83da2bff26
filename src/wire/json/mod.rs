//! JSON as spans of the original text.
//!
//! A parsed tree would lose key order, spacing, number spellings and lone surrogates, all of which
//! must reach the provider as they came.

mod lookup;
mod reader;
mod scan;
mod splice;
mod string;
mod tree;
mod value;

pub use reader::{Reader, SyntaxError};
pub use splice::{Edits, ObjectEdit};
pub use string::{OffsetMap, escape, push_escaped, quote, unescape};
pub use tree::{Object, parse_tree};
pub use value::{Member, Raw};
