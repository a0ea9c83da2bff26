//! Promptgate is an LLM gateway: it expands references to versioned prompts, forwards the request,
//! and records the call. Its interface is the `promptgate` binary and its HTTP routes;
//! docs/architecture.md is the map of this code.

#![cfg_attr(not(test), warn(unused_crate_dependencies))]

mod access;
mod api;
mod audit;
mod auth;
mod body;
mod call;
mod cli;
mod client;
mod compat;
mod config;
mod demo;
mod discovery;
mod error;
mod files;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(all(test, not(fuzzing)))]
mod fuzzing;
mod glob;
mod limiter;
mod memory;
mod metrics;
mod outbox;
mod pattern;
mod prompt;
mod provider;
mod proxy;
mod record;
mod registry;
mod rollout;
mod route;
mod server;
mod spans;
mod stall;
mod statistics;
mod store;
#[cfg(test)]
mod testing;
mod text;
mod time;
mod turn;
mod ui;
mod wire;

pub use cli::run;
// The binary uses it.
use mimalloc as _;
