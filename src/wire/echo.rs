//! The built-in model `echo`, which replies with the messages that it was sent.

use serde_json::{Value, json};

use super::dialect::Dialect;
use super::json::Raw;
use super::usage::estimate_tokens;

pub const MODEL: &str = "echo";

/// A long reply is streamed in larger deltas, not in more of them.
const MAX_DELTAS: usize = 200;

pub struct Echo {
    dialect: Dialect,
    id: String,
    created: i64,
    text: String,
    tokens: u32,
    wants_usage: bool,
}

impl Echo {
    pub fn new(dialect: Dialect, request: Raw<'_>, id: String, created: i64) -> Self {
        let text = transcript(dialect, request);
        let wants_usage = request
            .get("stream_options")
            .and_then(|options| options.get("include_usage"))
            .is_some_and(Raw::is_true);
        Self { dialect, id, created, tokens: estimate_tokens(text.len()), text, wants_usage }
    }

    pub fn token_count(&self) -> Value {
        match self.dialect {
            Dialect::Responses => json!({"object": "response.input_tokens", "input_tokens": self.tokens}),
            Dialect::Gemini => json!({"totalTokens": self.tokens}),
            _ => json!({"input_tokens": self.tokens}),
        }
    }

    pub fn document(&self) -> Value {
        match self.dialect {
            Dialect::Chat => {
                let message = json!({"role": "assistant", "content": self.text});
                let choice = json!({"index": 0, "message": message, "finish_reason": "stop"});
                self.completion("chat.completion", &[choice], self.usage())
            }
            Dialect::Completions => {
                self.completion("text_completion", &[text_choice(&self.text, Some("stop"))], self.usage())
            }
            Dialect::Responses => self.response(
                "completed",
                &[self.item("completed", &[output_text(&self.text)])],
                self.usage(),
            ),
            Dialect::Gemini => json!({
                "candidates": [{"index": 0, "content": {"role": "model", "parts": [{"text": self.text}]}, "finishReason": "STOP"}],
                "usageMetadata": {"promptTokenCount": self.tokens, "candidatesTokenCount": self.tokens},
                "modelVersion": MODEL,
            }),
            Dialect::Messages => {
                self.message(&[json!({"type": "text", "text": self.text})], Some("end_turn"), self.tokens)
            }
        }
    }

    pub fn stream(&self) -> String {
        let named = |event: &Value| {
            format!("event: {}\ndata: {event}\n\n", event["type"].as_str().unwrap_or_default())
        };
        match self.dialect {
            Dialect::Responses => self.responses_events().iter().map(named).collect(),
            Dialect::Messages => self.messages_events().iter().map(named).collect(),
            Dialect::Gemini => format!("data: {}\n\n", self.document()),
            Dialect::Chat | Dialect::Completions => self
                .chunks()
                .iter()
                .map(|chunk| format!("data: {chunk}\n\n"))
                .chain(["data: [DONE]\n\n".to_owned()])
                .collect(),
        }
    }

    fn deltas(&self) -> impl Iterator<Item = &str> {
        let size = (self.text.len() / MAX_DELTAS).max(16);
        let mut rest = self.text.as_str();
        std::iter::from_fn(move || {
            let delta;
            (delta, rest) = rest.split_at(rest.floor_char_boundary(size));
            Some(delta).filter(|delta| !delta.is_empty())
        })
    }

    fn chunks(&self) -> Vec<Value> {
        let is_chat = self.dialect == Dialect::Chat;
        let object = if is_chat { "chat.completion.chunk" } else { "text_completion" };
        let chunk = |delta: Value, finish_reason: Option<&str>| {
            let choice = if is_chat {
                json!({"index": 0, "delta": delta, "finish_reason": finish_reason})
            } else {
                text_choice(delta["content"].as_str().unwrap_or_default(), finish_reason)
            };
            self.completion(object, &[choice], Value::Null)
        };
        let mut chunks = vec![chunk(json!({"role": "assistant", "content": ""}), None)];
        chunks.extend(self.deltas().map(|delta| chunk(json!({"content": delta}), None)));
        chunks.push(chunk(json!({}), Some("stop")));
        chunks.extend(self.wants_usage.then(|| self.completion(object, &[], self.usage())));
        chunks
    }

    fn responses_events(&self) -> Vec<Value> {
        let in_part = |kind: &str, name: &str, value: Value| {
            json!({
                "type": kind, "item_id": format!("msg_{}", self.id), "output_index": 0, "content_index": 0,
                name: value, "logprobs": [],
            })
        };
        let item = self.item("completed", &[output_text(&self.text)]);
        let mut events = vec![
            json!({"type": "response.created", "response": self.response("in_progress", &[], Value::Null)}),
            json!({"type": "response.output_item.added", "output_index": 0, "item": self.item("in_progress", &[])}),
            in_part("response.content_part.added", "part", output_text("")),
        ];
        events
            .extend(self.deltas().map(|delta| in_part("response.output_text.delta", "delta", delta.into())));
        events.extend([
            in_part("response.output_text.done", "text", self.text.as_str().into()),
            in_part("response.content_part.done", "part", output_text(&self.text)),
            json!({"type": "response.output_item.done", "output_index": 0, "item": item}),
            json!({"type": "response.completed", "response": self.document()}),
        ]);
        for (number, event) in events.iter_mut().enumerate() {
            event["sequence_number"] = number.into();
        }
        events
    }

    fn messages_events(&self) -> Vec<Value> {
        let mut events = vec![
            json!({"type": "message_start", "message": self.message(&[], None, 0)}),
            json!({"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}}),
        ];
        let deltas = self.deltas().map(|text| json!({"type": "text_delta", "text": text}));
        events.extend(deltas.map(|delta| json!({"type": "content_block_delta", "index": 0, "delta": delta})));
        let stop = json!({"stop_reason": "end_turn", "stop_sequence": null});
        events.extend([
            json!({"type": "content_block_stop", "index": 0}),
            json!({"type": "message_delta", "delta": stop, "usage": {"output_tokens": self.tokens}}),
            json!({"type": "message_stop"}),
        ]);
        events
    }

    fn usage(&self) -> Value {
        let (tokens, total) = (self.tokens, 2 * u64::from(self.tokens));
        match self.dialect {
            Dialect::Responses => json!({
                "input_tokens": tokens, "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
                "output_tokens": tokens, "output_tokens_details": {"reasoning_tokens": 0}, "total_tokens": total,
            }),
            _ => json!({"prompt_tokens": tokens, "completion_tokens": tokens, "total_tokens": total}),
        }
    }

    fn completion(&self, object: &str, choices: &[Value], usage: Value) -> Value {
        json!({
            "id": format!("chatcmpl-{}", self.id), "object": object, "created": self.created, "model": MODEL,
            "choices": choices, "usage": usage,
        })
    }

    fn response(&self, status: &str, output: &[Value], usage: Value) -> Value {
        json!({
            "id": format!("resp_{}", self.id), "object": "response", "created_at": self.created,
            "model": MODEL, "status": status, "output": output, "usage": usage,
            "parallel_tool_calls": true, "tool_choice": "auto", "tools": [],
        })
    }

    fn item(&self, status: &str, content: &[Value]) -> Value {
        let id = format!("msg_{}", self.id);
        json!({"id": id, "type": "message", "role": "assistant", "status": status, "content": content})
    }

    fn message(&self, content: &[Value], stop_reason: Option<&str>, output_tokens: u32) -> Value {
        json!({
            "id": format!("msg_{}", self.id), "type": "message", "role": "assistant", "model": MODEL,
            "content": content, "stop_reason": stop_reason, "stop_sequence": null,
            "usage": {"input_tokens": self.tokens, "output_tokens": output_tokens},
        })
    }
}

fn text_choice(text: &str, finish_reason: Option<&str>) -> Value {
    json!({"index": 0, "text": text, "logprobs": null, "finish_reason": finish_reason})
}

fn output_text(text: &str) -> Value {
    json!({"type": "output_text", "text": text, "annotations": []})
}

/// Each message as `role: text`, one after another. A Completions prompt has no role.
fn transcript(dialect: Dialect, request: Raw<'_>) -> String {
    let mut transcript = String::new();
    let mut add = |role: &str, content: Raw<'_>| {
        transcript.extend([
            if transcript.is_empty() { "" } else { "\n" },
            role,
            if role.is_empty() { "" } else { ": " },
        ]);
        transcript.push_str(&plain_text(content.get("parts").unwrap_or(content)));
    };
    if let Some(system) = dialect.system_field().and_then(|field| request.get(field)) {
        add("system", system);
    }
    match request.get(dialect.turns_field()) {
        Some(prompt) if dialect == Dialect::Completions => add("", prompt),
        Some(turns) if turns.is_array() => turns.each_item(|turn| {
            let role = turn.get("role").or_else(|| turn.get("type")).map(Raw::name).unwrap_or_default();
            add(&role, turn.get("content").unwrap_or(turn));
        }),
        Some(input) => add("user", input),
        None => {}
    }
    transcript
}

/// Text as it is, parts one to a line, a part that is not text as `[its type]`, and the rest as JSON.
fn plain_text(content: Raw<'_>) -> String {
    let of_part = |part: Raw<'_>| match part.get("text").unwrap_or(part).as_str() {
        Some(text) => text.into_owned(),
        None => part.get("type").map_or_else(|| part.compact(), |kind| format!("[{}]", kind.name())),
    };
    if !content.is_array() {
        return of_part(content);
    }
    let mut text = String::new();
    content.each_item(|part| text.extend([if text.is_empty() { "" } else { "\n" }, &of_part(part)]));
    text
}
