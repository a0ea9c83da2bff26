//! A simulated provider. It picks a canned answer. Its speed and its failures depend on the request's text.

use std::time::Duration;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{Request, StatusCode};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::apps::{pick, random};
use crate::wire::usage::estimate_tokens;

/// A prompt that has this fails often, so that the guard has something to withdraw.
pub const FRAGILE: &str = "as XML";
/// A prompt that has this gets rude answers, which only a judge can notice.
pub const BLUNT: &str = "Be blunt";
const RUDE_ANSWER: &str = "Look it up yourself. Anyone could have planned this.";
const ANSWERS: &[&str] = &[
    "Thanks for getting in touch. Your order left our warehouse this morning.",
    "I am sorry about the wait. I have asked the carrier for an update.",
    "You can send it back within 30 days, and the label is in your account.",
    "That is covered. The refund should reach you in three working days.",
];

pub async fn serve(listener: TcpListener) {
    let mut connections = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let service = hyper::service::service_fn(async |request| Ok::<_, http::Error>(answer(request).await));
        connections.spawn(
            hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(socket), service),
        );
    }
}

async fn answer(request: Request<Incoming>) -> Response {
    let body =
        axum::body::to_bytes(axum::body::Body::new(request.into_body()), 1 << 20).await.unwrap_or_default();
    let request: Value = serde_json::from_slice(&body).unwrap_or_default();
    let messages = request["messages"].to_string();
    let sentences = if messages.contains("one sentence") { 1 } else { 2 };
    let slowness = if request["model"] == "simulated-large" { 2.0 } else { 1.0 };
    tokio::time::sleep(Duration::from_secs_f64(
        slowness * (0.08 * sentences as f64 + 0.25 * random().powi(3)),
    ))
    .await;
    if random() < if messages.contains(FRAGILE) { 0.5 } else { 0.015 } {
        let error = json!({"error": {"code": "simulated_failure", "message": "The simulated provider failed on purpose."}});
        return (StatusCode::INTERNAL_SERVER_ERROR, Json(error)).into_response();
    }
    let text = if request["response_format"].is_object() {
        judgement(&messages).to_string()
    } else if messages.contains(BLUNT) {
        format!("[Simulated] {RUDE_ANSWER}")
    } else {
        format!("[Simulated] {}", Vec::from_iter((0..sentences).map(|_| pick(ANSWERS))).join(" "))
    };
    let usage = json!({"prompt_tokens": estimate_tokens(messages.len()), "completion_tokens": estimate_tokens(text.len())});
    let choice = if request["tools"].is_array() && !messages.contains("tool_calls") {
        let order = String::from_iter(
            request["messages"][1]["content"].to_string().chars().filter(char::is_ascii_digit),
        );
        let call = json!({"id": "call_1", "type": "function", "function": {"name": "find_order", "arguments": json!({"order": order}).to_string()}});
        json!({"index": 0, "message": {"role": "assistant", "content": null, "tool_calls": [call]}, "finish_reason": "tool_calls"})
    } else {
        json!({"index": 0, "message": {"role": "assistant", "content": text}, "finish_reason": "stop"})
    };
    Json(json!({"id": "simulated", "object": "chat.completion", "model": request["model"], "choices": [choice], "usage": usage})).into_response()
}

fn judgement(messages: &str) -> Value {
    let (score, reason) = match () {
        () if messages.contains(RUDE_ANSWER) => (0.0, "It mocks the customer."),
        () if messages.contains("Score 1 if it is polite") => (1.0, "It is polite and calm."),
        () if messages.contains(ANSWERS[1]) => (0.5, "It apologises, but gives no answer yet."),
        () => (1.0, "It says what happens next."),
    };
    json!({"reason": format!("[Simulated] {reason}"), "score": score})
}
