//! The first page: traffic over time, and what needs someone's attention.

use http::Method;
use maud::{Markup, html};
use serde_json::json;

use super::{approvals, intercept, rollouts, unpriced};
use crate::admin::api::views::{CallMetrics, Dimension, Group, Page, Rollout, Usage};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::chart::{Kind, Line, Timeline};
use crate::admin::console::parts::format::{
    cell, count, counted, decimal, duration, error_rate, mean_cost, money, or_dash, percent, ratio, tile,
};
use crate::admin::console::parts::{card, heading, snippets, table};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::Outcome;
use crate::domain::key::Permission;
use crate::net::url_path::UrlPath;
use crate::proxy::Route;
use crate::util::error::Result;

pub async fn show(request: &ConsoleRequest<'_>) -> Result<Reply> {
    if !request.may(Permission::ReadCalls) {
        return Ok(Reply::redirect(request.link(&["prompts"]), ""));
    }
    let timeline = Timeline::read(request, UrlPath::to(&["usage", "series"])).await?;
    let running: Page<Rollout> = request.get(UrlPath::to(&["rollouts"]).with("limit", Some(20))).await?;
    let waiting = approvals::pending(request, None).await?;
    let is_new = timeline.series.totals.totals.call_count == 0
        && request.get::<Usage>(UrlPath::to(&["usage"])).await?.totals.call_count == 0;
    let usage = |group_by: &str| {
        UrlPath::to(&["usage"]).with("group_by", Some(group_by)).with("from", Some(timeline.series.from))
    };
    let (kinds, usage): (Usage, Usage) =
        (request.get(usage("prompt,endpoint,outcome")).await?, request.get(usage("prompt")).await?);
    let unpriced = unpriced::card_since(request, timeline.series.from).await?;
    let drift = intercept::drift_notices(request).await?;
    let page = html! {
        (heading("Overview", "", html! { @if !is_new { (timeline.periods(request)) } }))
        div.stack #traffic data-refresh=(if is_new { 3 } else { 15 }) {
            @if is_new { (first_call(request)) } @else { (tiles(request, &timeline.series.totals, &kinds.groups)) (charts(&timeline)) }
            (drift) (waiting)
            @if !running.data.is_empty() { (card("Running rollouts", rollouts::summary(request, &running.data))) }
            (busiest(request, &usage))
            (unpriced)
        }
    };
    Ok(Reply::page("Overview", page))
}

fn first_call(request: &ConsoleRequest<'_>) -> Markup {
    let chat_request =
        json!({"model": "echo", "messages": [{"role": "system", "content": "You are a helpful assistant."}]});
    let content = html! {
        p { "Point an OpenAI client at " code { (request.site.address.gateway_url()) "/v1" } ", and change nothing else. The model " code { "echo" } " needs no provider. This page fills in when the first call ends." }
        p.muted {
            "Set " code { "PROMPTGATE_API_KEY" } " to a gateway key. "
            @if request.may(Permission::Administer) { a href=(request.link(&["keys"])) { "Create one" } ", or run " code { "promptgate admin-key" } " on the gateway's machine." } @else { "Ask an admin for one." }
        }
        (snippets::of(&request.site.address.gateway_url(), &chat_request))
        @if request.may(Permission::WritePrompts) { p { "Or " a href=(request.link(&["new-prompt"])) { "write your first prompt" } "." } }
    };
    card("Send your first call", content)
}

/// `groups` are by prompt, endpoint and outcome.
fn tiles(request: &ConsoleRequest<'_>, metrics: &CallMetrics, groups: &[Group]) -> Markup {
    let calls = |is_counted: &dyn Fn(&Group) -> bool| -> i64 {
        groups.iter().filter(|group| is_counted(group)).map(|group| group.totals.call_count).sum()
    };
    let has_outcome =
        |group: &Group, outcome: Outcome| group.text(Dimension::Outcome) == Some(outcome.name());
    let can_have_prompt = |group: &Group| {
        !has_outcome(group, Outcome::Rejected)
            && group.text(Dimension::Endpoint).is_some_and(|endpoint| {
                Route::find(&Method::POST, endpoint).is_ok_and(|route| route.generation_dialect().is_some())
            })
    };
    let unregistered = calls(&|group| can_have_prompt(group) && group.text(Dimension::Prompt).is_none());
    let failures = [Outcome::Error, Outcome::Truncated, Outcome::Rejected]
        .map(|outcome| (outcome.name(), calls(&|group| has_outcome(group, outcome))));
    let describe = |outcome: &str, calls: i64| {
        if outcome == "error" {
            counted(calls, outcome)
        } else {
            format!("{} {outcome}", count(calls as f64))
        }
    };
    let failures = html! {
        @for (outcome, calls) in failures.into_iter().filter(|(_, calls)| *calls > 0) {
            a href=(request.link(&["calls"]).with("outcome", Some(outcome))) { (describe(outcome, calls)) } " "
        }
    };
    let totals = &metrics.totals;
    let (median, p95) = metrics.latency_ms.map(|latency| (latency.p50, latency.p95)).unzip();
    let discover = html! { a href=(request.link(&["discovery"])) { (counted(unregistered, "call")) } " with no registered prompt" };
    html! {
        dl.tiles {
            (tile("Calls", or_dash(totals.call_count, count), html! { (or_dash(totals.total_tokens, count)) " tokens" }))
            (tile("Error rate", or_dash(error_rate(totals), percent), failures))
            (tile("Cost", or_dash(totals.total_cost, money), html! { (or_dash(mean_cost(totals), money)) " per call" }))
            (tile("Median latency", or_dash(median, duration), html! { "p95 " (or_dash(p95, duration)) }))
            (tile("Unregistered", or_dash(ratio(unregistered, calls(&can_have_prompt)), percent), discover))
        }
    }
}

fn charts(timeline: &Timeline) -> Markup {
    let line = |name: &str, value| Line { name: name.to_owned(), version: None, value };
    let per_step = timeline.axis().per_step();
    html! {
        div.columns {
            (timeline.chart(&format!("Calls {per_step}"), Kind::Sum, decimal, &[line("", &|point| Some(point.totals.call_count as f64))]))
            (timeline.chart("Error rate", Kind::Level, percent, &[line("", &|point| error_rate(&point.totals))]))
            (timeline.chart(&format!("Cost {per_step}"), Kind::Sum, money, &[line("", &|point| point.totals.total_cost)]))
            (timeline.chart("Latency", Kind::Level, duration, &[
                line("median", &|point| Some(point.latency_ms?.p50)),
                line("p95", &|point| Some(point.latency_ms?.p95)),
            ]))
        }
        (timeline.caveat())
    }
}

fn busiest(request: &ConsoleRequest<'_>, usage: &Usage) -> Markup {
    let prompts =
        usage.groups.iter().filter_map(|group| Some((group.text(Dimension::Prompt)?, &group.totals)));
    let prompts: Vec<_> = prompts.take(8).collect();
    let rows = html! {
        @for (name, totals) in &prompts {
            tr {
                td { a href=(request.link(&["prompts", name, "metrics"])) { (name) } }
                (cell(totals.call_count, count)) (cell(error_rate(totals), percent))
                (cell(totals.total_tokens, count)) (cell(totals.total_cost, money))
            }
        }
    };
    let (title, headings) = ("Busiest prompts", ["Prompt", ">Calls", ">Error rate", ">Tokens", ">Cost"]);
    html! { @if !prompts.is_empty() { (card(title, table(title, &headings, rows))) } }
}
