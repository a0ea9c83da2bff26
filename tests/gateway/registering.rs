//! From a cluster to a prompt.

use crate::support::*;

fn text(name: &str) -> String {
    format!("You are talking to {name}. Answer in two sentences at most, and never promise a refund.")
}

/// With one cluster of three calls, and its fingerprint.
async fn with_a_cluster() -> (Gateway, Provider, String) {
    let (gateway, provider) =
        pair_with("models.fast.targets = ['upstream/m']\nprices.m = { input = 1000, output = 0 }").await;
    for name in ["Ada", "Bob", "Cy"] {
        let request = json!({"model": "fast", "temperature": 0.2, "user": name, "messages": [message("system", text(name)), message("user", "...")]});
        gateway.post(CHAT, request).header("x-promptgate-agent", "shop").await.expect(200);
    }
    gateway.await_calls(3).await;
    let fingerprint = gateway.discovered().await[0]["fingerprint"].as_str().unwrap().to_owned();
    (gateway, provider, fingerprint)
}

#[tokio::test]
async fn past_calls_join_the_prompt_and_its_request_stands_in_for_the_text() {
    let (gateway, provider, fingerprint) = with_a_cluster().await;
    let done = gateway.register(json!({"fingerprint": fingerprint})).await["registered"][0].take();
    let config = json!({"model": "fast", "temperature": 0.2});
    assert_has(
        &done,
        json!({"name": "shop_system", "template": text("{{user}}"), "config": config, "call_count": 3, "warnings": []}),
    );
    assert_eq!(gateway.get("/prompts/shop_system/resolve").await["config"], config);

    let figures = gateway.get("/prompts/shop_system/metrics").await;
    assert_has(
        &figures,
        json!({"totals": {"call_count": 3, "total_cost": 0.057}, "versions": [{"call_count": 3}]}),
    );
    assert_has(
        &gateway.get("/usage?group_by=prompt").await,
        json!({"totals": {"call_count": 3}, "groups": [{"prompt": "shop_system", "call_count": 3}]}),
    );
    for filter in ["prompt=shop_system".to_owned(), format!("cluster={fingerprint}")] {
        let calls = gateway.get(&format!("/calls?{filter}")).await["data"].take();
        assert_has(&column(&calls, "prompt"), json!(vec![json!({"version": 1, "link": "template"}); 3]));
    }
    gateway.post(CHAT, done["request"].clone()).await.expect(200);
    assert_eq!(
        provider.last().json(),
        json!({"model": "m", "temperature": 0.2, "messages": [message("system", text("Cy")), message("user", "...")]})
    );
    assert_eq!(gateway.say_all([text("Di")]).await["prompt"]["name"], "shop_system");
    assert_eq!(gateway.discovered().await, json!([]));
    assert_has(
        &gateway.register(json!({"fingerprint": fingerprint})).await["skipped"],
        json!([{"code": "already_registered", "reason": "The prompt 'shop_system' has this text already."}]),
    );

    gateway.say_all(["Ed", "Flo"].map(|name| text(name).replace("two", "six"))).await;
    assert_has(
        &gateway.discovered().await,
        json!([{"call_count": 2, "drift": {"prompt_name": "shop_system"}}]),
    );
}

#[tokio::test]
async fn many_past_calls_go_on_joining_after_a_crash() {
    let (mut gateway, _provider) = pair().await;
    gateway.stop("TERM").await;
    let call = |number: i64| json!({"id": id_at(now_ms() - number * 60_000), "fingerprint": format!("f{number}"), "request": text(&format!("u{number}"))});
    gateway.write_journal(1, (0..2500).map(call));
    let mut gateway = gateway.start().await;
    gateway.await_calls(2500).await;
    let fingerprint = gateway.discovered().await[0]["fingerprint"].take();
    tokio::spawn(
        gateway
            .api("POST", "/prompts/discover/register-batch", json!({"items": [{"fingerprint": fingerprint}]}))
            .attempt(),
    );
    eventually("the prompt", async || {
        Some(gateway.api("GET", "/prompts/app_system", Value::Null).await).filter(|reply| reply.status == 200)
    })
    .await;
    gateway.stop("KILL").await;
    let gateway = gateway.start().await;
    let groups = async || column(&gateway.get("/usage?group_by=prompt").await["groups"], "prompt");
    eventually("every call", async || (groups().await == json!(["app_system"])).then_some(())).await;
    assert_eq!(gateway.get("/prompts/app_system/metrics").await["totals"]["call_count"], 2500);
    gateway.await_calls(2500).await;
}

#[tokio::test]
async fn an_edited_template_is_checked_against_the_calls() {
    let (gateway, _provider, fingerprint) = with_a_cluster().await;
    let register = async |flags: &str| gateway.run(&format!("prompt register {fingerprint} {flags}")).await;
    assert!(register("--text Something_else --dry-run").await.err.contains("does not fit"));
    assert!(register("--text {{all}} --dry-run").await.err.contains("nearly all variables"));
    register("--text @@@prompt:nobody@@@ --dry-run").await.fails(1, "nobody");
    gateway.run("prompt register 0").await.fails(3, "`promptgate prompt discover` lists them");
    assert_eq!(gateway.get("/prompts").await["data"], json!([]));

    gateway.write("edited.txt", format!("\u{feff}{}\r\n", text("{{customer}}")));
    let done =
        register("--file edited.txt --name support --label production --tag found --json").await.json();
    assert_has(
        &done["request"],
        json!({"messages": [{"content": "@@@prompt:support|production@@@"}, {}], "prompt_variables": {"customer": "Cy"}}),
    );
    assert_has(
        &gateway.get("/prompts?tag=found&label=production").await["data"],
        json!([{"name": "support"}]),
    );
    register("--name again").await.fails(5, "already");
}

#[tokio::test]
async fn the_command_line_lists_ignores_and_registers() {
    let (gateway, _provider, fingerprint) = with_a_cluster().await;
    let listed = gateway.run("prompt discover --sort cost --agent shop").await.ok();
    assert!(listed.contains(&fingerprint) && listed.contains("You are talking to {{user}}."), "{listed}");
    gateway.run(&format!("prompt ignore {fingerprint} --days 7 --note Later")).await.ok();
    assert!(gateway.run("prompt discover --ignored").await.ok().contains("Later"));
    assert!(gateway.run("prompt register-all").await.ok().contains("Registered 0"));
    gateway.run(&format!("prompt unignore {fingerprint}")).await.ok();
    assert!(
        gateway.run("prompt register-all --dry-run").await.ok().contains("Would register 1, and skipped 0.")
    );
    assert!(gateway.run("prompt register-all").await.ok().contains("shop_system"));
    assert_eq!(gateway.run("prompt discover --json").await.json(), json!([]));
}
