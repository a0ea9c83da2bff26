//! The list of calls.

use maud::{Markup, html};

use super::datasets;
use crate::admin::api::views::{CallView, Page};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{cell, count, duration, money, time};
use crate::admin::console::parts::{
    empty, heading, input, notice, or_empty, pager, select, status_badge, table,
};
use crate::admin::console::request::ConsoleRequest;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;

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
    ("ok", "Ok"),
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
    let names = || FILTERS.iter().map(|(name, ..)| *name).chain(["outcome", "source"]);
    let route = names()
        .chain(["cursor"])
        .fold(UrlPath::to(&["calls"]), |route, name| route.with(name, query.non_blank(name)));
    let calls = match request.get::<Page<CallView>>(route.with("limit", Some(50))).await {
        // A mistake in a filter is shown under the filters, where the user can fix it.
        Err(error) if matches!(error.status.as_u16(), 400 | 404) => Err(error),
        calls => Ok(calls?),
    };
    let fields = |filters: &[(&str, &str, &str)]| html! { @for (name, title, hint) in filters { (input(title, name, query.get(name), hint)) } };
    let is_filtered = names().any(|name| query.non_blank(name).is_some());
    let ids = Vec::from_iter(calls.iter().flat_map(|calls| &calls.data).rev().map(|call| call.id));
    let to_dataset = datasets::add_calls_card(request, &ids, "Add the calls on this page").await;
    let page = html! {
        (heading("Calls", "", html! { @if is_filtered { a.button href=(request.link(&["calls"])) { "Clear the filters" } } }))
        (request.filters(html! {
            (fields(&FILTERS[..3])) (select("Outcome", "outcome", query.get("outcome"), OUTCOMES)) (select("Source", "source", query.get("source"), SOURCES))
            button { "Filter" }
            details.more open[FILTERS[3..].iter().any(|(name, ..)| query.non_blank(name).is_some())] { summary { "More filters" } div.row { (fields(&FILTERS[3..])) } }
        }))
        @match calls {
            Err(error) => { (notice("bad", html! { (error.message) })) }
            Ok(calls) if !calls.data.is_empty() => {
                (table("Calls", &["Started", "Outcome", "Prompt", "Model", "Agent", "User", ">Latency", ">In", ">Out", ">Cost"], html! { @for call in &calls.data { (row(request, call)) } }))
                (pager(request, &calls.next_cursor))
                (to_dataset)
            }
            Ok(_) if is_filtered => { (empty("No call matches.", html! { "A filter must match the whole value." })) }
            Ok(_) => { (empty("No call has come yet.", html! { a href=(request.link(&[""])) { "See how to send one" } })) }
        }
    };
    Ok(Reply::page("Calls", page))
}

fn row(request: &ConsoleRequest<'_>, call: &CallView) -> Markup {
    html! {
        tr {
            td { a href=(request.link(&["calls", &call.id.to_string()])) { (time(call.started_at)) } }
            td { (status_badge(&call.outcome)) }
            td.short {
                @if let Some(prompt) = &call.prompt { (prompt.name) span.muted { " v" (prompt.version) } }
                @else if call.fingerprint.is_some() { span.muted { "unregistered" } }
            }
            @for value in [&call.model, &call.agent, &call.user] { td.short { (or_empty(value)) } }
            (cell(call.latency_ms, duration)) (cell(call.input_tokens, count)) (cell(call.output_tokens, count)) (cell(call.cost, money))
        }
    }
}
