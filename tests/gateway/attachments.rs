//! Pictures and files as the values of variables.

use crate::support::*;

const PNG: &str = "data:image/png;base64,iVBORw0KGgo=";
const PDF: &str = "data:application/pdf;base64,JVBERi0=";

fn parts() -> Value {
    json!({
        "photo": {"type": "input_image", "image_url": PNG, "detail": "low"},
        "paper": {"type": "input_file", "file_data": PDF, "filename": "a.pdf"},
        "who": {"type": "input_text", "text": "Ada"},
    })
}

fn chat_image() -> Value {
    json!({"type": "image_url", "image_url": {"url": PNG, "detail": "low"}})
}

#[tokio::test]
async fn they_become_parts_in_each_dialect_and_format() {
    let (gateway, provider) = pair().await;
    let content = json!([message("user", "{{who}}: compare {{photo}} {{paper}}")]);
    gateway.create("plain", content.clone()).await;
    gateway.save_jinja("jinja", content).await.expect(201);
    let source = |kind: &str, data: &str| json!({"type": "base64", "media_type": kind, "data": data});
    let dialects = [
        (
            CHAT,
            "messages",
            json!([text_part("Ada: compare "), chat_image(), {"type": "file", "file": {"file_data": PDF, "filename": "a.pdf"}}]),
        ),
        (
            "/v1/responses",
            "input",
            json!([{"type": "input_text", "text": "Ada: compare "}, parts()["photo"], parts()["paper"]]),
        ),
        (
            "/v1/messages",
            "messages",
            json!([
                text_part("Ada: compare "),
                {"type": "image", "source": source("image/png", "iVBORw0KGgo=")},
                {"type": "document", "source": source("application/pdf", "JVBERi0="), "title": "a.pdf"},
            ]),
        ),
    ];
    for (path, field, expected) in dialects {
        for name in ["plain", "jinja"] {
            for form in [
                json!({"prompt": {"id": name, "variables": parts()}}),
                json!({"prompt_id": name, "prompt_parts": parts()}),
            ] {
                gateway.post(path, merged(form, json!({"model": "m"}))).await.expect(200);
                assert_eq!(
                    provider.last().json(),
                    json!({"model": "m", field: [message("user", expected.clone())]}),
                    "{path} {name}"
                );
            }
        }
    }
    let compiled = gateway.api("POST", "/prompts/jinja/compile", json!({"parts": parts()})).await.json();
    assert_eq!(compiled["content"][0]["content"][1], chat_image());
    gateway.api("POST", "/prompts/plain/test", json!({"parts": parts(), "model": "m"})).await.expect(200);
    assert_eq!(provider.last().json()["messages"][0]["content"][1], chat_image());

    gateway
        .post(CHAT, json!({"model": "m", "prompt_id": "plain", "prompt_variables": parts()}))
        .await
        .expect(200);
    let as_text = format!("{}: compare {} {}", parts()["who"], parts()["photo"], parts()["paper"]);
    assert_eq!(provider.last().json()["messages"][0]["content"], as_text);
}

#[tokio::test]
async fn a_reference_divides_the_callers_text_and_a_system_texts_go_to_the_user() {
    let (gateway, provider) = pair().await;
    gateway.create("a", "See {{photo}} now.").await;
    gateway
        .create(
            "url",
            json!([message("user", json!([{"type": "image_url", "image_url": {"url": "{{photo}}"}}]))]),
        )
        .await;
    gateway.save_jinja("all", "{% for one in all %}{{ loop.index }}{{ one }}{% endfor %}").await.expect(201);
    let (image, system, question) = (chat_image(), message("system", "See  now."), message("user", "Why?"));
    let alone = message("user", json!([image]));
    let cached = |text: &str| json!({"type": "text", "text": text, "cache_control": {"type": "ephemeral"}});
    for (request, expected) in [
        (json!({"prompt_id": "a", "messages": [question]}), json!([system, alone, question])),
        (json!({"prompt_id": "url"}), json!([alone])),
        (
            json!({"messages": [message("system", "@@@prompt:a@@@"), question]}),
            json!([system, alone, question]),
        ),
        (
            json!({"messages": [question, message("user", "\"@@@prompt:a@@@!")]}),
            json!([question, message("user", json!([text_part("\"See "), image, text_part(" now.!")]))]),
        ),
        (
            json!({"messages": [message("user", json!([text_part("x"), cached("@@@prompt:a@@@")]))]}),
            json!([message("user", json!([text_part("x"), text_part("See "), image, cached(" now.")]))]),
        ),
        (
            json!({"messages": [message("user", "@@@prompt:all@@@")]}),
            json!([message("user", json!([text_part("1"), image, text_part("2"), image]))]),
        ),
    ] {
        let parts = json!({"photo": parts()["photo"], "all": [image, parts()["photo"]]});
        gateway.post(CHAT, merged(request, json!({"model": "m", "prompt_parts": parts}))).await.expect(200);
        assert_eq!(provider.last().json()["messages"], expected);
    }
    gateway
        .post(
            "/v1/responses",
            json!({"model": "m", "prompt": {"id": "a", "variables": parts()}, "input": "Why?"}),
        )
        .await
        .expect(200);
    assert_has(
        &provider.last().json(),
        json!({"instructions": "See  now.", "input": [message("user", json!([parts()["photo"]])), question]}),
    );
}

#[tokio::test]
async fn a_system_field_gives_up_its_pictures_beside_a_named_prompt() {
    let (gateway, provider) = pair().await;
    gateway.create("named", "First.").await;
    gateway.create("text", "See {{photo}}").await;
    gateway.create("only", "{{photo}}").await;
    let body = |field: &str, name: &str| json!({"model": "m", "prompt_id": "named", "prompt_parts": parts(), field: format!("@@@prompt:{name}@@@")});
    gateway.post("/v1/responses", body("instructions", "text")).await.expect(200);
    assert_eq!(provider.last().json()["instructions"], "First.\n\nSee ");
    gateway.post("/v1/messages", body("system", "only")).await.expect(200);
    assert_has(
        &provider.last().json(),
        json!({"system": [text_part("First.")], "messages": [{"content": [{"type": "image"}]}]}),
    );
}

#[tokio::test]
async fn jinja_prints_a_list_as_its_parts_and_refuses_a_changed_one() {
    let (gateway, provider) = pair().await;
    gateway
        .save_jinja("a", json!([message("user", "{{ all }}{{ none_given }}{{ cut|truncate(9, true) }}")]))
        .await
        .expect(201);
    let call = |cut: Value| json!({"model": "m", "prompt_id": "a", "prompt_parts": {"all": [parts()["photo"], parts()["who"]], "none_given": null, "cut": cut}});
    gateway.post(CHAT, call(json!([]))).await.expect(200);
    assert_eq!(provider.last().json()["messages"][0]["content"], json!([chat_image(), text_part("Ada")]));
    assert!(
        gateway
            .post(CHAT, call(parts()["photo"].clone()))
            .await
            .expect_error(400, "invalid_request")
            .contains("A filter has changed")
    );
}

#[tokio::test]
async fn gemini_gets_its_own_parts() {
    let provider = Provider::start().await;
    let config = format!("[providers.gemini]\npreset = 'gemini'\nbase_url = '{}/openai'", provider.url);
    let gateway = Gateway::new(config).start().await;
    gateway.create("a", "See {{photo}}").await;
    let body = json!({"contents": [{"parts": [{"text": "@@@prompt:a@@@"}]}], "prompt_parts": parts()});
    gateway.post("/v1beta/models/g:generateContent", body).await.expect(200);
    let image = json!({"inlineData": {"mimeType": "image/png", "data": "iVBORw0KGgo="}});
    assert_eq!(provider.last().json(), json!({"contents": [{"parts": [{"text": "See "}, image]}]}));
}

#[tokio::test]
async fn what_cannot_be_sent_is_refused_and_only_repeats_count_as_expansion() {
    let (gateway, provider) = pair_with("limits.expanded_bytes = 1000").await;
    gateway.create("once", json!([message("user", "{{x}}")])).await;
    gateway.create("twice", json!([message("user", "{{x}}{{x}}")])).await;
    gateway.create("text", "{{x}}").await;
    gateway.create("assistant", json!([message("assistant", "{{x}}")])).await;
    let call = |path, name: &str, x: Value| {
        gateway.post(path, json!({"model": "m", "prompt_id": name, "prompt_parts": {"x": x}}))
    };
    let large = json!({"type": "input_image", "image_url": format!("{PNG}{}", "A".repeat(5000))});
    call(CHAT, "twice", large.clone()).await.expect_error(413, "expansion_too_large");
    for (path, name, x, cause) in [
        (CHAT, "once", json!({"type": "input_image"}), "a picture needs `image_url`"),
        (CHAT, "once", json!("https://example.com/a.png"), "'x' in `prompt_parts` is not valid"),
        (
            CHAT,
            "once",
            json!({"type": "input_file", "file_url": "https://example.com/a.pdf"}),
            "Send it as `file_data`",
        ),
        (CHAT, "assistant", large.clone(), "Put its variable in a user message"),
        ("/v1/completions", "text", large.clone(), "cannot take a picture"),
    ] {
        let message = call(path, name, x).await.expect_error(400, "invalid_request");
        assert!(message.contains(cause), "{message}");
    }
    assert!(provider.seen().is_empty());
    call(CHAT, "once", large).await.expect(200);
}
