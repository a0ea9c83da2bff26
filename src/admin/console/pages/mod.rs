//! Every page, and every form's action.

mod approvals;
mod call;
mod call_values;
mod calls;
mod datasets;
mod discovery;
mod editing;
mod evaluate;
mod evaluators;
mod experiments;
mod impact;
mod intercept;
mod keys;
mod metrics;
mod overview;
mod playground;
mod preview;
mod prompt;
mod prompts;
mod release;
mod replays;
mod rollouts;
mod unpriced;

use super::layout::{Reply, no_such_page};
use super::request::ConsoleRequest;
use crate::util::error::Result;

pub async fn route_get(request: &ConsoleRequest<'_>, path: &[&str]) -> Result<Reply> {
    match *path {
        [] => overview::show(request).await,
        ["prompts"] => Ok(prompts::list(request)),
        ["new-prompt"] => editing::start(request),
        ["prompts", key, ref rest @ ..] => {
            let prompt = request.prompt(key)?;
            match *rest {
                [] => prompt::show(request, &prompt).await,
                ["edit"] => editing::edit(request, &prompt).await,
                ["compare"] => prompt::compare(request, &prompt),
                ["release"] => release::show(request, &prompt).await,
                ["release", "review"] => release::review(request, &prompt).await,
                ["intercept"] => intercept::show(request, &prompt).await,
                ["metrics"] => metrics::show(request, &prompt).await,
                ["evaluate"] => evaluate::show(request, &prompt).await,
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
        ["evaluators", key] => evaluators::show(request, key).await,
        ["experiments"] => experiments::list(request).await,
        ["experiments", id] => experiments::show(request, id).await,
        ["discovery"] => discovery::list(request).await,
        ["discovery", fingerprint] => discovery::show(request, fingerprint).await,
        ["keys"] => keys::list(request).await,
        ["projects"] => keys::projects(request).await,
        _ => Err(no_such_page()),
    }
}

pub async fn route_post(request: &ConsoleRequest<'_>, path: &[&str]) -> Result<Reply> {
    match *path {
        ["new-prompt"] => editing::create(request).await,
        ["preview"] => preview::show(request),
        ["prompts", key, ref rest @ ..] => {
            let prompt = request.prompt(key)?;
            match *rest {
                ["edit"] => editing::save(request, &prompt).await,
                ["intercept"] => intercept::change(request, &prompt).await,
                ["describe"] => editing::describe(request, &prompt).await,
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
        ["evaluators", key] => evaluators::change(request, key).await,
        ["experiments", id] => experiments::change(request, id).await,
        ["discovery", fingerprint, action] => discovery::act(request, fingerprint, action).await,
        ["keys"] => keys::create(request).await,
        ["keys", id] => keys::change(request, id).await,
        _ => Err(no_such_page()),
    }
}
