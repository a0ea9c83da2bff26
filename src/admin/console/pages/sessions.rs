//! Conversations and agents' runs, each as one timeline.

use maud::{Markup, html};

use crate::admin::api::views::{CallView, Page, SessionDetail, SessionView};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{cell, count, counted, duration, money, or_dash, tile, time};
use crate::admin::console::parts::prompt_text::{bubble, output};
use crate::admin::console::parts::{badge, empty, heading, input, or_empty, pager, status_badge, table};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::Outcome;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;

const PAGE_ROWS: u32 = 50;

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let query = &request.query;
    let route = query.added_to(UrlPath::to(&["sessions"]), ["user", "agent", "cursor"]);
    let sessions: Page<SessionView> = request.get(route.with("limit", Some(PAGE_ROWS))).await?;
    let rows = html! {
        @for session in &sessions.data {
            tr {
                td.short { a href=(link(request, &session.id)) { (session.id) } }
                @for caller in session.describe_callers() { td.short { (caller) } } td.muted { (time(session.last_call_at)) }
                (cell(session.ended_at.0 - session.started_at.0, duration)) (cell(session.totals.call_count, count))
                (cell(session.totals.error_count, count)) (cell(session.totals.total_tokens, count)) (cell(session.totals.total_cost, money))
            }
        }
    };
    let is_filtered = query.non_blank("user").or(query.non_blank("agent")).is_some();
    let page = html! {
        (heading("Sessions", "A session is a conversation, or one run of an agent.", html! {}))
        @if is_filtered || !sessions.data.is_empty() {
            (request.filters(html! { (input("User", "user", query.get("user"), "")) (input("Agent", "agent", query.get("agent"), "")) button { "Filter" } }))
        }
        @if !sessions.data.is_empty() {
            (table("Sessions", &["Session", "User", "Agent", "Last call", ">Duration", ">Calls", ">Errors", ">Tokens", ">Cost"], rows))
        } @else if is_filtered || query.non_blank("cursor").is_some() {
            (empty("No session matches.", html! { "A filter must match the whole value." }))
        } @else {
            (empty("There are no sessions yet.", html! { "Send the same " code { "x-promptgate-session" } " header with every call of a conversation." }))
        }
        (pager(request, &sessions.next_cursor))
    };
    Ok(Reply::page("Sessions", page))
}

/// The ID is in the query, because a browser or a proxy may change dots and slashes in a path.
pub fn link(request: &ConsoleRequest<'_>, id: &str) -> UrlPath {
    request.link(&["sessions", "timeline"]).with("id", Some(id))
}

pub async fn show(request: &ConsoleRequest<'_>) -> Result<Reply> {
    if request.query.get("id").is_empty() {
        return Ok(Reply::redirect(request.link(&["sessions"]), ""));
    }
    let route = request.query.added_to(UrlPath::to(&["sessions", request.query.get("id")]), ["cursor"]);
    let SessionDetail { session, calls, next_cursor } =
        request.get(route.with("limit", Some(PAGE_ROWS))).await?;
    let (totals, all) = (&session.totals, request.link(&["calls"]).with("session", Some(&session.id)));
    let about = Vec::from_iter(
        [session.id.clone()].into_iter().chain(session.describe_callers()).filter(|name| !name.is_empty()),
    );
    let page = html! {
        (heading("Session", &about.join(" · "), html! { a.button href=(all) { "View as a list of calls" } }))
        div.stack {
            dl.tiles {
                (tile("Calls", or_dash(totals.call_count, count), html! { (counted(totals.error_count, "error")) }))
                (tile("Duration", or_dash(session.ended_at.0 - session.started_at.0, duration), html! { "from " (time(session.started_at)) }))
                (tile("Tokens", or_dash(totals.total_tokens, count), html! { (or_dash(totals.cached_input_tokens, count)) " cached" }))
                (tile("Cost", or_dash(totals.total_cost, money), html! {}))
            }
            ol.timeline { @for call in &calls { li { (step(request, &session, call)) } } }
            (pager(request, &next_cursor))
        }
    };
    Ok(Reply::page("Session", page))
}

fn step(request: &ConsoleRequest<'_>, session: &SessionView, call: &CallView) -> Markup {
    html! {
        div.card {
            div.heading {
                div {
                    a.name href=(request.link(&["calls", &call.id.to_string()])) { "+" (or_dash(call.started_at.0 - session.started_at.0, duration)) }
                    @for (name, _) in [(&call.agent, session.agent_count), (&call.user, session.user_count)].iter().filter(|(_, count)| *count > 1) {
                        @if let Some(name) = name { " " (badge("plain", name)) }
                    }
                    @for prompt in &call.prompts {
                        " " a.badge.accent href=(request.link(&["prompts", &prompt.id.to_string()]).with("version", Some(prompt.version))) { (prompt.name) " v" (prompt.version) }
                    }
                    @if call.outcome != Outcome::Ok { " " (status_badge(&call.outcome)) }
                }
                span.muted {
                    (or_empty(&call.model)) " · " (duration(call.latency_ms)) " · " (or_dash(call.input_tokens, count)) " in, "
                    (or_dash(call.output_tokens, count)) " out · " (or_dash(call.cost, money))
                }
            }
            @if let Some(preview) = &call.preview {
                div.conversation {
                    @for message in &preview.messages { (bubble(&message.role, html! { (message.text) })) }
                    (bubble(if preview.reply.error.is_some() { "error" } else { "assistant" }, output(&preview.reply)))
                }
            } @else {
                p.muted { "The request and the reply were not recorded, or have expired." }
            }
        }
    }
}
