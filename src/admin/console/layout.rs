//! A page's reply, and the frame around it.

use std::fmt::Display;

use axum::response::{AppendHeaders, Html, IntoResponse, Response};
use http::StatusCode;
use http::header::{LOCATION, SET_COOKIE};
use maud::{DOCTYPE, Markup, html};
use percent_encoding::utf8_percent_encode;

use super::address::Address;
use super::assets::ASSETS_TAG;
use super::parts::notice;
use super::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::util::error::Error;
use crate::util::text::{RESERVED, name_of};

/// A section's path, title and required permission.
type Section = (&'static str, &'static str, Permission);

/// By group.
const SECTIONS: &[(&str, &[Section])] = &[
    (
        "",
        &[
            ("", "Overview", Permission::ReadHistory),
            ("prompts", "Prompts", Permission::ReadPrompts),
            ("playground", "Playground", Permission::UsePlayground),
            ("discovery", "Discovery", Permission::ReadCalls),
        ],
    ),
    (
        "Traffic",
        &[
            ("calls", "Calls", Permission::ReadCalls),
            ("sessions", "Sessions", Permission::ReadCalls),
            ("usage", "Usage", Permission::ReadCalls),
            ("providers", "Providers", Permission::ReadCalls),
        ],
    ),
    (
        "Evaluation",
        &[
            ("datasets", "Datasets", Permission::ReadCalls),
            ("evaluators", "Evaluators", Permission::ReadCalls),
            ("experiments", "Experiments", Permission::ReadCalls),
        ],
    ),
    (
        "Administration",
        &[
            ("projects", "Projects", Permission::ReadPrompts),
            ("people", "People", Permission::Administer),
            ("keys", "Keys", Permission::Administer),
            ("webhooks", "Webhooks", Permission::Administer),
            ("audit", "Audit log", Permission::ReadCalls),
            ("erasure", "Erasure", Permission::Administer),
        ],
    ),
];

/// Replaces advice in the API's errors that does not apply in the console.
const WORDING: &[(&str, &str)] = &[
    (" Add ?force=true to go ahead all the same.", ""),
    (" with POST /api/v1/prompts.", "."),
    (" GET /api/v1/datasets lists them.", ""),
    (" GET /api/v1/evaluators lists them.", ""),
    (" GET /api/v1/people lists them.", ""),
    (" GET /api/v1/webhooks lists them.", ""),
    (" with `promptgate dataset import`.", " on its page."),
    (
        "which is not `expected_version`. Look at its history, and try again.",
        "since someone has moved it. Reload the page to see the diff from there.",
    ),
];

pub struct Reply {
    status: StatusCode,
    cookies: Vec<String>,
    kind: Kind,
}

enum Kind {
    /// The script gets it without the frame, to put under the form that it sent.
    Page {
        title: String,
        content: Markup,
    },
    Redirect {
        to: String,
        notice: String,
    },
    Download(Box<Response>),
}

impl Reply {
    pub fn page(title: impl Display, content: Markup) -> Self {
        Self {
            status: StatusCode::OK,
            cookies: Vec::new(),
            kind: Kind::Page { title: title.to_string(), content },
        }
    }

    pub fn redirect(to: impl Display, notice: impl Display) -> Self {
        Self {
            status: StatusCode::SEE_OTHER,
            cookies: Vec::new(),
            kind: Kind::Redirect { to: to.to_string(), notice: notice.to_string() },
        }
    }

    /// A refusal, with a button that sends the form again with `force`.
    pub fn confirmation(error: Error, button: &str) -> Self {
        let mut reply = Self::from(error);
        if let Kind::Page { content, .. } = &mut reply.kind {
            *content = html! { (content) div { button.danger name="force" value="yes" { (button) } } };
        }
        reply
    }

    pub fn download(file: Response) -> Self {
        Self { status: StatusCode::OK, cookies: Vec::new(), kind: Kind::Download(file.into()) }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn with_cookie(mut self, cookie: String) -> Self {
        self.cookies.push(cookie);
        self
    }

    pub fn into_response(
        self,
        address: &Address,
        request: Option<&ConsoleRequest<'_>>,
        is_ajax: bool,
    ) -> Response {
        let cookie = AppendHeaders(self.cookies.into_iter().map(|cookie| (SET_COOKIE, cookie)));
        match self.kind {
            Kind::Page { content, .. } if is_ajax => (self.status, Html(content.0)).into_response(),
            Kind::Page { title, content } => {
                let is_bare = !content.0.contains("<h1");
                let content = html! { @if is_bare { h1 { (title) } } (content)
                @if let Some(request) = request.filter(|_| is_bare && !self.status.is_success()) { p.pager { a href=(request.link(&[""])) { "Go to the overview" } } } };
                (self.status, cookie, Html(page_layout(address, request, &title, content).0)).into_response()
            }
            Kind::Redirect { to, notice } if is_ajax => {
                let notice = utf8_percent_encode(&notice, RESERVED).to_string();
                (StatusCode::NO_CONTENT, cookie, [("x-location", to), ("x-notice", notice)]).into_response()
            }
            Kind::Download(file) => {
                ([(http::header::CONTENT_DISPOSITION, "attachment")], *file).into_response()
            }
            Kind::Redirect { to, .. } => (self.status, cookie, [(LOCATION, to)], ()).into_response(),
        }
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        let (status, error) = (error.status, crate::admin::api::views::ErrorView::from(error));
        let message =
            WORDING.iter().fold(error.message, |message, (api, console)| message.replace(api, console));
        Self::page(status.canonical_reason().unwrap_or("Error"), notice("bad", html! { (message) }))
            .with_status(status)
    }
}

fn page_layout(
    address: &Address,
    request: Option<&ConsoleRequest<'_>>,
    title: &str,
    content: Markup,
) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Promptgate" }
                link rel="icon" href=(asset(address, "icon.svg"));
                link rel="stylesheet" href=(asset(address, "console.css"));
                script src=(asset(address, "console.js")) {}
            }
            body.alone[request.is_none()] {
                @if let Some(request) = request { (sidebar(request)) } @else { header { (brand(address, address.path("/"))) } }
                main #main tabindex="-1" {
                    @if request.is_some_and(|request| request.site.is_demo) {
                        p.demo { b { "Demo." } " The provider and its traffic are simulated, and all this is thrown away when you stop it." }
                    }
                    (content)
                    div #toast role="status" {}
                }
            }
        }
    }
}

fn asset(address: &Address, name: &str) -> String {
    address.path(&format!("/{name}?{}", *ASSETS_TAG))
}

fn brand(address: &Address, home: impl Display) -> Markup {
    html! { a.brand href=(home) { img src=(asset(address, "icon.svg")) alt="" width="22" height="22"; "Promptgate" } }
}

fn sidebar(request: &ConsoleRequest<'_>) -> Markup {
    let current = request.path.trim_start_matches('/').split('/').next().unwrap_or_default();
    let current = if matches!(current, "new-prompt" | "replays" | "approvals") { "prompts" } else { current };
    html! {
        header.sidebar {
            a.skip href="#main" { "Skip to the content" }
            (brand(request.site.address, request.link(&[""])))
            a.project href=(request.link(&["projects"])) { span.muted { "Project" } " " b { (request.caller.project()) } }
            button.menu type="button" data-do="menu" aria-expanded="false" { "Menu" }
            nav aria-label="Sections" {
                @for (group, sections) in SECTIONS {
                    @let allowed = Vec::from_iter(sections.iter().filter(|(.., permission)| request.may(*permission)));
                    @if !allowed.is_empty() { div {
                        @if !group.is_empty() { p.group { (group) } }
                        @for (path, name, _) in allowed { a href=(request.link(&[path])) aria-current=[(*path == current).then_some("page")] { (name) } }
                    } }
                }
            }
            div.account {
                span.who { b { (request.caller.actor()) } span.muted { @for key in request.caller.key.iter() { (name_of(&key.role)) @if key.person.is_none() { " key" } } } }
                button.quiet type="button" data-do="theme" { "Theme" }
                (request.post_form(request.link(&["sign-out"]), html! { button.quiet { "Sign out" } }))
            }
        }
    }
}

pub fn no_such_page() -> Error {
    Error::not_found("unknown_route", "The console has no such page.")
}
