//! The audit log.

use std::collections::BTreeSet;

use maud::{Markup, html};

use crate::admin::api::views::Page;
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::time;
use crate::admin::console::parts::{badge, empty, heading, input, pager, select, table};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::audit::{Action, AuditEntry};
use crate::domain::prompt::LabelTarget;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::json::as_text;
use crate::util::text::first_chars;

const FILTERS: [&str; 3] = ["action", "subject", "actor"];

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let query = &request.query;
    let route = query.added_to(UrlPath::to(&["audit"]), FILTERS.into_iter().chain(["cursor"]));
    let entries = match request.get::<Page<AuditEntry>>(route.with("limit", Some(50))).await {
        Err(error) if error.code == "prompt_not_found" => Page { data: Vec::new(), next_cursor: None },
        entries => entries?,
    };
    let visible =
        Action::NAMES.iter().filter(|name| request.caller.is_admin() || !Action::is_for_admins(name));
    let kinds = BTreeSet::from_iter(visible.filter_map(|name| name.split('.').next()));
    let kinds = kinds.into_iter().map(|kind| (format!("{kind}.*"), kind.replace('_', " ")));
    let is_filtered = FILTERS.iter().any(|name| query.non_blank(name).is_some());
    let page = html! {
        (heading("Audit log", "Every change, newest first. Entries are never deleted.", html! {}))
        @if is_filtered || !entries.data.is_empty() {
            (request.filters(html! {
                (select("Kind", "action", query.get("action"), [(String::new(), "Any".to_owned())].into_iter().chain(kinds)))
                (input("Prompt", "subject", query.get("subject"), "")) (input("Person or key", "actor", query.get("actor"), "")) button { "Filter" }
            }))
        }
        @if !entries.data.is_empty() {
            (table("Audit log", &["Time", "By", "Action", "Subject", "Details"], html! { @for entry in &entries.data { (row(request, entry)) } }))
            (pager(request, &entries.next_cursor))
        } @else if is_filtered {
            (empty("No change matches.", html! { "A filter must match the whole value." }))
        } @else {
            (empty("Nothing has been changed yet.", html! { "The first entry comes when someone " a href=(request.link(&["prompts"])) { "creates a prompt" } " or a key." }))
        }
    };
    Ok(Reply::page("Audit log", page))
}

fn row(request: &ConsoleRequest<'_>, entry: &AuditEntry) -> Markup {
    let is_set =
        |value: &serde_json::Value| !value.is_null() && !["", "[]", "{}"].contains(&&*as_text(value));
    let target = |side: &str| {
        let field = |name: &str| entry.details.get(format!("{side}_{name}")).cloned();
        let split = field("split").and_then(|split| serde_json::from_value(split).ok());
        let version = field("version").map(|number| serde_json::from_value(number).ok());
        version.map(|version| LabelTarget::describe(version, &split))
    };
    let change = target("from").zip(target("to"));
    let is_shown = |name: &str| {
        let is_in_change =
            change.is_some() && ["from_version", "from_split", "to_version", "to_split"].contains(&name);
        !is_in_change && !name.ends_with("_id") && !name.ends_with("_hash")
    };
    let details = entry
        .details
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, value)| is_set(value) && is_shown(name));
    let prompt = entry.subject_id.and_then(|id| request.prompt(&id.to_string()).ok());
    html! {
        tr {
            td.muted { (time(entry.created_at)) }
            td.short { a href=(request.current_url(&[("actor", &entry.actor)])) { (entry.actor) } }
            td { code { (entry.action) } @if entry.forced { " " (badge("warn", "forced")) } }
            td.short { @match prompt { Some(prompt) => a href=(request.prompt_link(&prompt, &[])) { (entry.subject) }, None => (entry.subject) } }
            td.wide { div.preview { @if let Some((from, to)) = &change { (from) " → " (to) "\u{2003}" } @for (name, value) in details { span.muted { (name.replace('_', " ")) } " " (first_chars(&as_text(value), 200)) "\u{2003}" } } }
        }
    }
}
