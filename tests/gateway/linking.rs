//! Calls that name no prompt, and were made from one all the same.

use crate::support::*;

const RULES: &str = "Answer in two sentences at most, and never promise a refund.";

async fn linked(gateway: &Gateway, text: &str) -> Value {
    gateway.say_all([text]).await["prompt"]["name"].take()
}

#[tokio::test]
async fn a_filled_template_is_linked_whatever_is_stored() {
    for config in ["", "record.bodies = false", "record.discovery_text = false"] {
        let (gateway, provider) = pair_with(config).await;
        let first = gateway.create("a", format!("Help {{{{user}}}}. {RULES}")).await;
        gateway.add_version("a", format!("Greet {{{{user}}}}. {RULES}")).await;
        let text = format!("Help Ada\n\"L\". {RULES}");
        let expected = json!({"prompt": {"name": "a", "version": 1, "link": "template"}, "prompt_hash": first["content_hash"], "fingerprint": null, "cluster": null});
        assert_has(&gateway.say_all([&text]).await, expected.clone());
        assert_eq!(provider.last().json(), chat(&text));
        assert_has(
            &gateway.record(&gateway.post(CHAT, json!({"messages": [message("user", &*text)]})).await).await,
            expected,
        );
        assert_eq!(gateway.get("/prompts/a/metrics").await["totals"]["call_count"], 2);
        let series = r#"prompt_calls_total{outcome="ok",project="default",prompt="a",version="1"}"#;
        assert_eq!(
            (gateway.metric(series).await, gateway.metric("unregistered_calls_total").await),
            (Some(2.0), Some(0.0))
        );
    }
}

#[tokio::test]
async fn chat_prompts_and_nested_references_are_linked_as_they_now_resolve() {
    let (gateway, _provider) = pair().await;
    gateway.create("rules", RULES).await;
    gateway.create("plain", "Be brief. @@@prompt:rules|production@@@").await;
    let messages = json!([
        message("system", "You are {{name}}."),
        message("developer", "@@@prompt:rules|production@@@"),
        message("user", "{{q}}")
    ]);
    gateway.create("chat", messages).await;
    let uses = |name: &str, link: &str, version: u32| json!({"prompts": [{"name": name, "link": link}, {"name": "rules", "version": version}]});
    assert_has(&gateway.say_all([format!("Be brief. {RULES}")]).await, uses("plain", "content", 1));
    let request = json!({"messages": [message("system", "You are Ada."), message("developer", RULES), message("user", "Why?")]});
    assert_has(&gateway.record(&gateway.post(CHAT, request).await).await, uses("chat", "template", 1));

    gateway.add_version("rules", "Say as much as you like, on any subject.").await;
    gateway.set_label("rules", "production", 2).await.expect(200);
    assert_has(
        &gateway.say_all(["You are Bob.\nSay as much as you like, on any subject."]).await,
        uses("chat", "template", 2),
    );
    gateway.api("DELETE", "/prompts/chat", Value::Null).await.expect(204);
    assert_eq!(linked(&gateway, "You are Bob.\nSay as much as you like, on any subject.").await, Value::Null);
}

#[tokio::test]
async fn the_most_specific_wins_and_an_unclear_or_empty_match_is_none() {
    let (gateway, _provider) = pair().await;
    for (name, content) in [
        ("wide", format!("{RULES} {{{{rest}}}}")),
        ("narrow", format!("{RULES} Sign as {{{{name}}}}.")),
        ("start", "The very same start of a prompt. {{a}}".to_owned()),
        ("end", "{{a}} The very same end of a prompt.".to_owned()),
        ("twin-1", "Translate into French, please: {{a}}".to_owned()),
        ("twin-2", "Translate into French, please: {{b}}".to_owned()),
        ("empty", "{{a}} {{b}}.".to_owned()),
        ("opening", "You are a helpful assistant. {{a}}".to_owned()),
        ("vague", "You are {{a}}".to_owned()),
        ("twice", "Address {{user}} politely, and then thank {{user}} again.".to_owned()),
    ] {
        gateway.create(name, content).await;
    }
    for (text, expected) in [
        (&*format!("{RULES} Sign as Ada."), json!("narrow")),
        (&format!("{RULES} Do not sign."), json!("wide")),
        ("The very same start of a prompt. The very same end of a prompt.", Value::Null),
        ("Translate into French, please: cat", Value::Null),
        ("You are a helpful assistant. Be brief.", json!("opening")),
        (&format!("You are a helpful assistant. {}", Prose(1).sentences(9)), Value::Null),
        ("Anything else.", Value::Null),
        ("You are a pirate who has sailed the seven seas", Value::Null),
        ("Address Ada politely, and then thank Ada again.", json!("twice")),
        ("Address Ada politely, and then thank Bob again.", Value::Null),
    ] {
        assert_eq!(linked(&gateway, text).await, expected, "{text}");
    }
    let key = gateway.key(json!({"name": "k", "role": "admin", "project": "other"})).await;
    gateway.say(&format!("{RULES} Sign as Ada.")).bearer(&key).await;
    assert_has(
        &gateway.api("GET", "/calls", Value::Null).bearer(&key).await.json()["data"],
        json!([{"prompt": null}]),
    );
}

#[tokio::test]
async fn an_edited_copy_is_shown_with_its_diff() {
    let (gateway, _provider) = pair().await;
    gateway.create("support", format!("You help {{{{customer}}}} with orders.\n{RULES}\nBe warm.")).await;
    gateway
        .say_all(["Ada", "Bob"].map(|name| format!("You help {name} with orders.\n{RULES}\nBe curt.")))
        .await;
    gateway.say_all(["Something else altogether, and said twice."; 3]).await;
    let found = gateway.discovered().await;
    assert_has(
        &found,
        json!([{"drift": null}, {"drift": {"prompt_name": "support", "version": 1}, "variables": ["customer"]}]),
    );
    let changes: Vec<_> = found[1]["drift"]["diff"]
        .as_str()
        .unwrap()
        .lines()
        .filter(|line| line.starts_with(['-', '+']))
        .collect();
    assert_eq!(changes, ["-Be warm.", "+Be curt."]);
    let fingerprint = found[1]["fingerprint"].as_str().unwrap();
    assert!(
        gateway
            .run(&format!("prompt discover {fingerprint}"))
            .await
            .ok()
            .contains("copy of 'support' v1:\n@@")
    );
    assert_has(
        &gateway.run("prompt register-all --json").await.json(),
        json!({"registered": [{"call_count": 3}], "skipped": [{"code": "drifted"}]}),
    );
}
