//! What a model said, from a recorded reply in any dialect, streamed or not.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::sse::{Event, Framer, Piece, may_be_stream};
use crate::util::json::as_text;

#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize, ToSchema)]
pub struct Output {
    /// The text of the first choice.
    #[serde(rename = "output")]
    pub text: String,
    pub tool_calls: Vec<ToolCall>,
    /// The message of an error.
    pub error: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize, ToSchema)]
pub struct ToolCall {
    pub name: String,
    pub arguments: String,
    /// Its index in the stream.
    #[serde(skip)]
    pub index: Option<u64>,
}

impl Output {
    pub fn of(reply: &[u8]) -> Self {
        let (mut output, parse) =
            (Self::default(), |json: &[u8]| serde_json::from_slice(json).unwrap_or(Value::Null));
        if may_be_stream(reply) != Some(true) {
            output.read_document(&parse(reply));
            return output;
        }
        let (mut framer, mut input) = (Framer::new(reply.len()), Bytes::copy_from_slice(reply));
        while let Some(piece) = framer.next(&mut input) {
            if let Piece::Event(event) = piece {
                Event::parse(&event).data.into_iter().for_each(|data| output.read_event(&parse(&data)));
            }
        }
        output
    }

    /// The text, and then a line for each tool call and for an error.
    pub fn readable(&self) -> String {
        let text = Some(self.text.clone()).filter(|text| !text.is_empty());
        let calls =
            self.tool_calls.iter().map(|call| format!("[tool call] {}({})", call.name, call.arguments));
        let error = self.error.iter().map(|message| format!("error: {message}"));
        Vec::from_iter(text.into_iter().chain(calls).chain(error)).join("\n")
    }

    fn read_document(&mut self, document: &Value) {
        // Gemini streams a list, unless it is asked for events.
        items(document).filter(|chunk| chunk.is_object()).for_each(|chunk| self.read_document(chunk));
        for part in
            items(&document["candidates"][0]["content"]["parts"]).filter(|part| part["thought"] != true)
        {
            self.read_content(&part["text"]);
            if let Some(call) = part.get("functionCall") {
                self.add_to_call(None, &call["name"], &call["args"].to_string().into());
            }
        }
        let error = &document["error"];
        self.error = error["message"].as_str().or(error.as_str()).map(str::to_owned).or(self.error.take());
        for choice in items(&document["choices"]).filter(|choice| choice["index"].as_u64().unwrap_or(0) == 0)
        {
            self.read_content(&choice["text"]);
            for message in [&choice["message"], &choice["delta"]] {
                self.read_content(&message["content"]);
                self.read_content(&message["refusal"]);
                for call in items(&message["tool_calls"]) {
                    self.add_to_call(
                        call["index"].as_u64(),
                        &call["function"]["name"],
                        &call["function"]["arguments"],
                    );
                }
            }
        }
        self.read_content(&document["content"]);
        self.read_content(&document["output"]);
    }

    fn read_event(&mut self, event: &Value) {
        let (index, delta) = (event["index"].as_u64(), &event["delta"]);
        match event["type"].as_str().unwrap_or_default() {
            "content_block_start" if event["content_block"]["type"] == "tool_use" => {
                self.add_to_call(index, &event["content_block"]["name"], &Value::Null);
            }
            "content_block_delta" if delta["partial_json"].is_string() => {
                self.add_to_call(index, &Value::Null, &delta["partial_json"])
            }
            "content_block_delta" => self.read_content(&delta["text"]),
            "response.output_text.delta" | "response.refusal.delta" => self.read_content(delta),
            "response.output_item.done" if response_tool_call(&event["item"]).is_some() => {
                self.read_content(&event["item"])
            }
            "response.failed" => {
                self.error = event["response"]["error"]["message"].as_str().map(str::to_owned)
            }
            "error" if event["message"].is_string() => {
                self.error = event["message"].as_str().map(str::to_owned)
            }
            _ => self.read_document(event),
        }
    }

    /// Reads a string, a part, a response's item, or a list of those. Reasoning is skipped.
    fn read_content(&mut self, content: &Value) {
        match (content, content["type"].as_str().unwrap_or_default()) {
            (Value::String(text), _) => self.text.push_str(text),
            (Value::Array(parts), _) => parts.iter().for_each(|part| self.read_content(part)),
            (_, "text" | "output_text") => self.read_content(&content["text"]),
            (_, "refusal") => self.read_content(&content["refusal"]),
            (_, "message") => self.read_content(&content["content"]),
            (_, "tool_use") => self.add_to_call(None, &content["name"], &content["input"].to_string().into()),
            _ => self.tool_calls.extend(response_tool_call(content)),
        }
    }

    /// A name starts a new tool call. A delta without a name continues the last call at its index.
    fn add_to_call(&mut self, index: Option<u64>, name: &Value, arguments: &Value) {
        if let Some(name) = name.as_str().filter(|name| !name.is_empty()) {
            self.tool_calls.push(ToolCall { name: name.to_owned(), arguments: String::new(), index });
        }
        if let Some(call) = self.tool_calls.iter_mut().rfind(|call| call.index == index) {
            call.arguments.push_str(arguments.as_str().unwrap_or_default());
        }
    }
}

/// An item of the Responses API that asks the client to run a tool.
pub fn response_tool_call(item: &Value) -> Option<ToolCall> {
    let (name, arguments) = match item["type"].as_str()? {
        "function_call" => (item["name"].as_str()?, &item["arguments"]),
        "custom_tool_call" => (item["name"].as_str()?, &item["input"]),
        "apply_patch_call" => ("apply_patch", &item["operation"]),
        kind @ ("local_shell_call" | "shell_call" | "computer_call") => {
            (kind.trim_end_matches("_call"), &item["action"])
        }
        _ => return None,
    };
    let arguments = if arguments.is_null() { String::new() } else { as_text(arguments) };
    Some(ToolCall { name: name.to_owned(), arguments, index: None })
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::util::testing::{any_json, seeded};

    #[test]
    fn reads_text_and_tool_calls_in_every_dialect() {
        let stream = |events: Value| {
            items(&events).map(|event| format!("data: {event}\n\n")).collect::<String>() + "data: [DONE]\n\n"
        };
        let delta = |delta: Value| json!({"choices": [{"index": 0, "delta": delta}, {"index": 1, "delta": {"content": "Other"}}]});
        let call = json!({"type": "function_call", "name": "look", "arguments": r#"{"a":1}"#});
        for reply in [
            json!({"choices": [{"message": {"content": "Hi there", "tool_calls": [{"function": call}]}}]}).to_string(),
            json!({"output": [{"type": "reasoning", "content": "Hm"}, {"type": "message", "content": [{"type": "output_text", "text": "Hi there"}]}, call]}).to_string(),
            json!({"content": [{"type": "thinking", "thinking": "Hm"}, {"type": "text", "text": "Hi there"}, {"type": "tool_use", "name": "look", "input": {"a": 1}}]}).to_string(),
            stream(json!([
                delta(json!({"content": "Hi"})),
                delta(json!({"content": " there", "tool_calls": [{"index": 0, "function": {"name": "look", "arguments": "{\"a\""}}]})),
                delta(json!({"tool_calls": [{"index": 0, "function": {"arguments": ":1}"}}]})),
            ])),
            stream(json!([
                {"type": "response.output_text.delta", "delta": "Hi there"}, {"type": "response.output_item.done", "item": call},
                {"type": "response.completed", "response": {"output": [call]}},
            ])),
            stream(json!([
                {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": "Hi there"}},
                {"type": "content_block_start", "index": 1, "content_block": {"type": "tool_use", "name": "look", "input": {}}},
                {"type": "content_block_delta", "index": 1, "delta": {"partial_json": r#"{"a":1}"#}},
            ])),
        ] {
            let expected = json!({"output": "Hi there", "tool_calls": [{"name": "look", "arguments": r#"{"a":1}"#}], "error": null});
            assert_eq!(json!(Output::of(reply.as_bytes())), expected, "{reply}");
        }
        assert_eq!(Output::of(br#"{"error": {"message": "No."}}"#).error.unwrap(), "No.");
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn what_is_not_a_reply_says_nothing(value in any_json()) {
            for reply in [value.to_string(), format!("data: {value}\n\n")] {
                prop_assert_eq!(Output::of(reply.as_bytes()), Output::default());
            }
        }
    }
}
