//! Failures in the background: of tasks, the disk and the database.

use crate::support::*;

async fn with_faults(config: &str) -> (Gateway, Provider) {
    let provider = Provider::start().await;
    (Gateway::new(config).upstream(&provider).with_faults().start().await, provider)
}

async fn await_readiness(gateway: &Gateway, status: u16) -> Message {
    eventually("readiness", async || {
        Some(gateway.request("GET", "/readyz").await).filter(|reply| reply.status == status)
    })
    .await
}

#[tokio::test]
async fn a_task_that_keeps_failing_fails_readiness_until_it_recovers() {
    let (gateway, _provider) = with_faults("").await;
    gateway.start_fault("writer", "panic");
    assert!(await_readiness(&gateway, 503).await.text().contains("writer keeps failing"));
    for task in ["guard", "follower"] {
        gateway.start_fault(task, "");
        gateway.await_metric(&format!(r#"task_up{{task="{task}"}}"#), 0.0).await;
        assert!(gateway.metric(&format!(r#"task_restarts_total{{task="{task}"}}"#)).await >= Some(3.0));
    }
    assert_eq!(gateway.metric(r#"task_restarts_total{task="retention"}"#).await, Some(0.0));
    gateway.request("GET", "/healthz").await.expect(200);
    gateway.say("Served, and stored later.").await.expect(200);

    ["writer", "guard", "follower"].iter().for_each(|task| gateway.end_fault(task));
    gateway.await_calls(1).await;
    await_readiness(&gateway, 200).await;
    gateway.await_metric("journal_pending_records", 0.0).await;
}

#[tokio::test]
async fn a_stalled_disk_holds_up_no_probe_stream_or_call_and_loses_no_record() {
    let provider = Provider::start().await;
    let gateway =
        Gateway::new("").upstream(&provider).with_faults().env("TOKIO_WORKER_THREADS", "1").start().await;
    let feed = provider.feed();
    let mut stream = gateway.post(CHAT, streamed_chat()).open().await;
    gateway.start_fault("stalled-disk", "");
    for _ in 0..20 {
        gateway.post(CHAT, json!({"model": "echo", "messages": []})).await.expect(200);
        gateway.request("GET", "/healthz").await.expect(200);
        feed.send(delta("more")).await;
        stream.until("\n\n").await;
    }
    feed.send(DONE).await;
    stream.until(DONE).await;
    assert_eq!(gateway.metric("journal_up").await, Some(0.0));

    gateway.end_fault("stalled-disk");
    gateway.await_calls(21).await;
    gateway.await_metric("journal_up", 1.0).await;
    assert_eq!(gateway.metric("records_dropped_total").await, Some(0.0));
}

#[tokio::test]
async fn set_to_refuse_a_call_waits_for_a_stalled_disk() {
    let (gateway, _provider) = with_faults("journal.when_full = 'refuse'").await;
    gateway.start_fault("stalled-disk", "");
    let call = tokio::spawn(gateway.say("Hi").into_future());
    gateway.await_metric("journal_up", 0.0).await;
    gateway.request("GET", "/healthz").await.expect(200);
    assert!(!call.is_finished());
    gateway.end_fault("stalled-disk");
    gateway.record(&call.await.unwrap().expect(200)).await;
}

#[tokio::test]
async fn a_failed_sync_shows_and_can_stop_calls() {
    for (when_full, status) in [("drop", 200), ("refuse", 503)] {
        let (gateway, _provider) = with_faults(&format!("journal.when_full = '{when_full}'")).await;
        gateway.start_fault("failing-sync", "");
        gateway.record(&gateway.say("Hi").await.expect(200)).await;
        gateway.await_metric("journal_up", 0.0).await;
        assert!(gateway.metric("journal_sync_failures_total").await >= Some(1.0));
        gateway.request("GET", "/readyz").await.expect(status);
        gateway.say("Hi").await.expect(status);

        gateway.end_fault("failing-sync");
        gateway.await_metric("journal_up", 1.0).await;
        gateway.say("Hi").await.expect(200);
        assert_eq!(gateway.log().matches("cannot flush the journal").count(), 1);
    }
}

#[tokio::test]
async fn a_database_that_cannot_be_written_is_not_up() {
    let (gateway, _provider) = pair().await;
    let mut database = gateway.database().await;
    // With no calls, only the write check can notice.
    for (table, makes_call) in [("jobs", false), ("calls", true)] {
        gateway.await_metric("database_up", 1.0).await;
        let clickhouse = gateway.clickhouse().filter(|_| makes_call);
        let mut rename = async |from: &str, to: &str| match &clickhouse {
            Some(clickhouse) => drop(clickhouse.run(&format!("RENAME TABLE {from} TO {to}"))),
            None => database.run(&format!("ALTER TABLE {from} RENAME TO {to}")).await,
        };
        rename(table, "away").await;
        if makes_call {
            gateway.say("Hi").await.expect(200);
        }
        gateway.await_metric("database_up", 0.0).await;
        gateway.get("/audit").await;
        rename("away", table).await;
    }
    gateway.await_metric("database_up", 1.0).await;
    gateway.await_calls(1).await;
}

#[tokio::test]
async fn a_journal_that_returns_after_its_calls_have_expired_adds_only_what_was_never_stored() {
    let (mut gateway, _provider) = pair_with("log_level = 'debug'\nrecord.call_retention_days = 2").await;
    let calls =
        [30, 29, 28].map(|days| json!({"id": id_at(now_ms() - days * DAY_MS), "cost": 1_000_000_000}));
    for (in_journal, total) in [(2, 2), (2, 2), (3, 3), (3, 3)] {
        gateway.stop("TERM").await;
        gateway.write_journal(1, calls[..in_journal].to_vec());
        gateway = gateway.start().await;
        eventually("the sweep", async || gateway.log().contains("deleted what had expired").then_some(()))
            .await;
        assert_eq!(gateway.get("/calls").await["data"], json!([]));
        assert_has(
            &gateway.get("/usage").await["totals"],
            json!({"call_count": total, "total_cost": f64::from(total)}),
        );
    }
}

#[tokio::test]
async fn a_budget_starts_again_with_its_day_or_its_month() {
    let (mut gateway, _provider) = with_faults("prices.m = { input = 10000, output = 10000 }").await;
    let key = gateway
        .key(json!({"name": "k", "role": "app", "limits": {"daily_budget": 0.5, "monthly_budget": 1}}))
        .await;
    // Each call costs $0.29.
    for (time, calls, spent_budget) in [
        ("2096-02-27T23:00:00Z", 2, "daily"),
        ("2096-02-27T23:58:00Z", 0, "daily"),
        ("2096-02-28T00:00:01Z", 2, "daily"),
        ("2096-02-29T23:58:00Z", 0, "monthly"),
        ("2096-03-01T00:00:01Z", 2, "daily"),
    ] {
        gateway.set_clock(time);
        for _ in 0..calls {
            gateway.say("Hi").bearer(&key).await.expect(200);
        }
        for is_restarted in [false, true] {
            if is_restarted {
                gateway = gateway.restart().await;
            }
            let refusal = gateway.say("Hi").bearer(&key).await.expect_error(429, "insufficient_quota");
            assert!(refusal.contains(spent_budget), "{time}: {refusal}");
        }
    }
}
