//! Reaching the database, and doing without it.

use crate::relay::{Relay, State};
use crate::support::*;
use crate::{on, serves};

async fn await_copy(gateway: &Gateway) {
    let last = gateway.get("/audit?limit=1000").await["data"].as_array().unwrap().len() as u64;
    eventually("the local copy", async || {
        let url = format!("sqlite://{}", gateway.path("data/snapshot.db").display());
        let mut copy = <sqlx::SqliteConnection as sqlx::Connection>::connect(&url).await.ok()?;
        sqlx::query("SELECT 1 FROM copy_of WHERE position = $1")
            .bind(last as i64)
            .fetch_one(&mut copy)
            .await
            .ok()
    })
    .await;
}

#[tokio::test]
async fn a_gateway_serves_and_restarts_without_its_database_and_then_catches_up() {
    for outage in [State::Closed, State::Silent] {
        let (url, provider) = (new_postgres().await, Provider::start().await);
        let relay = Relay::to(&url).await;
        let (mut gateway, other) =
            (on(&relay.url, &provider).start().await, on(&url, &provider).start().await);
        gateway.create("a", "One").await;
        gateway.create("gone", "Gone").await;
        let key = gateway.key(json!({"name": "k", "role": "app"})).await;
        let revoked = gateway.api("POST", "/keys", json!({"name": "r", "role": "app"})).await.json();
        await_copy(&gateway).await;
        other
            .api("POST", "/prompts/a/versions", json!({"content": "Two", "labels": ["production"]}))
            .await
            .expect(201);
        gateway.api("DELETE", "/prompts/gone", Value::Null).await.expect(204);
        gateway
            .api("DELETE", &format!("/keys/{}", revoked["id"].as_str().unwrap()), Value::Null)
            .await
            .expect(204);
        await_copy(&gateway).await;

        relay.set(outage);
        for _ in 0..2 {
            gateway.say("@@@prompt:a|production@@@").bearer(&key).await.expect(200);
            assert_eq!(provider.last().json()["messages"][0]["content"], "Two");
            gateway
                .say("Hi")
                .bearer(revoked["key"].as_str().unwrap())
                .await
                .expect_error(401, "invalid_api_key");
            assert_eq!(column(&gateway.get("/prompts").await["data"], "name"), json!(["a"]));
            gateway.request("GET", "/readyz").await.expect(200);
            assert!(
                gateway
                    .set_label("a", "production", 1)
                    .await
                    .expect_error(503, "database_unavailable")
                    .contains("nothing was changed")
            );
            eventually("the gauge", async || gateway.metric("database_up").await.filter(|up| *up == 0.0))
                .await;
            gateway.stop("KILL").await;
            gateway = gateway.start().await;
        }
        other.set_label("a", "production", 1).await.expect(200);
        relay.set(State::Open);
        other.await_calls(2).await;
        serves(&gateway, "One").await;
        gateway.set_label("a", "staging", 1).await.expect(200);
        assert!(!gateway.has_stored(url.split(['@', ':']).nth(2).unwrap()));
    }
}

#[tokio::test]
async fn wrong_settings_or_no_copy_of_that_database_refuse_a_start_with_the_cause() {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let mut gateway = on(&url, &provider).start().await;
    gateway.stop("TERM").await;
    let relay = Relay::to(&url).await;
    relay.set(State::Closed);
    let password = url.split(['@', ':']).nth(2).unwrap();
    gateway.write("passwords", "127.0.0.1:*:*:wrong-one");
    std::fs::set_permissions(gateway.path("passwords"), std::os::unix::fs::PermissionsExt::from_mode(0o600))
        .unwrap();
    for (url, cause) in [
        (format!("{url}_misspelt"), "_misspelt\" does not exist"),
        (url.replace(password, "wrong-one"), "password authentication failed"),
        (url.replace(&format!(":{password}"), ""), "password authentication failed"),
        (format!("{url}?sslmode=verify-full"), "UnknownIssuer"),
        (relay.url.clone(), "cannot open the database"),
    ] {
        gateway = gateway.on_database(&url).env("PGPASSFILE", "passwords");
        let refusal = gateway.refusal().await;
        assert!(
            refusal.contains(cause) && !refusal.contains(password) && !refusal.contains("wrong-one"),
            "{refusal}"
        );
    }
}

#[tokio::test]
async fn tls_is_used_and_checked() {
    let (url, provider) = (new_postgres().await.replace("127.0.0.1", "localhost"), Provider::start().await);
    let ca = std::env::var("PROMPTGATE_TEST_CA").unwrap();
    let gateway = on(&format!("{url}?sslmode=verify-full&sslrootcert={ca}"), &provider).start().await;
    let connections = "FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE datname = current_database() AND application_name = 'promptgate'";
    assert_eq!(gateway.database().await.texts("bool_and(ssl)", connections).await, ["true"]);
}

#[tokio::test]
async fn a_database_that_is_put_back_to_an_earlier_day_is_followed() {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let gateway = on(&url, &provider).start().await;
    gateway.create("a", "One").await;
    gateway
        .api("POST", "/prompts/a/versions", json!({"content": "Two", "labels": ["production"]}))
        .await
        .expect(201);
    let mut database = gateway.database().await;
    // As a restore does it: the log, later the prompts, and last the foreign keys.
    let halfway = "ALTER TABLE prompts DROP CONSTRAINT prompts_project_fkey; DELETE FROM audit_log WHERE position > 3; DELETE FROM labels";
    database.run(halfway).await;
    eventually("the restore to be seen", async || gateway.log().contains("partly restored").then_some(()))
        .await;
    serves(&gateway, "Two").await;
    let rest = "INSERT INTO labels SELECT id, 'production', 1, NULL, id FROM prompts;
        DELETE FROM prompt_versions WHERE version = 2; ALTER TABLE prompts ADD FOREIGN KEY (project) REFERENCES projects";
    database.run(rest).await;
    serves(&gateway, "One").await;
    assert_eq!(gateway.add_version("a", "Another").await["version"], 2);
}

#[tokio::test]
async fn slow_reads_hold_up_no_change_and_end_when_their_callers_leave() {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let start = || on(&url, &provider).without_clickhouse().start();
    let (gateway, other) = (start().await, start().await);
    other.create("a", "One").await;
    other.add_version("a", "Two").await;
    let (mut lock, mut database) = (gateway.database().await, gateway.database().await);
    lock.run("BEGIN; LOCK calls").await;
    let reads: Vec<_> =
        (0..12).map(|_| tokio::spawn(gateway.api("GET", "/calls", Value::Null).attempt())).collect();
    let mut await_waiting = async |count| {
        let waiting = "FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'SELECT calls%' AND wait_event_type = 'Lock'";
        eventually("the reads", async || (database.number("count(*)", waiting).await == count).then_some(()))
            .await;
    };
    await_waiting(4).await;
    other.set_label("a", "production", 2).await.expect(200);
    serves(&gateway, "Two").await;
    gateway.set_label("a", "production", 1).await.expect(200);
    assert!(reads.iter().all(|read| !read.is_finished()));
    reads.iter().for_each(tokio::task::JoinHandle::abort);
    await_waiting(0).await;
    assert!(!gateway.log().contains("lock timeout"));
}

#[tokio::test]
async fn a_signal_ends_the_wait_for_the_database_and_loses_nothing() {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let mut gateway = on(&url, &provider).start().await;
    let lock = gateway.lock_database().await;
    gateway.say("Hi").await.expect(200);
    gateway.signal("TERM");
    eventually("the wait to end", async || {
        gateway.signal("INT");
        gateway.log().contains("stays in the journal").then_some(())
    })
    .await;
    assert!(gateway.exit().await.success());
    lock.close().await;
    gateway.start().await.await_calls(1).await;
}
