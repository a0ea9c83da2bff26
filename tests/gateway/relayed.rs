//! The routes that are relayed and recorded, but not expanded.

use crate::support::*;

fn form(model: &str, file: &[u8]) -> Vec<u8> {
    let head = "--b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a.wav\"\r\n\r\n";
    [
        head.as_bytes(),
        file,
        format!("\r\n--b\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\n{model}\r\n--b--\r\n")
            .as_bytes(),
    ]
    .concat()
}

fn every_byte(length: usize) -> Vec<u8> {
    (0..=255).cycle().take(length).collect()
}

#[tokio::test]
async fn the_allowed_routes_are_relayed_and_recorded_by_template() {
    let (gateway, provider) = pair().await;
    for (line, endpoint, tokens) in [
        ("POST /v1/embeddings", "/v1/embeddings", json!(19)),
        ("POST /v1/moderations", "/v1/moderations", json!(19)),
        ("POST /v1/images/generations", "/v1/images/generations", json!(19)),
        ("GET /v1/models?limit=1000", "/v1/models", Value::Null),
        ("GET /v1/models/org%2Fmodel", "/v1/models/{model}", Value::Null),
        ("GET /v1/models/org/model:free", "/v1/models/{model}", Value::Null),
        ("DELETE /v1/files/file-1", "/v1/files/{id}", Value::Null),
        ("POST /v1/batches/batch_1/cancel", "/v1/batches/{id}/cancel", Value::Null),
        // These replies show usage too, but it is not spent again.
        ("GET /v1/responses/resp_1?include[]=x", "/v1/responses/{id}", Value::Null),
        ("POST /v1/messages/count_tokens", "/v1/messages/count_tokens", Value::Null),
    ] {
        let (method, path) = line.split_once(' ').unwrap();
        let body = if method == "POST" { r#"{ "model": "m" }"# } else { "" };
        let reply = gateway.request(method, path).body(body).await.expect(200);
        assert_eq!(
            (&provider.last().line[..], provider.last().text(), reply.text()),
            (line, body, COMPLETION)
        );
        assert_has(
            &gateway.record(&reply).await,
            json!({"endpoint": endpoint, "outcome": "ok", "input_tokens": tokens}),
        );
    }
}

#[tokio::test]
async fn account_routes_are_never_relayed_by_any_spelling() {
    let (gateway, provider) = pair().await;
    for path in [
        "/v1/organization/admin_api_keys",
        "/v1/fine_tuning/jobs",
        "/v1/files/../organization",
        "/v1/files/..",
        "/v1/files/%2e%2e%2Forganization",
        "/v1/files/%252e%252e%252Forganization",
        "/v1/files/..%5Corganization",
        "/v1/models/a/../../organization",
        "/v1/models/..;/organization",
        "/v1//organization",
    ] {
        gateway.request("GET", path).await.expect_error(404, "unknown_route");
    }
    gateway.request("DELETE", "/v1/models/m").await.expect_error(405, "method_not_allowed");
    let reply = gateway.post("/llm/chat/completions", chat("Hi")).await;
    assert!(reply.expect_error(404, "unknown_route").contains("must end in /v1"));
    assert!(provider.seen().is_empty());
}

#[tokio::test]
async fn a_form_is_routed_by_its_model_and_otherwise_unchanged() {
    let (gateway, provider) = pair().await;
    let audio = every_byte(100_000);
    for model in ["whisper-1", "upstream/whisper-1"] {
        let request = gateway
            .request("POST", "/v1/audio/transcriptions")
            .header("content-type", "multipart/form-data; boundary=b");
        let reply = request.body(form(model, &audio)).await.expect(200);
        assert!(provider.last().body == form("whisper-1", &audio));
        assert_eq!(provider.last().header("content-type"), Some("multipart/form-data; boundary=b"));
        assert_has(
            &gateway.record(&reply).await,
            json!({"model": "whisper-1", "bodies": {"request": null, "reply": {"text": COMPLETION}}}),
        );
    }
}

#[tokio::test]
async fn files_pass_both_ways_under_a_limit_of_their_own() {
    let (gateway, provider) = pair_with("[limits]\nrequest_bytes = 1000\nupload_bytes = 4_000_000").await;
    let upload = |size| {
        gateway
            .request("POST", "/v1/files")
            .header("content-type", "multipart/form-data; boundary=b")
            .body(form("m", &every_byte(size)))
    };
    let reply = upload(3_000_000).await.expect(200);
    let seen = provider.last();
    assert!(seen.body == form("m", &every_byte(3_000_000)));
    assert_eq!(seen.header("content-length"), Some(&seen.body.len().to_string()[..]));
    assert_has(&gateway.record(&reply).await, json!({"outcome": "ok", "bodies": null}));
    assert!(upload(5_000_000).await.expect_error(413, "request_too_large").contains("limits.upload_bytes"));

    provider.answer(Answer::chunked("application/octet-stream", [every_byte(2_000_000)]));
    assert!(gateway.request("GET", "/v1/files/f/content").await.body == every_byte(2_000_000));
    provider.answer(Answer::chunked::<String>("text/plain", []).status(204));
    let reply = gateway.request("DELETE", "/v1/files/f").await.expect(204);
    assert_eq!(gateway.record(&reply).await["outcome"], "ok");
}

#[tokio::test]
async fn usage_is_found_at_either_end_of_a_large_reply() {
    let (gateway, provider) = pair_with("record.body_bytes = 100000").await;
    let (data, usage) = (
        format!(r#""data":[{}0]"#, "0.123456,".repeat(400_000)),
        r#""usage": {"prompt_tokens":8,"total_tokens":8}"#,
    );
    for body in [format!("{{{data},{usage}}}"), format!("{{{usage},{data}}}")] {
        provider.answer(Answer::json(200, body.clone()));
        let reply = gateway.post("/v1/embeddings", json!({"model": "m"})).await;
        assert!(reply.text() == body);
        assert_has(
            &gateway.record(&reply).await,
            json!({"input_tokens": 8, "output_tokens": 0, "bodies": {"reply": {"truncated": true, "bytes": body.len()}}}),
        );
    }
}
