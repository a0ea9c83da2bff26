//! Prompts and versions in the admin API.

use crate::support::*;

/// Only the reply to saving has `warnings`.
fn without_warnings(mut saved: Value) -> Value {
    assert_eq!(saved.as_object_mut().unwrap().shift_remove("warnings"), Some(json!([])));
    saved
}

#[tokio::test]
async fn a_prompt_is_stored_whole_and_survives_a_restart() {
    let (gateway, _provider) = pair().await;
    let content = "Hé\0llo\r\n{{user}}";
    let fields = json!({"name": "a", "content": content, "description": "D", "tags": ["t"], "labels": ["Production"], "config": {"z": 1, "a": 2}, "commit_message": "First"});
    let created = without_warnings(gateway.api("POST", "/prompts/", fields).await.expect(201).json());
    assert_has(
        &created,
        json!({
            "name": "a", "prompt_type": "text", "description": "D", "tags": ["t"], "version": 1, "content_hash": sha256(content),
            "labels": [{"label": "production", "version": 1}, {"label": "latest", "version": 1}],
            "versions": [{"content": content, "config": {"z": 1, "a": 2}, "commit_message": "First", "author": "admin", "version_id": created["version_id"]}],
        }),
    );
    let gateway = gateway.restart().await;
    assert_eq!(
        gateway.get(&format!("/prompts/{}", created["id"].as_str().unwrap())).await.to_string(),
        created.to_string()
    );
}

#[tokio::test]
async fn a_chat_prompts_hash_is_of_its_sorted_compact_json() {
    let (gateway, _provider) = pair().await;
    let body = r#"{"name": "a", "content": [ {"role": "system", "content": [{"type": "text", "text": "\u00e9\n"}]}, {"type": "placeholder", "name": "h"} ]}"#;
    let created = gateway.api("POST", "/prompts", Value::Null).body(body).await.expect(201).json();
    let canonical =
        r#"[{"content":[{"text":"é\n","type":"text"}],"role":"system"},{"name":"h","type":"placeholder"}]"#;
    assert_has(&created, json!({"prompt_type": "chat", "content_hash": sha256(canonical)}));
}

#[tokio::test]
async fn a_bad_prompt_is_refused_with_the_cause() {
    let (gateway, _provider) = pair().await;
    gateway.create("taken", "x").await;
    for name in [
        "",
        " a",
        "a|b",
        "a@b",
        "a\nb",
        "discover",
        "playground",
        "123e4567-e89b-12d3-a456-426614174000",
        &"x".repeat(256),
    ] {
        gateway
            .api("POST", "/prompts", json!({"name": name, "content": "x"}))
            .await
            .expect_error(400, "invalid_name");
    }
    for (fields, status, code, cause) in [
        (json!({"name": "taken"}), 409, "prompt_exists", "add a version"),
        (json!({"label": "production"}), 400, "invalid_request", "unknown field `label`"),
        (json!({"labels": ["v3"]}), 400, "invalid_label", "version number"),
        (json!({"labels": "production"}), 400, "invalid_request", "`labels`"),
        (json!({"tags": [""]}), 400, "invalid_request", "tags"),
        (json!({"content": 7}), 400, "invalid_request", "`content`"),
        (json!({"content": []}), 400, "invalid_request", "at least one"),
        (json!({"content": [message("user", "a"), {"content": "b"}]}), 400, "invalid_request", "content[1]"),
        (json!({"content": [message("sytem", "a")]}), 400, "invalid_request", "'sytem'"),
        (json!({"prompt_type": "chat"}), 400, "invalid_request", "list of messages"),
        (json!({"config": {"model": 4}}), 400, "invalid_request", "config.model"),
        (json!({"config": {"extra_body": {"stream": true}}}), 400, "invalid_request", "`stream`"),
        (json!({"content": "@@@prompt:a|b|c@@@"}), 400, "invalid_reference", "at most one"),
        (json!({"content": "@@@prompt:nobody@@@"}), 400, "dangling_reference", "force=true"),
        (json!({"content": "x".repeat((1 << 20) + 1)}), 413, "request_too_large", "1 MiB"),
    ] {
        let mut body = json!({"name": "new", "content": "x"});
        body.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        let message = gateway.api("POST", "/prompts", body).await.expect_error(status, code);
        assert!(message.contains(cause), "{message}");
    }
    for body in ["{", "[]", "{\"name\":\"a\",\"content\":\"x\"} x", "name=a"] {
        gateway.api("POST", "/prompts", Value::Null).body(body).await.expect_error(400, "invalid_json");
    }
    assert_eq!(column(&gateway.get("/prompts").await["data"], "name"), json!(["taken"]));
}

#[tokio::test]
async fn a_version_is_added_only_when_something_changed() {
    let (gateway, _provider) = pair().await;
    gateway.create_with("a", "one", json!({"model": "m", "seed": 1})).await;
    let add = |body| gateway.api("POST", "/prompts/a/versions", body);
    for (body, status, expected) in [
        (
            json!({"content": "one", "config": {"seed": 1, "model": "m"}, "labels": ["beta"]}),
            200,
            json!({"version": 1, "labels": ["beta", "production", "latest"]}),
        ),
        (
            json!({"content": "two", "base_version": 1, "tags": ["t"]}),
            201,
            json!({"version": 2, "config": {"model": "m"}, "tags": ["t"], "labels": ["latest"]}),
        ),
        (json!({"content": "two", "config": {}}), 201, json!({"version": 3, "content_hash": sha256("two")})),
        (
            json!({"content": "mine", "base_version": 2}),
            409,
            json!({"error": {"current": {"version": 3, "content": "two"}, "submitted": {"content": "mine"}}}),
        ),
        (json!({"content": [message("user", "x")]}), 400, json!({"error": {"code": "invalid_request"}})),
        (
            json!({"content": "three", "labels": ["fine", "not fine"]}),
            400,
            json!({"error": {"code": "invalid_label"}}),
        ),
    ] {
        assert_has(&add(body).await.expect(status).json(), expected);
    }
    assert_eq!(column(&gateway.all_pages("/prompts/a/versions?limit=2").await, "version"), json!([3, 2, 1]));
}

#[tokio::test]
async fn writers_at_once_each_get_a_version_of_their_own() {
    let (gateway, _provider) = pair().await;
    gateway.create("a", "0").await;
    let writes = (1..=20).map(|number| {
        gateway.api("POST", "/prompts/a/versions", json!({"content": number.to_string()})).into_future()
    });
    let replies = tokio::task::JoinSet::from_iter(writes).join_all().await;
    let mut numbers: Vec<_> = replies.iter().map(|reply| reply.json()["version"].as_u64().unwrap()).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(2..=21));
}

#[tokio::test]
async fn a_deactivated_version_is_kept_but_not_served() {
    let (gateway, provider) = pair().await;
    gateway.create("a", "one").await;
    gateway.add_version("a", "two").await;
    gateway.api("DELETE", "/prompts/a/versions/1", Value::Null).await.expect_error(409, "version_in_use");
    gateway.api("DELETE", "/prompts/a/versions/2", Value::Null).await.expect(204);
    let gateway = gateway.restart().await;
    assert_eq!(gateway.expand(&provider, "@@@prompt:a@@@").await, "one");
    gateway.say("@@@prompt:a|v2@@@").await.expect_error(404, "version_not_found");
    assert_has(&gateway.get("/prompts/a/versions/2").await, json!({"content": "two", "active": false}));

    assert_has(
        &gateway.api("POST", "/prompts/a/versions/2/reactivate", Value::Null).await.json(),
        json!({"version": 3, "active": true}),
    );
    assert_eq!(gateway.expand(&provider, "@@@prompt:a@@@").await, "two");
}

#[tokio::test]
async fn a_prompt_in_use_is_not_pulled_away_unless_forced() {
    let (gateway, provider) = pair().await;
    gateway.create("inner", "one").await;
    gateway.add_version("inner", "two").await;
    gateway.create("outer", "@@@prompt:inner|production@@@ @@@prompt:inner|v2@@@").await;
    for (method, path, body) in [
        ("DELETE", "/prompts/inner", Value::Null),
        ("PUT", "/prompts/inner", json!({"name": "other"})),
        ("DELETE", "/prompts/inner/labels/production", Value::Null),
        ("DELETE", "/prompts/inner/versions/2", Value::Null),
    ] {
        assert!(gateway.api(method, path, body).await.expect_error(409, "prompt_in_use").contains("'outer'"));
    }
    assert_eq!(gateway.expand(&provider, "@@@prompt:outer@@@").await, "one two");

    let renamed = gateway
        .api("PUT", "/prompts/inner?force=true", json!({"name": "other", "tags": ["t"]}))
        .await
        .expect(200);
    assert_has(&renamed.json(), json!({"name": "other", "tags": ["t"], "version": 2}));
    assert!(
        gateway
            .say("@@@prompt:outer@@@")
            .await
            .expect_error(404, "prompt_not_found")
            .contains("'outer' v1 has the reference")
    );
    gateway.api("PUT", "/prompts/other", json!({"name": "outer"})).await.expect_error(409, "prompt_exists");
    gateway.api("DELETE", "/prompts/other", Value::Null).await.expect(204);
    assert_eq!(column(&gateway.restart().await.get("/prompts").await["data"], "name"), json!(["outer"]));
}

#[tokio::test]
async fn a_name_with_slashes_works_on_every_route_encoded_or_not() {
    let (gateway, _provider) = pair().await;
    for (name, in_path) in [
        ("team/faq", "team%2Ffaq"),
        ("team/faq", "team/faq"),
        ("团队/a b/metrics", "%E5%9B%A2%E9%98%9F/a%20b/metrics"),
    ] {
        gateway.create(name, "one").await;
        gateway.add_version(in_path, "two").await;
        gateway.api("GET", "/prompts/team%252Ffaq", Value::Null).await.expect_error(404, "prompt_not_found");
        let moved = gateway.set_label(in_path, "production", 2).await.expect(200).json();
        let rollback = format!("/label-history/{}/rollback", moved["event_id"].as_str().unwrap());
        for (method, route, status) in [
            ("GET", "", 200),
            ("GET", "/", 200),
            ("PUT", "", 200),
            ("GET", "/versions", 200),
            ("GET", "/versions/1/", 200),
            ("GET", "/label-history", 200),
            ("POST", &rollback, 200),
            ("GET", "/resolve?label=production", 200),
            ("POST", "/compile", 200),
            ("GET", "/metrics", 200),
            ("DELETE", "/versions/2", 204),
            ("POST", "/versions/2/reactivate", 201),
            ("DELETE", "/labels/production", 204),
            ("DELETE", "", 204),
        ] {
            gateway.api(method, &format!("/prompts/{in_path}{route}"), Value::Null).await.expect(status);
        }
    }
}

#[tokio::test]
async fn lists_are_paged_and_filtered() {
    let (gateway, _provider) = pair().await;
    for name in ["c", "a", "e", "b", "Team/d"] {
        gateway.api("POST", "/prompts", json!({"name": name, "content": "x", "tags": [name], "labels": if name == "b" { vec!["beta"] } else { vec![] }})).await.expect(201);
    }
    for (query, names) in [
        ("limit=2", json!(["Team/d", "a", "b", "c", "e"])),
        ("search=team", json!(["Team/d"])),
        ("tag=e", json!(["e"])),
        ("label=beta", json!(["b"])),
    ] {
        assert_eq!(column(&gateway.all_pages(&format!("/prompts?{query}")).await, "name"), names);
    }
    for (query, cause) in [
        ("limit=1001", "limit"),
        ("limit=x", "limit"),
        ("cursor=zz", "cursor"),
        ("tags=a", "unknown field `tags`"),
    ] {
        assert!(
            gateway
                .api("GET", &format!("/prompts?{query}"), Value::Null)
                .await
                .expect_error(400, "invalid_request")
                .contains(cause)
        );
    }
    gateway.api("PATCH", "/prompts/a", Value::Null).await.expect_error(405, "method_not_allowed");
    gateway.api("GET", "/nothing", Value::Null).await.expect_error(404, "unknown_route");
}

#[tokio::test]
async fn resolves_etag_changes_with_a_nested_label() {
    let (gateway, _provider) = pair().await;
    gateway.create("inner", "one").await;
    gateway.add_version("inner", "two").await;
    let outer = gateway.create_with("outer", "@@@prompt:inner|production@@@", json!({"model": "m"})).await;
    let resolve = || gateway.api("GET", "/prompts/outer/resolve?label=production", Value::Null);
    let first = resolve().await;
    assert_has(
        &first.json(),
        json!({
            "id": outer["id"], "name": "outer", "prompt_type": "text", "version": 1, "version_id": outer["version_id"], "content": "one",
            "content_hash": outer["content_hash"], "config": {"model": "m"}, "labels": ["production", "latest"], "variables": [],
        }),
    );
    let etag = first.header("etag").unwrap();
    resolve().header("if-none-match", etag).await.expect(304);
    gateway.set_label("inner", "production", 2).await.expect(200);
    assert_eq!(resolve().header("if-none-match", etag).await.json()["content"], "two");
}

#[tokio::test]
async fn a_slip_in_a_route_changes_nothing_and_is_explained() {
    let (gateway, _provider) = pair().await;
    let created = without_warnings(gateway.create("a", "one").await);
    for (method, path, status, advice) in [
        ("DELETE", "/prompts/a?version=2", 400, "`version`"),
        ("POST", "/prompts/a/versions?dry_run=true", 400, "`dry_run`"),
        ("GET", "/prompts/a?label=production", 400, "`label`"),
        ("PUT", "/prompts/a", 400, "/versions"),
        ("POST", "/prompts/a/labels/production", 405, "PUT or DELETE"),
        ("PUT", "/prompts/a/label/production", 404, "label-history"),
    ] {
        let reply = gateway.api(method, path, json!({"content": "two"})).await.expect(status);
        assert!(reply.text().contains(advice), "{reply:?}");
    }
    assert_eq!(gateway.get("/prompts/a").await, created);
}

#[tokio::test]
async fn old_versions_serve_and_link_calls_as_new_ones_do() {
    let (mut gateway, provider) = pair().await;
    let text = |version: u64| format!("Greet {{{{who}}}} \u{1f600}. {}", Prose(version).sentences(8));
    gateway.create("a", text(1)).await;
    for version in 2..=14 {
        gateway.add_version("a", text(version)).await;
    }
    for _ in 0..2 {
        for version in [3, 9, 2, 14] {
            gateway.say(&format!("@@@prompt:a|v{version}@@@")).await.expect(200);
            assert_eq!(provider.last().json()["messages"][0]["content"], text(version));
            assert_eq!(
                gateway.get(&format!("/prompts/a/versions/{version}")).await["content"],
                text(version)
            );
            for sent in [text(version), text(version).replace("{{who}}", "Ada")] {
                assert_eq!(gateway.record(&gateway.say(&sent).await).await["prompts"][0]["version"], version);
            }
        }
        gateway = gateway.restart().await;
    }
}
