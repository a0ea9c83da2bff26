//! `promptgate migrate`.

use crate::support::*;

#[tokio::test]
async fn an_installation_moves_whole_or_not_at_all() {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let mut gateway = Gateway::new("").upstream(&provider).on_sqlite().start().await;
    let webhook =
        gateway.api("POST", "/webhooks", json!({"url": provider.url, "events": ["key.*"]})).await.json();
    gateway.create_with("a", "NUL\0 好", json!({"z": 1, "a": "\0"})).await;
    gateway.create("chat", json!([message("user", "@@@prompt:a@@@")])).await;
    gateway.add_version("a", "Two").await;
    gateway.protect("a", "production").await;
    let key = gateway.key(json!({"name": "k", "role": "editor", "prompts": ["a"], "strict": true})).await;
    gateway.set_label("a", "production", 2).bearer(&key).await.expect(202);
    let linked = gateway.record(&gateway.say("@@@prompt:chat@@@").await).await;
    gateway.record(&gateway.say("Shown").await).await;
    let hidden = gateway.record(&gateway.say("Hidden").await).await;
    gateway
        .api("POST", "/prompts/discover/ignored", json!({"fingerprint": hidden["fingerprint"]}))
        .await
        .expect(201);
    // The URL has underscores, which `run` would take for spaces.
    let migrate = format!("migrate --to {}", url.replace('_', "%5F"));
    gateway.run(&migrate).await.fails(1, "another promptgate is using");

    gateway.stop("TERM").await;
    gateway.write_journal(
        1,
        (1..=6000).map(|number| json!({"id": id_at(now_ms() - number * 300_000), "request": "Old"})),
    );
    let mut gateway = gateway.start().await;
    gateway.await_calls(6003).await;
    let deliveries = format!("/webhooks/{}/deliveries", webhook["id"].as_str().unwrap());
    eventually("the delivery", async || {
        gateway.get(&format!("{deliveries}?status=delivered")).await["data"].get(0).map(drop)
    })
    .await;
    gateway.dataset("d", json!([{"variables": {"v": "NUL\0"}, "expected": "E"}])).await;
    gateway.evaluator(json!({"name": "exact", "kind": "equals"})).await;
    gateway.evaluator(json!({"name": "own", "kind": "http", "url": provider.url})).await;
    gateway.run("prompt score a own --sample 0.5").await.ok();
    gateway.run("prompt gate a production --dataset d --evaluator exact --min 0").await.ok();
    let experiment = experiment_path(&gateway.experiment(json!({"model": "echo"})).await);
    let call = format!("/calls/{}", linked["id"].as_str().unwrap());
    let paths = [
        "/prompts/a",
        "/prompts/chat",
        "/prompts/a/label-history",
        "/prompts/a/metrics",
        "/keys",
        "/projects",
        "/approvals",
        "/audit",
        "/webhooks",
        &deliveries,
        "/calls?limit=1000",
        &call,
        "/usage?group_by=day,prompt",
        "/prompts/discover",
        "/prompts/discover/ignored",
        "/datasets/d/items",
        "/evaluators",
        "/prompts/a/evaluators",
        "/prompts/a/labels/production/gate",
        &experiment,
        &format!("{experiment}/results"),
    ];
    let state = async |gateway: &Gateway| {
        let mut state = Vec::new();
        for path in paths {
            state.push(gateway.get(path).await.to_string());
        }
        state
    };
    let before = state(&gateway).await;
    gateway.stop("TERM").await;
    gateway.write_journal(1, [json!({"id": id_at(now_ms()), "project": "journalled"})]);

    gateway.database().await.run("ALTER TABLE webhooks ADD COLUMN stray TEXT").await;
    gateway.run(&migrate).await.fails(1, "nothing was moved: cannot copy the table webhooks");
    assert_eq!(Database::connect(&url).await.number("count(*)", "FROM calls").await, 0);
    gateway.database().await.run("ALTER TABLE webhooks DROP COLUMN stray").await;
    let moved = gateway.run(&migrate).await;
    assert!(moved.err.contains("calls: 6006 of 6006 rows") && !moved.ok().contains("test-password"));
    gateway.run(&migrate).await.fails(1, "Give an empty one");

    let gateway = gateway.on_database(&url).start().await;
    assert_eq!(state(&gateway).await, before);
    assert_eq!(
        gateway.database().await.number("count(*)", "FROM calls WHERE project = 'journalled'").await,
        1
    );
    gateway
        .api("POST", "/prompts/a/versions", json!({"content": "Three", "labels": ["staging"]}))
        .bearer(&key)
        .await
        .expect(201);
    gateway.run("backup copy.db").await.fails(1, "pg_dump");
}
