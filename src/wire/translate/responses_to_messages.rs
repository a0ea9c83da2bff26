//! OpenAI's Responses to Anthropic's Messages, and the replies back. The request goes by way of Chat Completions.

use serde_json::Value;

use super::chat_to_messages::to_messages;
use super::fields::{move_members, obj, object, take};
use super::reply::{MessagesReader, Pipeline};
use super::responses_to_chat::to_chat;
use super::translator::{ReplyTranslator, Settings, Translator};
use crate::util::error::Result;
use crate::wire::dialect::Dialect;
use crate::wire::json::Object;
use crate::wire::warnings::Warnings;

pub struct ResponsesToMessages;

impl Translator for ResponsesToMessages {
    fn source(&self) -> Dialect {
        Dialect::Responses
    }

    fn target(&self) -> Dialect {
        Dialect::Messages
    }

    fn translate(
        &self,
        mut request: Object,
        settings: &Settings<'_>,
        warnings: &mut Warnings,
    ) -> Result<(Object, Box<dyn ReplyTranslator>)> {
        let wants_summary =
            request.get("reasoning").is_some_and(|reasoning| reasoning["summary"].is_string());
        let (mut chat, writer) = to_chat(&mut request, None, settings, warnings)?;
        // OpenAI caches by itself, and Anthropic only on request. A client that names a cache expects to reuse it.
        if take(&mut request, "prompt_cache_key").is_string() {
            chat["cache_control"] = obj! {"type": "ephemeral"};
        }
        move_members(&mut request, super::chat_to_messages::NATIVE_FIELDS, &mut chat);
        warnings.unsent_members("", request);
        let (mut messages, options) = to_messages(object(chat, "The request")?, settings, warnings)?;
        if let Some(Value::Object(thinking)) = messages.get_mut("thinking")
            && wants_summary
            && thinking.get("type").is_some_and(|kind| kind == "adaptive")
        {
            thinking.entry("display").or_insert("summarized".into());
        }
        Ok((messages, Pipeline::boxed(MessagesReader::boxed(options.unfencer), Box::new(writer))))
    }
}
