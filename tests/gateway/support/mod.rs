mod claude;
mod clickhouse;
mod client;
mod conversation;
mod database;
mod evaluation;
mod faults;
mod gateway;
mod journal;
mod prose;
mod provider;
mod terminal;
mod tls;
pub mod usage;

use std::time::{Duration, Instant};

pub use claude::*;
pub use clickhouse::{ClickHouse, is_clickhouse_run};
pub use client::{Message, Request};
pub use conversation::*;
pub use database::{Database, is_postgres_run, new_postgres};
pub use evaluation::*;
pub use gateway::{ADMIN_KEY, Gateway};
pub use journal::{DAY_MS, id_at, now_ms};
pub use prose::Prose;
pub use provider::{Answer, COMPLETION, Provider};
pub use serde_json::{Value, json};
use sha2::{Digest, Sha256};
pub use terminal::Ran;
pub use tls::{certified, tls_acceptor};

/// Only ever reached by a test that is about to fail.
pub const TIMEOUT: Duration = Duration::from_secs(30);

pub const CHAT: &str = "/v1/chat/completions";
pub const PRODUCTION: &str = "@@@prompt:a|production@@@";
pub const DONE: &str = "data: [DONE]\n\n";
pub const USAGE: &str =
    "data: {\"choices\":[],\"usage\":{\"prompt_tokens\":19,\"completion_tokens\":10}}\n\n";

/// A gateway in front of a provider that answers with `COMPLETION`.
pub async fn pair() -> (Gateway, Provider) {
    pair_with("").await
}

pub async fn pair_with(config: &str) -> (Gateway, Provider) {
    let provider = Provider::start().await;
    (Gateway::new(config).upstream(&provider).start().await, provider)
}

/// With the prompt `a`, whose versions say "One" and "Two".
pub async fn pair_with_two_versions(config: &str) -> (Gateway, Provider) {
    let (gateway, provider) = pair_with(config).await;
    gateway.create("a", "One").await;
    gateway.add_version("a", "Two").await;
    (gateway, provider)
}

pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(started.elapsed() < TIMEOUT, "waited in vain for {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Calls that use the prompt `a`, or none, streamed or not. Gives the IDs of those whose whole reply came.
pub async fn call_until_refused(address: String, number: usize) -> Vec<String> {
    let mut body = chat(if number % 4 == 3 { "Unregistered" } else { "@@@prompt:a@@@" });
    if number % 4 == 1 {
        (body["model"], body["stream"]) = (json!("echo"), json!(true));
    }
    let (mut ids, started) = (Vec::new(), Instant::now());
    while let Some(reply) = Request::new(&address, "POST", CHAT).json(&body).attempt().await
        && reply.status == 200
        && started.elapsed() < TIMEOUT
    {
        ids.push(reply.header("x-promptgate-call-id").unwrap().to_owned());
    }
    ids
}

#[allow(dead_code, reason = "the benchmarks use it")]
pub fn median_ms(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64() * 1e3
}

pub fn sha256(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

pub fn message(role: &str, content: impl Into<Value>) -> Value {
    json!({"role": role, "content": content.into()})
}

/// A chat request with one system message.
pub fn chat(system: &str) -> Value {
    json!({"model": "m", "messages": [message("system", system)]})
}

pub fn streamed_chat() -> Value {
    json!({"model": "m", "stream": true, "messages": [message("user", "Tell me a story.")]})
}

pub fn delta(text: &str) -> String {
    format!(
        "data: {}\n\n",
        json!({"choices": [{"index": 0, "delta": {"content": text}, "finish_reason": null}]})
    )
}

/// One member of each item.
pub fn column(items: &Value, member: &str) -> Value {
    items.as_array().unwrap().iter().map(|item| item[member].clone()).collect()
}

/// Asserts that `actual` has all that `expected` has. Lists must match in length.
#[track_caller]
pub fn assert_has(actual: &Value, expected: Value) {
    fn has(actual: &Value, expected: &Value) -> bool {
        match (actual, expected) {
            (Value::Object(actual), Value::Object(expected)) => {
                expected.iter().all(|(key, value)| actual.get(key).is_some_and(|member| has(member, value)))
            }
            (Value::Array(actual), Value::Array(expected)) => {
                actual.len() == expected.len() && actual.iter().zip(expected).all(|(a, b)| has(a, b))
            }
            _ => actual == expected,
        }
    }
    assert!(has(actual, &expected), "expected {expected}\nwithin {actual}");
}

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// `base` with the members of `more` laid over it.
pub fn merged(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

pub fn text_part(text: &str) -> Value {
    json!({"type": "text", "text": text})
}

/// A stream of chat chunks. A string among `deltas` is a finish reason, and is followed by the usage and `[DONE]`.
pub fn chat_stream(deltas: Value) -> String {
    let event = |delta: &Value| match delta.as_str() {
        Some(reason) => format!(
            "data: {}\n\n{USAGE}{DONE}",
            json!({"choices": [{"index": 0, "delta": {}, "finish_reason": reason}]})
        ),
        None => format!("data: {}\n\n", json!({"model": "m", "choices": [{"index": 0, "delta": delta}]})),
    };
    deltas.as_array().unwrap().iter().map(event).collect()
}

pub fn completion(message: Value, finish_reason: &str) -> Answer {
    let usage = json!({"prompt_tokens": 100, "completion_tokens": 10, "prompt_tokens_details": {"cached_tokens": 60}, "completion_tokens_details": {"reasoning_tokens": 4}});
    Answer::json(200, json!({"model": "m", "choices": [{"message": message, "finish_reason": finish_reason}], "usage": usage}).to_string())
}

/// A gateway whose only provider, `local`, has only Chat Completions.
pub async fn chat_only() -> (Gateway, Provider) {
    let provider = Provider::start().await;
    let config = format!("providers.local = {{ base_url = '{}', endpoints = ['chat'] }}", provider.url);
    (Gateway::new(config).start().await, provider)
}

/// Providers `a` and `b`, with the gateway's own keys. `settings` are for both, and `a` is the default.
pub async fn two_providers(settings: &str, config: &str) -> (Gateway, Provider, Provider) {
    let (a, b) = (Provider::start().await, Provider::start().await);
    let table = |name, url| {
        format!("[providers.{name}]\nbase_url = '{url}'\napi_key_env = 'KEY_{name}'\n{settings}\n")
    };
    let config = format!("default_provider = 'a'\n{config}\n{}{}", table("a", &a.url), table("b", &b.url));
    (Gateway::new(config).env("KEY_a", "sk-key-of-a").env("KEY_b", "sk-key-of-b").start().await, a, b)
}
