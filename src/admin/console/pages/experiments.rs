//! Experiments: the list, one experiment's scores, and its grid of items by versions.

use http::Method;
use maud::{Markup, html};

use crate::admin::api::views::{ExperimentOutput, ExperimentView, ItemResultView, Page, ResumeExperiment};
use crate::admin::console::layout::{Reply, no_such_page};
use crate::admin::console::parts::format::{cell, count, counted, duration, money, time};
use crate::admin::console::parts::{
    badge, card, diff, empty, heading, input, joined, notice, pager, status_badge, table,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::RunStatus;
use crate::domain::evaluation::{Comparison, Conclusion, decimal, signed};
use crate::domain::key::Permission;
use crate::domain::prompt::{Differ, Prompt};
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::json::as_text;
use crate::util::text::first_chars;
use crate::wire::conversation::turn;

/// A longer text is cut in the grid. An output's call has all of it.
const SHOWN_CHARS: usize = 2000;
/// How many of a prompt's newest experiments are searched for a version's results.
const SEARCHED_EXPERIMENTS: u32 = 100;

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let advice = html! { "Open a " a href=(request.link(&["prompts"])) { "prompt" } ", and start one on its Evaluate tab." };
    let page = html! {
        (heading("Experiments", "Versions of a prompt, run over a dataset and scored.", html! {}))
        (table_of(request, None).await?.unwrap_or_else(|| empty("There are no experiments yet.", advice)))
    };
    Ok(Reply::page("Experiments", page))
}

/// None if there are no experiments.
pub async fn table_of(request: &ConsoleRequest<'_>, prompt: Option<&Prompt>) -> Result<Option<Markup>> {
    let route = UrlPath::to(&["experiments"])
        .with("prompt", prompt.map(|prompt| prompt.id))
        .with("limit", Some(if prompt.is_some() { 10 } else { 30 }));
    let experiments: Page<ExperimentView> =
        request.get(route.with("cursor", request.query.non_blank("cursor"))).await?;
    let rows = html! {
        @for experiment in &experiments.data {
            tr {
                td { a href=(link(request, experiment)) { (time(experiment.created_at)) } }
                td { @if prompt.is_none() { (experiment.prompt_name) " " } (joined(experiment.versions.iter().map(|version| format!("v{}", version.version)))) }
                td { (experiment.dataset_name) } td { (status_badge(&experiment.status)) }
                td.wrap { @for comparison in &experiment.comparisons { div { (comparison.evaluator) " " (conclusion(comparison)) } }
                    @if let [only] = &experiment.versions[..] { @for (name, scores) in &only.scores { div { (name) " " b { (scores.mean.map_or("–".to_owned(), decimal)) } } } }
                }
                (cell(experiment.total_cost, money)) td { (experiment.created_by) }
            }
        }
    };
    let headings = ["Started", "Versions", "Dataset", "Status", "Result", ">Cost", "By"];
    Ok((!experiments.data.is_empty()).then(
        || html! { (table("Experiments", &headings, rows)) (pager(request, &experiments.next_cursor)) },
    ))
}

fn link(request: &ConsoleRequest<'_>, experiment: &ExperimentView) -> UrlPath {
    request.link(&["experiments", &experiment.id.unwrap_or_default().to_string()])
}

fn conclusion(comparison: &Comparison) -> Markup {
    let tone = match comparison.conclusion {
        Conclusion::Better => "good",
        Conclusion::Worse => "bad",
        Conclusion::NoClearDifference => "plain",
    };
    badge(tone, comparison.conclusion.words())
}

/// The newest finished experiment on each dataset that ran the version. Empty if the caller may not read experiments.
pub async fn latest_results(request: &ConsoleRequest<'_>, prompt: &Prompt, version: u32) -> Result<Markup> {
    if !request.may(Permission::ReadCalls) {
        return Ok(html! {});
    }
    let route = UrlPath::to(&["experiments"])
        .with("prompt", Some(prompt.id))
        .with("limit", Some(SEARCHED_EXPERIMENTS));
    let (mut experiments, mut datasets) =
        (request.get::<Page<ExperimentView>>(route).await?.data, std::collections::HashSet::new());
    experiments.retain(|experiment| {
        experiment.status == RunStatus::Done
            && experiment.versions.iter().any(|ran| ran.version == version)
            && datasets.insert(experiment.dataset_id)
    });
    let content = html! {
        @for experiment in experiments.iter().take(5) {
            p { a href=(link(request, experiment)) { "On " (experiment.dataset_name) } span.muted { " · " (time(experiment.created_at)) @if let Some(model) = &experiment.model { " · " (model) } } }
            (scores(experiment))
        }
        @if experiments.is_empty() {
            p.muted { "No experiment has scored this version. " a href=(request.prompt_link(prompt, &["evaluate"]).with("version", Some(version))) { "Evaluate this version" } }
        }
    };
    Ok(card(format!("Latest results of v{version}"), content))
}

fn scores(experiment: &ExperimentView) -> Markup {
    let rows = html! {
        @for evaluator in &experiment.evaluators { @for (index, version) in experiment.versions.iter().enumerate() {
            @let is_own = |comparison: &&Comparison| comparison.evaluator == evaluator.name && comparison.candidate == version.version;
            @if let Some(summary) = version.scores.get(&*evaluator.name) { tr {
                td.name { @if index == 0 { (evaluator.name) } } td { "v" (version.version) }
                td.number { b { (summary.mean.map_or("–".to_owned(), decimal)) } } td.muted { (summary.interval().unwrap_or_default()) }
                (cell(summary.count, count))
                td.number { @if summary.missing > 0 { (badge(if summary.has_too_many_missing() { "bad" } else { "warn" }, summary.missing)) } @else { "0" } }
                td { @if let Some(comparison) = experiment.comparisons.iter().find(is_own) { (conclusion(comparison)) " " span.muted { (comparison.difference_text().unwrap_or_default()) } }
                    @else if experiment.versions.len() > 1 { span.muted { "baseline" } } }
            } }
        } }
    };
    let headings =
        ["Evaluator", "Version", ">Mean", "95% interval", ">Scores", ">Missing", "Against the baseline"];
    html! { @if !experiment.evaluators.is_empty() { (table(&format!("Scores on {}", experiment.dataset_name), &headings, rows)) } }
}

pub async fn show(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    let experiment: ExperimentView = request.get(UrlPath::to(&["experiments", id])).await?;
    let route =
        UrlPath::to(&["experiments", id, "results"]).with("cursor", request.query.non_blank("cursor"));
    let results: Page<ItemResultView> = request.get(route.with("limit", Some(20))).await?;
    let totals = html! {
        @for version in &experiment.versions {
            tr {
                th scope="row" { "v" (version.version) }
                @for number in [version.call_count, version.totals.error_count, version.totals.input_tokens, version.totals.output_tokens] { (cell(number, count)) }
                (cell(version.totals.total_cost, money)) (cell(version.judge_cost, money)) (cell(version.totals.mean_latency_ms, duration))
            }
        }
    };
    let versions = Vec::from_iter(experiment.versions.iter().map(|version| format!("v{}", version.version)));
    let (headings, differ) =
        (Vec::from_iter(["Item"].into_iter().chain(versions.iter().map(String::as_str))), Differ::default());
    let all_link = request.link(&["prompts", &experiment.prompt_id.to_string(), "evaluate"]);
    let about = format!(
        "{}{}",
        versions.join(" and "),
        experiment.model.as_ref().map(|model| format!(", on {model}")).unwrap_or_default()
    );
    let page = html! {
        (heading(format!("{} on {}", experiment.prompt_name, experiment.dataset_name), &about, html! {
            a.button href=(all_link) { "View all experiments" }
            @if request.may(Permission::ManageTraffic) && experiment.status == RunStatus::Done { (controls(request, &experiment, id)) }
        }))
        div.stack #experiment data-refresh=[(experiment.status == RunStatus::Running).then_some(1)] {
            div.row.middle {
                (status_badge(&experiment.status))
                progress value=(experiment.done_count) max=(experiment.call_count) aria-label="Calls done" {}
                span { (experiment.done_count) " of " (counted(experiment.call_count, "call")) ", " (money(experiment.total_cost)) @if let Some(cap) = experiment.max_cost { " of at most " (money(cap)) } "." }
            }
            @if request.may(Permission::ManageTraffic) && experiment.status != RunStatus::Done { (controls(request, &experiment, id)) }
            @if let Some(error) = &experiment.error { (notice("bad", html! { (error) })) }
            @for warning in &experiment.warnings { (notice("warn", html! { (warning) })) }
            (scores(&experiment))
            (table("Totals", &["Version", ">Calls", ">Errors", ">Tokens in", ">Tokens out", ">Cost", ">Judges' cost", ">Mean latency"], totals))
            @if !results.data.is_empty() {
                p.muted { @if versions.len() > 1 { "Regressions come first. Words that differ from the baseline are marked." } @else { "The lowest scores come first." } }
                div.grid { (table("Items", &headings, html! { @for result in &results.data { (row(request, &experiment, result, &differ)) } })) }
            }
            (pager(request, &results.next_cursor))
        }
    };
    Ok(Reply::page("Experiment", page))
}

fn controls(request: &ConsoleRequest<'_>, experiment: &ExperimentView, id: &str) -> Markup {
    let fields = html! { div.row {
        @if experiment.status == RunStatus::Running { button.danger name="action" value="cancel" { "Cancel" } } @else {
            @if experiment.status != RunStatus::Done { (input("New cap, in $", "max_cost", "", "Unchanged")) button.primary name="action" value="resume" { "Resume" } }
            @else if experiment.versions.iter().any(|version| version.totals.error_count > 0 || version.scores.values().any(|scores| scores.missing > 0)) {
                button name="action" value="resume" { "Retry what failed" }
            }
            button.danger name="action" value="delete" data-confirm="The experiment and its outputs will be deleted." { "Delete" }
        }
    } };
    request.post_form(request.link(&["experiments", id]), fields)
}

fn shortened(text: &str) -> String {
    let start = first_chars(text, SHOWN_CHARS);
    format!("{start}{}", if start.len() < text.len() { "…" } else { "" })
}

fn row(
    request: &ConsoleRequest<'_>,
    experiment: &ExperimentView,
    result: &ItemResultView,
    differ: &Differ,
) -> Markup {
    let (item, baseline) = (&result.item, experiment.versions.first().map(|version| version.version));
    let readable = |output: &ExperimentOutput| shortened(&output.output.readable());
    let find = |version: Option<u32>, repeat: u32| {
        result.outputs.iter().find(|output| Some(output.version) == version && output.repeat == repeat)
    };
    // The baseline is marked where it differs from the first candidate.
    let marked = |output: &ExperimentOutput| {
        let is_baseline = Some(output.version) == baseline;
        let other =
            if is_baseline { experiment.versions.get(1).map(|version| version.version) } else { baseline };
        let has_text = |output: &ExperimentOutput| output.output.error.is_none();
        match find(other, output.repeat).filter(|other| has_text(other) && has_text(output)).map(readable) {
            None => html! { (readable(output)) },
            Some(other) if is_baseline => diff::marked_words(&readable(output), &other, differ).0,
            Some(other) => diff::marked_words(&other, &readable(output), differ).1,
        }
    };
    html! { tr {
        td { div.stack.tight {
            @if let Some(change) = result.change.filter(|change| *change != 0.0) { div { (badge(if change < 0.0 { "bad" } else { "good" }, signed(change))) } }
            @for (name, value) in item.variables.iter().take(8) { div { span.muted { (first_chars(name, 100)) ": " } (shortened(&as_text(value))) } }
            @if let Some(last) = item.messages.iter().flatten().next_back() { @let (role, text) = turn(&serde_json::json!(last)); div { span.muted { (role) ": " } (shortened(&text)) } }
            @if let Some(expected) = &item.expected { div { span.muted { "expected: " } (shortened(&as_text(expected))) } }
        } }
        @for version in &experiment.versions { td { div.stack.tight {
            @for output in result.outputs.iter().filter(|output| output.version == version.version) {
                @if output.output.error.is_some() { div { (badge("bad", "The call failed")) } }
                div.text.failure[output.output.error.is_some()] { (marked(output)) }
                @for (name, score) in output.scores.iter().filter(|_| output.output.error.is_none()) {
                    @let tone = match score.value { None => "warn", Some(1.0) => "good", Some(0.0) => "bad", _ => "plain" };
                    div { (badge(tone, format!("{name}: {}", score.value.map_or("no score".to_owned(), decimal)))) " " span.muted { (score.error.as_deref().or(score.reason.as_deref()).unwrap_or_default()) } }
                }
                div { a.muted href=(request.link(&["calls", &output.call_id.to_string()])) { "View the call" } }
            }
        } } }
    } }
}

pub async fn change(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    let (action, back) = (request.form.get("action"), request.link(&["experiments", id]));
    let route = UrlPath::to(&["experiments", id, action]);
    match action {
        "cancel" => {
            request.execute(Method::POST, route, &()).await.map(|()| Reply::redirect(back, "Cancelled."))
        }
        "resume" => {
            let body = ResumeExperiment { max_cost: request.form.number("max_cost")? };
            request.execute(Method::POST, route, &body).await.map(|()| Reply::redirect(back, "Resumed."))
        }
        "delete" => {
            request.execute(Method::DELETE, UrlPath::to(&["experiments", id]), &()).await?;
            Ok(Reply::redirect(request.link(&["experiments"]), "Deleted the experiment."))
        }
        _ => Err(no_such_page()),
    }
}
