//! Translates a complete message or error to a chat completion. The stream shares some of these functions.

use serde_json::{Value, json};

use super::block_order;
use super::unfencer::Unfencer;
use crate::wire::failure::Failure;
use crate::wire::json::parse_tree;
use crate::wire::translate::fields::{put, text};
use crate::wire::translate::reply::{openai_error, read_usage};
use crate::wire::units::Unit;
use crate::wire::usage::ReportedUsage;

/// What the request says about the form of its reply.
#[derive(Default)]
pub struct ReplyOptions {
    pub unfencer: Unfencer,
    /// Whether the request had `functions`, the older form of `tools`.
    pub has_functions: bool,
}

impl ReplyOptions {
    /// Gives a choice the older form of a tool call, if the request used that.
    pub(super) fn respell(&self, choice: &mut Value, member: &str) {
        let Some(message) = choice[member].as_object_mut().filter(|_| self.has_functions) else { return };
        if let Some(calls) = message.shift_remove("tool_calls") {
            message.insert("function_call".to_owned(), calls[0]["function"].clone());
        }
        if choice["finish_reason"] == "tool_calls" {
            choice["finish_reason"] = "function_call".into();
        }
    }
}

/// None if a successful reply is not a message. It is then relayed unchanged.
pub fn document(body: &[u8], status: u16, created: i64, options: &mut ReplyOptions) -> Option<Value> {
    let reply = parse_tree(body).unwrap_or_default().0;
    if status >= 400 || reply["type"] == "error" {
        return Some(openai_error(&Failure::of_body(status, body)));
    }
    let blocks = reply["content"].as_array()?;
    let of_kind = |kind: &'static str| blocks.iter().filter(move |block| block["type"] == kind);
    let joined = |kind| of_kind(kind).filter_map(|block| block[kind].as_str()).collect::<String>();
    let calls: Vec<_> = of_kind("tool_use").map(|block| tool_call(block, &arguments(block))).collect();
    let content = options.unfencer.push(&joined("text")) + &options.unfencer.finish();
    let reasoning = joined("thinking");
    let mut message =
        json!({"role": "assistant", "content": (calls.is_empty() || !content.is_empty()).then_some(content)});
    if !calls.is_empty() {
        message["tool_calls"] = calls.into();
    }
    if !reasoning.is_empty() {
        message["reasoning_content"] = reasoning.into();
    }
    add_extras(&mut message, blocks, |index| text(&blocks[index]["text"]).len());
    add_details(&mut message, &reply);
    let mut reported = ReportedUsage::default();
    read_usage(&mut reported, &reply["usage"]);
    let mut completion = envelope(&reply, "chat.completion", created);
    completion["choices"] = json!([choice("message", message, &reply["stop_reason"])]);
    options.respell(&mut completion["choices"][0], "message");
    if let Some(usage) = usage(&reported) {
        completion["usage"] = usage;
    }
    Some(completion)
}

pub(super) fn envelope(message: &Value, object: &str, created: i64) -> Value {
    json!({"id": message["id"], "object": object, "created": created, "model": message["model"]})
}

pub(super) fn choice(member: &str, content: Value, stop_reason: &Value) -> Value {
    let reason = match stop_reason.as_str() {
        Some("tool_use") => "tool_calls",
        Some("max_tokens" | "model_context_window_exceeded") => "length",
        Some("refusal") => "content_filter",
        _ => "stop",
    };
    json!({"index": 0, member: content, "finish_reason": reason, "native_finish_reason": stop_reason})
}

pub(super) fn tool_call(block: &Value, arguments: &str) -> Value {
    json!({"id": block["id"], "type": "function", "function": {"name": block["name"], "arguments": arguments}})
}

pub fn arguments(block: &Value) -> String {
    Some(&block["input"]).filter(|input| input.is_object()).map_or("{}".to_owned(), Value::to_string)
}

/// Blocks that a chat message has no field for are added as extra fields, unchanged and in order.
pub(super) fn add_extras(message: &mut Value, blocks: &[Value], text_bytes: impl Fn(usize) -> usize) {
    put(message, "block_order", block_order::describe(blocks, text_bytes));
    let mut lists =
        [("thinking_blocks", Vec::new()), ("citations", Vec::new()), ("other_blocks", Vec::new())];
    for block in blocks {
        match block["type"].as_str() {
            Some("thinking" | "redacted_thinking") => lists[0].1.push(block),
            Some("text") => lists[1].1.extend(block["citations"].as_array().into_iter().flatten()),
            Some("tool_use") => {}
            _ => lists[2].1.push(block),
        }
    }
    for (name, items) in lists.into_iter().filter(|(_, items)| !items.is_empty()) {
        message[name] = json!(items);
    }
}

/// Copies Anthropic's fields about the whole message in the same way.
pub(super) fn add_details(message: &mut Value, source: &Value) {
    for name in
        ["container", "stop_details", "context_management"].into_iter().filter(|name| !source[name].is_null())
    {
        message[name] = source[name].clone();
    }
}

/// A count that Anthropic did not give is left out, since clients break on null.
pub(super) fn usage(reported: &ReportedUsage) -> Option<Value> {
    let counts = reported.usage()?;
    let mut usage = json!({
        "prompt_tokens": counts.input, "completion_tokens": counts.output,
        "total_tokens": u64::from(counts.input) + u64::from(counts.output),
    });
    let if_any = |unit| Some(reported.details[unit]).filter(|count| *count > 0);
    let mut add =
        |group: &str, name: &str, count: Option<u32>| count.map(|count| usage[group][name] = count.into());
    add("prompt_tokens_details", "cached_tokens", reported.cache_read_extra);
    add("prompt_tokens_details", "cache_write_tokens", reported.cache_write_extra);
    add("completion_tokens_details", "reasoning_tokens", reported.reasoning);
    add("cache_creation", "ephemeral_1h_input_tokens", if_any(Unit::CacheWrite1h));
    add("server_tool_use", "web_search_requests", if_any(Unit::WebSearches));
    Some(usage)
}
