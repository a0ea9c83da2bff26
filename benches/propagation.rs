//! How soon a label move and a revocation on one replica hold on another. Run it under `tests/with-postgres`.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a benchmark fails by panicking")]
#![allow(clippy::disallowed_methods, reason = "its tasks end with its runtime")]

#[allow(dead_code, unused_imports, reason = "it is written for the tests")]
#[path = "../tests/gateway/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use support::*;

/// Each revocation costs half a second, because the reply to a revoked key is delayed.
const CHANGES: u32 = 100;

/// The write's own time, and the time from its reply to the start of the first call that sees it on the other replica.
/// That call's own time is left out, because the gateway delays its reply to a revoked key.
async fn timed(write: Request, mut has_arrived: impl AsyncFnMut() -> bool) -> (Duration, Duration) {
    let started = Instant::now();
    assert!(write.await.status < 300);
    let (write, answered) = (started.elapsed(), Instant::now());
    loop {
        let waited = answered.elapsed();
        if has_arrived().await {
            return (write, waited);
        }
        assert!(waited < TIMEOUT);
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let replica = || Gateway::new("log_level = 'warn'").upstream(&provider).on_database(&url).start();
    let (first, second) = tokio::join!(replica(), replica());
    first.create("a", "1").await;
    first.add_version("a", "2").await;
    let (mut moves, mut revocations) = (Vec::new(), Vec::new());
    for version in (1..=CHANGES).map(|step| 1 + step % 2) {
        // Changes arrive in order, so the other replica has the key once it has the move.
        let key = first.api("POST", "/keys", json!({"name": "k", "role": "app"})).await.json();
        let used = async || second.say("@@@prompt:a|production@@@").await;
        let has_moved =
            async || used().await.header("x-promptgate-prompt-version") == Some(&version.to_string());
        moves.push(timed(first.set_label("a", "production", version), has_moved).await);

        let status = async || second.say("Hi").bearer(key["key"].as_str().unwrap()).await.status;
        assert_eq!(status().await, 200);
        let revoking = first.api("DELETE", &format!("/keys/{}", key["id"].as_str().unwrap()), Value::Null);
        revocations.push(timed(revoking, async || status().await == 401).await);
    }
    println!(
        "Milliseconds over {CHANGES} changes: the write, then until the other replica has it, at the median and at worst"
    );
    for (name, times) in [("label move", moves), ("revocation", revocations)] {
        let (write, spread): (Vec<_>, Vec<_>) = times.into_iter().unzip();
        let worst = spread.iter().max().unwrap().as_secs_f64() * 1e3;
        let (write, spread) = (median_ms(write), median_ms(spread));
        println!("{name} {write:7.1} {spread:7.1} {worst:7.1}   {:.1} times the write", spread / write);
    }
}
