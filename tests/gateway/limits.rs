//! What a key may spend.

use crate::support::*;

/// Each call then costs $0.29.
const PRICED: &str = "prices.m = { input = 10000, output = 10000 }";

async fn limited(gateway: &Gateway, limits: Value) -> (String, String) {
    let key = gateway
        .api("POST", "/keys", json!({"name": "k", "role": "app", "limits": limits}))
        .await
        .expect(201)
        .json();
    (key["key"].as_str().unwrap().to_owned(), format!("/keys/{}", key["id"].as_str().unwrap()))
}

#[tokio::test]
async fn a_key_gets_only_its_models_however_it_asks() {
    let (gateway, provider) = pair().await;
    let (key, _) = limited(&gateway, json!({"models": ["gpt-*"]})).await;
    gateway.create_with("a", "A", json!({"model": "o3"})).await;
    let post = |path, body| gateway.post(path, body).bearer(&key);
    post(CHAT, json!({"model": "gpt-4o"})).await.expect(200);
    for request in [
        post(CHAT, json!({"model": "o3"})),
        post(CHAT, json!({})),
        post(CHAT, json!({"prompt_id": "a"})),
        post(CHAT, json!({"model": "gpt-4o"})).header("x-promptgate-provider", "upstream"),
        post("/v1/embeddings", json!({"model": "e"})),
    ] {
        assert!(request.await.expect_error(403, "model_not_allowed").contains("It may use: gpt-*"));
    }
    let field = |model| format!("--b\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\n{model}\r\n");
    for (path, body) in [
        (CHAT, r#"{"model":"o3","model":"gpt-4o"}"#.to_owned()),
        (CHAT, r#"{"model":"gpt-4o","models":["o3"]}"#.to_owned()),
        ("/v1/embeddings", r#"{"model":"gpt-4o","MODEL":"o3"}"#.to_owned()),
        ("/v1/audio/transcriptions", field("gpt-4o") + &field("o3") + "--b--\r\n"),
    ] {
        let request = gateway.request("POST", path).header("content-type", "multipart/form-data; boundary=b");
        assert!(
            request
                .bearer(&key)
                .body(body)
                .await
                .expect_error(400, "invalid_request")
                .contains("more than one")
        );
    }
    assert_eq!(provider.seen().len(), 1);
    assert_eq!(post("/v1/batches", json!({})).await.status, 403);
}

#[tokio::test]
async fn the_provider_header_counts_only_where_it_chooses_the_provider() {
    let other = Provider::start().await;
    let (gateway, provider) = pair_with(&format!("providers.other.base_url = '{}'", other.url)).await;
    let (key, _) = limited(&gateway, json!({"models": ["other/*"]})).await;
    let ask =
        |model: &str| gateway.post(CHAT, json!({"model": model})).header("x-promptgate-provider", "other");
    ask("m").bearer(&key).await.expect(200);
    ask("upstream/m").bearer(&key).await.expect_error(403, "model_not_allowed");
    ask("upstream/m").bearer("sk-meant-for-other").await.expect(200);
    assert_eq!(provider.last().header("authorization"), None);
}

#[tokio::test]
async fn what_a_provider_bills_is_counted_however_the_call_ends() {
    let (gateway, provider) = pair_with(&format!("{PRICED}\ntimeouts.header_seconds = 0.2")).await;
    let _stalled = provider.stall();
    let reply = gateway.say("Sixteen letters.").await.expect(504);
    assert_has(
        &gateway.record(&reply).await,
        json!({"input_tokens": 4, "usage_source": "estimated", "cost": 0.04}),
    );

    let (gateway, provider) = pair_with(PRICED).await;
    let (key, _) = limited(&gateway, json!({"daily_budget": 1})).await;
    gateway
        .post("/v1/responses", json!({"model": "m", "background": true}))
        .bearer(&key)
        .await
        .expect_error(403, "forbidden");
    let feed = provider.feed();
    let mut stream = gateway.post(CHAT, streamed_chat()).open().await;
    feed.send("data: {\"choices\":[{\"finish_reason\":\"stop\"}]}\n\n").await;
    stream.until("\n\n").await;
    let head = stream.head.clone();
    drop(stream);
    gateway.get("/calls").await;
    feed.send([USAGE, DONE].concat()).await;
    assert_has(&gateway.record(&head).await, json!({"usage_source": "provider", "cost": 0.29}));
}

#[tokio::test]
async fn tool_results_and_embeddings_count_as_they_start() {
    let ((gateway, provider), text) = (pair().await, "x".repeat(4000));
    for (path, field, content) in [
        ("/v1/embeddings", "input", json!([text])),
        ("/v1/responses", "input", json!([{"type": "function_call_output", "output": text}])),
        (
            "/v1/messages",
            "messages",
            json!([message("user", json!([{"type": "tool_result", "content": [{"text": text}]}]))]),
        ),
    ] {
        let ((key, _), _feed) = (limited(&gateway, json!({"tokens_per_minute": 100})).await, provider.feed());
        let _open = gateway.post(path, json!({"model": "m", field: content})).bearer(&key).open().await;
        gateway.say("Hi").bearer(&key).await.expect(429);
    }
}

#[tokio::test]
async fn a_rate_is_refused_with_the_time_to_wait() {
    for (limits, passed, unit) in
        [(json!({"requests_per_minute": 2}), 2, "requests"), (json!({"tokens_per_minute": 10}), 1, "tokens")]
    {
        let (gateway, provider) = pair().await;
        let (key, _) = limited(&gateway, limits).await;
        for _ in 0..passed {
            gateway.say("Hi").bearer(&key).await.expect(200);
        }
        let reply = gateway.say("Hi").bearer(&key).await;
        assert!(reply.expect_error(429, "rate_limit_exceeded").contains(unit));
        let [seconds, ms] =
            ["retry-after", "retry-after-ms"].map(|name| reply.header(name).unwrap().parse::<u64>().unwrap());
        assert!(ms > 0 && seconds == ms.div_ceil(1000));
        assert_has(&gateway.record(&reply).await, json!({"outcome": "rejected", "attempts": 0}));
        let reply = gateway.post("/v1/messages", json!({"model": "m"})).bearer(&key).await.expect(429);
        assert_has(&reply.json(), json!({"type": "error", "error": {"type": "rate_limit_error"}}));
        assert_eq!(provider.seen().len(), passed);
        gateway.say("Another caller is not held up.").await.expect(200);
    }
}

#[tokio::test]
async fn a_budget_outlasts_a_crash_and_a_rotation_and_can_be_raised() {
    for period in ["daily", "monthly"] {
        let ((mut gateway, _provider), setting) = (pair_with(PRICED).await, format!("{period}_budget"));
        let (key, path) = limited(&gateway, json!({&setting: 0.5})).await;
        for _ in 0..2 {
            gateway.say("Hi").bearer(&key).await.expect(200);
        }
        let is_spent = async |gateway: &Gateway, key: &str| {
            let reply = gateway.say("Hi").bearer(key).await;
            assert!(
                reply
                    .expect_error(429, "insufficient_quota")
                    .contains(&format!("$0.58 of its {period} budget of $0.5"))
            );
            assert_eq!(reply.header("x-should-retry"), Some("false"));
        };
        is_spent(&gateway, &key).await;
        gateway.stop("KILL").await;
        let gateway = gateway.start().await;
        is_spent(&gateway, &key).await;
        let key = gateway.api("POST", &format!("{path}/rotate"), json!({})).await.json()["key"]
            .as_str()
            .unwrap()
            .to_owned();
        is_spent(&gateway, &key).await;
        assert_eq!(gateway.get(&path).await["spent"], json!({"today": 0.58, "this_month": 0.58}));
        gateway.api("PUT", &path, json!({"limits": {&setting: 1}})).await.expect(200);
        gateway.say("Hi").bearer(&key).await.expect(200);
    }
}

#[tokio::test]
async fn limits_are_set_and_cleared_one_by_one_from_the_command_line() {
    let (gateway, _provider) = pair().await;
    let made = gateway.run("keys create k --role app --models a*,b --daily-budget 2.5 --json").await.json();
    gateway.run("keys update k --requests-per-minute 9 --clear models").await.ok();
    let limits = json!({"models": null, "daily_budget": 2.5, "requests_per_minute": 9});
    assert_has(
        &gateway.get(&format!("/keys/{}", made["id"].as_str().unwrap())).await,
        json!({"limits": limits}),
    );
    assert!(gateway.run("keys list").await.ok().contains("daily_budget=2.5"));
    assert_eq!(gateway.run("keys show k --json").await.json()["spent"]["today"], 0.0);
    for _ in 0..2 {
        gateway.say("Hi").header("x-promptgate-key", made["key"].as_str().unwrap()).await.expect(200);
    }
    eventually("the warning", async || gateway.log().contains("has no price").then_some(())).await;
    assert_eq!(gateway.log().matches("has no price").count(), 1);
    gateway.run("keys update k --daily-budget inf").await.fails(2, "US dollars");
    for limits in [json!({"tokens_per_minute": 0}), json!({"monthly_budget": -1}), json!({"budget": 1})] {
        gateway.api("POST", "/keys", json!({"name": "k", "role": "app", "limits": limits})).await.expect(400);
    }
}

#[tokio::test]
async fn every_model_that_a_request_can_reach_must_be_allowed() {
    let (gateway, provider) = pair().await;
    let (key, _) = limited(&gateway, json!({"models": ["ok*"]})).await;
    let advisor = json!({"type": "advisor_20260301", "name": "advisor", "model": "MODEL"});
    let image = json!({"type": "image_generation", "model": "MODEL"});
    gateway.create_with("a", "A", json!({"extra_body": {"fallbacks": [{"model": "other"}]}})).await;
    let send = async |path: &str, mut body: Value, model: &str| {
        body["model"] = body.get("model").cloned().unwrap_or("ok".into());
        gateway.request("POST", path).bearer(&key).body(body.to_string().replace("MODEL", model)).await.status
    };
    for (path, body) in [
        ("/v1/messages", json!({"fallbacks": [{"model": "ok"}, {"model": "MODEL"}]})),
        ("/v1/messages", json!({"tools": [advisor]})),
        (
            "/v1/messages",
            json!({"messages": [message("system", json!([{"type": "tool_addition", "tool": {"definition": advisor}}]))]}),
        ),
        ("/v1/responses", json!({"tools": [image]})),
        (
            "/v1/responses",
            json!({"tools": [{"type": "image_generation", "model": "ok", "svg": {"model": "MODEL"}}]}),
        ),
        (
            "/v1/responses",
            json!({"input": [{"type": "configuration_update", "tools": {"add": [{"definition": image}]}}]}),
        ),
        (CHAT, json!({"moderation": {"Model": "MODEL"}})),
        (CHAT, json!({"plugins": [{"id": "new", "judge_model": "MODEL"}]})),
        ("/v1/images/generations", json!({"svg": {"model": "MODEL"}})),
    ] {
        assert_eq!(
            [send(path, body.clone(), "ok-too").await, send(path, body.clone(), "other").await],
            [200, 403],
            "{body}"
        );
    }
    for (path, body) in [
        ("/v1/messages", json!({"fallbacks": "default"})),
        ("/v1/messages", json!({"prompt_id": "a", "messages": []})),
        ("/v1/responses", json!({"tools": [{"type": "image_generation"}]})),
        ("/v1/decisions", json!({"prompt": {"id": "pmpt_1"}})),
        (CHAT, json!({"model": "ok@preset/mine"})),
        (CHAT, json!({"preset": "mine"})),
        (CHAT, json!({"tools": [{"type": "openrouter:advisor"}]})),
    ] {
        assert_eq!(send(path, body.clone(), "").await, 403, "{body}");
    }
    let data = json!({"model": "MODEL"});
    for body in [
        json!({"metadata": data, "tools": [{"name": "cars", "input_schema": {"default": data}, "input_examples": [data]}]}),
        json!({"messages": [message("assistant", json!([{"type": "tool_use", "input": {"tools": data}}, {"type": "fallback", "from": data}]))]}),
    ] {
        assert_eq!(send("/v1/messages", body.clone(), "other").await, 200, "{body}");
    }
    assert_eq!(provider.seen().len(), 11);
}

#[tokio::test]
async fn a_form_is_read_as_the_rfc_says_and_refused_if_servers_may_differ() {
    let (gateway, provider) = pair().await;
    let (key, _) = limited(&gateway, json!({"models": ["ok"]})).await;
    let part = |parameters: &str, value: &str| {
        format!("--b\r\nContent-Disposition: form-data; {parameters}\r\n\r\n{value}\r\n")
    };
    let (allowed, decoy) =
        (part("name=model", "ok"), part(r#"filename="a; name=model; b"; name="file""#, "ok"));
    let send = |content_type: &str, parts: &[&str]| {
        let request = gateway.request("POST", "/v1/audio/transcriptions").body(parts.concat() + "--b--\r\n");
        request.header("content-type", &format!("multipart/form-data; {content_type}"))
    };
    for (parts, status) in [
        ([&*decoy, &allowed], 200),
        ([&allowed, &part(r#"name="file"; filename="say \"hi\".wav""#, "x --b y")], 200),
        ([&decoy, &part(r#"filename="a; name=x"; name="model""#, "other")], 403),
        ([&allowed, &part("name=\"svg[model]\"", "other")], 403),
        ([&allowed, &part("name=svg", r#"{"model": "other"}"#)], 403),
        ([&allowed, &part("name=MODEL", "other")], 400),
        ([&allowed, &part("name=\"model[]\"", "other")], 400),
        ([&allowed, &part("name=file; name=model", "other")], 400),
        ([&allowed, &part("name=file; name*=UTF-8''model", "other")], 400),
        ([&allowed, &part(r#"filename="a\"; name=model; x=\""; name=file"#, "other")], 400),
        ([&allowed, &part("name=file;\r\n name=model", "other")], 400),
        ([&allowed, &part("name=file\r\nContent-Disposition: form-data; name=model", "other")], 400),
        ([&allowed, &part("name=file", "x\n--b\nContent-Disposition: form-data; name=model\n\nother")], 400),
        ([&part("name=model\r\nContent-Transfer-Encoding: base64", "ok"), ""], 400),
    ] {
        let reply = send("boundary=b", &parts).bearer(&key).await;
        assert_eq!(reply.status, status, "{parts:?} {reply:?}");
    }
    send(r#"x="; boundary=c"; boundary=b"#, &[&allowed]).bearer(&key).await.expect(200);
    send("boundary=b; boundary=c", &[&allowed]).bearer(&key).await.expect(400);
    assert_eq!(provider.seen().len(), 3);
    send("boundary=b; boundary=c", &[&allowed]).await.expect(200);
}

#[tokio::test]
async fn a_budget_cannot_be_dodged_by_how_a_field_is_written() {
    let (gateway, provider) = pair_with(PRICED).await;
    let (key, _) = limited(&gateway, json!({"daily_budget": 9})).await;
    for (path, body, status) in [
        ("/v1/responses", r#"{"model":"m","background":"true"}"#, 403),
        ("/v1/responses", r#"{"model":"m","Background":true}"#, 400),
        ("/v1/responses", r#"{"model":"m","background":true,"background":false}"#, 400),
        (CHAT, r#"{"model":"m","stream":1}"#, 400),
        ("/v1/embeddings", "model=m&input=text", 400),
    ] {
        assert_eq!(gateway.request("POST", path).bearer(&key).body(body).await.status, status, "{body}");
    }
    assert!(provider.seen().is_empty());
}

#[tokio::test]
async fn a_refused_call_keeps_only_the_start_of_its_request() {
    let (gateway, _provider) = pair().await;
    let (key, _) = limited(&gateway, json!({"requests_per_minute": 1})).await;
    let secret = "sk-a-callers-key-that-the-cut-would-split";
    let text = format!("{}{secret}{}", "x".repeat(1975), "y".repeat(200_000));
    for (text, status, length) in [
        (text.clone(), 200, 200_000..201_000),
        (text.clone(), 429, 2048..2049),
        (text + PRODUCTION, 404, 2048..2049),
    ] {
        let reply = gateway.say(&text).header("x-promptgate-key", &key).bearer(secret).await.expect(status);
        let request = gateway.record(&reply).await["bodies"]["request"].take();
        let kept = request["text"].as_str().unwrap();
        assert!(
            length.contains(&(kept.len() - if status == 200 { 2000 } else { 0 })) && !kept.contains("sk-a-"),
            "{}",
            kept.len()
        );
        assert!(request["bytes"].as_u64() > Some(200_000) && request["truncated"] == (status != 200));
    }
}
