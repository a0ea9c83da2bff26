//! A gate holds on every path that can move a label.

use crate::support::*;

const GATE: &str = "/prompts/a/labels/production/gate";

async fn gated(evaluator: &str) -> (Gateway, Provider) {
    let (gateway, provider) = evaluating("retry.attempts = 1", 10).await;
    gateway.api("PUT", GATE, json!({"dataset": "d", "evaluator": evaluator, "min": 0.9})).await.expect(200);
    (gateway, provider)
}

async fn assert_refused(gateway: &Gateway, version: u32, cause: &str) {
    let message = gateway.set_label("a", "production", version).await.expect_error(409, "gate_not_passed");
    assert!(message.contains(cause), "{message}");
}

#[tokio::test]
async fn no_path_puts_an_untested_version_behind_the_label() {
    let (gateway, _provider) = gated("exact").await;
    let (label, before) = ("/prompts/a/labels/production", gateway.get("/prompts/a").await);
    let pushed =
        |more| merged(json!({"prompts": [{"name": "a", "content": "New", "labels": ["production"]}]}), more);
    for request in [
        gateway.set_label("a", "production", 2),
        gateway.api("PUT", &format!("{label}?force=true"), json!({"version": 2})),
        gateway.api("PUT", label, json!({"version": 2, "dry_run": true})),
        gateway.split("a", 1, Value::Null),
        gateway.api(
            "PUT",
            label,
            json!({"split": [{"version": 2, "weight": 1}, {"version": 1, "weight": 99}]}),
        ),
        gateway.api("POST", "/prompts/a/versions", json!({"content": "New", "labels": ["production"]})),
        gateway.api("POST", "/prompt-batch", pushed(json!({"move_labels": true}))),
        gateway.api("POST", "/prompt-batch", pushed(json!({"labels": ["production"], "dry_run": true}))),
        gateway
            .post("/api/public/v2/prompts", json!({"name": "a", "prompt": "New", "labels": ["production"]}))
            .bearer(ADMIN_KEY),
        gateway
            .request("PATCH", "/api/public/v2/prompts/a/versions/2")
            .json(&json!({"newLabels": ["production"]}))
            .bearer(ADMIN_KEY),
    ] {
        let reply = request.await.expect(409);
        assert!(reply.text().contains("has not passed"), "{reply:?}");
    }
    let mut archive = gateway.get("/registry").await["data"][0].take();
    archive["labels"][0]["version"] = 2.into();
    let imported = gateway
        .api("POST", "/registry", json!({"prompts": [archive], "move_labels": true}))
        .await
        .expect(200);
    assert!(imported.text().contains(r#""labels_left":["production"]"#), "{imported:?}");
    assert_eq!(gateway.get("/prompts/a").await, before);

    gateway.api("DELETE", label, Value::Null).await.expect(204);
    let gateway = gateway.restart().await;
    assert_refused(&gateway, 2, "no experiment has scored it").await;
    gateway.set_label("a", "staging", 2).await.expect(200);
    gateway.run("prompt gate a production --off").await.ok();
    gateway.set_label("a", "production", 2).await.expect(200);
}

#[tokio::test]
async fn only_a_finished_experiment_on_the_current_items_and_evaluator_passes() {
    let (gateway, provider) = gated("loud").await;
    let judged = |more| merged(json!({"versions": [2, 3], "evaluators": ["loud"]}), more);
    gateway.dataset("other", json!([{"variables": {"word": "w"}}])).await;
    gateway.experiment(judged(json!({"dataset": "other"}))).await;
    gateway.experiment(judged(json!({"evaluators": ["exact"]}))).await;
    assert_refused(&gateway, 3, "no experiment has scored it").await;
    gateway.experiment(judged(json!({"max_cost": 0.5}))).await;
    assert_refused(&gateway, 3, "is capped").await;

    provider.answer_with(|request| {
        if ["Judge W0", "Judge W1"].iter().any(|text| request.text().contains(text)) {
            Answer::json(500, "{}")
        } else {
            model(request)
        }
    });
    gateway.experiment(judged(json!({}))).await;
    assert_refused(&gateway, 2, "gave it 0.").await;
    assert_refused(&gateway, 3, "2 of its last experiment's 10 scores are missing").await;

    provider.answer_with(model);
    let item = format!(
        "/datasets/d/items/{}",
        gateway.get("/datasets/d/items").await["data"][0]["id"].as_str().unwrap()
    );
    for (method, path, body, cause) in [
        (
            "POST",
            "/datasets/d/items",
            json!({"items": [{"variables": {"word": "new"}}]}),
            "items have changed",
        ),
        ("PUT", &item, json!({"expected": "other"}), "items have changed"),
        ("PUT", "/evaluators/loud", json!({"model": "m"}), "evaluator has changed"),
        (
            "POST",
            "/prompts/judge/versions",
            json!({"content": "Judge {{ output }}", "labels": ["production"]}),
            "evaluator has changed",
        ),
        (
            "PUT",
            GATE,
            json!({"dataset": "d", "evaluator": "loud", "min": 0.9, "model": "m2"}),
            "another model",
        ),
    ] {
        gateway.experiment(judged(json!({}))).await;
        gateway
            .api("PUT", "/prompts/a/labels/production", json!({"version": 3, "dry_run": true}))
            .await
            .expect(204);
        assert!(gateway.api(method, path, body).await.status < 300);
        assert_refused(&gateway, 3, cause).await;
    }
    gateway.experiment(judged(json!({"model": "m2"}))).await;
    gateway.api("PUT", &item, json!({"expected": "other"})).await.expect(200);
    gateway.api("PUT", "/evaluators/loud", json!({"description": "Only words"})).await.expect(200);
    gateway.set_label("a", "production", 3).await.expect(200);
}

#[tokio::test]
async fn going_back_and_finishing_a_rollout_are_always_allowed() {
    let (gateway, _provider) = gated("exact").await;
    gateway.experiment(json!({"versions": [3]})).await;
    let split = json!({"split": [{"version": 1, "weight": 9}, {"version": 3, "weight": 1}]});
    gateway.api("PUT", "/prompts/a/labels/production", split).await.expect(200);
    gateway.api("POST", "/datasets/d/items", json!({"items": [{}]})).await.expect(201);
    gateway.api("POST", "/prompts/a/labels/production/promote", Value::Null).await.expect(200);
    gateway.run("prompt rollback a production").await.ok();
    for version in [1, 3] {
        gateway.set_label("a", "production", version).await.expect(200);
    }
    gateway
        .run("prompt label a production 2")
        .await
        .fails(5, "promptgate eval run 'a' --version 2 --dataset 'd' --evaluator 'exact'");
}

#[tokio::test]
async fn an_approval_is_checked_when_it_is_asked_for_and_when_it_is_given() {
    let (gateway, _provider) = gated("exact").await;
    gateway.protect("a", "production").await;
    let editor = gateway.key(json!({"name": "e", "role": "editor"})).await;
    gateway.set_label("a", "production", 3).bearer(&editor).await.expect_error(409, "gate_not_passed");
    gateway.experiment(json!({"versions": [3]})).await;
    let asked = gateway.set_label("a", "production", 3).bearer(&editor).await.expect(202).json();
    let approve = || {
        gateway.api(
            "POST",
            &format!("/approvals/{}/approve", asked["approval_id"].as_str().unwrap()),
            Value::Null,
        )
    };
    gateway
        .api("POST", "/datasets/d/items", json!({"items": [{"variables": {"word": "n"}, "expected": "N"}]}))
        .await
        .expect(201);
    approve().await.expect_error(409, "gate_not_passed");
    gateway.experiment(json!({"versions": [3]})).await;
    approve().await.expect(200);
}

#[tokio::test]
async fn an_editor_cannot_get_around_a_gate() {
    let (gateway, _provider) = gated("exact").await;
    gateway.create("part", "P").await;
    gateway.create("outer", "@@@prompt:part|v1@@@").await;
    gateway.run("prompt gate outer production --dataset d --evaluator exact --min 1").await.ok();
    let editor = gateway.key(json!({"name": "e", "role": "editor"})).await;
    let item = format!(
        "/datasets/d/items/{}",
        gateway.get("/datasets/d/items").await["data"][0]["id"].as_str().unwrap()
    );
    for (method, path, body) in [
        ("DELETE", GATE, Value::Null),
        ("DELETE", "/prompts/a/labels/production", Value::Null),
        ("PUT", "/evaluators/exact", json!({"ignore_case": true})),
        ("PUT", &item, json!({"expected": "w0"})),
        ("DELETE", &item, Value::Null),
        ("POST", "/datasets/d/items", json!({"items": [{"expected": "easy"}]})),
        ("PUT", "/prompts/a", json!({"name": "b"})),
        ("DELETE", "/prompts/a", Value::Null),
        ("PUT", "/prompts/a/intercept", json!({"label": "latest"})),
        ("DELETE", "/prompts/part?force=true", Value::Null),
    ] {
        assert_eq!(gateway.api(method, path, body).bearer(&editor).await.status, 403, "{method} {path}");
    }
    gateway.api("DELETE", "/evaluators/exact", Value::Null).await.expect_error(409, "evaluator_in_use");
    gateway.api("DELETE", "/datasets/d", Value::Null).await.expect_error(409, "dataset_in_use");
    gateway.run("prompt gate a latest --dataset d --evaluator exact --min 1").await.fails(1, "latest");
    let ran = gateway.run("prompt gate a production --dataset d --evaluator loud --min 1").await;
    assert!(ran.err.contains("Any editor can change the judge 'judge'"), "{ran:?}");
}

#[tokio::test]
async fn a_result_holds_only_for_the_referenced_text_that_it_ran_with() {
    let (gateway, _provider) = gated("exact").await;
    gateway.create("verb", "Shout").await;
    gateway.add_version("verb", "Say").await;
    gateway.add_version("a", "@@@prompt:verb|production@@@ {{word}}").await;
    gateway.set_label("verb", "production", 2).await.expect(200);
    gateway.set_label("verb", "next", 1).await.expect(200);
    let experiment = gateway.experiment(json!({"versions": [4], "reference_label": "next"})).await;
    assert_eq!(experiment["versions"][0]["scores"]["exact"]["mean"], 1.0);
    assert_refused(&gateway, 4, "other versions of the prompts that it refers to").await;
    gateway.set_label("verb", "production", 1).await.expect(200);
    gateway.set_label("a", "production", 4).await.expect(200);
}

#[tokio::test]
async fn a_copy_of_a_version_passes_or_fails_with_it() {
    let (gateway, _provider) = gated("exact").await;
    gateway.experiment(json!({"versions": [2, 3]})).await;
    for text in ["Say {{word}}", "Shout {{ word }}", "Shout {{word}}"] {
        gateway.add_version("a", text).await;
    }
    let other_config = json!({"content": "Shout {{ word }}", "config": {"model": "m", "temperature": 2}});
    gateway.api("POST", "/prompts/a/versions", other_config).await.expect(201);
    assert_refused(&gateway, 4, "gave it 0.").await;
    assert_refused(&gateway, 7, "no experiment has scored it").await;
    // The label has had the text of version 6.
    for version in [5, 6] {
        gateway.set_label("a", "production", version).await.expect(200);
    }
}

#[tokio::test]
async fn a_result_holds_only_for_the_text_that_the_judge_referred_to() {
    let (gateway, _provider) = gated("loud").await;
    gateway.create("rubric", "Judge").await;
    gateway.add_version("judge", "@@@prompt:rubric|latest@@@ {{output}}").await;
    gateway.experiment(json!({"versions": [3], "evaluators": ["loud"]})).await;
    gateway.add_version("rubric", "Weigh").await;
    assert_refused(&gateway, 3, "evaluator has changed").await;
    assert!(
        gateway.get(GATE).await["warnings"].to_string().contains("The judge has @@@prompt:rubric|latest@@@")
    );
}
