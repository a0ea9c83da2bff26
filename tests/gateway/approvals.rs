//! Protected labels.

use crate::support::*;

/// `greet` has `production` protected on version 2 of 3. Gives an editor's key too.
async fn protected() -> (Gateway, Provider, String) {
    let (gateway, provider) = pair().await;
    gateway.create("greet", "One").await;
    gateway.add_version("greet", "Two").await;
    gateway.add_version("greet", "Three").await;
    gateway.set_label("greet", "production", 2).await.expect(200);
    gateway.protect("greet", "production").await;
    let editor = gateway.key(json!({"name": "ed", "role": "editor"})).await;
    (gateway, provider, editor)
}

async fn ask(request: Request) -> String {
    format!("/approvals/{}", request.await.expect(202).json()["approval_id"].as_str().unwrap())
}

fn decide(gateway: &Gateway, approval: &str, verb: &str) -> Request {
    gateway.api("POST", &format!("{approval}/{verb}"), Value::Null)
}

#[tokio::test]
async fn a_protected_label_moves_when_a_second_key_agrees() {
    let (gateway, provider, editor) = protected().await;
    let asking = || {
        gateway
            .api(
                "PUT",
                "/prompts/greet/labels/Production",
                json!({"from_label": "latest", "reason": "Ready"}),
            )
            .bearer(&editor)
    };
    let approval = ask(asking()).await;
    assert_eq!(ask(asking()).await, approval);
    gateway.add_version("greet", "Four, which nobody asked for").await;
    let gateway = gateway.restart().await;
    assert_eq!(gateway.expand(&provider, "@@@prompt:greet|production@@@").await, "Two");
    let waiting = json!({"prompt_name": "greet", "label": "production", "from_version": 2, "to_version": 3, "requested_by": "ed"});
    assert_has(&gateway.get("/approvals?status=pending").await["data"], json!([waiting]));

    let approved = decide(&gateway, &approval, "approve").await.expect(200).json();
    assert_has(&approved, json!({"status": "approved", "decided_by": "admin"}));
    assert_eq!(gateway.expand(&provider, "@@@prompt:greet|production@@@").await, "Three");
    let event = json!({"id": approved["event_id"], "actor": "ed", "approved_by": "admin", "reason": "Ready", "to_version": 3});
    assert_has(&gateway.get("/prompts/greet/label-history").await["data"][0], event);
    assert_eq!(gateway.get(&approval).await, approved);
    decide(&gateway, &approval, "approve").await.expect_error(409, "approval_closed");
    gateway.set_label("greet", "production", 3).await.expect(200);
}

#[tokio::test]
async fn no_key_approves_its_own_request_whatever_it_is_called_or_becomes() {
    let (gateway, _provider, _) = protected().await;
    let own = ask(gateway.set_label("greet", "production", 1)).await;
    decide(&gateway, &own, "approve").await.expect_error(403, "self_approval");

    let namesake = gateway.api("POST", "/keys", json!({"name": "admin", "role": "admin"})).await.json();
    let theirs =
        ask(gateway.set_label("greet", "production", 3).bearer(namesake["key"].as_str().unwrap())).await;
    let rotated = gateway
        .api("POST", &format!("/keys/{}/rotate", namesake["id"].as_str().unwrap()), Value::Null)
        .await
        .json();
    let rotated = rotated["key"].as_str().unwrap();
    decide(&gateway, &theirs, "approve").bearer(rotated).await.expect_error(403, "self_approval");
    decide(&gateway, &own, "withdraw").bearer(rotated).await.expect_error(403, "forbidden");
    decide(&gateway, &own, "approve").bearer(rotated).await.expect(200);

    assert!(
        decide(&gateway, &theirs, "approve")
            .await
            .expect_error(409, "approval_closed")
            .contains("superseded")
    );
    assert_eq!(
        column(&gateway.all_pages("/approvals?limit=1").await, "status"),
        json!(["superseded", "approved"])
    );
    assert_eq!(
        column(&gateway.get("/audit?action=approval.*&limit=2").await["data"], "action"),
        json!(["approval.superseded", "approval.approved"])
    );
}

#[tokio::test]
async fn no_other_road_changes_a_protected_label() {
    let (gateway, _provider, editor) = protected().await;
    let event = gateway.get("/prompts/greet/label-history").await["data"][0]["id"].take();
    let rollback = format!("/prompts/greet/label-history/{}/rollback", event.as_str().unwrap());
    let file = json!([{"name": "greet", "content": "New", "labels": ["production"]}]);
    let state = async || [gateway.get("/prompts/greet").await, gateway.get("/audit").await];
    let before = state().await;
    for (method, path, body) in [
        ("POST", "/prompts/greet/versions", json!({"content": "New", "labels": ["staging", "PRODUCTION"]})),
        ("POST", "/prompts/greet/versions", json!({"content": "Three", "labels": ["production"]})),
        ("POST", &rollback, Value::Null),
        ("POST", "/prompt-batch", json!({"prompts": file, "move_labels": true})),
        ("POST", "/prompt-batch", json!({"prompts": file, "labels": ["production"]})),
        ("PUT", "/prompts/greet", json!({"name": "hello"})),
        ("DELETE", "/prompts/greet", Value::Null),
    ] {
        for (key, query) in [(&*editor, ""), (ADMIN_KEY, "?force=true")] {
            gateway
                .api(method, &format!("{path}{query}"), body.clone())
                .bearer(key)
                .await
                .expect_error(403, "label_protected");
        }
    }
    gateway
        .api("DELETE", "/prompts/greet/versions/2?force=true", Value::Null)
        .await
        .expect_error(409, "version_in_use");
    assert_eq!(state().await, before);

    gateway.api("DELETE", "/prompts/greet/labels/production/protection", Value::Null).await.expect(204);
    gateway.api("POST", &rollback, Value::Null).bearer(&editor).await.expect(200);
}

#[tokio::test]
async fn protection_outlasts_the_label_and_a_project_cannot_hide_it() {
    let (gateway, _provider, editor) = protected().await;
    let deletion =
        ask(gateway.api("DELETE", "/prompts/greet/labels/production", Value::Null).bearer(&editor)).await;
    decide(&gateway, &deletion, "approve").await.expect(200);
    gateway.say("@@@prompt:greet|production@@@").await.expect_error(404, "label_not_found");
    let creation = ask(gateway.set_label("greet", "production", 1).bearer(&editor)).await;
    let rejected = gateway.api("POST", &format!("{creation}/reject"), json!({"reason": "No"})).await.json();
    assert_has(&rejected, json!({"status": "rejected", "decision_reason": "No", "from_version": null}));
    assert_has(
        &gateway.get("/prompts/greet").await,
        json!({"labels": [{"label": "latest"}], "protected_labels": ["production"]}),
    );

    gateway
        .api("POST", "/prompts", json!({"name": "tone", "content": "T", "scope": "organization"}))
        .await
        .expect(201);
    gateway.protect("tone", "production").await;
    let away = gateway.key(json!({"name": "k", "role": "editor", "project": "away"})).await;
    let hiding = || {
        gateway
            .api("POST", "/prompts", json!({"name": "tone", "content": "Mine"}))
            .header("x-promptgate-project", "away")
    };
    hiding().bearer(&away).await.expect_error(403, "label_protected");
    hiding().await.expect(201);
}

#[tokio::test]
async fn a_request_is_checked_when_it_is_made_and_again_when_it_is_approved() {
    let (gateway, _provider, editor) = protected().await;
    gateway.set_label("greet", "production", 9).await.expect_error(404, "version_not_found");
    gateway
        .api("PUT", "/prompts/greet/labels/production", json!({"version": 1, "expected_version": 3}))
        .await
        .expect_error(409, "label_conflict");
    gateway
        .api("PUT", "/prompts/greet/labels/latest/protection", Value::Null)
        .await
        .expect_error(400, "invalid_label");

    let approval = ask(gateway.set_label("greet", "production", 1).bearer(&editor)).await;
    gateway.api("DELETE", "/prompts/greet/versions/1", Value::Null).await.expect(204);
    decide(&gateway, &approval, "approve").await.expect_error(410, "version_deactivated");
    assert_eq!(decide(&gateway, &approval, "withdraw").bearer(&editor).await.json()["status"], "withdrawn");

    gateway.create("parent", "@@@prompt:greet|production@@@ @@@prompt:greet|v2@@@ @@@prompt:greet@@@").await;
    assert_eq!(
        gateway.protect("parent", "production").await["unprotected_references"],
        json!(["@@@prompt:greet@@@"])
    );
    let deleting = |query: &str| {
        gateway
            .api("DELETE", &format!("/prompts/greet/labels/production{query}"), Value::Null)
            .bearer(&editor)
    };
    deleting("?force=true").await.expect_error(403, "label_protected");
    gateway.api("DELETE", "/prompts/parent/labels/production/protection", Value::Null).await.expect(204);
    deleting("").await.expect_error(409, "prompt_in_use");
    decide(&gateway, &ask(deleting("?force=true")).await, "approve").await.expect(200);
    assert_has(
        &gateway.get("/audit?action=label.deleted").await["data"],
        json!([{"forced": true, "details": {"requested_by": "ed"}}]),
    );
}

#[tokio::test]
async fn of_two_approvals_at_once_one_wins() {
    let (gateway, _provider, editor) = protected().await;
    let first = ask(gateway.set_label("greet", "production", 1).bearer(&editor)).await;
    let second = ask(gateway.set_label("greet", "production", 3).bearer(&editor)).await;
    let replies = tokio::join!(decide(&gateway, &first, "approve"), decide(&gateway, &second, "approve"));
    assert_eq!(replies.0.status + replies.1.status, 200 + 409);
}

#[tokio::test]
async fn an_editor_cannot_swap_what_a_protected_version_pins() {
    let (gateway, provider, editor) = protected().await;
    let shared = json!({"name": "tone", "content": "Kind", "scope": "organization"});
    gateway.api("POST", "/prompts", shared).header("x-promptgate-project", "other").await.expect(201);
    gateway.create("part", "Part").await;
    gateway.add_version("part", "Newer").await;
    gateway.api("DELETE", "/prompts/part/labels/production", Value::Null).await.expect(204);
    gateway.create("middle", "@@@prompt:part|v1@@@").await;
    gateway.create("main", "@@@prompt:tone|v1@@@ @@@prompt:middle|v1@@@").await;
    gateway.protect("main", "production").await;
    for (method, path, body) in [
        ("POST", "/prompts", json!({"name": "tone", "content": "Changed"})),
        ("PUT", "/prompts/part", json!({"name": "elsewhere"})),
        ("DELETE", "/prompts/part/versions/1", Value::Null),
        ("DELETE", "/prompts/part", Value::Null),
    ] {
        gateway
            .api(method, &format!("{path}?force=true"), body)
            .bearer(&editor)
            .await
            .expect_error(403, "label_protected");
    }
    gateway
        .api("POST", "/prompts/part/versions", json!({"content": "Newest"}))
        .bearer(&editor)
        .await
        .expect(201);
    assert_eq!(gateway.expand(&provider, "@@@prompt:main|production@@@").await, "Kind Part");
}
