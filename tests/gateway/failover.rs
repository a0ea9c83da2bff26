//! When an alias goes on to its next target, and how weights choose the first.

use crate::support::*;

const ALIAS: &str = "models.m.targets = ['a/x', 'b/y']\nretry.cool_down_seconds = 0.001";

fn error(status: u16, error: Value) -> Answer {
    Answer::json(status, json!({"error": error}).to_string())
}

fn first_event(error: Value) -> Answer {
    Answer::events([": waiting\n\n".to_owned(), format!("data: {}\n\n", json!({"error": error}))])
}

#[tokio::test]
async fn the_next_target_takes_a_call_that_is_not_at_fault() {
    let (gateway, a, b) = two_providers("", ALIAS).await;
    let said =
        |status, message: &str| error(status, json!({"type": "invalid_request_error", "message": message}));
    let opened = "data: {\"type\":\"response.created\"}\n\nevent: error\ndata: {\"type\":\"error\",\"code\":\"insufficient_quota\"}\n\n";
    for (answer, code) in [
        (said(401, "Incorrect API key"), json!("key_refused")),
        (said(403, "Forbidden"), json!("key_refused")),
        (
            Answer::json(400, r#"[{"error":{"message":"No.","details":[{"reason":"API_KEY_INVALID"}]}}]"#),
            json!("key_refused"),
        ),
        (said(402, "Insufficient Balance"), json!("no_credit")),
        (said(400, "Your credit balance is too low to access the Anthropic API."), json!("no_credit")),
        (said(400, "You have reached your specified API usage limits."), json!("no_credit")),
        (error(429, json!({"code": "insufficient_quota"})), json!("no_credit")),
        (error(400, json!({"code": "context_length_exceeded"})), json!("context_too_long")),
        (said(400, "prompt is too long: 210000 tokens > 200000 maximum"), json!("context_too_long")),
        (
            Answer::json(400, gzip(r#"{"message":"This model's maximum context length is 8192"}"#))
                .header("content-encoding", "gzip"),
            json!("context_too_long"),
        ),
        (said(408, ""), json!(null)),
        (said(498, "capacity_exceeded"), json!(null)),
        (error(413, json!({"code": "rate_limit_exceeded"})), json!(null)),
        (first_event(json!({"type": "overloaded_error"})), json!("error_in_reply")),
        (Answer::events([opened]), json!("no_credit")),
        (error(200, json!({"code": 502, "message": "Provider returned error"})), json!("error_in_reply")),
    ] {
        a.answer(answer);
        tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        let reply = gateway.say("Hi").await.expect(200);
        assert_eq!(reply.text(), COMPLETION);
        assert_has(
            &gateway.record(&reply).await,
            json!({"provider": "b", "attempt_log": [{"error_code": code}, {"status": 200}]}),
        );
    }
    assert_eq!(b.last().header("authorization"), Some("Bearer sk-key-of-b"));
}

#[tokio::test]
async fn a_callers_mistake_is_not_paid_for_elsewhere() {
    let (gateway, a, b) = two_providers("", ALIAS).await;
    for (answer, status) in [
        (error(400, json!({"message": "Unknown parameter"})), 400),
        (error(403, json!({"message": "Your input was flagged"})), 403),
        (error(400, json!({"message": "tools.0.properties.credit_balance: isn't valid"})), 400),
        (error(400, json!({"message": "Can't read the value 'my credit balance'"})), 400),
        (error(404, json!({})), 404),
        (error(413, json!({"type": "request_too_large"})), 413),
        (first_event(json!({"type": "invalid_request_error"})), 200),
        (Answer::events([delta("Once"), "data: {\"error\":{\"code\":503}}\n\n".to_owned()]), 200),
    ] {
        a.answer(answer);
        assert!(gateway.post(CHAT, streamed_chat()).await.expect(status).text().contains("\"error\""));
    }
    let config = format!(
        "{ALIAS}\ndefault_provider = 'a'\nproviders.a.base_url = '{}'\nproviders.b = {{ base_url = '{}', api_key_env = 'KEY' }}",
        a.url, b.url
    );
    let gateway = Gateway::new(config).env("KEY", "sk-key-of-b").start().await;
    for (status, code) in [(401, "invalid_api_key"), (429, "insufficient_quota")] {
        a.answer(error(status, json!({"code": code})));
        gateway.say("Hi").bearer("sk-callers").await.expect(status);
    }
    assert!(b.seen().is_empty());
}

#[tokio::test]
async fn a_silent_target_is_cancelled_unless_it_is_the_last() {
    let (gateway, a, b) = two_providers("", &format!("{ALIAS}\nmodels.m.first_byte_seconds = 0.2")).await;
    for has_headers in [false, true] {
        let (silent, slow) = (if has_headers { a.feed() } else { a.stall() }, b.feed());
        let answering = async {
            if has_headers {
                silent.send(": still here\n\n").await;
            }
            assert!(silent.is_abandoned().await);
            tokio::time::sleep(std::time::Duration::from_millis(400)).await;
            slow.send(delta("Late") + DONE).await;
            drop(slow);
        };
        let (reply, ()) = tokio::join!(gateway.post(CHAT, streamed_chat()).into_future(), answering);
        assert_eq!(reply.text(), delta("Late") + DONE);
        assert_eq!(
            column(&gateway.record(&reply).await["attempt_log"], "error_code"),
            json!(["first_byte_timeout", null])
        );
    }
}

#[tokio::test]
async fn weights_share_the_calls_and_a_conversation_stays_on_its_target() {
    let (gateway, a, b) = two_providers("", &format!("{ALIAS}\nmodels.m.weights = [1, 3]")).await;
    for (name, provider) in [("a", &a), ("b", &b)] {
        let mut serial = 0;
        provider.answer_with(move |_| {
            serial += 1;
            completion(message("assistant", format!("{name}{serial}")), "stop")
        });
    }
    let ask = async |messages: &[Value], session: &str| {
        let reply = gateway
            .post(CHAT, json!({"model": "m", "messages": messages}))
            .header("x-promptgate-session", session)
            .await;
        reply.json()["choices"][0]["message"]["content"].as_str().unwrap().to_owned()
    };
    let mut firsts = String::new();
    for number in 0..200 {
        let mut messages = vec![message("user", "Hi")];
        let first = ask(&messages, "").await;
        messages.extend([message("assistant", &*first), message("user", "More")]);
        assert_eq!(ask(&messages, "").await[..1], first[..1]);
        firsts += &first[..1];
        let session = number.to_string();
        assert_eq!(
            ask(&messages, &session).await[..1],
            ask(&[message("user", "Other")], &session).await[..1]
        );
    }
    // Five standard deviations.
    assert!((20..=80).contains(&firsts.matches('a').count()), "{firsts}");
}

#[tokio::test]
async fn weights_and_endpoints_that_make_no_sense_are_named() {
    for (config, named) in [
        ("models.m = { targets = ['echo', 'echo'], weights = [1] }", "one number for each"),
        ("models.m = { targets = ['echo'], weights = [0] }", "above 0"),
        ("providers.openai.endpoints = []", "at least one"),
        ("providers.openai.endpoints = ['embeddings']", "`chat`, `responses`, `messages`"),
        ("cors_origins = ['https://a.example/app']", "no path"),
    ] {
        let refusal = Gateway::new(config).refusal().await;
        assert!(refusal.contains(named), "{refusal}");
    }
}
