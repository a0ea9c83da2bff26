//! Splits that end by themselves.

use crate::support::*;

/// Makes calls, each followed by `then`, until the label has no split. Gives the history.
async fn until_it_ends(gateway: &Gateway, then: impl AsyncFn(Message)) -> Value {
    eventually("the guard", async || {
        for _ in 0..20 {
            then(gateway.say(PRODUCTION).await).await;
        }
        (gateway.get("/rollouts").await["data"] == json!([])).then_some(())
    })
    .await;
    gateway.history("a").await
}

fn refusal() -> Answer {
    Answer::json(400, r#"{"error": {"message": "No."}}"#)
}

fn is_candidates(reply: &Message) -> bool {
    reply.header("x-promptgate-prompt-version") == Some("2")
}

#[tokio::test]
async fn a_bad_version_goes_to_ten_percent_and_is_withdrawn_and_the_history_says_why() {
    let ((gateway, provider), receiver) = (pair_with_two_versions("").await, Provider::start().await);
    provider.answer_where("Two", refusal());
    gateway
        .api("POST", "/webhooks", json!({"url": receiver.url, "events": ["label.rolled_back"]}))
        .await
        .expect(201);
    assert!(
        gateway
            .run("prompt rollout start a production 2")
            .await
            .ok()
            .contains("v1 90% + v2 10%; guarded on error_rate")
    );
    gateway.protect("a", "production").await;
    gateway.say(PRODUCTION).await;
    let status = gateway.run("prompt rollout status a").await.ok();
    assert!(status.contains("error_rate") && status.contains("undecided"), "{status}");

    let history = until_it_ends(&gateway, async |_| ()).await;
    let evidence = json!({"metric": "error_rate", "verdict": "worse", "baseline": {"version": 1, "value": 0.0}, "candidate": {"version": 2, "value": 1.0}});
    let withdrawal = json!({"action": "rolled_back", "actor": "guard", "to_version": 1, "to_split": null, "evidence": evidence, "rolled_back_from_event_id": history[1]["id"]});
    assert_has(&history, json!([withdrawal, {"action": "moved", "actor": "admin"}, {"action": "created"}]));
    assert!(history[0]["evidence"]["worse_by_at_least"].as_f64().unwrap() > 0.5);
    assert!(
        gateway
            .run("prompt history a")
            .await
            .ok()
            .contains("The candidate is worse: error_rate is 100.0% in")
    );
    let delivery = eventually("the webhook", async || receiver.seen().pop()).await.json();
    assert_has(
        &delivery,
        json!({"type": "label.rolled_back", "data": {"actor": "guard", "details": {"evidence": evidence}}}),
    );
    gateway.run("prompt rollback a production").await.fails(2, "rolled it back already, to v1");
    for _ in 0..40 {
        gateway.say(PRODUCTION).await.expect(200);
    }
}

#[tokio::test]
async fn the_command_line_keeps_a_rollouts_steps_and_says_what_is_amiss() {
    let (gateway, _provider) = pair_with_two_versions("").await;
    for (rest, status, cause) in [
        ("latest 2", 1, "cannot be moved"),
        ("2", 1, "'2' cannot be a label"),
        ("prod 2", 3, "`promptgate prompt label`"),
    ] {
        gateway.run(&format!("prompt rollout start a {rest}")).await.fails(status, cause);
    }
    gateway.run("prompt rollout start a production 2 --steps 50 --tolerance 0.2").await.ok();
    let changed = gateway.run("prompt rollout start a production 2 --guard cost --json").await.json();
    assert_has(&changed["guard"], json!({"metric": "cost", "steps": [50]}));
    assert_ne!(changed["guard"]["tolerance"], 0.2);
    assert!(gateway.run("prompt rollout status").await.ok().contains("No call has named this label"));
}

#[tokio::test]
async fn a_good_version_climbs_its_steps_and_an_approval_covers_them() {
    let (gateway, _provider) = pair_with_two_versions("").await;
    gateway.protect("a", "production").await;
    let editor = gateway.key(json!({"name": "ed", "role": "editor"})).await;
    let guard =
        json!({"metric": "error_rate", "tolerance": 0.3, "min_calls": 10, "steps": [20, 50, 75, 100]});
    let asked = gateway.split("a", 30, guard).bearer(&editor).await.expect(202).json();
    gateway.run(&format!("approvals approve {}", asked["approval_id"].as_str().unwrap())).await.ok();
    let history = until_it_ends(&gateway, async |_| ()).await;
    let step = |weight: u32| json!({"actor": "guard", "approved_by": "admin", "to_split": {"split": [{"weight": 100 - weight}, {"weight": weight}]}});
    let promotion =
        json!({"actor": "guard", "to_version": 2, "to_split": null, "evidence": {"verdict": "no_worse"}});
    assert_has(&history, json!([promotion, step(75), step(50), {"actor": "ed"}, {}]));
}

#[tokio::test]
async fn each_metric_withdraws_and_any_guard_also_watches_errors() {
    let dear = Answer::json(200, COMPLETION.replace(":10,", ":100,"));
    for (guard, answer, cause) in [
        (json!({"metric": "cost"}), Some(dear), "cost"),
        (json!({"metric": "score:good", "steps": [100]}), None, "score:good"),
        (json!({"metric": "score:rude", "direction": "lower"}), None, "score:rude"),
        (json!({"metric": "latency"}), Some(refusal()), "error_rate"),
    ] {
        let (gateway, provider) = pair_with_two_versions("prices.m = { input = 1, output = 2 }").await;
        answer.into_iter().for_each(|answer| provider.answer_where("Two", answer));
        gateway.split("a", 50, guard).await.expect(200);
        let score = async |reply: Message| {
            gateway.score(&reply, "good", !is_candidates(&reply)).await.expect(201);
            gateway.score(&reply, "rude", if is_candidates(&reply) { 4.5 } else { 1.5 }).await.expect(201);
        };
        assert_has(
            &until_it_ends(&gateway, score).await[0],
            json!({"to_version": 1, "evidence": {"metric": cause}}),
        );
    }
}

#[tokio::test]
async fn evidence_outlasts_a_crash_and_is_only_of_the_calls_that_the_split_chose() {
    let (mut gateway, _provider) = pair_with_two_versions("").await;
    let event_id =
        gateway.split("a", 50, json!({"metric": "latency"})).await.expect(200).json()["event_id"].take();
    let prompt_id = gateway.get("/prompts/a").await["id"].take();
    let calls = |number: u32, split: &Value| {
        let used = json!({"id": prompt_id, "name": "a", "version": 1 + number % 2, "label": "production", "link": "id", "split": split});
        json!({"id": id_at(now_ms()), "status": 200, "latency_us": (1 + number % 2) * (1_000_000 + number), "prompts": [used]})
    };
    gateway.stop("KILL").await;
    gateway.write_journal(
        1,
        (0..40)
            .map(|number| calls(number, &event_id))
            .chain((0..100).map(|number| calls(number, &Value::Null))),
    );
    let mut gateway = gateway.start().await;
    gateway.await_calls(140).await;
    assert_has(
        &gateway.get("/rollouts").await["data"][0]["evidence"][0],
        json!({"candidate": {"count": 20}, "verdict": "undecided"}),
    );

    gateway.stop("KILL").await;
    gateway.write_journal(9, (0..20).map(|number| calls(number, &event_id)));
    let gateway = gateway.start().await;
    let evidence = eventually("the guard", async || {
        Some(gateway.history("a").await[0]["evidence"].take()).filter(Value::is_object)
    })
    .await;
    assert_has(&evidence, json!({"metric": "latency", "candidate": {"count": 30}}));
    assert!((evidence["candidate"]["value"].as_f64().unwrap() - 2000.0).abs() < 1.0);
    assert!((evidence["worse_by_at_least"].as_f64().unwrap() - 1.0).abs() < 0.01);
}

#[tokio::test]
async fn a_guard_leaves_alone_what_people_have_moved_or_not_approved() {
    let (gateway, _provider) = pair_with_two_versions("").await;
    let guard = json!({"metric": "score:good", "tolerance": 0.5, "min_calls": 10, "steps": [100]});
    let mut scored = Vec::new();
    for name in ["a", "moved", "protected"] {
        if name != "a" {
            gateway.create(name, "One").await;
            gateway.add_version(name, "Two").await;
        }
        gateway.split(name, 50, guard.clone()).await.expect(200);
        for _ in 0..80 {
            scored.push((name, gateway.say(&format!("@@@prompt:{name}|production@@@")).await));
        }
    }
    gateway.set_label("moved", "production", 2).await.expect(200);
    gateway.protect("protected", "production").await;
    // The first prompt is scored last, so that its promotion shows that the guard has seen the others' evidence.
    for (name, reply) in scored.iter().rev() {
        gateway.score(reply, "good", *name != "moved" || !is_candidates(reply)).await.expect(201);
    }
    eventually("the guard", async || (gateway.history("a").await[0]["actor"] == "guard").then_some(())).await;
    for name in ["moved", "protected"] {
        assert_eq!(gateway.history(name).await[0]["actor"], "admin");
    }
    assert_has(
        &gateway.get("/rollouts").await["data"],
        json!([{"prompt_name": "protected", "evidence": [{"verdict": "no_worse"}, {}]}]),
    );
}

#[tokio::test]
async fn clients_that_give_up_count_against_a_version_and_so_do_errors_before_a_promotion() {
    let (mut gateway, _provider) = pair_with_two_versions("").await;
    let guard = json!({"metric": "cost", "steps": [100]});
    let event_id = gateway.split("a", 50, guard).await.expect(200).json()["event_id"].take();
    let prompt_id = gateway.get("/prompts/a").await["id"].take();
    let call = |number: u32, outcome: &str, status: u16| {
        let used =
            json!({"id": prompt_id, "name": "a", "version": 1 + number % 2, "link": "id", "split": event_id});
        json!({"id": id_at(now_ms()), "outcome": outcome, "status": status, "cost": 1000, "prompts": [used]})
    };
    gateway.stop("TERM").await;
    gateway.write_journal(
        1,
        (0..80).map(|number| call(number, "ok", 200)).chain((0..2).map(|_| call(1, "cancelled", 499))),
    );
    let mut gateway = gateway.start().await;
    gateway.await_calls(82).await;
    // It has looked by the time that another rollout, begun after this one, has ended.
    gateway.create("b", "One").await;
    gateway.add_version("b", "Two").await;
    gateway
        .split("b", 50, json!({"metric": "error_rate", "tolerance": 0.9, "min_calls": 1, "steps": [100]}))
        .await
        .expect(200);
    eventually("the guard", async || {
        gateway.say("@@@prompt:b|production@@@").await;
        (gateway.history("b").await[0]["actor"] == "guard").then_some(())
    })
    .await;
    assert_has(
        &gateway.get("/rollouts").await["data"],
        json!([{"evidence": [{"verdict": "no_worse"}, {"verdict": "undecided"}]}]),
    );
    gateway.run("prompt rollback b production").await.ok();
    assert_eq!(
        gateway.history("b").await[0]["to_split"]["guard"],
        json!({"metric": "error_rate", "tolerance": 0.9, "min_calls": 1})
    );

    gateway.stop("TERM").await;
    gateway.write_journal(9, (0..30).map(|_| call(1, "cancelled", 499)));
    let gateway = gateway.start().await;
    eventually("the guard", async || {
        (gateway.history("a").await[0]["action"] == "rolled_back").then_some(())
    })
    .await;
}
