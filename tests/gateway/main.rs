//! Tests of the real binary, over real sockets and a real database. One test binary, so that it links once.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]
#![allow(clippy::disallowed_methods, reason = "a test's tasks end with its runtime")]

mod access;
mod approvals;
mod audit;
mod bad_days;
mod calls;
mod cli;
mod clustering;
mod config;
mod console;
mod dialects;
mod discovery;
mod durability;
mod fidelity;
mod figures;
mod guard;
mod keys;
mod labels;
mod limits;
mod linking;
mod lookup;
mod openapi;
mod permissions;
mod playground;
mod prices;
mod prompt_files;
mod providers;
mod references;
mod registered_ids;
mod registering;
mod registry;
mod relayed;
mod replay;
mod retention;
mod retries;
mod routing;
mod scores;
mod splits;
mod streaming;
mod support;
mod templates;
mod tls;
mod translation;
mod upgrade;
mod webhooks;
