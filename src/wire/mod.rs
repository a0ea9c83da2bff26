//! The providers' wire formats: where each dialect has its text and usage, how to edit part of a body, and translation
//! between dialects. Nothing here does I/O.

pub mod attachment;
pub mod batch_results;
pub mod billing;
pub mod capabilities;
pub mod claude_code;
pub mod conversation;
pub mod defaults;
pub mod dialect;
pub mod echo;
pub mod encoding;
pub mod failure;
pub mod gemini;
pub mod history;
pub mod job;
pub mod json;
pub mod message;
pub mod models;
pub mod multipart;
pub mod object_ids;
pub mod output;
pub mod parameters;
pub mod placement;
pub mod reasoning;
pub mod reply;
pub mod request;
pub mod search;
pub mod sse;
pub mod stored_state;
pub mod toolset;
pub mod translate;
pub mod turn_edits;
pub mod turns;
pub mod units;
pub mod usage;
pub mod warnings;
