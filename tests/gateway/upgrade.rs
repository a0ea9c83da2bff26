//! Data that earlier releases stored. tests/make_fixture.py saves a release's data.

use std::path::{Path, PathBuf};

use crate::support::*;

#[tokio::test]
async fn a_database_in_the_first_schema_opens_whole() {
    let provider = Provider::start().await;
    let gateway = Gateway::new("record = { retention_days = 0, call_retention_days = 0 }")
        .upstream(&provider)
        .on_sqlite();
    gateway.write("data/promptgate.db", "");
    gateway.database().await.run(include_str!("fixtures/schema-1.sql")).await;

    let gateway = gateway.start().await;
    assert_has(
        &gateway.get("/prompts/greet").await,
        json!({"version": 2, "protected_labels": [], "description": "Says hello"}),
    );
    assert_has(
        &gateway.get("/prompts/greet/label-history").await["data"],
        json!([{"action": "moved", "reason": "Shorter", "approved_by": null}, {"action": "created"}]),
    );
    assert_has(
        &gateway.get("/usage?group_by=agent").await,
        json!({"totals": {"call_count": 2}, "groups": [{"agent": "shop"}]}),
    );
    assert_eq!(gateway.get("/prompts/greet/metrics?days=36500").await["totals"]["call_count"], 1);
    assert!(
        gateway.get("/prompts/greet/metrics?days=36500").await["totals"]["latency_ms"]["p50"].is_number()
    );
    assert_eq!(
        gateway.get("/prompts/discover?min_calls=1&days=36500").await["data"][0]["template"],
        "You are a pirate."
    );
    let call = gateway.get("/calls?prompt=greet").await["data"][0].take();
    let call = gateway.get(&format!("/calls/{}", call["id"].as_str().unwrap())).await;
    assert!(
        call["source"] == "proxy" && call["bodies"]["forwarded"]["text"].as_str().unwrap().contains("Hi Ada")
    );
    assert_eq!(gateway.expand(&provider, "@@@prompt:greet|production@@@").await, "Hi {{user}}");
    gateway.await_calls(3).await;
}

fn releases() -> Vec<PathBuf> {
    let releases = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/gateway/fixtures/releases");
    let releases: Vec<PathBuf> = releases.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!releases.is_empty());
    releases
}

/// A gateway that is not started yet, and the replies that the release gave.
async fn with_data_of(release: &Path, provider: &Provider) -> (Gateway, Value) {
    let mut gateway =
        Gateway::new("record = { retention_days = 0, call_retention_days = 0 }").upstream(provider);
    let read = |name: &str| std::fs::read_to_string(release.join(name)).unwrap();
    let saved = if is_postgres_run() {
        gateway = gateway.on_database(&new_postgres().await);
        gateway.database().await.run(&read("postgres.sql")).await;
        read("postgres.json")
    } else {
        copy_folder(&release.join("data"), &gateway.path("data"));
        read("sqlite.json")
    };
    (gateway, serde_json::from_str(&saved).unwrap())
}

#[tokio::test]
async fn a_users_calls_from_a_release_are_rolled_up_and_can_be_erased() {
    let (gateway, _) = with_data_of(&releases()[0], &Provider::start().await).await;
    let mut database = gateway.database().await;
    database.run("UPDATE calls SET end_user = 'ada' WHERE status = 200 AND source = 'proxy'").await;
    let count = database.number("count(*)", "FROM calls WHERE end_user = 'ada'").await;
    database.close().await;
    let gateway = upgraded(gateway).await;
    let usage = gateway.get("/usage?group_by=user").await;
    assert_has(&usage["groups"][0], json!({"user": "ada", "call_count": count}));
    assert_eq!(usage["totals"], gateway.get("/usage").await["totals"]);
    assert_eq!(gateway.api("POST", "/erasures", json!({"user": "ada"})).await.json()["call_count"], count);
    assert_eq!(column(&gateway.get("/usage?group_by=user").await["groups"], "user"), json!([null]));
}

#[tokio::test]
async fn every_releases_data_opens_unchanged() {
    for release in releases() {
        let provider = Provider::start().await;
        let (gateway, saved) = with_data_of(&release, &provider).await;
        let gateway = upgraded(gateway).await;

        // On SQLite, the newest of these calls is only in the journal.
        let calls = saved["replies"]["/calls"]["data"].as_array().unwrap().len() as u64;
        gateway.await_calls(calls).await;
        for (route, reply) in saved["replies"].as_object().unwrap() {
            assert_has(&gateway.get(route).await, reply.clone());
        }

        gateway.set_label("greet", "production", 1).await.expect(200);
        gateway
            .say("@@@prompt:greet|production@@@")
            .bearer(saved["app_key"].as_str().unwrap())
            .await
            .expect(200);
        assert_eq!(provider.last().json()["messages"][0]["content"], "Greet {{user}}. Be brief.");
        gateway.await_calls(calls + 1).await;
    }
}

/// In a ClickHouse run, the release's calls are copied there first.
async fn upgraded(gateway: Gateway) -> Gateway {
    if is_clickhouse_run() {
        gateway.run(&format!("migrate --to {}", gateway.own_clickhouse().url)).await.ok();
    }
    gateway.start().await
}

fn copy_folder(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() { copy_folder(&from, &to) } else { std::fs::copy(from, to).map(drop).unwrap() }
    }
}
