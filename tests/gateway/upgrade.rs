//! Data in the first schema, through every later migration.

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
