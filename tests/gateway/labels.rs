//! Moving labels, their history, and rollback.

use crate::support::*;

async fn with_three_versions() -> (Gateway, Provider) {
    let (gateway, provider) = pair().await;
    gateway.create("a", "1").await;
    gateway.add_version("a", "2").await;
    gateway.add_version("a", "3").await;
    (gateway, provider)
}

fn roll_back(gateway: &Gateway, event: &Value) -> Request {
    gateway.api(
        "POST",
        &format!("/prompts/a/label-history/{}/rollback", event.as_str().unwrap()),
        json!({"reason": "Worse"}),
    )
}

#[tokio::test]
async fn the_very_next_call_follows_a_move() {
    let (gateway, provider) = with_three_versions().await;
    gateway.create("outer", "<@@@prompt:a|production@@@>").await;
    for version in (1..=3).cycle().skip(1).take(30) {
        gateway.set_label("a", "production", version).await.expect(200);
        assert_eq!(
            gateway.expand(&provider, "@@@prompt:a|production@@@ @@@prompt:outer@@@").await,
            format!("{version} <{version}>")
        );
    }
}

#[tokio::test]
async fn one_request_sees_one_state_of_a_label() {
    let (gateway, provider) = with_three_versions().await;
    let moves = async {
        for version in (1..=3).cycle().take(30) {
            gateway.set_label("a", "production", version).await.expect(200);
        }
    };
    let calls = async {
        for _ in 0..30 {
            let text = gateway.expand(&provider, &"@@@prompt:a|production@@@".repeat(500)).await;
            assert!(["1", "2", "3"].iter().any(|version| text == version.repeat(500)));
        }
    };
    tokio::join!(moves, calls);
}

#[tokio::test]
async fn a_deleted_label_or_prompt_is_not_served_again() {
    let (gateway, provider) = with_three_versions().await;
    assert_eq!(gateway.expand(&provider, "@@@prompt:a|production@@@").await, "1");
    gateway.api("DELETE", "/prompts/a/labels/production", Value::Null).await.expect(204);
    gateway.say("@@@prompt:a|production@@@").await.expect_error(404, "label_not_found");
    let gateway = gateway.restart().await;
    gateway
        .api("DELETE", "/prompts/a/labels/production", Value::Null)
        .await
        .expect_error(404, "label_not_found");
    gateway.api("DELETE", "/prompts/a", Value::Null).await.expect(204);
    gateway.say("@@@prompt:a@@@").await.expect_error(404, "prompt_not_found");
}

#[tokio::test]
async fn a_label_is_set_by_number_id_or_another_label() {
    let (gateway, _provider) = with_three_versions().await;
    let second = gateway.get("/prompts/a/versions/2").await["version_id"].take();
    for (label, body, status, expected) in [
        (
            "Beta",
            json!({"version_id": second, "expected_version": 0}),
            200,
            json!({"label": "beta", "version": 2, "prior_version": null}),
        ),
        (
            "production",
            json!({"from_label": "beta", "expected_version": 1}),
            200,
            json!({"version": 2, "prior_version": 1}),
        ),
        ("production", json!({"version": 2}), 200, json!({"version": 2, "prior_version": 2})),
        (
            "production",
            json!({"version": 3, "expected_version": 1}),
            409,
            json!({"error": {"code": "label_conflict", "current_version": 2}}),
        ),
        ("production", json!({"version": 9}), 404, json!({"error": {"code": "version_not_found"}})),
        (
            "production",
            json!({"version": 1, "from_label": "beta"}),
            400,
            json!({"error": {"code": "invalid_request"}}),
        ),
        ("latest", json!({"version": 1}), 400, json!({"error": {"code": "invalid_label"}})),
        ("v3", json!({"version": 1}), 400, json!({"error": {"code": "invalid_label"}})),
    ] {
        assert_has(
            &gateway.api("PUT", &format!("/prompts/a/labels/{label}"), body).await.expect(status).json(),
            expected,
        );
    }
    assert_eq!(
        column(&gateway.get("/prompts/a/label-history").await["data"], "label"),
        json!(["production", "beta", "production"])
    );
}

#[tokio::test]
async fn a_rollback_undoes_an_event_and_is_one_itself() {
    let (gateway, provider) = with_three_versions().await;
    let moved = gateway
        .api("PUT", "/prompts/a/labels/production", json!({"version": 2, "reason": "Better"}))
        .await
        .json();
    let undone = roll_back(&gateway, &moved["event_id"]).await.expect(200).json();
    assert_has(
        &undone,
        json!({"label": "production", "version": 1, "prior_version": 2, "rolled_back_from_event_id": moved["event_id"]}),
    );
    assert_eq!(gateway.expand(&provider, "@@@prompt:a|production@@@").await, "1");

    gateway.api("DELETE", "/prompts/a/labels/production", Value::Null).await.expect(204);
    let gateway = gateway.restart().await;
    let history = gateway.all_pages("/prompts/a/label-history?limit=3").await;
    assert_has(
        &history,
        json!([
            {"action": "deleted", "from_version": 1, "to_version": null},
            {"action": "rolled_back", "from_version": 2, "to_version": 1, "reason": "Worse", "id": undone["event_id"]},
            {"action": "moved", "from_version": 1, "to_version": 2, "reason": "Better", "actor": "admin"},
            {"action": "created", "from_version": null, "to_version": 1, "label": "production"},
        ]),
    );
    assert_has(
        &roll_back(&gateway, &history[0]["id"]).await.json(),
        json!({"version": 1, "prior_version": null}),
    );
    roll_back(&gateway, &history[3]["id"]).await.expect_error(400, "nothing_to_roll_back");
    roll_back(&gateway, &json!("7")).await.expect_error(404, "event_not_found");
    gateway.api("DELETE", "/prompts/a/versions/2", Value::Null).await.expect(204);
    roll_back(&gateway, &history[1]["id"]).await.expect_error(410, "version_deactivated");
}
