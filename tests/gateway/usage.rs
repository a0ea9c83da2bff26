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
async fn expired_and_erased_users_count_under_no_user_by_day_and_by_week() {
    let (mut gateway, _provider) = pair().await;
    gateway.stop("TERM").await;
    let now = now_ms();
    let call = |number: i64| {
        let user = [json!("ada"), json!("bob"), Value::Null][number as usize % 3].clone();
        json!({"id": id_at(now - number * DAY_MS / 6), "user": user, "endpoint": CHAT, "cost": 1_000_000})
    };
    gateway.write_journal(100, (0..180).map(call));
    let mut gateway = gateway.start().await;
    gateway.await_calls(180).await;
    if gateway.database().await.clickhouse.is_some() {
        // There, usage by user is read from the calls, and expires with them.
        return assert_eq!(
            column(&gateway.get("/usage?group_by=user").await["groups"], "call_count"),
            json!([60, 60, 60])
        );
    }
    gateway.stop("TERM").await;
    gateway
        .write("config.toml", "log_level = 'debug'\n[record]\nretention_days = 10\ncall_retention_days = 10");
    let gateway = gateway.start().await;
    eventually("the sweep", async || gateway.log().contains("deleted what had expired").then_some(())).await;
    gateway.api("POST", "/erasures", json!({"user": "bob"})).await.expect(200);

    let by_day = gateway.get("/usage?group_by=user,day").await;
    let days = by_day["groups"].as_array().unwrap().iter().filter(|group| group["user"] == "ada");
    let kept: i64 = days.map(|group| group["call_count"].as_i64().unwrap()).sum();
    assert!((19..=20).contains(&kept), "{by_day}");
    for query in ["group_by=user", "group_by=user&top=3"] {
        let groups = &gateway.get(&format!("/usage?{query}")).await["groups"];
        assert_eq!(
            [column(groups, "user"), column(groups, "call_count")],
            [json!([null, "ada"]), json!([180 - kept, kept])]
        );
    }
    for table in ["user_rollups", "weekly_user_rollups"] {
        let gone = format!(
            "FROM {table} WHERE end_user = 'bob' OR end_user = 'ada' AND hour < {}",
            now - 18 * DAY_MS
        );
        assert_eq!(gateway.database().await.number("count(*)", &gone).await, 0);
    }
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
