//! Every route against every role, a limited key and another project's key.

use std::collections::BTreeSet;

use crate::support::*;

/// Who may use a route: the first letters of app, viewer and editor. An admin always may. With `L`,
/// so may an editor's key that is limited to some prompts.
#[rustfmt::skip]
const ROUTES: &[(&str, &str, &str, u16)] = &[
    ("GET /openapi.json", "", "aveL", 200),
    ("GET /projects", "", "aveL", 200),
    ("GET /prompts", "", "aveL", 200),
    ("GET /prompts/{prompt}", "", "aveL", 200),
    ("GET /prompts/{prompt}/versions", "", "aveL", 200),
    ("GET /prompts/{prompt}/versions/{version}", "", "aveL", 200),
    ("GET /prompt-versions/{version_id}", "", "aveL", 200),
    ("GET /prompts/{prompt}/resolve", "", "aveL", 200),
    ("POST /prompts/{prompt}/compile", "", "aveL", 200),
    ("GET /tags", "", "veL", 200),
    ("GET /labels", "", "veL", 200),
    ("GET /prompt-batch", "", "veL", 200),
    ("GET /prompts/{prompt}/diff", "", "veL", 200),
    ("GET /prompts/{prompt}/intercept", "", "veL", 200),
    ("PUT /prompts/{prompt}/intercept", r#"{"label": "latest"}"#, "eL", 200),
    ("DELETE /prompts/{prompt}/intercept", "", "eL", 204),
    ("POST /clusters/{fingerprint}/suggest-names", r#"{"model": "echo"}"#, "e", 502),
    ("GET /prompts/{prompt}/dependents", "", "veL", 200),
    ("GET /prompts/{prompt}/labels/{label}/impact?version=1", "", "veL", 200),
    ("GET /prompts/{prompt}/label-history", "", "veL", 200),
    ("GET /prompts/{prompt}/metrics", "", "veL", 200),
    ("GET /prompts/{prompt}/metrics/series", "", "veL", 200),
    ("GET /usage/series?period=hour", "", "ve", 200),
    ("GET /registry", "", "veL", 200),
    ("GET /calls/export/{format}", "", "ve", 200),
    ("GET /approvals", "", "veL", 200),
    ("GET /approvals/{id}", "", "veL", 200),
    ("GET /rollouts", "", "veL", 200),
    ("POST /calls/{id}/scores", r#"{"name": "n", "value": 1}"#, "aeL", 201),
    ("GET /replays", "", "ve", 200),
    ("GET /replays/{id}", "", "ve", 200),
    ("GET /replays/{id}/results", "", "ve", 200),
    ("POST /replays", r#"{"prompt": "{guarded}"}"#, "e", 202),
    ("POST /replays/{id}/cancel", "", "e", 200),
    ("GET /evaluators", "", "ve", 200),
    ("GET /evaluators/{evaluator}", "", "ve", 200),
    ("GET /evaluators/{evaluator}/agreement", "", "ve", 200),
    ("POST /evaluators", r#"{"name": "new", "kind": "json"}"#, "e", 201),
    ("PUT /evaluators/{evaluator}", r#"{"description": "D"}"#, "e", 200),
    ("GET /experiments", "", "ve", 200),
    ("GET /experiments/{id}", "", "ve", 200),
    ("GET /experiments/{id}/results", "", "ve", 200),
    ("POST /experiments", r#"{"prompt": "{guarded}", "versions": [1], "dataset": "{dataset}", "model": "echo"}"#, "e", 202),
    ("POST /experiments/{id}/cancel", "", "e", 200),
    ("POST /experiments/{id}/resume", "", "e", 202),
    ("DELETE /experiments/{id}", "", "e", 204),
    ("GET /prompts/{prompt}/evaluators", "", "ve", 200),
    ("PUT /prompts/{prompt}/evaluators/{evaluator}", r#"{"sample": 1}"#, "e", 200),
    ("DELETE /prompts/{prompt}/evaluators/{evaluator}", "", "e", 204),
    ("PUT /prompts/{prompt}/labels/{label}/gate", r#"{"dataset": "{dataset}", "evaluator": "{evaluator}", "min": 1}"#, "", 200),
    ("GET /prompts/{prompt}/labels/{label}/gate", "", "veL", 200),
    ("DELETE /prompts/{prompt}/labels/{label}/gate", "", "", 204),
    ("GET /datasets", "", "ve", 200),
    ("GET /datasets/{dataset}", "", "ve", 200),
    ("GET /datasets/{dataset}/items", "", "ve", 200),
    ("GET /datasets/{dataset}/items/{id}", "", "ve", 200),
    ("GET /datasets/{dataset}/export/{format}", "", "ve", 200),
    ("POST /datasets", r#"{"name": "new"}"#, "e", 201),
    ("POST /datasets/{dataset}/items", r#"{"call_ids": ["{calls}"]}"#, "e", 201),
    ("PUT /datasets/{dataset}/items/{id}", r#"{"expected": "E"}"#, "e", 200),
    ("DELETE /datasets/{dataset}/items/{id}", "", "e", 204),
    ("DELETE /datasets/{dataset}", "", "e", 204),
    ("DELETE /evaluators/{evaluator}", "", "e", 204),
    ("GET /calls", "", "ve", 200),
    ("GET /calls/feed?cursor=30", "", "ve", 200),
    ("GET /calls/{id}", "", "ve", 200),
    ("GET /usage?group_by=prompt", "", "ve", 200),
    ("GET /usage/export/{format}", "", "ve", 200),
    ("GET /sessions", "", "ve", 200),
    ("GET /sessions/{id}", "", "ve", 200),
    ("GET /providers", "", "ve", 200),
    ("GET /audit", "", "ve", 200),
    ("GET /prompts/discover", "", "ve", 200),
    ("GET /clusters/{fingerprint}", "", "ve", 200),
    ("GET /prompts/discover/ignored", "", "ve", 200),
    ("POST /prompts/{prompt}/test", r#"{"model": "echo"}"#, "eL", 200),
    ("POST /prompts/playground", r#"{"model": "echo", "content": "@@@prompt:own/plan@@@"}"#, "eL", 200),
    ("POST /prompts/playground/compare", r#"{"variants": [{"model": "echo", "prompt": "{prompt}"}]}"#, "eL", 200),
    ("POST /prompts", r#"{"name": "own/new", "content": "N"}"#, "eL", 201),
    ("PUT /prompts/{prompt}", r#"{"description": "D"}"#, "eL", 200),
    ("POST /prompt-batch", r#"{"prompts": [{"name": "own/pushed", "content": "P"}]}"#, "eL", 200),
    ("POST /prompts/{prompt}/versions", r#"{"content": "Four"}"#, "eL", 201),
    ("PUT /prompts/{prompt}/versions/{version}/tags/{tag}", "", "eL", 200),
    ("DELETE /prompts/{prompt}/versions/{version}/tags/{tag}", "", "eL", 204),
    ("POST /prompts/{prompt}/versions/{version}/reactivate", "", "eL", 201),
    ("DELETE /prompts/{prompt}/versions/{version}", "", "eL", 204),
    ("PUT /prompts/{prompt}/labels/{label}", r#"{"version": 1}"#, "eL", 200),
    ("POST /prompts/{prompt}/label-history/{event}/rollback", "", "eL", 200),
    ("POST /prompts/{prompt}/labels/{label}/promote", "", "eL", 200),
    ("POST /prompts/{prompt}/labels/{label}/abort", "", "eL", 200),
    ("DELETE /prompts/{prompt}/labels/{label}", "", "eL", 204),
    ("POST /approvals/{id}/withdraw", "", "eL", 200),
    ("POST /prompts/discover/ignored", r#"{"fingerprint": "{fingerprint}"}"#, "e", 201),
    ("DELETE /prompts/discover/ignored/{fingerprint}", "", "e", 204),
    ("POST /prompts/discover/register-batch", r#"{"items": [{"fingerprint": "{fingerprint}"}]}"#, "e", 200),
    ("PUT /prompts/{prompt}/labels/{label}/protection", "", "", 200),
    ("DELETE /prompts/{prompt}/labels/{label}/protection", "", "", 204),
    ("POST /approvals/{id}/reject", "", "", 200),
    ("POST /approvals/{id}/approve", "", "", 200),
    ("POST /registry", r#"{"prompts": [{"name": "in", "versions": [{"version": 4, "content": "I"}]}]}"#, "", 200),
    ("GET /keys", "", "", 200),
    ("POST /keys", r#"{"name": "k", "role": "admin"}"#, "", 201),
    ("GET /keys/{id}", "", "", 200),
    ("PUT /keys/{id}", r#"{"strict": true}"#, "", 200),
    ("POST /keys/{id}/rotate", "", "", 200),
    ("DELETE /keys/{id}", "", "", 204),
    ("GET /people", "", "", 200),
    ("DELETE /people/{id}/sessions", "", "", 404),
    ("POST /erasures", r#"{"user": "nobody"}"#, "", 200),
    ("GET /webhooks", "", "", 200),
    ("POST /webhooks", r#"{"url": "{receiver}"}"#, "", 201),
    ("GET /webhooks/{id}/deliveries", "", "", 200),
    ("POST /webhooks/{id}/deliveries/{event}/retry", "", "", 204),
    ("DELETE /webhooks/{id}", "", "", 204),
    ("DELETE /prompts/{prompt}", "", "eL", 204),
];

/// A gateway whose default project has one of everything, each marked with the word "secret".
struct World {
    gateway: Gateway,
    receiver: Provider,
    ids: Value,
}

impl World {
    async fn new() -> Self {
        let slow = Provider::start().await;
        let (gateway, receiver) = pair_with(&format!("providers.slow.base_url = '{}'", slow.url)).await;
        let made =
            async |path: &str, body| gateway.api("POST", path, body).await.expect(201).json()["id"].take();
        let webhook = made("/webhooks", json!({"url": receiver.url})).await;
        let key = made("/keys", json!({"name": "secret key", "role": "app"})).await;
        let prompt =
            json!({"name": "own/plan", "content": "secret one", "tags": ["secret"], "labels": ["staging"]});
        let prompt = made("/prompts", prompt).await;
        let version = gateway.add_version("own/plan", "secret two").await;
        gateway.add_version("own/plan", "secret three").await;
        let event = gateway.set_label("own/plan", "staging", 3).await.json();
        let guarded = gateway.create("own/guarded-secret", "secret").await;
        let reply = gateway.say("An unregistered secret").header("x-promptgate-session", "s1").await;
        gateway.say("@@@prompt:own/guarded-secret@@@").await.expect(200);
        let call = gateway.record(&reply).await;
        let replay =
            gateway.api("POST", "/replays", json!({"prompt": "own/guarded-secret"})).await.expect(202).json();
        let deliveries = gateway.get(&format!("/webhooks/{}/deliveries", webhook.as_str().unwrap())).await;
        let dataset = made("/datasets", json!({"name": "secret"})).await;
        let items =
            gateway.api("POST", "/datasets/secret/items", json!({"items": [{"expected": "secret"}]})).await;
        let evaluator = made("/evaluators", json!({"name": "secret", "kind": "json"})).await;
        // It stays running until it is cancelled.
        let (_stalled, body) = (
            slow.stall(),
            json!({"prompt": "own/plan", "versions": [1], "dataset": "secret", "model": "slow/m"}),
        );
        let experiment = gateway.api("POST", "/experiments", body).await.expect(202).json();
        slow.await_requests(1).await;
        let ids = json!({
            "evaluator": evaluator, "experiments": experiment["id"],
            "dataset": dataset, "datasets": items.expect(201).json()["ids"][0],
            "prompt": prompt, "version": "2", "version_id": version["version_id"], "label": "staging", "tag": "t",
            "fingerprint": call["fingerprint"], "receiver": receiver.url, "calls": call["id"], "keys": key,
            "replays": replay["id"], "guarded": guarded["id"], "format": "csv", "sessions": "s1", "people": key,
            "webhooks": webhook, "prompts event": event["event_id"], "webhooks event": deliveries["data"][0]["event_id"],
        });
        Self { gateway, receiver, ids }
    }

    /// Each decision needs a request of its own, from `asker`.
    async fn request(&self, route: &str, body: &str, asker: &str) -> Request {
        let (method, path) = route.split_once(' ').unwrap();
        let (mut ids, family) = (self.ids.clone(), path.split(['/', '?']).nth(1).unwrap());
        if family == "approvals" {
            self.gateway.protect("own/guarded-secret", "gate").await;
            let asking = self.gateway.set_label("own/guarded-secret", "gate", 1).bearer(asker);
            ids[family] = asking.await.expect(202).json()["approval_id"].take();
        }
        if path.ends_with("/promote") || path.ends_with("/abort") {
            self.split().await;
        }
        if family == "experiments" && method == "DELETE" {
            self.gateway
                .api("POST", &format!("/experiments/{}/cancel", ids[family].as_str().unwrap()), Value::Null)
                .await;
        }
        if path.ends_with("/gate") {
            let gate = json!({"dataset": "secret", "evaluator": "secret", "min": 0});
            ids["label"] = "gated".into();
            self.gateway.api("PUT", "/prompts/own%2Fguarded-secret/labels/gated/gate", gate).await;
            ids["prompt"] = ids["guarded"].clone();
        } else if path == "/datasets" {
            self.gateway.api("DELETE", "/prompts/own%2Fguarded-secret/labels/gated/gate", Value::Null).await;
        }
        (ids["id"], ids["event"]) = (ids[family].clone(), ids[format!("{family} event")].clone());
        let fill = |text: &str| {
            let ids = ids.as_object().unwrap().iter();
            ids.fold(text.to_owned(), |text, (name, id)| {
                text.replace(&format!("{{{name}}}"), id.as_str().unwrap_or(""))
            })
        };
        self.gateway.api(method, &fill(path), Value::Null).body(fill(body))
    }

    async fn split(&self) {
        let split = json!({"split": [{"version": 1, "weight": 1}, {"version": 3, "weight": 1}]});
        self.gateway.api("PUT", "/prompts/own%2Fplan/labels/staging", split).await.expect(200);
    }

    async fn changes(&self) -> Value {
        self.gateway.get("/audit?limit=1").await["data"].take()
    }
}

#[tokio::test]
async fn the_table_has_every_route() {
    let (gateway, _provider) = pair().await;
    let document = gateway.get("/openapi.json").await;
    let described: BTreeSet<_> = (document["paths"].as_object().unwrap().iter())
        .flat_map(|(path, item)| item.as_object().unwrap().keys().map(move |method| (method, path)))
        .map(|(method, path)| format!("{} {}", method.to_uppercase(), path.trim_start_matches("/api/v1")))
        .collect();
    let listed = ROUTES.iter().map(|(route, ..)| route.split('?').next().unwrap().to_owned());
    assert_eq!(listed.collect::<BTreeSet<_>>(), described);
}

#[tokio::test]
async fn each_role_has_its_routes_and_no_others() {
    let keys = [
        ('a', json!({"name": "k", "role": "app"})),
        ('v', json!({"name": "k", "role": "viewer"})),
        ('e', json!({"name": "k", "role": "editor"})),
        ('L', json!({"name": "k", "role": "editor", "prompts": ["own/*"]})),
        ('A', json!({"name": "k", "role": "admin"})),
    ];
    for (letter, key) in keys {
        let world = World::new().await;
        let (gateway, key) = (&world.gateway, world.gateway.key(key).await);
        for (route, body, allowed, success) in ROUTES {
            let asks_itself = "eL".contains(letter) || letter == 'A' && route.ends_with("withdraw");
            let request = world.request(route, body, if asks_itself { &key } else { ADMIN_KEY }).await;
            let (before, reply) = (world.changes().await, request.bearer(&key).await);
            if letter == 'A' || allowed.contains(letter) {
                assert_eq!(reply.status, *success, "{letter} {route}: {reply:?}");
                let is_change = !route.starts_with("GET")
                    && !["compile", "test", "playground", "scores", "replays", "suggest", "people"]
                        .iter()
                        .any(|word| route.contains(word));
                assert_eq!(world.changes().await != before, is_change, "{route} and the audit log");
            } else {
                assert_eq!(
                    (reply.status, &reply.json()["error"]["code"]),
                    (403, &json!("forbidden")),
                    "{letter} {route}"
                );
                assert_eq!(world.changes().await, before, "{letter} {route}");
            }
        }
        assert_eq!(gateway.say("Hi").bearer(&key).await.status, if letter == 'v' { 403 } else { 200 });
        assert_eq!(
            gateway.request("GET", "/metrics").bearer(&key).await.status,
            if letter == 'a' { 403 } else { 200 }
        );
    }
}

#[tokio::test]
async fn a_key_of_another_project_or_for_other_prompts_sees_and_changes_nothing() {
    let world = World::new().await;
    let gateway = &world.gateway;
    let mut keys =
        vec![gateway.key(json!({"name": "k", "role": "editor", "prompts": ["own/n*", "own/pu*"]})).await];
    for role in ["app", "viewer", "editor"] {
        keys.push(gateway.key(json!({"name": "k", "role": role, "project": "other"})).await);
    }
    let state = async || [gateway.get("/prompts/own/plan").await, gateway.get("/prompts/discover").await];
    world.split().await;
    let before = state().await;
    for (index, key) in keys.iter().enumerate() {
        for (route, body, ..) in ROUTES.iter().filter(|(route, ..)| !route.contains("openapi")) {
            let reply = world.request(route, body, ADMIN_KEY).await.bearer(key).await;
            assert!(!reply.text().contains("secret"), "{route}: {reply:?}");
            // A score is about a call, whatever its prompts.
            let is_open = !route.contains('{')
                || route.ends_with("/export/{format}") && !route.contains("datasets")
                || index == 0 && route.ends_with("/scores");
            assert!(is_open || [403, 404].contains(&reply.status), "{route}: {reply:?}");
            let chosen = if index == 0 { "other" } else { "default" };
            let choosing = world
                .request(route, body, ADMIN_KEY)
                .await
                .bearer(key)
                .header("x-promptgate-project", chosen);
            choosing.await.expect_error(403, "forbidden");
        }
        let (seen, ids) =
            (world.receiver.seen().iter().filter(|seen| seen.line.contains("chat")).count(), &world.ids);
        for naming in [
            json!({"prompt_id": "own/plan"}),
            json!({"prompt_id": ids["prompt"]}),
            json!({"prompt_version_id": ids["version_id"]}),
            chat("@@@prompt:own/plan@@@"),
        ] {
            assert!([403, 404].contains(&gateway.post(CHAT, naming).bearer(key).await.status));
        }
        assert_eq!(world.receiver.seen().iter().filter(|seen| seen.line.contains("chat")).count(), seen);
        assert!(!gateway.request("GET", "/metrics").bearer(key).await.text().contains("secret"));
    }
    assert_eq!(state().await, before);
    assert!(gateway.metrics().await.contains("secret"));
}

#[tokio::test]
async fn no_route_works_without_a_good_key() {
    let world = World::new().await;
    for (route, body, ..) in ROUTES {
        for (key, code) in [("", "missing_api_key"), ("pg-0123", "invalid_api_key")] {
            world.request(route, body, ADMIN_KEY).await.bearer(key).await.expect_error(401, code);
        }
    }
}
