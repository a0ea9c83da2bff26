//! The real binary beside nginx, in one run on one machine. It needs Linux, two cores, `taskset` and `nginx`.
//!
//! Arguments pick parts: `cpu`, `intercept`, `latency`, `memory`, `sizes` and `rate`, which are the default, and `soak`,
//! which takes ten minutes. `litellm` and `portkey` add those to `cpu`. It uses PostgreSQL where the tests would.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a benchmark fails by panicking")]
#![allow(clippy::disallowed_methods, reason = "its tasks end with its runtime")]

mod load;
mod mock;
mod others;
#[allow(dead_code, unused_imports, reason = "it is written for the tests")]
#[path = "../../tests/gateway/support/mod.rs"]
mod support;

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use Change::*;
use bytes::Bytes;
use http_body_util::BodyExt;
use load::{Client, Target, request};
use others::Other;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use support::*;

const ROUND: Duration = Duration::from_secs(2);
const ROUNDS: usize = 3;

/// How a case differs from a call of 1 KB with a reference, under the default configuration.
#[derive(Clone, Copy, PartialEq)]
enum Change {
    NoBodies,
    Unregistered,
    Large,
    Streamed,
    Jinja,
    Translated,
    /// To the provider, with this protocol. nginx always speaks HTTP/1.1.
    Tls(&'static str),
}

const CASES: &[(&str, &[Change])] = &[
    ("1 KB with a reference", &[]),
    ("without bodies", &[NoBodies]),
    ("unregistered", &[Unregistered]),
    ("Jinja", &[Jinja]),
    ("translated to Anthropic", &[Translated]),
    ("TLS to the provider", &[Tls("http/1.1")]),
    ("TLS and HTTP/2", &[Tls("h2")]),
    ("100 KB", &[Large]),
    ("100 KB without bodies", &[Large, NoBodies]),
    ("a stream of 100 events, without bodies", &[Streamed, NoBodies]),
];

/// The load and the provider have core 0, and what is measured has core 1.
fn pin(process_id: u32, cores: &str) {
    let mut taskset = Command::new("taskset");
    taskset
        .args(["--all-tasks", "--cpu-list", "--pid", cores, &process_id.to_string()])
        .stdout(Stdio::null());
    assert!(taskset.status().unwrap().success());
}

async fn gateway(provider: &str, changes: &[Change], authority: Option<&str>) -> Gateway {
    let preset = if changes.contains(&Translated) { "anthropic" } else { "openai" };
    let mut gateway = Gateway::new(format!(
        "log_level = 'warn'\nrecord.bodies = {}\ndefault_provider = 'mock'\n\
         providers.mock = {{ preset = '{preset}', base_url = '{provider}/v1', api_key_env = 'MOCK_KEY' }}",
        !changes.contains(&NoBodies)
    ))
    .env("MOCK_KEY", "only-for-this-benchmark");
    if let Some(authority) = authority {
        std::fs::write(gateway.path("ca.pem"), authority).unwrap();
        gateway = gateway.env("PROMPTGATE_EXTRA_CA_FILE", "ca.pem");
    }
    let gateway = gateway.start().await;
    pin(gateway.process_id(), "1");
    let (format, greeting) = if changes.contains(&Jinja) {
        (
            "jinja",
            "{% if user %}You help {{ user | title }}.{% endif %}{% for n in range(3) %} Rule {{ n }}.{% endfor %}",
        )
    } else {
        ("plain", "You help {{user}}.")
    };
    let content = format!("{greeting} {}", Prose(3).sentences(7));
    let prompt =
        json!({"name": "support", "content": content, "template_format": format, "labels": ["production"]});
    gateway.api("POST", "/prompts", prompt).await.expect(201);
    gateway
}

async fn until_stored(gateway: &Gateway) {
    while gateway.metric("journal_pending_records").await != Some(0.0) {}
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// CPU µs a call over one round, until every call is in the database.
async fn our_round(gateway: &Gateway, bodies: &Arc<[Bytes]>) -> f64 {
    let before = gateway.cpu_seconds();
    let calls = load::send(&Target::at(&gateway.address), bodies, ROUND, None).await;
    until_stored(gateway).await;
    (gateway.cpu_seconds() - before) * 1e6 / calls as f64
}

async fn their_round(other: &Other, bodies: &Arc<[Bytes]>) -> f64 {
    let before = usage::cpu_seconds(other.process.id());
    let calls = load::send(&other.target, bodies, ROUND, None).await;
    (usage::cpu_seconds(other.process.id()) - before) * 1e6 / calls as f64
}

async fn cpu(peers: &[&str]) {
    println!("CPU µs a call, until it is in the database, and the ratio to nginx");
    for (name, changes) in CASES {
        let [has_reference, is_streamed] = [!changes.contains(&Unregistered), changes.contains(&Streamed)];
        let (bytes, count) = if changes.contains(&Large) { (100_000, 200) } else { (1000, 100_000) };
        let bodies: Arc<[Bytes]> =
            (0..count).map(|number| request(number, bytes, has_reference, is_streamed)).collect();
        let tls = |protocol| tls_acceptor("127.0.0.1", protocol);
        let (acceptor, authority) =
            if let [Tls(protocol)] = changes { Some(tls(protocol)) } else { None }.unzip();
        let their_acceptor = acceptor.as_ref().map(|_| tls("http/1.1").0);
        let [our_provider, provider] =
            [acceptor, their_acceptor].map(|tls| mock::start(is_streamed.then_some(Duration::ZERO), tls));
        let (gateway, mut others) = (gateway(&our_provider, changes, authority.as_deref()).await, Vec::new());
        // The peers record nothing here, so the other cases would only repeat these. Portkey, as it is installed here,
        // answers a stream with an error.
        for name in ["nginx"].iter().chain(peers.iter().filter(|_| matches!(changes, [] | [Large]))) {
            let other = Other::start(name, &provider, is_streamed).await;
            pin(other.process.id(), "1");
            load::send(&other.target, &bodies, ROUND / 4, None).await;
            others.push((name, other, Vec::new()));
        }
        let mut ours = Vec::new();
        for _ in 0..ROUNDS {
            for (_, other, times) in &mut others {
                times.push(their_round(other, &bodies).await);
            }
            ours.push(our_round(&gateway, &bodies).await);
        }
        let floor = others[0].2.clone();
        let all = [("Promptgate", ours)]
            .into_iter()
            .chain(others.into_iter().map(|(name, _, times)| (*name, times)));
        let shown = all.map(|(name, times)| {
            let ratio = median(times.iter().zip(&floor).map(|(time, floor)| time / floor).collect());
            format!("{name} {:.0} ({ratio:.2})", median(times))
        });
        println!("  {name}: {}", shown.collect::<Vec<_>>().join(", "));
    }
}

/// The prompts share a preamble, and calls to them take turns.
async fn intercept() {
    let text = |prompt: u64, verb: &str, user: &str| {
        format!("{} You {verb} {user}. {}", Prose(0).sentences(2), Prose(prompt + 10).sentences(5))
    };
    let provider = mock::start(None, None);
    let nginx = Other::start("nginx", &provider, false).await;
    pin(nginx.process.id(), "1");
    for prompts in [1, 1000] {
        let gateway = gateway(&provider, &[], None).await;
        for prompt in 0..prompts {
            let name = format!("p{prompt}");
            gateway.create(&name, text(prompt, "help", "{{user}}")).await;
            gateway.add_version(&name, text(prompt, "assist", "{{user}}")).await;
            gateway.set_label(&name, "production", 2).await.expect(200);
            let path = format!("/prompts/{name}/intercept");
            gateway.api("PUT", &path, json!({"label": "production"})).await.expect(200);
        }
        let call = |number: u64| {
            let system = message("system", text(number % prompts, "help", &number.to_string()));
            json!({"model": "gpt-4o-mini", "messages": [system, message("user", Prose(number << 20).sentences(7))]})
        };
        let reply = gateway.post(CHAT, call(0)).await.expect(200);
        assert_eq!(reply.header("x-promptgate-prompt-version"), Some("2"));
        let bodies: Arc<[Bytes]> = (0..100_000).map(|number| call(number).to_string().into()).collect();
        let (mut times, mut ratios) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            let (floor, time) = (their_round(&nginx, &bodies).await, our_round(&gateway, &bodies).await);
            times.push(time);
            ratios.push(time / floor);
        }
        let (time, ratio) = (median(times), median(ratios));
        println!("Intercepted among {prompts} prompts: {time:.0} µs a call, {ratio:.2} times nginx");
    }
}

fn percentile(times: &mut [Duration], percent: usize) -> f64 {
    times.sort_unstable();
    times[(times.len() - 1) * percent / 100].as_secs_f64() * 1e6
}

async fn latency() {
    let provider = mock::start(None, None);
    let (gateway, nginx) =
        (gateway(&provider, &[], None).await, Other::start("nginx", &provider, false).await);
    pin(nginx.process.id(), "1");
    let (targets, mut times) = (
        [
            Target::at(provider.trim_start_matches("http://")),
            nginx.target.clone(),
            Target::at(&gateway.address),
        ],
        [const { Vec::new() }; 3],
    );
    let bodies = Vec::from_iter((0..5000).map(|number| request(number, 1000, true, false)));
    for _ in 0..10 {
        for (target, times) in targets.iter().zip(&mut times) {
            let mut client = Client::connect(target).await;
            for body in &bodies {
                times.push(client.call(body.clone()).await);
            }
        }
        until_stored(&gateway).await;
    }
    for percent in [50, 99] {
        let [direct, nginx, ours] = times.each_mut().map(|times| percentile(times, percent));
        let (nginx, ours) = (nginx - direct, ours - direct);
        println!(
            "Latency added at one connection, p{percent}: Promptgate {ours:.0} µs, nginx {nginx:.0} ({:.2})",
            ours / nginx
        );
    }
}

async fn memory() {
    const STREAMS: usize = 5000;
    let (provider, mut starts) = (mock::start(Some(Duration::from_secs(2)), None), Vec::new());
    for _ in 0..5 {
        let started = Instant::now();
        let gateway = Gateway::new("").start().await;
        gateway.request("GET", "/readyz").await.expect(200);
        starts.push(started.elapsed());
    }
    let (gateway, mut streams) = (gateway(&provider, &[], None).await, Vec::new());
    tokio::time::sleep(Duration::from_secs(3)).await;
    println!(
        "Ready in {:.0} ms on an empty database; {:.0} MiB idle",
        median_ms(starts),
        gateway.resident_mib()
    );
    for number in 0..STREAMS {
        let mut client = Client::connect(&Target::at(&gateway.address)).await;
        let mut reply = client.open(request(number as u64, 1000, true, true)).await;
        streams.push(tokio::spawn(async move {
            while let Some(Ok(_)) = reply.frame().await {}
            drop(client);
        }));
    }
    tokio::time::sleep(Duration::from_secs(10)).await;
    assert!(!streams.iter().any(tokio::task::JoinHandle::is_finished));
    println!("{STREAMS} open streams: at most {:.0} MiB", gateway.peak_mib());
    streams.iter().for_each(tokio::task::JoinHandle::abort);
}

async fn sizes() {
    let provider = mock::start(None, None);
    for bytes in [100_000, 1_000_000, 10_000_000, 50_000_000] {
        let (gateway, body, small) = (
            gateway(&provider, &[], None).await,
            request(1, bytes, true, false),
            request(2, 1000, true, false),
        );
        let target = Target::at(&gateway.address);
        let (mut client, mut other, mut times) =
            (Client::connect(&target).await, Client::connect(&target).await, Vec::new());
        other.call(small.clone()).await;
        tokio::time::sleep(Duration::from_secs(1)).await;
        let idle = gateway.resident_mib();
        times.push(client.call(body.clone()).await);
        let added = gateway.peak_mib() - idle;
        for _ in 0..8 {
            times.push(client.call(body.clone()).await);
        }
        let large = tokio::spawn(async move {
            for _ in 0..10 {
                client.call(body.clone()).await;
            }
        });
        let mut beside = Vec::new();
        while !large.is_finished() {
            beside.push(other.call(small.clone()).await);
        }
        let [usual, worst] = [50, 100].map(|percent| percentile(&mut beside, percent) / 1e3);
        println!(
            "{} MB: {:.1} ms, {added:.0} MiB more; a small call beside it takes {usual:.1} ms, at worst {worst:.1}",
            bytes as f64 / 1e6,
            median_ms(times)
        );
    }
}

async fn soak(minutes: u32) {
    let provider = mock::start(None, None);
    let (gateway, started) = (gateway(&provider, &[], None).await, Instant::now());
    let (target, bodies) = (
        Target::at(&gateway.address),
        (0..100_000).map(|number| request(number, 1000, true, false)).collect(),
    );
    let (preparing, mut calls) =
        (started.elapsed(), load::send(&target, &bodies, Duration::from_secs(20), None).await);
    until_stored(&gateway).await;
    let peak = calls as f64 / (started.elapsed() - preparing).as_secs_f64();
    println!("{peak:.0} calls a second, sustained until all were stored");
    for minute in 1..=minutes {
        let sent = load::send(&target, &bodies, Duration::from_secs(60), Some(0.7 * peak)).await;
        let backlog = gateway.metric("journal_pending_bytes").await.unwrap() / f64::from(1 << 20);
        println!(
            "  minute {minute}: {} a second, {:.0} MiB, with {backlog:.1} MiB in the journal",
            sent / 60,
            gateway.resident_mib()
        );
        calls += sent;
    }
    until_stored(&gateway).await;
    gateway.await_calls(calls).await;
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let given: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let is_given = |part: &str| given.iter().any(|argument| argument == part);
    let peers = Vec::from_iter(["litellm", "portkey"].into_iter().filter(|peer| is_given(peer)));
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    pin(std::process::id(), "0");
    if given.is_empty() || is_given("cpu") || !peers.is_empty() {
        cpu(&peers).await;
    }
    if given.is_empty() || is_given("intercept") {
        intercept().await;
    }
    if given.is_empty() || is_given("latency") {
        latency().await;
    }
    if given.is_empty() || is_given("memory") {
        memory().await;
    }
    if given.is_empty() || is_given("sizes") {
        sizes().await;
    }
    if given.is_empty() || is_given("rate") || is_given("soak") {
        soak(if is_given("soak") { 10 } else { 0 }).await;
    }
}
