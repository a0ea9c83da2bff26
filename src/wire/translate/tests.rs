use proptest::prelude::*;
use serde_json::{Value, json};

use super::{Settings, TRANSLATORS, Translation, Translator};
use crate::util::error::Result;
use crate::util::testing::{any_json, seeded};
use crate::wire::capabilities::Capabilities;
use crate::wire::dialect::Dialect;
use crate::wire::output::Output;

fn translate(translator: &dyn Translator, request: &Value) -> Result<Translation> {
    let model = &Capabilities::of(request["model"].as_str().unwrap_or_default(), &[]);
    Translation::new(translator, request.to_string().as_bytes(), &Settings::for_model(model))
}

fn whole_request(dialect: Dialect) -> Value {
    let schema = json!({"type": "object", "$defs": {"a": {"type": "string", "enum": ["a"]}}, "anyOf": [{"properties": {"a": {"$ref": "#/$defs/a"}}}], "properties": {"b": {"type": "array", "items": {"type": "integer", "minimum": 1}}}});
    match dialect {
        Dialect::Messages => json!({
            "model": "gpt-5", "max_tokens": 9, "system": [{"type": "text", "text": "S"}], "stop_sequences": ["x"], "metadata": {"user_id": "u"},
            "thinking": {"type": "enabled", "budget_tokens": 2000}, "output_config": {"format": {"type": "json_schema", "schema": schema}},
            "tools": [{"name": "f", "strict": true, "input_schema": schema}], "tool_choice": {"type": "tool", "name": "f"},
            "messages": [
                {"role": "user", "content": [{"type": "document", "title": "T", "source": {"type": "content", "content": "C"}}]},
                {"role": "assistant", "content": [{"type": "thinking", "thinking": "", "signature": "s"}, {"type": "tool_use", "id": "a", "name": "f", "input": {}}]},
                {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "a", "content": [{"type": "image", "source": {"type": "url", "url": "u"}}]}]},
            ],
        }),
        Dialect::Responses => json!({
            "model": "claude-opus-5-5", "instructions": "S", "reasoning": {"effort": "none", "summary": "auto"}, "include": ["a"], "thinking": null,
            "text": {"format": {"type": "json_schema", "schema": schema}}, "tool_choice": {"type": "allowed_tools", "mode": "required", "tools": [{"name": "f"}]},
            "tools": [{"type": "function", "name": "f", "parameters": schema}, {"type": "namespace", "name": "n", "tools": [{"type": "custom", "name": "c", "format": {"type": "grammar"}}]}],
            "input": [
                {"role": "user", "content": [{"type": "input_image", "image_url": "https://a"}]},
                {"type": "reasoning", "summary": [{"text": "R"}], "encrypted_content": "e"},
                {"type": "function_call", "call_id": "a", "name": "f", "arguments": ""},
                {"role": "developer", "content": "D"},
                {"type": "function_call_output", "call_id": "a", "output": "O"},
            ],
        }),
        _ => json!({
            "model": "claude-haiku-4-5", "max_tokens": 9000, "reasoning_effort": "high", "stop": "x", "thinking": null,
            "output_config": {}, "tool_choice": {"type": "function", "function": {"name": "f"}}, "parallel_tool_calls": false,
            "response_format": {"type": "json_schema", "json_schema": {"schema": schema}},
            "tools": [{"type": "function", "function": {"name": "f", "strict": true, "parameters": schema}}],
            "messages": [
                {"role": "user", "cache_control": {}, "content": [{"type": "image_url", "image_url": {"url": "https://a"}}, {"type": "file", "file": {"file_data": "data:text/plain;base64,YQ=="}}]},
                {"role": "assistant", "content": "é", "cache_control": {}, "thinking_blocks": [{}], "block_order": [{"type": "text", "bytes": 2}], "tool_calls": [{"id": "a", "function": {"name": "f", "arguments": ""}}]},
                {"role": "system", "content": "S"},
                {"role": "tool", "tool_call_id": "a", "content": [{"type": "text", "text": "R"}]},
            ],
        }),
    }
}

fn whole_stream(dialect: Dialect) -> Value {
    let call =
        json!({"index": 0, "id": "a", "extra_content": {}, "function": {"name": "f", "arguments": "{}"}});
    let message = json!({"content": "T", "reasoning": "R", "reasoning_details": [{"text": "R"}, {"signature": "s"}], "tool_calls": [call]});
    let block = json!({"type": "thinking", "thinking": ""});
    match dialect {
        Dialect::Chat => {
            json!([{"choices": [{"delta": message, "message": message, "finish_reason": "stop"}], "usage": {"prompt_tokens": 1}}])
        }
        _ => json!([
            {"type": "message_start", "message": {"usage": {"input_tokens": 1}}, "content": [block, {"type": "text", "text": "T"}]},
            {"type": "content_block_start", "index": 0, "content_block": block},
            {"type": "content_block_delta", "index": 0, "delta": {"thinking": "R", "citation": {}}},
            {"type": "content_block_stop", "index": 0},
            {"type": "message_stop"},
        ]),
    }
}

fn pointers(value: &Value, at: String, all: &mut Vec<String>) {
    for (name, inner) in value.as_object().into_iter().flatten() {
        pointers(inner, format!("{at}/{name}"), all);
    }
    for (index, inner) in value.as_array().into_iter().flatten().enumerate() {
        pointers(inner, format!("{at}/{index}"), all);
    }
    all.push(at);
}

fn with_value_at(mut document: Value, place: prop::sample::Index, value: Value) -> Value {
    let mut places = Vec::new();
    pointers(&document, String::new(), &mut places);
    *document.pointer_mut(place.get::<String>(&places)).unwrap() = value;
    document
}

#[test]
fn the_whole_requests_are_translated() {
    for translator in TRANSLATORS {
        assert_eq!(
            translate(*translator, &whole_request(translator.source())).err().map(|error| error.message),
            None
        );
    }
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn any_value_anywhere_in_a_request_is_translated_or_refused(place in any::<prop::sample::Index>(), value in any_json()) {
        for translator in TRANSLATORS {
            match translate(*translator, &with_value_at(whole_request(translator.source()), place, value.clone())) {
                Ok(translation) => prop_assert!(translation.request["messages"].is_array()),
                Err(error) => prop_assert_eq!(error.status, 400),
            }
        }
    }

    #[test]
    fn any_value_anywhere_in_a_reply_gives_whole_events(place in any::<prop::sample::Index>(), value in any_json()) {
        for translator in TRANSLATORS {
            let (mut reply, mut out) = (translate(*translator, &json!({})).unwrap().reply, Vec::new());
            for event in with_value_at(whole_stream(translator.target()), place, value.clone()).as_array().into_iter().flatten() {
                reply.event(b"", Some(event.to_string().as_bytes()), &mut out).unwrap();
                translate(*translator, &json!({})).unwrap().reply.document(event.to_string().as_bytes(), 200);
            }
            reply.end(&mut out);
            prop_assert!(out.is_empty() || out.ends_with(b"\n\n"));
        }
    }

    /// Each step sends the next piece of the text, or of one of three tool calls.
    #[test]
    fn interleaved_deltas_come_out_whole_and_one_block_at_a_time(steps in prop::collection::vec((0..4usize, 1..9usize), 0..30)) {
        let whole = ["Some text, in pieces.", r#"{"a":{"b":"}"},"c":1}"#, r#"{"d":2}"#, "{}"];
        for translator in TRANSLATORS.iter().filter(|translator| translator.target() == Dialect::Chat) {
            let (mut reply, mut out, mut sent) = (translate(*translator, &json!({})).unwrap().reply, Vec::new(), [0; 4]);
            for (part, size) in steps.iter().copied().chain((0..4).map(|part| (part, 99))) {
                let (is_first, end) = (sent[part] == 0, whole[part].len().min(sent[part] + size));
                let piece = &whole[part][std::mem::replace(&mut sent[part], end)..end];
                let call = json!({"index": part, "id": is_first.then(|| format!("c{part}")), "function": {"name": is_first.then(|| format!("f{part}")), "arguments": piece}});
                let delta = if part == 0 { json!({"content": piece}) } else { json!({"content": "", "tool_calls": [call]}) };
                reply.event(b"", Some(json!({"choices": [{"delta": delta}]}).to_string().as_bytes()), &mut out).unwrap();
            }
            reply.event(b"", Some(b"[DONE]"), &mut out).unwrap();
            let mut output = Output::of(&out);
            output.tool_calls.sort_by_key(|call| call.name.clone());
            prop_assert_eq!(output.text, whole[0]);
            prop_assert_eq!(Vec::from_iter(output.tool_calls.iter().map(|call| &*call.arguments)), &whole[1..]);
            let names = String::from_utf8(out).unwrap();
            let edges = names.lines().filter_map(|line| match line.strip_prefix("event: ")? {
                "content_block_start" | "response.output_item.added" => Some('('),
                "content_block_stop" | "response.output_item.done" => Some(')'),
                _ => None,
            });
            prop_assert_eq!(String::from_iter(edges).replace("()", ""), "");
        }
    }
}
