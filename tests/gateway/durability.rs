//! The journal, replay and shutdown.

use std::path::PathBuf;

use crate::support::*;

fn segments(gateway: &Gateway) -> Vec<PathBuf> {
    std::fs::read_dir(gateway.path("data/journal"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "journal"))
        .collect()
}

/// A killed gateway whose journal alone holds three calls, from the agents `agent-0` to `agent-2`.
async fn killed_with_a_backlog() -> (Gateway, Provider) {
    let (mut gateway, provider) = pair().await;
    gateway.create("a", "A").await;
    let lock = gateway.lock_database().await;
    for number in 0..3 {
        gateway
            .say("@@@prompt:a@@@")
            .header("x-promptgate-agent", &format!("agent-{number}"))
            .await
            .expect(200);
    }
    assert_eq!(gateway.metric("journal_pending_records").await, Some(3.0));
    gateway.stop("KILL").await;
    lock.close().await;
    (gateway, provider)
}

#[tokio::test]
async fn the_journal_is_replayed_at_start_and_twice_is_as_once() {
    let (mut gateway, _provider) = killed_with_a_backlog().await;
    let segment = segments(&gateway).remove(0);
    let saved = std::fs::read(&segment).unwrap();
    for _ in 0..2 {
        std::fs::write(&segment, &saved).unwrap();
        gateway = gateway.start().await;
        eventually("the segment to go", async || (!segment.exists()).then_some(())).await;
        gateway.await_calls(3).await;
        assert_has(
            &gateway.get("/prompts/a/metrics").await["totals"],
            json!({"call_count": 3, "total_tokens": 87}),
        );
        assert!(gateway.log().contains("replaying the journal records=3"));
        gateway.stop("TERM").await;
    }
}

#[tokio::test]
async fn a_journal_in_each_format_opens_whole() {
    opens_whole(include_bytes!("fixtures/format-1.journal")).await;
    opens_whole(include_bytes!("fixtures/format-2.journal")).await;
}

async fn opens_whole(journal: &[u8]) {
    let gateway = Gateway::new("[record]\nretention_days = 0\ncall_retention_days = 0");
    std::fs::create_dir_all(gateway.path("data/journal")).unwrap();
    std::fs::write(gateway.path("data/journal/000000000001.journal"), journal).unwrap();
    let gateway = gateway.start().await;
    gateway.await_calls(2).await;
    let id = gateway.get("/calls?agent=bot").await["data"][0]["id"].take();
    let record = gateway.get(&format!("/calls/{}", id.as_str().unwrap())).await;
    assert_has(
        &record,
        json!({"model": "m", "attempts": 1, "input_tokens": 19, "output_tokens": 10, "cost": 0.000_039}),
    );
    assert_has(
        &record["prompt"],
        json!({"name": "a", "version": 1, "label": "production", "link": "reference"}),
    );
    assert_eq!(record["bodies"]["header_variables"], r#"{"user":"Ada"}"#);
    assert!(record["bodies"]["forwarded"]["text"].as_str().unwrap().contains(r#""Greet Ada.""#));
    assert_eq!(
        gateway.get("/prompts/discover?min_calls=1&days=36500").await["data"][0]["template"],
        "Unregistered."
    );
}

#[tokio::test]
async fn a_damaged_or_torn_entry_costs_only_itself_and_is_reported() {
    let (gateway, _provider) = killed_with_a_backlog().await;
    let segment = segments(&gateway).remove(0);
    let mut bytes = std::fs::read(&segment).unwrap();
    let first = memchr::memmem::find(&bytes, b"agent-0").unwrap();
    bytes[first] ^= 1;
    std::fs::write(&segment, &bytes[..bytes.len() - 5]).unwrap();

    let gateway = gateway.start().await;
    gateway.say("Afterwards.").header("x-promptgate-agent", "later").await;
    gateway.await_calls(2).await;
    assert_eq!(column(&gateway.get("/calls").await["data"], "agent"), json!(["later", "agent-1"]));
    assert_eq!(gateway.metric("records_dropped_total").await, Some(2.0));
    assert!(gateway.log().contains("skipped damaged journal entries"));
}

#[tokio::test]
async fn data_from_a_newer_release_is_refused_and_left_alone() {
    let (mut gateway, _provider) = killed_with_a_backlog().await;
    let segment = segments(&gateway).remove(0);
    let mut bytes = std::fs::read(&segment).unwrap();
    bytes[8] = 99;
    std::fs::write(&segment, &bytes).unwrap();
    assert!(gateway.refusal().await.contains("journal format 99"));
    assert_eq!(std::fs::read(&segment).unwrap(), bytes);

    let newer = "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time) VALUES (9999, '', 1, x'', 0)";
    gateway.database().await.run_either(newer, "INSERT INTO schema_migrations VALUES (9999, '')").await;
    assert!(gateway.refusal().await.contains("a newer Promptgate has used it"));
}

#[tokio::test]
async fn a_stream_is_journalled_before_its_closing_event_leaves() {
    let (mut gateway, provider) = pair().await;
    let feed = provider.feed();
    let mut stream = gateway.post(CHAT, streamed_chat()).open().await;
    feed.send(delta("Hi") + USAGE + DONE).await;
    stream.until(DONE).await;
    gateway.stop("KILL").await;
    assert_has(
        &gateway.start().await.record(&stream.head).await,
        json!({"outcome": "ok", "output_tokens": 10}),
    );
}

#[tokio::test]
async fn calls_go_on_while_the_database_is_locked_and_the_backlog_drains() {
    const CALLS: u64 = 40;
    let (gateway, provider) = pair().await;
    gateway.create("a", "one").await;
    let lock = gateway.lock_database().await;
    // Enough to fill more than one segment.
    let padding = "x".repeat(500_000);
    for _ in 0..CALLS {
        gateway.say(&format!("@@@prompt:a@@@{padding}")).await.expect(200);
    }
    gateway
        .api("POST", "/prompts/a/versions", json!({"content": "two"}))
        .await
        .expect_error(503, "database_unavailable");
    assert!(segments(&gateway).len() > 1);
    lock.close().await;
    gateway.await_calls(CALLS).await;
    assert_eq!(
        gateway.expand(&provider, "@@@prompt:a@@@").await,
        "one",
        "the failed write must not be served"
    );
}

#[tokio::test]
async fn a_journal_that_cannot_be_written_costs_the_record_and_not_the_call() {
    let (gateway, _provider) = pair().await;
    std::fs::remove_dir(gateway.path("data/journal")).unwrap();
    assert_eq!(gateway.say("Hi").await.text(), COMPLETION);
    assert_eq!(gateway.metric("records_dropped_total").await, Some(1.0));
    assert!(gateway.log().contains("cannot write the journal"));

    std::fs::create_dir(gateway.path("data/journal")).unwrap();
    gateway.say("Hi").await.expect(200);
    gateway.await_calls(1).await;
}

#[tokio::test]
async fn sigterm_finishes_open_streams_and_flushes() {
    let (mut gateway, provider) = pair().await;
    let _idle = tokio::net::TcpStream::connect(&gateway.address).await.unwrap();
    let feed = provider.feed();
    let stream = gateway.post(CHAT, streamed_chat()).open().await;
    gateway.signal("TERM");
    eventually("the drain to begin", async || gateway.log().contains("shutting down").then_some(())).await;
    gateway.request("GET", "/readyz").await.expect(503);
    gateway.request("GET", "/healthz").await.expect(200);
    gateway.say("Too late.").await.expect_error(503, "shutting_down");

    feed.send(delta("Hi") + USAGE + DONE).await;
    drop(feed);
    assert_eq!(stream.rest().await.unwrap().text(), delta("Hi") + DONE);
    assert!(gateway.exit().await.success());
    assert_eq!(segments(&gateway), Vec::<PathBuf>::new());
    assert_eq!(gateway.database().await.texts("outcome", "FROM calls").await, ["ok"]);
}

#[tokio::test]
async fn a_call_that_shutdown_has_to_cut_is_recorded_as_truncated() {
    for (config, signals) in [("timeouts.shutdown_seconds = 0.1", &["TERM"][..]), ("", &["TERM", "INT"])] {
        let (mut gateway, provider) = pair_with(config).await;
        let _feed = provider.feed();
        let stream = gateway.post(CHAT, streamed_chat()).open().await;
        signals.iter().for_each(|signal| gateway.signal(signal));
        assert!(gateway.exit().await.success());
        let head = stream.head.clone();
        assert!(stream.rest().await.is_err());
        assert_eq!(gateway.start().await.record(&head).await["outcome"], "truncated");
    }
}

#[tokio::test]
async fn a_call_in_progress_at_a_kill_is_truncated_and_one_that_ended_is_not() {
    let (mut gateway, provider) = pair().await;
    gateway.create("a", "A").await;
    let is_noted = async |gateway: &Gateway, agent: &str| {
        let read = || std::fs::read(gateway.path("data/journal/open-calls")).unwrap_or_default();
        eventually("the note", async || memchr::memmem::find(&read(), agent.as_bytes())).await
    };
    let _stalled = provider.stall();
    let waiting = gateway
        .say("@@@prompt:a@@@")
        .header("x-promptgate-agent", "waiting")
        .header("x-promptgate-user", ADMIN_KEY);
    let _waiting = tokio::spawn(waiting.attempt());
    is_noted(&gateway, "waiting").await;
    let (_cut_feed, cut) = (provider.feed(), gateway.post(CHAT, streamed_chat()).open().await);
    let feed = provider.feed();
    let mut ended = gateway.post(CHAT, streamed_chat()).header("x-promptgate-agent", "ended").open().await;
    is_noted(&gateway, "ended").await;
    assert!(!gateway.has_stored(ADMIN_KEY));
    let lock = gateway.lock_database().await;
    feed.send(delta("Hi") + USAGE + DONE).await;
    ended.until(DONE).await;
    gateway.stop("KILL").await;
    lock.close().await;

    let gateway = gateway.start().await;
    gateway.await_calls(3).await;
    assert_has(&gateway.record(&ended.head).await, json!({"outcome": "ok", "output_tokens": 10}));
    let expected = json!({"outcome": "truncated", "error_code": "gateway_stopped", "status": 200, "usage_source": "estimated"});
    assert_has(&gateway.record(&cut.head).await, expected);
    assert_has(
        &gateway.get("/calls?agent=waiting").await["data"],
        json!([{"outcome": "truncated", "status": 0, "prompt": {"name": "a"}}]),
    );
    assert_eq!(gateway.get("/prompts/a/metrics").await["totals"]["error_count"], 1);
}

#[tokio::test]
async fn kills_under_load_lose_no_call_and_count_none_twice() {
    let (mut gateway, _provider) = pair().await;
    gateway.create("a", "A").await;
    let (mut received, mut seed) = (Vec::new(), 4400_u64);
    for _ in 0..std::env::var("KILLS").map_or(6, |kills| kills.parse().unwrap()) {
        let clients: Vec<_> =
            (0..8).map(|number| tokio::spawn(call_until_refused(gateway.address.clone(), number))).collect();
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        tokio::time::sleep(std::time::Duration::from_millis(20 + (seed >> 33) % 400)).await;
        gateway.stop("KILL").await;
        for client in clients {
            received.append(&mut client.await.unwrap());
        }
        gateway = gateway.start().await;
    }
    assert!(gateway.stop("TERM").await.success());
    let gateway = gateway.start().await;
    let calls = gateway.all_pages("/calls?limit=1000&outcome=ok").await;
    let stored: std::collections::HashSet<_> =
        calls.as_array().unwrap().iter().map(|call| call["id"].as_str().unwrap()).collect();
    println!("{} replies received, {} calls stored", received.len(), stored.len());
    assert!(!received.is_empty() && received.iter().all(|id| stored.contains(&**id)));
    gateway.database().await.assert_rollups_equal_rows().await;
}

#[tokio::test]
async fn a_record_that_the_database_refuses_is_set_aside_and_the_rest_are_stored() {
    let (mut gateway, _provider) = killed_with_a_backlog().await;
    // ClickHouse gets a call only after the commit, so tests/clickhouse.rs has its case.
    gateway = gateway.without_env("PROMPTGATE_CLICKHOUSE_URL");
    let on_sqlite = "CREATE TRIGGER picky BEFORE INSERT ON calls WHEN new.agent = 'agent-1' BEGIN SELECT raise(ABORT, 'picky'); END";
    gateway
        .database()
        .await
        .run_either(on_sqlite, "ALTER TABLE calls ADD CONSTRAINT picky CHECK (agent <> 'agent-1')")
        .await;
    gateway = gateway.start().await;
    gateway.await_calls(2).await;
    assert_eq!(gateway.metric("records_dropped_total").await, Some(1.0));
    gateway.stop("TERM").await;

    let log = gateway.log();
    let kept = log.split_once("kept_in=\"").unwrap().1.split('"').next().unwrap();
    std::fs::rename(gateway.path(kept), gateway.path("data/journal/000000000001.journal")).unwrap();
    gateway
        .database()
        .await
        .run_either("DROP TRIGGER picky", "ALTER TABLE calls DROP CONSTRAINT picky")
        .await;
    gateway.start().await.await_calls(3).await;
}

#[tokio::test]
async fn the_longest_and_oddest_strings_are_stored() {
    let (gateway, provider) = pair().await;
    // Unlike each other, so that no index can pack them small.
    let long = |from: u32, length: u32| -> String {
        (0..length).filter_map(|step| char::from_u32(0x2_0000 + (from + step) * 7919 % 40_000)).collect()
    };
    let name = long(0, 255);
    gateway.create(&name, "A\0B").await;
    let key = gateway.key(json!({"name": long(300, 100), "role": "app"})).await;
    let call = json!({"model": long(500, 300), "user": "a\0b", "prompt_id": name});
    let reply = gateway.post(CHAT, call).bearer(&key).header("x-promptgate-agent", &long(900, 300)).await;
    assert_has(&gateway.record(&reply).await, json!({"user": "a\u{fffd}b", "agent": long(900, 256)}));
    assert_eq!(gateway.get("/calls?user=a%00b").await["data"].as_array().unwrap().len(), 1);
    assert_eq!(gateway.restart().await.expand(&provider, &format!("@@@prompt:{name}@@@")).await, "A\0B");
}

#[tokio::test]
async fn at_the_journals_cap_calls_go_unrecorded_or_are_refused() {
    for (when_full, status) in [("drop", 200), ("refuse", 503)] {
        let (gateway, provider) =
            pair_with(&format!("journal = {{ max_bytes = 25000, when_full = '{when_full}' }}")).await;
        let (lock, padded) = (gateway.lock_database().await, || {
            gateway.post(CHAT, json!({"model": "m", "padding": "x".repeat(10_000)}))
        });
        for _ in 0..3 {
            padded().await.expect(200);
        }
        let reply = padded().await.expect(status);
        assert_eq!(provider.seen().len(), if status == 200 { 4 } else { 3 });
        assert!(status == 200 || reply.expect_error(503, "journal_full").contains("journal.when_full"));
        assert_eq!(gateway.metric("records_dropped_total").await, Some(f64::from(status == 200)));
        lock.close().await;
        eventually("room", async || {
            gateway.metric("journal_pending_bytes").await.filter(|bytes| *bytes == 0.0)
        })
        .await;
        padded().await.expect(200);
        gateway.await_calls(4).await;
    }
}

#[tokio::test]
async fn calls_can_be_refused_for_as_long_as_the_journal_cannot_be_written() {
    let (gateway, _provider) = pair_with("journal.when_full = 'refuse'").await;
    std::fs::rename(gateway.path("data/journal"), gateway.path("away")).unwrap();
    eventually("the fault to be seen", async || gateway.log().contains("calls are refused").then_some(()))
        .await;
    gateway.say("Hi").await.expect_error(503, "journal_full");
    std::fs::rename(gateway.path("away"), gateway.path("data/journal")).unwrap();
    eventually("a call to pass", async || (gateway.say("Hi").await.status == 200).then_some(())).await;
    gateway.await_calls(1).await;
    assert_eq!(gateway.metric("records_dropped_total").await, Some(0.0));
}

#[tokio::test]
async fn a_backup_is_whole_while_calls_go_on_and_a_broken_database_does_not_stop_a_start() {
    let provider = Provider::start().await;
    let mut gateway = Gateway::new("").upstream(&provider).on_sqlite().start().await;
    gateway.create("a", "A").await;
    let client = tokio::spawn(call_until_refused(gateway.address.clone(), 0));
    eventually("some calls", async || gateway.get("/calls").await["data"].get(20).map(drop)).await;
    assert!(gateway.run("backup copy.db").await.ok().starts_with("Wrote copy.db"));
    gateway.run("backup copy.db").await.fails(1, "exists already");
    gateway.run("backup nowhere/copy.db").await.fails(1, "cannot back");
    gateway.stop("TERM").await;
    client.await.unwrap();

    gateway.write("data/promptgate.db", "Not a database, but long enough to be looked at. ".repeat(100));
    let mut gateway = gateway.start().await;
    assert_eq!(gateway.expand(&provider, "@@@prompt:a|production@@@").await, "A");
    gateway.set_label("a", "staging", 1).await.expect_error(503, "database_unavailable");
    gateway.stop("TERM").await;

    std::fs::rename(gateway.path("copy.db"), gateway.path("data/promptgate.db")).unwrap();
    gateway.write("data/snapshot.db", "Damaged too, and long enough to be looked at. ".repeat(100));
    let gateway = gateway.start().await.restart().await;
    assert!(gateway.get("/prompts/a/metrics").await["totals"]["call_count"].as_u64() > Some(20));
    gateway.database().await.assert_rollups_equal_rows().await;
    assert!(!gateway.has_stored("Damaged too"));
}

#[tokio::test]
async fn a_damaged_header_costs_no_record_and_a_ruined_file_is_kept() {
    for byte in [0, 10, 13] {
        let (gateway, _provider) = killed_with_a_backlog().await;
        let segment = segments(&gateway).remove(0);
        let mut bytes = std::fs::read(&segment).unwrap();
        bytes[byte] ^= 0x55;
        std::fs::write(&segment, bytes).unwrap();
        gateway.start().await.await_calls(3).await;
    }
    let (mut gateway, _provider) = pair().await;
    for ruin in ["First ruin, which is long enough.", "Second ruin, which is long enough."] {
        gateway.stop("TERM").await;
        gateway.write("data/journal/000000000001.journal", ruin);
        gateway = gateway.start().await;
    }
    gateway.stop("TERM").await;
    assert!(
        gateway.has_stored("First ruin")
            && gateway.has_stored("Second ruin")
            && segments(&gateway).is_empty()
    );
}
