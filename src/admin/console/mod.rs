//! The web console, under `/ui/`. Pages are rendered on the server. They call the admin API's handlers in this
//! process, so the API's roles and checks apply here too.

mod address;
mod assets;
mod fields;
mod layout;
mod pages;
mod parts;
mod request;
mod session;
mod sign_in;

use std::sync::Arc;

use address::Address;
use axum::response::Response;
use fields::Fields;
use http::header::{self, HeaderName};
use http::request::Parts;
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use layout::Reply;
use percent_encoding::percent_decode_str;
use request::{ConsoleRequest, Site};
pub use session::Sessions;
use sign_in::SignIn;

use crate::admin::api::Api;
use crate::domain::prompt::Project;
use crate::net::body::{BodyLimits, ClientBody};
use crate::util::error::{Error, Result};

/// Small, because anyone may send the sign-in form.
const SIGN_IN_BYTES: usize = 16 << 10;
const SECURITY_HEADERS: [(HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
];

pub struct Console {
    pub api: Arc<Api>,
    pub sessions: Sessions,
    pub is_tls: bool,
    pub is_demo: bool,
}

impl Console {
    pub async fn handle(&self, request: Request<Incoming>) -> Response {
        let (head, incoming) = request.into_parts();
        let mut response = match assets::find(head.uri.path()) {
            Some(asset) => asset,
            None => self.respond(head, incoming).await,
        };
        response
            .headers_mut()
            .extend(SECURITY_HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response.headers_mut().entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        response
    }

    async fn respond(&self, mut head: Parts, incoming: Incoming) -> Response {
        let is_ajax = head.headers.contains_key("x-promptgate-console");
        let address = &Address::new(self.api.services.public_url.as_deref(), self.is_tls, &head.headers);
        let request = match self.authenticate(address, &mut head, incoming).await {
            Ok(Ok(request)) => request,
            Ok(Err(reply)) => return reply.into_response(address, None, is_ajax),
            Err(error) => return Reply::from(error).into_response(address, None, is_ajax),
        };
        let path = head.uri.path().trim_end_matches('/').split('/').skip(2);
        let segments: Vec<_> = path.map(|segment| percent_decode_str(segment).decode_utf8_lossy()).collect();
        let segments: Vec<&str> = segments.iter().map(|segment| &**segment).collect();
        if let Some(error) = request.refused_project.clone() {
            return Reply::from(error).into_response(address, Some(&request), is_ajax);
        }
        // A person's own project may be another than the default, even if they can see that too.
        let has_project_in_url = request.query.non_blank("project").is_some()
            || *request.caller.project() == Project::default() && self.sessions.sso.is_none();
        let reply = match (head.method, &segments[..]) {
            (Method::POST, ["sign-out"]) => sign_in::sign_out(&request).await,
            (Method::POST, path) => pages::route_post(&request, path).await,
            // Without the project, a shared link would open the reader's own project.
            _ if !has_project_in_url => {
                Ok(Reply::redirect(request.current_url(&[("project", request.caller.project())]), ""))
            }
            (_, path) => pages::route_get(&request, path).await,
        };
        reply.unwrap_or_else(Reply::from).into_response(address, Some(&request), is_ajax)
    }

    /// Returns the request, or else the reply for someone who is not signed in.
    async fn authenticate<'a>(
        &'a self,
        address: &'a Address,
        head: &mut Parts,
        incoming: Incoming,
    ) -> Result<Result<ConsoleRequest<'a>, Reply>> {
        let (query, is_post) =
            (Fields::parse(head.uri.query().unwrap_or_default().as_bytes()), head.method == Method::POST);
        if is_post && head.headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin") {
            return Err(Error::forbidden("This form came from another site, so nothing was changed."));
        }
        let mut reservation = self.api.services.memory.reserve();
        let sign_in = SignIn { sessions: &self.sessions, services: &self.api.services, address };
        match head.uri.path() {
            "/ui/sign-in" => {
                let limits = BodyLimits {
                    bytes: SIGN_IN_BYTES,
                    setting: "the most for signing in",
                    ..self.api.limits
                };
                let form = Fields::parse(
                    &ClientBody::read(&mut head.headers, incoming, limits, &mut reservation).await?,
                );
                return sign_in.with_key(head, if is_post { &form } else { &query }).await.map(Err);
            }
            "/ui/sso" => return sign_in.begin_sso(&query).await.map(Err),
            "/ui/sso/callback" => return sign_in.finish_sso(&head.headers, &query).await.map(Err),
            _ => {}
        }
        let Some(session) = self.sessions.find(&self.api.services, address, &head.headers).await? else {
            if is_post {
                let message = "You are no longer signed in. Sign in again in another tab, and then send this once more.";
                return Err(Error::new(StatusCode::UNAUTHORIZED, "signed_out", message));
            }
            let wanted = head.uri.path_and_query().map_or("", |path| path.as_str());
            return Ok(Err(sign_in.page(&address.path(wanted.strip_prefix("/ui").unwrap_or("/")), None)));
        };
        let body = ClientBody::read(&mut head.headers, incoming, self.api.limits, &mut reservation).await?;
        reservation.grow(body.len() + 64 * memchr::memchr_iter(b'&', &body).count())?;
        let form = Fields::parse(&body);
        if is_post && !session.has_token(form.get("token")) {
            return Err(Error::forbidden(
                "This page is from another session, so nothing was changed. Copy your text, and reload it.",
            ));
        }
        let site =
            Site { api: &self.api, is_demo: self.is_demo, has_sso: self.sessions.sso.is_some(), address };
        ConsoleRequest::new(site, session, head, query, form, reservation).map(Ok)
    }
}
