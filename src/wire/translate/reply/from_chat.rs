//! Reads a chat completion. Its text, reasoning and tool calls may be interleaved, so a block waits until the one before
//! it is complete.

use std::collections::VecDeque;

use serde_json::Value;

use super::{Block, Event, ReplyReader, StopReason, no_answer, read_usage};
use crate::wire::failure::Failure;
use crate::wire::json::{Object, Reader};
use crate::wire::translate::fields::{items, obj, text};
use crate::wire::translate::signature::{CALL_EXTRAS, Signature, TEXT_MEMBERS};
use crate::wire::translate::translator::Settings;
use crate::wire::usage::ReportedUsage;

#[derive(Default)]
pub struct ChatReader {
    provider: String,
    call_id: String,
    /// Only the first can have been opened.
    blocks: VecDeque<Pending>,
    is_open: bool,
    has_started: bool,
    /// The index and ID that the provider gave each tool call.
    calls: Vec<(Option<u64>, String)>,
    stop_reason: Option<StopReason>,
    reported: ReportedUsage,
}

struct Pending {
    block: Block,
    text: String,
    /// How much of `text` has been written.
    written: usize,
    /// A tool call's position in `calls`.
    call: Option<usize>,
    text_member: Option<&'static str>,
    /// The members that sign the reasoning.
    signed: Object,
}

impl ChatReader {
    pub fn boxed(settings: &Settings<'_>) -> Box<dyn ReplyReader> {
        Box::new(Self {
            provider: settings.provider.to_owned(),
            call_id: settings.call_id.to_owned(),
            ..Self::default()
        })
    }

    fn push(&mut self, block: Block, call: Option<usize>) {
        let (text, signed) = Default::default();
        self.blocks.push_back(Pending { block, text, written: 0, call, text_member: None, signed });
    }

    /// The last block, which is new unless it was of this kind.
    fn last(&mut self, block: Block) -> &mut Pending {
        if self.blocks.back().is_none_or(|last| last.block != block) {
            self.push(block, None);
        }
        let last = self.blocks.len() - 1;
        &mut self.blocks[last]
    }

    fn add_text(&mut self, block: Block, piece: &Value) {
        if !text(piece).is_empty() {
            self.last(block).text.push_str(text(piece));
        }
    }

    fn read_message(&mut self, message: &Value) {
        // Some servers send the same text under both names.
        if let Some(name) = TEXT_MEMBERS.into_iter().find(|name| !text(&message[name]).is_empty()) {
            self.add_text(Block::Reasoning, &message[name]);
            self.last(Block::Reasoning).text_member = Some(name);
        }
        for name in ["reasoning_details", "thinking_blocks"] {
            for detail in items(&message[name]) {
                let details =
                    self.last(Block::Reasoning).signed.entry(name).or_insert(Value::Array(Vec::new()));
                details.as_array_mut().into_iter().for_each(|details| add_detail(details, detail));
            }
        }
        if message["extra_content"].is_object() {
            self.last(Block::Reasoning)
                .signed
                .insert("extra_content".to_owned(), message["extra_content"].clone());
        }
        self.add_text(Block::Text, &message["content"]);
        // Mistral's reasoning models send a list.
        for part in items(&message["content"]) {
            items(&part["thinking"]).iter().for_each(|part| self.add_text(Block::Reasoning, &part["text"]));
            self.add_text(Block::Text, &part["text"]);
        }
        self.add_text(Block::Refusal, &message["refusal"]);
    }

    fn read_call(&mut self, call: &Value, is_whole: bool) {
        let (index, id, name) = (call["index"].as_u64(), text(&call["id"]), text(&call["function"]["name"]));
        // Some servers leave the index out, or give every call the same one.
        let is_same = |(known_index, known_id): &(Option<u64>, String)| match index {
            Some(_) => {
                index == *known_index
                    && (id.is_empty() || name.is_empty() || known_id.is_empty() || id == known_id)
            }
            None if id.is_empty() => name.is_empty(),
            None => id == known_id,
        };
        let number = self.calls.iter().rposition(is_same).filter(|_| !is_whole).unwrap_or(self.calls.len());
        let is_new = number == self.calls.len();
        if is_new {
            let is_usable = !id.is_empty() && self.calls.iter().all(|(_, known)| known != id);
            let tail = &self.call_id[self.call_id.len().saturating_sub(24)..];
            let own_id = if is_usable { id.to_owned() } else { format!("call_{tail}_{number}") };
            self.calls.push((index, id.to_owned()));
            // It goes before the call if it can, because some clients drop reasoning that ends a message.
            self.add_call_signature(&own_id, call);
            self.push(Block::ToolCall { id: own_id, name: String::new() }, Some(number));
        }
        let Some(pending) = self.blocks.iter_mut().rfind(|pending| pending.call == Some(number)) else {
            return;
        };
        if let Block::ToolCall { name: so_far, .. } = &mut pending.block
            && so_far != name
        {
            so_far.push_str(name);
        }
        match &call["function"]["arguments"] {
            Value::Null => {}
            Value::String(piece) => pending.text.push_str(piece),
            arguments => pending.text.push_str(&arguments.to_string()),
        }
        if let (false, Block::ToolCall { id, .. }) = (is_new, &pending.block) {
            let id = id.clone();
            self.add_call_signature(&id, call);
        }
    }

    /// Gemini signs a tool call.
    fn add_call_signature(&mut self, id: &str, call: &Value) {
        if call["extra_content"].is_object() {
            let extras = self.last(Block::Reasoning).signed.entry(CALL_EXTRAS).or_insert(obj! {});
            extras[id] = call["extra_content"].clone();
        }
    }

    /// Writes what can be written. At the end, that is everything.
    fn flush(&mut self, is_end: bool, out: &mut Vec<Event>) {
        loop {
            let has_next = self.blocks.len() > 1;
            let Some(first) = self.blocks.front_mut() else { return };
            if first.call.is_some() && first.text.trim().is_empty() {
                // Until its arguments begin, more of its name may come.
                if !is_end {
                    return;
                }
                first.text = "{}".to_owned();
            }
            if !std::mem::replace(&mut self.is_open, true) {
                out.push(Event::Open(first.block.clone()));
            }
            if first.written < first.text.len() {
                out.push(Event::Delta(first.text[first.written..].to_owned()));
                first.written = first.text.len();
            }
            let is_complete =
                || first.text.trim_end().ends_with('}') && Reader::document(&first.text).is_ok();
            if !(is_end || has_next && (first.call.is_none() || is_complete())) {
                return;
            }
            let signature = (first.block == Block::Reasoning).then(|| Signature {
                provider: Some(self.provider.clone()),
                text_member: first.text_member.map(str::to_owned),
                members: std::mem::take(&mut first.signed),
            });
            out.push(Event::Close(signature.as_ref().map(Signature::encode)));
            self.blocks.pop_front();
            self.is_open = false;
        }
    }

    fn read(&mut self, reply: &Value, is_whole: bool, out: &mut Vec<Event>) {
        [&reply["usage"], &reply["x_groq"]["usage"]]
            .into_iter()
            .for_each(|usage| read_usage(&mut self.reported, usage));
        // Azure's first chunk has no choice and no model.
        let Some(choice) = reply["choices"].get(0) else { return };
        if !std::mem::replace(&mut self.has_started, true) {
            out.push(Event::Start(reply["model"].clone()));
        }
        let message = &choice[if is_whole { "message" } else { "delta" }];
        self.read_message(message);
        items(&message["tool_calls"]).iter().for_each(|call| self.read_call(call, is_whole));
        self.flush(false, out);
        self.stop_reason = Some(match text(&choice["finish_reason"]) {
            "" => return,
            "error" | "insufficient_system_resource" => {
                let stopped = obj! {"message": "The provider stopped its reply because of an error."};
                return out.push(Event::Error(Failure::of(200, choice.get("error").unwrap_or(&stopped))));
            }
            "length" | "model_length" => StopReason::Length,
            "content_filter" => StopReason::Refusal,
            // vLLM names the stop sequence that it met.
            "stop" if choice["stop_reason"].is_string() => {
                StopReason::Sequence(text(&choice["stop_reason"]).into())
            }
            _ => StopReason::Complete,
        });
    }
}

impl ReplyReader for ChatReader {
    fn read_event(&mut self, event: &Value, out: &mut Vec<Event>) {
        self.read(event, false, out);
    }

    fn read_document(&mut self, document: &Value, out: &mut Vec<Event>) -> Option<()> {
        document["choices"].as_array()?;
        self.read(document, true, out);
        self.end(true, out);
        Some(())
    }

    /// The usage comes after the finish reason, so the reply is finished only here.
    fn end(&mut self, is_whole: bool, out: &mut Vec<Event>) {
        let Some(reason) = self.stop_reason.take().or(is_whole.then_some(StopReason::Complete)) else {
            return;
        };
        if !self.has_started {
            return out.push(no_answer());
        }
        self.flush(true, out);
        out.push(Event::Finish(reason, self.reported.usage()));
    }
}

/// A stream sends one entry in pieces, and the signature fits only the whole text.
fn add_detail(details: &mut Vec<Value>, piece: &Value) {
    const TEXTS: [&str; 3] = ["text", "summary", "thinking"];
    let continues = |last: &&mut Value| {
        ["type", "index"].iter().all(|name| last[name] == piece[name])
            && text(&last["signature"]).is_empty()
            && TEXTS.iter().any(|name| last[name].is_string())
    };
    let (Some(last), Some(members)) = (details.last_mut().filter(continues), piece.as_object()) else {
        return details.push(piece.clone());
    };
    for (name, value) in members.iter().filter(|(_, value)| !value.is_null()) {
        match &mut last[name] {
            Value::String(so_far) if TEXTS.contains(&name.as_str()) => so_far.push_str(text(value)),
            old => *old = value.clone(),
        }
    }
}
