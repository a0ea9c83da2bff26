//! Reads one of Anthropic's messages, whose blocks already come one after another.

use serde_json::Value;

use super::{Block, Event, ReplyReader, StopReason, read_usage};
use crate::wire::json::Object;
use crate::wire::translate::chat_to_messages::{Unfencer, add_delta, arguments};
use crate::wire::translate::fields::{items, text};
use crate::wire::translate::signature::Signature;
use crate::wire::usage::ReportedUsage;

#[derive(Default)]
pub struct MessagesReader {
    /// The open block, with its index.
    open: Option<(u64, Value)>,
    /// Whether a tool call's arguments have begun. For a server tool, its input so far.
    input: String,
    /// Events of later blocks that came before the open one had ended.
    waiting: Vec<Value>,
    stop_reason: Value,
    reported: ReportedUsage,
    unfencer: Unfencer,
}

impl MessagesReader {
    pub fn boxed(unfencer: Unfencer) -> Box<dyn ReplyReader> {
        Box::new(Self { unfencer, ..Self::default() })
    }

    /// A block that the client has no item for travels as reasoning, so that it comes back in its place.
    fn start(&mut self, index: u64, block: &Value, out: &mut Vec<Event>) {
        let (kind, piece) = match text(&block["type"]) {
            "text" => (Block::Text, self.unfencer.push(text(&block["text"]))),
            "tool_use" => (
                Block::ToolCall { id: text(&block["id"]).into(), name: text(&block["name"]).into() },
                String::new(),
            ),
            _ => (Block::Reasoning, text(&block["thinking"]).to_owned()),
        };
        out.push(Event::Open(kind));
        add_text(piece, out);
        self.open = Some((index, block.clone()));
    }

    fn extend(&mut self, delta: &Value, out: &mut Vec<Event>) {
        let Some((_, block)) = &mut self.open else { return };
        let piece = match text(&block["type"]) {
            "text" => self.unfencer.push(text(&delta["text"])),
            "tool_use" => {
                self.input.push_str(text(&delta["partial_json"]).trim());
                text(&delta["partial_json"]).to_owned()
            }
            _ => {
                add_delta(block, &mut self.input, delta);
                text(&delta["thinking"]).to_owned()
            }
        };
        add_text(piece, out);
    }

    fn stop(&mut self, out: &mut Vec<Event>) {
        let Some((_, mut block)) = self.open.take() else { return };
        let (input, mut signature) = (std::mem::take(&mut self.input), None);
        match text(&block["type"]) {
            "text" => add_text(self.unfencer.finish(), out),
            "tool_use" if input.is_empty() => add_text(arguments(&block), out),
            "tool_use" => {}
            _ => {
                if let Ok(input) = serde_json::from_slice(input.as_bytes()) {
                    block["input"] = input;
                }
                let members = Object::from_iter([("thinking_blocks".to_owned(), vec![block].into())]);
                signature = Some(Signature { members, ..Signature::default() }.encode());
            }
        }
        out.push(Event::Close(signature));
    }

    fn finish(&mut self, out: &mut Vec<Event>) {
        self.stop(out);
        let reason = match text(&self.stop_reason) {
            "max_tokens" | "model_context_window_exceeded" => StopReason::Length,
            "refusal" => StopReason::Refusal,
            _ => StopReason::Complete,
        };
        out.push(Event::Finish(reason, self.reported.usage()));
    }

    fn read(&mut self, event: &Value, out: &mut Vec<Event>) {
        let index = event["index"].as_u64();
        if index.zip(self.open.as_ref()).is_some_and(|(index, (open, _))| index != *open) {
            return self.waiting.push(event.clone());
        }
        match text(&event["type"]) {
            "message_start" => {
                read_usage(&mut self.reported, &event["message"]["usage"]);
                out.push(Event::Start(event["message"]["model"].clone()));
            }
            "content_block_start" if event["content_block"].is_object() => {
                self.stop(out);
                self.start(index.unwrap_or_default(), &event["content_block"], out);
            }
            "content_block_delta" => self.extend(&event["delta"], out),
            "content_block_stop" => self.stop(out),
            "message_delta" => {
                read_usage(&mut self.reported, &event["usage"]);
                if event["delta"]["stop_reason"].is_string() {
                    self.stop_reason = event["delta"]["stop_reason"].clone();
                }
            }
            "message_stop" => self.finish(out),
            _ => {}
        }
    }
}

impl ReplyReader for MessagesReader {
    fn read_event(&mut self, event: &Value, out: &mut Vec<Event>) {
        self.read(event, out);
        while self.open.is_none() && !self.waiting.is_empty() {
            std::mem::take(&mut self.waiting).iter().for_each(|event| self.read(event, out));
        }
    }

    fn read_document(&mut self, document: &Value, out: &mut Vec<Event>) -> Option<()> {
        document["content"].as_array()?;
        out.push(Event::Start(document["model"].clone()));
        for block in items(&document["content"]).iter().filter(|block| block.is_object()) {
            self.start(0, block, out);
            self.stop(out);
        }
        read_usage(&mut self.reported, &document["usage"]);
        self.stop_reason = document["stop_reason"].clone();
        self.finish(out);
        Some(())
    }

    fn end(&mut self, _: bool, _: &mut Vec<Event>) {}
}

fn add_text(piece: String, out: &mut Vec<Event>) {
    if !piece.is_empty() {
        out.push(Event::Delta(piece));
    }
}
