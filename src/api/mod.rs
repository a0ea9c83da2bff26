//! The admin API, under `/api/v1`.

mod calls;
mod discovery;
mod extract;
mod figures;
mod labels;
mod page;
mod path;
mod prompts;
mod render;
mod versions;

use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post, put};
use axum::{Json, Router};
use http::header::{ALLOW, CACHE_CONTROL, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Request, StatusCode};
use hyper::body::Incoming;
use serde_json::json;
use tokio_util::task::TaskTracker;
use tower_service::Service;

use crate::auth::Gate;
use crate::body::{self, BodyLimits, ClientBody};
use crate::error::{Error, Result};
use crate::record::Journal;
use crate::registry::Registry;
use crate::store::Store;

/// What the handlers use.
#[derive(Clone)]
pub struct Services {
    pub registry: Arc<Registry>,
    pub store: Store,
    pub journal: Arc<Journal>,
}

type State = axum::extract::State<Services>;

pub struct Api {
    router: Router,
    gate: Arc<Gate>,
    registry: Arc<Registry>,
    limits: BodyLimits,
    tasks: TaskTracker,
}

fn routes() -> Router<Services> {
    Router::new()
        .route("/prompts", get(prompts::list).post(prompts::create))
        .route("/prompts/discover", get(discovery::list))
        .route("/prompts/discover/register-batch", post(discovery::register))
        .route("/prompts/discover/ignored", get(discovery::list_ignored).post(discovery::ignore))
        .route("/prompts/discover/ignored/{fingerprint}", delete(discovery::unignore))
        .route("/prompts/{prompt}", get(prompts::show).put(prompts::update).delete(prompts::delete))
        .route("/prompts/{prompt}/versions", get(versions::list).post(versions::create))
        .route("/prompts/{prompt}/versions/{version}", get(versions::show).delete(versions::deactivate))
        .route("/prompts/{prompt}/versions/{version}/reactivate", post(versions::reactivate))
        .route("/prompts/{prompt}/labels/{label}", put(labels::set).delete(labels::delete))
        .route("/prompts/{prompt}/label-history", get(labels::history))
        .route("/prompts/{prompt}/label-history/{event}/rollback", post(labels::roll_back))
        .route("/prompts/{prompt}/resolve", get(render::resolve))
        .route("/prompts/{prompt}/compile", post(render::compile))
        .route("/prompts/{prompt}/metrics", get(figures::prompt_metrics))
        .route("/calls", get(calls::list))
        .route("/calls/{id}", get(calls::show))
        .route("/usage", get(figures::usage))
}

impl Api {
    pub fn new(services: Services, gate: Arc<Gate>, limits: BodyLimits, tasks: TaskTracker) -> Self {
        let registry = services.registry.clone();
        let router = Router::new().nest("/api/v1", routes()).fallback(unknown_route).with_state(services);
        Self { router, gate, registry, limits, tasks }
    }

    pub async fn handle(&self, request: Request<Incoming>) -> Response {
        let mut response = self.dispatch(request).await.into_response();
        response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response.headers_mut().entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        response
    }

    async fn dispatch(&self, request: Request<Incoming>) -> Result<Response> {
        let (mut head, mut incoming) = request.into_parts();
        let caller = match self.gate.admit_with_key(&mut head.headers) {
            Ok(caller) => caller,
            Err(error) => {
                body::discard(&head.headers, &mut incoming).await;
                return Err(error);
            }
        };
        let body = ClientBody::read(&mut head.headers, incoming, self.limits).await?;
        head.uri = path::canonical(&head.uri, &self.registry.snapshot(), &caller.project)?;
        head.extensions.insert(caller);
        // On its own task, so that a client that leaves cannot stop a write between its commit and its snapshot.
        let reply = self.tasks.spawn(self.router.clone().call(Request::from_parts(head, Body::from(body))));
        Ok(explain_wrong_method(reply.await.map_err(Error::internal)?.into_response()))
    }
}

async fn unknown_route() -> Error {
    Error::not_found("unknown_route", "The admin API has no such route. Promptgate's docs/api.md lists them.")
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
        let mut error = json!({"code": self.code, "message": self.message});
        for (name, value) in *self.details.unwrap_or_default() {
            error[name] = value;
        }
        let challenge = (self.status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Json(json!({"error": error}))).into_response()
    }
}
