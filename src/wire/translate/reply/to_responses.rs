//! Writes a reply as one of OpenAI's responses. Each block is one item.

use serde_json::Value;

use super::{Block, Event, ReplyWriter, StopReason, openai_error};
use crate::wire::failure::{Cause, Failure};
use crate::wire::json::{Object, parse_tree};
use crate::wire::translate::fields::{obj, put};
use crate::wire::translate::tool_names::ToolNames;
use crate::wire::translate::translator::Settings;
use crate::wire::usage::Usage;

/// The members of a request that its response repeats.
const REPEATED: &[&str] = &[
    "model",
    "instructions",
    "max_output_tokens",
    "metadata",
    "parallel_tool_calls",
    "reasoning",
    "temperature",
    "text",
    "tool_choice",
    "tools",
    "top_p",
];

pub struct ResponsesWriter {
    pub names: ToolNames,
    call_id: String,
    /// The response without its output.
    response: Value,
    output: Vec<Value>,
    open: Block,
    text: String,
    has_started: bool,
    /// The last item is written as done only when it is known whether the reply was cut short in it.
    has_unfinished_item: bool,
    sequence_number: u64,
}

impl ResponsesWriter {
    pub fn new(request: &Object, settings: &Settings<'_>) -> Self {
        let none = || Value::Array(Vec::new());
        let mut response = obj! {
            "id": format!("resp_{}", settings.call_id), "object": "response", "created_at": settings.created,
            "status": "in_progress", "error": (), "incomplete_details": (), "instructions": (), "metadata": obj! {},
            "output": none(), "parallel_tool_calls": true, "store": false, "tool_choice": "auto", "tools": none(),
            "usage": (),
        };
        REPEATED.iter().for_each(|name| put(&mut response, name, request.get(*name).cloned()));
        Self {
            names: ToolNames::default(),
            call_id: settings.call_id.to_owned(),
            response,
            output: Vec::new(),
            open: Block::Text,
            text: String::new(),
            has_started: false,
            has_unfinished_item: false,
            sequence_number: 0,
        }
    }

    fn emit(&mut self, kind: &str, members: Value, out: &mut Vec<Value>) {
        let mut event = obj! {"type": format!("response.{kind}"), "sequence_number": self.sequence_number};
        if let (Value::Object(event), Value::Object(members)) = (&mut event, members) {
            event.extend(members);
        }
        self.sequence_number += 1;
        out.push(event);
    }

    /// An event about the open item's content.
    fn emit_content(&mut self, kind: &str, member: &str, value: Value, out: &mut Vec<Value>) {
        let mut members = obj! {"item_id": self.item_id(), "output_index": self.output.len(), member: value};
        match self.open {
            Block::Text | Block::Refusal => members["content_index"] = 0.into(),
            Block::Reasoning => members["summary_index"] = 0.into(),
            Block::ToolCall { .. } => {}
        }
        if kind.starts_with("output_text") {
            members["logprobs"] = Value::Array(Vec::new());
        }
        self.emit(kind, members, out);
    }

    fn is_custom_call(&self) -> bool {
        matches!(&self.open, Block::ToolCall { name, .. } if self.names.original(name).is_custom)
    }

    /// The prefix of the open item's ID, the stem of its events' names, and the member that has its text.
    fn spelling(&self) -> [&'static str; 3] {
        match self.open {
            Block::Text => ["msg", "output_text", "text"],
            Block::Refusal => ["msg", "refusal", "refusal"],
            Block::Reasoning => ["rs", "reasoning_summary_text", "text"],
            Block::ToolCall { .. } if self.is_custom_call() => ["ctc", "custom_tool_call_input", "input"],
            Block::ToolCall { .. } => ["fc", "function_call_arguments", "arguments"],
        }
    }

    fn item_id(&self) -> String {
        format!("{}_{}_{}", self.spelling()[0], self.call_id, self.output.len())
    }

    /// The stem of the events about the open item's part, and the part. A tool call has none.
    fn part(&self, text: &str) -> Option<(&'static str, Value)> {
        Some(match self.open {
            Block::Text => (
                "content_part",
                obj! {"type": "output_text", "text": text, "annotations": Value::Array(Vec::new())},
            ),
            Block::Refusal => ("content_part", obj! {"type": "refusal", "refusal": text}),
            Block::Reasoning => ("reasoning_summary_part", obj! {"type": "summary_text", "text": text}),
            Block::ToolCall { .. } => return None,
        })
    }

    fn item(&self, text: &str, status: &str) -> Value {
        let parts = Vec::from_iter(self.part(text).filter(|_| !text.is_empty()).map(|(_, part)| part));
        let (id, [_, _, member]) = (self.item_id(), self.spelling());
        match &self.open {
            Block::Text | Block::Refusal => {
                obj! {"id": id, "type": "message", "role": "assistant", "status": status, "content": parts}
            }
            Block::Reasoning => obj! {"id": id, "type": "reasoning", "summary": parts},
            Block::ToolCall { id: call_id, name } => {
                let tool = self.names.original(name);
                let kind = if tool.is_custom { "custom_tool_call" } else { "function_call" };
                let mut item = obj! {"id": id, "type": kind, "status": status, "call_id": &**call_id, "name": tool.name, member: text};
                put(&mut item, "namespace", tool.namespace);
                item
            }
        }
    }

    fn add_text(&mut self, piece: String, out: &mut Vec<Value>) {
        if let Some((stem, part)) = self.part("").filter(|_| self.text.is_empty()) {
            self.emit_content(&format!("{stem}.added"), "part", part, out);
        }
        self.text.push_str(&piece);
        // A custom tool's input is inside the arguments, so it is known only at their end.
        if !self.is_custom_call() {
            self.emit_content(&format!("{}.delta", self.spelling()[1]), "delta", piece.into(), out);
        }
    }

    fn close(&mut self, signature: Option<String>, out: &mut Vec<Value>) {
        let (mut text, [_, stem, member]) = (std::mem::take(&mut self.text), self.spelling());
        if self.is_custom_call() {
            let arguments = parse_tree(text.as_bytes()).unwrap_or_default().0;
            text = arguments["input"].as_str().map_or(text, str::to_owned);
            self.emit_content(&format!("{stem}.delta"), "delta", text.clone().into(), out);
        }
        let mut item = self.item(&text, "completed");
        if !text.is_empty() {
            self.emit_content(&format!("{stem}.done"), member, text.clone().into(), out);
            match (self.part(&text), out.last_mut()) {
                (Some((stem, part)), _) => self.emit_content(&format!("{stem}.done"), "part", part, out),
                (None, Some(done)) => done["name"] = item["name"].clone(),
                (None, None) => {}
            }
        }
        put(&mut item, "encrypted_content", signature);
        self.output.push(item);
        self.has_unfinished_item = true;
    }

    fn finish_item(&mut self, is_cut: bool, out: &mut Vec<Value>) {
        let is_unfinished = std::mem::take(&mut self.has_unfinished_item);
        let Some(item) = self.output.last_mut().filter(|_| is_unfinished) else { return };
        if is_cut && item["status"].is_string() {
            item["status"] = "incomplete".into();
        }
        let item = item.clone();
        self.emit("output_item.done", obj! {"output_index": self.output.len() - 1, "item": item}, out);
    }

    fn start(&mut self, out: &mut Vec<Value>) {
        if !std::mem::replace(&mut self.has_started, true) {
            for kind in ["created", "in_progress"] {
                self.emit(kind, obj! {"response": self.response.clone()}, out);
            }
        }
    }

    fn end(&mut self, status: &str, out: &mut Vec<Value>) {
        self.finish_item(status == "incomplete", out);
        self.response["status"] = status.into();
        self.response["output"] = std::mem::take(&mut self.output).into();
        self.emit(status, obj! {"response": self.response.clone()}, out);
    }

    /// The SDKs raise on the `error` event, and Codex reads only `response.failed`.
    fn fail(&mut self, failure: &Failure, out: &mut Vec<Value>) {
        let mut error = openai_error(failure)["error"].take();
        match (failure.cause, failure.status) {
            (Cause::Unavailable, 429) => error["code"] = "rate_limit_exceeded".into(),
            (Cause::NoCredit, _) => error["code"] = "insufficient_quota".into(),
            _ => {}
        }
        self.response["error"] = obj! {"code": error["code"].clone(), "message": &*failure.message};
        out.push(obj! {
            "type": "error", "sequence_number": self.sequence_number, "code": error["code"].clone(),
            "message": &*failure.message, "param": (), "error": error,
        });
        self.sequence_number += 1;
        self.end("failed", out);
    }
}

impl ReplyWriter for ResponsesWriter {
    fn write(&mut self, event: Event, out: &mut Vec<Value>) {
        if let Event::Start(model) = &event {
            put(&mut self.response, "model", model.clone());
        }
        self.start(out);
        match event {
            Event::Start(_) => {}
            Event::Open(block) => {
                self.finish_item(false, out);
                self.open = block;
                let members = obj! {"output_index": self.output.len(), "item": self.item("", "in_progress")};
                self.emit("output_item.added", members, out);
            }
            Event::Delta(piece) => self.add_text(piece, out),
            Event::Close(signature) => self.close(signature, out),
            Event::Finish(reason, usage) => {
                put(&mut self.response, "usage", usage.map(counts));
                let cause = match reason {
                    StopReason::Complete | StopReason::Sequence(_) => return self.end("completed", out),
                    StopReason::Length => "max_output_tokens",
                    StopReason::Refusal => "content_filter",
                };
                self.response["incomplete_details"] = obj! {"reason": cause};
                self.end("incomplete", out);
            }
            Event::Error(failure) => {
                self.finish_item(false, out);
                self.fail(&failure, out);
            }
        }
    }

    fn take_document(&mut self) -> Value {
        self.response.take()
    }

    fn error(&self, failure: &Failure) -> Value {
        openai_error(failure)
    }
}

fn counts(usage: Usage) -> Value {
    obj! {
        "input_tokens": usage.input,
        "input_tokens_details": obj! {"cached_tokens": usage.cached_input, "cache_write_tokens": usage.cache_write},
        "output_tokens": usage.output,
        "output_tokens_details": obj! {"reasoning_tokens": usage.reasoning},
        "total_tokens": u64::from(usage.input) + u64::from(usage.output),
    }
}
