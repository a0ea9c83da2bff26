//! Takes one call from its first byte to the start of its reply.

use std::sync::Arc;

use axum::body::Body;
use http::header::VIA;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;

use super::attempt::Outbound;
use super::background::PendingCall;
use super::errors::{error_response, vendor_of};
use super::prepare::Overrides;
use super::recording::Recording;
use super::relay::Reply;
use super::route::RouteKind;
use super::{Proxy, base_url, headers, relay};
use crate::auth::ProviderKeys;
use crate::domain::key::{Caller, Permission};
use crate::net::body::{self, BodyLimits, ClientBody, block_if_large};
use crate::telemetry::spans::ParentSpan;
use crate::util::error::{Error, Result};
use crate::wire::dialect::{Dialect, Vendor};

impl Proxy {
    pub async fn handle(self: &Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let (mut head, mut incoming) = request.into_parts();
        let has_azure_path = head.uri.path().starts_with("/openai/");
        let (route, model) = match base_url::resolve(&mut head) {
            Ok((route, model)) => (refuse_websocket(&head.headers).map(|()| route), model),
            Err(error) => (refuse_websocket(&head.headers).and(Err(error)), None),
        };
        let vendor = route
            .as_ref()
            .ok()
            .and_then(|route| route.dialect())
            .map_or_else(|| vendor_of(&head), Dialect::vendor);
        let endpoint = route.as_ref().map_or("other", |route| route.template);
        let (route, caller, provider_keys) =
            match self.accept_call(&mut head.headers).and_then(|(caller, keys)| Ok((route?, caller, keys))) {
                Ok(accepted) => accepted,
                // These are counted but not recorded, so that strangers cannot fill the database.
                Err(error) => {
                    self.metrics.observe_refusal(endpoint);
                    body::discard(&head.headers, &mut incoming).await;
                    return error_response(vendor, &error);
                }
            };
        let mut recording = Recording::start(self.clone(), route, caller, &provider_keys, &head.headers);
        recording.has_azure_path = has_azure_path;
        recording.parent =
            self.spans.as_ref().and_then(|_| ParentSpan::replace_in(&mut head.headers, recording.call.id));
        let outlives_client = (route.dialect() == Some(Dialect::Responses)).then(Arc::default);
        recording.outlives_client.clone_from(&outlives_client);
        let reply = async move {
            match recording
                .proxy
                .clone()
                .exchange(&mut recording, head, incoming, vendor, provider_keys, model)
                .await
            {
                Ok(reply) => relay::start(recording, reply).await,
                Err(error) => recording.fail(vendor, &error).await,
            }
        };
        // hyper moves this function's future, so the large part is on the heap.
        let reply = Box::pin(reply);
        match outlives_client {
            None => reply.await,
            Some(outlives_client) => {
                PendingCall { proxy: self.clone(), outlives_client, reply: Some(reply) }.reply().await
            }
        }
    }

    fn accept_call(&self, headers: &mut HeaderMap) -> Result<(Caller, ProviderKeys)> {
        let is_this_gateway =
            |via: &HeaderValue| memchr::memmem::find(via.as_bytes(), self.via.as_bytes()).is_some();
        if headers.get_all(VIA).iter().any(is_this_gateway) {
            let message = "This request has been through this gateway already, so a provider's URL leads back to it. Give that provider the model server's URL.";
            return Err(Error::new(StatusCode::LOOP_DETECTED, "gateway_loop", message));
        }
        let (caller, provider_keys) = self.authenticator.authenticate(&self.registry.keyring(), headers)?;
        caller.require(Permission::Call)?;
        self.journal.check_capacity()?;
        Ok((caller, provider_keys))
    }

    /// Everything up to the headers of the provider's reply.
    async fn exchange(
        &self,
        recording: &mut Recording,
        mut head: Parts,
        incoming: Incoming,
        vendor: Vendor,
        provider_keys: ProviderKeys,
        model: Option<String>,
    ) -> Result<Reply> {
        if recording.route.kind == RouteKind::Passthrough {
            let passing = async {
                let upload = self.read_upload(recording, &mut head, incoming).await?;
                let outbound = Outbound { head: &head, vendor, provider_keys };
                match recording.route.template.starts_with("/v1/models") {
                    true => self.list_models(recording, &outbound, upload).await,
                    false => self.pass_through(recording, &outbound, upload).await,
                }
            };
            return Box::pin(passing).await;
        }
        let timeout = self.timeouts.client_seconds.0;
        let limits =
            BodyLimits { bytes: self.limits.request_bytes, setting: "limits.request_bytes", timeout };
        let body = ClientBody::read(&mut head.headers, incoming, limits, &mut recording.reservation).await?;
        let prepared = recording.count_as_overhead(|recording| {
            block_if_large(body.len(), || {
                self.prepare(recording, &head.headers, &body, Overrides { model, ..Overrides::default() })
            })
        })?;
        self.forward(recording, &Outbound { head: &head, vendor, provider_keys }, &prepared).await
    }
}

/// On a 426, Codex changes to HTTP at once. On any other error, it first tries again several times.
fn refuse_websocket(headers: &HeaderMap) -> Result<()> {
    if !headers::text(headers, "upgrade").is_some_and(|protocol| protocol.eq_ignore_ascii_case("websocket")) {
        return Ok(());
    }
    let message = "Promptgate does not relay WebSocket connections. Send the request over HTTP.";
    Err(Error::new(StatusCode::UPGRADE_REQUIRED, "websocket_not_supported", message))
}
