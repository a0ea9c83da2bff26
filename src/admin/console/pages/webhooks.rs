//! Webhooks and their deliveries.

use http::Method;
use maud::html;

use crate::admin::api::views::{CreatedWebhook, NewWebhook, Page, parse_field};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::time;
use crate::admin::console::parts::{
    badge, card, code, empty, heading, hidden, input, joined, notice, or_empty, pager, select, status_badge,
    table,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::audit::{Delivery, Webhook};
use crate::domain::prompt::Scope;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;
use crate::util::glob::Glob;

const STATUSES: [(&str, &str); 4] =
    [("", "Any"), ("pending", "Pending"), ("delivered", "Delivered"), ("failed", "Failed")];

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let webhooks: Page<Webhook> =
        request.get(request.query.added_to(UrlPath::to(&["webhooks"]), ["cursor"])).await?;
    let fields = html! { div.row {
        (input("URL", "url", "", "https://example.com/hooks/promptgate")) (input("Events", "events", "", "version.created, label.*, approval.*"))
        (select("Projects", "scope", "", [("", "This project"), ("organization", "All projects")])) button.primary { "Create webhook" }
    } };
    let rows = html! {
        @for webhook in &webhooks.data {
            @let link = request.link(&["webhooks", &webhook.id.to_string()]);
            tr {
                td.short { a.name href=(link) { (webhook.url) } }
                td.wide { (joined(webhook.events.iter().map(Glob::as_str))) }
                td { @if webhook.scope == Scope::Organization { "All" } @else { (webhook.project) } }
                td { @if webhook.disabled_at.is_some() { (badge("bad", "disabled")) } @else { (badge("good", "active")) } }
                td { div.row.end {
                    a.button href=(link) { "Deliveries" }
                    (request.post_form(link.clone(), html! { button.danger data-confirm="The webhook and its pending deliveries will be deleted." { "Delete" } }))
                } }
            }
        }
    };
    let page = html! {
        (heading("Webhooks", "The gateway sends a signed request to a webhook when a matching change happens.", html! {}))
        div.stack {
            (card("New webhook", request.post_form(request.link(&["webhooks"]), fields)))
            div #webhooks data-refresh="3" {
                @if webhooks.data.is_empty() { (empty("There are no webhooks yet.", html! { "Create one to tell your chat or your CI when a label moves." })) }
                @else { (table("Webhooks", &["Host", "Events", "Project", "Status", "_Actions"], rows)) (pager(request, &webhooks.next_cursor)) }
            }
        }
    };
    Ok(Reply::page("Webhooks", page))
}

pub async fn create(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let form = &request.form;
    let events = parse_field("events", Some(form.list("events")).filter(|events| !events.is_empty()))?;
    let body = NewWebhook { url: form.get("url").trim().to_owned(), events, scope: form.parsed("scope")? };
    let created: CreatedWebhook = request.send(Method::POST, UrlPath::to(&["webhooks"]), &body).await?;
    let content = html! { (notice("good", html! { "Copy the signing secret now. It is not shown again." })) (code("the secret", &created.secret)) };
    Ok(Reply::page("Signing secret", content))
}

pub async fn show(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    let route = request.query.added_to(UrlPath::to(&["webhooks", id, "deliveries"]), ["status", "cursor"]);
    let deliveries: Page<Delivery> = request.get(route.with("limit", Some(50))).await?;
    let webhook =
        request.services().registry.find_webhook(&request.caller, id.parse().unwrap_or_default()).await?;
    let rows = html! {
        @for delivery in &deliveries.data {
            tr {
                td { code { (delivery.action) } } td { (status_badge(&delivery.status)) } td.number { (delivery.attempts) }
                td.muted { @if let Some(at) = delivery.last_attempt_at { (time(at)) } } td.wrap { (or_empty(&delivery.last_result)) }
                td.muted { @if let Some(at) = delivery.next_attempt_at { (time(at)) } }
                td { div.row.end { (request.post_form(request.link(&["webhooks", id, "retry"]), html! { (hidden("event", delivery.event_id)) button { "Send again" } })) } }
            }
        }
    };
    let page = html! {
        (heading("Deliveries", &webhook.origin(), html! { a.button href=(request.link(&["webhooks"])) { "View all webhooks" } }))
        (request.filters(html! { (select("Status", "status", request.query.get("status"), STATUSES)) button { "Filter" } }))
        div.stack #deliveries data-refresh="3" {
            @if webhook.disabled_at.is_some() { (notice("warn", html! { "The receiver answered 410 Gone, so nothing is sent. To enable the webhook, send a delivery again." })) }
            @if deliveries.data.is_empty() { (empty("There are no deliveries.", html! { "Make a change that the webhook subscribes to, such as moving a label." })) }
            @else { (table("Deliveries", &["Event", "Status", ">Attempts", "Last attempt", "Result", "Next attempt", "_Actions"], rows)) (pager(request, &deliveries.next_cursor)) }
        }
    };
    Ok(Reply::page("Deliveries", page))
}

pub async fn retry(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    request
        .execute(
            Method::POST,
            UrlPath::to(&["webhooks", id, "deliveries", request.form.get("event"), "retry"]),
            &(),
        )
        .await?;
    Ok(Reply::redirect(request.link(&["webhooks", id]), "The event is being sent again."))
}

pub async fn delete(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    request.execute(Method::DELETE, UrlPath::to(&["webhooks", id]), &()).await?;
    Ok(Reply::redirect(request.link(&["webhooks"]), "Deleted the webhook."))
}
