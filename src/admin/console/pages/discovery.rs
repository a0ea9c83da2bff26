//! The prompts in traffic that nobody has registered.

use http::Method;
use maud::{Markup, html};

use super::prompt::api_path;
use crate::admin::api::views::{
    CreateVersion, DiscoveredCluster, Ignore, Ignored, NameRequest, Page, Registration, RegistrationItem,
    RegistrationResult, SuggestedNames, VersionView, parse_field,
};
use crate::admin::console::layout::{Reply, no_such_page};
use crate::admin::console::parts::format::{cell, count, counted, money, or_dash, percent, time};
use crate::admin::console::parts::prompt_text::{self, marked};
use crate::admin::console::parts::{
    badge, card, definition_list, diff, empty, heading, hidden, input, joined, notice, or_empty, pager,
    select, table,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::net::url_path::UrlPath;
use crate::util::error::{Error, Result};
use crate::util::text::{first_chars, name_of};

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let query = &request.query;
    let route = ["agent", "days", "sort", "min_calls", "cursor"]
        .iter()
        .fold(UrlPath::to(&["prompts", "discover"]), |route, name| route.with(name, query.non_blank(name)));
    let clusters: Page<DiscoveredCluster> = request.get(route.with("limit", Some(30))).await?;
    let ignored: Page<Ignored> = request.get(UrlPath::to(&["prompts", "discover", "ignored"])).await?;
    let rows = html! {
        @for cluster in &clusters.data {
            tr {
                td.wide {
                    div.mono.preview { @if let Some(preview) = &cluster.preview { (marked(request, preview, Default::default())) } @else { span.muted { "The text is not stored." } } }
                    @if let Some(drift) = &cluster.drift { (badge("warn", format!("edited copy of {}", drift.prompt_name))) }
                }
                td.short { (joined(&cluster.agents)) } (cell(cluster.totals.call_count, count)) (cell(cluster.totals.total_cost, money))
                td.muted { (time(cluster.last_seen)) }
                td { div.row.end { a.button href=(request.link(&["discovery", &cluster.fingerprint])) { "Review" } } }
            }
        }
    };
    let page = html! {
        (heading("Discovery", "Prompts in your traffic that nobody has registered, with their variables.", html! {}))
        (request.filters(html! {
            (input("Agent", "agent", query.get("agent"), ""))
            (select("Period", "days", query.get("days"), [("", "30 days"), ("7", "7 days"), ("1", "1 day")]))
            (select("Sort by", "sort", query.get("sort"), [("", "Most calls"), ("cost", "Highest cost")]))
            (select("One-off texts", "min_calls", query.get("min_calls"), [("", "Hidden"), ("1", "Shown")]))
            button { "Filter" }
        }))
        div.stack {
            @if clusters.data.is_empty() {
                (empty("There are no unregistered prompts.", html! { "Send your app's calls through the gateway. A prompt is listed here after two calls have used it." }))
            } @else {
                (table("Templates", &["Template", "Agents", ">Calls", ">Cost", "Last seen", "_Actions"], rows)) (pager(request, &clusters.next_cursor))
            }
            @if !ignored.data.is_empty() { (card("Ignored", ignored_table(request, &ignored.data))) }
        }
    };
    Ok(Reply::page("Discovery", page))
}

fn ignored_table(request: &ConsoleRequest<'_>, ignored: &[Ignored]) -> Markup {
    let rows = html! {
        @for entry in ignored {
            @let fingerprint = &entry.fingerprint;
            tr {
                td { a.mono href=(request.link(&["discovery", fingerprint])) { (fingerprint) } }
                td.wide { (or_empty(&entry.note)) } td { (entry.ignored_by) }
                td { @if let Some(expiry) = entry.expires_at { (time(expiry)) } @else { "Forever" } }
                td { @if request.may(Permission::ManageTraffic) { div.row.end { (request.post_form(request.link(&["discovery", fingerprint, "unignore"]), html! { button { "Show again" } })) } } }
            }
        }
    };
    table("Ignored", &["Fingerprint", "Note", "By", "Until", "_Actions"], rows)
}

pub async fn show(request: &ConsoleRequest<'_>, fingerprint: &str) -> Result<Reply> {
    let cluster: DiscoveredCluster = request.get(UrlPath::to(&["clusters", fingerprint])).await?;
    let may_act = request.may(Permission::ManageTraffic);
    let model = request.services().upstreams.load().naming_model.clone();
    let suggesting = html! {
        p.muted { "The model is sent the template, and the start of each example value." }
        div.row { (input("Model", "model", or_empty(&model), "")) button { "Ask for names" } }
    };
    let ignoring = html! {
        div.row { (select("Ignore for", "days", "30", [("7", "7 days"), ("30", "30 days"), ("", "Forever")])) (input("Note", "note", "", "")) button { "Ignore" } }
    };
    let page = html! {
        (heading("Unregistered prompt", fingerprint, html! { a.button href=(request.link(&["calls"]).with("cluster", Some(fingerprint))) { "View calls" } }))
        div.stack {
            (card("Template", html! {
                @if let Some(content) = cluster.content() { (prompt_text::content(request, &content, Default::default())) } @else { (notice("plain", html! { "The full text is not stored." })) }
                (definition_list([
                    ("Calls", html! { (or_dash(cluster.totals.call_count, count)) }), ("Cost", html! { (or_dash(cluster.totals.total_cost, money)) }),
                    ("Role", html! { (name_of(&cluster.role)) }), ("Agents", html! { (joined(&cluster.agents)) }), ("Models", html! { (joined(&cluster.models)) }),
                    ("First seen", time(cluster.first_seen)), ("Last seen", time(cluster.last_seen)),
                ]))
            }))
            @if let Some(drift) = &cluster.drift {
                (card("Drift", html! {
                    p { "It is " (percent(drift.similarity)) " the same as " a href=(request.link(&["prompts", &drift.prompt_id.to_string()]).with("version", Some(drift.version))) { (drift.prompt_name) " v" (drift.version) } ", so it may be a copy that was edited in someone's code." }
                    @if drift.intercepted { (notice("warn", html! { "These calls match no version, so they are not intercepted. Once this text is a version, they are sent the label's version." })) }
                    (diff::unified(["Registered", "In traffic"], &drift.diff))
                    @if may_act && cluster.template.is_some() {
                        (request.post_form(request.link(&["discovery", fingerprint, "adopt"]), html! { div { button { "Save it as a version of " (drift.prompt_name) } } }))
                    }
                }))
            }
            @if cluster.template.is_some() { (card(if may_act { "Register" } else { "Variables" }, request.post_form(request.link(&["discovery", fingerprint, "register"]), registration(request, &cluster, may_act)))) }
            @if may_act && cluster.template.is_some() { (card("Suggest names", request.post_form(request.link(&["discovery", fingerprint, "suggest"]), suggesting))) }
            @if may_act { (card("Ignore", request.post_form(request.link(&["discovery", fingerprint, "ignore"]), ignoring))) }
        }
    };
    Ok(Reply::page("Unregistered prompt", page))
}

/// Suggested names come in the query.
fn registration(request: &ConsoleRequest<'_>, cluster: &DiscoveredCluster, may_act: bool) -> Markup {
    let rows = html! {
        @for name in &cluster.variables {
            tr {
                td { input.mono name={ "var:" (name) } value=(request.query.non_blank(&format!("var:{name}")).unwrap_or(name)) aria-label={ "Name for " (name) } required readonly[!may_act]; }
                td.wide { @for example in &cluster.examples { div.preview { (first_chars(example.get(name).map_or("", String::as_str), 200)) } } }
            }
        }
    };
    html! {
        (hidden("template", or_empty(&cluster.template)))
        @if !cluster.variables.is_empty() { (table("Variables", &["Variable", "Examples"], rows)) }
        @if may_act {
            p.muted { "Past and future calls with this text are linked to the new prompt. The app needs no change." }
            div.row { (input("Name", "name", request.query.get("name"), "The agent's name")) (input("Label", "label", "production", "")) (input("Tags", "tags", "", "")) button.primary { "Register" } }
        }
    }
}

pub async fn act(request: &ConsoleRequest<'_>, fingerprint: &str, action: &str) -> Result<Reply> {
    let (form, ignored) = (&request.form, ["prompts", "discover", "ignored", fingerprint]);
    let message = match action {
        "register" => return register(request, fingerprint).await,
        "suggest" => return suggest(request, fingerprint).await,
        "adopt" => return adopt(request, fingerprint).await,
        "ignore" => {
            let body = Ignore {
                fingerprint: fingerprint.to_owned(),
                days: form.number("days")?,
                note: form.string("note"),
            };
            request.execute(Method::POST, UrlPath::to(&ignored[..3]), &body).await.map(|()| "Ignored.")
        }
        "unignore" => request
            .execute(Method::DELETE, UrlPath::to(&ignored), &())
            .await
            .map(|()| "The prompt is listed again."),
        _ => Err(no_such_page()),
    };
    Ok(Reply::redirect(request.link(&["discovery"]), message?))
}

async fn suggest(request: &ConsoleRequest<'_>, fingerprint: &str) -> Result<Reply> {
    let (route, body) = (
        UrlPath::to(&["clusters", fingerprint, "suggest-names"]),
        NameRequest { model: request.form.string("model") },
    );
    let suggested: SuggestedNames = request.send(Method::POST, route, &body).await?;
    let page = request.link(&["discovery", fingerprint]).with("name", suggested.name);
    let page =
        suggested.variables.iter().fold(page, |page, (old, new)| page.with(&format!("var:{old}"), Some(new)));
    Ok(Reply::redirect(page, "The suggested names are in the form. Nothing is saved until you register."))
}

/// Saves an edited copy as a version of its prompt, so that its calls match again.
async fn adopt(request: &ConsoleRequest<'_>, fingerprint: &str) -> Result<Reply> {
    let cluster: DiscoveredCluster = request.get(UrlPath::to(&["clusters", fingerprint])).await?;
    let (content, drift) = cluster.content().zip(cluster.drift).ok_or_else(no_such_page)?;
    let prompt = request.prompt(&drift.prompt_id.to_string())?;
    let body = CreateVersion {
        content,
        commit_message: Some(format!("From traffic, fingerprint {fingerprint}")),
        ..CreateVersion::default()
    };
    let saved: VersionView = request.send(Method::POST, api_path(&prompt, &["versions"]), &body).await?;
    let message = format!("Saved version {}. Only the label latest has moved.", saved.version);
    Ok(Reply::redirect(request.prompt_link(&prompt, &["intercept"]), message))
}

async fn register(request: &ConsoleRequest<'_>, fingerprint: &str) -> Result<Reply> {
    let (form, cluster) =
        (&request.form, request.get::<DiscoveredCluster>(UrlPath::to(&["clusters", fingerprint])).await?);
    // The form's copy has lost its carriage returns. It is used only to check that the template has not changed.
    if or_empty(&cluster.template).replace(['\r', '\n'], "") != form.get("template").replace(['\r', '\n'], "")
    {
        return Err(Error::conflict(
            "template_changed",
            "New calls have changed this template. Reload the page to see it.",
        ));
    }
    let new_name =
        |name: &String| Some((name.clone(), form.string(&format!("var:{name}")).filter(|new| new != name)?));
    let item = RegistrationItem {
        fingerprint: fingerprint.to_owned(),
        name: form.string("name"),
        variables: Some(cluster.variables.iter().filter_map(new_name).collect()),
        ..RegistrationItem::default()
    };
    let batch = Registration {
        items: vec![item],
        default_label: parse_field("default_label", form.non_blank("label"))?,
        default_tags: Some(form.list("tags")),
        dry_run: None,
    };
    let route = UrlPath::to(&["prompts", "discover", "register-batch"]);
    let result: RegistrationResult = request.send(Method::POST, route, &batch).await?;
    let Some(registered) = result.registered.first() else {
        return Err(Error::invalid(joined(result.skipped.iter().map(|skipped| &skipped.reason))));
    };
    let message = format!(
        "Registered, with {}. {}",
        counted(registered.call_count, "call"),
        joined(&registered.warnings)
    );
    let prompt = request.prompt(&registered.prompt_id.unwrap_or_default().to_string())?;
    Ok(Reply::redirect(request.prompt_link(&prompt, &["intercept"]), message))
}
