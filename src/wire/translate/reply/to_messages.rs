//! Writes a reply as one of Anthropic's messages.

use serde_json::Value;

use super::{Block, Event, ReplyWriter, StopReason};
use crate::wire::dialect::Vendor;
use crate::wire::failure::{Cause, Failure};
use crate::wire::json::parse_tree;
use crate::wire::translate::fields::{obj, put, text_part};
use crate::wire::translate::tool_names::ToolNames;
use crate::wire::usage::{Usage, estimate_tokens};

pub struct MessagesWriter {
    names: ToolNames,
    /// The message without its content.
    message: Value,
    content: Vec<Value>,
    open: Block,
    text: String,
    output_bytes: usize,
    has_refusal: bool,
}

impl MessagesWriter {
    /// `input_tokens` is an estimate. It stands until the provider gives its own count, at the end.
    pub fn boxed(call_id: &str, model: Value, input_tokens: u32, names: ToolNames) -> Box<dyn ReplyWriter> {
        let message = obj! {
            "id": format!("msg_{call_id}"), "type": "message", "role": "assistant", "model": model,
            "content": Value::Array(Vec::new()), "stop_reason": (), "stop_sequence": (),
            "usage": obj! {"input_tokens": input_tokens, "output_tokens": 0},
        };
        let (content, text) = Default::default();
        Box::new(Self {
            names,
            message,
            content,
            open: Block::Text,
            text,
            output_bytes: 0,
            has_refusal: false,
        })
    }

    fn block(&self, text: String) -> Value {
        match &self.open {
            Block::Text | Block::Refusal => text_part(text),
            Block::Reasoning => obj! {"type": "thinking", "thinking": text, "signature": ""},
            Block::ToolCall { id, name } => {
                let input = match parse_tree(text.as_bytes()) {
                    Ok((input @ Value::Object(_), _)) => input,
                    _ if text.is_empty() => obj! {},
                    // The tool then refuses its input, and the model can try again.
                    _ => obj! {"arguments": text},
                };
                obj! {"type": "tool_use", "id": &**id, "name": self.names.original(name).name, "input": input}
            }
        }
    }

    /// Anthropic's SDKs fail on a tool's input that is not an object.
    fn has_odd_arguments(&self) -> bool {
        matches!(self.open, Block::ToolCall { .. }) && !self.text.trim_start().starts_with('{')
    }

    fn delta(&self, kind: &str, member: &str, text: String) -> Value {
        obj! {"type": "content_block_delta", "index": self.content.len(), "delta": obj! {"type": kind, member: text}}
    }

    fn finish(&mut self, reason: StopReason, usage: Option<Usage>, out: &mut Vec<Value>) {
        let (reason, sequence) = match reason {
            StopReason::Length => ("max_tokens", None),
            // Some servers give `stop` after a tool call.
            _ if self.content.iter().any(|block| block["type"] == "tool_use") => ("tool_use", None),
            StopReason::Sequence(sequence) => ("stop_sequence", Some(sequence)),
            StopReason::Complete if !self.has_refusal => ("end_turn", None),
            StopReason::Complete | StopReason::Refusal => ("refusal", None),
        };
        (self.message["stop_reason"], self.message["stop_sequence"]) =
            (reason.into(), sequence.clone().into());
        let counts = &mut self.message["usage"];
        counts["output_tokens"] =
            usage.map_or(estimate_tokens(self.output_bytes), |usage| usage.output).into();
        if let Some(Usage { input, cached_input, cache_write, reasoning, .. }) = usage {
            counts["input_tokens"] = input.saturating_sub(cached_input).saturating_sub(cache_write).into();
            counts["cache_read_input_tokens"] = cached_input.into();
            counts["cache_creation_input_tokens"] = cache_write.into();
            put(
                counts,
                "output_tokens_details",
                (reasoning > 0).then(|| obj! {"thinking_tokens": reasoning}),
            );
        }
        let delta = obj! {"stop_reason": reason, "stop_sequence": sequence};
        out.push(obj! {"type": "message_delta", "delta": delta, "usage": counts.clone()});
        out.push(obj! {"type": "message_stop"});
    }
}

impl ReplyWriter for MessagesWriter {
    fn write(&mut self, event: Event, out: &mut Vec<Value>) {
        let index = self.content.len();
        match event {
            Event::Start(model) => {
                put(&mut self.message, "model", model);
                out.push(obj! {"type": "message_start", "message": self.message.clone()});
            }
            Event::Open(block) => {
                self.has_refusal |= block == Block::Refusal;
                self.open = block;
                out.push(obj! {"type": "content_block_start", "index": index, "content_block": self.block(String::new())});
            }
            Event::Delta(piece) => {
                self.text.push_str(&piece);
                out.push(match self.open {
                    Block::Text | Block::Refusal => self.delta("text_delta", "text", piece),
                    Block::Reasoning => self.delta("thinking_delta", "thinking", piece),
                    Block::ToolCall { .. } if self.has_odd_arguments() => return,
                    Block::ToolCall { .. } => self.delta("input_json_delta", "partial_json", piece),
                });
            }
            Event::Close(signature) => {
                let (has_odd_arguments, text) = (self.has_odd_arguments(), std::mem::take(&mut self.text));
                self.output_bytes += text.len();
                let mut block = self.block(text);
                if has_odd_arguments {
                    out.push(self.delta("input_json_delta", "partial_json", block["input"].to_string()));
                }
                put(&mut block, "signature", signature.clone());
                out.extend(signature.map(|signature| self.delta("signature_delta", "signature", signature)));
                out.push(obj! {"type": "content_block_stop", "index": index});
                self.content.push(block);
            }
            Event::Finish(reason, usage) => self.finish(reason, usage, out),
            Event::Error(failure) => out.push(self.error(&failure)),
        }
    }

    fn take_document(&mut self) -> Value {
        self.message["content"] = std::mem::take(&mut self.content).into();
        self.message.take()
    }

    fn error(&self, failure: &Failure) -> Value {
        // Claude Code shortens its history when it sees these words.
        let prefix = if failure.cause == Cause::ContextTooLong { "prompt is too long: " } else { "" };
        let kind = Vendor::Anthropic.error_type(failure.status);
        let mut error = obj! {"type": kind, "message": format!("{prefix}{}", failure.message)};
        put(&mut error, "code", failure.code.clone().or(failure.kind.clone()));
        obj! {"type": "error", "error": error}
    }
}
