//! The response cache.

use crate::support::*;

const CACHE: &str = "x-promptgate-cache";

async fn result(request: Request) -> String {
    request.header(CACHE, "60").await.header(CACHE).unwrap().to_owned()
}

#[tokio::test]
async fn a_hit_is_the_same_reply_and_is_recorded_as_free() {
    let (gateway, provider) = pair_with("prices.m = { input = 1, output = 1 }").await;
    for (request, answer) in [
        (chat("Hi"), Answer::json(200, COMPLETION)),
        (streamed_chat(), Answer::events([delta("Once"), USAGE.into(), DONE.into()])),
    ] {
        provider.answer(answer);
        let ask = || gateway.post(CHAT, request.clone()).header(CACHE, "60");
        let (miss, hit) = (ask().await, ask().await);
        assert_eq!([&miss, &hit].map(|reply| reply.header(CACHE)), [Some("miss"), Some("hit")]);
        assert_eq!((hit.text(), hit.header("content-type")), (miss.text(), miss.header("content-type")));
        assert_has(&gateway.record(&miss).await, json!({"cached": false, "cost": 0.000029}));
        assert_has(
            &gateway.record(&hit).await,
            json!({"cached": true, "cost": 0.0, "outcome": "ok", "provider": "upstream", "attempts": 0}),
        );
    }
    assert_eq!(provider.seen().len(), 2);
    assert_eq!(gateway.metric(r#"cache_requests_total{project="default",result="hit"}"#).await, Some(2.0));
}

#[tokio::test]
async fn only_the_same_request_with_the_same_rights_hits() {
    let (gateway, _provider) = pair_with_two_versions("").await;
    assert_eq!(gateway.say("@@@prompt:a@@@").await.header(CACHE), None);
    assert_eq!(
        [result(gateway.say("@@@prompt:a@@@")).await, result(gateway.say("Two")).await],
        ["miss", "hit"]
    );
    gateway.add_version("a", "Three").await;
    for request in [
        gateway.say("@@@prompt:a@@@"),
        gateway.say("Two").bearer("sk-one"),
        gateway.say("Two").bearer("sk-two"),
        gateway.say("Two").bearer(ADMIN_KEY).header("x-promptgate-project", "other"),
        gateway.say("Two").header("openai-organization", "org"),
        gateway.say("Two").header("ocp-apim-subscription-key", "other"),
        gateway.post("/v1/messages", chat("Two")),
    ] {
        assert_eq!(result(request).await, "miss");
    }
    assert_eq!(gateway.say("Two").header(CACHE, "0").await.header(CACHE), Some("miss"));
    assert!(
        gateway
            .say("Two")
            .header(CACHE, "yes")
            .await
            .expect_error(400, "invalid_request")
            .contains("seconds")
    );
}

#[tokio::test]
async fn errors_cut_replies_and_requests_with_effects_are_never_kept() {
    let (gateway, provider) = pair().await;
    for (path, request, answer) in [
        (CHAT, chat("Hi"), Answer::json(400, "{}")),
        (CHAT, chat("Hi"), Answer::json(200, r#"{"error": {"code": 502}}"#)),
        (CHAT, chat("Hi"), Answer::chunked("application/json", [r#"{"choices": ["#])),
        (CHAT, chat("Hi"), Answer::json(200, r#"{"choices": [{"finish_reason": "error"}]}"#)),
        (CHAT, chat("Hi"), Answer::chunked("text/html", ["<html>Sign in</html>"])),
        (CHAT, chat("Hi"), Answer::chunked("application/json", ["[{},"])),
        (CHAT, streamed_chat(), Answer::events([delta("Once")])),
        (
            CHAT,
            streamed_chat(),
            Answer::events([delta("Once"), "data: {\"error\": {\"code\": 500}}\n\n".into(), DONE.into()]),
        ),
        ("/v1/responses", json!({"model": "m", "conversation": "conv_1"}), Answer::json(200, "{}")),
    ] {
        provider.answer(answer);
        for _ in 0..2 {
            assert_eq!(result(gateway.post(path, request.clone())).await, "miss", "{request}");
        }
    }
}

#[tokio::test]
async fn the_least_recently_used_replies_make_way() {
    let (gateway, provider) = pair_with("cache.max_bytes = 2000").await;
    for number in 0..10 {
        result(gateway.say(&number.to_string())).await;
        assert_eq!(result(gateway.say("0")).await, "hit");
    }
    assert_eq!([result(gateway.say("9")).await, result(gateway.say("1")).await], ["hit", "miss"]);
    provider.answer(completion(message("assistant", "long".repeat(500)), "stop"));
    assert_eq!([result(gateway.say("Long")).await, result(gateway.say("Long")).await], ["miss", "miss"]);
}

#[tokio::test]
async fn a_translated_stream_hits_too() {
    let (gateway, provider) = chat_only().await;
    provider.answer(Answer::events([chat_stream(json!([{"content": "Once"}, "stop"]))]));
    for expected in ["miss", "hit"] {
        let reply = gateway.post("/v1/messages", streamed_chat()).header(CACHE, "60").await;
        assert_eq!(
            (reply.header(CACHE), anthropic_turn(&reply)),
            (Some(expected), message("assistant", json!([text_part("Once")])))
        );
    }
}

#[tokio::test]
async fn hits_stay_out_of_a_guards_latency_and_cost() {
    for (metric, counted) in [("latency", 1), ("cost", 1), ("error_rate", 5)] {
        let (gateway, _provider) = pair_with_two_versions("prices.m = { input = 1, output = 1 }").await;
        gateway.set_label("a", "production", 1).await;
        gateway.split("a", 50, json!({"metric": metric})).await.expect(200);
        for _ in 0..5 {
            result(gateway.say(PRODUCTION).header("x-promptgate-session", "s")).await;
        }
        gateway.await_calls(5).await;
        let evidence = gateway.get("/rollouts").await["data"][0]["evidence"][0].take();
        let calls = ["baseline", "candidate"].map(|side| evidence[side]["call_count"].as_u64().unwrap());
        assert_eq!((&evidence["metric"], calls[0] + calls[1]), (&json!(metric), counted));
    }
}
