//! Hard-coded prompts that follow a label.

use crate::support::*;

const OLD: &str = "You help {{user}} with orders. Be brief.";
const NEW: &str = "You assist {{user}}. Be kind to {{user}}.";
const SENT: &str = "You help Ada with orders. Be brief.";
const REWRITTEN: &str = "You assist Ada. Be kind to Ada.";

impl Gateway {
    fn intercept(&self, name: &str, mut rule: Value) -> Request {
        rule["label"] = "production".into();
        self.api("PUT", &format!("/prompts/{name}/intercept"), rule)
    }

    /// Creates a prompt whose label is on `new`, and turns intercept on.
    async fn release(&self, name: &str, old: impl Into<Value>, new: impl Into<Value>) {
        self.create(name, old).await;
        self.add_version(name, new).await;
        self.set_label(name, "production", 2).await.expect(200);
        self.intercept(name, json!({})).await.expect(200);
    }

    async fn skipped(&self, prompt: &str, cause: &str) -> Option<f64> {
        self.metric(&format!(
            r#"intercept_skipped_total{{cause="{cause}",project="default",prompt="{prompt}"}}"#
        ))
        .await
    }
}

#[tokio::test]
async fn a_hard_coded_text_follows_the_label_in_every_dialect() {
    let (gateway, provider) = pair().await;
    gateway.create("a", OLD).await;
    gateway.add_version("a", NEW).await;
    assert_has(&gateway.get("/prompts/a/intercept").await, json!({"enabled": false, "label": null}));
    assert_eq!(gateway.say(SENT).await.header("x-promptgate-prompt-version"), None);
    gateway.intercept("a", json!({})).await.expect(200);
    let gateway = gateway.restart().await;
    let bodies = [
        (
            CHAT,
            r#"{"messages": [ {"name": "x", "content":"TEXT" , "role": "developer"}, {"role": "user", "content": "Hi"}], "n": 1.0}"#,
        ),
        (
            CHAT,
            r#"{"messages": [{"role": "user", "content": [{"type": "image_url"}, {"type": "text", "text": "TEXT"}]}]}"#,
        ),
        ("/v1/responses", r#"{"input": "Hi", "instructions": "TEXT"}"#),
        ("/v1/responses", r#"{"input": "TEXT"}"#),
        (
            "/v1/messages",
            r#"{"system": [{"type": "text", "text": "TEXT", "cache_control": {"type": "ephemeral"}}], "messages": []}"#,
        ),
        ("/v1/messages/count_tokens", r#"{"system": "TEXT", "messages": []}"#),
        ("/v1/completions", r#"{"prompt": "TEXT"}"#),
    ];
    for (version, text) in [(1, SENT), (2, REWRITTEN)] {
        gateway.set_label("a", "production", version).await.expect(200);
        for (path, body) in bodies {
            let reply = gateway.request("POST", path).body(body.replace("TEXT", SENT)).await.expect(200);
            assert_eq!(provider.last().text(), body.replace("TEXT", text));
            assert_eq!(reply.header("x-promptgate-prompt-version"), Some(&*version.to_string()));
            let prompt = json!({"name": "a", "version": version, "label": "production", "link": "intercept", "matched_version": 1});
            assert_has(&gateway.record(&reply).await, json!({"prompt": prompt, "fingerprint": null}));
        }
    }
    let changed = r#"intercept_calls_total{changed="true",project="default",prompt="a"}"#;
    assert_eq!(gateway.metric(changed).await, Some(6.0));
    // Any active version counts, so a rollback reaches an app that has the newer text.
    gateway.set_label("a", "production", 1).await.expect(200);
    assert_eq!(gateway.expand(&provider, REWRITTEN).await, SENT);

    gateway.api("DELETE", "/prompts/a/intercept", Value::Null).await.expect(204);
    assert_eq!(gateway.expand(&provider, REWRITTEN).await, REWRITTEN);
    let actions = column(&gateway.get("/audit?action=intercept.*").await["data"], "action");
    assert_eq!(actions, json!(["intercept.removed", "intercept.set"]));
}

#[tokio::test]
async fn only_the_matched_messages_of_a_chat_prompt_change() {
    let (gateway, provider) = pair().await;
    let history = json!({"type": "placeholder", "name": "history"});
    let system = |first: &str, second: &str| [message("system", first), message("developer", second)];
    let chat_prompt = |[a, b]: [Value; 2], question: &str| json!([a, b, history, message("user", question)]);
    let old = chat_prompt(
        system("You answer from notes.", "The user is {{user}}."),
        "Notes:\n{{notes}}\n\nQuestion: {{q}}",
    );
    gateway
        .release(
            "a",
            old,
            chat_prompt(system("Answer {{user}}.", "Cite the notes."), "{{q}}\n<notes>{{notes}}</notes>"),
        )
        .await;
    let call = |[a, b]: [Value; 2], question: &str| {
        let step = json!({"role": "assistant", "tool_calls": [{"id": "1"}]});
        json!({"messages": [a, b, message("user", "Hi"), message("assistant", "Hello"), message("user", question), step, message("tool", "42")]})
    };
    gateway
        .post(CHAT, call(system("You answer from notes.", "The user is Ada."), "Notes:\nN\n\nQuestion: Why?"))
        .await
        .expect(200);
    assert_eq!(
        provider.last().json(),
        call(system("Answer Ada.", "Cite the notes."), "Why?\n<notes>N</notes>")
    );

    // Its system text alone links a call, and is not enough to rewrite it.
    let other = call(system("You answer from notes.", "The user is Ada."), "Something else");
    let reply = gateway.post(CHAT, other.clone()).await;
    assert_eq!(
        (provider.last().json(), &gateway.record(&reply).await["prompt"]["link"]),
        (other, &json!("template"))
    );
}

#[tokio::test]
async fn a_version_may_add_and_remove_messages() {
    let (gateway, provider) = pair().await;
    let question = message("user", "Classify this ticket, please: {{text}}");
    let [example, answer] = [message("user", "Classify: It broke."), message("assistant", "bug")];
    gateway
        .release(
            "a",
            json!([question]),
            json!([message("system", "Use one word."), example, answer, question]),
        )
        .await;
    let asked = message("user", "Classify this ticket, please: Hi");
    let longer = json!({"messages": [message("system", "Use one word."), example, answer, asked]});
    gateway.post(CHAT, json!({"messages": [asked]})).await.expect(200);
    assert_eq!(provider.last().json(), longer);
    gateway.post("/v1/messages", json!({"messages": [asked]})).await.expect(200);
    assert_eq!(
        provider.last().json(),
        json!({"system": "Use one word.", "messages": [example, answer, asked]})
    );

    gateway.set_label("a", "production", 1).await.expect(200);
    gateway.post(CHAT, longer).await.expect(200);
    assert_eq!(provider.last().json(), json!({"messages": [asked]}));
}

#[tokio::test]
async fn a_text_that_spans_parts_keeps_them() {
    let (gateway, provider) = pair().await;
    gateway
        .release(
            "a",
            "Version {{v}}\nYou are an agent.\nWork in {{dir}}.",
            "Release {{v}}\nYou are an agent.\nStay in {{dir}}.",
        )
        .await;
    let call = |texts: [&str; 3]| json!({"messages": [], "system": texts.map(|text| json!({"type": "text", "text": text, "cache_control": {}}))});
    gateway.post("/v1/messages", call(["Version 1", "You are an agent.", "Work in /a."])).await.expect(200);
    assert_eq!(provider.last().json(), call(["Release 1", "You are an agent.", "Stay in /a."]));
}

#[tokio::test]
async fn no_text_moves_into_another_message() {
    let (gateway, provider) = pair().await;
    gateway
        .release(
            "a",
            "You are the agent of a shop. Customer: {{user}}",
            "You are an agent. Customer: '{{user}}'. Be brief.",
        )
        .await;
    let call =
        |first: &str| [message("system", first), message("user", "Hi"), message("system", "No refunds.")];
    let [first, question, later] = call("You are the agent of a shop. Customer: Ada");
    gateway.post(CHAT, json!({"messages": [first, question, later]})).await.expect(200);
    assert_eq!(
        provider.last().json(),
        json!({"messages": call("You are an agent. Customer: 'Ada'. Be brief.")})
    );

    let history = json!({"type": "placeholder", "name": "history"});
    let (task, example) = (
        message("user", "Answer this question: {{q}}"),
        [message("user", "1 + 1"), message("assistant", "2")],
    );
    gateway.release("b", json!([history, task]), json!([history, example[0], example[1], task])).await;
    let result = json!([{"type": "tool_result", "tool_use_id": "1"}, {"type": "text", "text": "Answer this question: Why?"}]);
    let step = message("assistant", json!([{"type": "tool_use", "id": "1"}]));
    for (messages, prompt, cause) in [
        (json!([first, later, question]), "a", "ambiguous_values"),
        (json!([question, step, message("user", result)]), "b", "different_messages"),
    ] {
        gateway.post("/v1/messages", json!({"messages": messages})).await.expect(200);
        assert_eq!(
            (&provider.last().json()["messages"], gateway.skipped(prompt, cause).await),
            (&messages, Some(1.0))
        );
    }
}

#[tokio::test]
async fn in_doubt_nothing_changes_and_the_cause_is_counted() {
    let (gateway, provider) = pair().await;
    gateway
        .release("names", "Write to {{first}} {{last}} today.", "Write to {{last}}, {{first}} today.")
        .await;
    gateway
        .release("missing", "Translate this for {{user}}.", "Translate for {{user}} into {{language}}.")
        .await;
    gateway.release("twin", "Summarize the ticket: {{text}}", "Shorten: {{text}}").await;
    gateway.create("other twin", "Summarize the ticket: {{ticket}}").await;
    gateway.release("gone", "A text whose label is deleted.", "Another.").await;
    gateway.api("DELETE", "/prompts/gone/labels/production", Value::Null).await.expect(204);
    let picture = json!([{"type": "text", "text": "Describe this for {{user}}."}, {"type": "image_url", "image_url": {"url": "u"}}]);
    gateway
        .release(
            "picture",
            json!([message("system", "Describe it for {{user}} please.")]),
            json!([message("system", picture)]),
        )
        .await;
    for (text, prompt, cause) in [
        ("Write to Mary Ann Lee today.", "names", "ambiguous_values"),
        ("Translate this for Ada.", "missing", "missing_value"),
        ("Summarize the ticket: It broke.", "twin", "two_prompts"),
        ("A text whose label is deleted.", "gone", "unusable_label"),
        ("Describe it for Ada please.", "picture", "different_messages"),
    ] {
        let reply = gateway.say(text).await;
        assert_eq!((provider.last().json(), reply.header("x-promptgate-prompt-name")), (chat(text), None));
        assert_eq!(gateway.skipped(prompt, cause).await, Some(1.0), "{text}");
    }
    let warning =
        "v2 needs the variable 'language', which v1 lacks. Calls with that text are not intercepted.";
    assert_eq!(gateway.get("/prompts/missing/intercept").await["warnings"], json!([warning]));
    assert_eq!(gateway.expand(&provider, "Write to Ann Lee today.").await, "Write to Lee, Ann today.");
    // Both readings give the same text here.
    gateway.add_version("names", "Call {{first}} {{last}} today.").await;
    gateway.set_label("names", "production", 3).await.expect(200);
    assert_eq!(gateway.expand(&provider, "Write to Mary Ann Lee today.").await, "Call Mary Ann Lee today.");
}

#[tokio::test]
async fn agents_keys_and_projects_narrow_it() {
    let (gateway, provider) = pair().await;
    let shared = json!({"name": "a", "content": OLD, "scope": "organization"});
    gateway.api("POST", "/prompts", shared).await.expect(201);
    gateway
        .api("POST", "/prompts/a/versions", json!({"content": NEW, "labels": ["production"]}))
        .await
        .expect(201);
    let key = async |mut key: Value| {
        key["role"] = key.get("role").cloned().unwrap_or("app".into());
        gateway.key(key).await
    };
    let (shop, other) = (key(json!({"name": "shop"})).await, key(json!({"name": "other"})).await);
    let is_rewritten = async |request: Request| {
        request.await.expect(200);
        provider.last().text().contains(REWRITTEN)
    };
    let from = |agent: &str, key: &str| gateway.say(SENT).header("x-promptgate-agent", agent).bearer(key);
    gateway.intercept("a", json!({"agents": ["web*"], "keys": ["shop"]})).await.expect(200);
    assert!(is_rewritten(from("web-1", &shop)).await);
    assert!(!is_rewritten(from("batch", &shop)).await && !is_rewritten(from("web-1", &other)).await);

    gateway.intercept("a", json!({})).await.expect(200);
    assert!(!is_rewritten(from("", &shop).header("x-promptgate-expand", "none")).await);
    assert!(!is_rewritten(from("", &key(json!({"name": "few", "prompts": ["b"]})).await)).await);
    let elsewhere = key(json!({"name": "far", "role": "editor", "project": "far"})).await;
    assert!(!is_rewritten(from("", &elsewhere)).await);
    gateway.intercept("a", json!({})).bearer(&elsewhere).await.expect(200);
    gateway.api("DELETE", "/prompts/a/intercept", Value::Null).await.expect(204);
    assert!(is_rewritten(from("", &elsewhere)).await && !is_rewritten(from("", &shop)).await);

    gateway.protect("a", "production").await;
    gateway
        .api("DELETE", "/prompts/a/intercept", Value::Null)
        .bearer(&elsewhere)
        .await
        .expect_error(403, "label_protected");
    gateway.intercept("a", json!({"agents": []})).await.expect_error(400, "invalid_request");
    gateway
        .api("PUT", "/prompts/a/intercept", json!({"label": "nope"}))
        .await
        .expect_error(404, "label_not_found");
}

#[tokio::test]
async fn the_versions_config_wins_only_on_request_and_a_keys_models_still_hold() {
    let (gateway, provider) = pair().await;
    gateway.create_with("a", OLD, json!({"model": "large", "temperature": 0.1, "max_tokens": 50})).await;
    let call = |model: &str, temperature: f64, limit: u32| json!({"model": model, "temperature": temperature, "max_completion_tokens": limit, "messages": [message("system", SENT)]});
    for (rule, expected) in
        [(json!({}), call("m", 0.9, 9)), (json!({"override_config": true}), call("large", 0.1, 50))]
    {
        gateway.intercept("a", rule).await.expect(200);
        gateway.post(CHAT, call("m", 0.9, 9)).await.expect(200);
        assert_eq!(provider.last().json(), expected);
    }
    let key = gateway.key(json!({"name": "k", "role": "app", "limits": {"models": ["m"]}})).await;
    gateway.post(CHAT, call("m", 0.9, 9)).bearer(&key).await.expect_error(403, "model_not_allowed");
}

#[tokio::test]
async fn splits_guards_replays_and_warnings_treat_it_as_a_call_to_the_label() {
    let (gateway, provider) = pair().await;
    gateway.create("a", OLD).await;
    gateway.add_version("a", NEW).await;
    gateway.intercept("a", json!({})).await.expect(200);
    provider.answer_where("You assist", Answer::json(500, "{}"));
    gateway.split("a", 50, json!({"metric": "error_rate"})).await.expect(200);
    let mut user = 0;
    eventually("the withdrawal", async || {
        for _ in 0..20 {
            user += 1;
            gateway.say(SENT).header("x-promptgate-user", &user.to_string()).await;
        }
        gateway.get("/rollouts").await["data"].as_array().unwrap().is_empty().then_some(())
    })
    .await;
    assert_eq!(gateway.expand(&provider, SENT).await, SENT);

    gateway.add_version("a", "Serve {{user}} in {{city}}.").await;
    let replay = gateway
        .api("POST", "/replays", json!({"prompt": "a", "version": 3, "last": 1}))
        .await
        .expect(202)
        .json();
    assert_eq!(replay["missing_variables"], json!(["city"]));
    let results = format!("/replays/{}/results", replay["id"].as_str().unwrap());
    let result = eventually("the replay", async || gateway.get(&results).await["data"].get(0).cloned()).await;
    assert_has(&result, json!({"recorded": {"version": 1}, "replayed": {"version": 3}}));
    assert_eq!(provider.last().json()["messages"][0]["content"], "Serve Ada in {{city}}.");
    let warnings = gateway.set_label("a", "production", 3).await.json()["warnings"].take();
    assert!(warnings.as_array().unwrap().len() == 1 && warnings.to_string().contains("'city'"), "{warnings}");
}

#[tokio::test]
async fn a_dry_run_counts_and_shows_what_would_change() {
    let (gateway, provider) = pair().await;
    gateway.say_all(["Write to Ann Lee today.", "Write to Mary Ann Lee today.", "Something else."]).await;
    gateway.create("a", "Write to {{first}} {{last}} today.").await;
    gateway.add_version("a", "Write to {{last}}, {{first}} today.").await;
    let unmoved = gateway.intercept("a", json!({"dry_run": true})).await.expect(200).json();
    assert_has(
        &unmoved,
        json!({"enabled": false, "dry_run": {"examined": 3, "unchanged": 2, "rewritten": 0, "not_matched": 1}}),
    );
    let moved = gateway.intercept("a", json!({"dry_run": true, "version": 2})).await.expect(200).json();
    let skipped = json!([{"cause": "ambiguous_values", "call_count": 1}]);
    assert_has(
        &moved["dry_run"],
        json!({"rewritten": 1, "skipped": skipped, "examples": [{"matched_version": 1, "version": 2}]}),
    );
    let shown = gateway.run("prompt intercept a production --dry-run --version 2").await.ok();
    assert!(
        shown.contains("Rewritten: 1.")
            && shown.contains("-Write to Ann Lee today.\n+Write to Lee, Ann today."),
        "{shown}"
    );
    assert_eq!(provider.seen().len(), 3);
    assert!(gateway.run("prompt intercept a").await.ok().contains("Intercept is off"));
    let limited = gateway.key(json!({"name": "k", "role": "editor", "prompts": ["a"]})).await;
    gateway.intercept("a", json!({"dry_run": true})).bearer(&limited).await.expect(403);
}

#[tokio::test]
async fn a_deploy_that_changes_the_text_is_shown_with_its_diff() {
    let (gateway, provider) = pair().await;
    let call = |rule: &str, question: &str| {
        let question = format!("Use only the notes below, and cite them.\n{rule}\nQuestion: {question}");
        json!({"messages": [message("system", "You are a helpful assistant."), message("user", question)]})
    };
    let send = async |rule: &str| {
        for question in ["why", "how", "when"] {
            gateway.post(CHAT, call(rule, question)).await.expect(200);
        }
    };
    send("Be warm.").await;
    gateway.await_calls(3).await;
    let fingerprint = gateway.discovered().await[0]["fingerprint"].take();
    gateway
        .run(&format!("prompt register {} --name notes --label production", fingerprint.as_str().unwrap()))
        .await
        .ok();
    assert!(
        gateway.run("prompt intercept notes production").await.ok().contains("follow the label production")
    );
    send("Be curt.").await;
    gateway.await_calls(6).await;
    assert_eq!(provider.last().json(), call("Be curt.", "when"));
    assert_has(
        &gateway.get("/prompts/notes/intercept").await["drift"],
        json!([{"version": 1, "call_count": 3}]),
    );
    assert_has(&gateway.discovered().await, json!([{"drift": {"intercepted": true}}]));
    assert!(gateway.run("prompt intercept notes").await.ok().contains("-Be warm.\n+Be curt.\n"));
    gateway.run("prompt intercept notes --off").await.ok();
    assert_eq!(gateway.get("/prompts/notes/intercept").await["enabled"], false);
}
