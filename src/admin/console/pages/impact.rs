//! What a label move would change.

use maud::{Markup, html};

use super::prompt::api_path;
use crate::admin::api::views::Impact;
use crate::admin::console::parts::{badge, diff, joined, notice, or_empty};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::prompt::Prompt;
use crate::util::error::Result;

/// The diff of a move, and what it does to the prompts that use this one.
pub async fn preview(
    request: &ConsoleRequest<'_>,
    prompt: &Prompt,
    name: &str,
    from: Option<u32>,
    to: Option<u32>,
) -> Result<Markup> {
    let impact: Impact = request
        .get(
            api_path(prompt, &["labels", name, "impact"])
                .with("version", to)
                .with("delete", to.is_none().then_some(true))
                .with("limit", Some(20)),
        )
        .await?;
    Ok(html! {
        @for warning in &impact.warnings { (notice("warn", html! { (warning) })) }
        @match (from, to) {
            (Some(from), Some(to)) => {
                @if from == to && impact.from_split.is_none() { (notice("plain", html! { (name) " is on v" (to) " already." })) }
                (diff::versions(prompt.find_version(from)?, prompt.find_version(to)?))
            }
            (None, Some(to)) => { (diff::texts(["Not set", &format!("v{to}")], "", &prompt.find_version(to)?.content.readable())) }
            (_, None) => { (notice("warn", html! { "Calls that ask for " (name) " will fail." })) }
        }
        @for affected in &impact.page.data {
            details {
                summary { (affected.name) " v" (affected.version) " (" (joined(&affected.labels)) ") " @if affected.diff.is_some() { "also changes" } @else { (badge("bad", "would break")) } }
                @if let Some(change) = &affected.diff { (diff::unified(["Before", "After"], change)) } @else { p { (or_empty(&affected.error)) } }
            }
        }
        @if impact.hidden_count != 0 || impact.page.next_cursor.is_some() { p.muted { "More prompts change than are shown here." } }
    })
}
