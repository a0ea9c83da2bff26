//! Experiments, live scoring and gates among several gateways.

use std::collections::HashSet;

use crate::serves;
use crate::support::*;

async fn replicas(items: usize) -> (Gateway, Gateway, Provider) {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    provider.answer_with(model);
    let start = || Gateway::new(PRICED_MODEL).upstream(&provider).on_database(&url).start();
    let (first, second) = tokio::join!(start(), start());
    first.set_up_evaluation(items).await;
    (first, second, provider)
}

#[tokio::test]
async fn another_replica_finishes_the_experiment_of_one_that_died() {
    let (mut first, second, provider) = replicas(20).await;
    let _stalled = provider.stall();
    let path = first.start_experiment(json!({})).await;
    eventually("the progress", async || (second.get(&path).await["done_count"] == 38).then_some(())).await;
    first.stop("KILL").await;
    assert_has(
        &second.await_end(&path).await,
        json!({"status": "done", "done_count": 40, "comparisons": [{"count": 20}]}),
    );
    assert_eq!(provider.seen().len(), 41);
}

#[tokio::test]
async fn a_live_call_is_judged_once_and_the_budget_is_shared() {
    let (first, second, provider) = replicas(1).await;
    first.run("prompt score a loud --sample 1 --daily-budget 3").await.ok();
    first.run("prompt gate a production --dataset d --evaluator exact --min 1").await.ok();
    second.set_label("a", "production", 2).await.expect_error(409, "gate_not_passed");
    serves(&second, "Shout {{word}}").await;
    for (number, gateway) in (0..150).zip([&first, &second].into_iter().cycle()) {
        gateway.post(CHAT, json!({"prompt_id": "a", "prompt_label": "production", "prompt_variables": {"word": format!("w{number}")}})).await.expect(200);
    }
    assert_has(
        &second.await_live_scores("a", 151).await,
        json!({"scored_count": 103, "skipped_count": 48, "cost": 2.987}),
    );
    let judged = Vec::from_iter(
        provider.seen().iter().map(|seen| seen.text().to_owned()).filter(|text| text.contains("Judge")),
    );
    assert_eq!((judged.len(), HashSet::<_>::from_iter(&judged).len()), (103, 103));
}
