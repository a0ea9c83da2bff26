//! Evaluators, and how well they agree with people.

use http::Method;
use maud::{Markup, html};
use serde_json::{Map, Value};

use crate::admin::api::views::{EvaluatorView, Page};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{cell, count, decimal, percent, time};
use crate::admin::console::parts::{
    badge, card, code, definition_list, empty, heading, hidden, input, notice, or_empty, pager, select,
    table, tabs, textarea,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::evaluation::{Agreement, Check, EvaluatorKind, judge};
use crate::domain::key::Permission;
use crate::net::url_path::UrlPath;
use crate::util::error::{Error, Result};
use crate::util::json::as_text;
use crate::util::text::{first_chars, name_of};

/// Each kind's title, and when an output passes.
const KINDS: [(EvaluatorKind, &str, &str); 7] = [
    (EvaluatorKind::Judge, "Judge", "A model scores the output, and gives its reason."),
    (EvaluatorKind::Equals, "Equals", "The output passes if it is the expected text or JSON."),
    (EvaluatorKind::Contains, "Contains", "The output passes if it contains the expected text."),
    (EvaluatorKind::Regex, "Regex", "The output passes if the pattern matches anywhere in it."),
    (EvaluatorKind::Json, "JSON", "The output passes if it is JSON that fits the schema."),
    (EvaluatorKind::ToolCall, "Tool call", "The output passes if it calls the tool."),
    (
        EvaluatorKind::Http,
        "HTTP",
        "Your own service gets the output in a signed request, and answers with a score.",
    ),
];

/// Up to a thousand, for a form's choices.
pub async fn all(request: &ConsoleRequest<'_>) -> Result<Vec<EvaluatorView>> {
    Ok(request.get::<Page<_>>(UrlPath::to(&["evaluators"]).with("limit", Some(1000))).await?.data)
}

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let evaluators: Page<EvaluatorView> =
        request.get(UrlPath::to(&["evaluators"]).with("cursor", request.query.non_blank("cursor"))).await?;
    let kind = request.query.parsed::<Option<_>>("kind")?.unwrap_or(EvaluatorKind::Judge);
    let offered = KINDS.iter().filter(|(kind, ..)| *kind != EvaluatorKind::Http || request.caller.is_admin());
    let kinds = offered
        .map(|(other, title, _)| (*title, request.current_url(&[("kind", &name_of(other))]), *other == kind));
    let fields = html! {
        (settings(&Check { kind, ..Check::default() }, html! { (input("Name", "name", "", "correct")) (input("Description", "description", "", "")) }))
        div { button.primary { "Create evaluator" } }
    };
    let rows = html! {
        @for evaluator in &evaluators.data {
            tr {
                td { a.name href=(request.link(&["evaluators", &evaluator.id.to_string()])) { (evaluator.name) } div.muted { (evaluator.description) } }
                td { (badge("plain", name_of(&evaluator.check.kind))) }
                td.wide { (first_chars(&evaluator.settings(), 160)) }
                td.muted { (time(evaluator.updated_at)) }
            }
        }
    };
    let page = html! {
        (heading("Evaluators", "An evaluator scores a model's output, in an experiment or on live calls.", html! {}))
        div.stack {
            @if evaluators.data.is_empty() {
                (empty("There are no evaluators yet.", html! { "Create one, and then open a prompt's Evaluate tab to use it." }))
            } @else {
                (table("Evaluators", &["Name", "Kind", "Settings", "Updated"], rows)) (pager(request, &evaluators.next_cursor))
            }
            @if request.may(Permission::ManageTraffic) {
                (card("New evaluator", html! { div.row.segments { (tabs("Kind", kinds)) } (request.post_form(request.link(&["evaluators"]), fields)) }))
            }
        }
    };
    Ok(Reply::page("Evaluators", page))
}

/// `first` has the fields that come before the kind's own.
fn settings(check: &Check, first: Markup) -> Markup {
    let letter_case = select(
        "Letter case",
        "ignore_case",
        check.ignore_case.map_or("", |is_ignored| if is_ignored { "true" } else { "" }),
        [("", "Must match"), ("true", "Ignored")],
    );
    html! {
        (hidden("kind", name_of(&check.kind)))
        p.muted { @for (_, _, about) in KINDS.iter().filter(|(kind, ..)| *kind == check.kind) { (about) } }
        div.row {
            (first)
            @match check.kind {
                EvaluatorKind::Equals | EvaluatorKind::Contains => (letter_case),
                EvaluatorKind::Regex => { (input("Pattern", "pattern", or_empty(&check.pattern), r"^\d+$")) (letter_case) }
                EvaluatorKind::Json => {}
                EvaluatorKind::ToolCall => (input("Tool", "tool", or_empty(&check.tool), "Any tool")),
                EvaluatorKind::Judge => {
                    label { "Judge's prompt" input name="prompt" value=(check.prompt.as_deref().unwrap_or("judges/helpfulness")) list="judges" autocomplete="off"; }
                    datalist #judges { @for judge in judge::built_in() { option value=(judge.name) { (judge.description) } } }
                    (input("Label", "label", check.label.as_deref().unwrap_or_default(), "The default label"))
                    (input("Model", "model", or_empty(&check.model), "The prompt's own"))
                    (input("Highest score", "max_score", &check.max_score.map(|max| max.to_string()).unwrap_or_default(), "1"))
                }
                EvaluatorKind::Http => (input("URL", "url", "", check.url.as_ref().map_or("https://", |_| "Unchanged"))),
            }
        }
        @if matches!(check.kind, EvaluatorKind::Equals | EvaluatorKind::Contains) {
            (textarea("Compare with this, in place of each item's expected output", "value", &check.value.as_ref().map(as_text).unwrap_or_default()))
        }
        @if check.kind == EvaluatorKind::Json {
            (textarea("JSON Schema (optional)", "schema", &check.schema.as_ref().map(|schema| format!("{schema:#}")).unwrap_or_default()))
        }
    }
}

/// A blank field is null, except that a blank URL is left out.
fn read_form(request: &ConsoleRequest<'_>) -> Result<Map<String, Value>> {
    let mut members = Map::new();
    for (name, text) in request.form.0.iter().filter(|(name, _)| name != "token" && name != "action") {
        let value = match name.as_str() {
            "url" if text.trim().is_empty() => continue,
            _ if text.trim().is_empty() => Value::Null,
            "schema" | "ignore_case" => serde_json::from_str(text)
                .map_err(|cause| Error::invalid(format!("The schema is not JSON: {cause}.")))?,
            "max_score" => text
                .trim()
                .parse::<f64>()
                .map_err(|_| Error::invalid("The highest score must be a number."))?
                .into(),
            "value" | "pattern" => text.as_str().into(),
            _ => text.trim().into(),
        };
        members.insert(name.clone(), value);
    }
    Ok(members)
}

pub async fn create(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let evaluator: EvaluatorView =
        request.send(Method::POST, UrlPath::to(&["evaluators"]), &read_form(request)?).await?;
    let link = request.link(&["evaluators", &evaluator.id.to_string()]);
    let Some(secret) = &evaluator.secret else { return Ok(Reply::redirect(link, "Created the evaluator.")) };
    let message = html! { "Created " a href=(link) { (evaluator.name) } ". Copy its signing secret now. It is not shown again." };
    Ok(Reply::page("Evaluator", html! { (notice("good", message)) (code("the secret", secret)) }))
}

pub async fn show(request: &ConsoleRequest<'_>, key: &str) -> Result<Reply> {
    let evaluator: EvaluatorView = request.get(UrlPath::to(&["evaluators", key])).await?;
    let agreements: Page<Agreement> = request.get(UrlPath::to(&["evaluators", key, "agreement"])).await?;
    let (check, action) = (&evaluator.check, request.link(&["evaluators", key]));
    let may_change =
        request.may(if check.url.is_some() { Permission::Administer } else { Permission::ManageTraffic });
    let actions = html! {
        @if let Some(prompt) = check.prompt.as_ref().and_then(|name| request.prompt(name).ok()) { a.button href=(request.prompt_link(&prompt, &[])) { "View the judge's prompt" } }
        @if may_change {
            (request.post_form(action.clone(), html! { button.danger name="action" value="delete" data-confirm={ (evaluator.name) " will be deleted. Its scores stay." } { "Delete" } }))
        }
    };
    let fields = html! { (settings(check, input("Description", "description", &evaluator.description, ""))) div { button.primary { "Save" } } };
    let facts = definition_list([
        ("Kind", html! { (name_of(&check.kind)) }),
        ("Settings", html! { @if !may_change || check.url.is_some() { (evaluator.settings()) } }),
        ("Revision", html! { (evaluator.revision) }),
        ("Created by", html! { (evaluator.created_by) }),
        ("Updated", time(evaluator.updated_at)),
    ]);
    let page = html! {
        (heading(&evaluator.name, &evaluator.description, actions))
        div.stack {
            (card("Settings", html! { (facts) @if may_change { (request.post_form(action, fields)) } }))
            (card("Agreement with people", agreement(request, &agreements.data)))
        }
    };
    Ok(Reply::page(&evaluator.name, page))
}

fn agreement(request: &ConsoleRequest<'_>, agreements: &[Agreement]) -> Markup {
    let number = |count: Option<usize>| count.map(|count| count as f64);
    let rows = html! {
        @for row in agreements {
            tr {
                th scope="row" { (row.score) } (cell(row.count as f64, count)) (cell(row.agreement, percent)) (cell(row.kappa, decimal))
                (cell(row.correlation, decimal)) (cell(number(row.too_lenient), count)) (cell(number(row.too_strict), count))
                td { @for (id, number) in row.disagreements.iter().take(5).zip(1..) { @if number > 1 { ", " } a href=(request.link(&["calls", &id.to_string()])) { "Call " (number) } } }
            }
        }
    };
    html! {
        @if agreements.is_empty() {
            p.muted { "No call has a score from both this evaluator and a person. Turn on live scoring for a prompt, and give some of its calls a thumbs up or down." }
        } @else {
            p.muted { "These calls also have a score from a person or an app. A score passes from 0.5. Kappa is 1 for full agreement, and 0 for what chance would give." }
            (table("Agreement", &["Other score", ">Calls", ">Agreement", ">Kappa", ">Correlation", ">Too lenient", ">Too strict", "Disagreements"], rows))
        }
    }
}

pub async fn change(request: &ConsoleRequest<'_>, key: &str) -> Result<Reply> {
    let route = UrlPath::to(&["evaluators", key]);
    if request.form.get("action") == "delete" {
        request.execute(Method::DELETE, route, &()).await?;
        return Ok(Reply::redirect(request.link(&["evaluators"]), "Deleted the evaluator."));
    }
    let (old, mut changes): (EvaluatorView, _) = (request.get(route.clone()).await?, read_form(request)?);
    changes.remove("kind");
    // A value that is not text keeps its type unless it was edited.
    if old.check.value.as_ref().map(as_text).as_deref() == Some(request.form.get("value")) {
        changes.remove("value");
    }
    request.execute(Method::PUT, route, &changes).await?;
    Ok(Reply::redirect(request.link(&["evaluators", key]), "Saved."))
}
