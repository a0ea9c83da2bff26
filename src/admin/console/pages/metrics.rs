//! A prompt's metrics, version by version.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use maud::{Markup, html};

use super::prompt::{api_path, badges, prompt_page};
use crate::admin::api::views::{CallMetrics, Page, Point};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::chart::{Kind, Line, MAX_LINES, Timeline};
use crate::admin::console::parts::format::{
    cell, count, decimal, duration, error_rate, mean_cost, money, or_dash, percent, ratio,
};
use crate::admin::console::parts::{empty, table};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::prompt::{LabelEvent, LabelTarget, Prompt};
use crate::util::error::Result;

const MAX_SCORES: usize = 6;

pub async fn show(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let mut timeline = Timeline::read(request, api_path(prompt, &["metrics", "series"])).await?;
    let history: Page<LabelEvent> = request.get(api_path(prompt, &["label-history"])).await?;
    let mark = |event: &LabelEvent| {
        let target = LabelTarget::describe(event.to_version, &event.to_split);
        (event.created_at, format!("{} → {target}, by {}", event.label, event.actor))
    };
    timeline.marks = history.data.iter().map(mark).collect();
    let versions = &timeline.series.versions;
    let scores: BTreeSet<&String> = versions.iter().flat_map(|point| point.metrics.scores.keys()).collect();
    let scores: Vec<&str> = scores.into_iter().take(MAX_SCORES).map(String::as_str).collect();
    let (labelled, mut drawn) = (prompt.labelled_versions(), Vec::from_iter(versions));
    drawn.sort_by_key(|point| {
        Reverse((
            point.version.is_some_and(|number| labelled.contains(&number)),
            point.metrics.totals.call_count,
        ))
    });
    drawn.truncate(MAX_LINES);
    drawn.sort_by_key(|point| Reverse(point.version));
    let chart =
        |title: &str, kind: Kind, format: fn(f64) -> String, value: &dyn Fn(&CallMetrics) -> Option<f64>| {
            let lines = drawn.iter().map(|point| Line {
                name: format!("v{}", point.version.unwrap_or_default()),
                version: point.version,
                value,
            });
            timeline.chart(title, kind, format, &lines.collect::<Vec<_>>())
        };
    let content = html! {
        div.row.end { (timeline.periods(request)) }
        div.stack #metrics data-refresh="15" {
            @if versions.is_empty() {
                (empty("No call has used this prompt in this period.", html! { "Send a call that names it, or choose a longer period. The playground and replays do not count here." }))
            } @else {
                (by_version(prompt, versions, &scores))
                div.columns {
                    (chart(&format!("Calls {}", timeline.axis().per_step()), Kind::Sum, decimal, &|point| Some(point.totals.call_count as f64)))
                    (chart("Error rate", Kind::Level, percent, &|point| error_rate(&point.totals)))
                    (chart("Median latency", Kind::Level, duration, &|point| Some(point.latency_ms?.p50)))
                    (chart("Tokens per call", Kind::Level, decimal, &|point| ratio(point.totals.total_tokens, point.totals.call_count)))
                    (chart("Cost per call", Kind::Level, money, &|point| mean_cost(&point.totals)))
                    @for name in &scores { (chart(&format!("Score: {name}"), Kind::Level, decimal, &|point| Some(point.scores.get(*name)?.mean))) }
                }
                (timeline.caveat())
                @if drawn.len() < versions.len() { p.muted { "The charts have the labelled and the busiest versions, " (drawn.len()) " of " (versions.len()) "." } }
            }
        }
    };
    Ok(prompt_page(request, prompt, "metrics", content))
}

fn by_version(prompt: &Prompt, versions: &[Point], scores: &[&str]) -> Markup {
    let score_headings: Vec<_> = scores.iter().map(|name| format!("> {name}")).collect();
    let headings = ["Version", ">Calls", ">Error rate", ">Median latency", ">p95", ">Tokens", ">Cost"]
        .into_iter()
        .chain(score_headings.iter().map(String::as_str));
    let rows = html! {
        @for Point { version, metrics, .. } in versions {
            @let (number, totals) = (version.unwrap_or_default(), &metrics.totals);
            tr {
                td { b { "v" (number) } @if let Some(version) = prompt.version(number) { " " (badges(prompt, version)) } }
                (cell(totals.call_count, count)) (cell(error_rate(totals), percent))
                (cell(metrics.latency_ms.map(|latency| latency.p50), duration))
                (cell(metrics.latency_ms.map(|latency| latency.p95), duration))
                (cell(totals.total_tokens, count)) (cell(totals.total_cost, money))
                @for score in scores.iter().map(|name| metrics.scores.get(*name)) {
                    td.number {
                        (or_dash(score.map(|score| score.mean), decimal))
                        @if let Some((low, high)) = score.and_then(|score| score.low.zip(score.high)) {
                            div.muted { (decimal(low)) " to " (decimal(high)) }
                        }
                    }
                }
            }
        }
    };
    table("Versions", &headings.collect::<Vec<_>>(), rows)
}
