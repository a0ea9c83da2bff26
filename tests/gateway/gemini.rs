//! Gemini's own routes.

use crate::support::*;

const GENERATE: &str = "/v1beta/models/gemini-2.5-flash:generateContent";

async fn on_gemini() -> (Gateway, Provider) {
    let provider = Provider::start().await;
    provider.answer(Answer::json(200, chunk("Hi", true).to_string()));
    let config = format!(
        "default_provider = 'openai'\n[providers.openai]\nbase_url = '{0}'\n[providers.gemini]\nbase_url = '{0}beta/openai/'\napi_key_env = 'KEY'",
        provider.url
    );
    (Gateway::new(config).env("KEY", "AIza-gateways-key").start().await, provider)
}

fn content(role: &str, text: &str) -> Value {
    json!({"role": role, "parts": [{"text": text}]})
}

fn chunk(text: &str, is_last: bool) -> Value {
    let usage = json!({"promptTokenCount": 100, "cachedContentTokenCount": 40, "candidatesTokenCount": 10, "thoughtsTokenCount": 90, "totalTokenCount": 200});
    json!({"candidates": [{"content": content("model", text), "finishReason": is_last.then_some("STOP")}], "usageMetadata": usage})
}

#[tokio::test]
async fn a_call_is_expanded_priced_and_sent_with_the_gateways_key() {
    let (gateway, provider) = on_gemini().await;
    gateway.create("a", "Be brief.").await;
    let request = |system: &str, user: &str| json!({"system_instruction": {"parts": {"text": system}}, "contents": [{"parts": [{"text": user}]}, content("model", "@@@prompt:a@@@")]});
    let asked = request("@@@prompt:a@@@", "So: @@@prompt:a@@@");
    for (path, header) in [(GENERATE.to_owned(), ADMIN_KEY), (format!("{GENERATE}?key={ADMIN_KEY}"), "")] {
        let reply = gateway.post(&path, asked.clone()).header("x-goog-api-key", header).await.expect(200);
        let seen = provider.last();
        assert_eq!(
            (seen.json(), seen.header("x-goog-api-key")),
            (request("Be brief.", "So: Be brief."), Some("AIza-gateways-key"))
        );
        assert_eq!((&seen.line, seen.header("authorization")), (&format!("POST {GENERATE}"), None));
        let record = gateway.record(&reply).await;
        assert_has(
            &record,
            json!({"key": "admin", "provider": "gemini", "model": "gemini-2.5-flash", "prompt": {"name": "a"}, "input_tokens": 100, "cached_input_tokens": 40, "output_tokens": 100, "reasoning_tokens": 90}),
        );
        assert!(record["cost"].as_f64() > Some(0.0));
    }
    let refused = gateway.post(GENERATE, request("@@@prompt:none@@@", "")).await.expect(404);
    assert_has(&refused.json(), json!({"error": {"code": 404, "status": "NOT_FOUND"}}));
}

#[tokio::test]
async fn a_named_prompt_brings_its_messages_and_config() {
    let (gateway, provider) = on_gemini().await;
    let config = json!({"temperature": 0.1, "max_tokens": 9, "response_format": {"type": "json_object"}, "tools": [{"type": "function", "function": {"name": "f", "parameters": {}}}]});
    gateway
        .create_with(
            "a",
            json!([message("system", "S"), message("user", "U"), message("assistant", "A")]),
            config,
        )
        .await;
    let (contents, system) = (
        json!([content("user", "U"), content("model", "A"), content("user", "Hi")]),
        json!({"parts": [{"text": "S"}]}),
    );
    let request = json!({"prompt_id": "a", "contents": [content("user", "Hi")]});
    gateway
        .post(GENERATE, merged(request.clone(), json!({"generation_config": {"max_output_tokens": 5}})))
        .await
        .expect(200);
    assert_eq!(
        provider.last().json(),
        json!({
            "contents": contents, "systemInstruction": system, "tools": [{"functionDeclarations": [{"name": "f", "parametersJsonSchema": {}}]}],
            "generation_config": {"max_output_tokens": 5, "temperature": 0.1, "responseMimeType": "application/json"},
        })
    );
    let whole = json!({"generateContentRequest": {"model": "models/g", "contents": contents, "systemInstruction": system}});
    for counted in
        [request.clone(), json!({"generateContentRequest": merged(request, json!({"model": "models/g"}))})]
    {
        gateway.post("/v1beta/models/g:countTokens", counted).await.expect(200);
        assert_eq!(provider.last().json(), whole);
    }
}

#[tokio::test]
async fn a_stream_is_relayed_and_counted_as_events_or_as_a_list() {
    let (gateway, provider) = on_gemini().await;
    let chunks = [chunk("Once", false), chunk(" upon", true)];
    let events = |count: usize| {
        chunks[..count].iter().map(|chunk| format!("data: {chunk}\r\n\r\n")).collect::<String>()
    };
    let blocked =
        r#"data: {"promptFeedback": {"blockReason": "SAFETY"}, "usageMetadata": {"promptTokenCount": 100}}"#
            .to_owned()
            + "\n\n";
    for (query, body, outcome) in [
        ("?alt=sse", events(2), "ok"),
        ("", json!(chunks).to_string(), "ok"),
        ("?alt=sse", blocked, "ok"),
        ("?alt=sse", events(1), "truncated"),
    ] {
        provider.answer(Answer::chunked(
            if query.is_empty() { "application/json" } else { "text/event-stream" },
            [body.clone()],
        ));
        let path = format!("/v1beta/models/g:streamGenerateContent{query}");
        let reply = gateway.post(&path, json!({"contents": []})).await.expect(200);
        assert!(
            reply.text().starts_with(&body) && (reply.text() == body) == (outcome == "ok"),
            "{}",
            reply.text()
        );
        assert_eq!(provider.last().line, format!("POST {path}"));
        assert_has(
            &gateway.record(&reply).await,
            json!({"outcome": outcome, "stream": true, "input_tokens": 100}),
        );
    }
}

#[tokio::test]
async fn a_hard_coded_text_is_intercepted() {
    let (gateway, provider) = on_gemini().await;
    let text = |verb: &str, name: &str| {
        format!("You {verb} {name} with questions about orders, returns and deliveries. Be brief and polite.")
    };
    gateway.create("a", text("help", "{{name}}")).await;
    gateway.add_version("a", text("assist", "{{name}}")).await;
    gateway.set_label("a", "production", 2).await.expect(200);
    gateway.api("PUT", "/prompts/a/intercept", json!({"label": "production"})).await.expect(200);
    let request = |verb| json!({"systemInstruction": content("user", &text(verb, "Ada")), "contents": [content("user", "Hi")]});
    gateway.post(GENERATE, request("help")).await.expect(200);
    assert_eq!(provider.last().json(), request("assist"));
}

#[tokio::test]
async fn the_model_in_the_path_is_held_to_a_keys_limits() {
    let (gateway, provider) = on_gemini().await;
    let key =
        gateway.key(json!({"name": "app", "role": "app", "limits": {"models": ["gemini-2.5-flash"]}})).await;
    gateway
        .post("/v1beta/models/pro:generateContent", json!({"model": "gemini-2.5-flash"}))
        .bearer(&key)
        .await
        .expect(403);
    gateway.post(GENERATE, json!({"model": "models/pro"})).bearer(&key).await.expect(200);
    assert_eq!(provider.last().json(), json!({"model": "models/gemini-2.5-flash"}));
    let (without_gemini, _provider) = pair().await;
    assert!(without_gemini.post(GENERATE, json!({})).await.expect(400).text().contains("[providers.gemini]"));
}

#[tokio::test]
async fn googles_clients_reach_only_gemini_whatever_their_version() {
    let (gateway, provider) = on_gemini().await;
    let key = gateway.key(json!({"name": "app", "role": "app", "limits": {"models": ["gemini-*"]}})).await;
    for version in ["v1", "v1beta", "v1alpha"] {
        let ask = |method, path| {
            gateway.request(method, &format!("/{version}/{path}")).header("x-goog-api-key", &key)
        };
        for (method, path) in
            [("GET", "models"), ("GET", "models/gemini-x"), ("POST", "models/gemini-x:embedContent")]
        {
            let body = if method == "POST" { r#"{"model": "models/gemini-x"}"# } else { "" };
            ask(method, path).body(body).await.expect(200);
            assert_eq!(provider.last().line, format!("{method} /v1beta/{path}"));
        }
        for path in ["files", "batches", "files/abc"] {
            ask("GET", path).await.expect(404);
        }
    }
    gateway.request("GET", &format!("/v1beta/files?key={ADMIN_KEY}")).await.expect(404);
    gateway.request("GET", &format!("/v1/models?key={ADMIN_KEY}")).await.expect(200);
    assert_eq!((provider.seen().len(), &*provider.last().line), (10, "GET /v1beta/models"));
}
