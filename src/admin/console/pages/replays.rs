//! Starting a replay, and its results side by side.

use http::Method;
use maud::{Markup, html};
use serde_json::json;

use super::prompt::{prompt_page, version, version_select};
use crate::admin::api::views::{Page, Pair, ReplaySide, ReplayView, StartReplay};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{cell, count, counted, duration, money, or_dash, time};
use crate::admin::console::parts::{
    card, empty, heading, input, joined, notice, pager, prompt_text, status_badge, table,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::RunStatus;
use crate::domain::key::Permission;
use crate::domain::prompt::Prompt;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;

pub async fn list(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let replays: Page<ReplayView> = request
        .get(
            UrlPath::to(&["replays"])
                .with("prompt", Some(prompt.id))
                .with("limit", Some(30))
                .with("cursor", request.query.non_blank("cursor")),
        )
        .await?;
    let fields = html! {
        p.muted { "A replay sends the newest recorded calls again, with another version and the same variables. It does not count in production metrics." }
        div.row {
            (version_select("Candidate", "version", prompt, version(prompt, None)?.number))
            (input("Calls", "last", "20", "")) (input("Cost cap, in $", "max_cost", "", "No cap"))
            button.primary { "Estimate the cost" }
        }
    };
    let rows = html! {
        @for replay in &replays.data {
            tr {
                td { a href=(request.link(&["replays", &replay.id.unwrap_or_default().to_string()])) { (time(replay.created_at)) } }
                td { "v" (replay.version) } td { (status_badge(&replay.status)) }
                td.number { (replay.done_count) " of " (replay.call_count) } (cell(replay.replayed.total_cost, money))
                td { (replay.created_by) }
            }
        }
    };
    let content = html! {
        @if request.may(Permission::ManageTraffic) { (card("New replay", request.post_form(request.prompt_link(prompt, &["replays"]), fields))) }
        @if replays.data.is_empty() {
            (empty("Nothing has been replayed.", html! { "A replay shows what a version would have said, before anyone gets it." }))
        } @else {
            (table("Replays", &["Started", "Candidate", "Status", ">Calls", ">Cost", "By"], rows)) (pager(request, &replays.next_cursor))
        }
    };
    Ok(prompt_page(request, prompt, "replays", content))
}

/// A replay starts only after the user has seen the estimate for these exact fields.
pub async fn start(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let form = &request.form;
    let mut body = StartReplay {
        prompt: prompt.id.to_string(),
        version: Some(form.parsed("version")?),
        last: form.number("last")?,
        max_cost: form.number("max_cost")?,
        ..StartReplay::default()
    };
    let wanted = json!(body).to_string();
    body.dry_run = Some(form.get("agreed") != wanted);
    let replay: ReplayView = request.send(Method::POST, UrlPath::to(&["replays"]), &body).await?;
    if let Some(id) = replay.id {
        return Ok(Reply::redirect(request.link(&["replays", &id.to_string()]), ""));
    }
    let plan = html! {
        (notice("plain", html! {
            "Replaying " (counted(replay.call_count, "call")) " with v" (replay.version)
            @if let Some(cost) = replay.estimated_cost { " is likely to cost " b { (money(cost)) } "." } @else { " has no known price." }
            (caveats(&replay))
        }))
        div { button.primary name="agreed" value=(wanted) { "Start the replay" } }
    };
    Ok(Reply::page("Replay", plan))
}

fn caveats(replay: &ReplayView) -> Markup {
    html! {
        @for (reason, count) in &replay.skipped { " Skipped: " (count) ", since " (reason) "." }
        @if !replay.missing_variables.is_empty() { " The calls have no value for: " b { (joined(&replay.missing_variables)) } "." }
    }
}

pub async fn show(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    let replay: ReplayView = request.get(UrlPath::to(&["replays", id])).await?;
    let results: Page<Pair> = request
        .get(
            UrlPath::to(&["replays", id, "results"])
                .with("limit", Some(20))
                .with("cursor", request.query.non_blank("cursor")),
        )
        .await?;
    let (is_running, name) = (replay.status == RunStatus::Running, &replay.prompt_name);
    let totals = html! {
        @for (title, totals) in [("Recorded", &replay.recorded), ("Replayed", &replay.replayed)] {
            tr {
                th scope="row" { (title) }
                @for number in [totals.error_count, totals.input_tokens, totals.output_tokens] { (cell(number, count)) }
                (cell(totals.total_cost, money)) (cell(totals.mean_latency_ms, duration))
            }
        }
    };
    let page = html! {
        (heading(format!("Replay of {name} with v{}", replay.version), "", html! { a.button href=(request.link(&["prompts", &replay.prompt_id.to_string(), "replays"])) { "View all replays" } }))
        div.stack #replay data-refresh=[is_running.then_some(1)] {
            div.row.middle {
                (status_badge(&replay.status))
                progress value=(replay.done_count) max=(replay.call_count) aria-label="Calls done" {}
                span { (replay.done_count) " of " (counted(replay.call_count, "call")) "." (caveats(&replay)) }
                @if is_running && request.may(Permission::ManageTraffic) { (request.post_form(request.link(&["replays", id]), html! { button.danger { "Cancel" } })) }
            }
            (table("Totals", &["Calls", ">Errors", ">Tokens in", ">Tokens out", ">Cost", ">Mean latency"], totals))
            @for pair in &results.data { div.card { div.columns { (side(request, "Recorded", &pair.recorded)) (side(request, "Replayed", &pair.replayed)) } } }
            (pager(request, &results.next_cursor))
        }
    };
    Ok(Reply::page("Replay", page))
}

fn side(request: &ConsoleRequest<'_>, title: &str, call: &Option<ReplaySide>) -> Markup {
    html! {
        div.stack.tight {
            @if let Some(call) = call {
                div {
                    a href=(request.link(&["calls", &call.call_id.to_string()])) { (title) @if let Some(version) = call.version { " with v" (version) } }
                    span.muted {
                        " · " (or_dash(call.input_tokens, count)) " in, " (or_dash(call.output_tokens, count)) " out · "
                        (or_dash(call.cost, money)) " · " (duration(call.latency_ms))
                    }
                }
                div.text { (prompt_text::output(&call.output)) }
            } @else {
                p.muted { "This call is not in the database." }
            }
        }
    }
}

pub async fn cancel(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    request.execute(Method::POST, UrlPath::to(&["replays", id, "cancel"]), &()).await?;
    Ok(Reply::redirect(request.link(&["replays", id]), "Cancelled."))
}
