//! Cost, tokens and errors by model, key, agent, user or prompt, and the keys' budgets.

use http::Method;
use maud::{Markup, html};
use serde_json::Value;

use crate::admin::api::views::{Dimension, Group, Usage};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::chart::{Plot, TimeAxis};
use crate::admin::console::parts::format::{
    cell, count, decimal, error_rate, mean_cost, money, or_dash, percent, tile,
};
use crate::admin::console::parts::{card, empty, heading, table, tabs};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::{TotalsView, dollars};
use crate::domain::key::Permission;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::text::name_of;
use crate::util::time::{DAY_MS, HOUR_MS, Time};

const DIMENSIONS: [(Dimension, &str); 5] = [
    (Dimension::Model, "Model"),
    (Dimension::Key, "Key"),
    (Dimension::Agent, "Agent"),
    (Dimension::User, "User"),
    (Dimension::Prompt, "Prompt"),
];
/// In whole UTC days, which the rollups cover.
const PERIODS: [(i64, &str); 4] = [(1, "Today"), (7, "7 days"), (30, "30 days"), (90, "90 days")];
const TABLE_ROWS: u32 = 50;
const CHART_GROUPS: u32 = 5;

struct Selection {
    dimension: Dimension,
    title: &'static str,
    days: i64,
}

impl Selection {
    fn of(request: &ConsoleRequest<'_>) -> Self {
        let chosen =
            DIMENSIONS.into_iter().find(|(dimension, _)| name_of(dimension) == request.query.get("by"));
        let (dimension, title) = chosen.unwrap_or(DIMENSIONS[0]);
        let days = PERIODS
            .into_iter()
            .map(|(days, _)| days)
            .find(|days| days.to_string() == request.query.get("days"));
        Self { dimension, title, days: days.unwrap_or(30) }
    }

    fn axis(&self) -> TimeAxis {
        let (now, step_ms) = (Time::now(), if self.days == 1 { HOUR_MS } else { DAY_MS });
        TimeAxis {
            from: now.day().plus_days(1 - self.days),
            to: Time(now.floor(step_ms).0 + step_ms),
            step_ms,
        }
    }

    fn step(&self) -> Dimension {
        if self.days == 1 { Dimension::Hour } else { Dimension::Day }
    }

    fn route(&self, segments: &[&str], is_by_step: bool) -> UrlPath {
        let step = if is_by_step { format!(",{}", name_of(&self.step())) } else { String::new() };
        let route = UrlPath::to(segments).with("group_by", Some(name_of(&self.dimension) + &step));
        route.with("from", Some(self.axis().from)).with("sort", Some("cost"))
    }

    fn name<'a>(&self, group: &'a Group) -> Option<&'a str> {
        group.text(self.dimension)
    }

    fn no_name(&self) -> String {
        format!("No {}", name_of(&self.dimension))
    }
}

pub async fn show(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let selection = Selection::of(request);
    let (usage, steps): (Usage, Usage) = tokio::try_join!(
        request.get(selection.route(&["usage"], false).with("top", Some(TABLE_ROWS))),
        request.get(selection.route(&["usage"], true).with("top", Some(CHART_GROUPS))),
    )?;
    let by_step = UrlPath::to(&["usage"]).with("group_by", Some(name_of(&selection.step())));
    let all: Usage = request.get(by_step.with("from", Some(selection.axis().from))).await?;
    let budgets = budgets(request).await?;
    let periods = PERIODS.map(|(days, name)| {
        (name, request.current_url(&[("days", &days.to_string())]), days == selection.days)
    });
    let dimensions = DIMENSIONS.map(|(dimension, name)| {
        (name, request.current_url(&[("by", &name_of(&dimension))]), dimension == selection.dimension)
    });
    let csv = request
        .link(&["usage", "csv"])
        .with("by", Some(name_of(&selection.dimension)))
        .with("days", Some(selection.days));
    let page = html! {
        (heading("Usage", "Your apps' calls. Days are in UTC.", html! {
            div.segments { (tabs("Period", periods)) }
            @if usage.totals.call_count > 0 { a.button href=(csv) download="usage.csv" { "Download CSV" } }
        }))
        div.stack {
            @if usage.totals.call_count == 0 {
                (empty("There are no calls in this period.", html! { a href=(request.link(&[""])) { "See how to send a call" } }))
            } @else {
                (tiles(&usage.totals))
                div { (tabs("Group by", dimensions)) (charts(&selection, &usage, &steps, &all)) }
                (groups(request, &selection, &usage))
            }
            (budgets)
        }
    };
    Ok(Reply::page("Usage", page))
}

pub async fn export(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let route = Selection::of(request).route(&["usage", "export", "csv"], true);
    request.site.api.respond(&request.caller, Method::GET, &route, &Value::Null).await.map(Reply::download)
}

fn tiles(totals: &TotalsView) -> Markup {
    let unpriced = totals.call_count - totals.priced_count;
    html! {
        dl.tiles {
            (tile("Cost", or_dash(totals.total_cost, money), html! { (or_dash(mean_cost(totals), money)) " per call" }))
            (tile("Calls", or_dash(totals.call_count, count), html! { @if unpriced > 0 { (or_dash(unpriced, count)) " with unknown cost" } }))
            (tile("Tokens", or_dash(totals.total_tokens, count), html! { (or_dash(totals.input_tokens, count)) " in, " (or_dash(totals.output_tokens, count)) " out" }))
            (tile("Error rate", or_dash(error_rate(totals), percent), html! { (or_dash(totals.error_count, count)) " failed" }))
        }
    }
}

/// `steps` are by name and time, and `all` only by time.
fn charts(selection: &Selection, usage: &Usage, steps: &Usage, all: &Usage) -> Markup {
    let axis = selection.axis();
    let chart = |title: &str, format, value: fn(&TotalsView) -> f64| {
        let point = |step: &Group| Some((Time::parse(step.text(selection.step())?)?, value(&step.totals)));
        let plot = |group: &Group| {
            let name = selection.name(group);
            let values =
                steps.groups.iter().filter(|step| selection.name(step) == name).filter_map(point).collect();
            Plot { name: name.map_or_else(|| selection.no_name(), str::to_owned), values }
        };
        let mut plots = Vec::from_iter(usage.groups.iter().take(CHART_GROUPS as usize).map(plot));
        if usage.groups.len() > plots.len() {
            let rest = |(time, total): (Time, f64)| {
                (time, total - plots.iter().filter_map(|plot| plot.values.get(&time)).sum::<f64>())
            };
            plots.push(Plot {
                name: "Others".to_owned(),
                values: all.groups.iter().filter_map(point).map(rest).collect(),
            });
        }
        axis.bars(&format!("{title} {}", axis.per_step()), format, &plots)
    };
    html! {
        div.columns {
            (chart("Cost", money, |totals| totals.total_cost.unwrap_or(0.0)))
            (chart("Tokens", decimal, |totals| totals.total_tokens as f64))
            (chart("Calls", decimal, |totals| totals.call_count as f64))
            (chart("Errors", decimal, |totals| totals.error_count as f64))
        }
    }
}

fn groups(request: &ConsoleRequest<'_>, selection: &Selection, usage: &Usage) -> Markup {
    let filter = name_of(&selection.dimension);
    let share =
        |totals: &TotalsView| Some(totals.total_cost? / usage.totals.total_cost.filter(|cost| *cost > 0.0)?);
    let rows = html! {
        @for group in &usage.groups {
            @let totals = &group.totals;
            tr {
                td.short { @match selection.name(group) {
                    Some(name) if selection.dimension == Dimension::Prompt && request.prompt(name).is_err() => (name),
                    Some(name) => a href=(request.link(&["calls"]).with(&filter, Some(name)).with("from", Some(selection.axis().from))) { (name) },
                    None => span.muted { (selection.no_name()) },
                } }
                (cell(totals.total_cost, money)) (cell(share(totals), percent)) (cell(totals.call_count, count))
                (cell(totals.input_tokens, count)) (cell(totals.output_tokens, count)) (cell(error_rate(totals), percent))
            }
        }
    };
    html! {
        (table("Usage", &[selection.title, ">Cost", ">Share of cost", ">Calls", ">Tokens in", ">Tokens out", ">Error rate"], rows))
        @if usage.truncated { p.muted { "These are the " (TABLE_ROWS) " that cost most. The CSV file has them all." } }
    }
}

/// Only admins may know of keys.
async fn budgets(request: &ConsoleRequest<'_>) -> Result<Markup> {
    if !request.may(Permission::Administer) {
        return Ok(html! {});
    }
    let (services, now, mut budgets) = (request.services(), Time::now(), Vec::new());
    let (keyring, spend) =
        (services.registry.keyring(), services.store.key_spend([now.day(), now.month()]).await?);
    for key in
        keyring.keys().filter(|key| key.revoked_at.is_none() && key.project == *request.caller.project())
    {
        let [today, month] =
            spend.iter().find(|(id, _)| *id == key.id).map_or([0; 2], |(_, costs)| *costs).map(dollars);
        budgets.extend(key.limits.daily_budget.map(|budget| (&key.name, "Today", today, budget)));
        budgets.extend(key.limits.monthly_budget.map(|budget| (&key.name, "This month", month, budget)));
    }
    budgets.sort_by(|a, b| (b.2 / b.3).total_cmp(&(a.2 / a.3)));
    let rows = html! {
        @for (name, period, spent, budget) in &budgets {
            @let share = if *budget > 0.0 { spent / budget } else { 1.0 };
            tr {
                td.short { (name) } td { (period) } (cell(*spent, money)) (cell(*budget, money))
                td { meter value=(share) low="0.8" high="0.99" optimum="0" aria-label={ "Budget of " (name) } {} " " (percent(share)) }
            }
        }
    };
    Ok(card(
        "Budgets",
        html! {
            @if budgets.is_empty() { p.muted { "No key of this project has a budget. Set one on the " a href=(request.link(&["keys"])) { "Keys" } " page." } }
            @else { (table("Budgets", &["Key", "Period", ">Spent", ">Budget", "Used"], rows)) }
        },
    ))
}
