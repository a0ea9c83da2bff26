//! Searching calls, their previews, and sessions.

use crate::support::*;

async fn found(gateway: &Gateway, words: &str) -> Value {
    let query = form_urlencoded::Serializer::new(String::new()).append_pair("search", words).finish();
    column(&gateway.get(&format!("/calls?{query}")).await["data"], "agent")
}

#[tokio::test]
async fn words_are_found_in_any_dialect_and_letter_case_and_only_in_what_was_said() {
    let (gateway, provider) = pair().await;
    answer_in_any_dialect(&provider, |serial, _| format!("Wunderbar{serial}"));
    gateway.create("a", "Expanded text").await;
    let long = format!("Beginning {} ending", "x ".repeat(200_000));
    for (agent, path, body) in [
        ("chat", CHAT, json!({"messages": [message("system", PRODUCTION), message("user", "Die Straße\nnach 東京")], "stream": true}).to_string()),
        ("responses", "/v1/responses", r#"{"input": "Caf\u00e9 100% \"red\" wine", "stream": true}"#.to_owned()),
        ("messages", "/v1/messages", json!({"system": [text_part("wine, red")], "messages": [message("user", "Hi")]}).to_string()),
        ("long", CHAT, json!({"messages": [message("user", long)]}).to_string()),
    ] {
        let body = body.replacen('{', r#"{"model": "zebra", "#, 1);
        gateway.request("POST", path).header("x-promptgate-agent", agent).body(body).await.expect(200);
    }
    for (words, agents) in [
        ("STRASSE 東京", json!(["chat"])),
        ("expanded wunderbar1", json!(["chat"])),
        ("CAFÉ 100% WUNDERBAR2", json!(["responses"])),
        ("red wine", json!(["messages", "responses"])),
        ("\"wine, red\"", json!(["messages"])),
        ("beginning", json!(["long"])),
        (" ", json!(["long", "messages", "responses", "chat"])),
        ("wine straße", json!([])),
        ("nnach", json!([])),
        ("zebra", json!([])),
        ("content", json!([])),
        ("assistant", json!([])),
        ("_", json!([])),
    ] {
        assert_eq!(found(&gateway, words).await, agents, "{words}");
    }
    let first = gateway.get("/calls?search=wine&limit=1&preview=true").await;
    let preview = json!({"messages": [{"role": "user", "text": "Hi"}], "reply": {"output": "Wunderbar3"}});
    assert_has(
        &first,
        json!({"data": [{"preview": preview}], "searched": {"call_count": 2, "complete": false, "back_to": first["data"][0]["started_at"]}}),
    );
    let rest =
        gateway.get(&format!("/calls?search=wine&cursor={}", first["next_cursor"].as_str().unwrap())).await;
    assert_has(
        &rest,
        json!({"data": [{"agent": "responses"}], "next_cursor": null, "searched": {"call_count": 2, "complete": true}}),
    );
    assert_eq!(gateway.get("/calls?search=wine&agent=chat").await["data"], json!([]));
    assert_eq!(
        gateway
            .api("GET", "/calls?search=wine", Value::Null)
            .header("x-promptgate-project", "other")
            .await
            .json()["data"],
        json!([])
    );
    gateway
        .api("GET", "/calls/export/csv?search=wine", Value::Null)
        .await
        .expect_error(400, "invalid_request");
    assert!(gateway.run("calls search café").await.ok().contains("Wunderbar2"));
}

#[tokio::test]
async fn tools_arguments_and_results_are_searched_and_shown_and_encoded_bytes_are_not() {
    let (gateway, provider) = pair().await;
    let patch = json!({"type": "custom_tool_call", "name": "apply_patch", "input": "Update main.rs"});
    provider.answer(Answer::json(
        200,
        json!({"output": [{"type": "local_shell_call", "action": {"command": ["pwd"]}}]}).to_string(),
    ));
    let result = json!({"type": "custom_tool_call_output", "output": r#"{"city": "Z\u00fcrich"}"#});
    let blocks = json!([
        {"type": "tool_use", "name": "find", "input": {"id": "ORD-77", "count": 1042}},
        {"type": "document", "source": {"type": "text", "data": "İstanbul\n  STRAẞE"}},
        {"type": "image", "source": {"type": "base64", "data": "refund".repeat(100)}},
    ]);
    for (agent, path, body) in [
        ("messages", "/v1/messages", json!({"model": "m", "messages": [message("assistant", blocks)]})),
        (
            "responses",
            "/v1/responses",
            json!({"model": "m", "input": [message("user", "Fix it"), patch, result]}),
        ),
    ] {
        let request = gateway.post(path, body).header("x-promptgate-agent", agent);
        request.header("x-promptgate-variables", &json!({"v": format!("{agent}-value")}).to_string()).await;
    }
    for (words, agents) in [
        ("ord-77 1042 \"istanbul straße\" messages-value", json!(["messages"])),
        ("main.rs ZÜRICH pwd", json!(["responses"])),
        ("refund", json!([])),
    ] {
        assert_eq!(found(&gateway, words).await, agents, "{words}");
    }
    let preview = json!({"messages": [{"role": "tool"}], "reply": {"tool_calls": [{"name": "local_shell"}]}});
    assert_has(&gateway.get("/calls?preview=true").await["data"][0]["preview"], preview);
}

#[tokio::test]
async fn a_session_is_a_timeline_with_tool_calls_versions_and_cost() {
    let (gateway, provider) = pair_with_two_versions(PRICED_MODEL).await;
    let call = json!({"id": "1", "type": "function", "function": {"name": "weather", "arguments": "{}"}});
    let asking = json!({"role": "assistant", "tool_calls": [call]});
    provider.answer_next([completion(asking.clone(), "tool_calls")]);
    let mut messages = vec![message("system", PRODUCTION), message("user", "Rain?")];
    for _ in 0..2 {
        let request = gateway.post(CHAT, json!({"model": "m", "messages": messages}));
        request.header("x-promptgate-session", "run/1?").header("x-promptgate-user", "ada").await.expect(200);
        messages.extend([asking.clone(), message("tool", "Dry")]);
    }
    gateway.say("No session").await.expect(200);
    let step = |role: &str, text: &str, reply: Value| json!({"prompt": {"version": 1}, "preview": {"messages": [{"role": role, "text": text}], "reply": reply}});
    let (session, cost) = (
        gateway.get("/sessions/run%2F1%3F").await,
        gateway.get("/prompts/a/metrics").await["totals"]["total_cost"].take(),
    );
    let summary = json!({"id": "run/1?", "user": "ada", "call_count": 2, "total_cost": cost});
    let steps = json!([
        step("user", "Rain?", json!({"tool_calls": [{"name": "weather"}]})),
        step("tool", "Dry", json!({"output": "Hi"}))
    ]);
    assert_has(&session, merged(summary.clone(), json!({"calls": steps, "next_cursor": null})));
    assert_has(&gateway.run("sessions list --json --user ada").await.json(), json!([summary]));
    assert!(gateway.run("sessions show run/1?").await.ok().contains("[tool call] weather({})"));
    assert_eq!(gateway.get("/sessions/run/1%3F").await, session);
    gateway.api("GET", "/sessions/none", Value::Null).await.expect_error(404, "session_not_found");
}

#[tokio::test]
async fn each_session_is_listed_once_however_its_calls_are_spread() {
    let (mut gateway, _provider) = pair().await;
    gateway.stop("TERM").await;
    // Many share a millisecond, and one has more calls than are read at once.
    let (start, session) =
        (now_ms() - 60_000, |number: i64| if number % 3 == 0 && number < 900 { number % 201 } else { 999 });
    let call = |number| json!({"id": id_at(start + number / 10), "session": session(number).to_string(), "endpoint": CHAT});
    gateway.write_journal(100, (0..2400).map(call));
    let gateway = gateway.start().await;
    gateway.await_calls(2400).await;
    let all = gateway.all_pages("/sessions?limit=1000").await;
    let counts =
        Vec::from_iter(all.as_array().unwrap().iter().map(|session| session["call_count"].as_u64().unwrap()));
    assert_eq!((counts.len(), counts[0], counts.iter().sum::<u64>()), (68, 2100, 2400));
    for limit in [1, 7] {
        assert_eq!(gateway.all_pages(&format!("/sessions?limit={limit}")).await, all);
    }
}

#[tokio::test]
async fn quotes_and_accents_match_however_they_were_typed() {
    let (gateway, _provider) = pair().await;
    gateway.say_all(["It’s apple juice from the cafe\u{301}", "Juice, apple"]).await;
    for words in ["%E2%80%9Capple+juice%E2%80%9D", "it%27s", "caf%C3%A9"] {
        assert_eq!(
            gateway.get(&format!("/calls?search={words}")).await["data"].as_array().unwrap().len(),
            1,
            "{words}"
        );
    }
}

#[tokio::test]
async fn a_session_says_how_many_agents_it_has() {
    let (gateway, _provider) = pair().await;
    for agent in ["planner", "writer", "planner"] {
        gateway
            .say("Hi")
            .header("x-promptgate-session", "s")
            .header("x-promptgate-agent", agent)
            .await
            .expect(200);
    }
    gateway.await_calls(3).await;
    assert_has(&gateway.get("/sessions/s").await, json!({"agent_count": 2, "user_count": 0}));
    assert!(gateway.run("sessions list").await.ok().contains("2 agents"));
}
