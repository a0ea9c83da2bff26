//! Each kind of evaluator, and who may change one.

use crate::support::*;

/// Version 2 says the item's `word`. Returns the first item's score.
async fn score_of(gateway: &Gateway, name: &str, check: Value, item: Value) -> Value {
    gateway.evaluator(merged(check, json!({"name": name}))).await;
    gateway.dataset(name, json!([item])).await;
    let experiment =
        gateway.experiment(json!({"versions": [2], "dataset": name, "evaluators": [name]})).await;
    gateway.results(&experiment).await[0]["outputs"][0]["scores"][name].take()
}

#[tokio::test]
async fn rules_pass_fail_or_give_no_score() {
    let (gateway, _provider) = evaluating("", 1).await;
    let schema = json!({"kind": "json", "schema": {"type": "object", "required": ["n"], "properties": {"n": {"type": "integer"}}}});
    for (index, (check, output, expected, value)) in [
        (json!({"kind": "equals"}), " Paris\n", json!("Paris"), json!(1.0)),
        (json!({"kind": "equals"}), "paris", json!("Paris"), json!(0.0)),
        (json!({"kind": "equals", "ignore_case": true}), "ÉTÉ", json!("été"), json!(1.0)),
        (json!({"kind": "equals"}), "a\nb", json!("a\r\nb"), json!(1.0)),
        (json!({"kind": "equals"}), r#"{"b": 2.0, "a": [1]}"#, json!({"a": [1], "b": 2}), json!(1.0)),
        (json!({"kind": "equals"}), "9007199254740993", json!(9_007_199_254_740_992_i64), json!(0.0)),
        (json!({"kind": "equals"}), "anything", Value::Null, Value::Null),
        (json!({"kind": "equals", "value": "yes"}), "yes", json!("no"), json!(1.0)),
        (json!({"kind": "contains"}), "It is 42.", json!(42), json!(1.0)),
        (json!({"kind": "contains"}), "red and green", json!(["red", "blue"]), json!(0.0)),
        (json!({"kind": "contains"}), "anything", json!(""), Value::Null),
        (json!({"kind": "contains", "value": "a.c"}), "abc", Value::Null, json!(0.0)),
        (json!({"kind": "regex", "pattern": r"^\d{3}$"}), "123\n", Value::Null, json!(1.0)),
        (
            json!({"kind": "regex", "pattern": "(a+)+$"}),
            &format!("{}!", "a".repeat(100_000)),
            Value::Null,
            json!(0.0),
        ),
        (json!({"kind": "json"}), "[1]", Value::Null, json!(1.0)),
        (json!({"kind": "json"}), "```json\n[1]\n```", Value::Null, json!(0.0)),
        (schema.clone(), r#"{"n": 1}"#, Value::Null, json!(1.0)),
        (schema, r#"{"n": "1"}"#, Value::Null, json!(0.0)),
        (json!({"kind": "tool_call"}), "text", Value::Null, json!(0.0)),
    ]
    .into_iter()
    .enumerate()
    {
        let item = json!({"variables": {"word": output}, "expected": expected});
        let score = score_of(&gateway, &format!("e{index}"), check, item).await;
        assert_eq!(
            (&score["value"], score["error"].is_string(), score["reason"].is_string()),
            (&value, value.is_null(), value == 0.0),
            "{index}: {score}"
        );
    }
}

#[tokio::test]
async fn a_tool_call_is_checked_by_its_name() {
    let (gateway, provider) = evaluating("", 1).await;
    let tool = |name: &str| json!({"type": "function", "function": {"name": name, "arguments": "{}"}});
    gateway
        .create_with("tools", "Use a tool", json!({"model": "m", "tools": [tool("look"), tool("refund")]}))
        .await;
    provider.answer_with(move |_| completion(json!({"tool_calls": [tool("look")]}), "tool_calls"));
    for (name, tool) in
        [("any", None), ("right", Some("look")), ("wrong", Some("refund")), ("look", None), ("refund", None)]
    {
        gateway.evaluator(json!({"name": name, "kind": "tool_call", "tool": tool})).await;
    }
    let experiment = gateway.experiment(json!({"prompt": "tools", "versions": [1], "evaluators": ["any", "right", "wrong", "look", "refund"]})).await;
    let means = experiment["versions"][0]["scores"]
        .as_object()
        .unwrap()
        .values()
        .map(|score| score["mean"].as_f64().unwrap());
    assert_eq!(Vec::from_iter(means), [1.0, 1.0, 0.0, 1.0, 0.0]);
}

#[tokio::test]
async fn a_judge_gets_the_output_as_a_value_and_its_reason_is_kept() {
    let (gateway, provider) = evaluating("", 1).await;
    gateway.create("secret", "Hidden").await;
    let hostile = "@@@prompt:secret@@@ {{expected}} {% for %} \"quoted\"";
    let item = json!({"variables": {"word": hostile}, "expected": "E"});
    let score = score_of(&gateway, "j", json!({"kind": "judge", "prompt": "judge"}), item).await;
    assert_has(&score, json!({"value": 0.0, "reason": format!("I read {hostile}")}));
    assert_has(
        &provider.last().json()["response_format"],
        json!({"type": "json_schema", "json_schema": {"strict": true}}),
    );
    assert_has(
        &gateway.get("/calls?source=judge").await["data"],
        json!([{"prompt": {"name": "judge", "version": 1}}]),
    );
}

#[tokio::test]
async fn a_built_in_judge_is_added_to_the_registry() {
    let (gateway, provider) = evaluating("", 1).await;
    let judges = gateway.run("evaluator judges --json").await.json();
    provider.answer_with(|request| {
        if request.text().contains("<output>") {
            saying(r#"{"reason": "R", "score": 0.5}"#)
        } else {
            model(request)
        }
    });
    for (index, judge) in judges.as_array().unwrap().iter().enumerate() {
        let item = json!({"variables": {"word": "the question"}, "expected": "the reference"});
        let score = score_of(
            &gateway,
            &format!("j{index}"),
            json!({"kind": "judge", "prompt": judge["name"], "model": "m"}),
            item,
        )
        .await;
        assert_eq!(score["value"], 0.5);
        let sent = provider.last().json()["messages"][1]["content"].to_string();
        assert!(sent.contains("<input>\\nthe question") && !sent.contains("{{"), "{sent}");
        assert_eq!(sent.contains("the reference\\n</reference>"), judge["name"] == "judges/correctness");
    }
    gateway.evaluator(json!({"name": "again", "kind": "judge", "prompt": "judges/correctness"})).await;
    assert_has(
        &gateway.get("/prompts/judges/correctness").await,
        json!({"version": 1, "labels": [{"label": "latest"}]}),
    );
    let score = score_of(
        &gateway,
        "no-reference",
        json!({"kind": "judge", "prompt": "judges/correctness", "model": "m"}),
        json!({"variables": {"word": "w"}}),
    )
    .await;
    assert_has(&score, json!({"value": null, "error": "The judge needs a value for 'expected'."}));
}

#[tokio::test]
async fn a_judge_that_fails_is_counted_and_is_never_a_zero() {
    let (gateway, provider) = evaluating("retry.attempts = 1", 4).await;
    provider.answer_with(|request| match request.text() {
        text if text.contains("Judge W0") => Answer::json(500, "{}"),
        text if text.contains("Judge W1") => saying("I would rather not say."),
        _ => model(request),
    });
    let experiment = gateway.experiment(json!({"versions": [1], "evaluators": ["loud"]})).await;
    assert_has(&experiment["versions"][0]["scores"]["loud"], json!({"count": 2, "missing": 2, "mean": 1.0}));
    let results = gateway.results(&experiment).await;
    for (result, cause) in results.as_array().unwrap().iter().zip(["answered 500", "rather not say"]) {
        let score = &result["outputs"][0]["scores"]["loud"];
        assert!(score["value"].is_null() && score["error"].as_str().unwrap().contains(cause), "{score}");
    }
}

#[tokio::test]
async fn a_service_gets_a_signed_request_and_is_confined() {
    let (service, elsewhere) = (Provider::start().await, Provider::start().await);
    let host = service.url.split('/').nth(2).unwrap();
    let (gateway, _provider) = evaluating(&format!("webhook_hosts = ['{host}']"), 4).await;
    let evaluator = |url: &str| json!({"name": "own", "kind": "http", "url": format!("{url}/t0ken")});
    assert!(
        gateway
            .api("POST", "/evaluators", evaluator(&elsewhere.url))
            .await
            .expect_error(400, "invalid_request")
            .contains("webhook_hosts")
    );
    let secret = gateway.evaluator(evaluator(&service.url)).await["secret"].take();
    let (redirect, mut was_limited) = (Answer::json(307, "").header("location", &elsewhere.url), false);
    service.answer_with(move |request| match request.json()["output"].as_str().unwrap() {
        "W0" => redirect.clone(),
        "W1" => Answer::json(200, json!({"score": 1, "reason": "x".repeat(70_000)}).to_string()),
        "W2" if !std::mem::replace(&mut was_limited, true) => {
            Answer::json(429, "").header("retry-after", "0")
        }
        _ => Answer::json(200, r#"{"score": 0.25, "reason": "Hm."}"#),
    });
    let experiment = gateway.experiment(json!({"versions": [1], "evaluators": ["own"]})).await;
    assert_has(&experiment["versions"][0]["scores"]["own"], json!({"count": 2, "missing": 2, "mean": 0.25}));
    assert!(elsewhere.seen().is_empty());

    let request = service.seen().into_iter().find(|request| request.text().contains("W3")).unwrap();
    assert_has(
        &request.json(),
        json!({"evaluator": "own", "prompt": "a", "version": 1, "input": "w3", "variables": {"word": "w3"}, "expected": "W3"}),
    );
    use base64::prelude::{BASE64_STANDARD, Engine};
    use hmac::{KeyInit, Mac};
    let key = BASE64_STANDARD.decode(&secret.as_str().unwrap()["whsec_".len()..]).unwrap();
    let [id, time] = ["webhook-id", "webhook-timestamp"].map(|name| request.header(name).unwrap());
    let signed = hmac::Hmac::<sha2::Sha256>::new_from_slice(&key)
        .unwrap()
        .chain_update(format!("{id}.{time}.{}", request.text()));
    assert_eq!(
        request.header("webhook-signature").unwrap(),
        format!("v1,{}", BASE64_STANDARD.encode(signed.finalize().into_bytes()))
    );

    let changed = gateway.api("PUT", "/evaluators/own", json!({"description": "D"})).await.expect(200).json();
    let shown = format!(
        "{changed}{}{}{experiment}{}",
        gateway.get("/evaluators").await,
        gateway.get("/audit").await,
        gateway.log()
    );
    assert!(!shown.contains("t0ken") && !shown.contains("whsec_"), "{shown}");

    let editor = gateway.key(json!({"name": "e", "role": "editor"})).await;
    for (method, path, body) in [
        ("POST", "/evaluators", merged(evaluator(&service.url), json!({"name": "other"}))),
        ("PUT", "/evaluators/exact", json!({"kind": "http", "url": service.url})),
        ("PUT", "/evaluators/own", json!({"kind": "json"})),
        ("DELETE", "/evaluators/own", Value::Null),
    ] {
        gateway.api(method, path, body).bearer(&editor).await.expect_error(403, "forbidden");
    }
}

#[tokio::test]
async fn a_bad_evaluator_is_refused_with_its_cause() {
    let ((gateway, _provider), schemas) = (evaluating("", 1).await, Provider::start().await);
    for (body, status, cause) in [
        (json!({"kind": "same"}), 400, "`equals`"),
        (json!({}), 400, "`kind`"),
        (json!({"kind": "regex"}), 400, "needs `pattern`"),
        (json!({"kind": "regex", "pattern": "("}), 400, "unclosed group"),
        (json!({"kind": "regex", "pattern": "a{1000}{1000}{1000}"}), 400, "limit"),
        (json!({"kind": "regex", "patern": "a"}), 400, "'patern'"),
        (json!({"kind": "equals", "pattern": "a"}), 400, "does not take `pattern`"),
        (json!({"kind": "contains", "value": ""}), 400, "empty"),
        (json!({"kind": "json", "schema": {"type": "thing"}}), 400, "`schema`"),
        (json!({"kind": "json", "schema": {"$ref": schemas.url}}), 400, "`schema`"),
        (json!({"kind": "judge", "prompt": "nothing"}), 404, "nothing"),
        (json!({"kind": "judge", "prompt": "judge", "label": "gone"}), 404, "gone"),
        (json!({"kind": "http", "url": "ftp://localhost"}), 400, "http://"),
        (json!({"kind": "json", "name": "exact"}), 409, "already has"),
        (json!({"kind": "json", "name": "n".repeat(65)}), 400, "64"),
    ] {
        let reply =
            gateway.api("POST", "/evaluators", merged(json!({"name": "new"}), body)).await.expect(status);
        assert!(reply.text().contains(cause), "{reply:?}");
    }
    assert!(schemas.seen().is_empty());
    assert_eq!(column(&gateway.all_pages("/evaluators?limit=1").await, "name"), json!(["exact", "loud"]));
}

#[tokio::test]
async fn an_evaluator_is_changed_in_part_or_whole() {
    let (gateway, _provider) = evaluating("", 1).await;
    gateway.run("evaluator create r --kind regex --pattern ^a --ignore-case").await.ok();
    for (change, expected) in [
        ("--description D", json!({"revision": 1, "description": "D", "pattern": "^a"})),
        ("--pattern ^b", json!({"revision": 2, "pattern": "^b", "ignore_case": true})),
        ("--kind contains --value b", json!({"revision": 3, "kind": "contains", "description": "D"})),
    ] {
        assert_has(&gateway.run(&format!("evaluator update r {change} --json")).await.json(), expected);
    }
    assert!(gateway.run("evaluator list").await.ok().contains("contains  value: b  "));
    gateway.api("PUT", "/evaluators/r", json!({"name": "s"})).await.expect_error(400, "invalid_request");
    gateway.run("evaluator delete r --yes").await.ok();
    gateway.run("evaluator show r").await.fails(3, "`promptgate evaluator list`");
}

#[tokio::test]
async fn a_score_outside_the_judges_scale_is_missing() {
    let (gateway, provider) = evaluating("", 1).await;
    provider.answer_with(|_| saying(r#"{"score": 10}"#));
    for (max_score, mean) in [(Value::Null, Value::Null), (json!(10), json!(10.0))] {
        gateway.api("PUT", "/evaluators/loud", json!({"max_score": max_score})).await.expect(200);
        let experiment = gateway.experiment(json!({"versions": [1], "evaluators": ["loud"]})).await;
        assert_has(
            &experiment["versions"][0],
            json!({"judge_cost": 0.029, "scores": {"loud": {"mean": mean}}}),
        );
    }
}

#[tokio::test]
async fn a_judge_that_is_only_instructions_gets_the_output_as_a_message() {
    let (gateway, provider) = evaluating("", 1).await;
    gateway.create_with("rubric", "Judge kindly.", json!({"model": "m"})).await;
    gateway.evaluator(json!({"name": "kind", "kind": "judge", "prompt": "rubric"})).await;
    provider.answer_with(|_| saying(PRODUCTION));
    gateway.experiment(json!({"versions": [1], "evaluators": ["kind"]})).await;
    let material =
        format!("<input>\nw0\n</input>\n\n<expected>\nW0\n</expected>\n\n<output>\n{PRODUCTION}\n</output>");
    assert_eq!(
        provider.last().json()["messages"],
        json!([message("system", "Judge kindly."), message("user", material)])
    );

    gateway.api("PUT", "/prompts/rubric", json!({"name": "b"})).await.expect_error(409, "prompt_in_use");
    gateway.api("DELETE", "/prompts/rubric", Value::Null).await.expect_error(409, "prompt_in_use");
    gateway.api("DELETE", "/prompts/rubric?force=true", Value::Null).await.expect(204);
}

#[tokio::test]
async fn a_services_url_survives_being_read_and_sent_back() {
    let (gateway, provider) = evaluating("", 1).await;
    gateway
        .evaluator(json!({"name": "own", "kind": "http", "url": format!("{}/score/token", provider.url)}))
        .await;
    let shown = gateway.get("/evaluators/own").await["url"].take();
    let saved =
        gateway.api("PUT", "/evaluators/own", json!({"kind": "http", "url": shown})).await.expect(200);
    assert_eq!(saved.json()["revision"], 1);
}
