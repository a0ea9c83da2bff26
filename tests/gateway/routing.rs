//! Which provider a model goes to, and with which key.

use crate::support::*;

const CALLERS_KEY: &str = "sk-callers-own-key-1";

/// A loopback port that refuses connections for as long as the socket is kept.
fn closed_port() -> (tokio::net::TcpSocket, String) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}/v1", socket.local_addr().unwrap());
    (socket, url)
}

#[tokio::test]
async fn a_model_is_an_alias_then_a_providers_then_the_defaults() {
    let (main, other) = (Provider::start().await, Provider::start().await);
    let config = format!(
        "default_provider = 'main'\nproviders.main.base_url = '{}'\nproviders.other.base_url = '{}/?api-version=1'\n\
         models.fast.targets = ['other/small']\nmodels.'main/tricky'.targets = ['other/org/large']",
        main.url, other.url
    );
    let gateway = Gateway::new(config).start().await;
    for (model, provider, name, sent) in [
        ("fast", &other, "other", "small"),
        ("main/tricky", &other, "other", "org/large"),
        ("other/x", &other, "other", "x"),
        ("main/other/x", &main, "main", "other/x"),
        ("meta-llama/x", &main, "main", "meta-llama/x"),
    ] {
        let reply = gateway.post(CHAT, json!({"model": model})).await.expect(200);
        assert_eq!(provider.last().json(), json!({"model": sent}));
        assert_has(&gateway.record(&reply).await, json!({"provider": name, "model": sent}));
    }
    gateway.request("GET", "/v1/files?limit=1").header("x-promptgate-provider", "other").await.expect(200);
    assert_eq!(other.last().line, "GET /v1/files?api-version=1&limit=1");
    gateway
        .request("GET", "/v1/files")
        .header("x-promptgate-provider", "nobody")
        .await
        .expect_error(400, "unknown_provider");
}

#[tokio::test]
async fn each_kind_of_provider_gets_its_own_key_in_its_own_header() {
    let provider = Provider::start().await;
    let table = |kind| {
        format!("[providers.{kind}]\nkind = '{kind}'\nbase_url = '{}'\napi_key_env = 'KEY'\n", provider.url)
    };
    let config =
        format!("default_provider = 'openai'\n{}", ["openai", "azure", "anthropic"].map(table).concat());
    let gateway = Gateway::new(config).env("KEY", "sk-providers-1\n").start().await;
    for (path, model, expected) in [
        (CHAT, "openai/m", [Some("Bearer sk-providers-1"), None, None]),
        (CHAT, "azure/m", [None, Some("sk-providers-1"), None]),
        ("/v1/messages", "anthropic/m", [None, None, Some("sk-providers-1")]),
    ] {
        gateway
            .post(path, json!({"model": model}))
            .bearer(CALLERS_KEY)
            .header("x-api-key", CALLERS_KEY)
            .await
            .expect(200);
        let seen = provider.last();
        assert_eq!(["authorization", "api-key", "x-api-key"].map(|name| seen.header(name)), expected);
    }
    gateway
        .post("/v1/completions", json!({"model": "anthropic/m"}))
        .await
        .expect_error(400, "unsupported_endpoint");
    assert!(
        gateway
            .post("/v1/messages/batches", json!({}))
            .await
            .expect_error(400, "unsupported_endpoint")
            .contains("endpoints")
    );
    assert_eq!(provider.seen().len(), 3);
}

#[tokio::test]
async fn an_alias_moves_on_after_a_refusal_and_the_callers_key_stays_behind() {
    let (first, last, (_socket, down)) = (Provider::start().await, Provider::start().await, closed_port());
    let config = format!(
        "default_provider = 'first'\nproviders.first.base_url = '{}'\nproviders.down.base_url = '{down}'\nproviders.last.base_url = '{}'\n\
         models.any.targets = ['first/a', 'down/b', 'last/c']",
        first.url, last.url
    );
    let gateway = Gateway::new(config).start().await;
    first.answer(Answer::json(503, "{}"));
    let reply = gateway.post(CHAT, json!({"model": "any"})).bearer(CALLERS_KEY).await.expect(200);
    assert_eq!(first.last().header("authorization"), Some(&format!("Bearer {CALLERS_KEY}")[..]));
    assert_eq!((last.last().json(), last.last().header("authorization")), (json!({"model": "c"}), None));
    let attempts = json!([{"provider": "first", "status": 503}, {"provider": "down", "error_code": "provider_unreachable"}, {"model": "c", "status": 200}]);
    assert_has(
        &gateway.record(&reply).await,
        json!({"outcome": "ok", "provider": "last", "attempts": 3, "attempt_log": attempts}),
    );

    first.answer(Answer::json(400, "{}"));
    gateway.post(CHAT, json!({"model": "any"})).await.expect(400);
    assert_eq!(last.seen().len(), 1, "a bad request would be as bad elsewhere");
}

#[tokio::test]
async fn a_provider_that_is_down_is_named() {
    let (_socket, url) = closed_port();
    let gateway = Gateway::new("").flag("--upstream", &url).start().await;
    let reply = gateway.say("Hi").await;
    let message = reply.expect_error(502, "provider_unreachable");
    assert!(message.contains("'upstream'") && message.contains("refused"), "{message}");
    assert_has(
        &gateway.record(&reply).await,
        json!({"outcome": "error", "status": 502, "usage_source": "none", "cost": null}),
    );
}

#[tokio::test]
async fn a_request_is_resent_once_and_only_where_a_pooled_connection_was_stale() {
    let (gateway, provider) = pair().await;
    provider.hang_up_on_next(1);
    gateway.say("On a new connection.").await.expect_error(502, "provider_disconnected");
    assert_eq!(provider.seen().len(), 1);

    for (method, path) in [("POST", CHAT), ("GET", "/v1/models")] {
        for (hang_ups, status, second) in [(1, 200, Value::Null), (5, 502, json!("provider_disconnected"))] {
            provider.hang_up_on_next(0);
            gateway.say("This leaves a connection in the pool.").await.expect(200);
            provider.hang_up_on_next(hang_ups);
            let reply = gateway
                .request(method, path)
                .body(if method == "POST" { "{}" } else { "" })
                .await
                .expect(status);
            assert_eq!(
                column(&gateway.record(&reply).await["attempt_log"], "error_code"),
                json!(["stale_connection", second])
            );
        }
    }
}

#[tokio::test]
async fn a_target_that_stands_in_for_another_vendors_does_not_get_the_callers_key() {
    let provider = Provider::start().await;
    let config = "providers.claude = { kind = 'anthropic', base_url = 'URL' }\nmodels.any.targets = ['claude/a', 'upstream/b']";
    let gateway = Gateway::new(config.replace("URL", &provider.url)).upstream(&provider).start().await;
    gateway.post("/v1/embeddings", json!({"model": "any"})).bearer(CALLERS_KEY).await.expect(200);
    assert_eq!(
        (provider.last().json(), provider.last().header("authorization")),
        (json!({"model": "b"}), None)
    );
}

#[tokio::test]
async fn a_gateway_refuses_to_be_its_own_provider() {
    let (socket, url) = closed_port();
    // The gateway may bind the port as well, since this socket does not listen.
    socket.set_reuseaddr(true).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    for url in [url.replace("127.0.0.1", "localhost"), url] {
        assert!(
            Gateway::new("")
                .flag("--listen", &address)
                .flag("--upstream", &url)
                .refusal()
                .await
                .contains("which is this gateway")
        );
    }
}
