//! The pieces that pages are made of. Every text that they are given is escaped.

pub mod chart;
pub mod config;
pub mod diff;
pub mod editor;
pub mod format;
pub mod prompt_text;
pub mod snippets;

use std::fmt::Display;

use maud::{Markup, html};
use serde::Serialize;

use super::request::ConsoleRequest;
use crate::net::url_path::UrlPath;
pub use crate::util::json::{items, text};
use crate::util::text::name_of;

pub fn or_empty(text: &Option<String>) -> &str {
    text.as_deref().unwrap_or_default()
}

pub fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// `tone` is `good`, `warn`, `bad` or `plain`.
pub fn notice(tone: &str, content: Markup) -> Markup {
    html! { div class={ "notice " (tone) } role=[(tone == "bad").then_some("alert")] { (content) } }
}

pub fn badge(tone: &str, name: impl Display) -> Markup {
    html! { span class={ "badge " (tone) } { (name) } }
}

/// An outcome, a status or a verdict, in its colour.
pub fn status_badge(status: &impl Serialize) -> Markup {
    let name = name_of(status);
    let tone = match &*name {
        "ok" | "done" | "active" | "approved" | "no_worse" | "healthy" | "delivered" => "good",
        "error" | "truncated" | "rejected" | "revoked" | "worse" | "interrupted" | "rolled_back"
        | "failing" | "failed" => "bad",
        "pending" | "running" | "capped" | "expired" | "degraded" => "warn",
        _ => "plain",
    };
    badge(tone, name.replace('_', " "))
}

pub fn label(name: &str) -> Markup {
    badge(if name == "latest" { "plain" } else { "accent" }, name)
}

pub fn heading(title: impl Display, about: &str, actions: Markup) -> Markup {
    html! { div.heading { div { h1 { (title) } @if !about.is_empty() { p.muted { (about) } } } div.row { (actions) } } }
}

pub fn card(title: impl Display, content: Markup) -> Markup {
    html! { section.card { h2 { (title) } (content) } }
}

pub fn empty(title: &str, advice: Markup) -> Markup {
    html! { div.empty { p { b { (title) } } p.muted { (advice) } } }
}

/// A heading that starts with `>` marks a column of numbers. A heading that starts with `_` is for screen readers only.
pub fn table(name: &str, headings: &[&str], rows: Markup) -> Markup {
    html! {
        div.table tabindex="0" role="group" aria-label=(name) {
            table {
                thead { tr { @for heading in headings {
                    th.number[heading.starts_with('>')] scope="col" { span.unseen[heading.starts_with('_')] { (heading.trim_start_matches(['>', '_'])) } }
                } } }
                tbody { (rows) }
            }
        }
    }
}

pub fn definition_list(entries: impl IntoIterator<Item = (&'static str, Markup)>) -> Markup {
    html! { dl.facts { @for (name, value) in entries.into_iter().filter(|(_, value)| !value.0.is_empty()) { div { dt { (name) } dd { (value) } } } } }
}

pub fn tabs(name: &str, tabs: impl IntoIterator<Item = (&'static str, UrlPath, bool)>) -> Markup {
    html! { nav.tabs aria-label=(name) { @for (name, link, is_current) in tabs { a href=(link) aria-current=[is_current.then_some("page")] { (name) } } } }
}

/// Links to the first and the next page of a list.
pub fn pager(request: &ConsoleRequest<'_>, next_cursor: &Option<String>) -> Markup {
    html! {
        div.row.pager {
            @if request.query.non_blank("cursor").is_some() { a.button href=(request.current_url(&[])) { "First page" } }
            @if let Some(cursor) = next_cursor { a.button href=(request.current_url(&[("cursor", cursor)])) { "Next page" } }
        }
    }
}

pub fn input(title: &str, name: &str, value: &str, hint: &str) -> Markup {
    html! { label { (title) input name=(name) value=(value) placeholder=[Some(hint).filter(|hint| !hint.is_empty())] autocomplete="off"; } }
}

pub fn hidden(name: &str, value: impl Display) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

/// Each option is a value and its name.
pub fn select<V: Display, N: Display>(
    title: &str,
    name: &str,
    chosen: impl Display,
    options: impl IntoIterator<Item = (V, N)>,
) -> Markup {
    let chosen = chosen.to_string();
    html! { label { (title) select name=(name) { @for (value, name) in options { option value=(value) selected[value.to_string() == chosen] { (name) } } } } }
}

/// HTML drops a line break that directly follows the tag, so an extra one protects the value.
pub fn textarea(title: &str, name: &str, value: &str) -> Markup {
    html! { label { (title) textarea.mono name=(name) rows=(value.lines().count().clamp(2, 14)) spellcheck="false" { "\n" (value) } } }
}

pub fn code(name: &str, code: &str) -> Markup {
    html! { div.code { button.quiet type="button" data-do="copy" aria-label={ "Copy " (name) } { "Copy" } pre tabindex="0" role="group" aria-label=(name) { "\n" (code) } } }
}
