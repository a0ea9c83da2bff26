//! A prompt's labels: moving or splitting one after a look at the diff, protection, history and rollback.

use http::Method;
use maud::{Markup, html};

use super::prompt::{api_path, prompt_page, version, version_select};
use super::{approvals, impact, rollouts};
use crate::admin::api::views::{LabelReply, Page, Promote, Rollout, SetLabel, VersionNumber, parse_field};
use crate::admin::console::fields::{Fields, number};
use crate::admin::console::layout::{Reply, no_such_page};
use crate::admin::console::parts::format::time;
use crate::admin::console::parts::{
    badge, card, empty, hidden, input, label, notice, or_empty, pager, status_badge, table,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::domain::prompt::{Guard, Label, LabelEvent, LabelTarget, Prompt};
use crate::net::url_path::UrlPath;
use crate::util::error::{Error, Result};

pub async fn show(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let history: Page<LabelEvent> = request
        .get(
            api_path(prompt, &["label-history"])
                .with("limit", Some(30))
                .with("cursor", request.query.non_blank("cursor")),
        )
        .await?;
    let running: Page<Rollout> =
        request.get(UrlPath::to(&["rollouts"]).with("prompt", Some(prompt.id))).await?;
    let waiting = approvals::pending(request, Some(prompt)).await?;
    let content = html! {
        div.stack #release data-refresh=[(!running.data.is_empty()).then_some(2)] {
            (waiting)
            @for rollout in &running.data { (rollouts::watch(request, prompt, rollout)) }
            (card("Labels", labels(request, prompt)))
            (card("History", html! { (events(request, prompt, &history.data)) (pager(request, &history.next_cursor)) }))
        }
    };
    Ok(prompt_page(request, prompt, "release", content))
}

fn labels(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Markup {
    let names: std::collections::BTreeSet<_> =
        prompt.labels.keys().chain(&prompt.protected).chain(prompt.gates.keys()).collect();
    let review = request.prompt_link(prompt, &["release", "review"]);
    let rows = html! {
        @for name in &names {
            @let is_protected = prompt.protected.contains(*name);
            tr {
                td { (label(name)) @if is_protected { " " (badge("warn", "protected")) } @if prompt.gates.contains_key(*name) { " " (badge("warn", "gated")) } }
                td { @if let Some(state) = prompt.labels.get(*name) { (state.target) } @else { "not set" } }
                td { div.row.end {
                    @if request.may(Permission::WritePrompts) {
                        a.button href=(review.clone().with("label", Some(name))) aria-label={ "Move " (name) } { "Move" }
                    }
                    @if request.may(Permission::Administer) {
                        @let action = if is_protected { "unprotect" } else { "protect" };
                        (request.post_form(request.prompt_link(prompt, &["release", action]), html! { (hidden("label", name)) button { @if is_protected { "Unprotect" } @else { "Protect" } } }))
                    }
                } }
            }
        }
    };
    html! {
        @if names.is_empty() { p.muted { "This prompt has only the label latest. Add a label such as production for your apps to ask for. Moving it then releases a version." } } @else { (table("Labels", &["Label", "Version", "_Actions"], rows)) }
        @if request.may(Permission::WritePrompts) { div { a.button href=(review.with("label", Some(if names.is_empty() { "production" } else { "staging" }))) { "Add a label" } } }
    }
}

fn events(request: &ConsoleRequest<'_>, prompt: &Prompt, events: &[LabelEvent]) -> Markup {
    let rows = html! {
        @for event in events {
            @let from = LabelTarget::describe(event.from_version, &event.from_split);
            tr {
                td.muted { (time(event.created_at)) }
                td { (label(&event.label)) " " (status_badge(&event.action)) }
                td { (from) " → " (LabelTarget::describe(event.to_version, &event.to_split)) }
                td { (event.actor) @if let Some(approver) = &event.approved_by { div.muted { "approved by " (approver) } } }
                td.wide { (or_empty(&event.reason)) }
                td { @if request.may(Permission::WritePrompts) && event.from_version.is_some() {
                    div.row.end { (request.post_form(request.prompt_link(prompt, &["release", "rollback"]), html! {
                        (hidden("event", event.id)) (hidden("label", &event.label)) (hidden("seen", last_change(prompt, &event.label)))
                        button { @if event.withdrawal_warning().is_some() { "Restore the split" } @else { "Roll back to " (from) } }
                    })) }
                } }
            }
        }
    };
    let headings = ["Time", "Label", "Change", "By", "Reason", "_Actions"];
    html! { @if events.is_empty() { (empty("No label has been set.", html! { "Every move of a label is listed here, with a button to roll it back." })) } @else { (table("History", &headings, rows)) } }
}

pub async fn review(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    request.caller.require(Permission::WritePrompts)?;
    let (name, to) = (
        Label::parse(request.query.non_blank("label").unwrap_or("production"))?,
        version(prompt, request.query.non_blank("version"))?,
    );
    let state = prompt.labels.get(&name);
    let baseline = state.map(|state| state.target.version);
    let changes = impact::preview(request, prompt, &name, baseline, Some(to.number)).await?;
    let verb = if prompt.protected.contains(&name) { "Request to move" } else { "Move" };
    let form = |fields: Markup| {
        let shared = html! { (hidden("label", &name)) (hidden("version", to.number)) (hidden("expected_version", baseline.unwrap_or(0))) (fields) };
        request.post_form(request.prompt_link(prompt, &["release", "review"]), shared)
    };
    let content = html! {
        (request.filters(html! { (input("Label", "label", &name, "")) (version_select("Version", "version", prompt, to.number)) button { "Show the diff" } }))
        (changes)
        @if prompt.protected.contains(&name) { (notice("warn", html! { (name) " is protected, so an admin other than you must approve." })) }
        div.columns {
            (card("All at once", form(html! {
                p.muted { "The next call that asks for " (name) " gets v" (to.number) "." }
                (input("Reason", "reason", "", ""))
                div { button.primary { (verb) " " (name) " to v" (to.number) } }
            })))
            @if baseline.is_some_and(|baseline| baseline != to.number) { (card("Step by step", form(rollouts::start_fields(state.map(|state| &state.target), to.number)))) }
        }
    };
    Ok(prompt_page(request, prompt, "release", content))
}

pub async fn apply(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let form = &request.form;
    let (current, version) = (form.parsed("expected_version")?, form.parsed("version")?);
    let mut body = if form.non_blank("is_split").is_none() {
        SetLabel { version: Some(version), expected_version: Some(current), ..SetLabel::default() }
    } else {
        let percent = form.number("weight")?.filter(|percent| (0.0..=100.0).contains(percent));
        let percent = percent.ok_or_else(|| Error::invalid("The share is a percentage, from 0 to 100."))?;
        SetLabel { guard: read_guard(form)?, ..SetLabel::splitting(current, version, percent) }
    };
    body.reason = form.string("reason");
    let reply = request.send(Method::PUT, api_path(prompt, &["labels", form.get("label")]), &body).await?;
    Ok(moved(request, prompt, reply))
}

fn read_guard(form: &Fields) -> Result<Option<Guard>> {
    let Some(choice) = form.non_blank("metric") else { return Ok(None) };
    let direction = choice.split_once(' ').map(|(_, direction)| direction);
    let metric = direction.map_or(choice.to_owned(), |_| format!("score:{}", form.get("score")));
    let steps = form.list("steps").iter().map(|step| number(step)).collect::<Result<Vec<_>>>()?;
    // The form has a score's tolerance in points, and any other in percent.
    let scale = if direction.is_some() { 1.0 } else { 100.0 };
    Ok(Some(Guard {
        tolerance: form.number("tolerance")?.map(|tolerance: f64| tolerance / scale),
        direction: parse_field("guard.direction", direction)?,
        min_calls: form.number("min_calls")?,
        steps: parse_field("guard.steps", steps)?,
        metric: parse_field("guard.metric", metric)?,
    }))
}

fn last_change(prompt: &Prompt, label: &str) -> String {
    prompt.labels.get(label).map(|state| state.event_id.to_string()).unwrap_or_default()
}

pub async fn roll_back(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let id = request.form.get("event");
    if request.form.get("seen") != last_change(prompt, request.form.get("label")) {
        return Err(Error::conflict(
            "label_conflict",
            "The label has moved since you opened this page. Reload the page.",
        ));
    }
    let event = request.services().store.label_event(prompt.id, id.parse().unwrap_or_default()).await?;
    if let Some(warning) = event
        .as_ref()
        .and_then(LabelEvent::withdrawal_warning)
        .filter(|_| request.form.non_blank("force").is_none())
    {
        return Ok(Reply::confirmation(Error::conflict("guard_withdrew", warning), "Restore it anyway"));
    }
    let reply =
        match request.send(Method::POST, api_path(prompt, &["label-history", id, "rollback"]), &()).await {
            // A protected label cannot be rolled back at once, so this requests approval instead.
            Err(error) if error.code == "label_protected" => {
                let event = event.ok_or(error)?;
                let body = SetLabel::undoing(&event, None);
                request.send(Method::PUT, api_path(prompt, &["labels", &event.label]), &body).await
            }
            reply => reply,
        };
    Ok(moved(request, prompt, reply?))
}

pub async fn change(request: &ConsoleRequest<'_>, prompt: &Prompt, action: &str) -> Result<Reply> {
    let (name, form) = (request.form.get("label"), &request.form);
    let (method, effect) = match action {
        "protect" => (Method::PUT, "now needs approval"),
        "unprotect" => (Method::DELETE, "no longer needs approval"),
        "promote" | "abort" => {
            let version: Option<VersionNumber> = form.parsed("version")?;
            let body = version.map(|version| Promote { version: Some(version), reason: None });
            let reply =
                request.send(Method::POST, api_path(prompt, &["labels", name, action]), &body).await?;
            return Ok(moved(request, prompt, reply));
        }
        _ => return Err(no_such_page()),
    };
    request.execute(method, api_path(prompt, &["labels", name, "protection"]), &()).await?;
    Ok(Reply::redirect(request.prompt_link(prompt, &["release"]), format!("A change to {name} {effect}.")))
}

fn moved(request: &ConsoleRequest<'_>, prompt: &Prompt, reply: LabelReply) -> Reply {
    let (message, warnings) = match reply {
        LabelReply::Pending(pending) => {
            (format!("{} is protected, and waits for approval.", pending.approval.label), pending.warnings)
        }
        LabelReply::Moved(moved) => {
            (format!("{} is now on {}.", moved.label, moved.split.target(moved.version)), moved.warnings)
        }
    };
    Reply::redirect(request.prompt_link(prompt, &["release"]), [vec![message], warnings].concat().join(" "))
}
