//! The admin API, under `/api/v1`.

mod approvals;
mod archives;
mod audit;
mod batch;
mod calls;
mod diff;
mod discovery;
mod export;
mod extract;
mod figures;
mod impact;
mod keys;
mod labels;
mod listing;
mod openapi;
mod page;
mod path;
mod playground;
mod prompts;
mod render;
mod replays;
mod rollouts;
mod routes;
mod scores;
mod series;
mod versions;
mod webhooks;

use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};

use axum::{Extension, Json, Router};
use http::header::{ALLOW, CACHE_CONTROL, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use serde_json::{Value, json};
use tokio_util::task::TaskTracker;
use tower_service::Service;
use uuid::Uuid;

use crate::access::Caller;
use crate::auth::{ProviderKeys, Secrets};
use crate::body::{self, BodyLimits, ClientBody};
use crate::discovery::Discovery;
use crate::error::{Error, Result};
use crate::proxy::Proxy;
use crate::record::Journal;
use crate::registry::Registry;
use crate::rollout::Replayer;
use crate::route::Route;
use crate::store::Store;

const PREFIX: &str = "/api/v1";

/// What the handlers use.
#[derive(Clone)]
pub struct Services {
    pub registry: Arc<Registry>,
    pub store: Store,
    pub journal: Arc<Journal>,
    pub proxy: Arc<Proxy>,
    pub discovery: Arc<Discovery>,
    pub replayer: Replayer,
}

type State = axum::extract::State<Services>;

impl Services {
    /// For a filter. What a deleted prompt has left behind can still be found by its UUID.
    fn prompt_id(&self, caller: &Caller, key: &str) -> Result<Uuid> {
        key.parse().or_else(|_| self.registry.snapshot().find(&caller.sight, key).map(|prompt| prompt.id))
    }
}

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

    /// For the gateway's other fronts, which so get the same permissions and checks. An empty reply is null.
    pub async fn call(&self, caller: &Caller, method: Method, route: &Route, body: &Value) -> Result<Value> {
        let request = Request::builder()
            .method(method)
            .uri(format!("{PREFIX}{route}"))
            .extension(caller.clone())
            .extension(ProviderKeys::default());
        let body = if body.is_null() { Body::empty() } else { body.to_string().into() };
        let request = request.body(body).map_err(|_| Error::invalid("The path is too long."))?;
        let mut reply = explain_wrong_method(self.router.clone().call(request).await.into_response());
        if let Some(error) = reply.extensions_mut().remove() {
            return Err(error);
        }
        let json = axum::body::to_bytes(reply.into_body(), usize::MAX).await.map_err(Error::internal)?;
        Ok(serde_json::from_slice(&json).unwrap_or_default())
    }

    async fn dispatch(&self, request: Request<Incoming>) -> Result<Response> {
        let (mut head, mut incoming) = request.into_parts();
        let Services { proxy, registry, .. } = &self.services;
        let admitted = proxy.gate.admit_with_key(&registry.keyring(), &mut head.headers);
        let (caller, provider_keys) = match admitted {
            Ok(admitted) => admitted,
            Err(error) => {
                body::discard(&head.headers, &mut incoming).await;
                return Err(error);
            }
        };
        let mut share = proxy.memory.share();
        let body = ClientBody::read(&mut head.headers, incoming, self.limits, &mut share).await?;
        share.grow(body::parsed_size(&body))?;
        head.uri = path::canonical(&head.uri, &registry.snapshot(), &caller.sight)?;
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
        (self.status, challenge, Extension(self.clone()), Json(json!({"error": error_object(self)})))
            .into_response()
    }
}

/// A message may quote a key that was given in place of its ID.
pub fn masked(mut error: Error) -> Error {
    Secrets::new(std::iter::empty()).and_gateway_keys().mask_string(&mut error.message);
    error
}

fn error_object(error: Error) -> Value {
    let error = masked(error);
    let mut object = json!({"code": error.code, "message": error.message});
    for (name, value) in *error.details.unwrap_or_default() {
        object[name] = value;
    }
    object
}
