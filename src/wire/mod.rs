//! What goes over the wire, with no I/O: where text and usage live in each dialect, and how to
//! change a span of a body while leaving the rest alone.

pub mod anthropic;
pub mod defaults;
pub mod dialect;
pub mod echo;
pub mod encoding;
pub mod gemini;
pub mod json;
pub mod message;
pub mod multipart;
pub mod output;
pub mod placement;
pub mod reply;
pub mod request;
pub mod sse;
pub mod usage;
