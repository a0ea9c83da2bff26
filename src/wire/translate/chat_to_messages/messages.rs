//! Translates each message to a role and its blocks.

use serde_json::Value;

use super::block_order::{self, Groups};
use super::parts::blocks;
use crate::util::error::{Error, Result};
use crate::wire::json::{Object, parse_tree};
use crate::wire::translate::fields::{discard, list, move_members, obj, object, put, take, text, text_part};
use crate::wire::translate::translator::unknown_kind;
use crate::wire::warnings::Warnings;

/// The older form of a tool call has no ID. `turns` makes repeated IDs unique.
const FUNCTION_CALL_ID: &str = "function_call";

pub struct Message {
    pub role: &'static str,
    pub blocks: Vec<Value>,
}

pub fn translate(messages: Value, warnings: &mut Warnings) -> Result<Vec<Message>> {
    let translate = |message| {
        let mut message = object(message, "A message")?;
        let (role, content) = (take(&mut message, "role"), take(&mut message, "content"));
        let (role, mut blocks) = match text(&role) {
            "system" | "developer" => ("system", blocks(content, warnings)?),
            "user" => ("user", blocks(content, warnings)?),
            "assistant" => ("assistant", assistant(&mut message, content, warnings)?),
            "tool" | "function" => ("user", vec![tool_result(&mut message, blocks(content, warnings)?)]),
            _ => return Err(unknown_kind("The role", &role)),
        };
        if let Some(last) = blocks.last_mut() {
            move_members(&mut message, &["cache_control"], last);
        }
        warnings.unsent_members("messages[].", message);
        Ok(Message { role, blocks })
    };
    list(messages, "`messages`")?.into_iter().map(translate).collect()
}

fn tool_result(message: &mut Object, mut content: Vec<Value>) -> Value {
    let id = message.shift_remove("tool_call_id").unwrap_or(FUNCTION_CALL_ID.into());
    let mut result = obj! {"type": "tool_result", "tool_use_id": id};
    // Anthropic wants `cache_control` on the result, not inside it.
    for block in content.iter_mut().filter_map(Value::as_object_mut) {
        move_members(block, &["cache_control"], &mut result);
    }
    move_members(message, &["is_error"], &mut result);
    if content.is_empty() && result["is_error"] == true {
        content.push(text_part("Error."));
    }
    put(&mut result, "content", content);
    // The tool call that this answers already has the name.
    take(message, "name");
    result
}

/// Signed reasoning must come back unchanged and in its place, or Anthropic refuses the turn.
fn assistant(message: &mut Object, content: Value, warnings: &mut Warnings) -> Result<Vec<Value>> {
    let mut as_given = |name: &str| {
        let blocks = list(take(message, name), &format!("`{name}`"))?;
        let is_valid = blocks.iter().all(Value::is_object);
        is_valid
            .then_some(blocks)
            .ok_or_else(|| Error::invalid(format!("`{name}` must be as the reply gave them.")))
    };
    let (thinking, others, citations) =
        (as_given("thinking_blocks")?, as_given("other_blocks")?, as_given("citations")?);
    if !thinking.is_empty() {
        take(message, "reasoning_content");
    }
    let mut texts = blocks(content, warnings)?;
    texts.extend(blocks(take(message, "refusal"), warnings)?);
    // The official SDK adds `parsed` to a message that it has parsed. The others describe the reply.
    discard(message, &["parsed", "container", "stop_details", "context_management"]);
    let function = Some(take(message, "function_call")).filter(|function| !function.is_null());
    let calls = list(take(message, "tool_calls"), "`tool_calls`")?.into_iter();
    let calls = calls.chain(function.map(|function| obj! {"id": FUNCTION_CALL_ID, "function": function}));
    let calls = calls.map(|call| tool_use(object(call, "A tool call")?, warnings)).collect::<Result<_>>()?;
    let groups = Groups { thinking, others, texts, citations, calls };
    Ok(block_order::restore(&take(message, "block_order"), groups))
}

fn tool_use(mut call: Object, warnings: &mut Warnings) -> Result<Value> {
    let (kind, mut function) = (take(&mut call, "type"), take(&mut call, "function"));
    if !function.is_object() {
        return Err(unknown_kind("A tool call of the type", &kind));
    }
    let input = match function["arguments"].take() {
        Value::String(text) if !text.trim().is_empty() => {
            parse_tree(text.as_bytes()).map_or(text.into(), |(input, _)| input)
        }
        Value::String(_) | Value::Null => obj! {},
        given => given,
    };
    let input = if input.is_object() {
        input
    } else {
        warnings.add("a tool call's arguments were not a JSON object, and were sent inside one");
        obj! {"arguments": input}
    };
    let mut block = obj! {"type": "tool_use", "id": take(&mut call, "id"), "name": function["name"].take(), "input": input};
    move_members(&mut call, &["cache_control"], &mut block);
    take(&mut call, "index");
    warnings.unsent_members("tool_calls[].", call);
    Ok(block)
}
