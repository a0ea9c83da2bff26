//! Test, playground and compare.

use crate::support::*;

#[tokio::test]
async fn a_test_sends_what_the_proxy_would() {
    let (gateway, provider) = pair_with("[prices.m]\ninput = 1.0\noutput = 2.0").await;
    gateway.create("tone", "Be kind.").await;
    let content = json!([message("system", "@@@prompt:tone@@@ {{user}} {{n}} {{gone}}"), {"type": "placeholder", "name": "history"}]);
    gateway.create_with("greet", content, json!({"model": "m", "maxTokens": 5, "note": "mine"})).await;
    gateway.add_version("greet", json!([message("system", "Newer")])).await;
    let (variables, messages) = (
        json!({"user": "Ada", "n": [1.50], "history": [message("user", "Hi")]}),
        json!([message("user", "Well?")]),
    );

    let test = json!({"label": "production", "variables": variables, "messages": messages});
    let result = gateway.api("POST", "/prompts/greet/test", test).await.expect(200).json();
    let tested = provider.last();
    let call = json!({"prompt_id": "greet", "prompt_label": "production", "prompt_variables": variables, "messages": messages});
    gateway.post(CHAT, call).await.expect(200);
    assert_eq!((tested.json(), &tested.line), (provider.last().json(), &provider.last().line));
    assert_eq!(tested.header("authorization"), None);
    assert_has(
        &result,
        json!({"output": "Hi", "model": "m", "tokens_in": 19, "tokens_out": 10, "cost": 0.000039, "version": 1, "finish_reason": "stop", "missing_variables": ["gone"]}),
    );
    assert!(result["latency_ms"].as_f64().unwrap() > 0.0);

    let falling = json!({"label": "nope", "fallback_to_latest": true, "model": "echo"});
    assert_eq!(
        gateway.api("POST", "/prompts/greet/test", falling).await.json()["warnings"],
        json!(["greet has no label nope and fell back to latest"])
    );
    let many: String = (0..500).map(|number| format!("{{{{variable_{number}}}}}")).collect();
    let falling =
        json!({"content": many + "@@@prompt:tone|nope@@@", "fallback_to_latest": true, "model": "echo"});
    assert_eq!(
        gateway.api("POST", "/prompts/playground", falling).await.json()["missing_variables"][499],
        "variable_499"
    );

    let other = json!({"model": "other", "config": {"max_tokens": 9}});
    gateway
        .api("POST", "/prompts/greet/test", other)
        .bearer("sk-own")
        .header("x-promptgate-key", ADMIN_KEY)
        .await
        .expect(200);
    assert_eq!(
        provider.last().json(),
        json!({"model": "other", "max_tokens": 9, "messages": [message("system", "Newer")]})
    );
    assert_eq!(provider.last().header("authorization"), Some("Bearer sk-own"));
}

#[tokio::test]
async fn trials_are_recorded_apart_from_production() {
    let (gateway, _provider) = pair().await;
    gateway.create("greet", "Hi {{user}}").await;
    for (path, body) in [
        ("/prompts/greet/test", json!({"model": "m"})),
        ("/prompts/playground", json!({"content": "Unregistered", "config": {"model": "m"}})),
        (
            "/prompts/playground/compare",
            json!({"model": "m", "variants": [{"content": "@@@prompt:greet@@@"}, {"prompt": "greet"}]}),
        ),
    ] {
        gateway.api("POST", path, body).await.expect(200);
    }
    eventually("the calls", async || {
        (gateway.get("/usage?source=playground").await["totals"]["call_count"] == 4).then_some(())
    })
    .await;
    assert_eq!(gateway.get("/usage").await["totals"]["call_count"], 0);
    assert_eq!(gateway.get("/usage?group_by=user").await["totals"]["call_count"], 0);
    assert_eq!(gateway.get("/prompts/greet/metrics").await["totals"]["call_count"], 0);
    for list in ["/calls", "/calls?prompt=greet", "/prompts/discover"] {
        assert_eq!(gateway.get(list).await["data"], json!([]), "{list}");
    }
    assert_eq!(
        column(&gateway.get("/calls?source=playground&prompt=greet").await["data"], "key"),
        json!(["admin", "admin", "admin"])
    );
    let metrics = gateway.metrics().await;
    let counted: Vec<_> = metrics
        .lines()
        .filter(|line| line.contains("_total") && !line.starts_with('#') && !line.ends_with(" 0"))
        .collect();
    assert_eq!(counted, [r#"promptgate_playground_calls_total{outcome="ok"} 4"#]);
}

#[tokio::test]
async fn variants_run_at_once_and_fail_alone() {
    let (gateway, provider) = pair().await;
    let held = provider.feed_as(Answer::chunked::<&str>("application/json", []));
    let variants = json!([
        {"content": "Slow", "model": "m"},
        {"content": "{{a}} {{b}}", "variables": {"b": "own"}},
        {"prompt": "missing"},
        {"content": "C", "config": {"model": "unreached"}, "label": "x"},
    ]);
    let body = json!({"variants": variants, "variables": {"a": "shared", "b": "shared"}, "model": "echo"});
    let comparing = tokio::spawn(gateway.api("POST", "/prompts/playground/compare", body).into_future());
    eventually("the second to end first", async || {
        gateway.get("/calls?source=playground").await["data"].get(0).map(drop)
    })
    .await;
    held.send(COMPLETION).await;
    drop(held);
    assert_has(
        &comparing.await.unwrap().expect(200).json()["results"],
        json!([
            {"output": "Hi", "version": null},
            {"output": "system: shared own", "model": "echo"},
            {"error": {"code": "prompt_not_found"}},
            {"error": {"code": "invalid_request"}},
        ]),
    );
    for count in [0, 11] {
        let body = json!({"variants": vec![json!({"content": "A"}); count], "model": "m"});
        gateway.api("POST", "/prompts/playground/compare", body).await.expect_error(400, "invalid_request");
    }
    assert_eq!(provider.seen().len(), 1);
}

#[tokio::test]
async fn a_providers_refusal_is_explained_and_a_client_that_leaves_cancels() {
    let (gateway, provider) = pair().await;
    let run = || gateway.api("POST", "/prompts/playground", json!({"content": "A", "model": "m"}));
    gateway
        .api("POST", "/prompts/playground", json!({"content": "A"}))
        .await
        .expect_error(400, "missing_model");
    provider.answer(Answer::json(401, r#"{"error": {"message": "Bad key sk-0123456789"}}"#));
    let reply = run().bearer("sk-0123456789").header("x-promptgate-key", ADMIN_KEY).await;
    assert!(reply.expect_error(424, "provider_error").ends_with("401: Bad key *************"));
    provider.answer(Answer::json(504, "Down"));
    assert!(run().await.expect_error(502, "provider_error").ends_with("Down"));

    let stalled = provider.stall();
    let running = tokio::spawn(run().into_future());
    eventually("the request", async || (provider.seen().len() == 3).then_some(())).await;
    running.abort();
    assert!(stalled.is_abandoned().await);
    eventually("its record", async || {
        gateway.get("/calls?source=playground&outcome=cancelled").await["data"].get(0).map(drop)
    })
    .await;
}

#[tokio::test]
async fn an_anthropic_provider_is_asked_in_its_own_dialect() {
    let provider = Provider::start().await;
    let gateway =
        Gateway::new(format!("[providers.claude]\nkind = 'anthropic'\nbase_url = '{}'", provider.url))
            .start()
            .await;
    let reply = json!({"content": [{"type": "text", "text": "A"}, {"type": "text", "text": "B"}], "stop_reason": "end_turn", "usage": {"input_tokens": 3, "output_tokens": 2}});
    provider.answer(Answer::json(200, reply.to_string()));
    let body = json!({"content": "Rules", "model": "haiku", "messages": [message("user", "Hi")]});
    assert_has(
        &gateway.api("POST", "/prompts/playground", body).await.json(),
        json!({"output": "AB", "tokens_in": 3}),
    );
    assert_eq!(provider.last().line, "POST /v1/messages");
    assert_has(&provider.last().json(), json!({"max_tokens": 4096, "system": [{"text": "Rules"}]}));
}
