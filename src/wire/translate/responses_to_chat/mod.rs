//! OpenAI's Responses to Chat Completions, and the replies back.

mod input;
mod tools;

use input::STATELESS;
use serde_json::Value;
use tools::Tools;

use super::chat_history;
use super::fields::{list, move_members, obj, put, take, take_object, text};
use super::reply::{ChatReader, Pipeline, ResponsesWriter};
use super::translator::{ReplyTranslator, Settings, Translator, refuse_fields, unknown_kind};
use crate::util::error::Result;
use crate::util::text::first_chars;
use crate::wire::capabilities::TokenLimit;
use crate::wire::dialect::Dialect;
use crate::wire::json::Object;
use crate::wire::warnings::Warnings;

pub struct ResponsesToChat;

impl Translator for ResponsesToChat {
    fn source(&self) -> Dialect {
        Dialect::Responses
    }

    fn target(&self) -> Dialect {
        Dialect::Chat
    }

    fn translate(
        &self,
        mut request: Object,
        settings: &Settings<'_>,
        warnings: &mut Warnings,
    ) -> Result<(Object, Box<dyn ReplyTranslator>)> {
        let (chat, writer) = to_chat(&mut request, Some(settings.provider), settings, warnings)?;
        warnings.unsent_members("", request);
        let chat = chat_history::finish(chat, settings, warnings);
        Ok((chat, Pipeline::boxed(ChatReader::boxed(settings), Box::new(writer))))
    }
}

/// Takes from `request` what Chat Completions has a place for. Each item becomes a message of its own. `signer` is the
/// provider whose reasoning may be sent back, or None for Anthropic.
pub fn to_chat(
    request: &mut Object,
    signer: Option<&str>,
    settings: &Settings<'_>,
    warnings: &mut Warnings,
) -> Result<(Value, ResponsesWriter)> {
    let mut writer = ResponsesWriter::new(request, settings);
    request.retain(|name, value| !is_default(name, value));
    let stateful = ["previous_response_id", "conversation", "background"].map(|name| (name, STATELESS));
    refuse_fields(request, &stateful)?;
    refuse_fields(request, &[("top_logprobs", ""), ("moderation", "")])?;

    let (mut chat, mut tools) = (obj! {}, Tools::default());
    let same = ["model", "stream", "temperature", "top_p", "parallel_tool_calls", "service_tier", "user"];
    move_members(request, &same, &mut chat);
    put(&mut chat, "user", take(request, "safety_identifier"));
    let limit = match settings.model.token_limit {
        Some(TokenLimit::MaxCompletionTokens) => "max_completion_tokens",
        _ => "max_tokens",
    };
    put(&mut chat, limit, take(request, "max_output_tokens"));
    tools.add(take(request, "tools"), None, warnings)?;
    chat["messages"] = input::translate(request, signer, &mut tools, warnings)?.into();
    writer.names = tools.finish(take(request, "tool_choice"), &mut chat)?;

    let mut reasoning = take_object(request, "reasoning")?;
    put(&mut chat, "reasoning_effort", take(&mut reasoning, "effort"));
    // Whatever reasoning the provider shows becomes the summary.
    reasoning.retain(|name, _| !name.ends_with("summary"));
    warnings.unsent_members("reasoning.", reasoning);
    let mut options = take_object(request, "text")?;
    put(&mut chat, "response_format", response_format(take_object(&mut options, "format")?)?);
    warnings.unsent_members("text.", options);
    for extra in list(take(request, "include"), "`include`")?
        .iter()
        .filter(|extra| **extra != "reasoning.encrypted_content")
    {
        warnings.unsent(&format!("include: {}", first_chars(text(extra), 40)));
    }
    Ok((chat, writer))
}

/// A field at its default value can be left out without a warning.
fn is_default(name: &str, value: &Value) -> bool {
    match name {
        "background" | "store" => *value == false,
        "top_logprobs" => *value == 0,
        "truncation" => *value == "disabled",
        "parallel_tool_calls" => *value == true,
        "stream_options" => true,
        _ => false,
    }
}

fn response_format(mut format: Object) -> Result<Value> {
    let kind = take(&mut format, "type");
    match text(&kind) {
        "" | "text" => Ok(Value::Null),
        "json_object" => Ok(obj! {"type": kind}),
        "json_schema" => Ok(obj! {"type": kind, "json_schema": format}),
        _ => Err(unknown_kind("A `text.format` of the type", &kind)),
    }
}
