//! The list of calls.

use maud::{Markup, html};

use super::datasets;
use crate::admin::api::views::{CallList, CallView, Searched};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{cell, count, counted, duration, money, or_dash, time};
use crate::admin::console::parts::{
    empty, heading, input, notice, or_empty, pager, select, status_badge, table,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::Outcome;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::text::first_chars;

const PREVIEW_CHARS: usize = 200;
/// The API's filters, with their titles and hints. The first three are always shown.
const FILTERS: &[(&str, &str, &str)] = &[
    ("prompt", "Prompt", ""),
    ("model", "Model", ""),
    ("agent", "Agent", ""),
    ("version", "Version", ""),
    ("user", "User", ""),
    ("session", "Session", ""),
    ("key", "Key", ""),
    ("cluster", "Cluster", ""),
    ("from", "From, in UTC", "2026-01-31 09:00"),
    ("to", "To, in UTC", "2026-02-01"),
];
const OUTCOMES: [(&str, &str); 6] = [
    ("", "Any"),
    ("ok", "OK"),
    ("error", "Error"),
    ("truncated", "Truncated"),
    ("rejected", "Rejected"),
    ("cancelled", "Cancelled"),
];
const SOURCES: [(&str, &str); 5] = [
    ("", "Apps"),
    ("playground", "Playground"),
    ("replay", "Replays"),
    ("experiment", "Experiments"),
    ("judge", "Judges"),
];

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let query = &request.query;
    let names = || FILTERS.iter().map(|(name, ..)| *name).chain(["search", "outcome", "source"]);
    let route =
        query.added_to(UrlPath::to(&["calls"]), names().chain(["cursor"])).with("preview", Some(true));
    let calls = match request.get::<CallList>(route.with("limit", Some(50))).await {
        // A mistake in a filter is shown under the filters, where the user can fix it.
        Err(error) if matches!(error.status.as_u16(), 400 | 404) => Err(error),
        calls => Ok(calls?),
    };
    let fields = |filters: &[(&str, &str, &str)]| html! { @for (name, title, hint) in filters { (input(title, name, query.get(name), hint)) } };
    let is_filtered = names().any(|name| query.non_blank(name).is_some());
    let ids = Vec::from_iter(calls.iter().flat_map(|calls| &calls.page.data).rev().map(|call| call.id));
    let to_dataset = datasets::add_calls_card(request, &ids, "Add the calls on this page").await;
    let page = html! {
        (heading("Calls", "", html! { @if is_filtered { a.button href=(request.link(&["calls"])) { "Clear filters" } } }))
        (request.filters(html! {
            label.whole { "Search" input type="search" name="search" value=(query.get("search")) placeholder="Words, or a \"whole phrase\""; }
            (fields(&FILTERS[..3])) (select("Outcome", "outcome", query.get("outcome"), OUTCOMES)) (select("Source", "source", query.get("source"), SOURCES))
            button { "Filter" }
            details.more open[FILTERS[3..].iter().any(|(name, ..)| query.non_blank(name).is_some())] { summary { "More filters" } div.row { (fields(&FILTERS[3..])) } }
        }))
        @match calls {
            Err(error) => { (notice("bad", html! { (error.message) })) }
            Ok(CallList { page, searched }) => div.stack {
                @if let Some(searched) = &searched { (progress(request, searched, &page.next_cursor)) }
                @if !page.data.is_empty() {
                    div {
                        (table("Calls", &["Started", "Asked and answered", "Prompt and model", "Agent and user", ">Latency", ">Tokens", ">Cost"], html! { @for call in &page.data { (row(request, call)) } }))
                        (pager(request, &page.next_cursor))
                    }
                    (to_dataset)
                } @else if is_filtered {
                    (empty("No call matches.", html! { @if searched.is_some() { "A call must have every word." } @else { "A filter must match the whole value." } }))
                } @else {
                    (empty("There are no calls yet.", html! { a href=(request.link(&[""])) { "See how to send a call" } }))
                }
            },
        }
    };
    Ok(Reply::page("Calls", page))
}

fn progress(request: &ConsoleRequest<'_>, searched: &Searched, next_cursor: &Option<String>) -> Markup {
    html! {
        p.muted role="status" {
            "Searched " (counted(searched.call_count, "call")) @if let Some(back_to) = searched.back_to { ", back to " (time(back_to)) } ". "
            @match next_cursor {
                Some(cursor) => a href=(request.current_url(&[("cursor", cursor)])) { "Search older calls" },
                None => "There are no older calls with recorded text.",
            }
        }
    }
}

fn row(request: &ConsoleRequest<'_>, call: &CallView) -> Markup {
    let link = request.link(&["calls", &call.id.to_string()]);
    html! {
        tr {
            td { a href=(link) { (time(call.started_at)) } @if call.outcome != Outcome::Ok { div { (status_badge(&call.outcome)) } } }
            td.exchange { @match &call.preview {
                Some(preview) => { div { (first_chars(preview.asked(), PREVIEW_CHARS)) } div.muted { (first_chars(&preview.reply.readable(), PREVIEW_CHARS)) } }
                None => span.muted { @if call.erased { "Erased" } @else { "Not recorded" } },
            } }
            td.short {
                @if let Some(prompt) = &call.prompt { (prompt.name) span.muted { " v" (prompt.version) } }
                @else if call.fingerprint.is_some() { span.muted { "unregistered" } }
                div.muted.short { (or_empty(&call.model)) }
            }
            td.short { (or_empty(&call.agent)) div.muted.short { (or_empty(&call.user)) } }
            (cell(call.latency_ms, duration))
            td.number { (or_dash(call.input_tokens, count)) " in" div.muted { (or_dash(call.output_tokens, count)) " out" } }
            (cell(call.cost, money))
        }
    }
}
