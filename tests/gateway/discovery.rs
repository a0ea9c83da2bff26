//! Calls that name no prompt: their hashes, links by content, and the discovery list.

use crate::support::*;

fn fingerprint(folded: &str) -> String {
    sha256(folded)[..16].to_owned()
}

#[tokio::test]
async fn instruction_text_is_the_system_text_or_else_the_first_user_text() {
    let (gateway, _provider) = pair().await;
    let parts = json!([{"type": "text", "text": "a"}, {"type": "text", "text": "b"}]);
    for (path, body, text) in [
        (
            CHAT,
            json!({"messages": [message("system", " a\t"), message("user", "x"), message("developer", "b  ")]}),
            " a\t\nb  ",
        ),
        (CHAT, json!({"messages": [message("system", parts.clone())]}), "a\nb"),
        (
            CHAT,
            json!({"messages": [message("assistant", "x"), message("system", ""), message("user", "a b"), message("user", "y")]}),
            "a b",
        ),
        ("/v1/responses", json!({"input": [message("developer", "b")], "instructions": "a"}), "a\nb"),
        ("/v1/responses", json!({"input": "a\u{3000}b"}), "a\u{3000}b"),
        ("/v1/messages", json!({"messages": [message("user", "x")], "system": parts}), "a\nb"),
        ("/v1/completions", json!({"prompt": ["a b", "y"]}), "a b"),
    ] {
        let record = gateway.record(&gateway.post(path, body).await).await;
        assert_has(
            &record,
            json!({"prompt_hash": sha256(text), "fingerprint": fingerprint("a b"), "prompt": null, "prompts": []}),
        );
    }
    assert_has(&gateway.get("/usage").await["totals"], json!({"call_count": 7}));
    assert_eq!(
        gateway.get(&format!("/clusters/{}", fingerprint("a b"))).await["fingerprint"],
        fingerprint("a b")
    );
}

#[tokio::test]
async fn a_registered_text_is_linked_by_content_unless_that_is_unclear() {
    let (gateway, provider) = pair().await;
    gateway.create("text", "Be brief.").await;
    let chat_prompt =
        gateway.create("chat", json!([message("system", "Be kind."), message("user", "{{q}}")])).await;
    for name in ["twin-1", "twin-2"] {
        gateway.create(name, "Be vague.").await;
    }
    for (text, expected) in [
        (
            "Be brief.",
            json!({"prompt": {"name": "text", "version": 1, "label": null, "link": "content"}, "prompt_hash": sha256("Be brief."), "fingerprint": null}),
        ),
        ("Be kind.", json!({"prompt": {"name": "chat"}, "prompt_hash": chat_prompt["content_hash"]})),
        ("Be vague.", json!({"prompt": null, "fingerprint": fingerprint("Be vague.")})),
    ] {
        let reply = gateway.say(text).await;
        assert_eq!((provider.last().json(), reply.header("x-promptgate-prompt-name")), (chat(text), None));
        assert_has(&gateway.record(&reply).await, expected);
    }
    assert_eq!(gateway.get("/prompts/text/metrics").await["totals"]["call_count"], 1);
    assert_eq!(gateway.get("/prompts/discover").await["data"], json!([]));
}

async fn with_unregistered_traffic(config: &str) -> Gateway {
    let (gateway, _provider) = pair_with(config).await;
    for (text, agent) in [
        ("Sell.", "sales bot!"),
        ("Sell.", "sales bot!"),
        ("Sell.", "web"),
        ("Haggle.", "sales bot!"),
        ("Haggle.", "sales bot!"),
        ("Rare.", ""),
    ] {
        gateway.say(text).header("x-promptgate-agent", agent).await;
    }
    gateway.await_calls(6).await;
    gateway
}

#[tokio::test]
async fn unregistered_prompts_are_listed_busiest_first_until_they_are_registered() {
    let gateway = with_unregistered_traffic("prices.m = { input = 1000, output = 0 }").await.restart().await;
    let listed = gateway.all_pages("/prompts/discover?days=1&min_calls=1&limit=1").await;
    assert_has(
        &listed,
        json!([
            {"fingerprint": fingerprint("Sell."), "preview": "Sell.", "template": "Sell.", "variables": [], "agents": ["sales bot!", "web"], "call_count": 3, "total_cost": 0.057},
            {"preview": "Haggle.", "models": ["m"]},
            {"preview": "Rare.", "agents": []},
        ]),
    );
    let times =
        column(&gateway.get(&format!("/calls?cluster={}", fingerprint("Sell."))).await["data"], "started_at");
    assert_has(&listed[0], json!({"first_seen": times[2], "last_seen": times[0]}));

    gateway.create("sell", "Sell.").await;
    assert_eq!(column(&gateway.all_pages("/prompts/discover?limit=1").await, "preview"), json!(["Haggle."]));
}

#[tokio::test]
async fn a_batch_registers_what_its_dry_run_said_it_would() {
    let gateway = with_unregistered_traffic("").await;
    let items = json!([{"fingerprint": fingerprint("Sell.")}, {"fingerprint": fingerprint("Haggle.")}, {"fingerprint": fingerprint("Sell.")}, {"fingerprint": "0"}, {"fingerprint": fingerprint("Rare."), "name": "a|b"}]);
    for (dry_run, prompts) in [(true, 0), (false, 2)] {
        let batch = json!({"items": items, "default_label": "production", "default_tags": ["found"], "dry_run": dry_run});
        assert_has(
            &gateway.api("POST", "/prompts/discover/register-batch", batch).await.json(),
            json!({
                "registered": [{"name": "sales bot__system", "version": 1}, {"name": "sales bot__system_2"}],
                "skipped": [{"code": "already_registered"}, {"code": "cluster_not_found"}, {"code": "invalid_name"}],
            }),
        );
        assert_eq!(
            gateway.get("/prompts?tag=found&label=production").await["data"].as_array().unwrap().len(),
            prompts
        );
    }
    assert_has(
        &gateway.record(&gateway.say("Haggle.").await).await["prompt"],
        json!({"name": "sales bot__system_2", "link": "content"}),
    );
}

#[tokio::test]
async fn an_ignored_text_comes_back_when_its_time_is_up() {
    let gateway = with_unregistered_traffic("").await;
    let listed = async || column(&gateway.get("/prompts/discover?min_calls=1").await["data"], "preview");
    for body in [
        json!({"fingerprint": fingerprint("Sell."), "days": 7, "note": "Soon"}),
        json!({"fingerprint": fingerprint("Rare.")}),
    ] {
        gateway.api("POST", "/prompts/discover/ignored", body).await.expect(201);
    }
    assert_eq!(listed().await, json!(["Haggle."]));
    gateway
        .database()
        .await
        .run("UPDATE ignored_clusters SET expires_at = expires_at - 7 * 86400000 - 1")
        .await;
    assert_eq!(listed().await, json!(["Sell.", "Haggle."]));
    assert_has(
        &gateway.get("/prompts/discover/ignored").await["data"],
        json!([{"fingerprint": fingerprint("Rare."), "expires_at": null}]),
    );
    gateway
        .api("DELETE", &format!("/prompts/discover/ignored/{}", fingerprint("Rare.")), Value::Null)
        .await
        .expect(204);
    assert_eq!(listed().await, json!(["Sell.", "Haggle.", "Rare."]));
}

#[tokio::test]
async fn discovery_can_keep_fingerprints_only() {
    let gateway = with_unregistered_traffic("[record]\nbodies = false\ndiscovery_text = false").await;
    assert_has(
        &gateway.get("/prompts/discover?limit=1").await["data"],
        json!([{"fingerprint": fingerprint("Sell."), "preview": null, "template": null}]),
    );
    assert!(!gateway.has_stored("Haggle"));
    let batch = gateway
        .api(
            "POST",
            "/prompts/discover/register-batch",
            json!({"items": [{"fingerprint": fingerprint("Sell.")}]}),
        )
        .await;
    assert_has(&batch.json()["skipped"], json!([{"code": "text_not_kept"}]));
}

#[tokio::test]
async fn a_busy_cluster_is_last_seen_at_its_latest_call() {
    let (gateway, _provider) = pair().await;
    for count in 1..=6 {
        let call = gateway.record(&gateway.say("You plan short trips on foot.").await).await;
        let found = gateway.get("/prompts/discover?min_calls=1").await;
        assert_has(&found["data"], json!([{"call_count": count, "last_seen": call["started_at"]}]));
    }
}
