//! What only PostgreSQL has: several gateways, an outage of the database, TLS, a pooler, and moving in.
//! Run it under `tests/with-postgres`.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]
#![allow(clippy::disallowed_methods, reason = "a test's tasks end with its runtime")]

mod conversations;
mod coordination;
mod erasure;
mod evaluation;
mod moving;
mod outage;
mod provider_objects;
mod relay;
#[allow(dead_code, unused_imports, reason = "it is written for tests/gateway")]
#[path = "../gateway/support/mod.rs"]
mod support;

use support::*;

fn on(url: &str, provider: &Provider) -> Gateway {
    Gateway::new("log_level = 'debug'").upstream(provider).on_database(url)
}

/// Waits until `gateway` expands the label `production` of the prompt `a` to `text`.
async fn serves(gateway: &Gateway, text: &str) {
    let request = json!({"model": "echo", "prompt_id": "a", "prompt_label": "production"});
    eventually(text, async || {
        gateway.post(CHAT, request.clone()).await.text().contains(&format!("system: {text}\"")).then_some(())
    })
    .await;
}
