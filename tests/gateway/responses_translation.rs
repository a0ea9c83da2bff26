//! Clients of Responses in front of Chat Completions, and in front of Anthropic.

use crate::support::*;

const RESPONSES: &str = "/v1/responses";

fn call(id: &str, name: &str, arguments: &str) -> Value {
    json!({"id": id, "type": "function", "function": {"name": name, "arguments": arguments}})
}

/// The response that a reply ends with, streamed or not.
fn response_of(reply: &Message) -> Value {
    let events = events_of(reply);
    assert_eq!(column(&json!(events), "sequence_number"), Value::from_iter(0..events.len()));
    events.last().map_or_else(|| reply.json(), |last| last["response"].clone())
}

async fn on_claude(provider: &Provider) -> Gateway {
    Gateway::new(format!("providers.anthropic.base_url = '{}'", provider.url)).start().await
}

#[tokio::test]
async fn every_kind_of_client_tool_becomes_a_function_and_comes_back_as_it_was() {
    let (gateway, provider) = chat_only().await;
    let tools = json!([
        {"type": "function", "name": "f", "parameters": {"type": "object"}, "strict": false},
        {"type": "custom", "name": "patch", "description": "Edits.", "format": {"type": "grammar", "syntax": "lark", "definition": "start: x"}},
        {"type": "namespace", "name": "crm", "description": "", "tools": [{"type": "function", "name": "find"}]},
        {"type": "web_search"},
    ]);
    let calls = json!([
        call("1", "f", "{}"),
        call("2", "patch", r#"{"input":"a\nb"}"#),
        call("3", "crm__find", r#"{"q":1}"#)
    ]);
    let items = json!([
        {"type": "message", "content": [{"type": "output_text", "text": "On it."}]},
        {"type": "function_call", "call_id": "1", "name": "f", "arguments": "{}"},
        {"type": "custom_tool_call", "call_id": "2", "name": "patch", "input": "a\nb"},
        {"type": "function_call", "call_id": "3", "name": "find", "namespace": "crm"},
    ]);
    let said = json!({"content": "On it.", "tool_calls": calls});
    provider.answer_next([
        completion(said.clone(), "tool_calls"),
        Answer::events([chat_stream(json!([said, "tool_calls"]))]),
    ]);
    let mut output = Value::Null;
    for stream in [false, true] {
        let request =
            json!({"model": "m", "instructions": "S", "input": "Hi", "tools": tools, "stream": stream});
        let reply = gateway.post(RESPONSES, request).await.expect(200);
        assert!(
            reply.header("x-promptgate-warning").unwrap().contains("the tool web_search has no counterpart")
        );
        assert_has(
            &response_of(&reply),
            json!({"object": "response", "status": "completed", "output": items, "usage": {"output_tokens": 10}}),
        );
        output = response_of(&reply)["output"].take();
    }
    let sent = column(&provider.last().json()["tools"], "function");
    assert_eq!(column(&sent, "name"), json!(["f", "patch", "crm__find"]));
    assert!(
        sent[1]["parameters"]["properties"]["input"]["description"].as_str().unwrap().ends_with("start: x")
    );

    let results =
        ["1", "2", "3"].map(|id| json!({"type": "function_call_output", "call_id": id, "output": "OK"}));
    let opening = [message("developer", "D"), message("user", "Hi")];
    let input = [&opening, &output.as_array().unwrap()[..], &[message("user", "Wait.")], &results].concat();
    gateway.post(RESPONSES, json!({"model": "m", "instructions": "S", "input": input})).await.expect(200);
    let result = |id: &str| json!({"role": "tool", "tool_call_id": id, "content": "OK"});
    let assistant = merged(json!({"role": "assistant"}), said);
    let expected = json!([
        message("system", "S\n\nD"),
        message("user", "Hi"),
        assistant,
        result("1"),
        result("2"),
        result("3"),
        message("user", "Wait.")
    ]);
    assert_eq!(provider.last().json()["messages"], expected);
}

#[tokio::test]
async fn parameters_and_pictures_are_carried_and_stored_state_is_refused() {
    let (gateway, provider) = chat_only().await;
    let format = json!({"name": "n", "strict": true, "schema": {"type": "object"}});
    let request = json!({
        "model": "m", "max_output_tokens": 9, "reasoning": {"effort": "low", "summary": "auto"}, "store": false, "truncation": "auto",
        "text": {"format": merged(json!({"type": "json_schema"}), format.clone())},
        "input": [message("user", json!([{"type": "input_image", "image_url": "https://a/b.png", "detail": "low"}]))],
    });
    let reply = gateway.post(RESPONSES, request).await.expect(200);
    assert_eq!(
        reply.header("x-promptgate-warning"),
        Some("truncation has no counterpart in Chat Completions and was not sent")
    );
    assert_eq!(
        provider.last().json(),
        json!({
            "model": "m", "max_tokens": 9, "reasoning_effort": "low", "response_format": {"type": "json_schema", "json_schema": format},
            "messages": [message("user", json!([{"type": "image_url", "image_url": {"url": "https://a/b.png", "detail": "low"}}]))],
        })
    );
    for fields in [
        json!({"previous_response_id": "resp_1"}),
        json!({"conversation": "conv_1"}),
        json!({"background": true}),
        json!({"input": [{"type": "item_reference", "id": "msg_1"}]}),
    ] {
        let reply = gateway.post(RESPONSES, merged(json!({"model": "m"}), fields)).await;
        assert!(reply.expect_error(400, "untranslatable").contains("whole conversation"));
    }
    gateway
        .post("/v1/responses/compact", json!({"model": "m"}))
        .await
        .expect_error(400, "unsupported_endpoint");
    assert_eq!(provider.seen().len(), 1);
}

#[tokio::test]
async fn a_limit_is_incomplete_and_an_error_is_failed() {
    let (gateway, provider) = chat_only().await;
    let (begun, error) =
        (json!({"content": "Once"}), "data: {\"error\":{\"message\":\"maximum context length\"}}\n\n");
    for (stream, expected, outcome) in [
        (
            chat_stream(json!([begun, "length"])),
            json!({"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}, "output": [{"status": "incomplete"}], "usage": {"total_tokens": 29}}),
            "ok",
        ),
        (
            chat_stream(json!([begun])) + error,
            json!({"status": "failed", "error": {"code": "context_length_exceeded"}}),
            "error",
        ),
    ] {
        provider.answer(Answer::events([stream]));
        let reply =
            gateway.post(RESPONSES, json!({"model": "m", "input": "Hi", "stream": true})).await.expect(200);
        assert_has(&response_of(&reply), expected);
        assert_eq!(gateway.record(&reply).await["outcome"], outcome);
    }
}

#[tokio::test]
async fn claudes_signed_thinking_survives_many_turns() {
    let provider = claude().await;
    let gateway = on_claude(&provider).await;
    let mut input = vec![message("user", "Hi")];
    for turn in 0..4 {
        let request = json!({"model": "claude-opus-5-5", "input": input, "stream": turn % 2 == 1, "reasoning": {"effort": "high", "summary": "auto"}, "prompt_cache_key": "k"});
        let reply = gateway.post(RESPONSES, request).await.expect(200);
        let output = response_of(&reply)["output"].take();
        assert_has(
            &output,
            json!([{"type": "reasoning", "summary": [{"text": "Hm."}]}, {"content": [{"text": format!("Kept {turn}")}]}]),
        );
        assert_has(
            &gateway.record(&reply).await,
            json!({"attempts": 1, "input_tokens": 9, "output_tokens": 3}),
        );
        input.extend(
            output
                .as_array()
                .unwrap()
                .iter()
                .cloned()
                .chain([message("developer", "Be brief."), message("user", "More")]),
        );
    }
    let expected = json!({"thinking": {"type": "adaptive", "display": "summarized"}, "output_config": {"effort": "high"}, "cache_control": {"type": "ephemeral"}});
    assert_has(&provider.last().json(), expected);
}

#[tokio::test]
async fn claudes_cache_is_counted_once_and_it_counts_tokens_itself() {
    let provider = Provider::start().await;
    let gateway = on_claude(&provider).await;
    let usage = json!({"input_tokens": 6, "cache_read_input_tokens": 20, "cache_creation_input_tokens": 100, "output_tokens": 7});
    let message =
        json!({"type": "message", "content": [text_part("a")], "stop_reason": "max_tokens", "usage": usage});
    provider
        .answer_next([Answer::json(200, message.to_string()), Answer::json(200, r#"{"input_tokens":12}"#)]);
    let request = json!({"model": "claude-haiku-4-5", "instructions": "S", "input": "Hi"});
    let reply = gateway.post(RESPONSES, request.clone()).await.expect(200);
    let counts =
        json!({"input_tokens": 126, "input_tokens_details": {"cached_tokens": 20}, "total_tokens": 133});
    assert_has(&reply.json(), json!({"status": "incomplete", "usage": counts}));
    assert_has(
        &gateway.record(&reply).await,
        json!({"input_tokens": 126, "cache_write_tokens": 100, "cost": 0.000168}),
    );

    let reply = gateway.post("/v1/responses/input_tokens", request).await.expect(200);
    assert_eq!(reply.json(), json!({"object": "response.input_tokens", "input_tokens": 12}));
    assert_eq!(
        (&*provider.last().line, provider.last().json().get("max_tokens")),
        ("POST /v1/messages/count_tokens", None)
    );
}
