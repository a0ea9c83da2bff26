//! A request that names a stored object goes to its provider, and with `isolate_projects` only from its project.

use crate::support::*;

const RESPONSES: &str = "/v1/responses";
const PROJECT: &str = "x-promptgate-project";

fn object(json: Value) -> Answer {
    Answer::json(200, json.to_string())
}

#[tokio::test]
async fn a_stored_response_is_followed_to_its_provider_even_after_a_kill() {
    let (mut gateway, a, b) = two_providers("", "models.m.targets = ['a/x', 'b/y']").await;
    let response =
        json!({"id": "resp_1", "output": [{"id": "msg_1", "type": "message"}, {"container_id": "cntr_1"}]});
    let events = ["created", "completed"].map(|kind| {
        format!("data: {}\n\n", json!({"type": format!("response.{kind}"), "response": response}))
    });
    a.answer_next([Answer::json(503, "{}")]);
    b.answer_next([Answer::events(events)]);
    gateway.post(RESPONSES, json!({"model": "m", "stream": true})).await.expect(200);
    for _ in 0..2 {
        for fields in [
            json!({"previous_response_id": "resp_1"}),
            json!({"previous_response_id": "resp_1", "model": "y"}),
            json!({"input": [{"type": "item_reference", "id": "msg_1"}]}),
            json!({"tools": [{"type": "code_interpreter", "container": "cntr_1"}]}),
        ] {
            let reply = gateway.post(RESPONSES, merged(json!({"model": "m"}), fields)).await.expect(200);
            assert_has(&gateway.record(&reply).await, json!({"provider": "b", "model": "y"}));
        }
        gateway.request("GET", "/v1/responses/resp_1/input_items").await.expect(200);
        assert_eq!((&*b.last().line, a.seen().len()), ("GET /v1/responses/resp_1/input_items", 1));
        gateway.stop("KILL").await;
        gateway = gateway.start().await;
    }
    // No other provider has it, so there is no failover.
    b.answer(Answer::json(504, "{}"));
    gateway.post(RESPONSES, json!({"model": "m", "previous_response_id": "resp_1"})).await.expect(504);
    gateway
        .post(RESPONSES, json!({"model": "m", "previous_response_id": "resp_made_elsewhere"}))
        .await
        .expect(200);
    assert_eq!(a.seen().len(), 2);
}

#[tokio::test]
async fn files_and_conversations_are_followed_from_any_route() {
    let (gateway, a, b) = two_providers("", "").await;
    b.answer_next([
        object(json!({"id": "file-1"})),
        object(json!({"id": "conv_1"})),
        object(json!({"id": "batch_1"})),
    ]);
    for path in ["/v1/files", "/v1/conversations"] {
        gateway.post(path, json!({})).header("x-promptgate-provider", "b").await.expect(200);
    }
    gateway.post("/v1/batches", json!({"input_file_id": "file-1"})).await.expect(200);
    b.answer_next([object(json!({"id": "batch_1", "status": "completed", "output_file_id": "file-2"}))]);
    for path in ["/v1/batches/batch_1", "/v1/files/file-2/content", "/v1/conversations/conv_1/items"] {
        gateway.request("GET", path).await.expect(200);
    }
    gateway.post(RESPONSES, json!({"model": "x", "conversation": {"id": "conv_1"}})).await.expect(200);
    let part = json!([{"type": "file", "file": {"file_id": "file-1"}}]);
    gateway.post(CHAT, json!({"model": "x", "messages": [message("user", part)]})).await.expect(200);
    assert_eq!((a.seen().len(), b.seen().len()), (0, 8));
}

#[tokio::test]
async fn another_projects_objects_are_a_404_however_they_are_named() {
    let (gateway, provider, _) = two_providers("isolate_projects = true", "").await;
    for (path, id) in [
        ("/v1/files", "file-1"),
        (RESPONSES, "resp_1"),
        ("/v1/conversations", "conv_1"),
        ("/v1/vector_stores", "vs_1"),
        ("/v1/batches", "batch_1"),
        ("/v1/videos/video_1/remix", "video_2"),
    ] {
        provider.answer_next([object(json!({"id": id}))]);
        gateway.post(path, json!({"model": "m"})).bearer(ADMIN_KEY).header(PROJECT, "one").await.expect(200);
    }
    let gateway = gateway.restart().await;
    for (method, path, body) in [
        ("GET", "/v1/files/file-1/content", ""),
        ("DELETE", "/v1/files/file%2D1", ""),
        ("GET", "/responses/resp_1", ""),
        ("POST", "/v1/batches/batch_1/cancel", ""),
        ("POST", "/v1/conversations/conv_1/items", "{}"),
        ("POST", "/v1/vector_stores/vs_other/files", r#"{"file_id": "file-1"}"#),
        ("POST", "/v1/vector_stores", r#"{"file_ids": ["file-1"]}"#),
        ("POST", RESPONSES, r#"{"model": "a/m", "previous_response_id": "resp_1"}"#),
        (
            "POST",
            RESPONSES,
            r#"{"model": "m", "tools": [{"type": "file_search", "vector_store_ids": ["vs_1"]}]}"#,
        ),
        (
            "POST",
            RESPONSES,
            r#"{"model": "m", "tools": [{"container": {"type": "auto", "file_ids": ["file-1"]}}]}"#,
        ),
        (
            "POST",
            RESPONSES,
            r#"{"model": "m", "input": [{"role": "user", "content": [{"\u0066ile_id": "file-1"}]}]}"#,
        ),
        ("POST", RESPONSES, r#"{"model": "m", "input": "Hi", "previous_response_id": "resp_1"}"#),
        (
            "POST",
            RESPONSES,
            r#"{"model": "m", "input": [{"type": "item_reference", "role": "user", "id": "resp_1"}]}"#,
        ),
        (
            "POST",
            "/v1/evals/eval_1/runs",
            r#"{"data_source": {"source": {"type": "file_id", "id": "file-1"}}}"#,
        ),
        ("GET", "/v1/files/file-1%2Fcontent", ""),
        ("GET", "/v1/videos/video_2/content", ""),
        ("POST", "/v1/responses/compact", r#"{"model": "m", "previous_response_id": "resp_1"}"#),
    ] {
        let before = provider.seen().len();
        provider.answer(object(json!({})));
        gateway
            .request(method, path)
            .body(body)
            .bearer(ADMIN_KEY)
            .header(PROJECT, "two")
            .await
            .expect_error(404, "not_found");
        gateway.request(method, path).body(body).bearer(ADMIN_KEY).header(PROJECT, "one").await.expect(200);
        assert_eq!(provider.seen().len(), before + 1, "{path} {body}");
    }
    for path in [RESPONSES, "/v1/batches"] {
        let unreadable = gateway.request("POST", path).body(r#"{"n": NaN, "input_file_id": "file-1"}"#);
        unreadable.await.expect_error(400, "invalid_json");
    }
    gateway
        .request("GET", "/v1/files/file-made-elsewhere")
        .bearer(ADMIN_KEY)
        .header(PROJECT, "two")
        .await
        .expect(200);
}

#[tokio::test]
async fn a_list_has_no_trace_of_another_projects_objects() {
    let (gateway, provider, _) = two_providers("isolate_projects = true", "").await;
    for (project, id) in [("one", "file-1"), ("one", "file-2"), ("two", "file-3"), ("one", "file-4")] {
        provider.answer_next([object(json!({"id": id}))]);
        gateway.post("/v1/files", json!({})).bearer(ADMIN_KEY).header(PROJECT, project).await.expect(200);
    }
    provider.answer_with(|request| {
        let [first, last] = if request.line.ends_with("limit=2&after=file-2") {
            ["file-3", "file-4"]
        } else {
            ["file-1", "file-2"]
        };
        let data = json!([{"id": first}, {"id": "file-out", "purpose": "batch_output"}, {"id": last}]);
        object(json!({"data": data, "first_id": first, "last_id": last, "has_more": first == "file-1"}))
    });
    let list = gateway
        .request("GET", "/v1/files?limit=2")
        .bearer(ADMIN_KEY)
        .header(PROJECT, "two")
        .await
        .expect(200);
    assert_eq!(
        list.json(),
        json!({"data": [{"id": "file-3"}], "first_id": "file-3", "last_id": "file-3", "has_more": false})
    );
}

#[tokio::test]
async fn only_the_key_that_made_an_object_follows_it_to_another_provider() {
    let provider = Provider::start().await;
    let config = format!(
        "default_provider = 'a'\nproviders.a.base_url = '{0}'\nproviders.b.base_url = '{0}'",
        provider.url
    );
    let gateway = Gateway::new(config).start().await;
    provider.answer(object(json!({"id": "file-1"})));
    gateway
        .post("/v1/files", json!({}))
        .header("x-promptgate-provider", "b")
        .bearer("sk-for-b")
        .await
        .expect(200);
    let gateway = gateway.restart().await;
    for (key, sent) in [("sk-for-b", Some("Bearer sk-for-b")), ("sk-for-a", None)] {
        gateway.request("GET", "/v1/files/file-1").bearer(key).await.expect(200);
        assert_eq!(provider.last().header("authorization"), sent);
    }
}
