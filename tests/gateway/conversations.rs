//! A split keeps a conversation on its version, and a guard counts each conversation or user once.

use crate::support::*;

const UNIQUE: Script = |serial, _| format!(" Reply {serial}, \"é\"\nand more.\n");
const BY_VERSION: Script = |_, is_second| if is_second { "Howdy" } else { "Hello" }.to_owned();
const CONSTANT: Script = |_, _| "OK".to_owned();

async fn split_at(percent: u32, script: Script) -> (Gateway, Provider) {
    let (gateway, provider) = pair_with_two_versions("").await;
    answer_in_any_dialect(&provider, script);
    gateway.split("a", percent, Value::Null).await.expect(200);
    (gateway, provider)
}

/// Every conversation takes a turn before any takes its next. `edit` changes the history, as some clients do.
async fn talk(
    gateway: &Gateway,
    mut all: Vec<Conversation>,
    question: fn(usize, usize) -> String,
    edit: fn(&mut Conversation),
) {
    for turn in 0..3 {
        for (number, conversation) in all.iter_mut().enumerate() {
            conversation.say(gateway, &question(number, turn)).await;
            edit(conversation);
        }
    }
    let changed: Vec<_> = all
        .iter()
        .filter(|conversation| !conversation.has_kept_its_version())
        .map(|conversation| conversation.route)
        .collect();
    assert_eq!(changed, [""; 0]);
    // 25% of 160 is 40, with a standard deviation of 5.5.
    let on_candidate = all.iter().filter(|conversation| conversation.versions[0] == 2).count();
    assert!((15..=67).contains(&on_candidate), "{on_candidate} of {}", all.len());
}

fn in_every_dialect() -> Vec<Conversation> {
    (0..160).map(Conversation::numbered).collect()
}

fn same_questions(_: usize, turn: usize) -> String {
    ["Hi", "Tell me more", "Thanks"][turn].to_owned()
}

fn own_questions(number: usize, turn: usize) -> String {
    format!("Question {turn} of {number}")
}

#[tokio::test]
async fn conversations_that_all_start_with_hi_follow_the_weights_and_keep_their_versions() {
    for script in [UNIQUE, BY_VERSION] {
        talk(&split_at(25, script).await.0, in_every_dialect(), same_questions, |_| ()).await;
    }
}

#[tokio::test]
async fn the_questions_identify_a_conversation_whose_replies_are_all_alike_or_edited() {
    talk(&split_at(25, CONSTANT).await.0, in_every_dialect(), own_questions, |_| ()).await;
    let summarize =
        |conversation: &mut Conversation| conversation.history.last_mut().unwrap().1 = "(a reply)".to_owned();
    talk(&split_at(25, UNIQUE).await.0, in_every_dialect(), own_questions, summarize).await;
}

#[tokio::test]
async fn a_client_may_drop_old_turns_or_rewrite_its_questions() {
    let keep_last_reply = |conversation: &mut Conversation| {
        conversation.history.drain(..conversation.history.len() - 1);
        conversation.history.insert(0, ("user", "A summary".to_owned()));
    };
    talk(&split_at(25, UNIQUE).await.0, in_every_dialect(), same_questions, keep_last_reply).await;
}

#[tokio::test]
async fn few_shot_examples_do_not_make_all_calls_one_conversation() {
    // The examples are a real question and a real reply, which makes them look like history.
    let (gateway, _provider) =
        split_at(25, |serial, _| if serial % 7 == 1 { "Billing".to_owned() } else { UNIQUE(serial, false) })
            .await;
    let mut example = Conversation::numbered(0);
    example.say(&gateway, "My card was declined").await;
    let with_example = |conversation| Conversation { history: example.history.clone(), ..conversation };
    // The first 16 for each of the example's two messages pass for branches of its conversation.
    for number in 1000..1032 {
        with_example(Conversation::numbered(number)).say(&gateway, &own_questions(number, 0)).await;
    }
    talk(&gateway, in_every_dialect().into_iter().map(with_example).collect(), own_questions, |_| ()).await;
}

#[tokio::test]
async fn ids_identify_tool_loops_and_conversations_that_the_provider_keeps() {
    let ((gateway, provider), mut serial) = (split_at(50, CONSTANT).await, 0);
    provider.answer_with(move |request| {
        serial += 1;
        let reply = match request.line.contains("responses") {
            true => json!({"id": format!("resp_{serial}"), "output": []}),
            false => json!({"choices": [{"message": {"role": "assistant", "tool_calls": [{"id": format!("call_{serial}"), "type": "function"}]}}]}),
        };
        Answer::json(200, reply.to_string())
    });
    let send = async |route: &str, mut body: Value| {
        (body["model"], body["prompt_id"], body["prompt_label"]) =
            ("m".into(), "a".into(), "production".into());
        let reply = gateway.post(route, body).await.expect(200);
        (reply.header("x-promptgate-prompt-version").unwrap().to_owned(), reply.json())
    };
    let mut started = Vec::new();
    for number in 0..30 {
        let named =
            send("/v1/responses", json!({"input": "Hi", "conversation": format!("conv_{number}")})).await;
        started.push((
            send(CHAT, json!({"messages": [message("user", "Hi")]})).await,
            send("/v1/responses", json!({"input": "Hi"})).await,
            named.0,
        ));
    }
    for (number, (chat, response, named)) in started.into_iter().enumerate() {
        let messages =
            json!([message("user", "Hi"), chat.1["choices"][0]["message"], message("tool", "Done")]);
        assert_eq!(send(CHAT, json!({"messages": messages})).await.0, chat.0);
        assert_eq!(
            send("/v1/responses", json!({"input": "More", "previous_response_id": response.1["id"]})).await.0,
            response.0
        );
        assert_eq!(
            send("/v1/responses", json!({"input": "More", "conversation": {"id": format!("conv_{number}")}}))
                .await
                .0,
            named
        );
    }
}

#[tokio::test]
async fn a_conversation_with_its_own_opening_keeps_its_version_after_a_restart() {
    let ((gateway, _provider), mut all) = (split_at(50, UNIQUE).await, in_every_dialect());
    all.retain(|conversation| conversation.route != "/v1/completions");
    for (number, conversation) in all.iter_mut().enumerate() {
        conversation.say(&gateway, &own_questions(number, 0)).await;
    }
    let gateway = gateway.restart().await;
    for conversation in &mut all {
        conversation.say(&gateway, "Go on").await;
        assert!(conversation.has_kept_its_version());
    }
}

async fn evidence(gateway: &Gateway, calls: u64) -> Value {
    gateway.await_calls(calls).await;
    gateway.get("/rollouts").await["data"][0]["evidence"][0].take()
}

fn total(evidence: &Value, member: &str) -> u64 {
    ["baseline", "candidate"].iter().map(|side| evidence[side][member].as_u64().unwrap()).sum()
}

#[tokio::test]
async fn one_user_who_retries_a_bad_request_withdraws_nothing_but_errors_for_everyone_do() {
    let (gateway, provider) = pair_with_two_versions("").await;
    provider.answer_where("Bad", Answer::json(400, r#"{"error": {"message": "No."}}"#));
    gateway.split("a", 50, json!({"metric": "error_rate"})).await.expect(200);
    let say = |user: usize, text: &str| {
        gateway.say(&format!("{PRODUCTION} {text}")).header("x-promptgate-user", &format!("user-{user}"))
    };
    let mut on_candidate = Vec::new();
    for user in 0..100 {
        on_candidate.extend(
            (say(user, "Good").await.header("x-promptgate-prompt-version") == Some("2")).then_some(user),
        );
    }
    for _ in 0..200 {
        say(on_candidate[0], "Bad").await.expect(400);
    }
    let evidence = evidence(&gateway, 300).await;
    assert_eq!(
        (total(&evidence, "count"), total(&evidence, "call_count"), &evidence["verdict"]),
        (100, 300, &json!("undecided"))
    );
    assert!(gateway.run("prompt rollout status").await.ok().contains("users or conversations"));

    for user in on_candidate {
        say(user, "Bad").await.expect(400);
    }
    eventually("the guard", async || (gateway.get("/rollouts").await["data"] == json!([])).then_some(()))
        .await;
    assert_has(&gateway.history("a").await[0], json!({"action": "rolled_back", "actor": "guard"}));
}

#[tokio::test]
async fn the_turns_and_scores_of_a_conversation_count_as_one() {
    let (gateway, _provider) = split_at(50, UNIQUE).await;
    gateway.split("a", 50, json!({"metric": "score:good", "min_calls": 1000})).await.expect(200);
    for number in 0..16 {
        let mut conversation = Conversation::numbered(number);
        for turn in 0..3 {
            conversation.say(&gateway, &same_questions(number, turn)).await;
        }
    }
    gateway.await_calls(48).await;
    let gateway = gateway.restart().await;
    for call in gateway.get("/calls").await["data"].as_array().unwrap() {
        for value in [0, 1] {
            let path = format!("/calls/{}/scores", call["id"].as_str().unwrap());
            assert!(gateway.api("POST", &path, json!({"name": "good", "value": value})).await.status < 300);
        }
    }
    let evidence = evidence(&gateway, 48).await;
    assert_eq!((total(&evidence, "count"), total(&evidence, "call_count")), (16, 48));
    assert!(
        ["baseline", "candidate"]
            .iter()
            .all(|side| evidence[side]["value"] == 1.0 || evidence[side]["count"] == 0)
    );
}
