//! Every page, and every form's action.

mod approvals;
mod audit;
mod call;
mod call_values;
mod calls;
mod datasets;
mod discovery;
mod editing;
mod erasure;
mod evaluate;
mod evaluators;
mod experiments;
mod impact;
mod intercept;
mod keys;
mod metrics;
mod overview;
mod people;
mod playground;
mod preview;
mod prompt;
mod prompts;
mod providers;
mod release;
mod replays;
mod rollouts;
mod sessions;
mod settings;
mod unpriced;
mod usage;
mod webhooks;

use std::sync::Arc;

use super::layout::{Reply, no_such_page};
use super::request::ConsoleRequest;
use crate::domain::prompt::Prompt;
use crate::util::error::Result;

/// What may follow a prompt's name.
const PROMPT_PAGES: [&str; 11] = [
    "edit",
    "compare",
    "release",
    "intercept",
    "metrics",
    "evaluate",
    "replays",
    "settings",
    "describe",
    "rename",
    "delete",
];

/// Also returns the rest of the path. A proxy in front may have decoded the slashes in the prompt's name.
fn find_prompt<'a>(
    request: &ConsoleRequest<'_>,
    path: &'a [&'a str],
) -> Result<(Arc<Prompt>, &'a [&'a str])> {
    let mut ends =
        (1..path.len().min(256)).filter(|end| PROMPT_PAGES.contains(&path[*end])).chain([path.len()]);
    let find = |end: usize| request.prompt(&path[..end].join("/")).map(|prompt| (prompt, &path[end..]));
    ends.clone().find_map(|end| find(end).ok()).map_or_else(|| find(ends.next().unwrap_or_default()), Ok)
}

pub async fn route_get(request: &ConsoleRequest<'_>, path: &[&str]) -> Result<Reply> {
    match *path {
        [] => overview::show(request).await,
        ["prompts"] => prompts::list(request).await,
        ["new-prompt"] => editing::start(request),
        ["prompts", ref rest @ ..] => {
            let (prompt, rest) = find_prompt(request, rest)?;
            match *rest {
                [] => prompt::show(request, &prompt).await,
                ["edit"] => editing::edit(request, &prompt).await,
                ["compare"] => prompt::compare(request, &prompt),
                ["release"] => release::show(request, &prompt).await,
                ["release", "review"] => release::review(request, &prompt).await,
                ["intercept"] => intercept::show(request, &prompt).await,
                ["metrics"] => metrics::show(request, &prompt).await,
                ["evaluate"] => evaluate::show(request, &prompt).await,
                ["settings"] => settings::show(request, &prompt),
                ["replays"] => replays::list(request, &prompt).await,
                _ => Err(no_such_page()),
            }
        }
        ["approvals", id] => approvals::show(request, id).await,
        ["replays", id] => replays::show(request, id).await,
        ["playground"] => playground::show(request).await,
        ["calls"] => calls::list(request).await,
        ["calls", id] => call::show(request, id).await,
        ["datasets"] => datasets::list(request).await,
        ["datasets", key] => datasets::show(request, key).await,
        ["datasets", key, format @ ("csv" | "jsonl")] => datasets::export(request, key, format).await,
        ["datasets", key, "items", id] => datasets::show_item(request, key, id).await,
        ["evaluators"] => evaluators::list(request).await,
        ["evaluators", ref name @ ..] => evaluators::show(request, &name.join("/")).await,
        ["experiments"] => experiments::list(request).await,
        ["experiments", id] => experiments::show(request, id).await,
        ["discovery"] => discovery::list(request).await,
        ["discovery", fingerprint] => discovery::show(request, fingerprint).await,
        ["sessions"] => sessions::list(request).await,
        ["sessions", "timeline"] => sessions::show(request).await,
        ["usage"] => usage::show(request).await,
        ["usage", "csv"] => usage::export(request).await,
        ["providers"] => providers::list(request).await,
        ["audit"] => audit::list(request).await,
        ["webhooks"] => webhooks::list(request).await,
        ["webhooks", id] => webhooks::show(request, id).await,
        ["people"] => people::list(request).await,
        ["erasure"] => erasure::show(request),
        ["keys"] => keys::list(request).await,
        ["keys", id] => keys::show(request, id).await,
        ["projects"] => keys::projects(request).await,
        _ => Err(no_such_page()),
    }
}

pub async fn route_post(request: &ConsoleRequest<'_>, path: &[&str]) -> Result<Reply> {
    match *path {
        ["new-prompt"] => editing::create(request).await,
        ["preview"] => preview::show(request),
        ["prompts", ref rest @ ..] => {
            let (prompt, rest) = find_prompt(request, rest)?;
            match *rest {
                ["edit"] => editing::save(request, &prompt).await,
                ["intercept"] => intercept::change(request, &prompt).await,
                ["describe"] => settings::describe(request, &prompt).await,
                ["rename"] => settings::rename(request, &prompt).await,
                ["delete"] => settings::delete(request, &prompt).await,
                ["release", "review"] => release::apply(request, &prompt).await,
                ["release", "rollback"] => release::roll_back(request, &prompt).await,
                ["release", action] => release::change(request, &prompt, action).await,
                ["evaluate", action] => evaluate::change(request, &prompt, action).await,
                ["replays"] => replays::start(request, &prompt).await,
                _ => Err(no_such_page()),
            }
        }
        ["approvals", id] => approvals::decide(request, id).await,
        ["replays", id] => replays::cancel(request, id).await,
        ["playground"] => playground::run(request).await,
        ["calls", id] => call::score(request, id).await,
        ["add-to-dataset"] => datasets::add_calls(request).await,
        ["datasets"] => datasets::create(request).await,
        ["datasets", key, "import"] => datasets::import(request, key).await,
        ["datasets", key, "delete"] => datasets::delete(request, key).await,
        ["datasets", key, "items", id] => datasets::change_item(request, key, id).await,
        ["evaluators"] => evaluators::create(request).await,
        ["evaluators", ref name @ ..] => evaluators::change(request, &name.join("/")).await,
        ["experiments", id] => experiments::change(request, id).await,
        ["discovery", fingerprint, action] => discovery::act(request, fingerprint, action).await,
        ["webhooks"] => webhooks::create(request).await,
        ["webhooks", id] => webhooks::delete(request, id).await,
        ["webhooks", id, "retry"] => webhooks::retry(request, id).await,
        ["people", id] => people::end_sessions(request, id).await,
        ["erasure"] => erasure::erase(request).await,
        ["keys"] => keys::create(request).await,
        ["keys", id] => keys::change(request, id).await,
        _ => Err(no_such_page()),
    }
}
