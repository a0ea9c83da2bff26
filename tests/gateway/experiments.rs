//! Running versions over a dataset.

use std::collections::HashSet;

use crate::support::*;

fn assert_none_repeats(provider: &Provider, except: usize) {
    let seen = provider.seen();
    assert_eq!(seen.len() - HashSet::<_>::from_iter(seen.iter().map(Message::text)).len(), except);
}

#[tokio::test]
async fn versions_are_compared_item_by_item_apart_from_production() {
    let (gateway, _provider) = evaluating("", 12).await;
    let same = json!({"items": [{"variables": {"word": "OK"}, "expected": "OK"}]});
    gateway.api("POST", "/datasets/d/items", same).await.expect(201);
    let production = async || {
        [
            gateway.get("/prompts/a/metrics").await,
            gateway.get("/prompts/judge/metrics").await,
            gateway.get("/usage").await,
            gateway.discovered().await,
        ]
    };
    let before = production().await;
    let experiment = gateway
        .experiment(json!({"versions": ["production", 2, "v3"], "evaluators": ["exact", "loud"]}))
        .await;
    let scores =
        |mean: f64| json!({"exact": {"count": 13, "missing": 0, "mean": mean}, "loud": {"mean": mean}});
    let version = |number: u32, mean| json!({"version": number, "scores": scores(mean), "total_cost": 0.377, "judge_cost": 0.377});
    let worse = json!({"baseline": 1, "candidate": 2, "difference": -0.923076923, "conclusion": "worse", "worse_count": 12});
    let same = json!({"candidate": 3, "difference": 0.0, "conclusion": "no_clear_difference"});
    assert_has(
        &experiment,
        json!({
            "status": "done", "call_count": 39, "done_count": 39, "total_cost": 2.262,
            "versions": [version(1, 1.0), version(2, 0.076923077), version(3, 1.0)], "comparisons": [worse, worse, same, same],
        }),
    );
    let tie = &experiment["comparisons"][2];
    assert!(tie["low"].as_f64() < Some(-0.1) && tie["high"].as_f64() > Some(0.1), "{tie}");
    assert_eq!(production().await, before);
    for source in ["experiment", "judge"] {
        assert_eq!(gateway.get(&format!("/usage?source={source}")).await["totals"]["call_count"], 39);
    }
    assert!(!gateway.metrics().await.contains(r#"prompt="a",version="2""#));
}

#[tokio::test]
async fn regressions_come_first_and_items_stay_as_they_were() {
    let (gateway, _provider) = evaluating("", 1).await;
    let item = |word: &str, expected: Value| json!({"variables": {"word": word}, "expected": expected});
    let items = [
        item("SAME", json!("SAME")),
        item("better", json!("better")),
        item("unscored", Value::Null),
        item("worse", json!("WORSE")),
    ];
    gateway.dataset("mixed", json!(items)).await;
    let [first, second] = [
        gateway.experiment(json!({"dataset": "mixed"})).await,
        gateway.experiment(json!({"dataset": "mixed"})).await,
    ];
    assert!(first["warnings"][0].as_str().unwrap().contains("'exact' cannot score 1 of 4 items"), "{first}");
    gateway.api("DELETE", "/datasets/mixed", Value::Null).await.expect(204);
    gateway.api("DELETE", &experiment_path(&first), Value::Null).await.expect(204);
    let results = gateway.all_pages(&format!("{}/results?limit=1", experiment_path(&second))).await;
    assert_eq!(
        column(&column(&column(&results, "item"), "variables"), "word"),
        json!(["worse", "unscored", "better", "SAME"])
    );
    assert_eq!(column(&results, "change"), json!([-1.0, null, 1.0, 0.0]));
    assert_eq!(column(&results[0]["outputs"], "output"), json!(["WORSE", "worse"]));

    assert_eq!(gateway.database().await.number("count(*)", "FROM snapshot_items").await, 4);
    gateway.api("DELETE", &experiment_path(&second), Value::Null).await.expect(204);
    assert_eq!(gateway.database().await.number("count(*)", "FROM snapshot_items").await, 0);
}

#[tokio::test]
async fn repeats_do_not_narrow_the_interval_as_new_items_would() {
    let (gateway, _provider) = evaluating("", 3).await;
    let [once, often] =
        [gateway.experiment(json!({})).await, gateway.experiment(json!({"repeats": 10})).await];
    assert_eq!(often["versions"][1]["scores"]["exact"]["count"], 30);
    assert_eq!(often["comparisons"], once["comparisons"]);
    assert_eq!(often["comparisons"][0]["conclusion"], "no_clear_difference");
}

#[tokio::test]
async fn items_fill_the_prompt_however_they_were_made() {
    let (gateway, provider) = evaluating("", 1).await;
    let picture = json!({"type": "input_image", "image_url": "https://pictures.example/a.png"});
    for (index, (item, sent)) in [
        (json!({"variables": {"WORD": "x"}}), json!([message("system", "Say x")])),
        (
            json!({"variables": {"Word": "no", "word": "x"}, "messages": [message("user", "Q")]}),
            json!([message("system", "Say x"), message("user", "Q")]),
        ),
        (
            json!({"variables": {"word": "x"}, "messages": [message("system", format!("{PRODUCTION}!"))]}),
            json!([message("system", "Say x!")]),
        ),
        (
            json!({"variables": {"word": picture}, "messages": [message("user", PRODUCTION)]}),
            json!([{"content": [{"text": "Say "}, {"type": "image_url"}]}]),
        ),
    ]
    .into_iter()
    .enumerate()
    {
        gateway.dataset(&format!("d{index}"), json!([item])).await;
        let experiment = gateway.experiment(json!({"versions": [2], "dataset": format!("d{index}")})).await;
        assert_eq!(experiment["missing_variables"], json!([]));
        assert_has(&provider.last().json()["messages"], sent);
    }
}

#[tokio::test]
async fn the_cost_is_stated_first_and_the_cap_holds_with_judges_included() {
    let (gateway, provider) = evaluating("", 10).await;
    let estimate = async |more| {
        gateway.request_experiment(merged(more, json!({"dry_run": true}))).await.expect(200).json()
    };
    let (plain, twice, judged) = (
        estimate(json!({})).await,
        estimate(json!({"repeats": 2})).await,
        estimate(json!({"evaluators": ["loud"]})).await,
    );
    let [cost, twice, judged] =
        [&plain, &twice, &judged].map(|plan| plan["estimated_cost"].as_f64().unwrap());
    assert!(cost > 0.0 && (twice - 2.0 * cost).abs() < 1e-9 && judged > cost, "{cost} {twice} {judged}");
    assert_has(&plain, json!({"id": null, "status": "planned", "call_count": 20}));
    assert!(provider.seen().is_empty() && gateway.get("/experiments").await["data"] == json!([]));

    let path = gateway.start_experiment(json!({"evaluators": ["loud"], "max_cost": 0.21})).await;
    assert_has(
        &gateway.await_end(&path).await,
        json!({"status": "capped", "done_count": 4, "total_cost": 0.203}),
    );
    gateway.api("POST", &format!("{path}/resume"), Value::Null).await.expect(202);
    assert_has(&gateway.await_end(&path).await, json!({"status": "capped", "total_cost": 0.203}));
    gateway.api("POST", &format!("{path}/resume"), json!({"max_cost": 2})).await.expect(202);
    assert_has(
        &gateway.await_end(&path).await,
        json!({"status": "done", "done_count": 20, "total_cost": 1.16}),
    );
    assert_eq!(provider.seen().len(), 40);
    gateway.api("POST", &format!("{path}/resume"), Value::Null).await.expect_error(409, "experiment_done");
}

#[tokio::test]
async fn a_keys_limits_apply_and_its_end_stops_the_experiment() {
    let (gateway, provider) = evaluating("", 10).await;
    let poor = gateway.key(json!({"name": "poor", "role": "editor", "limits": {"daily_budget": 0.05}})).await;
    let started =
        gateway.request_experiment(json!({"concurrency": 1})).bearer(&poor).await.expect(202).json();
    let ended = gateway.await_end(&experiment_path(&started)).await;
    assert_has(&ended, json!({"status": "capped", "done_count": 2}));
    assert!(ended["error"].as_str().unwrap().contains("daily budget"), "{ended}");

    let key = gateway.api("POST", "/keys", json!({"name": "k", "role": "editor"})).await.json();
    let stalled = provider.stall();
    let started = gateway
        .request_experiment(json!({"concurrency": 1}))
        .bearer(key["key"].as_str().unwrap())
        .await
        .expect(202)
        .json();
    provider.await_requests(3).await;
    gateway.api("DELETE", &format!("/keys/{}", key["id"].as_str().unwrap()), Value::Null).await.expect(204);
    assert!(stalled.is_abandoned().await);
    assert_has(
        &gateway.await_end(&experiment_path(&started)).await,
        json!({"status": "cancelled", "done_count": 0}),
    );
}

#[tokio::test]
async fn a_429_pauses_every_call_and_loses_no_score() {
    let (gateway, provider) = evaluating("retry.attempts = 1", 10).await;
    let (mut limited_until, mut refused) = (None, 0);
    provider.answer_with(move |request| {
        let until = *limited_until
            .get_or_insert_with(|| std::time::Instant::now() + std::time::Duration::from_millis(900));
        if std::time::Instant::now() >= until {
            return model(request);
        }
        refused += 1;
        // Only the calls that were already open may come before the pause is over.
        Answer::json(if refused <= 4 { 429 } else { 400 }, "{}").header("retry-after", "1")
    });
    let version = json!({"error_count": 0, "scores": {"exact": {"count": 10}}});
    assert_has(
        &gateway.experiment(json!({})).await,
        json!({"status": "done", "versions": [version, version]}),
    );
}

#[tokio::test]
async fn a_failed_call_has_no_score_and_no_key_is_kept() {
    let (gateway, provider) = evaluating("", 2).await;
    provider.answer_with(|request| match request.text().contains("w0") {
        true => Answer::json(
            401,
            json!({"error": {"message": format!("Bad {}", request.header("authorization").unwrap())}})
                .to_string(),
        ),
        false => model(request),
    });
    let request = gateway.request_experiment(json!({"versions": [1]})).header("x-promptgate-key", ADMIN_KEY);
    let experiment = gateway
        .await_end(&experiment_path(&request.bearer("sk-callers-own-key-1").await.expect(202).json()))
        .await;
    assert_has(
        &experiment["versions"],
        json!([{"error_count": 1, "scores": {"exact": {"count": 1, "missing": 1, "mean": 1.0}}}]),
    );
    assert!(
        gateway.results(&experiment).await[0]["outputs"][0]["error"]
            .as_str()
            .unwrap()
            .starts_with("Bad Bearer ***")
    );
    assert!(!gateway.has_stored("sk-callers-own-key-1"));
}

#[tokio::test]
async fn a_cancelled_experiment_drops_its_open_calls_and_can_go_on() {
    let (gateway, provider) = evaluating("", 5).await;
    let stalled = provider.stall();
    let path = gateway.start_experiment(json!({})).await;
    eventually("the progress", async || (gateway.get(&path).await["done_count"] == 8).then_some(())).await;
    gateway.api("DELETE", &path, Value::Null).await.expect_error(409, "experiment_running");
    assert_eq!(
        gateway.api("POST", &format!("{path}/cancel"), Value::Null).await.json()["status"],
        "cancelled"
    );
    assert!(stalled.is_abandoned().await);
    gateway.api("POST", &format!("{path}/resume"), Value::Null).await.expect(202);
    assert_has(&gateway.await_end(&path).await, json!({"status": "done", "done_count": 10}));
    assert_none_repeats(&provider, 1);
    let actions = gateway.get("/audit?action=experiment.*").await["data"].take();
    assert_eq!(
        column(&actions, "action"),
        json!(["experiment.resumed", "experiment.cancelled", "experiment.started"])
    );
}

#[tokio::test]
async fn an_experiment_survives_a_stop_or_a_kill_and_repeats_only_the_open_call() {
    for signal in ["TERM", "KILL"] {
        let (mut gateway, provider) = evaluating("", 6).await;
        let path = gateway.start_experiment(json!({"evaluators": ["loud"], "max_cost": 0.25})).await;
        gateway.await_end(&path).await;
        let stalled = provider.stall();
        gateway.api("POST", &format!("{path}/resume"), json!({"max_cost": 1})).await.expect(202);
        provider.await_requests(9).await;
        gateway.stop(signal).await;
        drop(stalled);
        let gateway = gateway.start().await;
        let experiment = gateway.await_end(&path).await;
        assert_has(
            &experiment,
            json!({"status": "done", "done_count": 12, "total_cost": 0.696, "comparisons": [{"count": 6}]}),
        );
        assert_none_repeats(&provider, 1);
    }
}

#[tokio::test]
async fn one_that_cannot_resume_by_itself_says_why() {
    let (mut gateway, provider) = evaluating("", 2).await;
    let with_own_key =
        |request: Request| request.header("x-promptgate-key", ADMIN_KEY).bearer("sk-callers-own-key-1");
    let _stalled = provider.stall();
    let own =
        experiment_path(&with_own_key(gateway.request_experiment(json!({"concurrency": 1}))).await.json());
    provider.await_requests(1).await;
    let _stalled = provider.stall();
    let changed = gateway.start_experiment(json!({"concurrency": 1, "evaluators": ["loud"]})).await;
    provider.await_requests(2).await;
    gateway.api("PUT", "/evaluators/loud", json!({"kind": "json"})).await.expect(200);
    gateway.stop("KILL").await;
    let gateway = gateway.start().await;
    for (path, cause) in [(&own, "provider key"), (&changed, "'loud' has been changed")] {
        let ended = gateway.await_end(path).await;
        assert!(
            ended["status"] == "interrupted" && ended["error"].as_str().unwrap().contains(cause),
            "{ended}"
        );
    }
    with_own_key(gateway.api("POST", &format!("{own}/resume"), Value::Null)).await.expect(202);
    assert_eq!(gateway.await_end(&own).await["status"], "done");
    assert_eq!(provider.last().header("authorization"), Some("Bearer sk-callers-own-key-1"));
}

#[tokio::test]
async fn more_experiments_than_slots_wait_their_turn() {
    let ((gateway, provider), mut running) = (evaluating("", 1).await, Vec::new());
    for count in 1..=8 {
        running.push((provider.stall(), gateway.start_experiment(json!({})).await));
        provider.await_requests(count).await;
    }
    let waiting = gateway.start_experiment(json!({})).await;
    assert_eq!(provider.seen().len(), 8);
    gateway.api("POST", &format!("{}/cancel", running[0].1), Value::Null).await.expect(200);
    assert_eq!(gateway.await_end(&waiting).await["status"], "done");
}

#[tokio::test]
async fn what_cannot_run_says_why() {
    let (gateway, provider) = evaluating("", 1).await;
    gateway.create("modelless", "Hi").await;
    gateway.api("POST", "/datasets", json!({"name": "empty"})).await.expect(201);
    for (more, status, code, cause) in [
        (json!({"versions": []}), 400, "invalid_request", "1 to 10"),
        (json!({"versions": [1, "production"]}), 400, "invalid_request", "twice"),
        (json!({"versions": [1, 9]}), 404, "version_not_found", "9"),
        (json!({"versions": [1.5]}), 400, "invalid_request", "number or a label"),
        (json!({"repeats": 26}), 400, "invalid_request", "1 to 25"),
        (json!({"concurrency": 0}), 400, "invalid_request", "`concurrency`"),
        (json!({"dataset": "empty"}), 400, "dataset_empty", "no items"),
        (json!({"dataset": "nothing"}), 404, "dataset_not_found", "nothing"),
        (json!({"evaluators": ["nothing"]}), 404, "evaluator_not_found", "nothing"),
        (json!({"prompt": "modelless", "versions": [1]}), 400, "missing_model", "v1 has none"),
        (json!({"model": "unpriced", "max_cost": 1}), 400, "price_unknown", "no price"),
        (json!({"max_cost": 0}), 400, "invalid_request", "first call"),
        (json!({"max_cost": -1}), 400, "invalid_request", "`max_cost`"),
    ] {
        let message = gateway.request_experiment(more).await.expect_error(status, code);
        assert!(message.contains(cause), "{message}");
    }
    assert!(provider.seen().is_empty());
}

#[tokio::test]
async fn a_backup_has_datasets_evaluators_experiments_and_gates() {
    let gateway = Gateway::new("").on_sqlite().start().await;
    gateway.set_up_evaluation(3).await;
    let experiment = experiment_path(&gateway.experiment(json!({"model": "echo"})).await);
    gateway.run("prompt gate a production --dataset d --evaluator exact --min 1").await.ok();
    gateway.run("backup copy.db").await.ok();
    let restored = Gateway::new("")
        .on_database(&format!("sqlite://{}", gateway.path("copy.db").display()))
        .start()
        .await;
    for path in [
        "/datasets/d/items",
        "/evaluators",
        "/prompts/a/labels/production/gate",
        &experiment,
        &format!("{experiment}/results"),
    ] {
        assert_eq!(restored.get(path).await, gateway.get(path).await, "{path}");
    }
}

#[tokio::test]
async fn what_failed_or_hit_a_quota_is_tried_again_and_nothing_else_is() {
    let quota =
        r#"{"error": {"message": "Pay up.", "type": "insufficient_quota", "code": "insufficient_quota"}}"#;
    for (status, body, wait, end) in [
        (429, "{}", "3600", "capped"),
        (429, quota, "1", "capped"),
        (401, "{}", "1", "done"),
        (200, "<html>", "1", "done"),
        (200, r#"{"choices": []}"#, "1", "done"),
    ] {
        let (gateway, provider) = evaluating("retry.attempts = 1", 3).await;
        provider.answer_with(move |request| match request.text().contains("w2") {
            true => Answer::json(status, body).header("retry-after", wait),
            false => model(request),
        });
        let path = gateway.start_experiment(json!({"versions": [1], "concurrency": 1})).await;
        let scored = |count: u32| json!([{"scores": {"exact": {"count": count, "mean": 1.0}}}]);
        assert_has(&gateway.await_end(&path).await, json!({"status": end, "versions": scored(2)}));
        provider.answer_with(model);
        gateway.api("POST", &format!("{path}/resume"), Value::Null).await.expect(202);
        assert_has(&gateway.await_end(&path).await, json!({"status": "done", "versions": scored(3)}));
        assert_eq!(provider.seen().len(), 4);
    }
}

#[tokio::test]
async fn only_one_long_reply_goes_over_the_cap_also_after_a_resume() {
    let (gateway, provider) = evaluating("", 20).await;
    let mut count = 0;
    provider.answer_with(move |_| {
        count += 1;
        let usage = json!({"prompt_tokens": 1, "completion_tokens": if count <= 3 { 1 } else { 2000 }});
        Answer::json(200, json!({"choices": [{"message": {"content": "A"}}], "usage": usage}).to_string())
    });
    let path = gateway.start_experiment(json!({"max_cost": 0.5})).await;
    assert_has(&gateway.await_end(&path).await, json!({"status": "capped", "total_cost": 2.007}));
    gateway.api("POST", &format!("{path}/resume"), json!({"max_cost": 4})).await.expect(202);
    assert_has(&gateway.await_end(&path).await, json!({"status": "capped", "total_cost": 2.007}));
}

#[tokio::test]
async fn a_resume_asks_again_a_judge_whose_reply_was_paid_for_and_unreadable() {
    let (gateway, provider) = evaluating("", 2).await;
    provider.answer_with(
        |request| if request.text().contains("Judge") { saying("Lovely.") } else { model(request) },
    );
    let path = gateway.start_experiment(json!({"versions": [1], "evaluators": ["loud"]})).await;
    assert_eq!(gateway.await_end(&path).await["versions"][0]["scores"]["loud"]["missing"], 2);
    provider.answer_with(model);
    assert!(gateway.api("POST", &format!("{path}/resume"), json!({})).await.status < 300);
    let version = gateway.await_end(&path).await["versions"][0].take();
    assert_has(&version["scores"]["loud"], json!({"count": 2, "missing": 0}));
    assert_eq!((provider.seen().len(), &version["judge_cost"]), (6, &json!(0.116)));
}

#[tokio::test]
async fn a_short_wait_after_a_429_is_not_hidden_from_the_other_calls() {
    let (gateway, provider) = evaluating("", 1).await;
    provider.answer_next([Answer::json(429, "{}").header("retry-after-ms", "10")]);
    assert_eq!(
        gateway.experiment(json!({"versions": [1]})).await["versions"][0]["scores"]["exact"]["count"],
        1
    );
    gateway.get("/usage").await;
    let calls = gateway.get("/calls?source=experiment").await;
    assert_eq!(column(&calls["data"], "status"), json!([200, 429]));
}
