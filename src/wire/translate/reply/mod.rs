//! Translates a reply in two steps: a reader turns the provider's reply into [`Event`]s, and a writer turns those into the
//! client's. A whole document takes the same steps as a stream, so the two cannot differ.

mod from_chat;
mod from_messages;
mod to_messages;
mod to_responses;

pub use from_chat::ChatReader;
pub use from_messages::MessagesReader;
use serde_json::Value;
pub use to_messages::MessagesWriter;
pub use to_responses::ResponsesWriter;

use super::fields::obj;
use super::translator::ReplyTranslator;
use crate::wire::failure::{Cause, Failure, is_error};
use crate::wire::json::{Reader, parse_tree};
use crate::wire::usage::{ReportedUsage, Usage};

/// Blocks come one after another: `Open`, any number of `Delta`s, and `Close`.
pub enum Event {
    /// Has the model's name.
    Start(Value),
    Open(Block),
    Delta(String),
    /// Reasoning ends with its signature.
    Close(Option<String>),
    Finish(StopReason, Option<Usage>),
    Error(Failure),
}

#[derive(Clone, PartialEq, Eq)]
pub enum Block {
    Text,
    Refusal,
    Reasoning,
    ToolCall { id: String, name: String },
}

#[derive(Clone, PartialEq, Eq)]
pub enum StopReason {
    Complete,
    Sequence(String),
    Length,
    Refusal,
}

pub trait ReplyReader: Send {
    /// Reads the data of one event.
    fn read_event(&mut self, event: &Value, out: &mut Vec<Event>);

    /// Returns None if the document is not a reply.
    fn read_document(&mut self, document: &Value, out: &mut Vec<Event>) -> Option<()>;

    /// `is_whole` says whether the stream had `[DONE]`.
    fn end(&mut self, is_whole: bool, out: &mut Vec<Event>);
}

pub trait ReplyWriter: Send {
    /// Adds to the reply, and returns the events of its stream through `out`.
    fn write(&mut self, event: Event, out: &mut Vec<Value>);

    /// The reply so far, as a document.
    fn take_document(&mut self) -> Value;

    fn error(&self, failure: &Failure) -> Value;
}

pub struct Pipeline {
    reader: Box<dyn ReplyReader>,
    writer: Box<dyn ReplyWriter>,
    has_ended: bool,
    buffered_bytes: usize,
}

impl Pipeline {
    pub fn boxed(reader: Box<dyn ReplyReader>, writer: Box<dyn ReplyWriter>) -> Box<dyn ReplyTranslator> {
        Box::new(Self { reader, writer, has_ended: false, buffered_bytes: 0 })
    }

    fn write(&mut self, events: Vec<Event>, out: &mut Vec<u8>) {
        let mut written = Vec::new();
        for event in events {
            if self.has_ended {
                break;
            }
            match &event {
                Event::Finish(..) | Event::Error(_) => self.has_ended = true,
                Event::Delta(text) | Event::Close(Some(text)) => self.buffered_bytes += text.len(),
                _ => self.buffered_bytes += size_of::<Event>(),
            }
            self.writer.write(event, &mut written);
        }
        for event in written {
            out.extend(["event: ", super::fields::text(&event["type"]), "\ndata: "].concat().bytes());
            let _ = serde_json::to_writer(&mut *out, &event);
            out.extend(b"\n\n");
        }
    }
}

impl ReplyTranslator for Pipeline {
    fn event(&mut self, _: &[u8], data: Option<&[u8]>, out: &mut Vec<u8>) -> serde_json::Result<()> {
        let mut events = Vec::new();
        match data.map(<[u8]>::trim_ascii) {
            None => {}
            Some(b"[DONE]") => self.reader.end(true, &mut events),
            Some(data) => match parse_tree(data)?.0 {
                event if is_error(&event) => events.push(Event::Error(Failure::of(200, &event))),
                event => self.reader.read_event(&event, &mut events),
            },
        }
        // The reader may have kept it, to write later.
        self.buffered_bytes += data.filter(|_| events.is_empty()).map_or(0, <[u8]>::len);
        self.write(events, out);
        Ok(())
    }

    fn end(&mut self, out: &mut Vec<u8>) {
        let mut events = Vec::new();
        self.reader.end(false, &mut events);
        self.write(events, out);
    }

    fn document(&mut self, body: &[u8], status: u16) -> Option<Value> {
        let (document, mut events) = (parse_tree(body).unwrap_or_default().0, Vec::new());
        if status >= 400 || is_error(&document) {
            return Some(self.writer.error(&Failure::of_body(status, body)));
        }
        if self.reader.read_document(&document, &mut events).is_none() {
            events = vec![no_answer()];
        }
        for event in events {
            if let Event::Error(failure) = &event {
                return Some(self.writer.error(failure));
            }
            self.writer.write(event, &mut Vec::new());
        }
        Some(self.writer.take_document())
    }

    fn buffered_bytes(&self) -> usize {
        self.buffered_bytes
    }
}

fn no_answer() -> Event {
    Event::Error(Failure::of(
        502,
        &obj! {"message": "The provider's reply has no answer in it. Check its base_url."},
    ))
}

/// Codex and other clients shorten their history when they see OpenAI's code for a full context.
pub fn openai_error(failure: &Failure) -> Value {
    let kind = failure.kind.as_deref().unwrap_or("api_error");
    let code = match failure.cause {
        Cause::ContextTooLong => "context_length_exceeded",
        _ => failure.code.as_deref().unwrap_or(kind),
    };
    obj! {"error": obj! {"message": &*failure.message, "type": kind, "param": (), "code": code}}
}

pub fn read_usage(reported: &mut ReportedUsage, usage: &Value) {
    if usage.is_object()
        && let Ok(usage) = Reader::document(&usage.to_string())
    {
        reported.update(usage);
    }
}
