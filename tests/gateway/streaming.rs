//! Streams: what reaches the client, and what is recorded when they go wrong.

use std::time::Duration;

use crate::support::*;

fn asking_for_usage() -> Value {
    let mut request = streamed_chat();
    request["stream_options"] = json!({"include_usage": true});
    request
}

#[tokio::test]
async fn each_event_arrives_before_the_next_is_sent() {
    let (gateway, provider) = pair().await;
    let feed = provider.feed();
    let mut stream = gateway.post(CHAT, streamed_chat()).open().await;
    for event in [delta("Once"), ": ping\n\n".to_owned(), delta(" upon"), DONE.to_owned()] {
        feed.send(event.clone()).await;
        assert_eq!(stream.until("\n\n").await, event);
    }
    // The provider has not closed yet, and the record is there.
    let record = gateway.record(&stream.head).await;
    assert_has(
        &record,
        json!({"outcome": "ok", "stream": true, "usage_source": "estimated", "input_tokens": 4, "output_tokens": 3}),
    );
    assert!(record["ttft_ms"].as_f64().unwrap() <= record["latency_ms"].as_f64().unwrap());
}

#[tokio::test]
async fn any_line_ending_cut_anywhere_is_relayed_whole_and_counted() {
    let (gateway, provider) = pair().await;
    let (mut calls, events) = (0, [&delta("好🙂"), ": ping\n\n", USAGE, DONE]);
    for (line_end, field) in [("\n", "data: "), ("\r\n", "data:"), ("\r", "data: ")] {
        let spell = |events: &[&str]| events.concat().replace('\n', line_end).replace("data: ", field);
        let (whole, without_usage) = (spell(&events), spell(&[events[0], events[1], events[3]]));
        for cut in 1..whole.len() {
            let (first, second) = whole.as_bytes().split_at(cut);
            provider.answer(Answer::events([first.to_vec(), second.to_vec()]));
            let (request, expected) =
                if cut % 3 == 0 { (asking_for_usage(), &whole) } else { (streamed_chat(), &without_usage) };
            assert_eq!(gateway.post(CHAT, request).await.text(), expected, "cut at {cut}");
            calls += 1;
        }
    }
    gateway.await_calls(calls).await;
    assert_has(
        &gateway.get("/usage").await["totals"],
        json!({"error_count": 0, "input_tokens": 19 * calls, "output_tokens": 10 * calls}),
    );
}

#[tokio::test]
async fn usage_is_asked_for_on_chat_and_completions_only() {
    let (gateway, provider) = pair().await;
    for (path, options, sent) in [
        (CHAT, None, Some(json!({"include_usage": true}))),
        (CHAT, Some(Value::Null), Some(json!({"include_usage": true}))),
        (CHAT, Some(json!({"include_usage": false, "x": 1})), Some(json!({"include_usage": true, "x": 1}))),
        ("/v1/completions", Some(json!({"x": 1})), Some(json!({"x": 1, "include_usage": true}))),
        ("/v1/responses", None, None),
        ("/v1/messages", None, None),
    ] {
        let mut request = json!({"stream": true});
        request
            .as_object_mut()
            .unwrap()
            .extend(options.map(|options| ("stream_options".to_owned(), options)));
        gateway.post(path, request).await.expect(200);
        assert_eq!(provider.last().json().get("stream_options"), sent.as_ref());
    }
    let strict =
        Gateway::new(format!("[providers.strict]\nbase_url = '{}'\ninclude_usage = false", provider.url))
            .start()
            .await;
    strict.post(CHAT, streamed_chat()).await.expect(200);
    assert_eq!(provider.last().json(), streamed_chat());
}

#[tokio::test]
async fn only_a_chunk_with_usage_and_no_choices_is_hidden() {
    let (gateway, provider) = pair().await;
    let filter_results = "data: {\"choices\":[],\"prompt_filter_results\":[],\"usage\":null}\n\n";
    for last in [
        r#""usage":{"prompt_tokens":3,"completion_tokens":4}"#,
        r#""x_groq":{"usage":{"prompt_tokens":3,"completion_tokens":4}}"#,
    ] {
        let events = format!(
            "{filter_results}data: {{\"choices\":[{{\"finish_reason\":\"stop\"}}],{last}}}\n\n{DONE}"
        );
        provider.answer(Answer::events([events.clone()]));
        let reply = gateway.post(CHAT, streamed_chat()).await;
        assert_eq!(reply.text(), events);
        assert_has(
            &gateway.record(&reply).await,
            json!({"input_tokens": 3, "output_tokens": 4, "usage_source": "provider"}),
        );
    }
}

#[tokio::test]
async fn responses_and_messages_streams_are_counted() {
    let (gateway, provider) = pair().await;
    let event = |data: Value| format!("event: {}\ndata: {data}\n\n", data["type"].as_str().unwrap());
    let responses = vec![
        event(json!({"type": "response.created", "response": {"usage": null, "error": null}})),
        event(json!({"type": "response.output_text.delta", "delta": "Hi"})),
        event(
            json!({"type": "response.incomplete", "response": {"usage": {"input_tokens": 45, "input_tokens_details": {"cached_tokens": 5}, "output_tokens": 9}}}),
        ),
        DONE.to_owned(),
    ];
    let messages = vec![
        event(
            json!({"type": "message_start", "message": {"usage": {"input_tokens": 900, "cache_read_input_tokens": 5, "output_tokens": 1}}}),
        ),
        event(json!({"type": "ping"})),
        event(json!({"type": "content_block_delta", "delta": {"type": "text_delta", "text": "Hi"}})),
        event(
            json!({"type": "message_delta", "usage": {"input_tokens": 40, "cache_read_input_tokens": null, "output_tokens": 9}}),
        ),
        event(json!({"type": "message_stop"})),
    ];
    for (path, events) in [("/v1/responses", responses), ("/v1/messages", messages)] {
        provider.answer(Answer::events(events.clone()));
        let reply = gateway.post(path, json!({"stream": true})).await;
        assert_eq!(reply.text(), events.concat());
        let record = gateway.record(&reply).await;
        assert_has(
            &record,
            json!({"outcome": "ok", "input_tokens": 45, "cached_input_tokens": 5, "output_tokens": 9, "usage_source": "provider"}),
        );
        assert!(record["ttft_ms"].is_number());
    }
}

#[tokio::test]
async fn heartbeats_go_between_events_and_add_no_blank_line_after_an_id() {
    let (gateway, provider) = pair_with("timeouts.heartbeat_seconds = 0.02").await;
    let feed = provider.feed();
    let mut stream = gateway.post(CHAT, streamed_chat()).open().await;
    let event = delta("slow");
    let (first_half, second_half) = event.split_at(20);
    feed.send(first_half.to_owned()).await;
    let mut read = stream.until(": keep-alive\n\n").await + &stream.until(": keep-alive\n\n").await;
    feed.send(format!("{second_half}id: 1\n{event}")).await;
    read += &stream.until(": keep-alive\n").await;
    feed.send(DONE).await;
    drop(feed);
    read += stream.rest().await.unwrap().text();
    let (before, after) = read.split_once(&format!("{event}id: 1\n{event}")).unwrap();
    assert_eq!(
        (before.replace(": keep-alive\n\n", ""), after.replace(": keep-alive\n", "")),
        (String::new(), DONE.to_owned())
    );
}

#[tokio::test]
async fn a_dead_provider_does_not_look_like_a_finished_answer() {
    let (gateway, provider) = pair().await;
    let sent = delta("Once") + &delta(" upon");
    for (path, opening, shape) in [
        (CHAT, "data: ", json!({"error": {"code": "reply_truncated", "type": "server_error"}})),
        (
            "/v1/responses",
            "event: error\ndata: ",
            json!({"type": "error", "code": "reply_truncated", "sequence_number": 2, "error": {}}),
        ),
        ("/v1/messages", "event: error\ndata: ", json!({"type": "error", "error": {"type": "api_error"}})),
    ] {
        for (half_event, is_clean_close) in
            [("", true), ("", false), ("data: {\"choi", true), ("data: {\"choi", false)]
        {
            let feed = provider.feed();
            let mut stream = gateway.post(path, streamed_chat()).open().await;
            feed.send(format!("{sent}{half_event}")).await;
            assert_eq!(stream.until("\n\n").await, sent);
            if is_clean_close {
                drop(feed)
            } else {
                feed.break_connection().await
            }
            let reply = stream.rest().await.unwrap();
            assert_has(
                &serde_json::from_str(reply.text().strip_prefix(opening).unwrap()).unwrap(),
                shape.clone(),
            );
            assert_has(
                &gateway.record(&reply).await,
                json!({"outcome": "truncated", "status": 200, "usage_source": "estimated", "error_code": "reply_truncated"}),
            );
        }
    }
    assert!(gateway.log().contains("call truncated"));
}

#[tokio::test]
async fn a_whole_answer_with_a_sloppy_ending_is_left_alone() {
    let (gateway, provider) = pair().await;
    for ending in [
        "data: [DONE]",
        "data: [DONE]\n",
        "data: {\"choices\":[{\"finish_reason\":\"stop\"}]}\n\n",
        "data: not JSON\n\ndata: [DONE]\n\n\n",
    ] {
        let events = delta("Hi") + ending;
        provider.answer(Answer::events([events.clone()]));
        let reply = gateway.post(CHAT, streamed_chat()).await;
        assert_eq!(reply.text(), events);
        assert_eq!(gateway.record(&reply).await["outcome"], "ok");
    }
}

#[tokio::test]
async fn an_error_inside_a_stream_is_delivered_and_recorded() {
    let (gateway, provider) = pair().await;
    for (path, error) in [
        (CHAT, "event: error\ndata: {\"error\":{\"code\":\"busy\"}}\n\n"),
        (
            CHAT,
            "data: {\"choices\":[],\"usage\":{\"prompt_tokens\":1},\"error\":{\"code\":\"busy\"}}\n\ndata: [DONE]\n\n",
        ),
        ("/v1/responses", "data: {\"type\":\"error\",\"code\":\"busy\"}\n\n"),
        (
            "/v1/responses",
            "data: {\"type\":\"response.failed\",\"response\":{\"error\":{\"code\":\"busy\"}}}\n\n",
        ),
        ("/v1/messages", "event: error\ndata: {\"type\":\"error\",\"error\":{\"type\":\"busy\"}}\n\n"),
    ] {
        provider.answer(Answer::events([delta("Hi"), error.to_owned()]));
        let reply = gateway.post(path, streamed_chat()).await;
        assert_eq!(reply.text(), delta("Hi") + error);
        assert_has(
            &gateway.record(&reply).await,
            json!({"outcome": "error", "status": 200, "error_code": "busy"}),
        );
    }
    assert!(gateway.log().contains("call error"));
}

#[tokio::test]
async fn a_client_that_leaves_a_stream_cancels_it_and_is_recorded_once() {
    let (gateway, provider) = pair().await;
    let feed = provider.feed();
    let mut stream = gateway.post(CHAT, streamed_chat()).open().await;
    for _ in 0..5 {
        feed.send(delta("word")).await;
        stream.until("\n\n").await;
    }
    let head = stream.head.clone();
    drop(stream);
    assert!(feed.is_abandoned().await);
    assert_has(
        &gateway.record(&head).await,
        json!({"outcome": "cancelled", "usage_source": "estimated", "input_tokens": 4, "output_tokens": 5}),
    );
    gateway.restart().await.await_calls(1).await;
}

#[tokio::test]
async fn a_client_that_leaves_before_the_reply_cancels_it_and_is_recorded() {
    let (gateway, provider) = pair().await;
    let stalled = provider.stall();
    tokio::select! {
        _ = gateway.say("Think for a long time.").open() => panic!("there was a reply"),
        _ = eventually("the request", async || provider.seen().pop()) => {}
    }
    assert!(stalled.is_abandoned().await);
    gateway.await_calls(1).await;
    assert_has(
        &gateway.get("/calls").await["data"],
        json!([{"outcome": "cancelled", "status": 499, "usage_source": "estimated", "input_tokens": 6}]),
    );
}

#[tokio::test]
async fn a_client_that_does_not_read_holds_the_provider_back() {
    const FAR_MORE_THAN_SOCKETS_HOLD: usize = 200 << 20;
    let (gateway, provider) = pair().await;
    let feed = provider.feed();
    let stream = gateway.post(CHAT, streamed_chat()).open().await;
    let (event, mut sent) = (delta(&"x".repeat(64 << 10)), 0);
    while tokio::time::timeout(Duration::from_millis(500), feed.send(event.clone())).await.is_ok() {
        sent += event.len();
        assert!(sent < FAR_MORE_THAN_SOCKETS_HOLD, "the gateway buffers without bound");
    }
    let (reply, ()) = tokio::join!(stream.rest(), async move { feed.send(DONE).await });
    assert_eq!(reply.unwrap().body.len(), sent + DONE.len());
}

#[tokio::test]
async fn an_event_too_large_to_read_is_relayed_all_the_same() {
    let (gateway, provider) = pair().await;
    let events = delta(&"x".repeat(9 << 20)) + USAGE + DONE;
    provider.answer(Answer::events([events.clone()]));
    let reply = gateway.post(CHAT, asking_for_usage()).await;
    assert!(reply.text() == events);
    assert_has(&gateway.record(&reply).await, json!({"outcome": "ok", "output_tokens": 10}));
}

#[tokio::test]
async fn a_silent_provider_is_given_up_on() {
    let (gateway, provider) = pair_with("timeouts.header_seconds = 0.2").await;
    let stalled = provider.stall();
    let reply = gateway.say("Hi").await;
    assert!(reply.expect_error(504, "provider_timeout").contains("timeouts.header_seconds"));
    assert_eq!(gateway.record(&reply).await["outcome"], "error");
    assert!(stalled.is_abandoned().await);

    let (gateway, provider) = pair_with("[timeouts]\nidle_seconds = 0.2\nheartbeat_seconds = 0.05").await;
    let feed = provider.feed();
    let reply = gateway.post(CHAT, streamed_chat()).await;
    assert!(reply.text().contains("timeouts.idle_seconds"));
    assert_has(
        &gateway.record(&reply).await,
        json!({"outcome": "truncated", "error_code": "provider_timeout"}),
    );
    assert!(feed.is_abandoned().await);
}

#[tokio::test]
async fn part_of_a_plain_reply_does_not_pass_for_all_of_it() {
    let (gateway, provider) = pair().await;
    let feed = provider.feed_as(Answer::chunked::<String>("application/json", []));
    let mut stream = gateway.say("Hi").open().await;
    feed.send("{\"choices\":").await;
    stream.until(":").await;
    feed.break_connection().await;
    let head = stream.head.clone();
    assert!(stream.rest().await.is_err());
    assert_eq!(gateway.record(&head).await["outcome"], "truncated");
}

#[tokio::test]
async fn a_reply_is_taken_for_what_it_is_whatever_its_label_says() {
    let (gateway, provider) = pair().await;
    let (events, error) = (delta("Hi") + USAGE + DONE, r#"{"error":{"message":"Quota"}}"#);
    for content_type in ["text/event-stream", "text/plain", "application/json", ""] {
        for (body, arrives, expected) in [
            (&events[..], delta("Hi") + DONE, json!({"outcome": "ok", "output_tokens": 10})),
            (COMPLETION, COMPLETION.to_owned(), json!({"outcome": "ok", "output_tokens": 10})),
            (error, error.to_owned(), json!({"outcome": "error"})),
        ] {
            provider.answer(Answer::chunked(content_type, ["\n".to_owned(), body.to_owned()]));
            let reply = gateway.post(CHAT, streamed_chat()).await;
            assert_eq!(reply.text(), format!("\n{arrives}"));
            assert_has(&gateway.record(&reply).await, expected);
        }
    }
}

#[tokio::test]
async fn how_a_stream_ends_decides_its_outcome_and_whether_its_usage_is_final() {
    let (gateway, provider) = pair().await;
    let data = |json: Value| format!("data: {json}\n\n");
    let usage = json!({"input_tokens": 7, "output_tokens": 1});
    let (finished, image) =
        (data(json!({"choices": [{"index": 1, "finish_reason": "stop"}]})), "x".repeat(9 << 20));
    for (path, events, outcome, output_tokens, source) in [
        (CHAT, [delta("12345678"), finished.clone()], "truncated", 2, "estimated"),
        (
            CHAT,
            [data(json!({"choices": [{"index": 0}], "usage": usage})), delta("12345678")],
            "truncated",
            2,
            "estimated",
        ),
        (CHAT, [delta("12345678"), USAGE.to_owned()], "truncated", 10, "provider"),
        (
            "/v1/responses",
            [
                data(json!({"type": "error"})),
                data(json!({"type": "response.failed", "response": {"usage": usage}})),
            ],
            "error",
            1,
            "provider",
        ),
        (
            "/v1/responses",
            [String::new(), data(json!({"type": "partial_image", "image": image}))],
            "truncated",
            0,
            "estimated",
        ),
        (
            "/v1/responses",
            [
                String::new(),
                data(json!({"type": "response.completed", "response": {"image": image, "usage": usage}})),
            ],
            "ok",
            1,
            "provider",
        ),
    ] {
        provider.answer(Answer::events(events.clone()));
        let reply = gateway.post(path, asking_for_usage()).await;
        assert_eq!(
            reply.text().strip_prefix(&events.concat()).unwrap().contains("reply_truncated"),
            outcome == "truncated"
        );
        assert_has(
            &gateway.record(&reply).await,
            json!({"outcome": outcome, "output_tokens": output_tokens, "usage_source": source}),
        );
    }
}

#[tokio::test]
async fn a_client_that_never_reads_is_given_up_on() {
    let (gateway, provider) = pair_with("timeouts.client_seconds = 1").await;
    provider.answer(Answer::events(vec![bytes::Bytes::from(delta(&"x".repeat(1 << 20))); 200]));
    let stream = gateway.post(CHAT, streamed_chat()).open().await;
    assert_eq!(gateway.record(&stream.head).await["outcome"], "cancelled");
}

#[tokio::test]
async fn binary_frames_cut_anywhere_are_relayed_whole() {
    let (gateway, provider) = pair().await;
    let frame = b"\0\0\0\x1a\0\0\0\0\xff\n\n\xfe{\"a\":1}\r\n\r\x01\x02\x03\x04";
    for cut in 1..frame.len() {
        provider
            .answer(Answer::chunked("application/vnd.amazon.eventstream", [&frame[..cut], &frame[cut..]]));
        assert_eq!(gateway.post(CHAT, streamed_chat()).await.body, frame[..]);
    }
}

#[tokio::test]
async fn a_usage_chunk_of_the_gateways_own_making_comes_last_with_no_choices() {
    let (gateway, _provider) = pair().await;
    let mut request = asking_for_usage();
    request["model"] = "echo".into();
    let reply = gateway.post(CHAT, request).await;
    let (_, last) = reply.text().strip_suffix(DONE).unwrap().rsplit_once("data: ").unwrap();
    assert_has(
        &serde_json::from_str(last).unwrap(),
        json!({"choices": [], "usage": {"completion_tokens": 6}}),
    );
}
