//! The life of a key, and what its globs and settings do.

use crate::support::*;

async fn made(gateway: &Gateway, key: Value) -> (String, String) {
    let key = gateway.api("POST", "/keys", key).await.expect(201).json();
    (format!("/keys/{}", key["id"].as_str().unwrap()), key["key"].as_str().unwrap().to_owned())
}

#[tokio::test]
async fn a_key_is_shown_once_and_is_nowhere_afterwards() {
    let (gateway, provider) = pair().await;
    let (path, secret) = made(&gateway, json!({"name": "shop", "role": "app", "project": "Retail"})).await;
    let (_, other) = made(&gateway, json!({"name": "other", "role": "app"})).await;
    assert!(secret.starts_with("pg-") && secret.len() == 51);
    let shown = gateway.get(&path).await;
    assert_has(
        &shown,
        json!({"name": "shop", "project": "retail", "hint": secret[47..], "status": "active", "created_by": "admin"}),
    );
    assert!(shown.get("key").is_none());
    assert_eq!(column(&gateway.all_pages("/projects?limit=1").await, "name"), json!(["default", "retail"]));
    assert_eq!(column(&gateway.all_pages("/keys?limit=1").await, "name"), json!(["shop", "other"]));

    for header in ["x-api-key", "api-key", "x-promptgate-key"] {
        gateway.say("Hi").header(header, &secret).await.expect(200);
        assert!(!format!("{:?}", provider.last().headers).contains(&secret));
    }
    let reply = gateway
        .say(&format!("Keys: {secret} and {other}."))
        .bearer(&secret)
        .header("x-promptgate-user", &other)
        .await;
    let path = format!("/calls/{}", reply.header("x-promptgate-call-id").unwrap());
    let call = gateway.api("GET", &path, Value::Null).header("x-promptgate-project", "retail").await.json();
    assert_has(&call, json!({"key": "shop", "project": "retail", "user": "*".repeat(51)}));
    assert!(!call.to_string().contains(&secret) && !call.to_string().contains(&other));
    assert!(
        !gateway
            .api("DELETE", &format!("/keys/{secret}"), Value::Null)
            .await
            .expect(400)
            .text()
            .contains(&secret)
    );

    let gateway = gateway.restart().await;
    gateway.say("Hi").bearer(&secret).await.expect(200);
    assert!(!gateway.has_stored(&secret) && !gateway.has_stored(&other));
}

#[tokio::test]
async fn revoking_rotating_and_expiry_end_a_secret() {
    let (gateway, _provider) = pair().await;
    let (path, first) = made(&gateway, json!({"name": "k", "role": "app"})).await;
    let rotate = async |gateway: &Gateway, body| {
        gateway.api("POST", &format!("{path}/rotate"), body).await.expect(200).json()["key"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let refusal = async |gateway: &Gateway, key: &str| {
        gateway.say("Hi").bearer(key).await.expect_error(401, "invalid_api_key")
    };
    let second = rotate(&gateway, Value::Null).await;
    assert!(refusal(&gateway, &first).await.contains("rotated"));
    let third = rotate(&gateway, json!({"grace_seconds": 3600})).await;
    let gateway = gateway.restart().await;
    for key in [&second, &third] {
        gateway.say("Hi").bearer(key).await.expect(200);
    }

    let soon = (jiff::Timestamp::now() + std::time::Duration::from_secs(2)).to_string();
    gateway.api("PUT", &path, json!({"expires_at": soon})).await.expect(200);
    eventually("the key to expire", async || (gateway.get(&path).await["status"] == "expired").then_some(()))
        .await;
    assert!(refusal(&gateway, &second).await.contains("expired"));
    gateway.api("PUT", &path, json!({"expires_at": null})).await.expect(200);
    gateway.say("Hi").bearer(&third).await.expect(200);

    for _ in 0..2 {
        gateway.api("DELETE", &path, Value::Null).await.expect(204);
    }
    for key in [&second, &third] {
        assert!(refusal(&gateway, key).await.contains("revoked"));
    }
    gateway.api("POST", &format!("{path}/rotate"), Value::Null).await.expect_error(409, "key_revoked");
    refusal(&gateway.restart().await, &third).await;
}

#[tokio::test]
async fn a_key_that_makes_no_sense_is_refused() {
    let (gateway, _provider) = pair().await;
    for (key, cause) in [
        (json!({"name": " ", "role": "app"}), "`name`"),
        (json!({"name": "k", "role": "owner"}), "`viewer`"),
        (json!({"name": "k", "role": "app", "project": "a b"}), "cannot name a project"),
        (json!({"name": "k", "role": "app", "prompts": ["a[bc]"]}), "'a[bc]'"),
        (json!({"name": "k", "role": "app", "expires_at": "2001-01-01"}), "has passed"),
        (json!({"name": "k", "role": "admin", "prompts": ["a*"]}), "cannot be limited"),
        (json!({"name": "k", "role": "admin", "scope": "project"}), "cannot be limited"),
    ] {
        let message = gateway.api("POST", "/keys", key).await.expect_error(400, "invalid_request");
        assert!(message.contains(cause), "{message}");
    }
    assert_eq!(gateway.get("/keys").await["data"], json!([]));
}

#[tokio::test]
async fn globs_limit_what_a_key_names_and_not_what_its_prompts_include() {
    let (gateway, provider) = pair().await;
    gateway.create("shared/tone", "Be kind.").await;
    gateway.create("support/greet", "Hi. @@@prompt:shared/tone|production@@@").await;
    gateway.create("payroll", "Salaries").await;
    let key = gateway.key(json!({"name": "k", "role": "editor", "prompts": ["support/*"]})).await;
    let say = async |name: &str| gateway.say(&format!("@@@prompt:{name}@@@")).bearer(&key).await;
    let api = async |method, path, body| gateway.api(method, path, body).bearer(&key).await;

    say("support/greet").await.expect(200);
    assert_eq!(provider.last().json()["messages"][0]["content"], "Hi. Be kind.");
    assert!(
        say("support/gret")
            .await
            .expect_error(404, "prompt_not_found")
            .contains("Did you mean 'support/greet'?")
    );
    let [hidden, absent] =
        [say("payroll").await, say("payrol").await].map(|reply| reply.expect_error(404, "prompt_not_found"));
    assert_eq!(hidden.replace("payroll", "payrol"), absent);
    assert!(absent.contains("support/*") && !absent.contains("payroll"));
    assert_eq!(
        column(&api("GET", "/prompts", Value::Null).await.json()["data"], "name"),
        json!(["support/greet"])
    );

    let versions = "/prompts/support/greet/versions?force=true";
    api("POST", versions, json!({"content": "Hello. @@@prompt:shared/tone|production@@@"})).await.expect(201);
    for content in ["@@@prompt:payroll@@@", "@@@prompt:shared/tone|v1@@@"] {
        api("POST", versions, json!({"content": content})).await.expect_error(403, "forbidden");
        api("POST", "/prompts/playground", json!({"content": content, "model": "echo"}))
            .await
            .expect_error(404, "prompt_not_found");
    }
    api("POST", "/prompts", json!({"name": "payroll", "content": "Mine"}))
        .await
        .expect_error(403, "forbidden");
    api("PUT", "/prompts/support/greet", json!({"name": "elsewhere"})).await.expect_error(403, "forbidden");

    gateway.set_label("shared/tone", "hush-hush", 1).await.expect(200);
    gateway.api("DELETE", "/prompts/shared/tone/labels/production?force=true", Value::Null).await.expect(204);
    assert!(!say("support/greet").await.expect_error(404, "label_not_found").contains("hush-hush"));
}

#[tokio::test]
async fn an_organizations_prompt_is_used_everywhere_and_changed_at_home() {
    let (gateway, provider) = pair().await;
    let home = gateway.key(json!({"name": "k", "role": "editor", "project": "home"})).await;
    let away = gateway.key(json!({"name": "k", "role": "editor", "project": "away"})).await;
    let api = async |key: &str, method, path, body| gateway.api(method, path, body).bearer(key).await;
    let shared =
        json!({"name": "tone", "content": "Be kind.", "scope": "organization", "labels": ["production"]});
    api(&home, "POST", "/prompts", shared).await.expect(201);
    api(&away, "POST", "/prompts", json!({"name": "merger", "content": "@@@prompt:tone|production@@@"}))
        .await
        .expect(201);
    gateway.say("@@@prompt:merger@@@").bearer(&away).await.expect(200);
    assert_eq!(provider.last().json()["messages"][0]["content"], "Be kind.");

    for (method, path) in [
        ("POST", "/prompts/tone/versions/1/reactivate"),
        ("DELETE", "/prompts/tone/labels/production"),
        ("DELETE", "/prompts/tone?force=true"),
    ] {
        assert!(
            api(&away, method, path, Value::Null).await.expect_error(403, "forbidden").contains("'home'")
        );
    }
    for path in ["/prompts/tone", "/prompts/tone/labels/production"] {
        let reply = api(&home, "DELETE", path, Value::Null).await;
        assert!(
            reply.expect_error(409, "prompt_in_use").contains("cannot see")
                && !reply.text().contains("merger")
        );
    }
    for path in ["/prompts/tone/dependents", "/prompts/tone/labels/production/impact?delete=true"] {
        assert_has(
            &api(&home, "GET", path, Value::Null).await.json(),
            json!({"data": [], "hidden_count": 1}),
        );
        assert_has(
            &gateway.get(path).await,
            json!({"data": [{"name": "merger", "project": "away"}], "hidden_count": 0}),
        );
    }

    let auditor = gateway.key(json!({"name": "k", "role": "viewer", "scope": "organization"})).await;
    gateway
        .api("GET", "/prompts/merger", Value::Null)
        .bearer(&auditor)
        .header("x-promptgate-project", "away")
        .await
        .expect(200);
    assert!(gateway.request("GET", "/metrics").bearer(&auditor).await.text().contains("merger"));
}

#[tokio::test]
async fn a_keys_settings_beat_the_config_and_a_header_narrows_them() {
    let (gateway, provider) = pair_with("expand = 'none'").await;
    gateway.create("greet", "Hi {{user}}").await;
    let key = gateway.key(json!({"name": "k", "role": "app", "expand": "system", "strict": true})).await;
    let both = json!({"model": "m", "prompt_variables": {"user": "Ada"},
        "messages": [message("system", "@@@prompt:greet@@@"), message("user", "@@@prompt:greet@@@")]});
    gateway.post(CHAT, both).bearer(&key).header("x-promptgate-expand", "all").await.expect(200);
    assert_eq!(
        column(&provider.last().json()["messages"], "content"),
        json!(["Hi Ada", "@@@prompt:greet@@@"])
    );
    let lacking = || gateway.say("@@@prompt:greet@@@").bearer(&key);
    lacking().header("x-promptgate-strict", "false").await.expect_error(400, "missing_variables");
    lacking().header("x-promptgate-expand", "none").await.expect(200);
}

#[tokio::test]
async fn a_lost_admin_key_is_replaced_from_the_data_directory() {
    let provider = Provider::start().await;
    let mut gateway = Gateway::new("").upstream(&provider).without_env("PROMPTGATE_ADMIN_KEY").start().await;
    let status = async |gateway: &Gateway, key: &str| {
        gateway.api("GET", "/keys", Value::Null).bearer(key.trim()).await.status
    };
    let old = gateway.run("admin-key").await.ok();
    gateway.run("admin-key --replace").await.fails(2, "--yes");
    assert_eq!(status(&gateway, &old).await, 200);

    let new = gateway.run("admin-key --replace --yes").await.ok();
    let entries = eventually("the audit entry", async || {
        let ran = gateway.run("audit --json").await;
        Some(ran).filter(|ran| ran.status == 0).map(|ran| ran.json()).filter(|entries| entries[0].is_object())
    });
    assert_has(&entries.await, json!([{"action": "key.rotated", "subject": "admin"}]));
    assert_eq!([status(&gateway, &old).await, status(&gateway, &new).await], [401, 200]);

    gateway.stop("TERM").await;
    let newer = gateway.run("admin-key --replace --yes").await.ok();
    let gateway = gateway.start().await;
    assert_eq!([status(&gateway, &new).await, status(&gateway, &newer).await], [401, 200]);

    let (from_environment, _provider) = pair().await;
    from_environment
        .run("PROMPTGATE_ADMIN_KEY= admin-key --replace --yes")
        .await
        .fails(1, "comes from PROMPTGATE_ADMIN_KEY");
}

#[tokio::test]
async fn an_error_deep_in_a_chain_names_no_hidden_prompt() {
    let (gateway, _provider) = pair().await;
    gateway.create("secret-leaf", "Leaf").await;
    for (name, inner) in [
        ("secret-mid", "secret-leaf"),
        ("secret-top", "secret-mid"),
        ("pub/a", "secret-top"),
        ("pub/b", "pub/a"),
    ] {
        gateway.create(name, format!("@@@prompt:{inner}|production@@@")).await;
    }
    let key = gateway.key(json!({"name": "k", "role": "editor", "prompts": ["pub/*"]})).await;
    let deeper = json!({"name": "pub/c", "content": "@@@prompt:pub/b@@@"});
    let too_deep =
        gateway.api("POST", "/prompts", deeper).bearer(&key).await.expect_error(400, "reference_too_deep");
    gateway.api("DELETE", "/prompts/secret-leaf?force=true", Value::Null).await.expect(204);
    let dangling = gateway.say("@@@prompt:pub/a@@@").bearer(&key).await.expect_error(404, "prompt_not_found");
    assert!(!too_deep.contains("secret") && !dangling.contains("secret"), "{too_deep} {dangling}");
}
