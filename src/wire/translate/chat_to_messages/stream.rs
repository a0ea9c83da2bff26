//! Translates a stream of Anthropic's events to chat completion chunks.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::reply::{
    ReplyOptions, add_details, add_extras, arguments, choice, document, envelope, tool_call, usage,
};
use crate::wire::failure::Failure;
use crate::wire::json::parse_tree;
use crate::wire::translate::reply::{openai_error, read_usage};
use crate::wire::translate::translator::ReplyTranslator;
use crate::wire::usage::ReportedUsage;

pub struct Stream {
    envelope: Value,
    created: i64,
    options: ReplyOptions,
    /// By Anthropic's index. Text and arguments that have been sent are not kept.
    blocks: BTreeMap<u64, Block>,
    calls: usize,
    stop_reason: Value,
    details: Value,
    reported: ReportedUsage,
    buffered_bytes: usize,
}

#[derive(Default)]
struct Block {
    start: Value,
    /// Tool calls are numbered among themselves.
    call: Option<usize>,
    has_arguments: bool,
    text_bytes: usize,
    /// A server tool's input so far.
    input: String,
}

impl ReplyTranslator for Stream {
    fn event(&mut self, _: &[u8], data: Option<&[u8]>, out: &mut Vec<u8>) -> serde_json::Result<()> {
        if let Some(data) = data.filter(|data| data.trim_ascii() != b"[DONE]") {
            out.extend(self.translate(data)?.bytes());
        }
        Ok(())
    }

    fn document(&mut self, body: &[u8], status: u16) -> Option<Value> {
        document(body, status, self.created, &mut self.options)
    }

    fn buffered_bytes(&self) -> usize {
        self.buffered_bytes
    }
}

impl Stream {
    pub fn new(created: i64, options: ReplyOptions) -> Self {
        Self {
            envelope: envelope(&Value::Null, "chat.completion.chunk", created),
            created,
            options,
            blocks: BTreeMap::new(),
            calls: 0,
            stop_reason: Value::Null,
            details: json!({}),
            reported: ReportedUsage::default(),
            buffered_bytes: 0,
        }
    }

    /// Translates one event's data. The usage chunk is always sent at the end, and the relay hides it if the client did
    /// not ask for it.
    fn translate(&mut self, data: &[u8]) -> serde_json::Result<String> {
        let mut event = parse_tree(data)?.0;
        let index = event["index"].as_u64().unwrap_or_default();
        let delta = match event["type"].as_str().unwrap_or_default() {
            "message_start" => {
                self.envelope = envelope(&event["message"], "chat.completion.chunk", self.created);
                read_usage(&mut self.reported, &event["message"]["usage"]);
                add_details(&mut self.details, &event["message"]);
                Some(json!({"role": "assistant", "content": ""}))
            }
            "content_block_start" if event["content_block"].is_object() => {
                self.buffered_bytes += data.len();
                self.start(index, event["content_block"].take())
            }
            "content_block_delta" => self.extend(index, &event["delta"], data.len()),
            "content_block_stop" => self.stop(index),
            "message_delta" => {
                read_usage(&mut self.reported, &event["usage"]);
                [&event, &event["delta"]]
                    .into_iter()
                    .for_each(|source| add_details(&mut self.details, source));
                if event["delta"]["stop_reason"].is_string() {
                    self.stop_reason = event["delta"]["stop_reason"].clone();
                }
                None
            }
            "message_stop" => return Ok(self.finish()),
            "error" => return Ok(format!("data: {}\n\n", openai_error(&Failure::of(200, &event)))),
            _ => None,
        };
        let choices = delta.map(|delta| json!([{"index": 0, "delta": delta, "finish_reason": null}]));
        Ok(choices.map(|choices| self.chunk(choices, None)).unwrap_or_default())
    }

    fn start(&mut self, index: u64, start: Value) -> Option<Value> {
        let mut block = Block { start, ..Block::default() };
        let delta = match block.start["type"].as_str() {
            Some("tool_use") => {
                let mut call = tool_call(&block.start, "");
                (call["index"], block.call) = (self.calls.into(), Some(self.calls));
                self.calls += 1;
                Some(json!({"tool_calls": [call]}))
            }
            Some("text") => {
                block.text_bytes = block.start["text"].as_str().map_or(0, str::len);
                self.content(&block.start["text"])
            }
            Some("thinking") => text("reasoning_content", &block.start["thinking"]),
            _ => None,
        };
        self.blocks.insert(index, block);
        delta
    }

    fn extend(&mut self, index: u64, delta: &Value, size: usize) -> Option<Value> {
        if delta["type"] == "text_delta" {
            if let Some(block) = self.blocks.get_mut(&index) {
                block.text_bytes += delta["text"].as_str().map_or(0, str::len);
            }
            return self.content(&delta["text"]);
        }
        let block = self.blocks.get_mut(&index)?;
        if let (Some(call), Some(piece)) = (block.call, delta["partial_json"].as_str()) {
            block.has_arguments |= !piece.trim().is_empty();
            return (!piece.is_empty()).then(|| more_arguments(call, piece));
        }
        self.buffered_bytes += size;
        add_delta(&mut block.start, &mut block.input, delta);
        text("reasoning_content", &delta["thinking"])
    }

    fn content(&mut self, piece: &Value) -> Option<Value> {
        text("content", &self.options.unfencer.push(piece.as_str()?).into())
    }

    fn stop(&mut self, index: u64) -> Option<Value> {
        let block = self.blocks.get_mut(&index)?;
        if block.start["type"] == "text" {
            return text("content", &self.options.unfencer.finish().into());
        }
        if let Ok(input) = serde_json::from_slice(std::mem::take(&mut block.input).as_bytes()) {
            block.start["input"] = input;
        }
        // A tool with no parameters gets no deltas, and clients cannot parse empty arguments.
        let call = block.call.filter(|_| !std::mem::replace(&mut block.has_arguments, true))?;
        Some(more_arguments(call, &arguments(&block.start)))
    }

    /// Signed blocks are sent whole, because each SDK merges the deltas of an unknown field differently.
    fn finish(&mut self) -> String {
        let (blocks, sizes): (Vec<_>, Vec<_>) = std::mem::take(&mut self.blocks)
            .into_values()
            .map(|block| (block.start, block.text_bytes))
            .unzip();
        let mut delta = std::mem::replace(&mut self.details, json!({}));
        add_extras(&mut delta, &blocks, |index| sizes[index]);
        let last = self.chunk(json!([choice("delta", delta, &self.stop_reason)]), None);
        let usage = usage(&self.reported).map(|usage| self.chunk(json!([]), Some(usage)));
        format!("{last}{}data: [DONE]\n\n", usage.unwrap_or_default())
    }

    fn chunk(&self, mut choices: Value, usage: Option<Value>) -> String {
        choices.get_mut(0).into_iter().for_each(|choice| self.options.respell(choice, "delta"));
        let mut chunk = self.envelope.clone();
        chunk["choices"] = choices;
        if let Some(usage) = usage {
            chunk["usage"] = usage;
        }
        format!("data: {chunk}\n\n")
    }
}

/// Adds a delta to its block, which must be an object. The pieces of a tool's input are added to `input`.
pub fn add_delta(block: &mut Value, input: &mut String, delta: &Value) {
    for (name, value) in delta.as_object().into_iter().flatten().filter(|(name, _)| *name != "type") {
        match (name.as_str(), value.as_str()) {
            ("partial_json", Some(piece)) => input.push_str(piece),
            ("citation", _) => match &mut block["citations"] {
                Value::Array(citations) => citations.push(value.clone()),
                none => *none = json!([value]),
            },
            (_, piece) => match (&mut block[name], piece) {
                (Value::String(so_far), Some(piece)) => so_far.push_str(piece),
                (none, _) => *none = value.clone(),
            },
        }
    }
}

fn text(member: &str, piece: &Value) -> Option<Value> {
    piece.as_str().filter(|piece| !piece.is_empty()).map(|piece| json!({member: piece}))
}

fn more_arguments(call: usize, piece: &str) -> Value {
    json!({"tool_calls": [{"index": call, "function": {"arguments": piece}}]})
}
