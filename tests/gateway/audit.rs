//! The audit log. That every write reaches it is checked with the table of routes.

use crate::support::*;

#[tokio::test]
async fn each_change_has_its_actor_and_time_and_outlives_its_prompt() {
    let (gateway, _provider) = pair().await;
    let key = gateway.api("POST", "/keys", json!({"name": "ed", "role": "editor"})).await.json();
    let editor = key["key"].as_str().unwrap();
    let id = gateway.create("greet", "One").await["id"].take();
    for (method, path, body) in [
        ("POST", "/versions", json!({"content": "Two", "commit_message": "Shorter"})),
        ("POST", "/versions", json!({"content": "Two"})),
        ("PUT", "/labels/production", json!({"version": 2, "reason": "Go"})),
        ("PUT", "/labels/production", json!({"version": 2})),
        ("PUT", "/labels/production", json!({"version": 7})),
        ("PUT", "", json!({"description": "D"})),
        ("PUT", "", json!({"description": "D"})),
        ("DELETE", "?force=true", Value::Null),
    ] {
        gateway.api(method, &format!("/prompts/greet{path}"), body).bearer(editor).await;
    }
    let gateway = gateway.restart().await;
    let entries = gateway.all_pages(&format!("/audit?limit=2&subject={}", id.as_str().unwrap())).await;
    assert_has(
        &entries,
        json!([
            {"action": "prompt.deleted", "actor": "ed", "actor_key": key["id"], "forced": true, "subject": "greet"},
            {"action": "prompt.updated", "details": {"from": {"description": ""}, "to": {"description": "D"}}},
            {"action": "label.moved", "details": {"label": "production", "from_version": 1, "to_version": 2, "reason": "Go"}},
            {"action": "version.created", "details": {"version": 2, "content_hash": sha256("Two"), "commit_message": "Shorter"}},
            {"action": "label.created", "actor": "admin", "forced": false},
            {"action": "version.created"},
            {"action": "prompt.created", "project": "default"},
        ]),
    );
    assert!(
        entries[6]["created_at"].as_str() <= entries[0]["created_at"].as_str()
            && entries[6]["created_at"].is_string()
    );

    let actions = async |query: &str, key: &str| {
        column(
            &gateway.api("GET", &format!("/audit?{query}"), Value::Null).bearer(key).await.json()["data"],
            "action",
        )
    };
    assert_eq!(actions("action=label.*&actor=ed", editor).await, json!(["label.moved"]));
    assert_eq!(actions("action=*.created&actor=admin", ADMIN_KEY).await[3], "key.created");
    assert_eq!(actions("action=*.created&actor=admin", editor).await[3], Value::Null);
    assert_eq!(actions("to=2020-01-01", editor).await, json!([]));
    gateway
        .api("GET", "/audit?action=key.*", Value::Null)
        .bearer(editor)
        .await
        .expect_error(403, "forbidden");
    gateway.api("GET", "/audit?action=label.mvoed", Value::Null).await.expect_error(400, "invalid_request");
}
