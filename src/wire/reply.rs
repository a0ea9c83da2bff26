//! Reads usage, errors and progress from a reply. Anything that is not understood is skipped.

use super::billing::Billing;
use super::job::JobInfo;
use super::json::{Raw, Reader, SyntaxError};
use super::object_ids::CreatedIds;
use super::sse::Event;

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
pub struct ReplyInfo {
    pub billing: Billing,
    /// Whether `billing` is read from the provider's own reply, and this reads its translation.
    pub is_translated: bool,
    /// Set by the caller if the reply may make objects that the provider keeps.
    pub created: Option<Box<CreatedIds>>,
    /// Set by the caller if the reply may be about a job.
    pub job: Option<Box<JobInfo>>,
    /// The size of the text that was streamed, for estimating tokens.
    pub output_bytes: usize,
    /// Whether there are counts beyond those that open an Anthropic stream.
    pub has_usage: bool,
    /// Whether the counts came after all the text, so they are final and not running totals.
    pub usage_is_final: bool,
    /// A bit for each choice that has appeared.
    seen_choices: u128,
    /// A bit for each choice that has a finish reason.
    finished_choices: u128,
    pub has_error: bool,
    /// The provider's own code for that error.
    pub error_code: Option<String>,
}

/// What one JSON object says, apart from the totals that build up over a stream.
#[derive(Default)]
struct EventInfo {
    has_usage: bool,
    has_choice: bool,
    is_last: bool,
    is_error: bool,
}

impl ReplyInfo {
    pub fn have_all_choices_finished(&self) -> bool {
        self.seen_choices != 0 && self.seen_choices == self.finished_choices
    }

    pub fn read_event(&mut self, event: &Event<'_>) -> EventKind {
        let Some(data) = &event.data else { return EventKind::Other };
        if data.trim_ascii() == b"[DONE]" {
            return EventKind::Last;
        }
        let mut info = self.read_json(data);
        info.read_type(&String::from_utf8_lossy(event.name));
        self.has_error |= info.is_error;
        if let Some(job) = &mut self.job {
            job.has_ended |= info.is_last;
        }
        match info {
            EventInfo { is_error: true, is_last: true, .. } => EventKind::Failed,
            EventInfo { is_error: true, .. } => EventKind::Error,
            EventInfo { is_last: true, .. } => EventKind::Last,
            EventInfo { has_usage: true, has_choice: false, .. } => EventKind::UsageOnly,
            _ => EventKind::Other,
        }
    }

    pub fn read_document(&mut self, body: &[u8]) {
        self.has_error |= self.read_json(body).is_error;
    }

    /// Looks for what affects the cost in the head or tail of a document that is too large to keep. Inside a string the
    /// quotes of `"usage":` would be escaped, so a match is a real key.
    fn read_fragment(&mut self, fragment: &[u8]) {
        let text = String::from_utf8_lossy(fragment);
        let values = |name: &str| {
            let key = format!("\"{name}\":");
            let found = text.match_indices(&key).take(16);
            Vec::from_iter(found.filter_map(|(at, _)| Reader::new(&text[at + key.len()..]).value().ok()))
        };
        for name in ["usage", "usageMetadata"] {
            for usage in values(name) {
                self.read_usage(name, usage, &mut EventInfo::default());
                self.usage_is_final = true;
            }
        }
        // The reply's own model and status come before those of its tools.
        let is_head = self.billing.model.is_none();
        let first_only = ["model", "id", "status", "background"].into_iter().filter(|_| is_head);
        for name in first_only.chain(["service_tier", "tools", "tool_usage", "svg_usage"]) {
            values(name).into_iter().take(1).for_each(|value| self.read_member(name, value));
        }
    }

    fn read_json(&mut self, json: &[u8]) -> EventInfo {
        let mut info = EventInfo::default();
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
        let mut reader = Reader::new(text);
        let _ = match reader.is_at_array() {
            // Gemini streams a list, unless it is asked for events.
            true => reader.array(|reader| self.read_object(reader, &mut info)).map(drop),
            false => self.read_object(&mut reader, &mut info),
        };
        if info.has_usage || self.output_bytes > output_before {
            self.usage_is_final = info.has_usage && (!info.has_choice || self.have_all_choices_finished());
        }
        info
    }

    fn read_object(&mut self, reader: &mut Reader<'_>, info: &mut EventInfo) -> Result<(), SyntaxError> {
        reader.object(|reader, key| {
            match key.inside() {
                "type" => info.read_type(reader.value()?.inside()),
                name @ ("usage" | "usageMetadata") => self.read_usage(name, reader.value()?, info),
                "error" => self.read_error(reader.value()?, info),
                "code" => self.error_code = reader.value()?.as_str().map(String::from),
                "delta" => self.read_delta(reader)?,
                // Gemini has refused the prompt, and no candidate will come.
                "promptFeedback" => {
                    let is_blocked = u128::from(reader.value()?.get("blockReason").is_some());
                    self.seen_choices |= is_blocked;
                    self.finished_choices |= is_blocked;
                }
                "choices" | "candidates" => {
                    reader.array(|reader| {
                        info.has_choice = true;
                        self.read_choice(reader)
                    })?;
                }
                "response" | "x_groq" => {
                    reader.object(|reader, key| {
                        match key.inside() {
                            "usage" => self.read_usage("usage", reader.value()?, info),
                            "error" => self.read_error(reader.value()?, info),
                            name => self.read_member(name, reader.value()?),
                        }
                        Ok(())
                    })?;
                }
                "message" => {
                    reader.object(|reader, key| {
                        reader.value().map(|value| self.read_member(key.inside(), value))
                    })?;
                }
                name => self.read_member(name, reader.value()?),
            }
            Ok(())
        })?;
        Ok(())
    }

    fn read_choice(&mut self, reader: &mut Reader<'_>) -> Result<(), SyntaxError> {
        let (mut index, mut has_finished) = (0, false);
        reader.object(|reader, key| {
            match key.inside() {
                "delta" | "text" | "content" => self.read_delta(reader)?,
                "index" => index = reader.value()?.text.parse().unwrap_or(0),
                "finish_reason" | "finishReason" => {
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
            name @ ("stop_details" | "container") => {
                reader.value().map(|value| self.read_member(name, value))
            }
            "tool_calls" | "parts" => reader.array(|reader| self.read_delta(reader)).map(drop),
            _ => Ok(()),
        })?;
        self.output_bytes += delta.escaped().map_or(0, str::len);
        Ok(())
    }

    fn read_member(&mut self, name: &str, value: Raw<'_>) {
        if !self.is_translated {
            self.billing.read_member(name, value);
        }
        if let Some(created) = &mut self.created {
            created.read_member(name, value);
        }
        if let Some(job) = &mut self.job {
            job.read_member(name, value);
        }
    }

    fn read_usage(&mut self, name: &str, usage: Raw<'_>, info: &mut EventInfo) {
        if usage.is_object() {
            self.read_member(name, usage);
            (self.has_usage, info.has_usage) = (true, true);
        }
    }

    fn read_error(&mut self, error: Raw<'_>, info: &mut EventInfo) {
        if !["null", "false", "\"\"", "{}"].contains(&error.text) {
            info.is_error = true;
            let named = |name| error.get(name).and_then(Raw::as_str);
            let detailed = error.get("details").and_then(|details| details.get("error_code")?.as_str());
            self.error_code = detailed
                .or_else(|| named("code"))
                .or_else(|| named("type"))
                .or_else(|| named("status"))
                .map(String::from);
        }
    }
}

impl EventInfo {
    fn read_type(&mut self, name: &str) {
        self.is_last |=
            matches!(name, "message_stop" | "response.completed" | "response.incomplete" | "response.failed");
        self.is_error |= matches!(name, "error" | "response.failed");
    }
}

/// Keeps a whole document while it is small. After that it keeps only the two ends, where the usage can be.
#[derive(Default)]
pub struct HeadAndTail {
    kept: Vec<u8>,
    is_truncated: bool,
}

impl HeadAndTail {
    pub const MAX_WHOLE_BYTES: usize = 1 << 20;
    const END_BYTES: usize = 128 << 10;

    pub fn push(&mut self, bytes: &[u8], reply_info: &mut ReplyInfo) {
        self.kept.extend_from_slice(bytes);
        if self.kept.len() > Self::MAX_WHOLE_BYTES {
            if !std::mem::replace(&mut self.is_truncated, true) {
                reply_info.read_fragment(&self.kept[..Self::END_BYTES]);
            }
            self.kept.drain(..self.kept.len() - Self::END_BYTES);
        }
    }

    pub fn buffered_bytes(&self) -> usize {
        self.kept.len()
    }

    pub fn whole(&self) -> Option<&[u8]> {
        (!self.is_truncated).then_some(&self.kept)
    }

    pub fn finish(&self, reply_info: &mut ReplyInfo) {
        if self.is_truncated {
            reply_info.read_fragment(&self.kept)
        } else {
            reply_info.read_document(&self.kept)
        }
    }
}
