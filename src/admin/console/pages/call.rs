//! One call, as a conversation.

use http::Method;
use maud::{Markup, html};
use serde_json::{Value, json};

use super::{datasets, sessions};
use crate::admin::api::views::{BodyView, CallDetail, CallView, NewScore};
use crate::admin::console::fields::number;
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{count, duration, money, or_dash, tile, time};
use crate::admin::console::parts::prompt_text::{bubble, output};
use crate::admin::console::parts::{
    badge, card, code, definition_list, empty, heading, hidden, input, label, notice, or_empty, status_badge,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::{Outcome, Source, UsageSource};
use crate::domain::key::Permission;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::text::{first_chars, name_of};
use crate::wire::conversation::{messages_of, turn};

/// The name of the score that the thumbs give.
const THUMBS: &str = "thumbs";
/// Of each raw body. The conversation above them is whole.
const SHOWN_CHARS: usize = 256 << 10;
const THUMB_ICON: &str =
    "M1 7h3v8H1zM5 7l3-6c1.5 0 2 1 2 2L9.5 6H14c.8 0 1.2.7 1 1.4L13.5 14c-.2.6-.6 1-1.3 1H5z";

pub async fn show(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    let detail: CallDetail = request.get(UrlPath::to(&["calls", id])).await?;
    let (call, body) = (&detail.call, detail.bodies.as_ref().and_then(|bodies| bodies.request.as_ref()));
    let actions = html! {
        @if request.may(Permission::UsePlayground) && body.is_some_and(|body| !body.truncated) {
            a.button href=(request.link(&["playground"]).with("call", Some(id))) { "Open in playground" }
        }
    };
    let whole = body.filter(|body| !body.truncated).map(|_| call.id);
    let to_dataset = datasets::add_calls_card(request, whole.as_slice(), "Add this call").await;
    let page = html! {
        (heading("Call", id, actions))
        div.stack {
            (tiles(call))
            div.split.reversed {
                div.stack { (card("Conversation", conversation(&detail))) }
                div.stack {
                    (card("Details", details(request, call)))
                    (card("Prompts", prompts(request, call)))
                    @if !call.attempt_log.is_empty() { (card("Attempts", attempts(call))) }
                    (card("Scores", scores(request, &detail)))
                    (to_dataset)
                }
            }
        }
    };
    Ok(Reply::page("Call", page))
}

fn tiles(call: &CallView) -> Markup {
    let output_note = html! {
        @if call.usage_source == UsageSource::Estimated { "estimated" } @else { (or_dash(call.reasoning_tokens, count)) " reasoning" }
    };
    html! {
        dl.tiles {
            (tile("Outcome", call.outcome.name().to_owned(), html! { (call.status) " " (or_empty(&call.error_code)) @if call.cached { "from the cache" } }))
            (tile("Latency", duration(call.latency_ms), html! { @if let Some(ttft) = call.ttft_ms { "first token at " (duration(ttft)) } }))
            (tile("Tokens in", or_dash(call.input_tokens, count), html! { (or_dash(call.cached_input_tokens, count)) " cached" }))
            (tile("Tokens out", or_dash(call.output_tokens, count), output_note))
            (tile("Cost", or_dash(call.cost, money), html! { @if call.cost.is_none() { "no price" } }))
        }
    }
}

/// Shows the request as the provider got it, or else as the client sent it.
fn conversation(detail: &CallDetail) -> Markup {
    let [received, forwarded, reply] = match &detail.bodies {
        Some(bodies) => [&bodies.request, &bodies.forwarded, &bodies.reply].map(Option::as_ref),
        None => [None; 3],
    };
    let parse = |body: &BodyView| serde_json::from_str::<Value>(&body.text).ok();
    let messages = [forwarded, received].into_iter().flatten().find_map(parse).map(|body| messages_of(&body));
    let answer = detail.reply.as_ref().map(output).unwrap_or_default();
    let bodies =
        [(received, "Request from the app"), (forwarded, "Request to the provider"), (reply, "Reply")];
    html! {
        @if detail.call.erased { (empty("This user's data has been erased.", html! {})) }
        @else if detail.bodies.is_none() { (empty("The request and the reply were not recorded, or have expired.", html! {})) }
        @else if messages.is_none() { (notice("plain", html! { "The request is not complete JSON. Its text is below." })) }
        div.conversation {
            @for (role, content) in messages.iter().flatten().map(turn) { (bubble(&role, html! { (content) })) }
            @if !answer.0.is_empty() { (bubble("assistant", answer)) }
        }
        @for (body, title) in bodies {
            @if let Some(body) = body {
                details {
                    summary { (title) @if body.truncated { " (cut short)" } }
                    @let text = body.pretty();
                    @let shown = first_chars(&text, SHOWN_CHARS);
                    (code(title, shown))
                    @if shown.len() < text.len() { p.muted { "This is the start. For all of it, run " code { "promptgate calls show " (detail.call.id) " --json" } "." } }
                }
            }
        }
    }
}

fn details(request: &ConsoleRequest<'_>, call: &CallView) -> Markup {
    let filter = |name: &str, value: &Option<String>| {
        html! {
            @if let Some(value) = value { a href=(request.link(&["calls"]).with(name, Some(value))) { (value) } }
        }
    };
    definition_list([
        ("Started", time(call.started_at)),
        ("Endpoint", html! { (call.endpoint) @if call.stream { ", streamed" } }),
        ("Model", filter("model", &call.model)),
        ("Source", html! { @if call.source != Source::Proxy { (name_of(&call.source)) } }),
        ("Key", filter("key", &call.key)),
        ("Agent", filter("agent", &call.agent)),
        ("User", filter("user", &call.user)),
        (
            "Session",
            html! { @if let Some(id) = &call.session { a href=(sessions::link(request, id)) { (id) } } },
        ),
    ])
}

fn prompts(request: &ConsoleRequest<'_>, call: &CallView) -> Markup {
    html! {
        @for prompt in &call.prompts {
            @let link = request.link(&["prompts", &prompt.id.to_string()]).with("version", Some(prompt.version));
            p {
                a href=(link) { (prompt.name) " v" (prompt.version) }
                @if let Some(name) = &prompt.label { " " (label(name)) }
                @if prompt.split.is_some() { " " (badge("warn", "split")) }
                span.muted { " by " (name_of(&prompt.link)) @if let Some(matched) = prompt.matched_version { " of v" (matched) } }
            }
        }
        @if call.prompts.is_empty() {
            p.muted {
                "This call used no registered prompt. "
                @if let Some(cluster) = &call.cluster { a href=(request.link(&["discovery", cluster])) { "View it in Discovery" } }
            }
        }
    }
}

fn attempts(call: &CallView) -> Markup {
    html! {
        @for attempt in &call.attempt_log {
            @let outcome = if attempt.status.is_some_and(|status| status < 300) { Outcome::Ok } else { Outcome::Error };
            p {
                (status_badge(&outcome)) " " (attempt.provider) "/" (or_empty(&attempt.model))
                span.muted { " " @if let Some(status) = attempt.status { (status) } (or_empty(&attempt.error_code)) }
            }
        }
    }
}

fn scores(request: &ConsoleRequest<'_>, detail: &CallDetail) -> Markup {
    let fields = html! { div.row.tight { (input("Name", "name", "", "helpful")) (input("Value", "value", "", "true or 0.8")) button { "Score" } } };
    let thumb = detail.scores.iter().find(|score| score.name == THUMBS).map(|score| json!(score.value));
    let thumbs = html! {
        (hidden("name", THUMBS))
        div.row { @for (value, title) in [(true, "Thumbs up"), (false, "Thumbs down")] {
            button.thumb.down[!value] name="value" value=(value) aria-pressed=(thumb == Some(json!(value))) {
                svg viewBox="0 0 16 16" width="14" height="14" aria-hidden="true" { path d=(THUMB_ICON) {} } (title)
            }
        } }
    };
    html! {
        @for score in &detail.scores {
            div { p { (score.name) ": " b { (json!(score.value)) } span.muted { " by " (score.created_by) } } @if let Some(reason) = &score.reason { p.muted { (reason) } } }
        }
        @if request.may(Permission::Call) {
            (request.post_form(request.link(&["calls", &detail.call.id.to_string()]), thumbs))
            (request.post_form(request.link(&["calls", &detail.call.id.to_string()]), fields))
        } @else if detail.scores.is_empty() {
            p.muted { "This call has no scores." }
        }
    }
}

pub async fn score(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    let written = request.form.get("value").trim().to_lowercase();
    let value = written.parse::<bool>().map(Value::from).or_else(|_| number(&written))?;
    let score = NewScore { name: request.form.get("name").to_owned(), value };
    request.execute(Method::POST, UrlPath::to(&["calls", id, "scores"]), &score).await?;
    Ok(Reply::redirect(request.link(&["calls", id]), "Saved the score."))
}
