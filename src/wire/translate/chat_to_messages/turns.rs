//! Arranges messages as the turns that Anthropic accepts. How a message is sent never depends on the turns that follow its
//! own, because Claude's cache and signatures depend on the start of a conversation staying the same.

use std::collections::VecDeque;

use foldhash::HashMap;
use serde_json::Value;

use super::messages::Message;
use crate::wire::capabilities::Capabilities;
use crate::wire::json::Object;
use crate::wire::translate::chat_history::{LATE_SYSTEM, as_users_text};
use crate::wire::translate::fields::{obj, text, text_part};
use crate::wire::warnings::Warnings;

/// Returns the system blocks and the turns.
pub fn arrange(
    messages: Vec<Message>,
    model: &Capabilities,
    warnings: &mut Warnings,
) -> (Vec<Value>, Vec<Value>) {
    let mut turns =
        merged(messages.into_iter().filter(|message| message.role == "user" || !message.blocks.is_empty()));
    let has_system = turns.first().is_some_and(|first| first.role == "system");
    let mut system = if has_system { turns.remove(0).blocks } else { Vec::new() };
    if turns.iter().all(|turn| turn.blocks.is_empty()) && has_system {
        warnings.add("the system text was sent as the user's, since Anthropic needs a message");
        turns = vec![Message { role: "user", blocks: std::mem::take(&mut system) }];
    }
    for index in 0..turns.len() {
        // Anthropic takes a system message only between the user's turn and the model's.
        let fits = index > 0
            && turns[index - 1].role == "user"
            && turns.get(index + 1).is_none_or(|next| next.role == "assistant");
        if turns[index].role == "system" && !(fits && model.late_system == Some(true)) {
            warnings.add(LATE_SYSTEM);
            turns[index] = Message { role: "user", blocks: vec![as_users_text(&turns[index].blocks)] };
        }
    }
    let mut turns = merged(turns);
    pair_tool_calls(&mut turns);
    let mut turns = merged(turns);
    for turn in turns.iter_mut().filter(|turn| turn.blocks.is_empty()) {
        warnings.add("a blank message was sent as a placeholder, since Anthropic refuses blank text");
        turn.blocks.push(text_part("(empty)"));
    }
    (system, turns.into_iter().map(|turn| obj! {"role": turn.role, "content": turn.blocks}).collect())
}

fn merged(messages: impl IntoIterator<Item = Message>) -> Vec<Message> {
    let mut turns = Vec::<Message>::new();
    for mut message in messages {
        match turns.last_mut().filter(|last| last.role == message.role) {
            Some(last) => last.blocks.append(&mut message.blocks),
            None => turns.push(message),
        }
    }
    turns
}

/// Anthropic wants every call to have its own ID, and its result at the start of the next turn.
fn pair_tool_calls(turns: &mut Vec<Message>) {
    // For each ID that the client used: how often, and the unanswered calls with their turns and new IDs.
    let mut calls = HashMap::<String, (u32, VecDeque<(usize, String)>)>::default();
    let (mut results, mut is_emptied) = (vec![Vec::new(); turns.len()], vec![false; turns.len()]);
    for (index, turn) in turns.iter_mut().enumerate() {
        for mut block in std::mem::take(&mut turn.blocks) {
            if block["type"] == "tool_use" {
                let (count, open) = calls.entry(text(&block["id"]).to_owned()).or_default();
                *count += 1;
                let id = valid_id(text(&block["id"]), *count);
                open.retain(|(turn, _)| *turn == index);
                open.push_back((index, id.clone()));
                block["id"] = id.into();
            } else if block["type"] == "tool_result" {
                let call = calls.get_mut(text(&block["tool_use_id"])).and_then(|(_, open)| open.pop_front());
                let (call_turn, id) = call.unzip();
                block["tool_use_id"] = id.unwrap_or_else(|| valid_id(text(&block["tool_use_id"]), 1)).into();
                if let Some(next) = call_turn.map(|turn| turn + 1).filter(|next| *next <= index) {
                    results[next].push(block);
                    is_emptied[index] = true;
                    continue;
                }
            }
            turn.blocks.push(block);
        }
    }
    for (turn, results) in turns.iter_mut().zip(results) {
        turn.blocks.splice(..0, results);
    }
    let mut is_emptied = is_emptied.into_iter();
    turns.retain(|turn| !(is_emptied.next() == Some(true) && turn.blocks.is_empty()));
}

/// Another provider may have made the ID, with characters that Anthropic refuses. `count` is 1 for its first use.
fn valid_id(id: &str, count: u32) -> String {
    let encode = |character: char| {
        if character.is_ascii_alphanumeric() || "_-".contains(character) {
            character.into()
        } else {
            format!("_{:x}", u32::from(character))
        }
    };
    let valid: String = id.chars().map(encode).collect();
    if count > 1 || id.is_empty() { format!("{valid}-{count}") } else { valid }
}

/// Claude continues a last turn that is its own, but only some models do, and not while they think.
pub fn mend_end(request: &mut Object, model: &Capabilities, warnings: &mut Warnings) {
    let is_thinking = request.get("thinking").is_some_and(|thinking| thinking["type"] != "disabled");
    let has_format = request.get("output_config").is_some_and(|config| config["format"].is_object());
    let Some(Value::Array(turns)) = request.get_mut("messages") else { return };
    let last_turn = turns.last_mut().filter(|last| last["role"] == "assistant");
    let last = last_turn.and_then(|turn| turn["content"].as_array_mut()?.last_mut());
    let Some(last) = last.filter(|last| last["type"] == "text") else { return };
    if model.prefill == Some(false) || is_thinking || has_format {
        warnings.add("a user message was added at the end, since this model cannot continue its own");
        turns.push(obj! {"role": "user", "content": vec![text_part("Continue.")]});
    } else {
        // Anthropic refuses white space there.
        last["text"] = text(&last["text"]).trim_end().into();
    }
}
