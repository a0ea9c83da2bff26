//! The admin API, under `/api/v1`.

mod approvals;
mod archives;
mod audit;
mod batch;
pub mod call_input;
mod calls;
mod datasets;
mod diff;
mod discovery;
mod erasures;
mod evaluators;
mod experiments;
mod export;
mod extract;
mod gates;
mod impact;
mod intercept;
mod intercept_preview;
mod keys;
mod labels;
mod listing;
mod metrics;
mod naming;
mod openapi;
mod page;
mod path;
mod people;
mod playground;
mod prompts;
mod providers;
mod render;
mod replays;
mod rollouts;
mod routes;
mod scores;
mod search;
mod series;
mod services;
mod sessions;
mod usage;
mod versions;
pub mod views;
mod warnings;
mod webhooks;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json, Router};
use http::header::{ALLOW, CACHE_CONTROL, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use path::PREFIX;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
pub use services::Services;
use tokio_util::task::TaskTracker;
use tower_service::Service;
use views::ErrorView;

use crate::auth::ProviderKeys;
use crate::domain::key::Caller;
use crate::net::body::{self, BodyLimits, ClientBody};
use crate::net::url_path::UrlPath;
use crate::util::error::{Error, Result};

pub struct Api {
    router: Router,
    pub services: Services,
    pub limits: BodyLimits,
}

impl Api {
    pub fn new(services: Services, limits: BodyLimits, tasks: &TaskTracker) -> Self {
        let router = Router::new().nest(PREFIX, routes::all(tasks).into()).fallback(unknown_route);
        Self { router: router.with_state(services.clone()), services, limits }
    }

    pub async fn handle(&self, request: Request<Incoming>) -> Response {
        let mut response = self.dispatch(request).await.into_response();
        response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response.headers_mut().entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        response
    }

    /// Calls a route in this process, with the same permissions and checks as over HTTP. Pass `&()` for no body, and ask
    /// for `()` or an `Option` if the reply may have none.
    pub async fn call<T: DeserializeOwned>(
        &self,
        caller: &Caller,
        method: Method,
        route: &UrlPath,
        body: &(impl Serialize + Sync),
    ) -> Result<T> {
        let body = serde_json::to_value(body).map_err(Error::internal)?;
        serde_json::from_value(self.call_json(caller, method, route, &body).await?).map_err(Error::internal)
    }

    async fn call_json(
        &self,
        caller: &Caller,
        method: Method,
        route: &UrlPath,
        body: &Value,
    ) -> Result<Value> {
        let reply = self.respond(caller, method, route, body).await?;
        let json = axum::body::to_bytes(reply.into_body(), usize::MAX).await.map_err(Error::internal)?;
        Ok(serde_json::from_slice(&json).unwrap_or_default())
    }

    /// Like `call`, for a reply that need not be JSON.
    pub async fn respond(
        &self,
        caller: &Caller,
        method: Method,
        route: &UrlPath,
        body: &Value,
    ) -> Result<Response> {
        let request = Request::builder()
            .method(method)
            .uri(format!("{PREFIX}{route}"))
            .extension(caller.clone())
            .extension(ProviderKeys::default());
        let body = if body.is_null() { Body::empty() } else { body.to_string().into() };
        let request = request.body(body).map_err(|_| Error::invalid("The path is too long."))?;
        let mut reply = explain_wrong_method(self.router.clone().call(request).await.into_response());
        reply.extensions_mut().remove().map_or(Ok(reply), Err)
    }

    async fn dispatch(&self, request: Request<Incoming>) -> Result<Response> {
        let (mut head, mut incoming) = request.into_parts();
        let Services { authenticator, registry, memory, .. } = &self.services;
        let authenticated = authenticator.authenticate_with_key(&registry.keyring(), &mut head.headers);
        let (caller, provider_keys) = match authenticated {
            Ok(authenticated) => authenticated,
            Err(error) => {
                body::discard(&head.headers, &mut incoming).await;
                return Err(error);
            }
        };
        let mut reservation = memory.reserve();
        let body = ClientBody::read(&mut head.headers, incoming, self.limits, &mut reservation).await?;
        reservation.grow(body::parsed_size(&body))?;
        head.uri = path::canonical(&head.uri, &registry.catalog(), &caller.access)?;
        head.extensions.insert(caller);
        head.extensions.insert(provider_keys);
        let reply = self.router.clone().call(Request::from_parts(head, Body::from(body))).await;
        Ok(explain_wrong_method(reply.into_response()))
    }
}

async fn unknown_route() -> Error {
    Error::not_found("unknown_route", "The admin API has no such route. GET /api/v1/openapi.json lists them.")
}

/// The router's own 405 has no body.
fn explain_wrong_method(response: Response) -> Response {
    let Some(allowed) =
        response.headers().get(ALLOW).filter(|_| response.status() == StatusCode::METHOD_NOT_ALLOWED)
    else {
        return response;
    };
    let methods = allowed.to_str().unwrap_or_default().replace(",HEAD", "").replace(',', " or ");
    (
        [(ALLOW, allowed.clone())],
        Error::new(response.status(), "method_not_allowed", format!("This route takes {methods}.")),
    )
        .into_response()
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Extension(self.clone()), Json(json!({"error": ErrorView::from(self)})))
            .into_response()
    }
}
