//! What a reply says about its call. Whatever is not understood is passed over.

use super::json::{Raw, Reader, SyntaxError};
use super::sse::Event;
use super::usage::Reported;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EventKind {
    Other,
    /// It has usage and no choices: the chunk that `include_usage` adds.
    UsageOnly,
    Last,
    Error,
}

#[derive(Debug, Default)]
pub struct Observed {
    pub reported: Reported,
    /// The size of the text that was streamed, for estimating tokens.
    pub output_bytes: usize,
    /// Whether the counts are final, unlike those that open an Anthropic stream.
    pub usage_is_final: bool,
    /// Whether a choice has its finish reason.
    pub has_finished: bool,
    pub has_error: bool,
    /// The provider's own code for that error.
    pub error_code: Option<String>,
}

/// What one JSON object said, apart from what adds up over a stream.
#[derive(Default)]
struct Facts {
    has_usage: bool,
    has_choice: bool,
    is_last: bool,
    is_error: bool,
}

impl Observed {
    pub fn read_event(&mut self, event: &Event<'_>) -> EventKind {
        let Some(data) = &event.data else { return EventKind::Other };
        if data.trim_ascii() == b"[DONE]" {
            return EventKind::Last;
        }
        let mut facts = self.read_json(data);
        facts.note_type(&String::from_utf8_lossy(event.name));
        self.has_error |= facts.is_error;
        match facts {
            Facts { is_error: true, .. } => EventKind::Error,
            Facts { is_last: true, .. } => EventKind::Last,
            Facts { has_usage: true, has_choice: false, .. } => EventKind::UsageOnly,
            _ => EventKind::Other,
        }
    }

    pub fn read_document(&mut self, body: &[u8]) {
        self.has_error |= self.read_json(body).is_error;
    }

    /// Looks for usage in one end of a document too large to keep. Inside a string, the quotes of
    /// `"usage":` would be escaped, so a match is a real key.
    pub fn read_fragment(&mut self, fragment: &[u8]) {
        const KEY: &str = "\"usage\":";
        let text = String::from_utf8_lossy(fragment);
        for (at, _) in text.match_indices(KEY).take(16) {
            if let Ok(usage) = Reader::new(&text[at + KEY.len()..]).value() {
                self.read_usage(usage, &mut Facts::default());
            }
        }
    }

    fn read_json(&mut self, json: &[u8]) -> Facts {
        let mut facts = Facts::default();
        let lossy;
        let text = match std::str::from_utf8(json) {
            Ok(text) => text,
            Err(_) => {
                lossy = String::from_utf8_lossy(json);
                &lossy
            }
        };
        // What was read before a syntax error still counts.
        let _ = self.read_object(&mut Reader::new(text), &mut facts);
        facts
    }

    fn read_object(&mut self, reader: &mut Reader<'_>, facts: &mut Facts) -> Result<(), SyntaxError> {
        reader.object(|reader, key| {
            match key.inside() {
                "type" => facts.note_type(reader.value()?.inside()),
                "usage" => self.read_usage(reader.value()?, facts),
                "error" => self.read_error(reader.value()?, facts),
                "code" => self.error_code = reader.value()?.as_str().map(String::from),
                "delta" => self.read_delta(reader)?,
                "choices" => {
                    reader.array(|reader| {
                        facts.has_choice = true;
                        self.read_choice(reader)
                    })?;
                }
                "response" | "x_groq" => {
                    reader.object(|reader, key| {
                        match key.inside() {
                            "usage" => self.read_usage(reader.value()?, &mut Facts::default()),
                            "error" => self.read_error(reader.value()?, facts),
                            _ => {}
                        }
                        Ok(())
                    })?;
                }
                "message" => {
                    reader.value()?.get("usage").into_iter().for_each(|usage| self.reported.update(usage))
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(())
    }

    fn read_choice(&mut self, reader: &mut Reader<'_>) -> Result<(), SyntaxError> {
        reader.object(|reader, key| {
            match key.inside() {
                "delta" | "text" => self.read_delta(reader)?,
                "finish_reason" => {
                    self.has_finished |= reader.value()?.escaped().is_some_and(|reason| !reason.is_empty())
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(())
    }

    /// Adds up the generated text in a string, or anywhere below an object.
    fn read_delta(&mut self, reader: &mut Reader<'_>) -> Result<(), SyntaxError> {
        let delta = reader.object(|reader, key| match key.inside() {
            "content" | "text" | "reasoning" | "reasoning_content" | "thinking" | "refusal"
            | "partial_json" | "function" | "name" | "arguments" => self.read_delta(reader),
            "tool_calls" => reader.array(|reader| self.read_delta(reader)).map(drop),
            _ => Ok(()),
        })?;
        self.output_bytes += delta.escaped().map_or(0, str::len);
        Ok(())
    }

    fn read_usage(&mut self, usage: Raw<'_>, facts: &mut Facts) {
        if usage.is_object() {
            self.reported.update(usage);
            self.usage_is_final = true;
            facts.has_usage = true;
        }
    }

    fn read_error(&mut self, error: Raw<'_>, facts: &mut Facts) {
        if !["null", "false", "\"\"", "{}"].contains(&error.text) {
            facts.is_error = true;
            let named = |name| error.get(name).and_then(Raw::as_str);
            self.error_code = named("code").or_else(|| named("type")).map(String::from);
        }
    }
}

impl Facts {
    fn note_type(&mut self, name: &str) {
        self.is_last |= is_last_event(name);
        self.is_error |= matches!(name, "error" | "response.failed");
    }
}

fn is_last_event(name: &str) -> bool {
    matches!(name, "message_stop" | "response.completed" | "response.incomplete")
}
