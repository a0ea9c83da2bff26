//! The demo's prompts, releases and traffic.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::apps::{Apps, TRAVEL_APP, random};
use super::provider::{BLUNT, FRAGILE};
use crate::util::json::items;

const CALL_PERIOD: Duration = Duration::from_millis(125);
/// Two hours' worth, so that a demo that is forgotten does not fill the disk.
const MAX_CALLS: usize = 57_600;

fn prompts() -> [(Value, Vec<(&'static str, Value)>); 4] {
    let reply = |rules: &str| {
        json!(format!(
            "You answer questions for an outdoor clothing shop.\n\n@@@prompt:shared/tone|production@@@\n\nThe customer is {{{{customer}}}}, and the order is {{{{order}}}}. {rules}"
        ))
    };
    let triage = |form: &str| {
        json!([
            {"role": "system", "content": format!("Sort the message into shipping, returns, billing or other. Answer {form}.")},
            {"role": "user", "content": "My card was declined."}, {"role": "assistant", "content": "billing"},
        ])
    };
    let summary = "Summarise the conversation for a manager in at most {{length}} words. Lead with what the customer wants, then what was promised. Leave out greetings and apologies.";
    let small = json!({"model": "simulated-small", "temperature": 0.3});
    [
        (
            json!({"name": "shared/tone", "description": "How we sound, in every prompt", "content": "Be warm and plain. Use no jargon, and never blame the customer."}),
            Vec::new(),
        ),
        (
            json!({"name": "support/reply", "description": "The helpdesk's answer to a customer", "tags": ["support"], "config": small, "content": reply("Answer the question.")}),
            vec![
                (
                    "Stop promising refunds",
                    reply("Answer the question, and never promise a refund that has not been approved."),
                ),
                (
                    "Shorter, with a next step",
                    reply(
                        "Answer in one sentence, say what happens next, and never promise a refund that has not been approved.",
                    ),
                ),
            ],
        ),
        (
            json!({"name": "support/triage", "description": "Routes a ticket to a queue", "tags": ["support"], "config": small, "content": triage("with one word")}),
            vec![("Structured output", triage(FRAGILE))],
        ),
        (
            json!({"name": "summarise", "description": "The daily digest", "tags": ["internal"], "config": {"model": "simulated-large"}, "content": summary}),
            vec![("Name the next step", json!(format!("{summary} End with who does what next.")))],
        ),
    ]
}

pub async fn set_up(apps: &Apps) -> anyhow::Result<()> {
    let admin = async |line: &str, body: Value| apps.api(&apps.admin_key, line, body).await;
    // The simulated provider answers any request, so it can stand in for a receiver.
    let receiver = admin("GET /providers", Value::Null).await?["data"][0]["base_url"].clone();
    admin("POST /webhooks", json!({"url": receiver, "events": ["label.*", "approval.*"]})).await?;
    let key = admin("POST /keys", json!({"name": "demo-editor", "role": "editor"})).await?;
    let editor =
        async |line: &str, body: Value| apps.api(key["key"].as_str().unwrap_or_default(), line, body).await;
    for (mut prompt, versions) in prompts() {
        (prompt["labels"], prompt["commit_message"]) = (json!(["production"]), "The first draft".into());
        let id = editor("POST /prompts", prompt).await?["id"].take();
        for (message, content) in versions {
            editor(
                &format!("POST /prompts/{}/versions", id.as_str().unwrap_or_default()),
                json!({"content": content, "commit_message": message}),
            )
            .await?;
        }
    }
    let calls = async |count: usize| {
        stream::iter(0..count).map(Ok).try_for_each_concurrent(48, |_| apps.call()).await
    };
    let (reply, split) = (
        "PUT /prompts/support%2Freply/labels/production",
        |old: u32, share: u32| json!([{"version": old, "weight": 100 - share}, {"version": old + 1, "weight": share}]),
    );
    calls(60).await?;
    editor(reply, json!({"version": 2, "reason": "Finance asked for it"})).await?;
    editor(
        "PUT /prompts/support%2Ftriage/labels/production",
        json!({"split": split(1, 40), "guard": {"metric": "error_rate"}, "reason": "Easier to parse"}),
    )
    .await?;
    calls(60).await?;
    evaluate(apps, key["key"].as_str().unwrap_or_default()).await?;
    editor("POST /replays", json!({"prompt": "support/reply", "version": 3, "last": 8})).await?;
    editor(reply, json!({"split": split(2, 30), "guard": {"metric": "score:helpful", "min_calls": 300, "steps": [60]}, "reason": "The replay looked good"})).await?;
    admin("PUT /prompts/summarise/labels/production/protection", json!({})).await?;
    editor(
        "PUT /prompts/summarise/labels/production",
        json!({"version": 2, "reason": "Managers want to know who acts next"}),
    )
    .await?;
    release_hard_coded_prompt(apps).await?;
    stream::iter(0..6).map(Ok).try_for_each_concurrent(6, |_| apps.run_agent()).await?;
    calls(180).await
}

/// Makes datasets of recorded calls, and compares two prompts' newest versions on them.
async fn evaluate(apps: &Apps, key: &str) -> anyhow::Result<()> {
    let editor = async |line: &str, body: Value| apps.api(key, line, body).await;
    for name in ["helpfulness", "tone"] {
        editor("POST /evaluators", json!({"name": name, "kind": "judge", "prompt": format!("judges/{name}"), "model": "simulated-small"})).await?;
    }
    editor("POST /evaluators", json!({"name": "short", "kind": "regex", "pattern": "^.{0,120}$", "description": "Fits in a text message"})).await?;
    for (prompt, versions, dataset, description) in [
        ("summarise", [1, 2], "conversations", "Conversations for the daily digest"),
        ("support/reply", [2, 3], "helpdesk", "Questions that customers asked"),
    ] {
        let recent = editor(&format!("GET /calls?prompt={prompt}&outcome=ok&limit=12"), Value::Null).await?;
        let call_ids = Vec::from_iter(items(&recent["data"]).iter().map(|call| &call["id"]));
        editor("POST /datasets", json!({"name": dataset, "description": description})).await?;
        // Few calls are the digest's, so there may be none yet.
        if !call_ids.is_empty() {
            editor(&format!("POST /datasets/{dataset}/items"), json!({"call_ids": call_ids})).await?;
            let experiment = json!({"prompt": prompt, "versions": versions, "dataset": dataset, "evaluators": ["helpfulness", "short"]});
            editor("POST /experiments", experiment).await?;
        }
    }
    Ok(())
}

/// The travel app's prompt is in its code. It is found, edited and released to a tenth of the calls.
async fn release_hard_coded_prompt(apps: &Apps) -> anyhow::Result<()> {
    let admin = async |line: &str, body: Value| apps.api(&apps.admin_key, line, body).await;
    let mut found = Value::Null;
    // Both of its variables must have varied.
    for _ in 0..50 {
        found = admin("GET /prompts/discover?agent=travel", Value::Null).await?["data"][0].clone();
        if found["variables"].as_array().is_some_and(|names| names.len() == 2) {
            break;
        }
        stream::iter(0..20).map(Ok).try_for_each_concurrent(20, |_| apps.call()).await?;
    }
    let item = json!({"fingerprint": found["fingerprint"], "name": "trip-planner"});
    admin("POST /prompts/discover/register-batch", json!({"items": [item], "default_label": "production"}))
        .await?;
    admin("PUT /prompts/trip-planner/intercept", json!({"label": "production"})).await?;
    let template = found["template"].as_str().unwrap_or_default();
    withdraw_rude_version(apps, template).await?;
    let edited = template.replace("on foot", "on foot or by bike");
    admin(
        "POST /prompts/trip-planner/versions",
        json!({"content": edited, "commit_message": "Suggest cycling too"}),
    )
    .await?;
    let split = json!([{"version": 1, "weight": 90}, {"version": 3, "weight": 10}]);
    let release = json!({"split": split, "reason": "No change to the travel app"});
    admin("PUT /prompts/trip-planner/labels/production", release).await.map(drop)
}

/// A judge scores the travel app's calls, and the guard withdraws a rude version. The app knows of neither.
async fn withdraw_rude_version(apps: &Apps, template: &str) -> anyhow::Result<()> {
    let admin = async |line: &str, body: Value| apps.api(&apps.admin_key, line, body).await;
    admin("PUT /prompts/trip-planner/evaluators/tone", json!({"sample": 1, "daily_budget": 5})).await?;
    admin(
        "POST /prompts/trip-planner/versions",
        json!({"content": format!("{template} {BLUNT}."), "commit_message": "Save tokens"}),
    )
    .await?;
    let split = json!([{"version": 1, "weight": 50}, {"version": 2, "weight": 50}]);
    let release = json!({"split": split, "guard": {"metric": "score:tone", "min_calls": 20}, "reason": "Shorter answers cost less"});
    admin("PUT /prompts/trip-planner/labels/production", release).await?;
    for _ in 0..60 {
        stream::iter(0..16).map(Ok).try_for_each_concurrent(16, |_| apps.call_from(TRAVEL_APP)).await?;
        if admin("GET /rollouts?prompt=trip-planner", Value::Null).await?["data"][0].is_null() {
            break;
        }
    }
    Ok(())
}

/// Failed calls are ignored, because the user may have changed or deleted the prompts.
pub async fn send_traffic(apps: &Apps) {
    let paced = stream::iter(0..MAX_CALLS).then(|_| tokio::time::sleep(CALL_PERIOD));
    let next = async || if random() < 0.02 { apps.run_agent().await } else { apps.call().await };
    paced.for_each_concurrent(16, |()| async { drop(next().await) }).await;
}
