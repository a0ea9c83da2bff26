//! Requests to change protected labels.

use http::Method;
use maud::{Markup, html};
use serde_json::json;

use super::{experiments, impact};
use crate::admin::api::views::{Page, Reason};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::time;
use crate::admin::console::parts::{
    card, definition_list, heading, input, label, notice, or_empty, status_badge, table,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::domain::prompt::{Approval, ApprovalStatus, LabelTarget, Prompt};
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::text::name_of;

/// Empty if no request is pending.
pub async fn pending(request: &ConsoleRequest<'_>, prompt: Option<&Prompt>) -> Result<Markup> {
    let route = UrlPath::to(&["approvals"]).with("status", Some("pending"));
    let pending: Page<Approval> = request.get(route.with("prompt", prompt.map(|prompt| prompt.id))).await?;
    let rows = html! {
        @for approval in &pending.data {
            @let link = request.site.address.page(&["approvals", &approval.id.to_string()]).with("project", Some(&approval.project));
            tr {
                td { (approval.prompt_name) " " (label(&approval.label)) }
                td { (change(approval)) }
                td { (approval.requested_by) }
                td.wide { (or_empty(&approval.reason)) }
                td { div.row.end { a.button href=(link) { "Review" } } }
            }
        }
    };
    let (title, headings) =
        ("Waiting for approval", ["Prompt", "Change", "Requested by", "Reason", "_Actions"]);
    Ok(html! { @if !pending.data.is_empty() { (card(title, table(title, &headings, rows))) } })
}

fn change(approval: &Approval) -> String {
    let from = LabelTarget::describe(approval.from_version, &None);
    format!("{from} → {}", LabelTarget::describe(approval.to_version, &approval.to_split))
}

pub async fn show(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    let approval: Approval = request.get(UrlPath::to(&["approvals", id])).await?;
    let (prompt, name) = (request.prompt(&approval.prompt_id.to_string())?, &approval.label);
    let mut diffs = Vec::new();
    for to in approval.versions_to_review() {
        if let Some(version) = to.filter(|_| approval.status == ApprovalStatus::Pending) {
            diffs.push(experiments::latest_results(request, &prompt, version).await?);
        }
        diffs.push(impact::preview(request, &prompt, name, approval.from_version, to).await?);
    }
    let guard = approval.to_split.as_ref().and_then(|split| split.guard.as_ref());
    let is_requester =
        request.caller.is_same_as(approval.requested_by_key, &request.services().registry.keyring());
    let may_decide = !is_requester && request.may(Permission::Administer);
    let decisions = html! {
        // Enter in a field presses a form's first button, and must decide nothing.
        button hidden disabled {}
        div.row {
            (input("Reason", "reason", "", ""))
            @if may_decide { button.primary name="decision" value="approve" { "Approve" } button.danger name="decision" value="reject" { "Reject" } }
            @if is_requester { button name="decision" value="withdraw" { "Withdraw request" } }
        }
    };
    let page = html! {
        (heading(format!("Move {name}: {}", change(&approval)), &prompt.name, html! { a.button href=(request.prompt_link(&prompt, &["release"])) { "View all labels" } }))
        div.stack {
            div.card { (definition_list([
                ("Status", status_badge(&approval.status)),
                ("Requested by", html! { (approval.requested_by) }),
                ("Requested", time(approval.created_at)),
                ("Guard", html! { @if let Some(guard) = guard { code { (json!(guard)) } } }),
                ("Gate", html! { @if let Some(gate) = prompt.gates.get(name) { "A new version needs " (gate) "." } }),
                ("Forced", html! { @if approval.force { "Even if references break" } }),
                ("Decided by", html! { (or_empty(&approval.decided_by)) }),
                ("Decision's reason", html! { (or_empty(&approval.decision_reason)) }),
            ])) @if let Some(reason) = &approval.reason { p { span.muted { "Reason: " } (reason) } } }
            @for diff in diffs { (diff) }
            @if approval.status == ApprovalStatus::Pending {
                @if !may_decide { (notice("plain", html! { "Another admin must approve this request." })) }
                @if may_decide || is_requester { (request.post_form(request.link(&["approvals", id]), decisions)) }
            }
        }
    };
    Ok(Reply::page("Approval", page))
}

pub async fn decide(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    let route = UrlPath::to(&["approvals", id, request.form.get("decision")]);
    let approval: Approval =
        request.send(Method::POST, route, &Reason { reason: request.form.string("reason") }).await?;
    let prompt = request.prompt(&approval.prompt_id.to_string())?;
    let message = format!("The request is {}.", name_of(&approval.status));
    Ok(Reply::redirect(request.prompt_link(&prompt, &["release"]), message))
}
