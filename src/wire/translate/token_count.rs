//! Counts the tokens of a request in a dialect that its provider does not speak.

use serde_json::Value;

use super::fields::obj;
use super::reply::openai_error;
use super::translator::ReplyTranslator;
use crate::wire::dialect::Dialect;
use crate::wire::failure::Failure;
use crate::wire::json::{Object, parse_tree};
use crate::wire::usage::estimate_tokens;

/// Anthropic's route for counting refuses any other member.
const COUNTED: &[&str] =
    &["model", "messages", "system", "tools", "tool_choice", "thinking", "output_config", "cache_control"];
/// A typical picture. Its size in bytes says little about its tokens.
const ATTACHMENT_TOKENS: u32 = 1500;
const MESSAGE_TOKENS: u32 = 4;

/// Translates Anthropic's count for a client of Responses.
pub struct TokenCount;

impl TokenCount {
    pub fn keep_counted_members(request: &mut Object) {
        request.retain(|name, _| COUNTED.contains(&name.as_str()));
    }

    /// The reply to a client of `dialect`, for a request translated to Chat Completions, which cannot count.
    pub fn estimated_reply(dialect: Dialect, chat: &Object) -> Value {
        reply(dialect, estimate(chat).into())
    }
}

pub(super) fn estimate(chat: &Object) -> u32 {
    let definitions = ["tools", "response_format"].into_iter().filter_map(|name| chat.get(name));
    let definitions = estimate_tokens(definitions.map(|value| value.to_string().len()).sum());
    chat.get("messages").map_or(0, tokens).saturating_add(definitions)
}

impl ReplyTranslator for TokenCount {
    fn event(&mut self, event: &[u8], _: Option<&[u8]>, out: &mut Vec<u8>) -> serde_json::Result<()> {
        out.extend(event);
        Ok(())
    }

    fn document(&mut self, body: &[u8], status: u16) -> Option<Value> {
        if status >= 400 {
            return Some(openai_error(&Failure::of_body(status, body)));
        }
        Some(reply(Dialect::Responses, parse_tree(body).ok()?.0.get("input_tokens")?.clone()))
    }
}

fn reply(dialect: Dialect, count: Value) -> Value {
    match dialect {
        Dialect::Responses => obj! {"object": "response.input_tokens", "input_tokens": count},
        _ => obj! {"input_tokens": count},
    }
}

fn tokens(value: &Value) -> u32 {
    match value {
        Value::String(text) => estimate_tokens(text.len()),
        Value::Array(items) => items.iter().map(tokens).fold(0, u32::saturating_add),
        Value::Object(_) if value["type"] == "image_url" || value["type"] == "file" => ATTACHMENT_TOKENS,
        Value::Object(members) => {
            let of =
                |(name, value): (&String, _)| if name == "role" { MESSAGE_TOKENS } else { tokens(value) };
            members.iter().map(of).fold(0, u32::saturating_add)
        }
        _ => 0,
    }
}
