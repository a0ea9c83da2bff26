//! One budget of attempts, and the provider's word on when.

use crate::support::*;

fn busy(retry_after: &str) -> Answer {
    Answer::json(429, r#"{"error": {"code": "rate_limited"}}"#).header("retry-after", retry_after)
}

#[tokio::test]
async fn a_spent_budget_tells_the_sdk_not_to_add_its_own() {
    let (gateway, provider) = pair().await;
    provider.answer(Answer::json(500, "{}").header("x-should-retry", "true"));
    let reply = gateway.say("Hi").await.expect(500);
    assert_eq!(reply.headers.get_all("x-should-retry").iter().collect::<Vec<_>>(), ["false"]);
    assert_eq!(column(&gateway.record(&reply).await["attempt_log"], "status"), json!([500, 500, 500]));
    assert_eq!(provider.seen().len(), 3);
}

#[tokio::test]
async fn a_failure_that_passes_is_hidden_from_the_client() {
    let (gateway, provider) = pair().await;
    provider.answer_next([busy("Thu, 01 Jan 2026 00:00:00 GMT"), busy("600").header("retry-after-ms", "1")]);
    let reply = gateway.say("Hi").await.expect(200);
    assert_has(&gateway.record(&reply).await, json!({"outcome": "ok", "attempts": 3}));
    assert!(
        reply.header("x-should-retry").is_none()
            && provider.seen().iter().all(|seen| seen.body == provider.last().body)
    );
}

#[tokio::test]
async fn the_latest_retry_after_counts_and_one_too_long_goes_to_the_client() {
    let (gateway, provider) = pair_with("retry = { attempts = 9, max_wait_seconds = 4 }").await;
    provider.answer_next([busy("0.01"), busy("5")]);
    let reply = gateway.say("Hi").await.expect(429);
    assert_eq!(
        (reply.header("retry-after"), reply.header("x-should-retry"), provider.seen().len()),
        (Some("5"), None, 2)
    );
}

#[tokio::test]
async fn what_will_not_pass_or_may_have_been_billed_is_sent_once() {
    let (gateway, provider) = pair().await;
    for answer in [
        Answer::json(400, "{}"),
        Answer::json(501, "{}"),
        Answer::json(504, "{}"),
        busy("0").header("x-should-retry", "false"),
        busy("1e300").status(408),
    ] {
        provider.answer_next([answer]);
        assert_eq!(gateway.record(&gateway.say("Hi").await).await["attempts"], 1);
    }
    let (gateway, provider) = pair_with("retry.attempts = 1").await;
    provider.answer(Answer::json(503, "{}"));
    assert_eq!((gateway.say("Hi").await.header("x-should-retry"), provider.seen().len()), (None, 1));
}
