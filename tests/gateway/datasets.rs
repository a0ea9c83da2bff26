//! Datasets through the API: their items, and items copied from calls.

use crate::support::*;

async fn with_dataset(config: &str) -> (Gateway, Provider) {
    let (gateway, provider) = pair_with(config).await;
    gateway.api("POST", "/datasets", json!({"name": "d"})).await.expect(201);
    (gateway, provider)
}

fn add(gateway: &Gateway, body: Value) -> Request {
    gateway.api("POST", "/datasets/d/items", body)
}

/// The call's item, or the reason why it was skipped.
async fn copy(gateway: &Gateway, reply: &Message) -> Value {
    let mut added = add(gateway, json!({"call_ids": [gateway.record(reply).await["id"]]})).await.json();
    match added["ids"][0].as_str() {
        Some(id) => gateway.get(&format!("/datasets/d/items/{id}")).await,
        None => added["skipped"][0]["reason"].take(),
    }
}

#[tokio::test]
async fn items_keep_their_order_and_values_through_changes_and_a_restart() {
    let (gateway, _provider) = with_dataset("").await;
    gateway.api("POST", "/datasets", json!({"name": "d"})).await.expect_error(409, "dataset_exists");
    gateway.api("POST", "/datasets", json!({"name": "a|b"})).await.expect_error(400, "invalid_name");
    let item = |number: usize| json!({"variables": {"z": number, "a": ["é\0"]}, "messages": [message("user", "Hi")], "expected": {"n": number}, "metadata": {"m": 1}});
    let added = add(&gateway, json!({"items": Vec::from_iter((0..5).map(item))})).await.expect(201).json();
    assert_has(&added, json!({"added": 5, "item_count": 5}));
    let path = |index: usize| format!("/datasets/d/items/{}", added["ids"][index].as_str().unwrap());
    gateway.api("PUT", &path(1), json!({"expected": "one", "metadata": null})).await.expect(200);
    gateway.api("DELETE", &path(2), Value::Null).await.expect(204);
    gateway.api("DELETE", &path(2), Value::Null).await.expect_error(404, "item_not_found");

    gateway.api("POST", "/datasets", json!({"name": "e"})).await.expect(201);
    gateway.api("POST", "/datasets/e/items", json!({"items": [{}]})).await.expect(201);

    let gateway = gateway.restart().await;
    let first = gateway.get("/datasets/d/items?limit=3").await;
    let last =
        gateway.get(&format!("/datasets/d/items?cursor={}", first["next_cursor"].as_str().unwrap())).await;
    assert_has(
        &first,
        json!({"data": [item(0), merged(item(1), json!({"expected": "one", "metadata": null})), item(3)]}),
    );
    assert_has(&last, json!({"data": [item(4)], "next_cursor": null}));
    assert_has(
        &gateway.get("/datasets").await["data"],
        json!([{"name": "d", "item_count": 4}, {"name": "e"}]),
    );

    let audit = format!("/audit?subject={}", gateway.get("/datasets/d").await["id"].as_str().unwrap());
    gateway.api("DELETE", "/datasets/d", Value::Null).await.expect(204);
    gateway.api("GET", "/datasets/d/items", Value::Null).await.expect_error(404, "dataset_not_found");
    assert_eq!(gateway.database().await.number("count(*)", "FROM dataset_items").await, 1);
    let actions = ["deleted", "item_deleted", "item_updated", "items_added", "created"]
        .map(|name| format!("dataset.{name}"));
    assert_eq!(column(&gateway.get(&audit).await["data"], "action"), json!(actions));
}

#[tokio::test]
async fn one_bad_item_adds_none_and_large_items_make_short_pages() {
    let (gateway, _provider) = with_dataset("").await;
    let deep = (0..70).fold(json!(1), |inner, _| json!([inner]));
    for (bad, cause) in [
        (json!({"expected": "x".repeat(16 << 20)}), "larger than 16 MiB"),
        (json!({"messages": [{"content": "Hi"}]}), "`role`"),
        (json!({"variables": {"a": deep}}), "nested"),
        (json!({"input": "Hi"}), "unknown field `input`"),
    ] {
        let message = add(&gateway, json!({"items": [{}, bad]})).await.expect_error(400, "invalid_request");
        assert!(message.contains("items[1]") && message.contains(cause), "{message}");
    }
    add(&gateway, json!({})).await.expect_error(400, "invalid_request");
    add(&gateway, json!({"call_ids": [id_at(now_ms())]})).await.expect_error(404, "call_not_found");

    add(&gateway, json!({"items": vec![json!({"expected": "x".repeat(1_000_000)}); 10]})).await.expect(201);
    let page = gateway.get("/datasets/d/items").await;
    assert_eq!((page["data"].as_array().unwrap().len(), page["next_cursor"].is_string()), (9, true));
    assert_eq!(gateway.run("dataset export d").await.ok().lines().count(), 10);

    gateway.database().await.run("UPDATE datasets SET item_count = 199999").await;
    add(&gateway, json!({"items": [{}, {}]})).await.expect_error(409, "too_many_items");
    add(&gateway, json!({"items": [{}]})).await.expect(201);
}

#[tokio::test]
async fn a_call_gives_its_values_and_the_messages_that_are_not_its_prompts() {
    let (gateway, provider) = with_dataset("").await;
    provider.answer(completion(message("assistant", "Soon."), "stop"));
    let text = |name: &str| {
        format!(
            "You answer questions about orders for a shop. The customer is {name}, so be polite and brief."
        )
    };
    gateway.create("greet", text("{{user}}")).await;
    let (question, reference, values) =
        (message("user", "When?"), "@@@prompt:greet@@@", json!({"user": "Ada"}));
    let by_reference = json!({"model": "m", "user": "u1", "prompt_variables": values, "messages": [message("system", reference), question]});
    let reply = gateway.post(CHAT, by_reference).await.expect(200);
    let expected = json!({"variables": values, "messages": [question]});
    let item = copy(&gateway, &reply).await;
    assert_has(
        &item,
        merged(
            expected.clone(),
            json!({"expected": "Soon.", "user": "u1", "metadata": {"prompt": "greet", "version": 1}}),
        ),
    );
    assert_eq!(copy(&gateway, &reply).await, "the dataset already has it");

    let contents = json!([{"role": "user", "parts": [{"text": "When?"}]}]);
    for (path, body) in [
        (
            CHAT,
            json!({"model": "m", "prompt_variables": values, "messages": [message("system", json!([text_part(reference)])), question]}),
        ),
        (CHAT, json!({"model": "m", "prompt_id": "greet", "inputs": values, "messages": [question]})),
        (CHAT, json!({"model": "m", "messages": [message("system", text("Ada")), question]})),
        (
            "/v1/responses",
            json!({"model": "m", "prompt": {"id": "greet", "variables": values}, "input": "When?"}),
        ),
        ("/v1/responses", json!({"model": "m", "instructions": text("Ada"), "input": "When?"})),
        (
            "/v1/messages",
            json!({"model": "m", "max_tokens": 9, "system": text("Ada"), "messages": [message("user", json!([text_part("When?")]))]}),
        ),
        (
            "/v1/messages",
            json!({"model": "m", "max_tokens": 9, "system": reference, "prompt_variables": values, "messages": [question]}),
        ),
        (
            "/v1beta/models/m:generateContent",
            json!({"systemInstruction": {"parts": [{"text": reference}]}, "prompt_variables": values, "contents": contents}),
        ),
    ] {
        let item = copy(&gateway, &gateway.post(path, body.clone()).await).await;
        assert_eq!(
            json!({"variables": item["variables"], "messages": item["messages"]}),
            expected,
            "{body}: {item}"
        );
    }

    let reply = gateway.post("/v1/completions", json!({"model": "m", "prompt": ["a", "b"]})).await;
    assert_eq!(copy(&gateway, &reply).await, "it is a batch of several prompts");

    let unregistered = json!([message("system", "Nobody registered this."), question]);
    let reply = gateway.post(CHAT, json!({"model": "m", "messages": unregistered})).await;
    assert_has(&copy(&gateway, &reply).await, json!({"messages": unregistered}));
    let reply = gateway
        .post("/v1/responses", json!({"model": "m", "input": "More", "previous_response_id": "resp_1"}))
        .await;
    assert_eq!(copy(&gateway, &reply).await, "part of its conversation is stored at the provider");
}

#[tokio::test]
async fn a_linked_calls_history_becomes_the_value_of_the_placeholder() {
    let (gateway, _provider) = with_dataset("").await;
    let system =
        message("system", "You answer questions about orders for a shop, politely and in a few words.");
    let last = |question: &str| {
        message("user", format!("Answer this question from the customer, and nothing else: {question}"))
    };
    gateway
        .create("chat", json!([system, {"type": "placeholder", "name": "history"}, last("{{question}}")]))
        .await;
    let history = [message("user", "Hello"), message("assistant", "Hi")];
    let reply = gateway
        .post(CHAT, json!({"model": "m", "messages": [system, history[0], history[1], last("When?")]}))
        .await;
    assert_has(
        &copy(&gateway, &reply).await,
        json!({"variables": {"question": "When?", "history": history}, "messages": null}),
    );
}

#[tokio::test]
async fn calls_are_added_by_filter_and_their_items_outlive_them() {
    let (gateway, _provider) = pair().await;
    let gateway = {
        let mut gateway = gateway;
        gateway.stop("TERM").await;
        gateway.with_faults().start().await
    };
    for (text, agent) in [("One", "a"), ("Two", "b"), ("Three", "a")] {
        gateway.record(&gateway.say(text).header("x-promptgate-agent", agent).await).await;
    }
    assert_eq!(
        gateway.run("dataset add-calls d --agent a").await.ok(),
        "Added 2 items. The dataset has 2.\n"
    );
    let again = gateway.run("dataset add-calls d").await.ok();
    assert_eq!(again, "Added 1 item. The dataset has 3.\nLeft out 2 calls: the dataset already has it.\n");
    gateway.run("dataset add-calls d --agent nobody").await.fails(3, "No call matches");

    gateway.set_clock("2040-01-01T00:00:00Z");
    let gateway = gateway.restart().await;
    eventually("the calls to expire", async || {
        (gateway.get("/calls").await["data"] == json!([])).then_some(())
    })
    .await;
    let items = gateway.get("/datasets/d/items").await;
    assert_has(
        &column(&items["data"], "messages"),
        json!(["One", "Three", "Two"].map(|text| chat(text)["messages"].take())),
    );
}

#[tokio::test]
async fn a_call_without_bodies_is_skipped_with_the_reason() {
    let (gateway, _provider) = with_dataset("[record]\nbodies = false").await;
    assert_eq!(
        copy(&gateway, &gateway.say("Hi").await).await,
        "its bodies were not recorded, or have expired"
    );
}
