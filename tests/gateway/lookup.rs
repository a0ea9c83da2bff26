//! Finding, tagging and comparing versions, and seeing what depends on them.

use crate::support::*;

#[tokio::test]
async fn versions_are_tagged_and_found_by_tag_id_or_hash() {
    let (gateway, _provider) = pair().await;
    let chat = gateway.create("a/chat", json!([message("system", "A \"Needle\"")])).await;
    gateway.create("b", "Same").await;
    gateway.add_version("b", "Other").await;
    gateway
        .api("POST", "/prompts", json!({"name": "c", "content": "Same", "tags": ["team", "tested/ok"]}))
        .await
        .expect(201);
    for _ in 0..2 {
        let tagged = gateway
            .api("PUT", "/prompts/b/versions/v1/tags/tested%2Fok", Value::Null)
            .await
            .expect(200)
            .json();
        assert_eq!(tagged["tags"], json!(["tested/ok"]));
    }
    gateway.protect("b", "production").await;
    let gateway = gateway.restart().await;
    let tags = json!([{"tag": "team", "prompt_count": 1, "version_count": 0}, {"tag": "tested/ok", "prompt_count": 1, "version_count": 1}]);
    assert_eq!(gateway.all_pages("/tags?limit=1").await, tags);
    assert_has(
        &gateway.all_pages("/labels?limit=1").await,
        json!([{"label": "latest", "prompt_count": 3}, {"label": "production", "prompt_count": 2, "protected_count": 1}]),
    );
    assert_eq!(
        column(&gateway.get("/prompts/b/versions?tag=tested/ok").await["data"], "version"),
        json!([1])
    );
    for (query, names) in [
        ("version_tag=tested/ok", json!(["b"])),
        ("tag=tested/ok", json!(["c"])),
        ("contains=%22needle%22", json!(["a/chat"])),
        ("contains=SAME", json!(["b", "c"])),
        ("name=a/*", json!(["a/chat"])),
        ("prompt_type=text&label=production", json!(["b"])),
        ("scope=organization", json!([])),
    ] {
        assert_eq!(
            column(&gateway.all_pages(&format!("/prompts?limit=1&{query}")).await, "name"),
            names,
            "{query}"
        );
    }

    let find = async |key: &str| gateway.get(&format!("/prompt-versions/{key}")).await;
    for member in ["version_id", "content_hash"] {
        assert_has(&find(chat[member].as_str().unwrap()).await, json!({"name": "a/chat", "version": 1}));
    }
    assert_eq!(find(&sha256("Same").to_uppercase()).await["name"], "c");
    assert_has(&find(&format!("{}?prompt=b", sha256("Same"))).await, json!({"name": "b", "version": 1}));
    gateway.api("GET", "/prompt-versions/nonsense", Value::Null).await.expect_error(404, "version_not_found");

    let untag = || gateway.api("DELETE", "/prompts/b/versions/1/tags/tested%2Fok", Value::Null);
    untag().await.expect(204);
    untag().await.expect_error(404, "tag_not_found");
}

#[tokio::test]
async fn a_diff_has_the_content_and_the_config() {
    let (gateway, _provider) = pair().await;
    gateway.create_with("text", "One\nTwo", json!({"model": "a", "seed": 1, "stop": null})).await;
    let second = json!({"content": "One\nThree", "config": {"seed": 1, "model": "b", "top_p": 0.5}});
    gateway.api("POST", "/prompts/text/versions", second).await.expect(201);
    let diff = gateway.get("/prompts/text/diff").await;
    assert_has(
        &diff,
        json!({"from": {"version": 1}, "to": {"version": 2}, "content_changed": true, "content_diff": "@@ -1,2 +1,2 @@\n One\n-Two\n+Three\n"}),
    );
    assert_eq!(
        diff["config_diff"],
        json!([{"key": "model", "from": "a", "to": "b"}, {"key": "stop", "from": null}, {"key": "top_p", "to": 0.5}])
    );
    assert_eq!(gateway.get("/prompts/text/diff?from=production&to=v2").await, diff);
    assert_has(
        &gateway.get("/prompts/text/diff?from=2&to=latest").await,
        json!({"content_changed": false, "config_changed": false, "content_diff": ""}),
    );
    gateway
        .api("GET", "/prompts/text/diff?from=staging", Value::Null)
        .await
        .expect_error(404, "label_not_found");

    gateway.create("chat", json!([message("system", "A\nB")])).await;
    gateway.add_version("chat", json!([message("user", "A\nB")])).await;
    assert_eq!(
        gateway.get("/prompts/chat/diff").await["content_diff"],
        "@@ -1,3 +1,3 @@\n-=== system ===\n+=== user ===\n A\n B\n"
    );
}

#[tokio::test]
async fn dependents_and_a_moves_impact_reach_every_depth() {
    let (gateway, provider) = pair().await;
    gateway.create("tone", "Kind").await;
    gateway.add_version("tone", "Curt").await;
    gateway.create("middle", "M @@@prompt:tone|production@@@").await;
    gateway.add_version("middle", "M alone").await;
    gateway.create("pinned", "@@@prompt:tone|v1@@@").await;
    gateway.create("top", json!([message("system", "T @@@prompt:middle|production@@@")])).await;
    gateway.create("unaffected", "@@@prompt:middle|latest@@@").await;
    gateway.protect("top", "production").await;

    assert_has(
        &gateway.all_pages("/prompts/tone/dependents?limit=1").await,
        json!([
            {"name": "middle", "versions": [{"version": 1, "labels": ["production"], "uses": [1], "references": ["@@@prompt:tone|production@@@"]}]},
            {"name": "pinned", "versions": [{"uses": [1]}]},
            {"name": "top", "versions": [{"uses": [1], "references": []}]},
        ]),
    );
    let impact = "/prompts/tone/labels/production/impact?limit=1";
    assert_has(
        &gateway.get(&format!("{impact}&version=latest")).await,
        json!({"from_version": 1, "to_version": 2, "protected": false}),
    );
    assert_has(
        &gateway.all_pages(&format!("{impact}&version=2")).await,
        json!([
            {"name": "middle", "version": 1, "diff": "@@ -1 +1 @@\n-M Kind\n+M Curt\n", "protected_labels": []},
            {"name": "top", "diff": "@@ -1,2 +1,2 @@\n === system ===\n-T M Kind\n+T M Curt\n", "protected_labels": ["production"]},
        ]),
    );
    assert_eq!(gateway.all_pages(&format!("{impact}&version=1")).await, json!([]));
    let broken = gateway.all_pages(&format!("{impact}&delete=true")).await;
    assert!(
        broken[1]["error"].as_str().unwrap().contains("no label 'production'") && broken[1]["diff"].is_null()
    );
    assert_eq!(gateway.expand(&provider, "@@@prompt:top@@@").await, "T M Kind");
}

#[tokio::test]
async fn the_feed_has_a_call_that_outlasted_a_later_one() {
    let (gateway, provider) = pair().await;
    let feed = provider.feed();
    let slow = gateway.post(CHAT, streamed_chat()).open().await;
    let quick = gateway.post(CHAT, json!({"model": "echo", "messages": []})).await;
    let mut cursor = gateway.get("/calls/feed?cursor=30").await["next_cursor"].take();
    let mut next = async || {
        eventually("a call", async || {
            let mut page = gateway.get(&format!("/calls/feed?cursor={}", cursor.as_str().unwrap())).await;
            cursor = page["next_cursor"].take();
            Some(column(&page["data"], "id"))
                .filter(|ids| *ids != json!([]) && ids[0] != quick.header("x-promptgate-call-id").unwrap())
        })
        .await
    };
    gateway.record(&quick).await;
    feed.send(DONE).await;
    assert_eq!(next().await, json!([slow.head.header("x-promptgate-call-id")]));
    assert_has(&gateway.get("/calls/feed").await, json!({"data": [], "skipped": false}));
}
