//! What only ClickHouse has: its outages, repeated inserts, and moving in. Run it under `tests/with-clickhouse` and
//! `tests/with-postgres`. The other suites run with ClickHouse too.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]
#![allow(clippy::disallowed_methods, reason = "a test's tasks end with its runtime")]

#[path = "replicas/relay.rs"]
mod relay;
#[allow(dead_code, unused_imports, reason = "it is written for tests/gateway")]
#[path = "gateway/support/mod.rs"]
mod support;

use relay::{Relay, State};
use support::*;

/// Not started yet.
fn gateway(config: &str, provider: &Provider) -> (Gateway, ClickHouse) {
    let gateway = Gateway::new(format!("{PRICED_MODEL}\n{config}")).upstream(provider).on_sqlite();
    let clickhouse = gateway.own_clickhouse();
    (gateway.on_clickhouse(&clickhouse.url), clickhouse)
}

async fn started(config: &str) -> (Gateway, ClickHouse, Provider) {
    let provider = Provider::start().await;
    let (gateway, clickhouse) = gateway(config, &provider);
    let gateway = gateway.start().await;
    gateway.create("a", "A").await;
    (gateway, clickhouse, provider)
}

async fn in_database(gateway: &Gateway, table: &str) -> u64 {
    Database { clickhouse: None, ..gateway.database().await }
        .number("count(*)", &format!("FROM {table}"))
        .await
}

#[tokio::test]
async fn calls_bodies_scores_and_totals_are_only_in_clickhouse() {
    let (gateway, clickhouse, _provider) = started("").await;
    let odd = "\\N'; DROP TABLE calls; --\t{p0:String} $1 \\";
    let reply = gateway.post(CHAT, merged(chat(PRODUCTION), json!({"user": odd}))).await;
    gateway.record(&reply).await;
    gateway.score(&reply, "good", 1).await.expect(201);
    let query = String::from_iter(form_urlencoded::byte_serialize(odd.as_bytes()));
    assert_has(&gateway.get(&format!("/calls?user={query}")).await["data"], json!([{"user": odd}]));
    assert_has(&gateway.get("/usage?group_by=user&top=1").await["groups"], json!([{"user": odd}]));
    for table in [
        "calls",
        "call_bodies",
        "scores",
        "usage_rollups",
        "version_rollups",
        "version_timings",
        "score_rollups",
    ] {
        assert!(
            in_database(&gateway, table).await == 0
                && clickhouse.run(&format!("SELECT count() FROM {table}")) != ["0"],
            "{table}"
        );
    }
    let password = clickhouse.url.split([':', '@']).nth(2).unwrap();
    assert!(!gateway.has_stored(password) && !gateway.run("config check").await.ok().contains(password));

    let gateway = gateway.without_env("PROMPTGATE_CLICKHOUSE_URL").restart().await;
    assert!(gateway.log().contains("without --clickhouse-url they are not shown"));
}

#[tokio::test]
async fn while_it_is_down_or_silent_calls_and_label_moves_go_on_and_nothing_is_lost() {
    let provider = Provider::start().await;
    let (gateway, clickhouse) = gateway("", &provider);
    let relay = Relay::to(&clickhouse.url).await;
    relay.set(State::Closed);
    let mut gateway = gateway.on_clickhouse(&relay.url).start().await;
    gateway.create("a", "One").await;
    gateway.add_version("a", "Two").await;
    for (round, state) in (1..).zip([State::Closed, State::Silent]) {
        relay.set(state);
        let reply = gateway.say(PRODUCTION).await.expect(200);
        gateway.await_metric("database_up", 0.0).await;
        gateway.set_label("a", "production", 3 - round).await.expect(200);
        assert_eq!(gateway.expand(&provider, PRODUCTION).await, ["Two", "One"][round as usize - 1]);
        gateway.score(&reply, "good", 1).await.expect_error(503, "database_unavailable");
        gateway.stop("KILL").await;
        relay.set(State::Open);
        gateway = gateway.start().await;
        gateway.await_calls(2 * u64::from(round)).await;
        gateway.await_metric("database_up", 1.0).await;
    }
    gateway.database().await.assert_rollups_equal_rows().await;
}

#[tokio::test]
async fn an_insert_that_is_repeated_or_refused_for_a_while_counts_once() {
    let (mut gateway, clickhouse, _provider) = started("").await;
    let mut database = gateway.database().await;
    // The outbox cannot be emptied, so every check of it sends all of it again.
    database
        .run(
            "CREATE TRIGGER stuck BEFORE DELETE ON clickhouse_outbox BEGIN SELECT raise(ABORT, 'stuck'); END",
        )
        .await;
    gateway.say_all([PRODUCTION]).await;
    for _ in 0..2 {
        gateway.await_metric("database_up", 0.0).await;
        gateway.stop("KILL").await;
        gateway = gateway.start().await;
    }
    database.run("DROP TRIGGER stuck").await;
    gateway.await_metric("database_up", 1.0).await;
    gateway.await_calls(1).await;

    // Now the calls and some totals arrive, and others do not.
    clickhouse.run("ALTER TABLE version_rollups ADD CONSTRAINT picky CHECK call_count = 0");
    gateway.say_all([PRODUCTION]).await;
    gateway.say(PRODUCTION).await.expect(200);
    eventually("the cause", async || gateway.log().contains("picky").then_some(())).await;
    let report = Ran::of(gateway.command("doctor")).await.out;
    assert!(report.contains("ClickHouse has not taken a batch"), "{report}");
    clickhouse.run("ALTER TABLE version_rollups DROP CONSTRAINT picky");
    gateway.await_calls(3).await;
    eventually("the outbox", async || (in_database(&gateway, "clickhouse_outbox").await == 0).then_some(()))
        .await;
    database.assert_rollups_equal_rows().await;
    assert_eq!(gateway.metric("records_dropped_total").await, Some(0.0));
}

#[tokio::test]
async fn bodies_whose_batch_was_never_committed_are_erased_too() {
    let (gateway, clickhouse, _provider) = started("").await;
    let (mut database, say) =
        (gateway.database().await, |user| gateway.post(CHAT, merged(chat(user), json!({"user": user}))));
    database.run("ALTER TABLE arrivals RENAME TO away").await;
    say("zelda").await.expect(200);
    eventually("the block", async || clickhouse.has_stored("zelda").then_some(())).await;
    // The batch that succeeds has another last call, and so another block.
    let kept = say("bob").await.expect(200);
    database.run("ALTER TABLE away RENAME TO arrivals").await;
    gateway.await_calls(2).await;
    gateway.api("POST", "/erasures", json!({"user": "zelda"})).await.expect(200);
    eventually("the deletion", async || (!clickhouse.has_stored("zelda")).then_some(())).await;
    assert!(gateway.record(&kept).await["bodies"]["request"]["text"].as_str().unwrap().contains("bob"));
}

#[tokio::test]
async fn a_user_with_more_calls_than_fit_a_url_is_erased() {
    let (mut gateway, clickhouse, _provider) = started("").await;
    gateway.stop("TERM").await;
    let call = |number| json!({"id": id_at(now_ms() - 5000 + number), "user": if number < 1000 { "zelda" } else { "bob" }});
    gateway.write_journal(1, (0..1010).map(call));
    let gateway = gateway.start().await;
    gateway.await_calls(1010).await;
    // Merges would remove the old revisions by themselves.
    clickhouse.run("ALTER TABLE calls MODIFY SETTING max_bytes_to_merge_at_max_space_in_pool = 1");
    assert_eq!(gateway.api("POST", "/erasures", json!({"user": "zelda"})).await.json()["call_count"], 1000);
    eventually("the deletion", async || (!clickhouse.has_stored("zelda")).then_some(())).await;
    assert_has(
        &gateway.get("/usage?group_by=user").await["groups"],
        json!([{"call_count": 1000}, {"user": "bob", "call_count": 10}]),
    );
}

#[tokio::test]
async fn bodies_have_a_ttl_that_follows_the_config() {
    let (mut gateway, clickhouse, _provider) = started("").await;
    for (days, ttl) in [(7, Some("toIntervalDay(8)")), (90, Some("toIntervalDay(91)")), (0, None)] {
        gateway.write(
            "config.toml",
            format!("log_level = 'debug'\nrecord = {{ retention_days = {days}, call_retention_days = 0 }}"),
        );
        gateway = gateway.restart().await;
        eventually("the sweep", async || gateway.log().contains("deleted what had expired").then_some(()))
            .await;
        let table = clickhouse.run("SHOW CREATE TABLE call_bodies").concat();
        assert!(ttl.map_or(!table.contains("TTL"), |ttl| table.contains(ttl)), "{table}");
    }
}

#[tokio::test]
async fn settings_that_cannot_work_refuse_a_start_and_show_no_password() {
    let (gateway, clickhouse, _provider) = started("").await;
    let address = clickhouse.url.split_once('@').unwrap().1;
    clickhouse.run("INSERT INTO schema_migrations SELECT 9999");
    for (url, cause) in [
        (format!("http://tester:hunter2@{address}"), "Authentication failed"),
        (format!("clickhouse://tester:hunter2@{address}"), "its HTTP interface"),
        (format!("http://tester:hun/ter2@{address}"), "percent-encode"),
        (format!("http://{address}?password=hunter2"), "not cluster or database"),
        (format!("http://{address}`x"), "ClickHouse"),
        (clickhouse.url.clone(), "a newer Promptgate"),
    ] {
        let log = Gateway::new("").on_sqlite().on_clickhouse(&url).refusal().await;
        assert!(log.contains(cause) && !log.contains("ter2"), "{log}");
    }
    drop(gateway);
}

/// What the API says of the calls. Nothing in it depends on the time.
async fn state(gateway: &Gateway, call: &str) -> Vec<Value> {
    let mut state = Vec::new();
    for path in [
        call,
        "/calls?limit=1000",
        "/calls?prompt=a&version=1",
        "/usage?group_by=day,prompt",
        "/usage?group_by=user",
        "/sessions",
    ] {
        state.push(gateway.get(path).await);
    }
    state.push(gateway.get("/prompts/a/metrics?days=99").await["totals"].take());
    state
}

#[tokio::test]
async fn existing_calls_are_copied_once_however_often_the_copy_is_cut_short() {
    for database in [None, Some(new_postgres().await)] {
        let provider = Provider::start().await;
        let gateway = Gateway::new(PRICED_MODEL).upstream(&provider).on_sqlite();
        let mut gateway =
            database.iter().fold(gateway, |gateway, url| gateway.on_database(url)).start().await;
        let prompt =
            json!({"id": gateway.create("a", "A").await["id"], "name": "a", "version": 1, "link": "id"});
        let reply = gateway.post(CHAT, merged(chat(PRODUCTION), json!({"user": "zelda"}))).await;
        let call = format!("/calls/{}", gateway.record(&reply).await["id"].as_str().unwrap());
        for number in 0..20 {
            gateway.score(&reply, &format!("s{number}"), number).await.expect(201);
        }
        gateway.stop("TERM").await;
        let old = |number: i64| json!({"id": id_at(now_ms() - number * 3_000_000), "request": "Old", "prompts": [prompt], "session": "s", "latency_us": number});
        let old = Vec::from_iter((1..=600).map(old));
        gateway.write_journal(1, old.clone());
        let mut gateway = gateway.start().await;
        gateway.await_calls(601).await;
        let (before, clickhouse) = (state(&gateway, &call).await, gateway.own_clickhouse());
        gateway.stop("TERM").await;

        // A journal that repeats calls which are not copied yet adds nothing.
        gateway.write_journal(1, old);
        let gateway = gateway.on_clickhouse(&clickhouse.url).start().await;
        assert!(gateway.log().contains("copy them with `promptgate migrate --to"));
        gateway.await_metric("journal_pending_bytes", 0.0).await;
        let migrate = format!("migrate --to {}", clickhouse.url);
        for (table, check) in [("calls", "latency_us > 300"), ("version_timings", "call_count = 0")] {
            clickhouse.run(&format!("ALTER TABLE {table} ADD CONSTRAINT picky CHECK {check}"));
            gateway.run(&migrate).await.fails(
                1,
                &format!("run the same command again to go on with it: cannot copy the table {table}"),
            );
            clickhouse.run(&format!("ALTER TABLE {table} DROP CONSTRAINT picky"));
        }
        // What has been copied is not sent again.
        clickhouse.run("ALTER TABLE calls ADD CONSTRAINT picky CHECK revision > 0");
        for _ in 0..2 {
            let ran = gateway.run(&migrate).await;
            assert!(ran.err.contains("calls: 601 of 601 rows") && ran.status == 0, "{ran:?}");
            assert_eq!(state(&gateway, &call).await, before);
        }
        let gateway = gateway.restart().await;
        gateway.say_all([PRODUCTION]).await;
        gateway.await_calls(602).await;
        gateway.database().await.assert_rollups_equal_rows().await;
        assert!(in_database(&gateway, "calls").await == 601 && !gateway.log().contains("promptgate migrate"));

        assert_eq!(gateway.api("POST", "/erasures", json!({"user": "zelda"})).await.json()["call_count"], 1);
        assert_eq!(in_database(&gateway, "calls WHERE end_user IS NOT NULL").await, 0);
        eventually("the deletion", async || (!clickhouse.has_stored("zelda")).then_some(())).await;
    }
}
