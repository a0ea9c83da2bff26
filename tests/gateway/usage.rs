//! Usage by user and as a file, and providers' health.

use crate::support::*;

#[tokio::test]
async fn usage_by_user_is_the_same_from_the_rollups_and_from_the_calls() {
    let (mut gateway, _provider) = pair().await;
    gateway.stop("TERM").await;
    let (now, users) = (now_ms(), [json!("ada"), json!("=cmd()"), Value::Null, json!(""), json!("ada")]);
    let call = |number: i64| {
        let user = &users[number as usize % 5];
        json!({"id": id_at(now - number * DAY_MS / 20), "user": user, "endpoint": CHAT, "cost": if *user == "=cmd()" { 9_000_000 } else { 1_000_000 }})
    };
    gateway.write_journal(100, (0..100).map(call));
    let gateway = gateway.start().await;
    gateway.await_calls(100).await;
    let counts = async |query: &str| {
        let usage = gateway.get(&format!("/usage?{query}")).await;
        ["user", "day", "call_count", "total_cost"].map(|name| column(&usage["groups"], name))
    };
    // With the endpoint, which is the same for all, it reads the calls.
    for query in ["group_by=user", "days=3&group_by=user", "days=3&sort=cost&group_by=day,user"] {
        assert_eq!(counts(query).await, counts(&format!("{query},endpoint")).await, "{query}");
    }
    let top = gateway.get("/usage?group_by=user,day&sort=cost&top=1").await;
    assert!(
        top["totals"]["call_count"] == 100
            && top["groups"].as_array().unwrap().iter().all(|group| group["user"] == "=cmd()"),
        "{top}"
    );

    let file = gateway.run("usage --by user --since 9d --csv").await.ok();
    let rows: Vec<std::collections::HashMap<String, String>> =
        csv::Reader::from_reader(file.as_bytes()).deserialize().map(Result::unwrap).collect();
    let shown =
        Vec::from_iter(rows.iter().map(|row| [&*row["user"], &*row["call_count"], &*row["total_cost"]]));
    assert_eq!(shown, [["'=cmd()", "20", "0.18"], ["", "40", "0.04"], ["ada", "40", "0.04"]]);
    assert!(
        gateway.run("usage --by user --since 9d").await.ok().lines().last().unwrap().starts_with("Total")
    );
}

#[tokio::test]
async fn a_provider_shows_its_health_its_cool_downs_and_its_errors() {
    let (gateway, a, b) =
        two_providers("", "retry.attempts = 2\nmodels.smart.targets = ['a/one', 'b/two']").await;
    let providers = async || gateway.run("providers --json").await.json();
    assert_eq!(column(&providers().await, "status"), json!(["idle", "idle"]));
    a.answer(Answer::json(503, "{}"));
    for _ in 0..3 {
        gateway.post(CHAT, json!({"model": "smart", "messages": []})).await.expect(200);
    }
    b.answer(Answer::json(400, "{}"));
    let refused = gateway.post(CHAT, json!({"model": "b/two", "messages": []})).await.expect(400);
    let error = json!({"model": "one", "status": 503});
    assert_has(
        &providers().await,
        json!([
            {"name": "a", "status": "failing", "failure_count": 3, "cool_downs": [{"alias": "smart", "target": "a/one"}], "recent_errors": [error, error, error]},
            {"name": "b", "status": "healthy", "attempt_count": 4, "failure_count": 0, "cool_downs": [], "recent_errors": [{"call_id": refused.header("x-promptgate-call-id")}]},
        ]),
    );
    let viewer = gateway.key(json!({"name": "v", "role": "viewer"})).await;
    assert!(
        !gateway
            .api("GET", "/providers", Value::Null)
            .bearer(&viewer)
            .await
            .expect(200)
            .text()
            .contains("127.0.0.1")
    );
}
