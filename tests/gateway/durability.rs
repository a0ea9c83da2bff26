//! The journal, replay, shutdown and retention.

use std::path::PathBuf;

use sqlx::{Connection, SqliteConnection};

use crate::support::*;

/// Until the connection is closed, the gateway can write nothing to its database.
async fn lock_database(gateway: &Gateway) -> SqliteConnection {
    let mut connection = gateway.database().await;
    sqlx::query("BEGIN IMMEDIATE").execute(&mut connection).await.unwrap();
    connection
}

fn segments(gateway: &Gateway) -> Vec<PathBuf> {
    std::fs::read_dir(gateway.path("data/journal")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// A killed gateway whose journal alone holds three calls, from the agents `agent-0` to `agent-2`.
async fn killed_with_a_backlog() -> (Gateway, Provider) {
    let (mut gateway, provider) = pair().await;
    gateway.create("a", "A").await;
    let lock = lock_database(&gateway).await;
    for number in 0..3 {
        gateway
            .say("@@@prompt:a@@@")
            .header("x-promptgate-agent", &format!("agent-{number}"))
            .await
            .expect(200);
    }
    assert_eq!(gateway.metric("journal_pending_records").await, Some(3.0));
    gateway.stop("KILL").await;
    lock.close().await.unwrap();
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
async fn a_journal_in_format_1_opens_whole() {
    let gateway = Gateway::new("[record]\nretention_days = 0\ncall_retention_days = 0");
    std::fs::create_dir_all(gateway.path("data/journal")).unwrap();
    std::fs::write(
        gateway.path("data/journal/000000000001.journal"),
        include_bytes!("fixtures/format-1.journal"),
    )
    .unwrap();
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
    assert_eq!(gateway.get("/prompts/discover?days=36500").await["data"][0]["template"], "Unregistered.");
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
    sqlx::query(newer).execute(&mut gateway.database().await).await.unwrap();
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
    let lock = lock_database(&gateway).await;
    // Enough to fill more than one segment.
    let padding = "x".repeat(300_000);
    for _ in 0..CALLS {
        gateway.say(&format!("@@@prompt:a@@@{padding}")).await.expect(200);
    }
    gateway
        .api("POST", "/prompts/a/versions", json!({"content": "two"}))
        .await
        .expect_error(503, "database_unavailable");
    assert!(segments(&gateway).len() > 1);
    lock.close().await.unwrap();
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
    let stored: Vec<String> = sqlx::query_scalar("SELECT outcome FROM calls")
        .fetch_all(&mut gateway.database().await)
        .await
        .unwrap();
    assert_eq!(stored, ["ok"]);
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
async fn bodies_and_then_calls_expire_and_the_totals_stay() {
    let (mut gateway, _provider) = pair_with("[record]\nretention_days = 2\ncall_retention_days = 5").await;
    gateway.create("a", "A").await;
    let mut ids = Vec::new();
    for text in ["@@@prompt:a@@@", "Three days old.", "New."] {
        ids.push(
            gateway.say(text).await.header("x-promptgate-call-id").unwrap().parse::<uuid::Uuid>().unwrap(),
        );
    }
    gateway.stop("TERM").await;
    let mut database = gateway.database().await;
    for (id, days) in ids.iter_mut().zip([9, 3]) {
        // An ID begins with its time in milliseconds.
        let older = uuid::Uuid::from_u128(id.as_u128() - ((days * 86_400_000) << 80));
        for sql in [
            "UPDATE calls SET id = $1 WHERE id = $2",
            "UPDATE call_bodies SET call_id = $1 WHERE call_id = $2",
            "UPDATE call_prompts SET call_id = $1 WHERE call_id = $2",
        ] {
            sqlx::query(sql).bind(older).bind(*id).execute(&mut database).await.unwrap();
        }
        *id = older;
    }
    sqlx::query("UPDATE clusters SET last_seen = 0 WHERE prompt_hash = $1")
        .bind(sha256("Three days old."))
        .execute(&mut database)
        .await
        .unwrap();

    let gateway = gateway.start().await;
    eventually("the oldest call to go", async || {
        (gateway.api("GET", &format!("/calls/{}", ids[0]), Value::Null).await.status == 404).then_some(())
    })
    .await;
    assert_eq!(gateway.get(&format!("/calls/{}", ids[1])).await["bodies"], Value::Null);
    assert!(gateway.get(&format!("/calls/{}", ids[2])).await["bodies"].is_object());
    let previews = column(&gateway.get("/prompts/discover").await["data"], "preview");
    assert!(previews == json!(["New.", null]) || previews == json!([null, "New."]));
    assert_eq!(
        sqlx::query_scalar::<_, i64>("SELECT count(*) FROM call_prompts")
            .fetch_one(&mut database)
            .await
            .unwrap(),
        0
    );
    gateway.await_calls(3).await;
}
