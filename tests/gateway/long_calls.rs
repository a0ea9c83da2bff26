//! Agents' calls, which are large and repeat their history.

use crate::support::*;

async fn stored_bytes(gateway: &Gateway) -> u64 {
    gateway.database().await.number("coalesce(sum(length(packed)), 0)", "FROM call_bodies").await
}

#[tokio::test]
async fn a_long_conversation_is_kept_whole_in_a_twentieth_of_what_was_sent() {
    let (gateway, _provider) = pair().await;
    gateway.create("a", "You fix code.").await;
    let (mut messages, mut sent, mut kept) = (vec![message("system", "")], 0, Vec::new());
    for turn in 0..120 {
        // The start changes on every turn, and the rest hardly compresses.
        messages[0] = message("system", format!("{PRODUCTION} This is turn {turn}."));
        messages.push(message(
            "user",
            String::from_iter((0..140).map(|line| sha256(&format!("{turn} {line}")) + " ")),
        ));
        let body = json!({"model": "m", "messages": messages}).to_string();
        sent += body.len() as u64;
        let reply = gateway.request("POST", CHAT).body(body.clone()).await.expect(200);
        // Each turn is stored by itself, as it would be with a real model.
        gateway.await_calls(turn + 1).await;
        kept.extend([0, 60, 119].contains(&turn).then_some((reply, body)));
    }
    let stored = stored_bytes(&gateway).await;
    println!("{sent} bytes sent, {stored} stored");
    assert!(kept[2].1.len() > 1_000_000 && stored < sent / 20);
    for (reply, body) in &kept {
        let bodies = gateway.record(reply).await["bodies"].take();
        assert!(
            bodies["request"]["text"] == **body
                && bodies["forwarded"]["text"] == body.replace(PRODUCTION, "You fix code.")
        );
    }
    let word = sha256("119 139");
    assert_eq!(
        gateway.get(&format!("/calls?search={word}&limit=1")).await["data"][0]["id"],
        kept[2].0.header("x-promptgate-call-id").unwrap()
    );
}

#[tokio::test]
async fn a_call_of_several_megabytes_outlives_a_kill_and_is_replayed_and_evaluated() {
    let (mut gateway, provider) = evaluating("", 1).await;
    let history = "Many words. ".repeat(500_000);
    let body = json!({"model": "prompt:a|production", "prompt_variables": {"word": "w"}, "messages": [message("user", &*history)]});
    let lock = gateway.lock_database().await;
    let reply = gateway.post(CHAT, body).await.expect(200);
    gateway.stop("KILL").await;
    lock.close().await;
    let gateway = gateway.start().await;
    let call = gateway.record(&reply).await;
    let replay =
        gateway.api("POST", "/replays", json!({"prompt": "a", "version": 2})).await.expect(202).json();
    gateway.await_end(&format!("/replays/{}", replay["id"].as_str().unwrap())).await;
    assert!(
        provider.last().json()["messages"] == json!([message("system", "Say w"), message("user", &*history)])
    );
    gateway.api("POST", "/datasets/d/items", json!({"call_ids": [call["id"]]})).await.expect(201);
    assert_eq!(
        gateway.experiment(json!({"versions": [1]})).await["versions"][0]["scores"]["exact"]["count"],
        2
    );
}

#[tokio::test]
async fn erasure_and_retention_remove_shared_content_and_leave_the_others() {
    let (mut gateway, _provider) = pair().await;
    gateway.stop("TERM").await;
    let text = Prose(1).sentences(2000);
    let callers = [
        (9, "ada", "default"),
        (0, "ada", "default"),
        (0, "ada", "default"),
        (0, "bob", "default"),
        (0, "ada", "other"),
    ];
    let calls = callers.map(|(days, user, project)| json!({"id": id_at(now_ms() - days * DAY_MS), "user": user, "project": project, "request": text}));
    gateway.write_journal(1, calls.clone());
    let gateway = gateway.start().await;
    gateway.await_calls(4).await;
    let before = stored_bytes(&gateway).await;
    let assert_copies_left = async |gateway: &Gateway, count: u64| {
        assert_eq!((4.0 * stored_bytes(gateway).await as f64 / before as f64).round() as u64, count);
        for call in &calls[3..] {
            let request =
                gateway.api("GET", &format!("/calls/{}", call["id"].as_str().unwrap()), Value::Null);
            assert!(
                request.header("x-promptgate-project", call["project"].as_str().unwrap()).await.json()["bodies"]
                    ["request"]["text"]
                    == text
            );
        }
    };
    gateway.write("config.toml", "log_level = 'debug'\nrecord.retention_days = 7");
    let gateway = gateway.restart().await;
    eventually("the sweep", async || gateway.log().contains("deleted what had expired").then_some(())).await;
    assert_copies_left(&gateway, 3).await;
    let erased_after = now_ms();
    gateway.api("POST", "/erasures", json!({"user": "ada"})).await.expect(200);
    assert_copies_left(&gateway, 2).await;

    // The user comes back with the same text, and then a call from before the erasure arrives late.
    let back = gateway.request("POST", CHAT).header("x-promptgate-user", "ada");
    let body = json!({"model": "m", "messages": [message("user", &*text)]}).to_string();
    let reply = back.body(body.clone()).await.expect(200);
    gateway.record(&reply).await;
    let mut gateway = gateway;
    gateway.stop("TERM").await;
    let late = id_at(erased_after);
    gateway.write_journal(900, [json!({"id": late, "user": "ada", "request": body})]);
    let gateway = gateway.start().await;
    gateway.await_calls(6).await;
    eventually("the erasure", async || {
        (gateway.get(&format!("/calls/{late}")).await["erased"] == true).then_some(())
    })
    .await;
    assert!(gateway.record(&reply).await["bodies"]["request"]["text"] == body);
}

#[tokio::test]
async fn an_erasure_finds_the_chunks_of_a_day_that_is_partly_due() {
    let (mut gateway, _provider) = pair().await;
    gateway.stop("TERM").await;
    let id = id_at((now_ms() - 7 * DAY_MS) / DAY_MS * DAY_MS);
    gateway.write_journal(1, [json!({"id": id, "user": "ada", "request": Prose(1).sentences(2000)})]);
    let gateway = gateway.start().await;
    gateway.await_calls(1).await;
    gateway
        .write("config.toml", "log_level = 'debug'\n[record]\nretention_days = 7\ncall_retention_days = 7");
    let gateway = gateway.restart().await;
    eventually("the sweep", async || gateway.log().contains("deleted what had expired").then_some(())).await;
    gateway.api("POST", "/erasures", json!({"user": "ada"})).await.expect(200);
    assert_eq!(stored_bytes(&gateway).await, 0);
}

#[tokio::test]
async fn long_calls_that_do_not_fit_memory_together_are_all_added_to_a_dataset() {
    let (gateway, _provider) =
        pair_with("limits.in_flight_bytes = 4000000\nlimits.request_bytes = 1000000").await;
    for seed in 0..9 {
        gateway
            .post(CHAT, json!({"model": "m", "messages": [message("user", Prose(seed).sentences(6000))]}))
            .await
            .expect(200);
    }
    gateway.await_calls(9).await;
    gateway.run("dataset add-calls d").await.ok();
    assert_eq!(gateway.get("/datasets/d").await["item_count"], 9);
}

#[tokio::test]
async fn each_kind_of_key_is_masked_in_a_long_request_and_nothing_else_is() {
    const CALLER_KEY: &str = "sk-caller-0123456789";
    let (gateway, provider) = pair().await;
    let (history, gateway_key) =
        (Prose(1).sentences(2000), gateway.key(json!({"name": "app", "role": "app"})).await);
    let member = |value: &str| format!(r#"{{"authorization_token": "{value}"}}"#);
    let keys = [ADMIN_KEY, CALLER_KEY, &gateway_key].map(|key| [key.to_owned(), "*".repeat(key.len())]);
    let quoted = keys.map(|texts| texts.map(|text| json!(text).to_string()));
    let harmless = [0, 1].map(|_| r#"{"api_key": 1, "note": "authorization"}"#.to_owned());
    for [sent, kept] in quoted.into_iter().chain([[member("secret"), member("******")], harmless]) {
        let body = |extra: &str| {
            format!(r#"{{"model": "m", "messages": [{}], "extra": {extra}}}"#, message("user", &*history))
        };
        let request = gateway.request("POST", CHAT).header("authorization", &format!("Bearer {CALLER_KEY}"));
        let reply = request.body(body(&sent)).await.expect(200);
        assert!(provider.last().text() == body(&sent), "{sent}");
        assert!(gateway.record(&reply).await["bodies"]["request"]["text"] == body(&kept), "{sent}");
    }
}

#[tokio::test]
async fn long_and_short_calls_that_fill_several_journal_files_are_each_stored_whole() {
    let (gateway, _provider) = pair().await;
    gateway.create("a", "You fix code.").await;
    let (history, lock, mut sent) = (Prose(1).sentences(16_000), gateway.lock_database().await, Vec::new());
    for number in 0..120 {
        let length = Prose(number).below(history.len()) >> [0, 0, 3, 12][number as usize % 4];
        let body = json!({"model": "m", "messages": [message("system", PRODUCTION), message("user", &history[..length])]}).to_string();
        let request = gateway
            .request("POST", CHAT)
            .header("x-promptgate-user", ["ada", "bob", "cy"][number as usize % 3]);
        sent.push((request.body(body.clone()).await.expect(200), body));
    }
    assert!(gateway.path("data/journal/000000000002.journal").exists());
    lock.close().await;
    gateway.await_calls(120).await;
    for (reply, body) in sent {
        assert!(gateway.record(&reply).await["bodies"]["request"]["text"] == body);
    }
}
