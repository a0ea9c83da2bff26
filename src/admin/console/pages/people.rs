//! The people who have signed in through the identity provider.

use http::Method;
use maud::html;

use crate::admin::api::views::{Page, PersonView};
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::time;
use crate::admin::console::parts::{badge, empty, heading, pager, table};
use crate::admin::console::request::ConsoleRequest;
use crate::net::url_path::UrlPath;
use crate::util::error::Result;

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let people: Page<PersonView> =
        request.get(request.query.added_to(UrlPath::to(&["people"]), ["cursor"])).await?;
    let keyring = request.services().registry.keyring();
    let rows = html! {
        @for person in &people.data {
            @let keys = Vec::from_iter(person.key_ids.iter().filter_map(|id| Some(&*keyring.get(*id)?.name)));
            tr {
                td.short { b { (person.name) } }
                td.wrap { @if person.roles.is_empty() { (badge("plain", "no role")) } @else { (person.describe_roles()) } }
                td.wrap { (keys.join(", ")) }
                td.muted { (time(person.signed_in_at)) }
                td { div.row.end { (request.post_form(request.link(&["people", &person.id.to_string()]), html! {
                    button.danger data-confirm={ (person.name) " will be signed out everywhere. Their keys keep working." } { "End sessions" }
                })) } }
            }
        }
    };
    let page = html! {
        (heading("People", "Roles come from the identity provider's groups and addresses, at each sign-in.", html! {}))
        @if people.data.is_empty() {
            (empty("Nobody has signed in with single sign-on.", html! {
                @if request.site.has_sso { "People appear here after their first sign-in. " } @else { "Add " code { "[sso]" } " to the config file. " }
                "Give the identity provider this redirect URL: " code { (request.site.address.gateway_url()) "/ui/sso/callback" }
            }))
        } @else {
            (table("People", &["Name", "Roles", "Keys they made", "Last sign-in", "_Actions"], rows)) (pager(request, &people.next_cursor))
        }
    };
    Ok(Reply::page("People", page))
}

pub async fn end_sessions(request: &ConsoleRequest<'_>, id: &str) -> Result<Reply> {
    request.execute(Method::DELETE, UrlPath::to(&["people", id, "sessions"]), &()).await?;
    Ok(Reply::redirect(request.link(&["people"]), "Ended their sessions."))
}
