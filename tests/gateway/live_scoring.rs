//! Evaluators that score production calls.

use crate::support::*;

async fn ask(gateway: &Gateway, word: &str) -> Message {
    gateway
        .post(
            CHAT,
            json!({"prompt_id": "a", "prompt_label": "production", "prompt_variables": {"word": word}}),
        )
        .await
}

#[tokio::test]
async fn calls_are_scored_after_they_end_and_only_productions() {
    let (gateway, provider) = evaluating("", 1).await;
    gateway.create_with("judge2", "Judge {{output}} | {{input}}", json!({"model": "m"})).await;
    gateway.evaluator(json!({"name": "j", "kind": "judge", "prompt": "judge2"})).await;
    let ran = gateway.run("prompt score a j --sample 1").await;
    assert!(ran.err.contains("no daily budget"), "{ran:?}");
    gateway.experiment(json!({})).await;
    provider.answer_next([Answer::json(400, "{}")]);
    ask(&gateway, "refused").await.expect(400);
    gateway.say("Shout unregistered").await.expect(200);

    provider.answer_next([Answer::events([delta("STREAM"), delta("ED"), DONE.to_owned()])]);
    let body = json!({"model": "m", "stream": true, "messages": [message("system", PRODUCTION), message("user", "Q")], "prompt_variables": {"word": "w"}});
    let reply = gateway.post(CHAT, body).await.expect(200);
    assert_has(
        &gateway.await_live_scores("a", 1).await,
        json!({"scored_count": 1, "failed_count": 0, "cost": 0.029}),
    );
    let score = json!({"name": "j", "value": false, "created_by": "evaluator", "reason": "I read STREAMED | word: w\n\nuser: Q"});
    assert_has(&gateway.record(&reply).await["scores"], json!([score]));
    assert_eq!(gateway.get("/usage?source=judge").await["totals"]["call_count"], 1);
    gateway.await_metric(r#"live_scores_total{result="scored"}"#, 1.0).await;

    gateway.api("DELETE", "/evaluators/j", Value::Null).await.expect_error(409, "evaluator_in_use");
    gateway.run("prompt score a j --off").await.ok();
    gateway.record(&ask(&gateway, "later").await).await;
    assert_eq!(gateway.database().await.number("count(*)", "FROM scoring_queue").await, 0);
}

#[tokio::test]
async fn a_share_is_sampled() {
    let (gateway, _provider) = evaluating("", 1).await;
    gateway.evaluator(json!({"name": "caps", "kind": "regex", "pattern": "^[A-Z]+$"})).await;
    gateway.run("prompt score a caps --sample 0.25").await.ok();
    for _ in 0..400 {
        ask(&gateway, "w").await.expect(200);
    }
    gateway.await_calls(400).await;
    let mut database = gateway.database().await;
    eventually("the queue", async || {
        (database.number("count(*)", "FROM scoring_queue").await == 0).then_some(())
    })
    .await;
    // That is five standard deviations on each side.
    let count = gateway.await_live_scores("a", 1).await["scored_count"].as_u64().unwrap();
    assert!((57..=143).contains(&count), "{count}");
    eventually("the scores", async || {
        (database.number("count(*)", "FROM scores WHERE millionths = 1000000").await == count).then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_daily_budget_holds_through_a_restart_and_failures_are_counted() {
    let (gateway, provider) = evaluating("retry.attempts = 1", 1).await;
    provider.answer_with(|request| {
        if request.text().contains("Judge BAD") { Answer::json(500, "{}") } else { model(request) }
    });
    gateway.run("prompt score a loud --sample 1 --daily-budget 0.1").await.ok();
    let failed = ask(&gateway, "bad").await;
    assert!(gateway.await_live_scores("a", 1).await["last_error"].as_str().unwrap().contains("answered 500"));
    assert_eq!(gateway.record(&failed).await["scores"], json!([]));
    for _ in 0..10 {
        ask(&gateway, "w").await.expect(200);
    }
    gateway.await_live_scores("a", 11).await;
    let gateway = gateway.restart().await;
    ask(&gateway, "w").await.expect(200);
    assert_has(
        &gateway.await_live_scores("a", 12).await,
        json!({"scored_count": 3, "failed_count": 1, "skipped_count": 8, "cost": 0.087}),
    );
    assert!(gateway.run("prompt score a").await.ok().contains("The daily budget is spent."));
}

#[tokio::test]
async fn a_queued_call_outlives_a_kill_and_a_slow_judge_delays_no_call() {
    let ((mut gateway, _provider), service) = (evaluating("", 1).await, Provider::start().await);
    service.answer(Answer::json(200, r#"{"score": 0.5}"#));
    gateway.evaluator(json!({"name": "own", "kind": "http", "url": service.url})).await;
    gateway.run("prompt score a own --sample 1").await.ok();
    let _stalled = service.stall();
    let first = ask(&gateway, "first").await.expect(200);
    service.await_requests(1).await;
    gateway.record(&ask(&gateway, "second").await.expect(200)).await;
    gateway.stop("KILL").await;
    let gateway = gateway.start().await;
    assert_eq!(gateway.await_live_scores("a", 2).await["scored_count"], 2);
    assert_has(&gateway.record(&first).await["scores"], json!([{"name": "own", "value": 0.5}]));
}

#[tokio::test]
async fn the_guard_withdraws_a_bad_version_of_a_hard_coded_prompt() {
    let (gateway, _provider) = evaluating("", 1).await;
    let text = |verb: &str, word: &str| {
        format!("{verb} this, so that everyone at the back of the hall can hear it: {word}")
    };
    gateway.create("hall", text("Shout", "{{word}}")).await;
    gateway.add_version("hall", text("Say", "{{word}}")).await;
    gateway.run("prompt intercept hall production").await.ok();
    gateway.run("prompt score hall loud --sample 1").await.ok();
    gateway.split("hall", 50, json!({"metric": "score:loud", "min_calls": 10})).await.expect(200);
    let mut number = 0;
    let event = eventually("the withdrawal", async || {
        number += 1;
        gateway.say(&text("Shout", &format!("w{number}"))).await.expect(200);
        Some(gateway.history("hall").await[0].take()).filter(|event| event["actor"] == "guard")
    })
    .await;
    assert_has(
        &event,
        json!({"action": "rolled_back", "to_version": 1, "to_split": null, "evidence": {"metric": "score:loud"}}),
    );
}

#[tokio::test]
async fn a_judge_is_compared_with_peoples_scores() {
    let (gateway, _provider) = evaluating("", 1).await;
    gateway.set_label("a", "production", 2).await.expect(200);
    gateway.run("prompt score a loud --sample 1").await.ok();
    let mut disputed = Vec::new();
    for (word, is_liked, times) in [("YES", true, 4), ("no", false, 3), ("YES", false, 2), ("no", true, 1)] {
        for _ in 0..times {
            let reply = ask(&gateway, word).await;
            gateway.score(&reply, "thumbs", is_liked).await.expect(201);
            gateway.score(&reply, "stars", if word == "YES" { 5 } else { 2 }).await.expect(201);
            disputed.extend(
                (is_liked != (word == "YES"))
                    .then(|| reply.header("x-promptgate-call-id").unwrap().to_owned()),
            );
        }
    }
    ask(&gateway, "unrated").await;
    gateway.await_live_scores("a", 11).await;
    disputed.reverse();
    let agreement = gateway.get("/evaluators/loud/agreement").await["data"].take();
    let thumbs = json!({"score": "thumbs", "count": 10, "agreement": 0.7, "too_lenient": 2, "too_strict": 1, "disagreements": disputed});
    assert_has(&agreement, json!([{"score": "stars", "agreement": null}, thumbs]));
    assert!(
        (agreement[1]["kappa"].as_f64().unwrap() - 0.4).abs() < 1e-9
            && agreement[0]["correlation"].as_f64() > Some(0.999),
        "{agreement}"
    );
}

#[tokio::test]
async fn what_cannot_be_scored_live_says_why() {
    for (config, evaluator, body, status, cause) in [
        ("record.bodies = false", "loud", json!({"sample": 1}), 409, "record.bodies = true"),
        ("", "exact", json!({"sample": 1}), 400, "needs an expected output"),
        ("", "correct", json!({"sample": 1}), 400, "needs an expected output"),
        ("", "loud", json!({"sample": 10}), 400, "from 0 to 1"),
        ("", "unpriced", json!({"sample": 1, "daily_budget": 1}), 400, "no price"),
    ] {
        let (gateway, _provider) = evaluating(config, 1).await;
        gateway
            .evaluator(
                json!({"name": "correct", "kind": "judge", "prompt": "judges/correctness", "model": "m"}),
            )
            .await;
        gateway
            .evaluator(json!({"name": "unpriced", "kind": "judge", "prompt": "judge", "model": "other"}))
            .await;
        let reply =
            gateway.api("PUT", &format!("/prompts/a/evaluators/{evaluator}"), body).await.expect(status);
        assert!(reply.text().contains(cause), "{reply:?}");
    }
}

#[tokio::test]
async fn a_persons_score_overrules_the_evaluators_of_that_name_and_both_are_compared() {
    let (gateway, _provider) = evaluating("", 1).await;
    gateway.run("prompt score a loud --sample 1").await.ok();
    let reply = ask(&gateway, "w").await;
    gateway.await_live_scores("a", 1).await;
    gateway.score(&reply, "loud", false).await.expect(201);
    assert_has(
        &gateway.record(&reply).await["scores"],
        json!([{"name": "loud", "value": false}, {"name": "loud (evaluator)", "value": true, "reason": "I read W"}]),
    );
    assert_has(
        &gateway.get("/evaluators/loud/agreement").await["data"],
        json!([{"count": 1, "too_lenient": 1}]),
    );
    assert_has(
        &gateway.get("/prompts/a/metrics").await["totals"]["scores"],
        json!({"loud": {"count": 1, "mean": 0.0}}),
    );
}
