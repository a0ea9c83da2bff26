//! What is recorded of a call, and finding it again.

use crate::support::*;

#[tokio::test]
async fn a_record_has_every_fact_and_all_three_bodies() {
    let (gateway, provider) = pair().await;
    gateway.create("tone", "Be kind.").await;
    let support = gateway.create("support", "Help {{user}}. @@@prompt:tone|v1@@@").await;
    gateway.create("legal", "No advice.").await;
    let request = json!({"model": "m", "messages": [message("user", "@@@prompt:legal@@@ @@@prompt:tone@@@")], "prompt_id": "support", "prompt_label": "production"});
    let headers = [
        ("x-promptgate-agent", "bot"),
        ("x-promptgate-user", "Zoë"),
        ("x-promptgate-session", "s1"),
        ("x-promptgate-variables", r#"{"user":"Ada"}"#),
    ];
    let reply = headers
        .iter()
        .fold(gateway.post(CHAT, request.clone()).bearer(ADMIN_KEY), |request, (name, value)| {
            request.header(name, value)
        })
        .await;
    let prompt =
        json!({"id": support["id"], "name": "support", "version": 1, "label": "production", "link": "id"});
    assert_has(
        &gateway.record(&reply).await,
        json!({
            "id": reply.header("x-promptgate-call-id"), "project": "default", "key": "admin", "agent": "bot", "user": "Zoë", "session": "s1",
            "endpoint": CHAT, "provider": "upstream", "model": "m", "stream": false, "status": 200, "outcome": "ok", "attempts": 1, "ttft_ms": null,
            "input_tokens": 19, "output_tokens": 10, "cached_input_tokens": 0, "cache_write_tokens": 0, "reasoning_tokens": 0, "usage_source": "provider",
            "cost": null, "prompt_hash": support["content_hash"], "fingerprint": null, "prompt": prompt,
            "prompts": [prompt, {"name": "tone", "label": null, "link": "reference"}, {"name": "legal", "label": "latest", "link": "reference"}],
            "bodies": {
                "request": {"text": request.to_string(), "truncated": false}, "header_variables": r#"{"user":"Ada"}"#,
                "forwarded": {"text": provider.last().text()}, "reply": {"text": COMPLETION},
            },
        }),
    );
}

#[tokio::test]
async fn a_large_body_is_cut_and_marked() {
    const KEPT: usize = 256 << 10;
    let (gateway, provider) = pair_with(&format!("record.body_bytes = {KEPT}")).await;
    gateway.create("small", "S").await;
    gateway.create("large", "L".repeat(300_000)).await;
    for text in [
        "x".repeat(300_000),
        format!("@@@prompt:small@@@{}@@@prompt:small@@@", "x".repeat(300_000)),
        "@@@prompt:large@@@".to_owned(),
    ] {
        let bodies = gateway.record(&gateway.say(&text).await).await["bodies"].take();
        for (name, whole) in
            [("request", chat(&text).to_string()), ("forwarded", provider.last().text().to_owned())]
        {
            assert!(
                bodies[name]
                    == json!({"text": whole[..whole.len().min(KEPT)], "bytes": whole.len(), "truncated": whole.len() > KEPT}),
                "{name}"
            );
        }
    }
}

#[tokio::test]
async fn with_bodies_off_nothing_that_a_user_said_is_stored() {
    let (gateway, provider) = pair_with("record.bodies = false").await;
    gateway.create("a", "{{x}}").await;
    provider.answer(Answer::json(200, r#"{"text":"private reply"}"#));
    for messages in
        [json!([message("user", "private question")]), json!([message("system", "@@@prompt:a@@@")])]
    {
        let reply = gateway
            .post(CHAT, json!({"messages": messages, "prompt_variables": {"x": "private value"}}))
            .await;
        assert_eq!(gateway.record(&reply).await["bodies"], Value::Null);
    }
    assert!(!gateway.has_stored("private"));
    assert_has(
        &gateway.get("/prompts/discover?min_calls=1").await["data"],
        json!([{"preview": null, "call_count": 1}]),
    );
}

#[tokio::test]
async fn a_clients_strings_are_kept_short_and_clean() {
    let (gateway, _provider) = pair().await;
    let reply = gateway.post(CHAT, json!({"model": "é".repeat(1000), "user": "a\0b'); DROP TABLE calls; --", "messages": [message("user", "\0")]})).await;
    assert_has(
        &gateway.record(&reply).await,
        json!({"model": "é".repeat(256), "user": "a\u{fffd}b'); DROP TABLE calls; --"}),
    );
}

#[tokio::test]
async fn calls_are_filtered_and_paged_newest_first() {
    let (gateway, _provider) = pair().await;
    gateway.create("inner", "one").await;
    gateway.add_version("inner", "two").await;
    gateway.create("outer", "@@@prompt:inner|v1@@@").await;
    let mut records = Vec::new();
    for request in [
        gateway.say("@@@prompt:inner|v1@@@ @@@prompt:inner|v2@@@"),
        gateway.say("@@@prompt:outer@@@").header("x-promptgate-agent", "a&b"),
        gateway.say("Unregistered.").header("x-promptgate-session", "s"),
        gateway.say("@@@prompt:nobody@@@"),
        gateway.post(CHAT, json!({"model": "echo", "user": "u"})),
    ] {
        records.push(gateway.record(&request.await).await);
    }
    let fact = |index: usize, name: &str| records[index][name].as_str().unwrap();
    for (query, expected) in [
        (String::new(), vec![4, 3, 2, 1, 0]),
        ("prompt=inner".to_owned(), vec![1, 0]),
        ("prompt=inner&version=2".to_owned(), vec![0]),
        (format!("prompt={}", records[1]["prompt"]["id"].as_str().unwrap()), vec![1]),
        (format!("prompt_hash={}", sha256("one")), vec![0]),
        (format!("prompt_hash={}", sha256("Unregistered.")), vec![2]),
        (format!("cluster={}", fact(2, "fingerprint")), vec![2]),
        ("agent=a%26b".to_owned(), vec![1]),
        ("session=s".to_owned(), vec![2]),
        ("user=u&model=echo".to_owned(), vec![4]),
        ("outcome=rejected".to_owned(), vec![3]),
        (format!("from={}&to={}", fact(1, "started_at"), fact(3, "started_at")), vec![2, 1]),
        ("to=2020-01-01".to_owned(), vec![]),
    ] {
        let ids: Value = expected.into_iter().map(|index| fact(index, "id")).collect();
        assert_eq!(
            column(&gateway.all_pages(&format!("/calls?limit=1&{query}")).await, "id"),
            ids,
            "{query}"
        );
    }
    for query in ["outcome=fine", "from=yesterday", "promt=inner"] {
        gateway
            .api("GET", &format!("/calls?{query}"), Value::Null)
            .await
            .expect_error(400, "invalid_request");
    }
}

#[tokio::test]
async fn cost_keeps_the_kinds_of_token_apart() {
    let (gateway, provider) = pair_with("[prices.m]\ninput = 5\noutput = 25\ncache_write = 6.25\ncached_input = 0.5\n[prices.'upstream/free']\ninput = 0\noutput = 0\n[prices.half]\ninput = 1").await;
    let anthropic = json!({"input_tokens": 6, "cache_creation_input_tokens": 159_217, "output_tokens": 2745});
    let openai = json!({"prompt_tokens": 1000, "prompt_tokens_details": {"cached_tokens": 800}, "completion_tokens": 100, "completion_tokens_details": {"reasoning_tokens": 90}});
    for (model, usage, cost) in [
        ("m", &anthropic, json!(1.063_761_25)),
        ("m", &openai, json!(0.0039)),
        ("free", &openai, json!(0.0)),
        ("half", &openai, Value::Null),
        ("unknown", &openai, Value::Null),
    ] {
        provider.answer(Answer::json(200, json!({"usage": usage}).to_string()));
        assert_eq!(gateway.record(&gateway.post(CHAT, json!({"model": model})).await).await["cost"], cost);
    }
    assert_has(
        &gateway.get("/usage").await["totals"],
        json!({"total_cost": 1.067_661_25, "priced_count": 3, "call_count": 5}),
    );
}
