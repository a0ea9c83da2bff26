//! Puts a translated conversation in the plain form that every Chat Completions server accepts.

use serde_json::Value;

use super::fields::{items, obj, put, text, text_part};
use super::signature::CALL_EXTRAS;
use super::translator::Settings;
use crate::wire::dialect::Dialect;
use crate::wire::json::Object;
use crate::wire::warnings::Warnings;

/// Every message in `request` must be an object whose `content` is a list of parts.
pub fn finish(mut request: Value, settings: &Settings<'_>, warnings: &mut Warnings) -> Object {
    let Value::Array(messages) = request["messages"].take() else { return Object::new() };
    let mut history = Vec::<Value>::new();
    for mut message in messages {
        let is_late = history.last().is_some_and(|last| last["role"] != "system");
        if message["role"] == "system" && is_late && settings.model.late_system == Some(false) {
            warnings.add(LATE_SYSTEM);
            message = obj! {"role": "user", "content": vec![as_users_text(items(&message["content"]))]};
        }
        if message["role"] == "tool" {
            add_result(&mut history, message, warnings);
        } else {
            add(&mut history, message);
        }
    }
    history.retain(|message| {
        message["role"] != "assistant"
            || !items(&message["content"]).is_empty()
            || message["tool_calls"].is_array()
    });
    history.iter_mut().for_each(simplify);
    request["messages"] = history.into();
    if request["stream"] == true && settings.include_usage {
        request["stream_options"] = obj! {"include_usage": true};
    }
    let Value::Object(mut request) = request else { return Object::new() };
    // Servers refuse these without tools.
    if !request.contains_key("tools") {
        request.retain(|name, _| name != "tool_choice" && name != "parallel_tool_calls");
    }
    settings.fit(Dialect::Chat, &mut request, warnings);
    request
}

pub const LATE_SYSTEM: &str =
    "a late system message was sent in its place as the user's, since this model takes none there";

/// A system message's text parts as one part of a user message.
pub fn as_users_text(parts: &[Value]) -> Value {
    let mut part = text_part(format!("<system>\n{}\n</system>", joined(parts)));
    put(&mut part, "cache_control", parts.last().map(|last| last["cache_control"].clone()));
    part
}

fn joined(parts: &[Value]) -> String {
    Vec::from_iter(parts.iter().map(|part| text(&part["text"]))).join("\n\n")
}

/// Many chat templates need the roles to take turns, so messages of one role are merged.
fn add(history: &mut Vec<Value>, message: Value) {
    match (history.last_mut().filter(|last| last["role"] == message["role"]), message) {
        (Some(last), Value::Object(members)) => {
            for (name, value) in members.into_iter().filter(|(name, _)| name != "role") {
                match (&mut last[&name], value) {
                    (Value::Array(earlier), Value::Array(later)) => earlier.extend(later),
                    (Value::String(earlier), Value::String(later)) => earlier.push_str(&later),
                    (Value::Object(earlier), Value::Object(later)) => earlier.extend(later),
                    (earlier, later) => *earlier = later,
                }
            }
        }
        (_, message) => history.push(message),
    }
}

/// A result must directly follow its call, and can hold only text. Its pictures and files go in a user message.
fn add_result(history: &mut Vec<Value>, mut result: Value, warnings: &mut Warnings) {
    let Value::Array(parts) = result["content"].take() else { return };
    let (mut texts, mut media): (Vec<_>, Vec<_>) = parts.into_iter().partition(|part| part["type"] == "text");
    let id = text(&result["tool_call_id"]).to_owned();
    let has_call = |message: &Value| items(&message["tool_calls"]).iter().any(|call| call["id"] == id);
    let last_reply = history.iter().rposition(|message| message["role"] == "assistant");
    let call = last_reply.filter(|index| has_call(&history[*index]));
    let after_call =
        call.or_else(|| history.iter().rposition(has_call)).map_or(history.len(), |index| index + 1);
    let place =
        after_call + history[after_call..].iter().take_while(|message| message["role"] == "tool").count();
    if !media.is_empty() {
        warnings.add("a tool result's pictures and files were sent in the next user message");
        texts.push(text_part("[The attachments are in the next user message.]"));
        media.insert(0, text_part(format!("The attachments of the tool call {id}:")));
    }
    result["content"] = texts.into();
    history.insert(place, result);
    if !media.is_empty() {
        add(history, obj! {"role": "user", "content": media});
    }
}

/// Some servers take a list of parts only if it has a picture.
fn simplify(message: &mut Value) {
    let parts = items(&message["content"]);
    if parts.is_empty() && message["role"] == "assistant" {
        message["content"] = Value::Null;
    } else if parts.iter().all(|part| part["type"] == "text") {
        message["content"] = joined(parts).into();
    }
    let extras = message.as_object_mut().and_then(|message| message.shift_remove(CALL_EXTRAS));
    if let (Some(extras), Some(Value::Array(calls))) = (extras, message.get_mut("tool_calls")) {
        for call in calls {
            put(call, "extra_content", extras[text(&call["id"])].clone());
        }
    }
}
