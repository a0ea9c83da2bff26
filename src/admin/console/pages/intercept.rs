//! The steps from a hard-coded prompt to an edited version on a share of its calls.

use http::Method;
use maud::{Markup, html};

use super::prompt::{api_path, prompt_page, version};
use super::rollouts;
use crate::admin::api::views::{
    DiscoveredCluster, InterceptPreview, InterceptView, Page, SetIntercept, parse_field,
};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::time;
use crate::admin::console::parts::{card, diff, hidden, input, joined, label, notice, select};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::domain::prompt::{Label, Prompt};
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::glob::Glob;

pub async fn show(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let view: InterceptView = request.get(api_path(prompt, &["intercept"])).await?;
    let name =
        view.label.clone().or_else(|| prompt.labels.keys().next().cloned()).unwrap_or_else(Label::latest);
    let (latest, current) =
        (version(prompt, None)?.number, prompt.labels.get(&name).map(|state| &state.target));
    let candidate = Some(latest).filter(|latest| current.is_some_and(|target| target.version != *latest));
    let mut preview = None;
    if request.may(Permission::ManageTraffic) && prompt.find_labelled(&name).is_ok() {
        let body = SetIntercept {
            label: name.clone(),
            agents: view.agents.clone(),
            keys: view.keys.clone(),
            override_config: None,
            dry_run: Some(true),
            version: parse_field("version", candidate)?,
        };
        preview = request
            .send::<InterceptView>(Method::PUT, api_path(prompt, &["intercept"]), &body)
            .await?
            .dry_run;
    }
    let (may_write, link) = (request.may(Permission::WritePrompts), |rest| request.prompt_link(prompt, rest));
    let content = html! {
        @for warning in &view.warnings { (notice("warn", html! { (warning) })) }
        @for text in &view.drift {
            (card("The app's text has changed", html! {
                (notice("warn", html! {
                    "This text matches no version, so its calls are not intercepted. Calls so far: " (text.call_count) ", last " (time(text.last_seen)) ". "
                    a href=(request.link(&["discovery", &text.fingerprint])) { "Review the new text" } "."
                }))
                (diff::unified([&format!("v{}", text.version), "In traffic"], &text.diff))
            }))
        }
        (card("1. Follow a label", html! {
            p { @if view.enabled {
                "Intercept is on. A call that has this prompt's text is sent the version that " (label(&name)) " points at."
            } @else {
                "Intercept is off. Turn it on to release this prompt with no change to the app. Calls stay as they are until the label moves to another text."
            } }
            @if may_write { (settings(request, prompt, &view, &name)) }
        }))
        (card("2. Edit", html! {
            p { @if let Some(candidate) = candidate { "v" (candidate) " is ready to release." } @else { "Save a version with your change. Keep the variables' names." } }
            @if may_write { div { a.button href=(link(&["edit"]).with("then", Some("intercept"))) { "Edit the prompt" } } }
        }))
        @if let Some(preview) = &preview { (card(format!("3. Dry run with v{}", candidate.or(current.map(|target| target.version)).unwrap_or(latest)), dry_run(request, preview))) }
        @if let Some((candidate, target)) = candidate.zip(current).filter(|_| may_write) {
            (card(format!("4. Release v{candidate} to a share of the calls"), html! {
                @if target.split.is_some() {
                    p { (label(&name)) " is on " (target) ". " a href=(link(&["release"])) { "Watch the rollout" } "." }
                } @else if view.enabled {
                    (request.post_form(link(&["release", "review"]), html! {
                        (hidden("label", &name)) (hidden("version", candidate)) (hidden("expected_version", target.version)) (rollouts::start_fields(Some(target), candidate))
                    }))
                } @else {
                    p.muted { "Turn intercept on first." }
                }
            }))
        }
    };
    Ok(prompt_page(request, prompt, "intercept", content))
}

fn settings(request: &ConsoleRequest<'_>, prompt: &Prompt, view: &InterceptView, name: &Label) -> Markup {
    let list = |globs: &Option<Vec<Glob>>| joined(globs.iter().flatten().map(Glob::as_str));
    let configs = [("", "Keep the request's"), ("yes", "Use the version's")];
    let fields = html! {
        div.row {
            (select("Label", "label", name, prompt.all_labels().map(|(label, _)| (label.clone(), label))))
            (input("Only these agents", "agents", &list(&view.agents), "All")) (input("Only these keys", "keys", &list(&view.keys), "All"))
            (select("Model and parameters", "override_config", if view.override_config { "yes" } else { "" }, configs))
        }
        div.row { @if view.enabled { button { "Save" } button name="off" value="yes" { "Turn off" } } @else { button.primary { "Turn on" } } }
    };
    request.post_form(request.prompt_link(prompt, &["intercept"]), fields)
}

fn dry_run(request: &ConsoleRequest<'_>, preview: &InterceptPreview) -> Markup {
    let call = |id: &uuid::Uuid| html! { a.mono href=(request.link(&["calls", &id.to_string()])) { (id.simple().to_string()[24..]) } " " };
    html! {
        p { (preview.summary()) }
        @for calls in &preview.skipped {
            (notice("warn", html! { "Sent unchanged: " (calls.call_count) ". " (calls.reason) " For example: " @for id in &calls.call_ids { (call(id)) } }))
        }
        @for example in &preview.examples {
            h3 { "Call " (call(&example.call_id)) }
            (diff::unified(["The app sent", "The provider would get"], &example.diff))
        }
    }
}

pub async fn change(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let (form, route) = (&request.form, api_path(prompt, &["intercept"]));
    let globs = |name: &str| {
        Some(Vec::from_iter(form.list(name).iter().map(|name| Glob::new(name))))
            .filter(|globs| !globs.is_empty())
    };
    let message = if form.non_blank("off").is_some() {
        request.execute(Method::DELETE, route, &()).await.map(|()| "Intercept is off.")
    } else {
        let body = SetIntercept {
            label: form.parsed("label")?,
            agents: globs("agents"),
            keys: globs("keys"),
            override_config: Some(form.non_blank("override_config").is_some()),
            dry_run: None,
            version: None,
        };
        request.execute(Method::PUT, route, &body).await.map(|()| "Intercept is on.")
    };
    Ok(Reply::redirect(request.prompt_link(prompt, &["intercept"]), message?))
}

/// For the overview: the intercepted prompts whose text has changed in an app's code.
pub async fn drift_notices(request: &ConsoleRequest<'_>) -> Result<Markup> {
    if !request.services().registry.catalog().has_intercepts(request.caller.project()) {
        return Ok(html! {});
    }
    let clusters: Page<DiscoveredCluster> =
        request.get(UrlPath::to(&["prompts", "discover"]).with("days", Some(1))).await?;
    Ok(html! {
        @for drift in clusters.data.iter().filter_map(|cluster| cluster.drift.as_ref()).filter(|drift| drift.intercepted) {
            (notice("warn", html! {
                "An app sends an edited copy of " (drift.prompt_name) ", which is not intercepted. "
                a href=(request.link(&["prompts", &drift.prompt_id.to_string(), "intercept"])) { "See what changed" } "."
            }))
        }
    })
}
