//! Starting a split, and watching one.

use maud::{Markup, html};

use crate::admin::api::views::Rollout;
use crate::admin::console::parts::format::{decimal, duration, money, percent, time};
use crate::admin::console::parts::{card, hidden, input, joined, label, select, status_badge, table};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::domain::prompt::{Evidence, LabelTarget, Metric, Prompt, VersionStats};

/// A score's direction follows the space.
const GUARDS: [(&str, &str); 6] = [
    ("error_rate", "Error rate"),
    ("latency", "Latency"),
    ("cost", "Cost"),
    ("score higher", "Score, high is good"),
    ("score lower", "Score, low is good"),
    ("", "No guard"),
];

/// The fields default to the running split's settings.
pub fn start_fields(now: Option<&LabelTarget>, version: u32) -> Markup {
    let guard = now.and_then(|target| target.split.as_ref()?.guard.as_ref());
    let (metric, score) = match guard.map(|guard| (&guard.metric, guard.prefers_higher())) {
        Some((Metric::Score(name), prefers_higher)) => {
            (GUARDS[if prefers_higher { 3 } else { 4 }].0.to_owned(), &**name)
        }
        other => (other.map_or(&Metric::ErrorRate, |(metric, _)| metric).to_string(), ""),
    };
    let tolerance = guard
        .and_then(|guard| Some(guard.tolerance? * if score.is_empty() { 100.0 } else { 1.0 }))
        .map(decimal)
        .unwrap_or_default();
    let arms = now.and_then(|target| target.split.as_ref()).map_or(&[][..], |split| &split.arms);
    let total: f64 = arms.iter().map(|arm| arm.weight).sum();
    let share = arms.iter().find(|arm| arm.version == version).map(|arm| decimal(100.0 * arm.weight / total));
    let steps: Vec<_> = guard.iter().flat_map(|guard| &guard.steps).map(|step| step.0.to_string()).collect();
    html! {
        (hidden("is_split", "yes"))
        @if let Some(min_calls) = guard.and_then(|guard| guard.min_calls) { (hidden("min_calls", min_calls)) }
        p.muted { "A share of users get the version first. The guard withdraws the candidate if it is worse. With steps, the guard raises the share while the version does well." }
        div.row.roomy { (input("Share, in %", "weight", share.as_deref().unwrap_or("10"), "")) (select("Guard watches", "metric", metric, GUARDS)) (input("Score name", "score", score, "")) }
        div.row { (input("Tolerance, in % or points", "tolerance", &tolerance, "Default")) (input("Steps, in %", "steps", &steps.join(", "), "25, 50, 100")) (input("Reason", "reason", "", "")) }
        p.muted { "The default tolerance is 1% for the error rate, 10% for latency or cost, and 0.05 points for a score." }
        div { button.primary { @if share.is_some() { "Change the share" } @else { "Start the rollout" } } }
    }
}

pub fn summary(request: &ConsoleRequest<'_>, rollouts: &[Rollout]) -> Markup {
    let rows = html! {
        @for rollout in rollouts {
            tr {
                td { a href=(request.link(&["prompts", &rollout.prompt_name, "release"])) { (rollout.prompt_name) } " " (label(&rollout.label)) }
                td { (rollout.split.target()) }
                td { @if let Some(guard) = &rollout.split.guard { (guard.metric) } @else { "none" } }
                td { @if let Some(evidence) = rollout.evidence.first() { (status_badge(&evidence.verdict)) } }
                td.muted { (time(rollout.since)) }
            }
        }
    };
    table("Running rollouts", &["Prompt", "Split", "Guard", "Verdict", "Since"], rows)
}

pub fn watch(request: &ConsoleRequest<'_>, prompt: &Prompt, rollout: &Rollout) -> Markup {
    let (name, guard) = (&rollout.label, &rollout.split.guard);
    let steps = joined(guard.iter().flat_map(|guard| &guard.steps).map(|step| format!("{}%", step.0)));
    let button = |action: &str, fields: Markup| {
        request.post_form(
            request.prompt_link(prompt, &["release", action]),
            html! { (hidden("label", name)) (fields) },
        )
    };
    let content = html! {
        p {
            b { (rollout.split.target()) } span.muted {
                " since " (time(rollout.since)) ". "
                @if guard.is_none() { "This rollout has no guard." } @else { "The guard withdraws the candidate if it is worse." }
                @if !steps.is_empty() { " Next steps: " (steps) "." }
            }
        }
        (table("Evidence", &["Metric", "Verdict", ">Baseline", ">Candidate", ">Worse by", ">Tolerance"], html! { @for evidence in &rollout.evidence { (row(evidence)) } }))
        @if request.may(Permission::WritePrompts) {
            div.row {
                @for arm in rollout.split.arms.iter().skip(1) {
                    (button("promote", html! { (hidden("version", arm.version)) button.primary { "Promote v" (arm.version) } }))
                    a.button href=(request.prompt_link(prompt, &["release", "review"]).with("label", Some(name)).with("version", Some(arm.version))) { "Change the share of v" (arm.version) }
                }
                (button("abort", html! { button.danger { "Withdraw" } }))
            }
        }
    };
    card(format!("Rollout on {name}"), content)
}

fn row(evidence: &Evidence) -> Markup {
    type Format = fn(f64) -> String;
    let (value, gap): (Format, Format) = match evidence.metric {
        Metric::ErrorRate => (percent, percent),
        Metric::Latency => (duration, percent),
        Metric::Cost => (money, percent),
        Metric::Score(_) => (decimal, decimal),
    };
    let side = |stats: VersionStats| html! { td.number { (stats.value.map_or("–".to_owned(), value)) div.muted { "v" (stats.version) ", " (stats.describe_size()) } } };
    let [low, high] =
        [evidence.worse_by_at_least, evidence.worse_by_at_most].map(|end| end.map_or("?".to_owned(), gap));
    html! {
        tr {
            td.short { (evidence.metric) } td { (status_badge(&evidence.verdict)) } (side(evidence.baseline)) (side(evidence.candidate))
            td.number { (low) " to " (high) } td.number { (gap(evidence.tolerance)) }
        }
    }
}
