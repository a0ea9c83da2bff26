//! Erasing one end user's data.

use http::Method;
use maud::html;

use crate::admin::api::views::{Erased, NewErasure};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::{card, heading, input, notice};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;

pub fn show(request: &ConsoleRequest<'_>) -> Result<Reply> {
    request.caller.require(Permission::Administer)?;
    let fields = html! {
        p { "This removes the user's name, requests and replies from the project " b { (request.caller.project()) } ": from calls, discovery, replays, datasets, experiments and the cache. Totals stay." }
        div.row {
            (input("User, exactly as the calls show it", "user", request.query.get("user"), ""))
            button.danger data-confirm="This user's data will be erased. It cannot be undone." { "Erase" }
        }
    };
    let remains = html! {
        ul {
            li { "Backups, exports, and what your providers and collectors were sent." }
            li { "Calls that did not name the user, and calls in other projects." }
            li { "Text that someone copied into a prompt, the playground or a dataset's file." }
        }
    };
    let page = html! {
        (heading("Erasure", "For an app's user who asks to be forgotten.", html! {}))
        div.stack { (card("Erase a user", request.post_form(request.link(&["erasure"]), fields))) (card("What remains", remains)) }
    };
    Ok(Reply::page("Erasure", page))
}

pub async fn erase(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let body = NewErasure { user: request.form.get("user").to_owned() };
    let erased: Erased = request.send(Method::POST, UrlPath::to(&["erasures"]), &body).await?;
    Ok(Reply::page(
        "Erasure",
        notice(if erased.call_count > 0 { "good" } else { "warn" }, html! { (erased.describe()) }),
    ))
}
