//! Promptgate is an LLM gateway: it expands references to versioned prompts, forwards the request,
//! and records the call. Its interface is the `promptgate` binary and its HTTP routes;
//! docs/architecture.md is the map of this code.

#![cfg_attr(not(test), warn(unused_crate_dependencies))]

mod admin;
mod auth;
mod cli;
mod config;
mod discovery;
mod domain;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(all(test, not(fuzzing)))]
mod fuzzing;
mod net;
mod provider;
mod proxy;
mod record;
mod registry;
mod rollout;
mod server;
mod store;
mod telemetry;
mod util;
mod wire;

pub use cli::run;
// Cargo.toml pins the first, and the second replaces `malloc`.
use {idna_adapter as _, mimalloc as _};
