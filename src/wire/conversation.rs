//! A recorded request's messages as plain text, in any dialect, for people to read.

use serde_json::{Value, json};

use super::output::response_tool_call;
use crate::util::json::{items, text};

/// The messages as they were written, except that Gemini's get the other dialects' form.
pub fn messages_of(body: &Value) -> Vec<Value> {
    let message = |role: &str, content: &Value| json!({"role": role, "content": content});
    let system = [
        &body["system"],
        &body["instructions"],
        &body["systemInstruction"]["parts"],
        &body["system_instruction"]["parts"],
    ];
    let turn = |turn: &Value| match turn {
        _ if turn["parts"].is_array() => {
            message(if turn["role"] == "model" { "assistant" } else { "user" }, &turn["parts"])
        }
        Value::Object(_) => turn.clone(),
        _ => message("user", turn),
    };
    let turns = ["messages", "input", "prompt", "contents"].into_iter().flat_map(|name| match &body[name] {
        Value::Array(turns) => turns.iter().map(turn).collect(),
        content @ Value::String(_) => vec![message("user", content)],
        _ => Vec::new(),
    });
    system
        .into_iter()
        .filter(|content| !content.is_null())
        .map(|content| message("system", content))
        .chain(turns)
        .collect()
}

/// A message's role and text. A part that is not text is shown by its type.
pub fn turn(message: &Value) -> (String, String) {
    if let Some(call) = response_tool_call(message) {
        return ("assistant".to_owned(), format!("{}({})", call.name, call.arguments));
    }
    let Some(role) = message["role"].as_str() else {
        return match text(&message["type"]) {
            "placeholder" => ("placeholder".to_owned(), format!("{{{{{}}}}}", text(&message["name"]))),
            kind if kind.ends_with("_call_output") => ("tool".to_owned(), content_text(&message["output"])),
            other => (other.replace('_', " "), format!("{message:#}")),
        };
    };
    let calls = items(&message["tool_calls"]).iter().map(|call| content_text(&call["function"]));
    let parts = Vec::from_iter(
        [content_text(&message["content"])].into_iter().chain(calls).filter(|part| !part.is_empty()),
    );
    let is_result = |part: &Value| part["type"] == "tool_result" || part.get("functionResponse").is_some();
    let is_from_tool =
        message["content"].as_array().is_some_and(|parts| !parts.is_empty() && parts.iter().all(is_result));
    (if is_from_tool { "tool" } else { role }.to_owned(), parts.join("\n"))
}

pub fn content_text(content: &Value) -> String {
    let call = |name: &Value, arguments: &dyn std::fmt::Display| format!("{}({arguments})", text(name));
    match content {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(parts) => Vec::from_iter(parts.iter().map(content_text)).join("\n"),
        part if part["text"].is_string() => content_text(&part["text"]),
        part if part["arguments"].is_string() => call(&part["name"], &text(&part["arguments"])),
        part if part["functionCall"].is_object() => {
            call(&part["functionCall"]["name"], &part["functionCall"]["args"])
        }
        part if part["functionResponse"].is_object() => part["functionResponse"]["response"].to_string(),
        part if part["inlineData"].is_object() || part["inline_data"].is_object() => "[file]".to_owned(),
        part => match text(&part["type"]) {
            "tool_use" => call(&part["name"], &part["input"]),
            "tool_result" => content_text(&part["content"]),
            "" => part.to_string(),
            kind => format!("[{}]", kind.replace('_', " ")),
        },
    }
}

/// What the model is asked this time: the messages since its last turn, or else the last message. Each is a role and a text.
pub fn new_turns(body: &Value) -> Vec<(String, String)> {
    let messages = messages_of(body);
    let is_new =
        |(role, _): &(String, String)| !matches!(&**role, "assistant" | "system" | "developer" | "reasoning");
    let is_instruction = |(role, _): &(String, String)| matches!(&**role, "system" | "developer");
    let mut turns = Vec::from_iter(
        messages.iter().rev().map(turn).filter(|turn| !is_instruction(turn)).take_while(is_new),
    );
    turns.reverse();
    if turns.is_empty() { messages.last().map(turn).into_iter().collect() } else { turns }
}
