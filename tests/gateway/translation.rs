//! Chat Completions in front of Anthropic's own API.

use crate::support::*;

const MODEL: &str = "claude-haiku-4-5";

async fn translating() -> (Gateway, Provider) {
    let provider = Provider::start().await;
    provider.answer(message_of(json!([text_part("Hi")]), "end_turn"));
    let config = format!("providers.claude = {{ kind = 'anthropic', base_url = '{}' }}", provider.url);
    (Gateway::new(config).start().await, provider)
}

fn message_of(content: Value, stop_reason: &str) -> Answer {
    let usage = json!({"input_tokens": 10, "cache_read_input_tokens": 20, "cache_creation_input_tokens": 30, "output_tokens": 5});
    let reply = json!({"id": "msg_1", "type": "message", "model": MODEL, "content": content, "stop_reason": stop_reason, "usage": usage});
    Answer::json(200, reply.to_string()).header("request-id", "req_1")
}

/// A request with one user message, and `fields` laid over it.
fn asking(fields: Value) -> Value {
    merged(json!({"model": MODEL, "messages": [message("user", "Hi")]}), fields)
}

fn events(events: Value) -> String {
    let event = |data: &Value| format!("event: {}\ndata: {data}\n\n", data["type"].as_str().unwrap());
    events.as_array().unwrap().iter().map(event).collect()
}

fn opening() -> Value {
    json!({"type": "message_start", "message": {"id": "msg_1", "model": MODEL, "usage": {"input_tokens": 7, "output_tokens": 1}}})
}

fn start(index: u32, block: Value) -> Value {
    json!({"type": "content_block_start", "index": index, "content_block": block})
}

fn piece(index: u32, kind: &str, member: &str, text: &str) -> Value {
    json!({"type": "content_block_delta", "index": index, "delta": {"type": kind, member: text}})
}

fn stop(index: u32) -> Value {
    json!({"type": "content_block_stop", "index": index})
}

fn chunks(stream: &str) -> Vec<Value> {
    stream.lines().filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok()).collect()
}

#[tokio::test]
async fn a_conversation_arrives_in_anthropics_form() {
    let (gateway, provider) = translating().await;
    gateway.create("a", "Be brief.").await;
    let (cache, signed) =
        (json!({"type": "ephemeral"}), json!({"type": "thinking", "thinking": "", "signature": "s1"}));
    let call = |id: &str, arguments: &str| json!({"id": id, "type": "function", "function": {"name": "f", "arguments": arguments}});
    let messages = json!([
        message("system", "@@@prompt:a@@@"),
        message("developer", json!([{"type": "text", "text": "Cached.", "cache_control": cache}])),
        message("user", json!([
            text_part("Look."),
            {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}},
            {"type": "image_url", "image_url": {"url": "https://example.com/a.png"}},
            {"type": "file", "file": {"filename": "a.pdf", "file_data": "data:application/pdf;base64,BBBB"}},
        ])),
        {"role": "assistant", "content": "", "thinking_blocks": [signed], "tool_calls": [call("c1", r#"{"z":1,"a":2}"#), call("c.2", "")]},
        {"role": "tool", "tool_call_id": "c1", "content": "One"},
        {"role": "tool", "tool_call_id": "c.2", "content": ""},
    ]);
    let reply = gateway
        .post(CHAT, asking(json!({"messages": messages, "reasoning_effort": "low"})))
        .bearer("sk-ant-callers-key")
        .await
        .expect(200);
    let (seen, used) = (
        provider.last(),
        |id: &str, input: Value| json!({"type": "tool_use", "id": id, "name": "f", "input": input}),
    );
    assert_eq!(
        seen.json(),
        json!({
            "model": MODEL, "max_tokens": 5120, "thinking": {"type": "enabled", "budget_tokens": 1024},
            "system": [text_part("Be brief."), {"type": "text", "text": "Cached.", "cache_control": cache}],
            "messages": [
                message("user", json!([
                    text_part("Look."),
                    {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "AAAA"}},
                    {"type": "image", "source": {"type": "url", "url": "https://example.com/a.png"}},
                    {"type": "document", "title": "a.pdf", "source": {"type": "base64", "media_type": "application/pdf", "data": "BBBB"}},
                ])),
                message("assistant", json!([signed, used("c1", json!({"z": 1, "a": 2})), used("c_2e2", json!({}))])),
                message("user", json!([
                    {"type": "tool_result", "tool_use_id": "c1", "content": [text_part("One")]},
                    {"type": "tool_result", "tool_use_id": "c_2e2"},
                ])),
            ],
        })
    );
    assert!(seen.text().contains(r#"{"z":1,"a":2}"#), "the order of keys is kept");
    assert_eq!(
        (&*seen.line, ["x-api-key", "authorization", "anthropic-version"].map(|name| seen.header(name))),
        ("POST /v1/messages", [Some("sk-ant-callers-key"), None, Some("2023-06-01")])
    );
    assert_eq!(reply.header("x-promptgate-warning"), None);
    let record = gateway.record(&reply).await;
    assert_has(
        &record,
        json!({"prompt": {"name": "a"}, "input_tokens": 60, "cached_input_tokens": 20, "cache_write_tokens": 30}),
    );
    assert!(record.to_string().contains("tool_result"), "the record has what was forwarded");
}

#[tokio::test]
async fn parameters_are_carried_or_reported() {
    let (gateway, provider) = translating().await;
    let tools = json!([{"type": "function", "function": {"name": "f", "strict": true}}]);
    let schema = json!({"type": "object", "properties": {}});
    for (given, sent, warning) in [
        (
            json!({"max_completion_tokens": 9, "stop": "x", "user": "u", "temperature": 0.5}),
            json!({"max_tokens": 9, "stop_sequences": ["x"], "metadata": {"user_id": "u"}, "temperature": 0.5}),
            "",
        ),
        (json!({"n": 1, "logprobs": false, "seed": null, "presence_penalty": 0}), json!({}), ""),
        (
            json!({"tools": tools, "tool_choice": "required", "parallel_tool_calls": false}),
            json!({"tools": [{"name": "f", "strict": true, "input_schema": {"type": "object"}}], "tool_choice": {"type": "any", "disable_parallel_tool_use": true}}),
            "",
        ),
        (
            json!({"tools": tools, "tool_choice": {"type": "function", "function": {"name": "f"}}}),
            json!({"tool_choice": {"type": "tool", "name": "f"}}),
            "",
        ),
        (
            json!({"response_format": {"type": "json_schema", "json_schema": {"name": "s", "schema": schema}}}),
            json!({"output_config": {"format": {"type": "json_schema", "schema": schema}}}),
            "",
        ),
        (
            json!({"reasoning_effort": "medium"}),
            json!({"thinking": {"type": "enabled", "budget_tokens": 4096}, "max_tokens": 8192}),
            "",
        ),
        (
            json!({"model": "claude-opus-4-7", "reasoning_effort": "high"}),
            json!({"thinking": {"type": "adaptive"}, "output_config": {"effort": "high"}}),
            "",
        ),
        (
            json!({"reasoning_effort": "low", "max_tokens": 100}),
            json!({"max_tokens": 100}),
            "reasoning_effort was not sent",
        ),
        (
            json!({"reasoning_effort": "low", "tools": tools, "tool_choice": "required"}),
            json!({"tool_choice": {"type": "any"}}),
            "reasoning_effort was not sent, since a tool is forced",
        ),
        (json!({"temperature": 1.5}), json!({"temperature": 1}), "temperature was lowered"),
        (json!({"model": "claude-opus-4-7", "temperature": 0.5}), json!({}), "temperature was not sent"),
        (
            json!({"seed": 1, "odd\r\nfield": 2}),
            json!({}),
            "seed has no counterpart at Anthropic and was not sent; odd%0D%0Afield",
        ),
        (
            json!({"messages": [{"role": "user", "name": "Ada", "content": "Hi"}]}),
            json!({}),
            "messages[].name has no counterpart",
        ),
    ] {
        let reply = gateway.post(CHAT, asking(given.clone())).await.expect(200);
        let seen = provider.last().json();
        assert_has(&seen, sent.clone());
        let is_expected = |name: &String| {
            sent.get(name).is_some() || ["model", "messages", "max_tokens", "tools"].contains(&&**name)
        };
        assert!(seen.as_object().unwrap().keys().all(is_expected), "{given} gave {seen}");
        let said = reply.header("x-promptgate-warning").unwrap_or_default();
        assert!(said.starts_with(warning) && said.is_empty() == warning.is_empty(), "{given} gave {said}");
    }
}

#[tokio::test]
async fn what_would_change_the_answer_is_refused_by_name() {
    let (gateway, provider) = translating().await;
    let part = |part: Value| json!({"messages": [message("user", json!([part]))]});
    for (given, named) in [
        (json!({"n": 2}), "`n`"),
        (json!({"logprobs": true}), "`logprobs`"),
        (json!({"response_format": "json"}), "json_schema"),
        (part(json!({"type": "input_audio"})), "input_audio"),
        (part(json!({"type": "file", "file": {"file_id": "file-1"}})), "file_data"),
    ] {
        assert!(gateway.post(CHAT, asking(given)).await.expect_error(400, "untranslatable").contains(named));
    }
    for path in ["/v1/completions", "/v1/embeddings"] {
        let reply = gateway.post(path, json!({"model": MODEL})).await;
        assert!(reply.expect_error(400, "unsupported_endpoint").contains("cannot be translated"));
    }
    assert!(provider.seen().is_empty());
}

#[tokio::test]
async fn a_message_comes_back_as_a_completion() {
    let (gateway, provider) = translating().await;
    let thinking = json!([{"type": "thinking", "thinking": "Hm.", "signature": "s"}, {"type": "redacted_thinking", "data": "d"}]);
    let blocks = json!([thinking[0], thinking[1], text_part("a"), text_part("b"), text_part("c"), {"type": "tool_use", "id": "t", "name": "f", "input": {}}]);
    provider.answer(message_of(blocks, "tool_use"));
    let reply = gateway.post(CHAT, asking(json!({}))).await.expect(200);
    let calls = json!([{"id": "t", "type": "function", "function": {"name": "f", "arguments": "{}"}}]);
    assert_has(
        &reply.json(),
        json!({
            "id": "msg_1", "object": "chat.completion", "model": MODEL,
            "choices": [{"finish_reason": "tool_calls", "message": {"content": "abc", "reasoning_content": "Hm.", "thinking_blocks": thinking, "tool_calls": calls}}],
            "usage": {"prompt_tokens": 60, "completion_tokens": 5, "total_tokens": 65, "prompt_tokens_details": {"cached_tokens": 20, "cache_write_tokens": 30}},
        }),
    );
    assert_eq!(
        (reply.header("x-request-id"), reply.json()["usage"].get("completion_tokens_details")),
        (Some("req_1"), None)
    );

    for (theirs, ours) in [
        ("end_turn", "stop"),
        ("max_tokens", "length"),
        ("model_context_window_exceeded", "length"),
        ("refusal", "content_filter"),
        ("pause_turn", "stop"),
    ] {
        provider.answer(message_of(json!([]), theirs));
        let choices =
            json!([{"finish_reason": ours, "native_finish_reason": theirs, "message": {"content": ""}}]);
        assert_has(
            &gateway.post(CHAT, asking(json!({}))).await.json(),
            json!({"choices": choices, "usage": {"completion_tokens": 5}}),
        );
    }
}

#[tokio::test]
async fn errors_come_back_in_openais_form() {
    let (gateway, provider) = translating().await;
    provider.answer(Answer::json(
        400,
        r#"{"type":"error","error":{"type":"invalid_request_error","message":"Too long."}}"#,
    ));
    let reply = gateway.post(CHAT, asking(json!({"stream": true}))).await;
    assert_eq!(reply.expect_error(400, "invalid_request_error"), "Too long.");
    assert_has(
        &gateway.record(&reply).await,
        json!({"outcome": "error", "error_code": "invalid_request_error"}),
    );
    provider.answer(Answer::chunked("text/html", ["<h1>Blocked</h1>"]).status(403));
    assert_eq!(
        gateway.post(CHAT, asking(json!({}))).await.expect_error(403, "api_error"),
        "<h1>Blocked</h1>"
    );
}

#[tokio::test]
async fn a_stream_is_translated_however_it_is_cut() {
    let (gateway, provider) = translating().await;
    let tool = |id: &str| json!({"type": "tool_use", "id": id, "name": "f", "input": {}});
    let json_piece = |index, text| piece(index, "input_json_delta", "partial_json", text);
    let stream = events(json!([
        opening(), {"type": "ping"},
        start(0, json!({"type": "thinking", "thinking": "", "signature": ""})), piece(0, "thinking_delta", "thinking", "Hm."),
        piece(0, "signature_delta", "signature", "sig"), stop(0),
        start(1, text_part("")), piece(1, "text_delta", "text", "好🙂"), stop(1),
        start(2, tool("a")), start(3, tool("b")), json_piece(2, "{\"x\""), json_piece(3, ""), json_piece(2, ":1}"), stop(2), stop(3),
        {"type": "message_delta", "delta": {"stop_reason": "tool_use", "container": {"id": "c"}}, "usage": {"input_tokens": 9, "output_tokens": 4}},
        {"type": "message_stop"},
    ]));
    let call = |index: u32, id: &str| json!({"tool_calls": [{"index": index, "id": id, "type": "function", "function": {"name": "f", "arguments": ""}}]});
    let more =
        |index: u32, text: &str| json!({"tool_calls": [{"index": index, "function": {"arguments": text}}]});
    let expected = json!([
        {"role": "assistant", "content": ""}, {"reasoning_content": "Hm."}, {"content": "好🙂"},
        call(0, "a"), call(1, "b"), more(0, "{\"x\""), more(0, ":1}"), more(1, "{}"),
        {"container": {"id": "c"}, "thinking_blocks": [{"type": "thinking", "thinking": "Hm.", "signature": "sig"}]},
    ]);
    for (size, wants_usage) in [(1, true), (7, false), (usize::MAX, true)] {
        provider.answer(Answer::events(stream.as_bytes().chunks(size).map(<[u8]>::to_vec)));
        let request = asking(json!({"stream": true, "stream_options": {"include_usage": wants_usage}}));
        let reply = gateway.post(CHAT, request).await.expect(200);
        assert!(reply.text().ends_with(DONE) && provider.last().json().get("stream_options").is_none());
        let mut chunks = chunks(reply.text());
        if wants_usage {
            assert_has(
                &chunks.pop().unwrap(),
                json!({"choices": [], "usage": {"prompt_tokens": 9, "completion_tokens": 4}}),
            );
        }
        assert_eq!(
            chunks.iter().map(|chunk| chunk["choices"][0]["delta"].clone()).collect::<Value>(),
            expected
        );
        assert_eq!(chunks.last().unwrap()["choices"][0]["finish_reason"], "tool_calls");
        assert_has(
            &gateway.record(&reply).await,
            json!({"outcome": "ok", "input_tokens": 9, "output_tokens": 4, "usage_source": "provider"}),
        );
    }
}

#[tokio::test]
async fn a_stream_that_fails_says_so_and_keeps_its_counts() {
    let (gateway, provider) = translating().await;
    let begun = events(json!([
        opening(),
        start(0, text_part("")),
        piece(0, "text_delta", "text", "Once upon a time")
    ]));
    let overloaded =
        events(json!([{"type": "error", "error": {"type": "overloaded_error", "message": "Busy."}}]));
    for (end, code, outcome) in [
        (&*overloaded, "overloaded_error", "error"),
        ("", "reply_truncated", "truncated"),
        ("data: {\n\n", "reply_truncated", "truncated"),
    ] {
        provider.answer(Answer::events([begun.clone() + end]));
        let reply = gateway.post(CHAT, asking(json!({"stream": true}))).await.expect(200);
        assert!(reply.text().contains("Once upon") && !reply.text().contains("[DONE]"));
        assert_eq!(chunks(reply.text()).pop().unwrap()["error"]["code"], code);
        assert_has(
            &gateway.record(&reply).await,
            json!({"outcome": outcome, "input_tokens": 7, "usage_source": "estimated"}),
        );
    }
    let feed = provider.feed();
    let mut stream = gateway.post(CHAT, asking(json!({"stream": true}))).open().await;
    feed.send(events(json!([opening()]))).await;
    stream.until("\n\n").await;
    let head = stream.head.clone();
    drop(stream);
    assert!(feed.is_abandoned().await);
    assert_has(&gateway.record(&head).await, json!({"outcome": "cancelled", "input_tokens": 7}));
}

#[tokio::test]
async fn a_label_move_takes_one_client_to_another_vendor() {
    let (openai, claude) = (Provider::start().await, Provider::start().await);
    claude.answer(message_of(json!([text_part("From Claude")]), "end_turn"));
    let config = format!("providers.claude = {{ kind = 'anthropic', base_url = '{}' }}", claude.url);
    let gateway = Gateway::new(config).upstream(&openai).start().await;
    gateway.create_with("a", "A", json!({"model": "gpt-4o"})).await;
    let next = json!({"content": "B", "config": {"model": "claude/claude-haiku-4-5", "maxTokens": 50}, "labels": ["production"]});
    let ask = async || {
        let request = json!({"model": "prompt:a|production", "messages": [message("user", "Hi")]});
        gateway.post(CHAT, request).await.expect(200).json()["choices"][0]["message"]["content"].take()
    };
    assert_eq!(ask().await, "Hi");
    gateway.api("POST", "/prompts/a/versions", next).await.expect(201);
    assert_eq!(ask().await, "From Claude");
    assert_has(&claude.last().json(), json!({"model": MODEL, "max_tokens": 50, "system": [text_part("B")]}));
}

#[tokio::test]
async fn a_target_that_cannot_carry_a_request_gives_way_to_one_that_can() {
    let (openai, claude) = (Provider::start().await, Provider::start().await);
    let config = format!(
        "providers.claude = {{ kind = 'anthropic', base_url = '{}' }}\nmodels.first.targets = ['claude/a', 'upstream/b']\n\
         models.last.targets = ['upstream/b', 'claude/a']\nretry.attempts = 1",
        claude.url
    );
    let gateway = Gateway::new(config).upstream(&openai).start().await;
    let reply = gateway.post(CHAT, asking(json!({"model": "first", "n": 2}))).await.expect(200);
    assert_eq!(
        column(&gateway.record(&reply).await["attempt_log"], "error_code"),
        json!(["untranslatable", null])
    );

    // The client hears of the outage, which will pass, and not of the fallback that it never asked for.
    openai.answer(Answer::json(503, r#"{"error": {"code": "down", "message": ""}}"#));
    gateway.post(CHAT, asking(json!({"model": "last", "n": 2}))).await.expect_error(503, "down");
    assert!(claude.seen().is_empty());
}
