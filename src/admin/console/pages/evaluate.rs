//! A prompt's Evaluate tab: its experiments, its live scoring and its gates.

use http::Method;
use maud::{Markup, html};
use serde_json::json;

use super::prompt::{api_path, prompt_page, version, version_select};
use super::{evaluators, experiments};
use crate::admin::api::views::{
    EvaluatorView, ExperimentView, GateView, LiveScoringView, NewGate, Page, SetLiveScoring, StartExperiment,
    VersionOrLabel,
};
use crate::admin::console::layout::{Reply, no_such_page};
use crate::admin::console::parts::format::{cell, count, money, percent};
use crate::admin::console::parts::{card, hidden, input, label, notice, or_empty, select, table};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::dataset::Dataset;
use crate::domain::key::Permission;
use crate::domain::prompt::Prompt;
use crate::net::url_path::UrlPath;
use crate::util::error::{Error, Result};

/// What the forms offer.
struct Choices {
    datasets: Vec<Dataset>,
    evaluators: Vec<EvaluatorView>,
}

impl Choices {
    fn dataset(&self) -> Markup {
        select("Dataset", "dataset", "", self.datasets.iter().map(|dataset| (&dataset.name, &dataset.name)))
    }

    fn evaluator(&self) -> Markup {
        select(
            "Evaluator",
            "evaluator",
            "",
            self.evaluators.iter().map(|evaluator| (&evaluator.name, &evaluator.name)),
        )
    }

    /// Says what must be made first, if anything.
    fn missing(&self, request: &ConsoleRequest<'_>, needs_dataset: bool) -> Option<Markup> {
        let (no_dataset, no_evaluator) =
            (needs_dataset && self.datasets.is_empty(), self.evaluators.is_empty());
        (no_dataset || no_evaluator).then(|| {
            html! { p {
                "First create "
                @if no_dataset { a href=(request.link(&["datasets"])) { "a dataset" } }
                @if no_dataset && no_evaluator { " and " }
                @if no_evaluator { a href=(request.link(&["evaluators"])) { "an evaluator" } }
                "."
            } }
        })
    }
}

pub async fn show(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let datasets = request.get::<Page<_>>(UrlPath::to(&["datasets"]).with("limit", Some(1000))).await?.data;
    let choices = Choices { datasets, evaluators: evaluators::all(request).await? };
    let (listed, form) =
        (experiments::table_of(request, Some(prompt)).await?, experiment_form(request, prompt, &choices)?);
    let content = html! {
        (card("Experiments", html! {
            p.muted { "An experiment runs versions over a dataset, and scores their outputs. It does not count in production metrics." }
            @if request.may(Permission::ManageTraffic) { (choices.missing(request, true).unwrap_or(form)) }
            (listed.unwrap_or_default())
        }))
        (card("Live scoring", live_scoring(request, prompt, &choices).await?))
        (card("Gates", gates(request, prompt, &choices).await?))
    };
    Ok(prompt_page(request, prompt, "evaluate", content))
}

fn experiment_form(request: &ConsoleRequest<'_>, prompt: &Prompt, choices: &Choices) -> Result<Markup> {
    let candidate = version(prompt, request.query.non_blank("version"))?.number;
    let released = prompt.labels.get("production").map(|state| state.target.version);
    let earlier =
        prompt.versions.iter().rev().find(|version| version.is_active && version.number < candidate);
    let baseline = released.filter(|number| *number != candidate).or(earlier.map(|version| version.number));
    let fields = html! {
        div.row {
            (version_select("Baseline", "baseline", prompt, baseline.unwrap_or(candidate))) (version_select("Candidate", "version", prompt, candidate))
            (choices.dataset()) (input("Model", "model", "", "Each version's own"))
            (input("Repeats", "repeats", "1", "")) (input("Cost cap, in $", "max_cost", "", "No cap"))
        }
        fieldset.row.middle {
            legend { "Evaluators" }
            @for evaluator in &choices.evaluators { label.check { input type="checkbox" name="evaluator" value=(evaluator.name) checked[choices.evaluators.len() == 1]; (evaluator.name) } }
        }
        div { button.primary { "Estimate the cost" } }
    };
    Ok(request.post_form(request.prompt_link(prompt, &["evaluate", "start"]), fields))
}

async fn live_scoring(request: &ConsoleRequest<'_>, prompt: &Prompt, choices: &Choices) -> Result<Markup> {
    let settings: Page<LiveScoringView> = request.get(api_path(prompt, &["evaluators"])).await?;
    let (may_change, action) =
        (request.may(Permission::ManageTraffic), |name| request.prompt_link(prompt, &["evaluate", name]));
    let rows = html! {
        @for LiveScoringView { evaluator, sample, daily_budget, today, .. } in &settings.data {
            tr {
                td { a.name href=(request.link(&["evaluators", evaluator])) { (evaluator) } }
                (cell(*sample, percent)) (cell(*daily_budget, money)) (cell(today.cost, money))
                @for number in [today.scored_count, today.failed_count, today.skipped_count] { (cell(number, count)) }
                td.wrap.muted { (or_empty(&today.last_error)) }
                td { @if may_change { div.row.end { (request.post_form(action("stop-scoring"), html! { (hidden("evaluator", evaluator)) button aria-label={ "Stop " (evaluator) } { "Stop" } })) } } }
            }
        }
    };
    let fields = html! { div.row { (choices.evaluator()) (input("Share of calls, in %", "percent", "10", "")) (input("Daily budget, in $", "daily_budget", "", "No budget")) button { "Score live calls" } } };
    let headings = [
        "Evaluator",
        ">Share",
        ">Daily budget",
        ">Cost today",
        ">Scored",
        ">Failed",
        ">Skipped",
        "Last error",
        "_Actions",
    ];
    Ok(html! {
        p.muted { "An evaluator scores a share of the calls after they end. A rollout's guard can watch the score, and withdraw a bad version." }
        @if !settings.data.is_empty() { (table("Live scoring", &headings, rows)) }
        @if may_change { (choices.missing(request, false).unwrap_or_else(|| request.post_form(action("score"), fields))) }
    })
}

async fn gates(request: &ConsoleRequest<'_>, prompt: &Prompt, choices: &Choices) -> Result<Markup> {
    let mut gates = Vec::<GateView>::new();
    for name in prompt.gates.keys() {
        gates.push(request.get(api_path(prompt, &["labels", name, "gate"])).await?);
    }
    let (may_change, action) =
        (request.may(Permission::Administer), |name| request.prompt_link(prompt, &["evaluate", name]));
    let rows = html! {
        @for view in &gates {
            tr {
                td { (label(&view.label)) }
                td.wrap { (view.gate) @for warning in &view.warnings { div.muted { (warning) } } }
                td { (view.gate.updated_by) }
                td { @if may_change { div.row.end { (request.post_form(action("remove-gate"), html! {
                    (hidden("label", &view.label)) button aria-label={ "Remove the gate of " (view.label) } data-confirm={ "Any version can then be put behind " (view.label) "." } { "Remove" }
                })) } } }
            }
        }
    };
    let fields = html! { div.row { (input("Label", "label", "production", "")) (choices.dataset()) (choices.evaluator()) (input("Lowest mean score", "min", "0.9", "")) (input("Required model", "model", "", "Any")) button { "Set the gate" } } };
    Ok(html! {
        p.muted { "With a gate, a label can move to a version only after an experiment has scored that version well enough. Only admins can set a gate." }
        @if !gates.is_empty() { (table("Gates", &["Label", "A new version needs", "Set by", "_Actions"], rows)) }
        @if may_change { (choices.missing(request, true).unwrap_or_else(|| request.post_form(action("gate"), fields))) }
    })
}

pub async fn change(request: &ConsoleRequest<'_>, prompt: &Prompt, action: &str) -> Result<Reply> {
    let form = &request.form;
    let (scoring, gate) = (
        api_path(prompt, &["evaluators", form.get("evaluator")]),
        api_path(prompt, &["labels", form.get("label").trim(), "gate"]),
    );
    let (message, warnings) = match action {
        "start" => return start(request, prompt).await,
        "score" => {
            let share = form.number("percent")?.filter(|percent| (0.0..=100.0).contains(percent));
            let share: f64 =
                share.ok_or_else(|| Error::invalid("The share is a percentage, from 0 to 100."))?;
            let body = SetLiveScoring { sample: share / 100.0, daily_budget: form.number("daily_budget")? };
            (
                "Live scoring is on.",
                request.send::<LiveScoringView>(Method::PUT, scoring, &body).await?.warnings,
            )
        }
        "stop-scoring" => request
            .execute(Method::DELETE, scoring, &())
            .await
            .map(|()| ("Live scoring has stopped.", Vec::new()))?,
        "gate" => {
            let min = form
                .number("min")?
                .ok_or_else(|| Error::invalid("Give the lowest mean score that passes."))?;
            let body = NewGate {
                dataset: form.parsed("dataset")?,
                evaluator: form.parsed("evaluator")?,
                min,
                model: form.string("model"),
            };
            request.execute(Method::PUT, gate, &body).await.map(|()| ("The gate is set.", Vec::new()))?
        }
        "remove-gate" => {
            request.execute(Method::DELETE, gate, &()).await.map(|()| ("The gate is removed.", Vec::new()))?
        }
        _ => return Err(no_such_page()),
    };
    Ok(Reply::redirect(
        request.prompt_link(prompt, &["evaluate"]),
        format!("{message} {}", warnings.join(" ")).trim_end(),
    ))
}

/// An experiment starts only after the user has seen the estimate for these exact fields.
async fn start(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let form = &request.form;
    let mut versions = vec![form.get("baseline"), form.get("version")];
    versions.dedup();
    let mut body = StartExperiment {
        prompt: prompt.id.to_string(),
        versions: versions.into_iter().map(|number| VersionOrLabel::Text(number.to_owned())).collect(),
        dataset: form.parsed("dataset")?,
        evaluators: form
            .0
            .iter()
            .filter(|(name, _)| name == "evaluator")
            .map(|(_, value)| value.clone())
            .collect(),
        model: form.string("model"),
        repeats: form.number("repeats")?,
        max_cost: form.number("max_cost")?,
        ..StartExperiment::default()
    };
    let wanted = json!(body).to_string();
    body.dry_run = Some(form.get("agreed") != wanted);
    let experiment: ExperimentView = request.send(Method::POST, UrlPath::to(&["experiments"]), &body).await?;
    if let Some(id) = experiment.id {
        return Ok(Reply::redirect(request.link(&["experiments", &id.to_string()]), ""));
    }
    let plan = html! {
        (notice("plain", html! { (experiment.estimate()) @if body.evaluators.is_empty() { " No evaluator is chosen, so there will be no scores." } }))
        @for warning in &experiment.warnings { (notice("warn", html! { (warning) })) }
        div { button.primary name="agreed" value=(wanted) { "Start the experiment" } }
    };
    Ok(Reply::page("Experiment", plan))
}
