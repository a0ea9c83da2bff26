//! Rerunning recorded calls with another version.

use crate::support::*;

async fn start(gateway: &Gateway, replay: Value) -> String {
    format!(
        "/replays/{}",
        gateway.api("POST", "/replays", replay).await.expect(202).json()["id"].as_str().unwrap()
    )
}

#[tokio::test]
async fn calls_are_rerun_with_their_own_variables_however_they_used_the_prompt() {
    let (gateway, _provider) = pair().await;
    gateway.create("a", "Please be polite when you greet {{user}} today.").await;
    gateway.create("sign", "Bye").await;
    gateway.create("outer", format!("{PRODUCTION} @@@prompt:sign|production@@@")).await;
    let with = |mut body: Value, user: &str| {
        (body["model"], body["prompt_variables"]) = (json!("echo"), json!({"user": user}));
        body
    };
    let by_header = gateway.post("/v1/responses", json!({"model": "echo", "input": "Hi", "stream": true}));
    let mut last = Message::default();
    for request in [
        gateway.post(CHAT, with(chat(PRODUCTION), "A")),
        gateway.post(CHAT, with(json!({"prompt_id": "a", "prompt_version": 1, "stream": true}), "B")),
        gateway.post("/v1/messages", with(json!({"system": "@@@prompt:outer@@@", "messages": []}), "C")),
        by_header.header("x-promptgate-prompt", "a").header("x-promptgate-variables", r#"{"user": "D"}"#),
        gateway.post(CHAT, with(chat("Please be polite when you greet \"E\" today."), "unused")),
        gateway.post("/v1/responses", with(json!({"prompt_id": "a", "conversation": "c"}), "F")),
    ] {
        last = request.await.expect(200);
    }
    gateway.record(&last).await;
    gateway.add_version("a", "Salute {{user}}!").await;
    gateway.add_version("sign", "Later").await;
    gateway.set_label("sign", "production", 2).await.expect(200);
    let before =
        (gateway.get("/prompts/a/metrics").await, gateway.get("/usage").await, gateway.discovered().await);

    let path = start(&gateway, json!({"prompt": "a", "version": 2})).await;
    let replay = gateway.await_end(&path).await;
    assert_has(
        &replay,
        json!({"status": "done", "call_count": 5, "done_count": 5, "replayed": {"error_count": 0}}),
    );
    assert!(replay["skipped"].to_string().contains("conversation"));
    let results = gateway.all_pages(&format!("{path}/results?limit=2")).await;
    for (pair, (old, new)) in results.as_array().unwrap().iter().zip([
        ("\"E\" today.", "\"E\"!"),
        ("D today.", "D!"),
        ("C today. Bye", "C! Bye"),
        ("B today.", "B!"),
        ("A today.", "A!"),
    ]) {
        let said = |side: &str| pair[side]["output"].as_str().unwrap();
        assert!(
            said("recorded").contains(&format!("greet {old}"))
                && said("replayed").contains(&format!("Salute {new}")),
            "{pair}"
        );
        assert_has(pair, json!({"recorded": {"version": 1}, "replayed": {"version": 2, "outcome": "ok"}}));
    }
    assert_eq!(
        (gateway.get("/prompts/a/metrics").await, gateway.get("/usage").await, gateway.discovered().await),
        before
    );
    assert_eq!(gateway.get("/usage?source=replay").await["totals"]["call_count"], 5);
    assert!(!gateway.metrics().await.contains(r#"prompt="a",version="2""#));
}

#[tokio::test]
async fn the_cost_is_stated_first_and_the_cap_holds() {
    let (gateway, provider) = pair_with_two_versions(PRICED_MODEL).await;
    gateway.say_all([PRODUCTION; 10]).await;
    gateway.add_version("a", "One".to_owned() + &" 12".repeat(40)).await;
    assert!(
        gateway
            .run("prompt replay a --against 2 --dry-run")
            .await
            .ok()
            .contains("10 calls with v2 is likely to cost $0.29")
    );
    assert!(gateway.run("prompt replay a --against 3 --last 1 --dry-run").await.ok().contains("$0.059"));
    gateway.run("prompt replay a --against 2").await.fails(2, "$0.29. Add --yes");
    assert_eq!(provider.seen().len(), 10);

    provider.answer_where(
        "Two",
        Answer::json(200, COMPLETION.replace(":10,", ":31,").replace("Hi", "Ahoy\\u001b[2J")),
    );
    let ran = gateway.run("prompt replay a --against 2 --max-cost 0.17").await;
    assert!(ran.err.contains("3 of 10 calls") && ran.err.contains("--max-cost"), "{ran:?}");
    assert!(ran.ok().lines().any(|line| line.starts_with("Hi ") && line.ends_with("| Ahoy\\u{1b}[2J")));
    let totals = json!({"status": "capped", "recorded": {"total_cost": 0.087}, "replayed": {"total_cost": 0.15, "output_tokens": 93}});
    assert_has(&gateway.get("/replays?prompt=a").await["data"], json!([totals]));
    assert_eq!(provider.seen().len(), 13);
}

#[tokio::test]
async fn a_plan_has_the_price_and_the_missing_variables_however_the_calls_used_the_prompt() {
    let text = "Please be polite when you greet {{user}} today.";
    let variables = json!({"user": "Ada"});
    for body in [
        json!({"model": "prompt:a|production", "messages": [], "prompt_variables": variables}),
        json!({"prompt_id": "a", "prompt_variables": variables}),
        chat(&text.replace("{{user}}", "Ada")),
    ] {
        let (gateway, _provider) = pair_with(PRICED_MODEL).await;
        gateway.create_with("a", text, json!({"model": "m"})).await;
        gateway.record(&gateway.post(CHAT, body).await.expect(200)).await;
        gateway.add_version("a", "Greet {{user}} in {{tone}}.").await;
        let plan = gateway.run("prompt replay a --against 2 --max-cost 1 --dry-run --json").await.json();
        assert!(
            plan["missing_variables"] == json!(["tone"]) && plan["estimated_cost"].as_f64() > Some(0.0),
            "{plan}"
        );
    }
}

#[tokio::test]
async fn a_replay_ends_when_it_is_cancelled_or_its_gateway_stops() {
    let (gateway, provider) = pair_with_two_versions(PRICED_MODEL).await;
    gateway.say_all([PRODUCTION; 3]).await;
    let stalled = provider.stall();
    let path = start(&gateway, json!({"prompt": "a", "max_cost": 1})).await;
    eventually("the call", async || (provider.seen().len() == 4).then_some(())).await;
    assert_has(&gateway.get(&path).await, json!({"status": "running", "done_count": 0}));
    gateway.api("POST", &format!("{path}/cancel"), Value::Null).await.expect(200);
    assert!(stalled.is_abandoned().await);

    let _stalled = provider.stall();
    let other = start(&gateway, json!({"prompt": "a", "max_cost": 1})).await;
    eventually("the call", async || (provider.seen().len() == 5).then_some(())).await;
    let gateway = gateway.restart().await;
    assert_eq!(
        [gateway.get(&path).await["status"].take(), gateway.get(&other).await["status"].take()],
        ["cancelled", "interrupted"]
    );
    assert_eq!(
        (provider.seen().len(), gateway.get("/usage?source=replay").await["totals"]["call_count"].take()),
        (5, json!(2))
    );
}

#[tokio::test]
async fn what_cannot_be_replayed_says_why() {
    for (config, replay, code, cause) in [
        ("record.bodies = false", json!({"prompt": "a"}), "nothing_to_replay", "not recorded"),
        ("", json!({"prompt": "a", "from_version": 2}), "nothing_to_replay", "none has used v2"),
        ("", json!({"prompt": "a", "max_cost": 1}), "price_unknown", "no price"),
        (PRICED_MODEL, json!({"prompt": "a", "max_cost": 0.001}), "invalid_request", "first call"),
        ("", json!({"prompt": "a", "last": 0}), "invalid_request", "`last`"),
    ] {
        let (gateway, _provider) = pair_with_two_versions(config).await;
        gateway.say_all([PRODUCTION]).await;
        assert!(gateway.api("POST", "/replays", replay).await.expect_error(400, code).contains(cause));
    }
}

#[tokio::test]
async fn what_production_held_back_is_held_back_again() {
    let (gateway, provider) = pair_with_two_versions("").await;
    gateway.create("secret", "Hidden").await;
    let key = gateway
        .key(json!({"name": "k", "role": "app", "expand": "system", "limits": {"models": ["m"]}}))
        .await;
    let messages = [message("system", PRODUCTION), message("user", "@@@prompt:secret@@@")];
    gateway.post(CHAT, json!({"model": "m", "messages": messages})).bearer(&key).await.expect(200);
    gateway
        .record(
            &gateway
                .post(CHAT, json!({"model": "dear", "messages": messages}))
                .bearer(&key)
                .await
                .expect(403),
        )
        .await;
    gateway.add_version("a", "Three {{new}}").await;
    let replay = gateway.await_end(&start(&gateway, json!({"prompt": "a"})).await).await;
    assert_has(
        &replay,
        json!({"done_count": 1, "missing_variables": ["new"], "skipped": {"its key's limits refused it": 1}}),
    );
    assert_eq!(
        column(&provider.last().json()["messages"], "content"),
        json!(["Three {{new}}", "@@@prompt:secret@@@"])
    );
}
