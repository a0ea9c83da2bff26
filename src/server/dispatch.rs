//! Routes each request to the proxy, the admin API, the console, or one of the server's own routes.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::response::{IntoResponse, Redirect, Response};
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{Method, Request, StatusCode, Uri};
use hyper::body::Incoming;

use super::cors;
use super::supervisor::Supervisor;
use crate::admin::api::{Api, Services};
use crate::admin::compat::{Compat, CompatApi};
use crate::admin::console::Console;
use crate::auth::{self, Throttle, throttle};
use crate::config::{Origin, PublicUrl};
use crate::domain::key::Permission;
use crate::proxy;
use crate::util::error::{Error, Result};

const INDEX: &str = "This is Promptgate.\n\nConsole: /ui/\nOpenAI base URL: /v1\nAdmin API: /api/v1/prompts\nPrometheus: /metrics\n";

/// If the database is slow, a scrape leaves out the scores. That is when the other metrics matter most.
const SCORES_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Gateway {
    pub services: Services,
    pub api: Arc<Api>,
    pub console: Console,
    pub compat: Compat,
    pub supervisor: Arc<Supervisor>,
    pub throttle: Throttle,
    pub cors_origins: Vec<Origin>,
}

impl Gateway {
    pub async fn handle(&self, mut request: Request<Incoming>, peer: IpAddr, is_draining: bool) -> Response {
        if let Some(uri) =
            self.services.public_url.as_ref().and_then(|url| without_prefix(request.uri(), url))
        {
            *request.uri_mut() = uri;
        }
        let has_key = auth::has_key(request.headers())
            || ["/ui/sign-in", "/ui/sso"].iter().any(|path| request.uri().path().starts_with(path))
            || request.uri().query().is_some_and(|query| query.contains("key="));
        let origin = (!self.cors_origins.is_empty())
            .then(|| cors::allowed_origin(&request, &self.cors_origins))
            .flatten();
        let preflight = origin.as_ref().and_then(|_| cors::preflight(&request));
        let has_cors_rules = preflight.is_none() && !self.cors_origins.is_empty();
        let mut response = match preflight {
            Some(response) => response,
            None => self.route(request, is_draining).await,
        };
        if has_cors_rules {
            cors::remove_providers_headers(&mut response);
        }
        // A provider's 401 is a recorded call, and has an ID.
        if response.status() == StatusCode::UNAUTHORIZED
            && has_key
            && !response.headers().contains_key(proxy::CALL_ID)
        {
            self.services.metrics.auth_failures.inc();
            let delay = self.throttle.count_failure(peer, Instant::now());
            if delay != Some(Duration::ZERO) {
                Box::pin(tokio::time::sleep(delay.unwrap_or(throttle::MAX_DELAY))).await;
            }
            if delay.is_none() {
                *response.status_mut() = StatusCode::TOO_MANY_REQUESTS;
                response.headers_mut().insert(RETRY_AFTER, throttle::MAX_DELAY.as_secs().into());
            }
        }
        origin.into_iter().for_each(|origin| cors::allow(origin, &mut response));
        response
    }

    async fn route(&self, request: Request<Incoming>, is_draining: bool) -> Response {
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        match request.uri().path().trim_end_matches('/') {
            "/healthz" if is_read => "ok\n".into_response(),
            "/metrics" if is_read => Box::pin(self.metrics(request)).await.into_response(),
            _ if is_draining => proxy::refusal(
                request,
                &Error::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "shutting_down",
                    "Promptgate is shutting down. Try again.",
                ),
            ),
            "/readyz" if is_read => self.readiness(),
            "" if is_read
                && request.headers().get("sec-fetch-dest").is_some_and(|kind| kind == "document") =>
            {
                Redirect::to(&format!("{}/ui/", self.prefix())).into_response()
            }
            "" if is_read => INDEX.replace(" /", &format!(" {}/", self.prefix())).into_response(),
            path if path == "/ui" || path.starts_with("/ui/") => Box::pin(self.console.handle(request)).await,
            path if CompatApi::of(path).is_some() => Box::pin(self.compat.handle(request)).await,
            path if is_for_api(request.method(), path) => Box::pin(self.api.handle(request)).await,
            _ => self.services.proxy.handle(request).await,
        }
    }

    fn prefix(&self) -> &str {
        self.services.public_url.as_ref().map_or("", |url| &url.0.path)
    }

    fn readiness(&self) -> Response {
        let problem = match self.supervisor.failing_task() {
            Some(task) => format!("the background task {task} keeps failing"),
            None if self.services.journal.check_capacity().is_err() => {
                "calls cannot be recorded, and are refused".to_owned()
            }
            None => return "ready\n".into_response(),
        };
        (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {problem}\n")).into_response()
    }

    async fn metrics(&self, mut request: Request<Incoming>) -> Result<Response> {
        let Services { authenticator, registry, journal, metrics, memory, store, .. } = &self.services;
        let (caller, _) = authenticator.authenticate(&registry.keyring(), request.headers_mut())?;
        caller.require(Permission::ReadHistory)?;
        let access = caller.key.is_some().then_some(caller.access);
        // Calls that name no prompt are counted as they are stored.
        journal.wait_briefly_for_writer().await;
        metrics.in_flight_bytes.set(memory.used() as i64);
        let scores = tokio::time::timeout(SCORES_TIMEOUT, store.score_totals()).await;
        let scores = scores.ok().and_then(Result::ok).unwrap_or_default();
        let (metrics, catalog) = (metrics.clone(), registry.catalog());
        let text = tokio::task::spawn_blocking(move || metrics.render(&catalog, scores, access.as_ref()))
            .await
            .map_err(Error::internal)?
            .map_err(Error::internal)?;
        Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
    }
}

/// A model's route under `/api` comes from a mistyped base URL.
fn is_for_api(method: &Method, path: &str) -> bool {
    path.strip_prefix("/api").is_some_and(|rest| {
        rest.is_empty() || rest.starts_with('/') && proxy::canonical_path(method, rest, false).is_none()
    })
}

/// A proxy in front may or may not have removed the prefix. None if the path has none.
fn without_prefix(uri: &Uri, public_url: &PublicUrl) -> Option<Uri> {
    let (rest, mut parts) =
        (public_url.strip_prefix(uri.path_and_query()?.as_str())?, uri.clone().into_parts());
    parts.path_and_query = format!("/{}", rest.strip_prefix('/').unwrap_or(rest)).parse().ok();
    Uri::from_parts(parts).ok()
}
