//! Keys and projects.

use http::Method;
use maud::{Markup, html};

use crate::admin::api::views::{KeyChanges, KeyStatus, KeyView, NewKey, Page, ProjectView, parse_field};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{money, time};
use crate::admin::console::parts::{
    badge, card, code, empty, heading, input, joined, notice, or_empty, pager, select, status_badge, table,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::{Caller, KeyLimits};
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::glob::Glob;
use crate::util::text::name_of;
use crate::util::time::Time;

const ROLES: [(&str, &str); 4] = [
    ("app", "App: calls models"),
    ("viewer", "Viewer: reads"),
    ("editor", "Editor: writes prompts"),
    ("admin", "Admin"),
];

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let keys: Page<KeyView> =
        request.get(UrlPath::to(&["keys"]).with("cursor", request.query.non_blank("cursor"))).await?;
    let fields = html! {
        div.row { (input("Name", "name", "", "checkout")) (select("Role", "role", "app", ROLES)) (input("Project", "project", request.caller.project(), "")) }
        div.row {
            (input("Prompts", "prompts", "", "All, or globs such as shop/*")) (budget_fields(&KeyLimits::default()))
            (select("Models with no price", "require_price", "", [("", "Allow"), ("true", "Refuse")]))
            (select("Expires", "days", "", [("", "Never"), ("30", "In 30 days"), ("90", "In 90 days"), ("365", "In a year")]))
            button.primary { "Create key" }
        }
    };
    let page = html! {
        (heading("Keys", "Apps and scripts identify themselves with keys. Revoking a key also ends its console sessions.", html! {}))
        div.stack {
            (card("New key", request.post_form(request.link(&["keys"]), fields)))
            div #keys data-refresh="3" {
                @if keys.data.is_empty() { (empty("There is only the gateway's own admin key.", html! { "Create a key for each app, so that you can see and limit what it spends." })) } @else {
                    (table("Keys", &["Name", "Role", "Project", "Prompts", "Status", "Created", "_Actions"], html! { @for key in &keys.data { (row(request, key)) } }))
                    (pager(request, &keys.next_cursor))
                }
            }
        }
    };
    Ok(Reply::page("Keys", page))
}

fn row(request: &ConsoleRequest<'_>, key: &KeyView) -> Markup {
    let name = &key.name;
    let actions = html! {
        div.row.end {
            a.button href=(request.link(&["keys", &key.id.to_string()])) aria-label={ "Budgets of " (name) } { "Budgets" }
            button name="action" value="rotate" data-confirm={ "The current secret of " (name) " will stop working at once." } { "Rotate" }
            button.danger name="action" value="revoke" data-confirm={ (name) " will stop working. It cannot be undone." } { "Revoke" }
        }
    };
    html! {
        tr {
            td { b { (name) } div.muted.mono { "…" (key.hint) } }
            td { (name_of(&key.role)) } td { (key.project) }
            td.short { @if let Some(globs) = &key.prompts { (joined(globs.iter().map(Glob::as_str))) } @else { span.muted { "All" } } }
            td { (status_badge(&key.status)) @if let Some(expiry) = key.expires_at { div.muted { "until " (time(expiry)) } } }
            td.muted { (time(key.created_at)) div.short { "by " (key.created_by) } }
            td { @if key.status != KeyStatus::Revoked { (request.post_form(request.link(&["keys", &key.id.to_string()]), actions)) } }
        }
    }
}

fn budget_fields(limits: &KeyLimits) -> Markup {
    let [daily, monthly] =
        [limits.daily_budget, limits.monthly_budget].map(|budget| budget.map(|dollars| dollars.to_string()));
    html! {
        (input("Daily budget, in $", "daily_budget", or_empty(&daily), "None"))
        (input("Monthly budget, in $", "monthly_budget", or_empty(&monthly), "None"))
    }
}

pub async fn show(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    let key: KeyView = request.get(UrlPath::to(&["keys", id])).await?;
    let fields = html! {
        @if let Some(spent) = &key.spent { p.muted { "It has spent " (money(spent.today)) " today, and " (money(spent.this_month)) " this month. Days are in UTC." } }
        div.row { (budget_fields(&key.limits)) button.primary name="action" value="budgets" { "Save" } }
    };
    let page = html! {
        (heading(&key.name, "", html! { a.button href=(request.link(&["keys"])) { "View all keys" } }))
        (card("Budgets", request.post_form(request.link(&["keys", id]), fields)))
    };
    Ok(Reply::page("Key", page))
}

async fn set_budgets(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    let (form, route) = (&request.form, UrlPath::to(&["keys", id]));
    let (daily_budget, monthly_budget) = (form.number("daily_budget")?, form.number("monthly_budget")?);
    let limits =
        KeyLimits { daily_budget, monthly_budget, ..request.get::<KeyView>(route.clone()).await?.limits };
    request
        .execute(Method::PUT, route, &KeyChanges { limits: Some(Some(limits)), ..KeyChanges::default() })
        .await?;
    Ok(Reply::redirect(request.link(&["keys"]), "Saved the budgets."))
}

fn secret(key: &KeyView) -> Reply {
    Reply::page(
        "New key",
        html! { (notice("good", html! { "Copy the secret of " (key.name) " now. It is not shown again." })) (code("the secret", or_empty(&key.key))) },
    )
}

pub async fn create(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let form = &request.form;
    let body = NewKey {
        name: form.get("name").to_owned(),
        role: form.parsed("role")?,
        project: form.parsed("project")?,
        prompts: parse_field("prompts", Some(form.list("prompts")).filter(|globs| !globs.is_empty()))?,
        expires_at: form.get("days").parse().ok().map(|days| Time::now().plus_days(days)),
        limits: Some(KeyLimits {
            daily_budget: form.number("daily_budget")?,
            monthly_budget: form.number("monthly_budget")?,
            require_price: form.get("require_price") == "true",
            ..KeyLimits::default()
        }),
        scope: None,
        expand: None,
        strict: None,
    };
    request.send(Method::POST, UrlPath::to(&["keys"]), &body).await.map(|key| secret(&key))
}

pub async fn change(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    if request.form.get("action") == "budgets" {
        return set_budgets(request, id).await;
    }
    if request.form.get("action") != "revoke" {
        return request
            .send(Method::POST, UrlPath::to(&["keys", id, request.form.get("action")]), &())
            .await
            .map(|key| secret(&key));
    }
    request.execute(Method::DELETE, UrlPath::to(&["keys", id]), &()).await?;
    Ok(Reply::redirect(request.link(&["keys"]), "Revoked the key."))
}

pub async fn projects(request: &ConsoleRequest<'_>) -> Result<Reply> {
    // A caller with a chosen project would see only that project.
    let caller = Caller::new(Some(request.session.key.clone()), None)?;
    let route = UrlPath::to(&["projects"]).with("cursor", request.query.non_blank("cursor"));
    let projects: Page<ProjectView> = request.site.api.call(&caller, Method::GET, &route, &()).await?;
    let rows = html! {
        @for project in &projects.data {
            @let name = &project.name;
            tr {
                td { a.name href=(request.site.address.page(&[""]).with("project", Some(name))) { (name) } @if name == request.caller.project() { " " (badge("accent", "current")) } }
                td.muted { (time(project.created_at)) }
            }
        }
    };
    let page = html! {
        (heading("Projects", "Each project has its own prompts, keys and calls.", html! {}))
        div.stack {
            (table("Projects", &["Name", "Created"], rows)) (pager(request, &projects.next_cursor))
            @if caller.access.spans_projects {
                (card("New project", html! {
                    p.muted { "A project is created with its first prompt or key." }
                    form.row method="get" action=(request.site.address.page(&["new-prompt"])) { (input("Name", "project", "", "shop")) button { "Write the first prompt" } }
                }))
            }
        }
    };
    Ok(Reply::page("Projects", page))
}
