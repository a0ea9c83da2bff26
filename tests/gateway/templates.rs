//! Variables and placeholders.

use crate::support::*;

#[tokio::test]
async fn the_proxy_and_compile_render_alike() {
    let (gateway, provider) = pair().await;
    gateway.create("inner", "<{{x}}>").await;
    let variables = json!({
        "x": "X", "user-name": "Ada", "a.b": "dot", "名前": "名", "html": "a<b && \"c\"\n\\", "a": "{{x}} @@@prompt:inner@@@", "empty": "",
        "number": 1.5, "yes": true, "nothing": null, "list": [1, "é", {"b": 1, "a": 2}],
    });
    let cases = [
        (r#"{"a":{"b":{}}} {{x}}"#, r#"{"a":{"b":{}}} X"#),
        ("{{html}}", "a<b && \"c\"\n\\"),
        ("{{number}} {{yes}} {{nothing}} {{list}}", r#"1.5 true null [1,"é",{"b":1,"a":2}]"#),
        (r"\{{x}} {{{x}}} {{{{x}}}}", r"\X {X} {{X}}"),
        ("{{user-name}} {{  x }} {{a.b}} {{名前}}[{{empty}}]", "Ada X dot 名[]"),
        (
            "{{}} {{a b}} {{#if x}} {{x} {{x|upper}} {{\nx}} {{x",
            "{{}} {{a b}} {{#if x}} {{x} {{x|upper}} {{\nx}} {{x",
        ),
        ("{{a}}", "{{x}} @@@prompt:inner@@@"),
        (r"@@@prompt:inner@@@ \@@@prompt:inner@@@", "<X> @@@prompt:inner@@@"),
    ];
    for (index, (template, rendered)) in cases.into_iter().enumerate() {
        let name = format!("case{index}");
        gateway.create(&name, template).await;
        let by_reference = json!({"messages": [message("system", format!("@@@prompt:{name}@@@"))], "prompt_variables": variables});
        for request in [by_reference, json!({"model": "m", "prompt_id": name, "prompt_variables": variables})]
        {
            let reply = gateway.post(CHAT, request).await.expect(200);
            assert_eq!(provider.last().json()["messages"][0]["content"], rendered);
            assert_eq!(reply.header("x-promptgate-missing-variables"), None);
        }
        let compiled = gateway
            .api("POST", &format!("/prompts/{name}/compile"), json!({"variables": variables}))
            .await
            .json();
        assert_has(&compiled, json!({"content": rendered, "missing_variables": [], "version": 1}));
    }
}

#[tokio::test]
async fn a_nested_prompt_resolves_through_every_entry_point() {
    let (gateway, provider) = pair().await;
    gateway.create("tone", "Be {{mood}}.").await;
    gateway.create_with("outer", "Help {{user}}. @@@prompt:tone|production@@@", json!({"model": "m"})).await;
    let resolved = "Help {{user}}. Be {{mood}}.";
    for request in [
        gateway.say("@@@prompt:outer@@@"),
        gateway.post(CHAT, json!({"prompt_id": "outer"})),
        gateway.post(CHAT, json!({"prompt": {"id": "outer"}})),
        gateway.post(CHAT, json!({"model": "prompt:outer"})),
        gateway.post(CHAT, json!({})).header("x-promptgate-prompt", "outer"),
    ] {
        request.await.expect(200);
        assert_eq!(provider.last().json()["messages"], json!([message("system", resolved)]));
    }
    let expected = json!({"content": resolved, "variables": ["user", "mood"]});
    assert_has(&gateway.get("/prompts/outer/resolve").await, expected.clone());
    assert_has(&gateway.api("POST", "/prompts/outer/compile", Value::Null).await.json(), expected);
}

#[tokio::test]
async fn variables_do_not_fill_the_callers_own_text() {
    let (gateway, provider) = pair().await;
    gateway.create("a", "{{x}}").await;
    gateway
        .post(
            CHAT,
            json!({"messages": [message("user", "{{x}} @@@prompt:a@@@")], "prompt_variables": {"x": "X"}}),
        )
        .await
        .expect(200);
    assert_eq!(provider.last().json(), json!({"messages": [message("user", "{{x}} X")]}));
}

#[tokio::test]
async fn a_missing_variable_stays_and_is_reported_or_in_strict_mode_refused() {
    let (gateway, provider) = pair().await;
    gateway.create("a", "{{ x }} {{é}} {{x}}").await;
    let reply = gateway.say("@@@prompt:a@@@").await.expect(200);
    assert_eq!(provider.last().json()["messages"][0]["content"], "{{ x }} {{é}} {{x}}");
    assert_eq!(reply.header("x-promptgate-missing-variables"), Some("x,%C3%A9"));
    assert_eq!(
        gateway.metric(r#"prompt_missing_variables_total{project="default",prompt="a",version="1"}"#).await,
        Some(1.0)
    );

    let refused = gateway.say("@@@prompt:a@@@").header("x-promptgate-strict", "true").await;
    assert!(refused.expect_error(400, "missing_variables").contains("'x', 'é'"));
    assert_has(&gateway.record(&refused).await, json!({"outcome": "rejected", "prompt": {"name": "a"}}));
    assert_eq!(provider.seen().len(), 1);

    let (strict, _provider) = pair_with("strict = true").await;
    strict.create("a", "{{x}}").await;
    strict
        .say("@@@prompt:a@@@")
        .header("x-promptgate-strict", "false")
        .await
        .expect_error(400, "missing_variables");
}

#[tokio::test]
async fn many_missing_variables_do_not_swell_the_headers() {
    let (gateway, _provider) = pair().await;
    gateway.create("a", (0..5000).map(|index| format!("{{{{v{index}}}}}")).collect::<String>()).await;
    let reply = gateway.say("@@@prompt:a@@@").await.expect(200);
    let listed = reply.header("x-promptgate-missing-variables").unwrap();
    assert!(listed.starts_with("v0,v1,") && listed.ends_with(",...") && listed.len() < 1000);
}

#[tokio::test]
async fn a_placeholder_takes_the_callers_messages_as_they_are() {
    let (gateway, provider) = pair().await;
    let placeholder = json!({"type": "placeholder", "name": "history"});
    gateway
        .create_with(
            "a",
            json!([message("system", "S"), placeholder, message("user", "{{q}}")]),
            json!({"model": "m"}),
        )
        .await;
    let ask = |history: Value| {
        gateway.post(CHAT, json!({"prompt_id": "a", "prompt_variables": {"q": "Q", "history": history}}))
    };

    let history = [
        message("user", "{{q}} @@@prompt:a@@@"),
        json!({"role": "assistant", "content": null, "tool_calls": []}),
    ];
    ask(json!(history)).await.expect(200);
    assert_eq!(
        provider.last().json()["messages"],
        json!([message("system", "S"), history[0], history[1], message("user", "Q")])
    );

    for (history, missing) in [(json!([]), None), (Value::Null, Some("history"))] {
        assert_eq!(ask(history).await.header("x-promptgate-missing-variables"), missing);
        assert_eq!(provider.last().json()["messages"], json!([message("system", "S"), message("user", "Q")]));
    }
    for wrong in [json!("text"), json!(["text"]), message("user", "alone")] {
        assert!(ask(wrong).await.expect_error(400, "invalid_request").contains("list of messages"));
    }
    assert_has(
        &gateway.get("/prompts/a/resolve").await,
        json!({"content": [{}, placeholder, {}], "variables": ["history", "q"]}),
    );
}

#[tokio::test]
async fn a_chat_prompt_replaces_the_message_that_refers_to_it() {
    let (gateway, provider) = pair().await;
    let shots = [message("user", "2+2"), json!({"role": "assistant", "content": "4", "name": "tutor"})];
    gateway.create("shots", json!(shots)).await;
    gateway
        .create("lesson", json!([message("system", "Teach."), message("user", "@@@prompt:shots@@@\n")]))
        .await;
    gateway.create("nothing", json!([{"type": "placeholder", "name": "none"}])).await;
    let (lesson, nothing) = (
        message("system", json!([{"type": "text", "text": " @@@prompt:lesson@@@"}])),
        message("user", "@@@prompt:nothing@@@"),
    );
    gateway
        .post(CHAT, json!({"messages": [nothing, lesson, nothing, message("user", "3+3"), nothing]}))
        .await
        .expect(200);
    assert_eq!(
        provider.last().json()["messages"],
        json!([message("system", "Teach."), shots[0], shots[1], message("user", "3+3")])
    );

    gateway
        .api("POST", "/prompts", json!({"name": "text", "content": "@@@prompt:shots@@@"}))
        .await
        .expect_error(400, "invalid_reference");
}
