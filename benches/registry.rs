//! Start-up and label moves with 10,000 prompts of 20 versions each, beside the same with 100 prompts.
//! Both gateways are the real binary, and their label moves take turns so that noise hits them alike.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a benchmark fails by panicking")]
#![allow(clippy::disallowed_methods, reason = "its tasks end with its runtime")]

#[allow(dead_code, unused_imports, reason = "it is written for the tests")]
#[path = "../tests/gateway/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use support::*;

const SIZES: [usize; 2] = [100, 10_000];
const VERSIONS: usize = 20;
const STARTS: usize = 5;
const MOVES: usize = 1000;

/// About 1 KB of prose. Each version rewrites one sentence, and every fifth all of them. A quarter are chats, and a tenth
/// have a reference.
fn definition(index: usize, version: usize) -> Value {
    let sentence = |at: usize| {
        let changed_in =
            if at < version % 5 { version - version % 5 + at + 1 } else { version - version % 5 };
        Prose(((index * VERSIONS + changed_in) * 100 + at) as u64).sentences(1)
    };
    let mut filler = "Answer {{user}} about {{topic}}.".to_owned();
    for at in 0.. {
        if filler.len() > 960 {
            break;
        }
        filler = format!("{filler} {}", sentence(at));
    }
    let reference =
        if index % 10 == 1 { format!("@@@prompt:p{}|production@@@", index - 1) } else { String::new() };
    let text = format!("Prompt {index}, version {version}.\n{filler}{reference}");
    let content = if index % 4 == 3 {
        json!([message("system", text), message("user", "{{question}}")])
    } else {
        json!(text)
    };
    json!({"name": format!("p{index}"), "content": content, "config": {"model": "m", "temperature": 0.2}, "labels": ["production"]})
}

async fn filled(provider: &Provider, size: usize) -> Gateway {
    let gateway = Gateway::new("log_level = 'warn'").upstream(provider).start().await;
    for version in 0..VERSIONS {
        let prompts: Vec<_> = (0..size).map(|index| definition(index, version)).collect();
        for prompts in prompts.chunks(1000) {
            gateway.api("POST", "/prompt-batch", json!({"prompts": prompts})).await.expect(200);
        }
    }
    gateway
}

/// From starting the process to the first expanded call.
async fn timed_start(mut gateway: Gateway) -> (Gateway, Duration) {
    gateway.stop("TERM").await;
    let started = Instant::now();
    let gateway = gateway.start().await;
    gateway.say("@@@prompt:p1|v20@@@").await.expect(200);
    (gateway, started.elapsed())
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let provider = Provider::start().await;
    let (mut gateways, mut starts) = (Vec::new(), Vec::new());
    for size in SIZES {
        let (mut gateway, mut times) = (filled(&provider, size).await, Vec::new());
        for _ in 0..STARTS {
            let time;
            (gateway, time) = timed_start(gateway).await;
            times.push(time);
        }
        gateways.push(gateway);
        starts.push(median_ms(times));
    }
    let mut moves = [Vec::new(), Vec::new()];
    for step in 0..MOVES {
        for ((gateway, size), times) in gateways.iter().zip(SIZES).zip(&mut moves) {
            let (name, version) = (format!("p{}", step * 37 % size), 2 + step / 100);
            let started = Instant::now();
            let moved = gateway.set_label(&name, "production", version as u32).await;
            times.push(started.elapsed());
            assert_ne!(moved.expect(200).json()["prior_version"], version);
        }
    }
    let moves = moves.map(median_ms);
    println!(
        "prompts  start-up, ms  label move, ms  memory, MiB   (medians of {STARTS} starts and {MOVES} moves)"
    );
    for (index, size) in SIZES.iter().enumerate() {
        println!(
            "{size:7}  {:12.0}  {:14.2}  {:11.0}",
            starts[index],
            moves[index],
            gateways[index].resident_mib()
        );
    }
    // Discovery indexes every version once a call names no prompt.
    gateways[1].record(&gateways[1].say(&Prose(0).sentences(20)).await).await;
    println!("After an unregistered call, the larger takes {:.0} MiB.", gateways[1].resident_mib());
    println!("A label move takes {:.2} times as long with {} prompts.", moves[1] / moves[0], SIZES[1]);
}
