//! Bytes, headers and compression, both ways.

use std::io::Write;

use crate::support::*;

#[tokio::test]
async fn a_request_with_nothing_to_expand_arrives_byte_for_byte() {
    let (gateway, provider) = pair().await;
    for (path, body) in [
        (
            CHAT,
            "{\r\n\t\"model\" : \"m\", \"enable_thinking\":false, \"seed\":123456789012345678901234567890, \"top_p\":1.10, \"messages\":[] }\n",
        ),
        (
            CHAT,
            r#"{"messages":[{"role":"user","content":"half \ud83d, \u0000, \/ and \u00E9 a@b"}],"user":"\ud83d\u0000","model":"\ud83d"}"#,
        ),
        (
            CHAT,
            r#"{"messages":[7,null,{"role":1,"content":{}},{"role":"user","content":[3,{"type":"text"}]}],"a":1,"a":2}"#,
        ),
        (
            "/v1/responses",
            r#"{"input":[{"type":"unheard_of","payload":{"z":[{"y":1}],"a":null}}],"prompt":null}"#,
        ),
        (
            "/v1/messages?beta=true",
            r#"{"system":[{"type":"text","text":"S","cache_control":{"type":"ephemeral"}}],"messages":[]}"#,
        ),
    ] {
        let reply = gateway.request("POST", path).body(body).await.expect(200);
        assert_eq!((provider.last().line, provider.last().text()), (format!("POST {path}"), body));
        assert_eq!(reply.text(), COMPLETION);
        assert_has(
            &gateway.record(&reply).await,
            json!({"outcome": "ok", "bodies": {"request": {"text": body}}}),
        );
    }
}

#[tokio::test]
async fn an_expansion_changes_its_own_spans_and_the_same_way_each_time() {
    let (gateway, provider) = pair().await;
    let tools = r#"[{"type":"function","function":{"name":"f","parameters":{"properties":{"type":{},"text":{},"a":{}}}}}]"#;
    gateway
        .create_with("a", "A {{x}}", json!({"tools": serde_json::from_str::<Value>(tools).unwrap()}))
        .await;
    let body = r#"{ "z":1.0, "prompt_id":"a", "model":"m", "messages":[ {"content":"\ud83d", "role":"user"} ], "prompt_variables":{"x":"\ud83d\u00e9"} }"#;
    let expected = format!(
        r#"{{ "z":1.0, "model":"m", "messages":[{{"role":"system","content":"A \ud83d\u00e9"}}, {{"content":"\ud83d", "role":"user"}} ] ,"tools":{tools}}}"#
    );
    gateway.request("POST", CHAT).body(body).await.expect(200);
    let gateway = gateway.restart().await;
    gateway.request("POST", CHAT).body(body).await.expect(200);
    for sent in provider.seen() {
        assert_eq!(
            (sent.text(), sent.header("content-length")),
            (&expected[..], Some(&expected.len().to_string()[..]))
        );
    }
}

#[tokio::test]
async fn a_reply_that_cannot_be_understood_is_relayed_all_the_same() {
    let (gateway, provider) = pair().await;
    for (status, body, outcome, tokens) in [
        (200, &br#"{"choices":[{"index":0}]}"#[..], "ok", Value::Null),
        (200, br#"{"usage":{"prompt_tokens":3,"completion_tokens":null},"error":null}"#, "ok", json!(3)),
        (200, br#"{"usage":"none","choices":7}"#, "ok", Value::Null),
        (200, b"\xff\xfe not JSON", "ok", Value::Null),
        (200, b"", "ok", Value::Null),
        (200, br#"{"error":{"code":502}}"#, "error", Value::Null),
        (308, b"", "error", Value::Null),
        (502, b"<html>Bad gateway</html>", "error", Value::Null),
    ] {
        provider.answer(Answer::json(status, body));
        let reply = gateway.say("Hi").await.expect(status);
        assert_eq!(reply.body, body);
        assert_has(
            &gateway.record(&reply).await,
            json!({"outcome": outcome, "status": status, "input_tokens": tokens}),
        );
    }
}

#[tokio::test]
async fn a_body_that_is_not_a_json_object_is_refused_with_the_cause() {
    let (gateway, provider) = pair().await;
    let nested = format!("{{\"a\":{}", "[".repeat(100_000));
    for (body, cause) in [
        (&b""[..], "ends too early"),
        (b"{\"a\":1,}", "byte 7"),
        (b"{\"a\":\"line\nbreak\"}", "line break"),
        (b"{\"a\":\"\xe9\"}", "not UTF-8"),
        (b"[]", "another kind"),
        (b"{} {}", "after the value"),
        (nested.as_bytes(), "nesting"),
    ] {
        let message =
            gateway.request("POST", CHAT).body(body.to_vec()).await.expect_error(400, "invalid_json");
        assert!(message.contains(cause), "{message}");
    }
    assert!(provider.seen().is_empty());
}

#[tokio::test]
async fn headers_pass_both_ways_unless_they_are_for_one_hop() {
    let (gateway, provider) = pair().await;
    let passed = [
        ("retry-after", "7"),
        ("x-ratelimit-remaining-tokens", "0"),
        ("anthropic-ratelimit-requests-reset", "soon"),
        ("x-codex-turn-state", "s"),
    ];
    let answer = passed
        .iter()
        .fold(Answer::json(429, r#"{"error":{"code":"rate_limit"}}"#), |answer, (name, value)| {
            answer.header(name, value)
        });
    provider.answer(answer.header("set-cookie", "a=b").header("x-promptgate-prompt-name", "forged"));
    let sent = [
        ("anthropic-beta", "unheard-of-2031,x"),
        ("anthropic-version", "2026-10-21"),
        ("openai-beta", "x"),
        ("traceparent", "00-1-2-01"),
    ];
    let dropped = [
        ("connection", "x-hop"),
        ("x-hop", "1"),
        ("cookie", "session=1"),
        ("proxy-authorization", "Basic eA=="),
        ("x-promptgate-agent", "a"),
    ];
    let request = sent
        .iter()
        .chain(&dropped)
        .fold(gateway.post("/v1/messages", chat("Hi")), |request, (name, value)| request.header(name, value));
    let reply = request.header("accept-encoding", "gzip, br").await.expect(429);

    let seen = provider.last();
    assert_eq!(sent.map(|(name, _)| (name, seen.header(name).unwrap())), sent);
    assert_eq!(dropped.map(|(name, _)| seen.header(name)), [None; 5]);
    assert_eq!(seen.header("accept-encoding"), Some("identity"));
    assert!(provider.url.contains(seen.header("host").unwrap()));
    assert_eq!(passed.map(|(name, _)| (name, reply.header(name).unwrap())), passed);
    assert_eq!((reply.header("set-cookie"), reply.header("x-promptgate-prompt-name")), (None, None));
    assert_has(
        &gateway.record(&reply).await,
        json!({"outcome": "error", "error_code": "rate_limit", "attempts": 1}),
    );
}

#[tokio::test]
async fn a_compressed_request_is_decoded_and_limited_by_its_decoded_size() {
    let (gateway, provider) = pair_with("limits.request_bytes = 100_000").await;
    gateway.create("a", "A").await;
    let zstd = |body: String| zstd::encode_all(body.as_bytes(), 1).unwrap();
    for (encoding, compress) in [("gzip", gzip as fn(String) -> Vec<u8>), ("zstd", zstd)] {
        let send =
            |body: Vec<u8>| gateway.request("POST", CHAT).header("content-encoding", encoding).body(body);
        let body = compress(chat("@@@prompt:a@@@").to_string());
        send(body.clone()).await.expect(200);
        let seen = provider.last();
        assert_eq!((seen.json(), seen.header("content-encoding")), (chat("A"), None));
        send(body[..body.len() - 3].to_vec()).await.expect_error(400, "invalid_encoding");
        send(chat("plain").to_string().into()).await.expect_error(400, "invalid_encoding");
        send(compress(chat(&"x".repeat(1 << 20)).to_string())).await.expect_error(413, "request_too_large");
    }
    gateway.say("Hi").header("content-encoding", "br").await.expect_error(415, "unsupported_encoding");
    gateway.say("Hi").header("content-encoding", "Identity").await.expect(200);
    assert_eq!(provider.seen().len(), 3);
}

#[tokio::test]
async fn a_request_over_the_limit_gets_its_reason_whether_or_not_it_declares_a_length() {
    let (gateway, provider) = pair_with("limits.request_bytes = 1_048_576").await;
    let large = || gateway.say(&"x".repeat(8 << 20));
    for request in [large(), large().header("transfer-encoding", "chunked")] {
        let reply = request.await;
        assert!(reply.expect_error(413, "request_too_large").contains("1 MiB (limits.request_bytes)"));
        assert_eq!(gateway.record(&reply).await["outcome"], "rejected");
    }
    assert!(provider.seen().is_empty());
}

#[tokio::test]
async fn a_reply_that_is_compressed_unasked_is_unpacked_and_counted() {
    let (gateway, provider) = pair().await;
    provider.answer(Answer::json(200, gzip(COMPLETION)).header("content-encoding", "gzip"));
    let reply = gateway.say("Hi").await;
    assert_eq!(
        (reply.text(), reply.header("content-encoding"), reply.header("content-length")),
        (COMPLETION, None, None)
    );
    assert_eq!(gateway.record(&reply).await["output_tokens"], 10);

    let feed = provider.feed_as(Answer::events::<String>([]).header("content-encoding", "gzip"));
    let mut stream = gateway.post(CHAT, streamed_chat()).open().await;
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    for (sent, arrives) in [(delta("Hi"), delta("Hi")), (format!("{USAGE}{DONE}"), DONE.to_owned())] {
        encoder.write_all(sent.as_bytes()).and_then(|()| encoder.flush()).unwrap();
        feed.send(std::mem::take(encoder.get_mut())).await;
        assert_eq!(stream.until("\n\n").await, arrives);
    }
    assert_has(&gateway.record(&stream.head).await, json!({"outcome": "ok", "output_tokens": 10}));
}

#[tokio::test]
async fn a_repeated_field_that_is_changed_goes_out_once() {
    let (gateway, provider) = pair().await;
    gateway.create("a", "A").await;
    let repeats = r#""instructions":"","model":0,"prompt_id":"a","#.repeat(100);
    gateway
        .request("POST", "/v1/responses")
        .body(format!(r#"{{{repeats}"model":"upstream/m"}}"#))
        .await
        .expect(200);
    assert_eq!(provider.last().text(), r#"{"instructions":"A","model":"m"}"#);
}
