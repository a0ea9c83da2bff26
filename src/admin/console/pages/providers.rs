//! Each provider's health, cool-downs and recent errors.

use maud::{Markup, html};

use crate::admin::api::views::{Page, ProviderView};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{counted, time};
use crate::admin::console::parts::{badge, heading, notice, or_empty, status_badge, table};
use crate::admin::console::request::ConsoleRequest;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let providers: Page<ProviderView> = request.get(UrlPath::to(&["providers"])).await?;
    let page = html! {
        (heading("Providers", "Health comes from this project's calls in the last hour. To add a provider, edit the config file.", html! {}))
        div.stack #providers data-refresh="10" { @for provider in &providers.data { (card(request, provider)) } }
    };
    Ok(Reply::page("Providers", page))
}

fn card(request: &ConsoleRequest<'_>, provider: &ProviderView) -> Markup {
    let errors = html! {
        @for error in &provider.recent_errors {
            tr {
                td { a href=(request.link(&["calls", &error.call_id.to_string()])) { (time(error.started_at)) } }
                td.short { (or_empty(&error.model)) }
                td { @match error.status { Some(status) => (status), None => "No reply" } }
                td.wide { (or_empty(&error.error_code)) }
            }
        }
    };
    html! {
        section.card {
            div.heading {
                h2 { (provider.name) " " (status_badge(&provider.status)) @if provider.is_default { " " (badge("plain", "default")) } }
                span.muted { @if let Some(url) = &provider.base_url { (url) " · " } @if provider.has_key { "uses the gateway's key" } @else { "uses each caller's key" } }
            }
            @if provider.attempt_count == 0 {
                p.muted { "No call has gone to it in the last hour. To send one, use the model " code { (provider.name) "/MODEL" } "." }
            } @else {
                p { (counted(provider.attempt_count, "attempt")) ", " (counted(provider.failure_count, "failure")) span.muted { ". A request that the provider finds invalid is not a failure." } }
            }
            @for cool_down in &provider.cool_downs {
                (notice("warn", html! { b { (cool_down.target) } " kept failing, so the alias " b { (cool_down.alias) } " tries it last until " (time(cool_down.until)) "." }))
            }
            @if !provider.recent_errors.is_empty() {
                h3 { "Recent errors" }
                (table(&format!("Recent errors of {}", provider.name), &["Call", "Model", "Status", "Error"], errors))
            }
        }
    }
}
