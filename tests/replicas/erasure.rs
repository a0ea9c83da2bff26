//! An erasure reaches every replica.

use crate::on;
use crate::relay::{Relay, State};
use crate::support::*;

#[tokio::test]
async fn a_replica_that_was_cut_off_erases_its_journal_and_its_cache() {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let relay = Relay::to(&url).await;
    let (cut_off, other) = (on(&relay.url, &provider).start().await, on(&url, &provider).start().await);
    let ask = || {
        cut_off
            .say("The secret of zelda")
            .header("x-promptgate-user", "zelda")
            .header("x-promptgate-cache", "600")
    };
    relay.set(State::Closed);
    let reply = ask().await.expect(200);
    other.api("POST", "/erasures", json!({"user": "zelda"})).await.expect(200);
    relay.set(State::Open);
    eventually("the erasure", async || {
        (other.get("/calls").await["data"][0]["erased"] == true).then_some(())
    })
    .await;
    assert_has(&other.record(&reply).await, json!({"user": null, "bodies": null}));
    assert!(!other.get("/prompts/discover?min_calls=1").await.to_string().contains("zelda"));
    eventually("the cache", async || {
        (ask().await.header("x-promptgate-cache") == Some("miss")).then_some(())
    })
    .await;
}
