//! Versions whose `template_format` is `jinja`.

use crate::support::*;

const LOOP: &str = "Answer {{ user }} from these documents.\n{% for doc in docs %}{{ loop.index }}. {{ doc.title|upper }}\n{% endfor %}{% if note %}Note: {{ note }}\n{% endif %}Be brief.";

impl Gateway {
    pub fn save_jinja(&self, name: &str, content: impl Into<Value>) -> Request {
        self.api(
            "POST",
            "/prompts",
            json!({"name": name, "content": content.into(), "template_format": "jinja"}),
        )
    }

    fn call(&self, name: &str, variables: Value) -> Request {
        self.post(CHAT, json!({"model": "m", "prompt_id": name, "prompt_variables": variables}))
    }

    fn try_jinja(&self, source: &str, variables: Value) -> Request {
        let body =
            json!({"content": source, "template_format": "jinja", "variables": variables, "model": "echo"});
        self.api("POST", "/prompts/playground", body)
    }
}

fn first_text(provider: &Provider) -> Value {
    provider.last().json()["messages"][0]["content"].clone()
}

#[tokio::test]
async fn loops_and_conditions_render_the_same_everywhere_and_survive_a_restart() {
    let (gateway, provider) = pair().await;
    assert_has(
        &gateway.save_jinja("a", LOOP).await.expect(201).json(),
        json!({"warnings": [], "versions": [{"template_format": "jinja"}]}),
    );
    let gateway = gateway.restart().await;
    let variables = json!({"user": "<Ada & \"Bo\">", "docs": [{"title": "é"}, {"title": "b"}]});
    let expected = "Answer <Ada & \"Bo\"> from these documents.\n1. É\n2. B\nBe brief.";
    let reply = gateway.call("a", variables.clone()).header("x-promptgate-strict", "true").await.expect(200);
    assert_eq!(
        (first_text(&provider), reply.header("x-promptgate-missing-variables")),
        (json!(expected), None)
    );
    let by_reference = merged(chat("(@@@prompt:a@@@)"), json!({"prompt_variables": variables}));
    gateway.post(CHAT, by_reference).await.expect(200);
    assert_eq!(first_text(&provider), format!("({expected})"));
    assert_has(
        &gateway.api("POST", "/prompts/a/compile", json!({"variables": variables})).await.json(),
        json!({"content": expected, "template_format": "jinja", "variables": ["user", "docs", "note"], "missing_variables": []}),
    );
    assert_has(
        &gateway.get("/prompts/a/resolve").await,
        json!({"content": LOOP, "template_format": "jinja"}),
    );
    let tested =
        gateway.api("POST", "/prompts/a/test", json!({"variables": variables, "model": "echo"})).await;
    assert_eq!(tested.json()["output"], format!("system: {expected}"));

    gateway.add_version("a", "{{ docs|length }} for {{ user }}").await;
    let replay =
        gateway.api("POST", "/replays", json!({"prompt": "a", "version": 2})).await.expect(202).json();
    let path = format!("/replays/{}", replay["id"].as_str().unwrap());
    eventually("the replay ends", async || (gateway.get(&path).await["status"] == "done").then_some(()))
        .await;
    assert!(first_text(&provider).as_str().unwrap().contains("2 for <Ada"));
}

#[tokio::test]
async fn the_format_is_kept_and_a_change_of_it_is_a_version_with_the_same_hash() {
    let gateway = Gateway::new("").start().await;
    let first = gateway.create("a", "{{ x|upper }}").await;
    let add = |body: Value| gateway.api("POST", "/prompts/a/versions", body);
    let second =
        add(json!({"content": "{{ x|upper }}", "template_format": "jinja"})).await.expect(201).json();
    assert_has(&second, json!({"version": 2, "content_hash": first["content_hash"]}));
    assert_has(
        &gateway.get("/prompts/a/diff").await,
        json!({"content_changed": true, "from": {"template_format": "plain"}}),
    );
    assert!(gateway.run("prompt diff a").await.ok().contains("-plain\n+jinja"));
    add(json!({"content": "{{ x|upper }}"})).await.expect(200);
    assert_eq!(add(json!({"content": "{{ x|lower }}"})).await.json()["template_format"], "jinja");
    add(json!({"content": "{{ x|lower }}", "template_format": "liquid"})).await.expect(400);

    gateway.run("prompt pull files").await.ok();
    assert!(gateway.read("files/a.prompt").contains("template_format: jinja\n"));
    gateway.run("export all.jsonl").await.ok();
    let other = Gateway::new("").start().await;
    other.run(&format!("import {}", gateway.path("all.jsonl").display())).await.ok();
    assert_eq!(
        column(&other.get("/prompts/a").await["versions"], "template_format"),
        json!(["jinja", "jinja", "plain"])
    );
    other.run("prompt update a --template-format plain").await.ok();
    assert_has(
        &other.get("/prompts/a/versions/4").await,
        json!({"content": "{{ x|lower }}", "template_format": "plain"}),
    );
    other
        .run(&format!("prompt push {}", gateway.path("files").display()))
        .await
        .fails(5, "same as version 3");
}

#[tokio::test]
async fn a_template_that_cannot_run_is_refused_with_its_line() {
    let gateway = Gateway::new("").start().await;
    for (source, line, cause) in [
        ("a\nb\n{% for x in %}", 3, "unexpected"),
        ("a\n{{ x|nope }}", 2, "no filter named nope"),
        ("{{ x is nope }}", 1, "no test named nope"),
        ("\n{{ x.append(1) }}", 2, "no method named append"),
        ("{{ debug() }}", 1, "no function named debug"),
        ("{% include '/etc/passwd' %}", 1, "@@@prompt:NAME@@@"),
        ("{% extends 'a' %}", 1, "unknown statement"),
        ("{% for x in y %}{% with %}\n{% break %}{% endwith %}{% endfor %}", 2, "between break and its loop"),
    ] {
        let reply = gateway.save_jinja("a", source).await;
        let message = reply.expect_error(400, "invalid_template");
        assert!(message.contains(&format!("line {line}:")) && message.contains(cause), "{source}: {message}");
        assert_eq!(reply.json()["error"]["line"], line);
    }
    let chat = json!([message("system", "fine"), message("user", "\n{% if %}")]);
    assert!(
        gateway
            .save_jinja("a", chat)
            .await
            .expect_error(400, "invalid_template")
            .starts_with("content[1]: Jinja fails at line 2")
    );
    gateway
        .try_jinja("{% for x in [1] %}{{ loop.cycle() }}{% endfor %}", json!({}))
        .await
        .expect_error(400, "invalid_template");
    gateway.save_jinja("a", "Fine.\n{{ count + 1 }}").await.expect(201);
    let message = gateway.call("a", json!({"count": "x"})).await.expect_error(400, "invalid_template");
    assert!(message.starts_with("'a' v1: Jinja fails at line 2"), "{message}");
    assert!(
        gateway
            .call("a", json!({}))
            .await
            .expect_error(400, "invalid_template")
            .ends_with("'count' has no value.")
    );
    gateway
        .call("a", json!({}))
        .header("x-promptgate-strict", "true")
        .await
        .expect_error(400, "missing_variables");
    let many = Value::from(vec![json!({"role": "user", "content": "{{ a }}".repeat(200)}); 100]);
    assert!(
        gateway
            .save_jinja("b", many)
            .await
            .expect_error(400, "invalid_template")
            .contains("more than 40,000")
    );
}

#[tokio::test]
async fn only_the_variables_that_a_run_needs_are_missing() {
    let gateway = Gateway::new("").start().await;
    for (source, text, missing) in [
        ("[{{ a }}|{{ b.c.d }}|{{ c.strip() }}]", "[||]", json!(["a", "b", "c"])),
        ("{% for x in a %}{{ x }}{{ b }}{% else %}none{% endfor %}", "none", json!(["a"])),
        (
            "{% if a %}{{ a }}{{ b }}{% elif c is defined or d == 1 or e|length > 2 %}x{% endif %}.",
            ".",
            json!([]),
        ),
        ("{{ a|default('x') }}{{ b or 'y' }}{{ c if c }}{{ d.e|d('z') }}", "xyz", json!([])),
        (
            "{% if no %}{% set a = 1 %}{% endif %}{{ a }}{{ b[:5] }}{{ range }}{{ given|default(c) }}",
            "True",
            json!(["a", "b", "range"]),
        ),
        ("{% if given %}{{ a }}{% endif %}.", ".", json!(["a"])),
        (
            "{% set a = 1 %}{% macro m(x) %}{{ x }}{{ b }}{% endmacro %}{{ m(a) }}{{ range(2)|list }}",
            "1[0, 1]",
            json!(["b"]),
        ),
    ] {
        let result = gateway.try_jinja(source, json!({"given": true})).await.expect(200).json();
        assert_has(&result, json!({"output": format!("system: {text}"), "missing_variables": missing}));
    }
    gateway.save_jinja("a", LOOP).await.expect(201);
    let body = json!({"model": "echo", "prompt_id": "a", "prompt_variables": {"user": "Ada"}});
    assert_eq!(gateway.post(CHAT, body.clone()).await.header("x-promptgate-missing-variables"), Some("docs"));
    gateway
        .post(CHAT, body)
        .header("x-promptgate-strict", "true")
        .await
        .expect_error(400, "missing_variables");
    let warnings = gateway
        .add_version("a", "{{ user }} {{ new }} {{ note or '' }}{% if x %}{{ y }}{% endif %}")
        .await["warnings"]
        .clone();
    assert!(
        matches!(&warnings.as_array().unwrap()[..], [only] if only.as_str().unwrap().contains("'new'")),
        "{warnings}"
    );
}

#[tokio::test]
async fn references_keep_their_format_and_values_stay_text() {
    let (gateway, provider) = pair().await;
    gateway.create("plain", "{% raw %} {{x}} {{gone}}").await;
    gateway.create("rare", "Rare {{y}}").await;
    let source = "{% for x in [1, 2] %}@@@prompt:plain@@@;{% endfor %}{% if z %}{% filter upper %}@@@prompt:rare@@@{% endfilter %}{% endif %}{{ x }} \\@@@prompt:no@@@{# @@@prompt:no@@@ #}";
    gateway.save_jinja("a", source).await.expect(201);
    gateway.create("outer", "{% kept %} @@@prompt:a@@@").await;
    let x = "{{ 7*7 }}{% if %}@@@prompt:rare@@@";
    let reply = gateway.call("outer", json!({"x": x, "@@@prompt:plain@@@": "forged"})).await.expect(200);
    assert_eq!(
        first_text(&provider),
        format!("{{% kept %}} {0};{0};{x} @@@prompt:no@@@", format_args!("{{% raw %}} {x} {{{{gone}}}}"))
    );
    assert_eq!(reply.header("x-promptgate-missing-variables"), Some("gone"));
    assert_eq!(column(&gateway.record(&reply).await["prompts"], "name"), json!(["outer", "a", "plain"]));
    gateway.call("a", json!({"x": "", "y": "one", "z": 1})).await.expect(200);
    assert!(first_text(&provider).as_str().unwrap().contains("RARE ONE"));

    assert_eq!(column(&gateway.get("/prompts/rare/dependents").await["data"], "name"), json!(["a", "outer"]));
    let cycle = json!({"content": "{% if never %}@@@prompt:outer@@@{% endif %}", "template_format": "jinja"});
    gateway.api("POST", "/prompts/rare/versions", cycle).await.expect_error(400, "reference_cycle");
    gateway
        .save_jinja("b", "{% if x %}@@@prompt:nowhere@@@{% endif %}")
        .await
        .expect_error(400, "dangling_reference");
    let resolved = gateway.get("/prompts/outer/resolve").await;
    assert!(
        resolved["content"]
            .as_str()
            .unwrap()
            .starts_with("{{ '{' }}% kept %} {% for x in [1, 2] %}{{ '{' }}% raw %} {{x}}")
    );
    gateway.set_label("rare", "production", 1).await.expect(200);
    gateway.add_version("rare", "Seldom {{y}}").await;
    gateway.save_jinja("c", "{% if z %}@@@prompt:rare|production@@@{% endif %}").await.expect(201);
    let impact = gateway.get("/prompts/rare/labels/production/impact?version=2").await.to_string();
    assert!(impact.contains("+{% if z %}Seldom {{y}}{% endif %}"), "{impact}");
}

#[tokio::test]
async fn tools_are_templates_and_a_message_with_nothing_to_say_is_left_out() {
    let (gateway, provider) = pair().await;
    let tool = |text: &str| json!([{"type": "function", "function": {"name": "find", "description": text}}]);
    let format = |text: &str| json!({"type": "json_schema", "json_schema": {"name": "r", "schema": {"{{ key }}": {"description": text}}}});
    let config = json!({"tools": tool("Finds {{ things|join(' or ') }}"), "response_format": format("{{ tone }}"), "stop": ["{{ x }}"]});
    let content = json!([
        message("system", "Go."),
        message("user", "{% if hint %}Hint: {{ hint }}{% endif %}\n"),
        message("user", "{{ q }}")
    ]);
    let prompt = json!({"name": "a", "content": content, "config": config, "template_format": "jinja"});
    gateway.api("POST", "/prompts", prompt).await.expect(201);
    let variables = json!({"things": ["\"a\"", "b"], "q": ""});
    let reply = gateway.call("a", variables.clone()).await.expect(200);
    let filled =
        json!({"tools": tool("Finds \"a\" or b"), "response_format": format(""), "stop": ["{{ x }}"]});
    assert_has(
        &provider.last().json(),
        merged(filled.clone(), json!({"messages": [message("system", "Go."), message("user", "")]})),
    );
    assert_eq!(reply.header("x-promptgate-missing-variables"), Some("tone"));
    assert_eq!(
        gateway.api("POST", "/prompts/a/compile", json!({"variables": variables})).await.json()["config"],
        filled
    );
    let broken = json!({"content": content, "config": {"tools": tool("{% if %}")}});
    assert!(
        gateway
            .api("POST", "/prompts/a/versions", broken)
            .await
            .expect_error(400, "invalid_template")
            .contains("config")
    );
}

#[tokio::test]
async fn a_rendering_is_linked_and_intercept_carries_over_an_unchanged_block() {
    let (gateway, provider) = pair().await;
    gateway.save_jinja("a", LOOP).await.expect(201);
    gateway.add_version("a", LOOP.replace("{{ loop.index }}. ", "Title: ")).await;
    let text = |item: &str| format!("Answer Ada from these documents.\n{item}\nBe brief.");
    assert_has(&gateway.say_all([text("1. ONE")]).await["prompt"], json!({"version": 1, "link": "template"}));
    assert_has(
        &gateway.say_all([text("Title: ONE")]).await["prompt"],
        json!({"version": 2, "link": "template"}),
    );

    gateway.save_jinja("b", LOOP.replace("Answer", "Help")).await.expect(201);
    gateway.add_version("b", LOOP.replace("Answer", "Assist")).await;
    gateway.add_version("b", LOOP.replace("Answer", "Serve").replace("upper", "lower")).await;
    gateway.set_label("b", "production", 2).await.expect(200);
    gateway.api("PUT", "/prompts/b/intercept", json!({"label": "production"})).await.expect(200);
    let sent = text("1. ONE").replace("Answer", "Help");
    gateway.say(&sent).await.expect(200);
    assert_eq!(first_text(&provider), sent.replace("Help", "Assist"));
    gateway.set_label("b", "production", 3).await.expect(200);
    gateway.say(&sent).await.expect(200);
    assert_eq!(first_text(&provider), sent);
    let skipped = r#"intercept_skipped_total{cause="template_logic",project="default",prompt="b"}"#;
    assert_eq!(gateway.metric(skipped).await, Some(1.0));
}

#[tokio::test]
async fn other_sdks_get_a_template_that_they_can_fill_in_or_an_error() {
    let gateway = Gateway::new("").start().await;
    gateway.save_jinja("simple", "Hi {{- user }}{# a comment #}.").await.expect(201);
    gateway.save_jinja("loop", LOOP).await.expect(201);
    gateway.create("outer", "@@@prompt:loop@@@").await;
    let get = |path: &str| gateway.request("GET", path).bearer(ADMIN_KEY);
    assert_eq!(get("/api/public/v2/prompts/simple?label=latest").await.json()["prompt"], "Hi{{user}}.");
    assert_eq!(get("/api/public/v2/prompts/loop?label=latest&resolve=false").await.json()["prompt"], LOOP);
    for path in [
        "/api/public/v2/prompts/outer?label=latest",
        "/api/prompts/loop",
        "/v1/prompts/loop/latest",
        "/api/v1/observe/prompts/loop",
    ] {
        let refusal = get(path).await.expect(400).json();
        assert!(
            refusal["error"] == "unsupported_template"
                && refusal["message"].as_str().unwrap().contains("/compile"),
            "{refusal}"
        );
    }
}

/// Each would take minutes or gigabytes, or overflow the stack, if nothing stopped it.
#[tokio::test]
async fn no_template_and_no_value_holds_a_thread_or_fills_memory() {
    let gateway = Gateway::new("").start().await;
    let repeated = |step: &str| {
        format!(
            "{{% set ns = namespace(x=[1], y=[1], s='ab') %}}{{% for i in range(99999) %}}{step}{{% endfor %}}"
        )
    };
    let doubled = |last: &str| {
        format!("{{% set a, b = [1], [1] %}}{}{last}", "{% set a, b = [a, a], [b, b] %}".repeat(50))
    };
    let mut sources = vec![
        repeated("{% for j in range(99999) %}{% endfor %}"),
        repeated("{% set ns.s = ns.s ~ ns.s %}"),
        repeated("{% set ns.x = ns.x + ns.x %}"),
        repeated("{% set ns.x = [ns.x] %}"),
        repeated("{% set ns.x = ns.x[0:] %}"),
        repeated("{% set ns.x = ns.x|zip|map('reverse') %}"),
        repeated("{% set ns.x = ns %}"),
        repeated("{% set ns.x = loop %}"),
        repeated("{{ loop.changed(loop) }}"),
        repeated("{% set ns.s %}{{ ns.s }}{{ ns.s }}{% endset %}"),
        repeated("{{ big }}"),
        repeated("{{ big == other }}"),
        repeated("{{ big[999999] }}{{ big[-1:] }}"),
        repeated("{{ big|length }}"),
        repeated("{{ big.count('x') }}"),
        repeated("{% for c in big %}{% break %}{% endfor %}"),
        repeated("{{ many|last }}{{ -1 in many }}"),
        doubled("{{ a == b }}"),
        doubled("{{ a|tojson }}"),
        doubled("{{ {a: 1} }}"),
        format!("{{% set a = 1 %}}{}", "{% set a = [a] %}".repeat(4000)),
        format!("{{{{ range({}) }}}}", "1,".repeat(15_000)),
        format!("{{{{ 1{} }}}}", " + 1".repeat(15_000)),
        format!("{{{{ big{} }}}}", ".a".repeat(450)),
        format!("{{{{ {}1{} }}}}", "(".repeat(400), ")".repeat(400)),
        format!("{{{{ 1{} }}}}", " if 1 else 1".repeat(300)),
        format!("{{% if 0 %}}{}{{% endif %}}", "{% elif 0 %}".repeat(9000)),
        format!("{}{}{}", "{% macro m() %}".repeat(95), "{{ v }}".repeat(9000), "{% endmacro %}".repeat(95)),
        "{{ a ~ b ~ b ~ b }}".repeat(50_000),
        "{% if 1 %}".repeat(9000),
        format!("{{{{ {} }}}}", "a".repeat(100_000)),
    ];
    sources.extend(
        [
            "{{ 'a' * 10000000000 }}",
            "{{ ([big] * 99999)|string }}",
            "{{ range(10000000000)|list }}",
            "{{ big|replace('', big) }}",
            "{{ big.replace('', big) }}",
            "{{ big|indent(999999999) }}",
            "{{ '%999999999999s'|format(1) }}",
            "{{ ('%(a)s' * 99999)|format(a=big) }}",
            "{{ [1]|batch(9999999999, 1)|list }}",
            "{{ [1]|slice(9999999999)|list }}",
            "{{ many|join(big) }}",
            "{{ big.join(many) }}",
            "{{ many|map(attribute='a', default=big)|join }}",
            "{{ many|select('in', many)|list }}",
            "{{ big|trim(other|reverse) }}",
            "{{ [big]|map('trim', other|reverse)|list }}",
            "{{ (big * 4)|split('')|length }}",
            "{{ 'a'|map(*(['map'] * 9999))|list }}",
            "{{ 'a'|map(*(['@call', 'map'] * 9999))|list }}",
            "{{ many|tojson(indent=999999999) }}",
            "{% macro m(n) %}{{ m(n) }}{{ m(n) }}{% endmacro %}{{ m(1) }}",
            "{% for x in [1] recursive %}{{ loop([1, 2]) }}{% endfor %}",
        ]
        .map(str::to_owned),
    );
    let values = json!({"big": "é\n".repeat(400_000), "other": "é\n".repeat(400_000), "many": Vec::from_iter(0..100_000)});
    for source in sources {
        let used = values.as_object().unwrap().iter().filter(|(name, _)| source.contains(*name));
        let reply = gateway
            .try_jinja(&source, used.map(|(name, value)| (name.clone(), value.clone())).collect())
            .await;
        let (error, shown) = (&reply.json()["error"], &source[..source.len().min(200)]);
        let limits = [
            "nested",
            "recursion",
            "more than",
            "longer than",
            "at most",
            "many arguments",
            "inside another",
        ];
        let is_limit =
            limits.iter().any(|limit| error["message"].as_str().unwrap_or_default().contains(limit));
        assert!(reply.status == 413 || error["code"] == "invalid_template" && is_limit, "{shown}: {error}");
    }
    gateway
        .try_jinja("{{ wide|first }}", json!({"wide": vec![0; 1_100_000]}))
        .await
        .expect_error(413, "expansion_too_large");
    assert!(gateway.peak_mib() < 600.0, "{}", gateway.peak_mib());

    let docs = Vec::from_iter(
        (0..2000).map(|number| json!({"title": number.to_string(), "text": "word ".repeat(200)})),
    );
    let source = "{% for doc in docs|sort(attribute='title') %}{{ loop.index }}/{{ docs|length }} {{ doc.text|trim }}\n{% endfor %}";
    assert!(
        gateway.try_jinja(source, json!({"docs": docs})).await.expect(200).text().contains("2000/2000 word")
    );
}
