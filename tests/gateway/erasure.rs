//! Erasing one end user's data.

use crate::support::*;

fn trip(user: &str, number: u32) -> Value {
    let system = format!(
        "You plan weekend trips for people who like to walk.\nTraveller: {user}-name-{number}\nSuggest three things."
    );
    json!({"model": "m", "stop": [format!("{user}-stop")], "messages": [message("system", system), message("user", format!("{user}-question-{number}"))]})
}

fn as_user(request: Request, user: &str) -> Request {
    request.header("x-promptgate-user", user).header("x-promptgate-session", &format!("{user}-session"))
}

async fn erase(gateway: &Gateway, user: &str) -> Value {
    gateway.api("POST", "/erasures", json!({"user": user})).await.expect(200).json()
}

/// Everything that the API, the tables and the files have.
async fn assert_forgotten(gateway: &Gateway, word: &str) {
    let mut texts = vec![gateway.get("/prompts/discover?min_calls=1").await.to_string()];
    for source in ["proxy", "replay", "experiment", "judge"] {
        texts.push(gateway.get(&format!("/usage?group_by=user&source={source}")).await.to_string());
        for call in gateway.all_pages(&format!("/calls?source={source}")).await.as_array().unwrap() {
            texts.push(gateway.get(&format!("/calls/{}", call["id"].as_str().unwrap())).await.to_string());
        }
    }
    if is_postgres_run() {
        let mut database = gateway.database().await;
        for table in database.texts("tablename::text", "FROM pg_tables WHERE schemaname = 'public'").await {
            texts.extend(database.texts("row_to_json(t)::text", &format!("FROM {table} t")).await);
        }
    }
    if let Some(clickhouse) = gateway.clickhouse() {
        eventually("the deletion", async || (!clickhouse.has_stored(word)).then_some(())).await;
    }
    let hex = String::from_iter(word.bytes().map(|byte| format!("{byte:02x}")));
    assert_eq!(texts.iter().find(|text| text.contains(word) || text.contains(&hex)), None);
    assert!(!gateway.has_stored(word));
}

#[tokio::test]
async fn a_user_is_gone_from_everything_and_others_and_the_totals_stay() {
    let (gateway, _provider) = evaluating("", 1).await;
    gateway.run("prompt score a loud --sample 1").await.ok();
    let mut named = Vec::new();
    for (number, user) in (0..8).zip(["bob", "zelda"].into_iter().cycle()) {
        as_user(gateway.post(CHAT, trip(user, number)), user).await.expect(200);
        let body =
            json!({"model": "prompt:a|production", "prompt_variables": {"word": format!("{user}{number}")}});
        named.push(gateway.record(&as_user(gateway.post(CHAT, body), user).await).await["id"].take());
    }
    for _ in 0..3 {
        as_user(gateway.say("Remember that zelda is allergic to shellfish, and never suggest it."), "zelda")
            .await
            .expect(200);
    }
    let cached = async |user: &str| {
        let request = as_user(gateway.say(&format!("Say {user}")), user).header("x-promptgate-cache", "600");
        request.await.header("x-promptgate-cache").unwrap().to_owned()
    };
    assert_eq!([cached("zelda").await, cached("bob").await, cached("zelda").await], ["miss", "miss", "hit"]);
    as_user(gateway.say("Say elsewhere"), "bob")
        .header("x-promptgate-project", "other")
        .bearer(ADMIN_KEY)
        .await
        .expect(200);
    gateway.await_live_scores("a", 8).await;
    gateway.api("POST", "/datasets/d/items", json!({"call_ids": named})).await.expect(201);
    let experiment = gateway.experiment(json!({"evaluators": ["loud"]})).await;
    let replay =
        gateway.api("POST", "/replays", json!({"prompt": "a", "version": 2})).await.expect(202).json();
    let replay = format!("/replays/{}", replay["id"].as_str().unwrap());
    gateway.await_end(&replay).await;
    let totals = async || {
        [
            gateway.get("/usage?group_by=model,prompt").await,
            gateway.get("/usage?group_by=user").await["totals"].take(),
            gateway.get("/prompts/a/metrics").await,
        ]
    };
    let before = totals().await;

    let printed = gateway.run("erase zelda --yes").await.ok();
    assert!(printed.contains("and 4 dataset items"), "{printed}");
    assert_forgotten(&gateway, "zelda").await;
    assert_forgotten(&gateway, "ZELDA").await;
    assert_eq!(totals().await, before);
    assert_has(
        &gateway.get("/usage?group_by=user").await["groups"],
        json!([{"user": null, "call_count": 13}, {"user": "bob", "call_count": 9}]),
    );
    assert_has(
        &gateway.get(&format!("/calls/{}", named[1].as_str().unwrap())).await,
        json!({"erased": true, "bodies": null, "cost": 0.029}),
    );
    assert_eq!(gateway.get("/calls?search=bob-question").await["data"].as_array().unwrap().len(), 4);
    assert_eq!(gateway.get("/datasets/d").await["item_count"], 5);
    assert_eq!(gateway.results(&experiment).await.as_array().unwrap().len(), 5);
    let results = gateway.get(&format!("{replay}/results")).await.to_string();
    assert!(results.contains("bob6") && !results.to_lowercase().contains("zelda"));
    assert_eq!([cached("bob").await, cached("zelda").await], ["hit", "miss"]);

    // Discovery goes on with what it has in memory, and must not write the old values back.
    for number in 8..12 {
        as_user(gateway.post(CHAT, trip("bob", number)), "bob").await.expect(200);
    }
    assert!(gateway.discovered().await.to_string().contains("You plan weekend trips"));
    assert_eq!(erase(&gateway, "zelda").await["call_count"], 1);
    assert_forgotten(&gateway, "zelda").await;
    erase(&gateway, "bob").await;
    assert_eq!(
        gateway.api("GET", "/calls", Value::Null).header("x-promptgate-project", "other").await.json()["data"]
            [0]["user"],
        "bob"
    );
}

#[tokio::test]
async fn a_call_that_is_open_or_in_a_journal_is_erased_and_a_later_one_is_not() {
    let (mut gateway, provider) = pair().await;
    let (waiting, feed) = (id_at(now_ms()), provider.feed());
    let open = as_user(gateway.post(CHAT, merged(trip("zelda", 1), json!({"stream": true}))), "zelda");
    let (open, ()) = tokio::join!(open.open(), feed.send(delta("Hello, zelda")));
    assert_eq!(erase(&gateway, "zelda").await["call_count"], 0);
    feed.send(DONE).await;
    drop(feed);
    open.rest().await.unwrap();
    gateway.await_calls(1).await;

    gateway.stop("TERM").await;
    let call = json!({"id": waiting, "user": "zelda", "endpoint": CHAT, "fingerprint": "0123456789abcdef", "request": "zelda's secret"});
    gateway.write_journal(100, [call]);
    let gateway = gateway.start().await;
    gateway.await_calls(2).await;
    assert_forgotten(&gateway, "zelda").await;
    assert_eq!(gateway.record(&as_user(gateway.say("Back again"), "zelda").await).await["user"], "zelda");
}

#[tokio::test]
async fn an_experiment_on_the_users_items_is_stopped_and_can_go_on_without_them() {
    let (gateway, provider) = evaluating("", 2).await;
    let body = json!({"model": "prompt:a|production", "prompt_variables": {"word": "zelda"}});
    let call = gateway.record(&as_user(gateway.post(CHAT, body), "zelda").await).await;
    gateway.api("POST", "/datasets/d/items", json!({"call_ids": [call["id"]]})).await.expect(201);
    let _stalled = provider.stall();
    let path = gateway.start_experiment(json!({"concurrency": 1})).await;
    provider.await_requests(2).await;
    erase(&gateway, "zelda").await;
    gateway.api("POST", &format!("{path}/resume"), Value::Null).await.expect(202);
    assert_has(&gateway.await_end(&path).await, json!({"status": "done", "done_count": 4}));
    assert_eq!(provider.seen().iter().filter(|request| request.text().contains("zelda")).count(), 1);
    gateway.api("POST", "/erasures", json!({"user": " "})).await.expect_error(400, "invalid_request");
}
