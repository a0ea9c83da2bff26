//! Importing, exporting, running and deleting datasets of several sizes with the real binary, each on a new gateway.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a benchmark fails by panicking")]
#![allow(clippy::disallowed_methods, reason = "its tasks end with its runtime")]

#[allow(dead_code, unused_imports, reason = "it is written for the tests")]
#[path = "../tests/gateway/support/mod.rs"]
mod support;

use std::time::Instant;

use support::*;

const COMMANDS: [&str; 5] = [
    "dataset import d items.csv",
    "dataset export d",
    "dataset export d --format csv",
    "eval run a --dataset d --evaluator e",
    "dataset delete d --yes",
];

#[tokio::main(flavor = "current_thread")]
async fn main() {
    println!("  items  file, MB  gateway's peak, MiB  seconds: {}", COMMANDS.join("; "));
    for size in [1000, 10_000, 100_000, 200_000] {
        let (gateway, mut prose) = (Gateway::new("log_level = 'warn'").start().await, Prose(1));
        let rows = (0..size)
            .map(|_| format!("\"{}\",{},\"{}\"\n", prose.sentences(4), prose.word(), prose.sentences(1)));
        let file = format!("question,topic,expected\n{}", String::from_iter(rows));
        gateway.write("items.csv", &file);
        gateway.create_with("a", "Answer {{question}}", json!({"model": "echo"})).await;
        gateway.evaluator(json!({"name": "e", "kind": "contains"})).await;
        let mut seconds = Vec::new();
        for command in COMMANDS {
            let started = Instant::now();
            // A long experiment outlasts the timeout of `Gateway::run`.
            assert!(gateway.shell(command).output().unwrap().status.success(), "{command}");
            seconds.push(format!("{:.2}", started.elapsed().as_secs_f64()));
        }
        println!(
            "{size:7}  {:8.1}  {:19.0}  {}",
            file.len() as f64 / 1e6,
            gateway.peak_mib(),
            seconds.join("; ")
        );
    }
}
