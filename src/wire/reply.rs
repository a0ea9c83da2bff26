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
    /// An error that is also the closing event.
    Failed,
}

#[derive(Debug, Default)]
pub struct Observed {
    pub reported: Reported,
    /// The size of the text that was streamed, for estimating tokens.
    pub output_bytes: usize,
    /// Whether there are counts beyond those that open an Anthropic stream.
    pub has_usage: bool,
    /// Whether they came after all the text, and so are not running totals.
    pub usage_is_final: bool,
    /// A bit for each choice that has appeared.
    seen_choices: u128,
    /// A bit for each that has its finish reason.
    finished_choices: u128,
    pub has_error: bool,
    /// The provider's own code for that error.
    pub error_code: Option<String>,
    /// This and the next bear on the price.
    pub model: Option<String>,
    pub service_tier: Option<String>,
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
    pub fn have_all_choices_finished(&self) -> bool {
        self.seen_choices != 0 && self.seen_choices == self.finished_choices
    }

    pub fn read_event(&mut self, event: &Event<'_>) -> EventKind {
        let Some(data) = &event.data else { return EventKind::Other };
        if data.trim_ascii() == b"[DONE]" {
            return EventKind::Last;
        }
        let mut facts = self.read_json(data);
        facts.note_type(&String::from_utf8_lossy(event.name));
        self.has_error |= facts.is_error;
        match facts {
            Facts { is_error: true, is_last: true, .. } => EventKind::Failed,
            Facts { is_error: true, .. } => EventKind::Error,
            Facts { is_last: true, .. } => EventKind::Last,
            Facts { has_usage: true, has_choice: false, .. } => EventKind::UsageOnly,
            _ => EventKind::Other,
        }
    }

    fn read_document(&mut self, body: &[u8]) {
        self.has_error |= self.read_json(body).is_error;
    }

    /// Looks for what bears on the cost in one end of a document too large to keep. Inside a string, the quotes
    /// of `"usage":` would be escaped, so a match is a real key.
    fn read_fragment(&mut self, fragment: &[u8]) {
        let text = String::from_utf8_lossy(fragment);
        for name in ["usage", "model", "service_tier"] {
            for (at, key) in
                text.match_indices(&format!("\"{name}\":")).take(if name == "usage" { 16 } else { 1 })
            {
                match Reader::new(&text[at + key.len()..]).value() {
                    Ok(usage) if name == "usage" => {
                        self.read_usage(usage, &mut Facts::default());
                        self.usage_is_final = true;
                    }
                    Ok(value) => self.read_billing(name, value),
                    Err(_) => {}
                }
            }
        }
    }

    fn read_json(&mut self, json: &[u8]) -> Facts {
        let mut facts = Facts::default();
        let lossy;
        let text = match simdutf8::basic::from_utf8(json) {
            Ok(text) => text,
            Err(_) => {
                lossy = String::from_utf8_lossy(json);
                &lossy
            }
        };
        let output_before = self.output_bytes;
        // What was read before a syntax error still counts.
        let _ = self.read_object(&mut Reader::new(text), &mut facts);
        if facts.has_usage || self.output_bytes > output_before {
            self.usage_is_final = facts.has_usage && (!facts.has_choice || self.have_all_choices_finished());
        }
        facts
    }

    fn read_object(&mut self, reader: &mut Reader<'_>, facts: &mut Facts) -> Result<(), SyntaxError> {
        reader.object(|reader, key| {
            match key.inside() {
                "type" => facts.note_type(reader.value()?.inside()),
                "usage" => self.read_usage(reader.value()?, facts),
                "error" => self.read_error(reader.value()?, facts),
                "code" => self.error_code = reader.value()?.as_str().map(String::from),
                name @ ("model" | "service_tier") => self.read_billing(name, reader.value()?),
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
                            "usage" => self.read_usage(reader.value()?, facts),
                            "error" => self.read_error(reader.value()?, facts),
                            name @ ("model" | "service_tier") => self.read_billing(name, reader.value()?),
                            _ => {}
                        }
                        Ok(())
                    })?;
                }
                "message" => {
                    reader.object(|reader, key| {
                        match key.inside() {
                            "usage" => self.reported.update(reader.value()?),
                            "model" => self.read_billing("model", reader.value()?),
                            _ => {}
                        }
                        Ok(())
                    })?;
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(())
    }

    fn read_choice(&mut self, reader: &mut Reader<'_>) -> Result<(), SyntaxError> {
        let (mut index, mut has_finished) = (0, false);
        reader.object(|reader, key| {
            match key.inside() {
                "delta" | "text" => self.read_delta(reader)?,
                "index" => index = reader.value()?.text.parse().unwrap_or(0),
                "finish_reason" => {
                    has_finished = reader.value()?.escaped().is_some_and(|reason| !reason.is_empty())
                }
                _ => {}
            }
            Ok(())
        })?;
        self.seen_choices |= 1u128.rotate_left(index);
        self.finished_choices |= u128::from(has_finished).rotate_left(index);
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

    /// Every chunk repeats these, so they are copied only when they change.
    fn read_billing(&mut self, name: &str, value: Raw<'_>) {
        let slot = if name == "model" { &mut self.model } else { &mut self.service_tier };
        if let Some(text) =
            value.escaped().filter(|text| (1..=256).contains(&text.len()) && Some(*text) != slot.as_deref())
        {
            *slot = Some(text.to_owned());
        }
    }

    fn read_usage(&mut self, usage: Raw<'_>, facts: &mut Facts) {
        if usage.is_object() {
            self.reported.update(usage);
            (self.has_usage, facts.has_usage) = (true, true);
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
        self.is_last |=
            matches!(name, "message_stop" | "response.completed" | "response.incomplete" | "response.failed");
        self.is_error |= matches!(name, "error" | "response.failed");
    }
}

/// Keeps a text whole while it is small, and after that only what could hold its usage: its two ends.
#[derive(Default)]
pub struct Ends {
    kept: Vec<u8>,
    is_cut: bool,
}

impl Ends {
    pub const MAX_WHOLE_BYTES: usize = 1 << 20;
    const END_BYTES: usize = 128 << 10;

    pub fn push(&mut self, bytes: &[u8], observed: &mut Observed) {
        self.kept.extend_from_slice(bytes);
        if self.kept.len() > Self::MAX_WHOLE_BYTES {
            if !std::mem::replace(&mut self.is_cut, true) {
                observed.read_fragment(&self.kept[..Self::END_BYTES]);
            }
            self.kept.drain(..self.kept.len() - Self::END_BYTES);
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.kept.len()
    }

    pub fn finish(&self, observed: &mut Observed) {
        if self.is_cut { observed.read_fragment(&self.kept) } else { observed.read_document(&self.kept) }
    }
}
