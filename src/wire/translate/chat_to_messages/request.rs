//! Translates a request's parameters.

use serde_json::Value;

use super::reply::ReplyOptions;
use super::unfencer::Unfencer;
use super::{messages, schema, tools, turns};
use crate::util::error::{Error, Result};
use crate::wire::capabilities::{Effort, Thinking};
use crate::wire::dialect::Dialect;
use crate::wire::json::Object;
use crate::wire::parameters::{is_forced, thinking_budget};
use crate::wire::translate::fields::{items, move_members, obj, object, put, take, text, text_part, user_id};
use crate::wire::translate::translator::{Settings, refusal, refuse_fields};
use crate::wire::warnings::Warnings;

/// Anthropic's own fields, which a client may send as extra fields.
pub const NATIVE_FIELDS: &[&str] = &[
    "thinking",
    "output_config",
    "cache_control",
    "container",
    "inference_geo",
    "speed",
    "context_management",
    "mcp_servers",
    "top_k",
];
const UNSUPPORTED: &[(&str, &str)] = &[
    ("n", "Make several calls."),
    ("logprobs", ""),
    ("top_logprobs", ""),
    ("modalities", ""),
    ("audio", ""),
    ("web_search_options", "Put Anthropic's web search tool in `tools`."),
];
const MAX_USER_BYTES: usize = 256;
const JSON_ONLY: &str = "Reply with one valid JSON object and nothing else: no prose, and no code fence.";

pub fn to_messages(
    mut chat: Object,
    settings: &Settings<'_>,
    warnings: &mut Warnings,
) -> Result<(Object, ReplyOptions)> {
    chat.retain(|name, value| !is_default(name, value));
    refuse_fields(&chat, UNSUPPORTED)?;
    let mut out = obj! {};
    move_members(&mut chat, &["model", "stream", "temperature", "top_p", "service_tier"], &mut out);
    move_members(&mut chat, NATIVE_FIELDS, &mut out);
    if ["thinking", "output_config"].iter().any(|name| out.get(name).is_some_and(|value| !value.is_object()))
    {
        return Err(Error::invalid("`thinking` and `output_config` must be objects."));
    }
    let mut options =
        ReplyOptions { has_functions: chat.contains_key("functions"), ..ReplyOptions::default() };
    let messages = messages::translate(take(&mut chat, "messages"), warnings)?;
    let (mut system, turns) = turns::arrange(messages, settings.model, warnings);
    out["messages"] = turns.into();
    tools::translate(&mut chat, &mut out, settings.model, warnings)?;
    limits(&mut chat, &mut out, settings, warnings);
    if let Some(instruction) =
        output_format(take(&mut chat, "response_format"), &mut out, settings, warnings)?
    {
        system.push(text_part(instruction));
        options.unfencer = Unfencer::enabled();
    }
    let stop = take(&mut chat, "stop");
    put(&mut out, "stop_sequences", if stop.is_string() { vec![stop].into() } else { stop });
    if let Some(user) = chat.shift_remove("safety_identifier").or_else(|| chat.shift_remove("user")) {
        out["metadata"] = obj! {"user_id": user_id(user, MAX_USER_BYTES)};
    }
    // The two vendors' words for the usual tier.
    if out["service_tier"] == "default" {
        out["service_tier"] = "standard_only".into();
    }

    let choice = out["tool_choice"].clone();
    let mut out = object(out, "The request")?;
    settings.fit(Dialect::Messages, &mut out, warnings);
    if is_forced(&choice) && !out.get("tool_choice").is_some_and(is_forced) {
        let tool =
            choice["name"].as_str().map_or("one of the tools".to_owned(), |name| format!("the tool {name}"));
        system.push(text_part(format!("You must answer by calling {tool}.")));
    }
    if !system.is_empty() {
        out.insert("system".to_owned(), system.into());
    }
    turns::mend_end(&mut out, settings.model, warnings);
    warnings.unsent_members("", chat);
    Ok((out, options))
}

/// A field at its default value can be left out without a warning.
fn is_default(name: &str, value: &Value) -> bool {
    match name {
        "n" => *value == 1,
        "frequency_penalty" | "presence_penalty" | "top_logprobs" => value.as_f64() == Some(0.0),
        "logprobs" | "store" => *value == false,
        "parallel_tool_calls" => *value == true,
        "modalities" => items(value) == ["text"],
        // The gateway adds the usage chunk itself.
        "stream_options" => true,
        _ => false,
    }
}

/// The limit on output, and how much of it is for reasoning.
fn limits(chat: &mut Object, out: &mut Value, settings: &Settings<'_>, warnings: &mut Warnings) {
    let [newer, older] = ["max_completion_tokens", "max_tokens"].map(|name| chat.shift_remove(name));
    let (limit, asked) = (newer.or(older), take(chat, "reasoning_effort"));
    let mut unsent = |reason: &str| warnings.add(format!("reasoning_effort was not sent, since {reason}"));
    match (Effort::parse(text(&asked)), settings.model.thinking) {
        (None, _) if asked.is_null() => {}
        (None, _) => unsent("it is not a known effort"),
        (Some(Effort::None), _) => out["output_config"]["effort"] = asked,
        (Some(_), Some(Thinking::None)) => unsent("this model does not reason"),
        (Some(_), None | Some(Thinking::Adaptive | Thinking::Either)) => {
            out["output_config"]["effort"] = asked;
            if out["thinking"].is_null() {
                out["thinking"] = obj! {"type": "adaptive"};
            }
        }
        (Some(_), Some(Thinking::Budget)) if !may_think_on_a_budget(out) => {
            unsent("a tool is forced or a tool call came back without its thinking_blocks");
        }
        (Some(effort), Some(Thinking::Budget)) => {
            match thinking_budget(effort, limit.as_ref().and_then(Value::as_u64))
                .filter(|_| out["thinking"].is_null())
            {
                Some(budget) => out["thinking"] = obj! {"type": "enabled", "budget_tokens": budget},
                None => unsent("thinking is set or the token limit is too low"),
            }
        }
    }
    let thinking = out["thinking"]["budget_tokens"].as_u64().unwrap_or(0);
    let default = thinking.saturating_add(settings.default_max_tokens.into());
    out["max_tokens"] =
        limit.unwrap_or(default.min(settings.model.max_output_tokens.unwrap_or(u64::MAX)).into());
}

/// Anthropic refuses a thinking budget with a forced tool, or in a turn that did not begin with signed reasoning.
fn may_think_on_a_budget(out: &Value) -> bool {
    let opening = |turn: &Value| text(&turn["content"][0]["type"]).to_owned();
    let turns = items(&out["messages"]).iter().rev();
    let under_way = turns.take_while(|turn| turn["role"] == "assistant" || opening(turn) == "tool_result");
    !is_forced(&out["tool_choice"])
        && under_way.last().is_none_or(|first| opening(first).ends_with("thinking"))
}

/// Returns an instruction for the system text, if Claude cannot enforce the format.
fn output_format(
    format: Value,
    out: &mut Value,
    settings: &Settings<'_>,
    warnings: &mut Warnings,
) -> Result<Option<String>> {
    let (schema, description) = (&format["json_schema"]["schema"], &format["json_schema"]["description"]);
    match text(&format["type"]) {
        "" if format.is_null() => Ok(None),
        "text" => Ok(None),
        "json_schema" if schema.is_object() => {
            if description.is_string() {
                warnings.unsent("json_schema.description");
            }
            let is_supported = settings.model.structured_output != Some(false);
            let Some(schema) = is_supported.then(|| schema::for_strict_mode(schema, warnings)).flatten()
            else {
                warnings.add(
                    "the response schema was sent as an instruction, since this model cannot enforce it",
                );
                return Ok(Some(format!("{JSON_ONLY} It must match this JSON Schema:\n{schema}")));
            };
            out["output_config"]["format"] = obj! {"type": "json_schema", "schema": schema};
            Ok(None)
        }
        "json_object" | "json_schema" => {
            warnings.add("response_format json_object was sent as an instruction, since Anthropic enforces only a schema");
            Ok(Some(JSON_ONLY.to_owned()))
        }
        _ => Err(refusal("This `response_format`", "Use the type json_schema.")),
    }
}
