//! Anthropic's clients in front of a provider that has only Chat Completions.

use crate::support::*;

const MESSAGES: &str = "/v1/messages";

fn asking(fields: Value) -> Value {
    merged(json!({"model": "m", "max_tokens": 50, "messages": [message("user", "Hi")]}), fields)
}

fn call(id: &str, name: &str, arguments: &str) -> Value {
    json!({"id": id, "type": "function", "function": {"name": name, "arguments": arguments}})
}

#[tokio::test]
async fn a_conversation_arrives_in_the_plain_chat_form() {
    let (gateway, provider) = chat_only().await;
    gateway.create("a", "Be brief.").await;
    let image =
        json!({"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "AAAA"}});
    let used = |id: &str| json!({"type": "tool_use", "id": id, "name": "f", "input": {"z": 1, "a": 2}});
    let request = asking(json!({
        "system": [text_part("x-anthropic-billing-header: cch=1;"), text_part("You help."), text_part("@@@prompt:a@@@")],
        "messages": [
            message("user", json!([text_part("Look."), image])),
            message("assistant", json!([text_part("Sure."), used("t1"), used("t2")])),
            message("user", json!([
                {"type": "tool_result", "tool_use_id": "t1", "content": [image]},
                {"type": "tool_result", "tool_use_id": "t2", "content": "No file", "is_error": true},
                text_part("Go on."),
            ])),
        ],
        "tools": [{"name": "f", "description": "F", "input_schema": {"type": "object"}}, {"type": "web_search_20250305", "name": "web_search"}],
        "tool_choice": {"type": "any", "disable_parallel_tool_use": true},
        "stop_sequences": ["END"], "top_k": 3, "thinking": {"type": "enabled", "budget_tokens": 5000},
    }));
    let reply = gateway
        .post("/v1/messages?beta=true", request)
        .header("x-api-key", "sk-callers")
        .header("anthropic-beta", "b")
        .await
        .expect(200);
    let (seen, picture) =
        (provider.last(), json!({"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}));
    assert_eq!(
        seen.json(),
        json!({
            "model": "m", "max_tokens": 50, "stop": ["END"], "reasoning_effort": "medium", "tool_choice": "required", "parallel_tool_calls": false,
            "tools": [{"type": "function", "function": {"name": "f", "description": "F", "parameters": {"type": "object", "properties": {}}}}],
            "messages": [
                message("system", "You help.\n\nBe brief."),
                message("user", json!([text_part("Look."), picture])),
                {"role": "assistant", "content": "Sure.", "tool_calls": [call("t1", "f", r#"{"z":1,"a":2}"#), call("t2", "f", r#"{"z":1,"a":2}"#)]},
                {"role": "tool", "tool_call_id": "t1", "content": "[The attachments are in the next user message.]"},
                {"role": "tool", "tool_call_id": "t2", "content": "Error:\n\nNo file"},
                message("user", json!([text_part("The attachments of the tool call t1:"), picture, text_part("Go on.")])),
            ],
        })
    );
    let headers = ["authorization", "x-api-key", "anthropic-beta"].map(|name| seen.header(name));
    assert_eq!(
        (&*seen.line, headers),
        ("POST /v1/chat/completions", [Some("Bearer sk-callers"), None, None])
    );
    let warning = reply.header("x-promptgate-warning").unwrap();
    assert!(
        ["top_k", "web_search_20250305", "pictures"].iter().all(|word| warning.contains(word)),
        "{warning}"
    );
}

#[tokio::test]
async fn a_completion_comes_back_as_a_message_with_anthropics_counts() {
    let (gateway, provider) = chat_only().await;
    let long_name = format!("mcp__{}__search", "server".repeat(12));
    provider.answer_with(|request| {
        let name = request.json()["tools"][0]["function"]["name"].as_str().unwrap().to_owned();
        assert!(name.len() <= 64);
        completion(
            json!({"content": "Hm", "tool_calls": [call("c", &name, ""), call("c", &name, r#"{"a":1}"#)]}),
            "stop",
        )
    });
    let reply = gateway.post(MESSAGES, asking(json!({"tools": [{"name": long_name}]}))).await.expect(200);
    let content = json!([text_part("Hm"), {"id": "c", "name": long_name, "input": {}}, {"type": "tool_use", "input": {"a": 1}}]);
    let usage = json!({"input_tokens": 40, "cache_read_input_tokens": 60, "output_tokens": 10});
    assert_has(
        &reply.json(),
        json!({"type": "message", "content": content, "stop_reason": "tool_use", "usage": usage}),
    );
    assert_ne!(reply.json()["content"][2]["id"], "c");
    assert_has(
        &gateway.record(&reply).await,
        json!({"input_tokens": 100, "cached_input_tokens": 60, "reasoning_tokens": 4}),
    );

    for (theirs, ours) in [("stop", "end_turn"), ("length", "max_tokens"), ("content_filter", "refusal")] {
        provider.answer_next([completion(json!({"content": null}), theirs)]);
        let reply = gateway.post(MESSAGES, asking(json!({"tools": [{"name": "f"}]}))).await;
        assert_has(&reply.json(), json!({"content": [], "stop_reason": ours}));
    }
}

#[tokio::test]
async fn signed_reasoning_goes_back_to_the_provider_that_wrote_it_and_to_no_other() {
    let (claude, local) = (claude().await, Provider::start().await);
    let config = format!(
        "default_provider = 'local'\nproviders.local = {{ base_url = '{0}', endpoints = ['chat'] }}\nproviders.other.base_url = '{0}'\n\
         providers.anthropic.base_url = '{1}'",
        local.url, claude.url
    );
    let gateway = Gateway::new(config).start().await;
    let extra = json!({"google": {"thought_signature": "g"}});
    let detail =
        |more| json!({"reasoning_details": [merged(json!({"type": "reasoning.text", "index": 0}), more)]});
    let stream = chat_stream(json!([
        merged(detail(json!({"text": "Let "})), json!({"reasoning": "Let "})),
        merged(detail(json!({"text": "me."})), json!({"reasoning": "me."})),
        detail(json!({"signature": "s"})),
        {"tool_calls": [merged(call("c", "f", "{}"), json!({"extra_content": extra}))]},
        "tool_calls",
    ]));
    local.answer_next([Answer::events(stream.as_bytes().chunks(7).map(<[u8]>::to_vec))]);
    let reply = gateway.post(MESSAGES, asking(json!({"stream": true}))).await.expect(200);
    assert_has(
        &gateway.record(&reply).await,
        json!({"outcome": "ok", "input_tokens": 19, "output_tokens": 10}),
    );
    let events = events_of(&reply);
    let signature = &events.iter().find(|event| event["delta"]["type"] == "signature_delta").unwrap()["delta"]
        ["signature"];
    let turn = json!([{"type": "thinking", "thinking": "Let me.", "signature": signature}, {"type": "tool_use", "id": "c", "name": "f", "input": {}}]);
    let result = json!([{"type": "tool_result", "tool_use_id": "c"}]);
    let next = |model| {
        asking(
            json!({"model": model, "messages": [message("user", "Hi"), message("assistant", turn.clone()), message("user", result.clone())]}),
        )
    };

    gateway.post(MESSAGES, next("m")).await.expect(200);
    let plain = json!({"role": "assistant", "content": null, "tool_calls": [call("c", "f", "{}")]});
    let signed = merged(
        detail(json!({"text": "Let me.", "signature": "s"})),
        json!({"reasoning": "Let me.", "tool_calls": [merged(call("c", "f", "{}"), json!({"extra_content": extra}))]}),
    );
    assert_eq!(local.last().json()["messages"][1], merged(plain.clone(), signed));
    for model in ["other/m", "anthropic/claude-opus-5"] {
        let reply = gateway.post(MESSAGES, next(model)).await.expect(200);
        assert!(reply.header("x-promptgate-warning").unwrap().contains("earlier reasoning was not sent"));
    }
    assert_eq!(local.last().json()["messages"][1], plain);
    assert_eq!(claude.last().json()["messages"][1]["content"], json!([turn[1]]));
}

#[tokio::test]
async fn a_stream_ends_only_as_its_provider_ended_it() {
    let (gateway, provider) = chat_only().await;
    let begun = chat_stream(json!([{"role": "assistant", "content": "好🙂"}]));
    let finished = r#"data: {"choices":[{"delta":{},"finish_reason":"length"}]}"#;
    for (end, last, outcome) in [
        ("", json!({"type": "error", "error": {"code": "reply_truncated"}}), "truncated"),
        (
            "data: {\"error\":{\"message\":\"Slow down\",\"code\":429}}\n\n",
            json!({"error": {"type": "rate_limit_error", "message": "Slow down"}}),
            "error",
        ),
        (finished, json!({"type": "message_stop"}), "ok"),
    ] {
        provider.answer(Answer::events([format!(": ping\r\n\r\n{begun}{end}")]));
        let reply = gateway.post(MESSAGES, asking(json!({"stream": true}))).await.expect(200);
        assert!(
            reply.text().contains("好🙂")
                && provider.last().json()["stream_options"]["include_usage"] == true
        );
        assert_has(&events_of(&reply).pop().unwrap(), last);
        assert_has(&gateway.record(&reply).await, json!({"outcome": outcome, "usage_source": "estimated"}));
    }
}

#[tokio::test]
async fn an_anthropic_key_never_goes_to_another_vendor() {
    let provider = Provider::start().await;
    let config = format!("providers.openai.base_url = '{}'", provider.url.replace("http:", "https:"));
    let gateway = Gateway::new(config).start().await;
    let reply = gateway.post(MESSAGES, asking(json!({}))).header("x-api-key", "sk-ant-api03-callers").await;
    assert!(reply.expect_error(400, "untranslatable").contains("[providers.anthropic]"));
    assert_eq!(provider.connections(), 0);
}

#[tokio::test]
async fn errors_come_back_in_anthropics_form() {
    let (gateway, provider) = chat_only().await;
    for (status, body, kind, message) in [
        (
            400,
            r#"{"error":{"message":"Too many.","code":"context_length_exceeded"}}"#,
            "invalid_request_error",
            "prompt is too long: Too many.",
        ),
        (401, r#"[{"error":{"message":"Bad key."}}]"#, "authentication_error", "Bad key."),
        (404, r#"{"detail":"Not Found"}"#, "not_found_error", "Not Found"),
        (504, "<h1>Timeout</h1>", "api_error", "<h1>Timeout</h1>"),
    ] {
        provider.answer(Answer::json(status, body));
        let reply = gateway.post(MESSAGES, asking(json!({"stream": true}))).await.expect(status);
        assert_has(&reply.json(), json!({"type": "error", "error": {"type": kind, "message": message}}));
    }
}

#[tokio::test]
async fn what_only_anthropic_can_do_is_refused_and_tokens_are_estimated() {
    let (gateway, provider) = chat_only().await;
    let file = json!([{"type": "document", "source": {"type": "file", "file_id": "f"}}]);
    for fields in [
        json!({"container": "c"}),
        json!({"mcp_servers": [{}]}),
        json!({"messages": [message("user", file)]}),
        json!({"tools": [{"type": "web_search_20250305", "name": "web_search"}]}),
    ] {
        gateway.post(MESSAGES, asking(fields)).await.expect_error(400, "untranslatable");
    }
    let picture = json!({"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "A".repeat(1 << 20)}});
    let counted =
        asking(json!({"messages": [message("user", json!([text_part(&"word".repeat(1000)), picture]))]}));
    let reply = gateway.post("/v1/messages/count_tokens", counted).await.expect(200);
    assert!((2400..2600).contains(&reply.json()["input_tokens"].as_u64().unwrap()), "{}", reply.text());
    assert!(reply.header("x-promptgate-warning").unwrap().contains("estimate") && provider.seen().is_empty());
}

#[tokio::test]
async fn a_reasoning_model_gets_the_parameters_that_it_takes() {
    let (gateway, provider) = chat_only().await;
    let schema =
        json!({"type": "object", "properties": {"a": {"type": "string"}}, "additionalProperties": false});
    let request = json!({"model": "gpt-5-mini", "temperature": 0.2, "thinking": {"type": "disabled"}, "output_config": {"format": {"type": "json_schema", "schema": schema}}});
    gateway.post(MESSAGES, asking(request)).await.expect(200);
    let format =
        json!({"type": "json_schema", "json_schema": {"name": "output", "schema": schema, "strict": false}});
    let expected = json!({"model": "gpt-5-mini", "messages": [message("user", "Hi")], "max_completion_tokens": 50, "reasoning_effort": "minimal", "response_format": format});
    assert_eq!(provider.last().json(), expected);
}

#[tokio::test]
async fn a_200_that_is_no_answer_becomes_an_error() {
    let (gateway, provider) = chat_only().await;
    for (body, status) in [
        (r#"{"error": {"code": 429, "message": "Slow down"}}"#, 429),
        (r#"{"choices": [{"message": {}, "finish_reason": "error"}]}"#, 502),
        (r#"{"choices": []}"#, 502),
        ("<html>Sign in</html>", 502),
    ] {
        provider.answer(Answer::json(200, body));
        for (path, request) in
            [(MESSAGES, asking(json!({}))), ("/v1/responses", json!({"model": "m", "input": "Hi"}))]
        {
            let reply = gateway.post(path, request).await.expect(status);
            assert!(reply.json()["error"]["message"].is_string());
            assert_eq!(gateway.record(&reply).await["status"], status);
        }
    }
}

#[tokio::test]
async fn streamed_arguments_are_always_an_object_and_a_late_signature_is_kept() {
    let (gateway, provider) = chat_only().await;
    let chunk = |call: Value| {
        format!(
            "data: {}\n\n",
            json!({"choices": [{"delta": {"tool_calls": [merged(call, json!({"index": 0}))]}}]})
        )
    };
    provider.answer(Answer::events([
        chunk(call("t1", "f", "[1]")),
        chunk(json!({"extra_content": {"google": 1}})),
        DONE.into(),
    ]));
    let reply = gateway.post(MESSAGES, asking(json!({"stream": true}))).await.expect(200).text().to_owned();
    assert!(
        reply.contains(r#""partial_json":"{\"arguments\":\"[1]\"}""#)
            && !reply.contains(r#""partial_json":"[1]""#)
    );
    assert!(reply.contains("signature_delta"), "{reply}");
}
