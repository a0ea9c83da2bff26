//! Prompt metrics, usage, filtered pages of calls and the console's pages, at 1 and 10 million calls over 30 days. The
//! calls go in through the real binary's journal, which also shows how fast a backlog drains and in how much memory.
//!
//! Other sizes may be given as arguments. It uses PostgreSQL or ClickHouse where the tests would.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a benchmark fails by panicking")]
#![allow(clippy::disallowed_methods, reason = "its tasks end with its runtime")]

#[allow(dead_code, unused_imports, reason = "it is written for the tests")]
#[path = "../tests/gateway/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use support::*;

const PROMPTS: usize = 50;
/// The rest have no calls, and are there for the console to list and search.
const ALL_PROMPTS: usize = 10_000;
const SEGMENT_CALLS: u64 = 20_000;
const SEGMENTS_AT_ONCE: u64 = 50;
const RUNS: usize = 11;

const QUERIES: &[&str] = &[
    "/prompts/p0/metrics",
    "/prompts/p49/metrics",
    "/usage",
    "/usage?days=7&group_by=model",
    "/usage?days=29&group_by=day,prompt",
    "/usage?days=1&group_by=hour",
    "/usage?days=7&group_by=user&sort=cost&top=50",
    "/sessions",
    "/sessions?user=user-77",
    "/sessions/session-77",
    "/providers",
    "/calls",
    "/calls?prompt=p49",
    "/calls?prompt=p0&version=1",
    "/calls?prompt=p0&outcome=error",
    "/calls?agent=agent-3&model=model-3",
    "/calls?outcome=truncated",
    "/calls?user=user-77",
    "/calls?session=session-77",
    "/calls?model=none",
    "/calls?agent=agent-3&model=model-0",
];

const PAGES: &[&str] = &[
    "/ui/?period=hour",
    "/ui/?period=day",
    "/ui/?period=month",
    "/ui/prompts",
    "/ui/prompts?search=refunds+9999",
    "/ui/prompts/p0",
    "/ui/prompts/p0/release",
    "/ui/prompts/p0/metrics?period=hour",
    "/ui/prompts/p0/metrics?period=month",
    "/ui/playground",
    "/ui/calls",
    "/ui/usage?by=model",
    "/ui/usage?by=prompt",
    "/ui/usage?by=user",
    "/ui/usage?by=user&days=7",
    "/ui/usage?by=user&days=1",
    "/ui/discovery",
    "/ui/projects",
];

/// Call `number` of `total`. A few prompts have most calls, each has a new version every ten days, 2% of calls
/// fail, and a tenth use no prompt.
fn call(number: u64, total: u64, end: i64, prompt_ids: &[Value]) -> Value {
    let chance = |salt: u64| {
        let mixed = (number ^ salt << 40).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 11) as f64 / (1_u64 << 53) as f64
    };
    let prompt = (chance(1).powi(3) * PROMPTS as f64) as usize;
    let outcome = match chance(2) {
        ..0.0001 => "truncated",
        ..0.02 => "error",
        _ => "ok",
    };
    let (model, latency) =
        (format!("model-{}", prompt % 5), (300_000.0 * 20_f64.powf((chance(3) + chance(4)) / 2.0)) as i64);
    let mut call = json!({
        "id": id_at(end - 30 * DAY_MS + (30 * DAY_MS as u64 * number / total) as i64), "key": format!("key-{}", prompt % 4),
        "agent": format!("agent-{}", prompt % 10), "user": format!("user-{}", (chance(5) * 100_000.0) as u32),
        "session": format!("session-{}", number / 5), "endpoint": CHAT, "provider": "main", "model": model, "status": 200,
        "outcome": outcome, "attempts": [{"provider": "main", "model": model, "status": 200}], "latency_us": latency,
        "ttft_us": prompt.is_multiple_of(2).then_some(latency / 5), "usage_source": "provider", "cost": 400_000,
        "usage": {"input": 900, "output": 200, "cached_input": 0, "cache_write": 0, "reasoning": 0},
    });
    let version = 1 + 3 * number / total;
    if chance(6) < 0.1 {
        (call["fingerprint"], call["prompt_hash"]) =
            (json!(format!("{prompt:016x}")), json!(format!("{prompt:064x}")));
    } else {
        call["prompts"] = json!([{"id": prompt_ids[prompt], "name": format!("p{prompt}"), "version": version, "link": "id"}]);
        call["prompt_hash"] = json!(format!("{prompt:032x}{version:032x}"));
    }
    call
}

async fn filled(provider: &Provider, total: u64) -> Gateway {
    let (mut gateway, mut prompt_ids) =
        (Gateway::new("log_level = 'warn'").upstream(provider).start().await, Vec::new());
    for name in (0..PROMPTS).map(|number| format!("p{number}")) {
        prompt_ids.push(gateway.create(&name, "1").await["id"].take());
        gateway.add_version(&name, "2").await;
        gateway.add_version(&name, "3").await;
    }
    let (end, mut draining, mut peak_mib) = (now_ms(), Duration::ZERO, 0_f64);
    for round in (0..total).step_by((SEGMENT_CALLS * SEGMENTS_AT_ONCE) as usize) {
        gateway.stop("TERM").await;
        for segment in 0..SEGMENTS_AT_ONCE {
            let first = round + segment * SEGMENT_CALLS;
            let numbers = first..total.min(first + SEGMENT_CALLS);
            gateway.write_journal(segment + 1, numbers.map(|number| call(number, total, end, &prompt_ids)));
        }
        let started = Instant::now();
        gateway = gateway.start().await;
        while gateway.metric("journal_pending_bytes").await != Some(0.0) {
            peak_mib = peak_mib.max(gateway.resident_mib());
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        draining += started.elapsed();
    }
    gateway.await_calls(total).await;
    let mut database = gateway.database().await;
    // Autovacuum would have done this over the month.
    database.run_either("", "VACUUM ANALYZE").await;
    let parts = "SELECT sum(bytes_on_disk) FROM system.parts WHERE active AND database = currentDatabase()";
    let in_clickhouse =
        gateway.clickhouse().map_or(0, |clickhouse| clickhouse.run(parts)[0].parse().unwrap());
    let bytes = in_clickhouse
        + match is_postgres_run() {
            true => database.number("pg_database_size(current_database())", "").await,
            false => gateway.path("data/promptgate.db").metadata().unwrap().len(),
        };
    let rate = total as f64 / draining.as_secs_f64();
    println!(
        "{total} calls: stored at {rate:.0} a second in at most {peak_mib:.0} MiB, {} bytes each",
        bytes / total
    );
    let unused = |number| json!({"name": format!("team{}/q{number}", number % 40), "description": format!("Refunds {number}"), "content": Prose(number as u64).sentences(16)});
    for prompts in Vec::from_iter((PROMPTS..ALL_PROMPTS).map(unused)).chunks(1000) {
        gateway.api("POST", "/prompt-batch", json!({"prompts": prompts})).await.expect(200);
    }
    gateway
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let given: Vec<u64> = std::env::args().filter_map(|argument| argument.parse().ok()).collect();
    let sizes = if given.is_empty() { vec![1_000_000, 10_000_000] } else { given };
    let (provider, mut gateways) = (Provider::start().await, Vec::new());
    for size in &sizes {
        let gateway = filled(&provider, *size).await;
        let signed_in = gateway.request("POST", "/ui/sign-in").body(format!("key={ADMIN_KEY}")).await;
        let cookie = signed_in.header("set-cookie").unwrap().split(';').next().unwrap().to_owned();
        gateways.push((gateway, cookie));
    }
    println!(
        "\nMilliseconds at {sizes:?} calls, the median of {RUNS} runs, and the last size's ratio to the first"
    );
    for query in QUERIES.iter().chain(PAGES) {
        let mut times = vec![Vec::new(); sizes.len()];
        for _ in 0..RUNS {
            for ((gateway, cookie), times) in gateways.iter().zip(&mut times) {
                let request = match PAGES.contains(query) {
                    true => gateway.request("GET", query).header("cookie", cookie),
                    false => gateway.api("GET", query, Value::Null),
                };
                let started = Instant::now();
                request.await.expect(200);
                times.push(started.elapsed());
            }
        }
        let medians: Vec<_> = times.into_iter().map(median_ms).collect();
        let shown: String = medians.iter().map(|median| format!("{median:9.1}")).collect();
        println!("{query:42}{shown}{:8.1}x", medians[medians.len() - 1] / medians[0]);
    }
}
