//! One prompt: its versions, what uses it, and how two versions differ.

use std::sync::Arc;

use maud::{Markup, html};
use serde_json::{Map, Value, json};

use crate::admin::api::views::{Dependents, RenderedView};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::time;
use crate::admin::console::parts::{
    badge, card, code, definition_list, diff, heading, items, joined, label, notice, pager, prompt_text,
    select, snippets, tabs,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::domain::prompt::{Label, Prompt, Selector, Version};
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::text::first_chars;

const PAGE_VERSIONS: usize = 30;
/// Each tab's path, title and required permission.
const TABS: &[(&str, &str, Permission)] = &[
    ("", "Versions", Permission::ReadPrompts),
    ("edit", "Edit", Permission::WritePrompts),
    ("compare", "Compare", Permission::ReadHistory),
    ("evaluate", "Evaluate", Permission::ReadCalls),
    ("release", "Release", Permission::ReadHistory),
    ("intercept", "Intercept", Permission::ReadHistory),
    ("replays", "Replay", Permission::ReadCalls),
    ("metrics", "Metrics", Permission::ReadHistory),
    ("settings", "Settings", Permission::WritePrompts),
];

/// A page under the prompt's name and tabs.
pub fn prompt_page(request: &ConsoleRequest<'_>, prompt: &Prompt, tab: &str, content: Markup) -> Reply {
    let actions = html! {
        @if request.may(Permission::ReadCalls) { a.button href=(request.link(&["calls"]).with("prompt", Some(&prompt.name))) { "View calls" } }
        @if request.may(Permission::UsePlayground) {
            a.button href=(request.link(&["playground"]).with("prompt", Some(&prompt.name)).with("version", request.query.non_blank("version"))) { "Open in playground" }
        }
    };
    let allowed = TABS.iter().filter(|(.., permission)| request.may(*permission));
    let page = html! {
        (heading(&prompt.name, &prompt.description, actions))
        (tabs("Prompt", allowed.map(|(path, name, _)| (*name, request.prompt_link(prompt, &[*path][..usize::from(!path.is_empty())]), *path == tab))))
        div.stack { (content) }
    };
    Reply::page(&prompt.name, page)
}

/// A route of the API under the prompt.
pub fn api_path(prompt: &Prompt, rest: &[&str]) -> UrlPath {
    UrlPath::to(&[&["prompts", &prompt.id.to_string()], rest].concat())
}

/// By number or label; the latest where none is given.
pub fn version<'a>(prompt: &'a Prompt, given: Option<&str>) -> Result<&'a Arc<Version>> {
    prompt.find_selected(&given.map(Selector::parse).transpose()?.unwrap_or_default(), &Label::latest())
}

/// Offers the newest versions, and any older version that has a label.
pub fn version_select(title: &str, name: &str, prompt: &Prompt, chosen: u32) -> Markup {
    let (labelled, newest) = (prompt.labelled_versions(), prompt.versions.len().saturating_sub(100));
    let offered = prompt.versions.iter().enumerate().filter(|(index, version)| {
        *index >= newest || version.number == chosen || labelled.contains(&version.number)
    });
    let option = |version: &Version| {
        let labels: String =
            prompt.labels_of(version.number).iter().take(3).map(|label| format!(" · {label}")).collect();
        (
            version.number,
            format!("v{}{labels}{}", version.number, if version.is_active { "" } else { " · deactivated" }),
        )
    };
    select(title, name, chosen, offered.rev().map(|(_, version)| option(version)))
}

pub async fn show(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let shown = version(prompt, request.query.non_blank("version"))?;
    let resolved =
        request.get::<RenderedView>(api_path(prompt, &["resolve"]).with("version", Some(shown.number))).await;
    let dependents = request.get(api_path(prompt, &["dependents"])).await.ok();
    let link = |rest| request.prompt_link(prompt, rest);
    let config = shown.config.to_map();
    let content = html! {
        div.split {
            (timeline(request, prompt, shown.number))
            div.stack {
                section.card {
                    div.heading {
                        h2 { "Version " (shown.number) " " (badges(prompt, shown)) }
                        div.row {
                            @if request.may(Permission::ReadHistory) && shown.number > 1 { a.button href=(link(&["compare"]).with("to", Some(shown.number))) { "View changes" } }
                            @if request.may(Permission::WritePrompts) {
                                a.button href=(link(&["edit"]).with("version", Some(shown.number))) { "Edit this version" }
                                a.button.primary href=(link(&["release", "review"]).with("version", Some(shown.number))) { "Promote" }
                            }
                        }
                    }
                    @if let (Err(error), true) = (&resolved, shown.is_active) { (notice("warn", html! { (error.message) })) }
                    (prompt_text::content(request, &shown.content.to_value(), shown.template_format))
                    (definition_list([
                        ("Variables", html! { @if let Ok(resolved) = &resolved { (joined(&resolved.variables)) } }),
                        ("Format", html! { @if shown.template_format.is_plain() { "Plain" } @else { "Jinja" } }),
                        ("Author", html! { (shown.author) }),
                        ("Saved", time(shown.created_at)),
                        ("Tags", html! { (shown.tags.join(", ")) }),
                        ("Hash", html! { code title=(shown.content_hash) { (shown.content_hash.to_string()[..16]) } }),
                    ]))
                    @if !config.is_empty() { h3 { "Config" } (code("the config", &format!("{:#}", Value::Object(config)))) }
                }
                (card("Use it", snippets::of(&request.site.address.gateway_url(), &example_request(prompt, shown, resolved.ok()))))
                @if let Some(dependents) = dependents { (card("Used by", used_by(request, &dependents))) }
            }
        }
    };
    Ok(prompt_page(request, prompt, "", content))
}

pub fn badges(prompt: &Prompt, version: &Version) -> Markup {
    let shares = prompt.labels.iter().filter_map(|(label, state)| {
        let split = state.target.split.as_ref()?;
        Some(format!(
            "{label} {}%",
            split.percent(split.arms.iter().find(|arm| arm.version == version.number)?)
        ))
    });
    let is_whole = |label: &Label| prompt.labels.get(label).is_none_or(|state| state.target.split.is_none());
    html! {
        @for share in shares { (badge("warn", share)) " " }
        @for name in prompt.labels_of(version.number).into_iter().filter(is_whole) { (label(&name)) " " }
        @if !version.is_active { (badge("bad", "deactivated")) }
    }
}

fn timeline(request: &ConsoleRequest<'_>, prompt: &Prompt, current: u32) -> Markup {
    let cursor = request.query.non_blank("cursor");
    let newest = cursor.and_then(|cursor| cursor.parse().ok()).unwrap_or(u32::MAX);
    let versions: Vec<_> = prompt
        .versions
        .iter()
        .rev()
        .filter(|version| version.number <= newest)
        .take(PAGE_VERSIONS + 1)
        .collect();
    html! {
        nav.versions aria-label="Versions" {
            @for version in versions.iter().take(PAGE_VERSIONS) {
                a href=(request.prompt_link(prompt, &[]).with("version", Some(version.number)).with("cursor", cursor)) aria-current=[(version.number == current).then_some("true")] {
                    div { b { "v" (version.number) } " " (badges(prompt, version)) }
                    div { (first_chars(&version.commit_message, 100)) }
                    div.muted { (version.author) " · " (time(version.created_at)) }
                }
            }
            (pager(request, &versions.get(PAGE_VERSIONS).map(|version| version.number.to_string())))
        }
    }
}

/// It names a label if the version has one, because only a label can be moved later.
fn example_request(prompt: &Prompt, version: &Version, resolved: Option<RenderedView>) -> Value {
    let labelled = prompt
        .labels
        .iter()
        .find(|(_, state)| state.target.versions().any(|number| number == version.number));
    let label = labelled.map(|(label, _)| label.clone()).or_else(|| prompt.labels_of(version.number).pop());
    let mut chat_request = json!({"model": "echo", "messages": [{"role": "user", "content": "Hello"}]});
    if version.defaults().model.is_some() {
        let selector = label.map_or(format!("v{}", version.number), |label| label.to_string());
        chat_request["model"] = format!("prompt:{}|{selector}", prompt.name).into();
    } else {
        chat_request["prompt_id"] = json!(prompt.name);
        let (field, value) =
            label.map_or(("prompt_version", json!(version.number)), |label| ("prompt_label", json!(label)));
        chat_request[field] = value;
    }
    let Some(resolved) = resolved else { return chat_request };
    let content: Value = serde_json::from_str(resolved.content.get()).unwrap_or_default();
    let is_placeholder = |name: &String| {
        items(&content).iter().any(|item| item["type"] == "placeholder" && item["name"] == *name)
    };
    let variables: Map<_, _> = resolved
        .variables
        .iter()
        .map(|name| (name.clone(), if is_placeholder(name) { json!([]) } else { json!("...") }))
        .collect();
    if !variables.is_empty() {
        chat_request["prompt_variables"] = variables.into();
    }
    chat_request
}

fn used_by(request: &ConsoleRequest<'_>, dependents: &Dependents) -> Markup {
    html! {
        @for dependent in &dependents.page.data {
            @let needs_project = dependent.project != *request.caller.project() || request.query.non_blank("project").is_some();
            @let link = request.site.address.page(&["prompts", &dependent.id.to_string()]);
            p {
                a href=(link.with("project", needs_project.then_some(&dependent.project))) { (dependent.name) }
                @for version in dependent.versions.iter().take(8) { " " (badge("plain", format!("v{} {}", version.version, joined(&version.labels)).trim_end())) }
            }
        }
        @if dependents.hidden_count != 0 {
            p.muted { (dependents.hidden_count) " more that you cannot see." }
        } @else if dependents.page.data.is_empty() {
            p.muted { "No other prompt refers to this one." }
        }
    }
}

pub fn compare(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    request.caller.require(Permission::ReadHistory)?;
    let to = version(prompt, request.query.non_blank("to"))?;
    let from = match request.query.non_blank("from") {
        None => prompt.versions.iter().rev().find(|version| version.number < to.number).unwrap_or(to),
        given => version(prompt, given)?,
    };
    let content = html! {
        (request.filters(html! { (version_select("From", "from", prompt, from.number)) (version_select("To", "to", prompt, to.number)) button { "Compare" } }))
        @if from.is_same_as(to) { (notice("plain", html! { "The two versions are the same." })) }
        (diff::versions(from, to))
    };
    Ok(prompt_page(request, prompt, "compare", content))
}
