//! A call that the gateway makes itself, such as for the playground or an experiment. It takes the same path as an app's call.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method, Request};
use indexmap::IndexSet;
use tokio::sync::oneshot;

use super::attempt::Outbound;
use super::expand::{Expanded, Expander};
use super::prepare::Overrides;
use super::recording::Recording;
use super::route::Route;
use super::{Proxy, headers, relay};
use crate::auth::ProviderKeys;
use crate::domain::call::{Call, Source};
use crate::domain::key::Caller;
use crate::domain::prompt::{Catalog, Expansion, VersionChoice, reference};
use crate::net::backoff::retry_after;
use crate::net::body::block_if_large;
use crate::util::error::{Error, Result};
use crate::wire::defaults::Accepted;
use crate::wire::dialect::{Dialect, Vendor};
use crate::wire::json::Raw;
use crate::wire::request;

/// The detail of an error that says how long a key's rate limit asks to wait.
pub const RETRY_AFTER_MS: &str = "retry_after_ms";

#[derive(Clone)]
pub struct InternalCall {
    pub source: Source,
    pub route: &'static Route,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub overrides: Overrides,
    /// The end user whose text it has, so that erasing them reaches it. It chooses no version.
    pub user: Option<String>,
}

pub struct InternalReply {
    pub headers: HeaderMap,
    pub body: Bytes,
    pub missing_variables: IndexSet<String>,
}

/// What a request expands to.
pub struct Preview {
    pub text_bytes: usize,
    pub model: Option<String>,
    pub expansion: Expansion,
}

impl InternalCall {
    pub fn provider_header(&self) -> Option<Cow<'_, str>> {
        headers::text(&self.headers, headers::PROVIDER)
    }

    pub fn vendor(&self) -> Vendor {
        self.route.dialect().map_or(Vendor::OpenAi, Dialect::vendor)
    }
}

impl Proxy {
    /// Expands the call without sending it. Returns None if it would be refused.
    pub fn preview(&self, caller: &Caller, catalog: &Catalog, call: &InternalCall) -> Option<Preview> {
        let dialect = call.route.dialect()?;
        let mut request = request::Request::read(&call.body, Some(dialect), reference::may_be_in).ok()?;
        let expander = Expander {
            catalog,
            rules: &self.registry.rules,
            access: &caller.access,
            policy: self.policy.of(caller).narrowed_by(&call.headers).ok()?,
            choice: VersionChoice { pins: &call.overrides.pins, ..VersionChoice::default() },
            dialect,
            parameters: Accepted::All,
        };
        let mut expanded = Expanded {
            named: call.overrides.named.clone(),
            interception: call.overrides.interception.clone(),
            ..Expanded::default()
        };
        expander.expand(&mut request, &call.headers, &mut expanded).ok()?;
        // A `model` that named the prompt has been removed by now.
        let model = request.fields.get("model").filter(|_| request.fields.has("model"));
        let model = expanded
            .model
            .or(call.overrides.model.clone())
            .or_else(|| model.and_then(Raw::as_str).map(String::from));
        let model = model.or_else(|| expanded.named?.version.defaults().model.clone());
        Some(Preview {
            text_bytes: request.text_bytes + expanded.expansion.bytes,
            model,
            expansion: expanded.expansion,
        })
    }

    /// Returns the call's record, with its reply or its error. It fails only if the call could not start.
    pub async fn send_internal(
        self: &Arc<Self>,
        caller: &Caller,
        provider_keys: &ProviderKeys,
        internal: InternalCall,
    ) -> Result<(Call, Result<InternalReply>)> {
        self.journal.check_capacity()?;
        let (vendor, mut head) = (internal.vendor(), Request::new(()).into_parts().0);
        let InternalCall { source, route, headers, body, overrides, user } = internal;
        (head.method, head.uri, head.headers) =
            (Method::POST, http::Uri::from_static(route.template), headers);
        head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));

        let mut recording =
            Recording::start(self.clone(), route, caller.clone(), provider_keys, &head.headers);
        let (report, finished) = oneshot::channel();
        (recording.call.source, recording.report) = (source, Some(report));
        let sending = async {
            let prepared =
                block_if_large(body.len(), || self.prepare(&mut recording, &head.headers, &body, overrides));
            recording.call.user = user.or(recording.call.user.take());
            let prepared = prepared?;
            let outbound = Outbound { head: &head, vendor, provider_keys: provider_keys.clone() };
            self.forward(&mut recording, &outbound, &prepared)
                .await
                .map(|reply| (reply, prepared.missing_variables))
        };
        let reply = match sending.await {
            Ok((reply, missing_variables)) => {
                let (reply, body) = relay::start(recording, reply).await.into_parts();
                let body = axum::body::to_bytes(body, self.limits.request_bytes).await;
                body.map(|body| InternalReply { headers: reply.headers, body, missing_variables })
                    .map_err(|_| super::errors::truncated_reply("it ended early"))
            }
            Err(error) => match retry_after(recording.fail(vendor, &error).await.headers()) {
                Some(wait) => Err(error.with_detail(RETRY_AFTER_MS, wait.as_millis() as u64)),
                None => Err(error),
            },
        };
        Ok((finished.await.map_err(Error::internal)?, reply))
    }
}
