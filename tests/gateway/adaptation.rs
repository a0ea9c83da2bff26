//! Whatever OpenAI accepts and a model refuses is adapted, in translated calls and in a prompt's config.

use crate::support::*;

async fn on_claude(config: &str) -> (Gateway, Provider) {
    let provider = Provider::start().await;
    provider.answer(anthropic_reply("m", &[text_part("Hi")], false));
    let config = format!("providers.anthropic.base_url = '{}'\n{config}", provider.url);
    (Gateway::new(config).start().await, provider)
}

fn asking(model: &str, fields: Value) -> Value {
    merged(json!({"model": model, "messages": [message("user", "Hi")]}), fields)
}

fn turn(role: &str, texts: &[&str]) -> Value {
    message(role, Value::from_iter(texts.iter().map(|text| text_part(text))))
}

/// A null in `expected` is a member that must be absent.
#[track_caller]
fn assert_sent(seen: &Value, expected: &Value, reply: &Message, warning: &str) {
    expected
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(name, value)| assert_eq!(&seen[name], value, "{name} in {seen}"));
    let said = reply.header("x-promptgate-warning").unwrap_or_default();
    assert!(
        said.contains(warning) && said.is_empty() == warning.is_empty(),
        "{seen} was reported as '{said}'"
    );
}

#[tokio::test]
async fn each_model_gets_the_nearest_parameters_that_it_takes() {
    let (gateway, provider) =
        on_claude("[[capabilities]]\nmodels = ['claude-opus-6']\nforced_tool = true").await;
    let forced = json!({"tools": [{"type": "function", "function": {"name": "f"}}], "tool_choice": {"type": "function", "function": {"name": "f"}}});
    let none = json!({"reasoning_effort": "none"});
    for (model, given, sent, warning) in [
        ("claude-haiku-4-5", none.clone(), json!({"thinking": null, "output_config": null}), ""),
        ("claude-opus-5", none.clone(), json!({"thinking": {"type": "disabled"}, "output_config": null}), ""),
        ("claude-sonnet-5-5", none.clone(), json!({"thinking": {"type": "between_tools"}}), "lowest"),
        ("claude-opus-5-5", none, json!({"thinking": null, "output_config": {"effort": "low"}}), "nearest"),
        (
            "claude-opus-4-6",
            json!({"reasoning_effort": "xhigh"}),
            json!({"output_config": {"effort": "high"}}),
            "nearest",
        ),
        (
            "claude-opus-4-7",
            json!({"thinking": {"type": "enabled", "budget_tokens": 2000}}),
            json!({"thinking": {"type": "adaptive"}}),
            "adaptive",
        ),
        ("claude-opus-5", forced.clone(), json!({"tool_choice": {"type": "tool", "name": "f"}}), ""),
        (
            "claude-fable-5-1",
            forced.clone(),
            json!({"tool_choice": {"type": "auto"}, "system": [text_part("You must answer by calling the tool f.")]}),
            "forced tool",
        ),
        ("claude-opus-6", forced, json!({"tool_choice": {"type": "tool", "name": "f"}}), ""),
        ("claude-haiku-4-5", json!({"max_tokens": 100_000}), json!({"max_tokens": 64_000}), "lowered"),
        (
            "claude-haiku-4-5",
            json!({"stop": ["\n", "END"]}),
            json!({"stop_sequences": ["END"]}),
            "white space",
        ),
        ("claude-haiku-4-5", json!({"service_tier": "flex"}), json!({"service_tier": null}), "no such tier"),
    ] {
        let reply = gateway.post(CHAT, asking(model, given)).await.expect(200);
        assert_sent(&provider.last().json(), &sent, &reply, warning);
    }
    gateway.post(CHAT, asking("claude-opus-5", json!({"user": "ada@example.com"}))).await.expect(200);
    assert!(
        !provider.last().text().contains('@') && provider.last().json()["metadata"]["user_id"].is_string()
    );
}

#[tokio::test]
async fn histories_are_put_in_the_form_that_anthropic_accepts() {
    let (gateway, provider) = on_claude("").await;
    let (user, reply) = (message("user", "a"), message("assistant", "b "));
    let late = json!([user, reply, message("user", "c"), message("system", "S")]);
    let call = json!({"role": "assistant", "tool_calls": [{"id": "c", "function": {"name": "f", "arguments": "{\"a"}}]});
    let result = json!({"role": "tool", "tool_call_id": "c", "content": ""});
    let used = |id: &str| {
        message(
            "assistant",
            json!([{"type": "tool_use", "id": id, "name": "f", "input": {"arguments": "{\"a"}}]),
        )
    };
    let answered = |id: &str| message("user", json!([{"type": "tool_result", "tool_use_id": id}]));
    let picture =
        |source: &str| json!([message("user", json!([{"type": "image_url", "image_url": {"url": source}}]))]);
    let png = json!([message(
        "user",
        json!([{"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "iVBORw0KGgo="}}])
    )]);
    let (a, b) = (turn("user", &["a"]), turn("assistant", &["b "]));
    for (model, given, sent, warning) in [
        ("claude-opus-5", late.clone(), json!([a, b, turn("user", &["c"]), turn("system", &["S"])]), ""),
        (
            "claude-sonnet-5",
            late,
            json!([a, b, turn("user", &["c", "<system>\nS\n</system>"])]),
            "late system",
        ),
        (
            "claude-opus-5",
            json!([user, reply, message("system", "S"), user]),
            json!([a, b, turn("user", &["<system>\nS\n</system>", "a"])]),
            "late system",
        ),
        ("claude-haiku-4-5", json!([user, reply]), json!([a, turn("assistant", &["b"])]), ""),
        (
            "claude-opus-5",
            json!([user, reply]),
            json!([a, b, turn("user", &["Continue."])]),
            "added at the end",
        ),
        (
            "claude-opus-5",
            json!([user, reply, message("user", " ")]),
            json!([a, b, turn("user", &["(empty)"])]),
            "blank",
        ),
        (
            "claude-opus-5",
            json!([user, call, result, call, result]),
            json!([a, used("c"), answered("c"), used("c-2"), answered("c-2")]),
            "not a JSON object",
        ),
        ("claude-opus-5", json!([user, used("t"), answered("t")]), json!([a, used("t"), answered("t")]), ""),
        ("claude-opus-5", picture("data:image/jpg;base64,iVBORw0KGgo="), png, ""),
    ] {
        let reply = gateway.post(CHAT, asking(model, json!({"messages": given}))).await.expect(200);
        assert_sent(&provider.last().json(), &json!({"messages": sent, "system": null}), &reply, warning);
    }
    let body = r#"{"model": "claude-opus-5", "messages": [{"role": "user", "content": "\ud83d \ud83d\ude42 \\ud83d"}]}"#;
    let reply = gateway.request("POST", CHAT).body(body).await.expect(200);
    assert_sent(
        &provider.last().json(),
        &json!({"messages": [turn("user", &["\u{fffd} 🙂 \\ud83d"])]}),
        &reply,
        "surrogate",
    );
}

#[tokio::test]
async fn interleaved_blocks_go_back_in_their_places() {
    let (gateway, provider) = on_claude("").await;
    let thinking = |signature: &str| json!({"type": "thinking", "thinking": "Hm.", "signature": signature});
    let searched = json!({"type": "server_tool_use", "id": "s", "name": "web_search", "input": {}});
    let used = json!({"type": "tool_use", "id": "t", "name": "f", "input": {}});
    let streamed = vec![thinking("1"), text_part("好 first."), thinking("2"), text_part("Second.")];
    for (blocks, stream) in
        [([&streamed[..], &[searched, used, thinking("3")]].concat(), false), (streamed, true)]
    {
        provider.answer_next([anthropic_reply("m", &blocks, stream)]);
        let reply = gateway.post(CHAT, asking("claude-opus-5", json!({"stream": stream}))).await.expect(200);
        let said = match events_of(&reply).last() {
            Some(last) => merged(
                last["choices"][0]["delta"].clone(),
                json!({"role": "assistant", "content": "好 first.Second."}),
            ),
            None => reply.json()["choices"][0]["message"].take(),
        };
        let messages = json!([message("user", "Hi"), said, message("user", "More")]);
        gateway.post(CHAT, asking("claude-opus-5", json!({"messages": messages}))).await.expect(200);
        assert_eq!(provider.last().json()["messages"][1]["content"], json!(blocks));
    }
}

#[tokio::test]
async fn json_is_asked_for_where_it_cannot_be_enforced() {
    let (gateway, provider) = on_claude("").await;
    let tree =
        json!({"type": "object", "properties": {"children": {"type": "array", "items": {"$ref": "#"}}}});
    for (format, stream) in [
        (json!({"type": "json_object"}), false),
        (json!({"type": "json_schema", "json_schema": {"schema": tree}}), true),
        (json!({"type": "json_schema", "json_schema": {"schema": {"type": "object"}}}), false),
        (
            json!({"type": "json_schema", "json_schema": {"schema": {"type": "object", "properties": {"a": {"type": "integer"}}, "anyOf": [{"type": "object", "properties": {}}]}}}),
            false,
        ),
    ] {
        provider.answer(anthropic_reply("m", &[text_part("```json\n{\"a\": 1}\n```")], stream));
        let reply = gateway
            .post(CHAT, asking("claude-opus-5", json!({"response_format": format, "stream": stream})))
            .await
            .expect(200);
        assert_sent(&provider.last().json(), &json!({"output_config": null}), &reply, "as an instruction");
        assert!(provider.last().json()["system"][0]["text"].as_str().unwrap().contains("JSON"));
        assert!(
            reply.text().contains(r#""content":"{\"a\": 1}""#) && !reply.text().contains('`'),
            "{}",
            reply.text()
        );
    }
}

#[tokio::test]
async fn the_older_form_of_tools_works_both_ways() {
    let (gateway, provider) = on_claude("").await;
    provider.answer(anthropic_reply(
        "m",
        &[json!({"type": "tool_use", "id": "t", "name": "f", "input": {"a": 1}})],
        false,
    ));
    let called = json!({"role": "assistant", "function_call": {"name": "f", "arguments": "{\"a\":1}"}});
    let messages = json!([message("user", "Hi"), called, {"role": "function", "name": "f", "content": "R"}]);
    let reply = gateway
        .post(CHAT, asking("claude-opus-5", json!({"functions": [{"name": "f"}], "messages": messages})))
        .await;
    assert_has(&reply.json()["choices"][0]["message"], called);
    let sent = provider.last().json();
    assert_eq!(sent["messages"][1]["content"][0]["id"], sent["messages"][2]["content"][0]["tool_use_id"]);
    assert_has(&sent, json!({"tools": [{"name": "f"}], "tool_choice": {"disable_parallel_tool_use": true}}));
}

#[tokio::test]
async fn a_prompts_config_is_fitted_to_its_model_and_the_callers_own_fields_are_not() {
    let (gateway, provider) = pair().await;
    let config = json!({"max_tokens": 50, "temperature": 0.2, "service_tier": "flex"});
    gateway.create_with("a", "A", config.clone()).await;
    gateway.create_with("b", "B", json!({"service_tier": "standard_only"})).await;
    for (path, given, sent, warning) in [
        (CHAT, json!({"model": "gpt-4o"}), config, ""),
        (
            CHAT,
            json!({"model": "gpt-5"}),
            json!({"max_tokens": null, "max_completion_tokens": 50, "temperature": null}),
            "config: max_tokens was sent as",
        ),
        (
            CHAT,
            json!({"model": "gpt-5", "max_tokens": 9, "top_p": 0.5}),
            json!({"max_tokens": 9, "max_completion_tokens": null, "top_p": 0.5, "temperature": null}),
            "config: temperature",
        ),
        (CHAT, json!({"model": "gpt-5.2"}), json!({"temperature": 0.2}), "max_completion_tokens"),
        (
            "/v1/responses",
            json!({"model": "gpt-5.2", "reasoning": {"effort": "low"}}),
            json!({"temperature": null, "max_output_tokens": 50}),
            "temperature",
        ),
        (
            "/v1/messages",
            json!({"model": "claude-opus-4-7"}),
            json!({"temperature": null, "service_tier": null, "max_tokens": 50}),
            "service_tier",
        ),
        (
            CHAT,
            json!({"model": "gpt-4o", "prompt_id": "b"}),
            json!({"service_tier": "default"}),
            "service_tier",
        ),
    ] {
        let reply = gateway.post(path, merged(json!({"prompt_id": "a"}), given)).await.expect(200);
        assert_sent(&provider.last().json(), &sent, &reply, warning);
    }
}
