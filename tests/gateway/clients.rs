//! The URLs, headers and habits of particular clients.

use crate::support::*;

#[tokio::test]
async fn mistyped_base_urls_reach_their_route() {
    let (gateway, provider) = pair().await;
    for (given, sent) in [
        ("/chat/completions", CHAT),
        ("//v1//chat/completions", CHAT),
        ("/v1/v1/messages?beta=true", "/v1/messages?beta=true"),
        ("/api/v1/chat/completions", CHAT),
        ("/v1/chat/completions/chat/completions", CHAT),
        ("/v1/messages/v1/messages", "/v1/messages"),
        ("/v1/messages/v1/messages/count_tokens", "/v1/messages/count_tokens"),
        ("/v1beta/openai/chat/completions", CHAT),
        ("/openai/v1/responses", "/v1/responses"),
        ("/openai/responses?api-version=2025-04-01-preview", "/v1/responses"),
    ] {
        gateway.post(given, chat("Hi")).await.expect(200);
        assert_eq!(provider.last().line, format!("POST {sent}"), "{given}");
    }
}

#[tokio::test]
async fn azures_deployment_is_the_model() {
    let (gateway, a, b) = two_providers("", "").await;
    let key = gateway.key(json!({"name": "app", "role": "app", "limits": {"models": ["b/*"]}})).await;
    let ask = |deployment: &str, body| {
        gateway
            .post(&format!("/openai/deployments/{deployment}/chat/completions?api-version=2024-10-21"), body)
            .header("api-key", &key)
    };
    for (deployment, body) in [("b%2Fgpt", json!({"messages": []})), ("b/gpt", chat("Hi"))] {
        ask(deployment, body).await.expect(200);
        assert_eq!(
            (&*b.last().line, &b.last().json()["model"], b.last().header("api-key")),
            ("POST /v1/chat/completions", &json!("gpt"), None)
        );
    }
    ask("other", json!({"model": "b/gpt"})).await.expect_error(403, "model_not_allowed");
    let form = "--x\r\nContent-Disposition: form-data; name=\"file\"\r\n\r\nRIFF\r\n--x--\r\n";
    let upload = gateway.request("POST", "/openai/deployments/whisper/audio/transcriptions").body(form);
    upload.header("content-type", "multipart/form-data; boundary=x").await.expect(200);
    assert_eq!(
        a.last().text(),
        format!("--x\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\nwhisper\r\n{form}")
    );
}

#[tokio::test]
async fn a_websocket_is_told_to_use_http() {
    let (gateway, provider) = pair().await;
    let upgrade = gateway
        .request("GET", "/v1/responses")
        .header("connection", "Upgrade")
        .header("upgrade", "websocket");
    upgrade.await.expect_error(426, "websocket_not_supported");
    assert!(provider.seen().is_empty());
}

#[tokio::test]
async fn applications_routes_are_relayed_and_the_accounts_are_not() {
    let (gateway, provider) = pair().await;
    let key = gateway.key(json!({"name": "app", "role": "app", "limits": {"daily_budget": 1}})).await;
    for (path, for_limited_key) in [
        ("/v1/conversations", 200),
        ("/v1/conversations/c/items", 200),
        ("/v1/vector_stores/v/search", 403),
        ("/v1/containers", 403),
        ("/v1/videos", 403),
    ] {
        gateway.post(path, json!({"a": 1})).await.expect(200);
        assert_eq!((provider.last().line, provider.last().text()), (format!("POST {path}"), r#"{"a":1}"#));
        gateway.post(path, json!({})).bearer(&key).await.expect(for_limited_key);
        gateway.request("GET", path).bearer(&key).await.expect(200);
    }
    for path in [
        "/v1/organization/costs",
        "/organization/admin_api_keys",
        "/v1/conversations/../organization/costs",
        "/v1/conversations/%2e%2e/projects",
    ] {
        gateway.request("GET", path).await.expect_error(404, "unknown_route");
    }
}

#[tokio::test]
async fn a_request_to_compact_is_expanded_without_the_configs_parameters() {
    let (gateway, provider) = pair().await;
    gateway.create_with("a", "Be brief.", json!({"temperature": 0.1})).await;
    for fields in [json!({"instructions": "@@@prompt:a@@@"}), json!({"prompt_id": "a"})] {
        let reply =
            gateway.post("/v1/responses/compact", merged(json!({"model": "m"}), fields)).await.expect(200);
        assert_eq!(provider.last().json(), json!({"model": "m", "instructions": "Be brief."}));
        assert_has(&gateway.record(&reply).await, json!({"prompt": {"name": "a"}, "input_tokens": 19}));
    }
}

#[tokio::test]
async fn an_allowed_page_passes_its_preflight_and_still_needs_a_key() {
    let (gateway, provider, _) = two_providers("", "cors_origins = ['https://App.example/']").await;
    provider.answer(Answer::json(200, COMPLETION).header("access-control-allow-origin", "*"));
    let preflight = |origin| {
        let request = gateway
            .request("OPTIONS", CHAT)
            .header("origin", origin)
            .header("access-control-request-method", "POST");
        request.header("access-control-request-headers", "authorization, x-stainless-os")
    };
    let allowed = preflight("https://app.example").await.expect(204);
    assert_eq!(allowed.header("access-control-allow-headers"), Some("authorization, x-stainless-os"));
    let reply = gateway.say("Hi").header("origin", "https://app.example").bearer(ADMIN_KEY).await.expect(200);
    assert!(reply.header("access-control-expose-headers").unwrap().contains("x-promptgate-call-id"));
    assert_eq!(provider.last().header("origin"), None);
    let keyless = gateway.say("Hi").header("origin", "https://app.example").await.expect(403);
    for reply in [allowed, reply, keyless] {
        assert_eq!(
            Vec::from_iter(reply.headers.get_all("access-control-allow-origin")),
            ["https://app.example"]
        );
    }
    let other = gateway.say("Hi").header("origin", "https://app.example.evil").bearer(ADMIN_KEY).await;
    for reply in [preflight("https://other.example").await, other] {
        assert_eq!(reply.header("access-control-allow-origin"), None);
    }
}

#[tokio::test]
async fn the_list_of_models_has_every_providers_and_survives_one_that_is_down() {
    let (gateway, a, b) = two_providers("", "models.fast.targets = ['b/two']").await;
    a.answer(Answer::json(200, r#"{"object": "list", "data": [{"id": "one", "created": 5}]}"#));
    b.answer(Answer::json(200, r#"{"data": [{"id": "two"}]}"#));
    let list = async || gateway.request("GET", "/v1/models").await.expect(200);
    assert_eq!(column(&list().await.json()["data"], "id"), json!(["fast", "one", "b/two"]));
    let for_claude =
        gateway.request("GET", "/v1/models?limit=1000").header("anthropic-version", "2023-06-01").await;
    assert_has(
        &for_claude.json(),
        json!({"has_more": false, "data": [{"id": "fast"}, {"id": "one", "type": "model"}, {"id": "b/two"}]}),
    );
    assert_eq!(gateway.request("GET", "/v1/models/b/two").await.json()["id"], "b/two");
    let _stalled = a.stall();
    let reply = list().await;
    assert_eq!(column(&reply.json()["data"], "id"), json!(["fast", "b/two"]));
    assert_eq!(
        reply.header("x-promptgate-warning"),
        Some("the models of the provider a could not be listed")
    );
}

#[tokio::test]
async fn a_vendors_own_model_keeps_its_prefix() {
    let provider = Provider::start().await;
    let config = format!(
        "default_provider = 'groq'\nproviders.groq.base_url = '{0}'\nproviders.openrouter.base_url = '{0}'",
        provider.url
    );
    let gateway = Gateway::new(config).start().await;
    for (given, sent) in [
        ("openrouter/auto", "openrouter/auto"),
        ("openrouter/openrouter/auto", "openrouter/auto"),
        ("openrouter/pareto-code:nitro", "openrouter/pareto-code:nitro"),
        ("openrouter/openai/gpt-4o", "openai/gpt-4o"),
        ("openrouter/gpt-4o", "gpt-4o"),
        ("groq/compound-mini", "groq/compound-mini"),
        ("groq/groq/compound", "groq/compound"),
        ("groq/llama-3.3", "llama-3.3"),
    ] {
        gateway.post(CHAT, json!({"model": given})).await.expect(200);
        assert_eq!(provider.last().json()["model"], sent);
    }
}

#[tokio::test]
async fn claude_codes_user_and_session_are_recorded_apart() {
    let (gateway, provider) = pair().await;
    for (id, user, session) in [
        ("user_ab_account_12_session_s1", "user_ab_account_12", json!("s1")),
        (r#"{"device_id":"d1","account_uuid":"","session_id":"s2"}"#, "d1", json!("s2")),
        ("ada_session_3", "ada_session_3", json!(null)),
    ] {
        let reply = gateway.post("/v1/messages", json!({"model": "m", "metadata": {"user_id": id}})).await;
        assert_has(&gateway.record(&reply).await, json!({"user": user, "session": session}));
        assert_eq!(provider.last().json()["metadata"]["user_id"], id);
    }
}

#[tokio::test]
async fn anthropics_key_is_not_used_to_list_another_vendors_models() {
    let (gateway, provider) = chat_only().await;
    provider.answer(Answer::json(200, r#"{"data": [{"id": "one"}]}"#));
    let list = gateway.request("GET", "/v1/models").header("anthropic-version", "2023-06-01");
    list.header("x-api-key", "sk-ant-callers").await.expect(200);
    assert_eq!(["authorization", "x-api-key"].map(|name| provider.last().header(name).is_some()), [false; 2]);
}
