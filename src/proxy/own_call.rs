//! A call that the gateway makes itself, for the playground or a replay, along the path that an app's call takes.

use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method, Request};
use indexmap::IndexSet;
use tokio::sync::oneshot;

use super::forward::Outbound;
use super::prepare::Staging;
use super::recording::Recording;
use super::route::Route;
use super::{Proxy, relay};
use crate::access::Caller;
use crate::auth::ProviderKeys;
use crate::body::in_proportion;
use crate::call::{Call, Source};
use crate::error::{Error, Result};
use crate::wire::dialect::{Dialect, Vendor};

pub struct OwnCall {
    pub(super) source: Source,
    pub(super) route: &'static Route,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    pub(super) staging: Staging,
}

pub(super) struct Answer {
    pub headers: HeaderMap,
    pub body: Bytes,
    pub missing_variables: IndexSet<String>,
}

impl OwnCall {
    pub(super) fn vendor(&self) -> Vendor {
        self.route.dialect().map_or(Vendor::OpenAi, Dialect::vendor)
    }
}

impl Proxy {
    /// Gives the record, with the answer or why there was none. It fails only where no call began.
    pub(super) async fn send_own(
        self: &Arc<Self>,
        caller: &Caller,
        provider_keys: &ProviderKeys,
        own: OwnCall,
    ) -> Result<(Call, Result<Answer>)> {
        self.journal.admit()?;
        let (vendor, mut head) = (own.vendor(), Request::new(()).into_parts().0);
        let OwnCall { source, route, headers, body, staging } = own;
        (head.method, head.uri, head.headers) =
            (Method::POST, http::Uri::from_static(route.template), headers);
        head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));

        let mut recording =
            Recording::start(self.clone(), route, caller.clone(), provider_keys, &head.headers);
        let (report, finished) = oneshot::channel();
        (recording.call.source, recording.report) = (source, Some(report));
        let sending = async {
            let prepared =
                in_proportion(body.len(), || self.prepare(&mut recording, &head.headers, &body, staging))?;
            let outbound = Outbound { head: &head, vendor, provider_keys: provider_keys.clone() };
            self.forward(&mut recording, &outbound, &prepared)
                .await
                .map(|reply| (reply, prepared.missing_variables))
        };
        let answer = match sending.await {
            Ok((reply, missing_variables)) => {
                let (reply, body) = relay::start(recording, reply).await.into_parts();
                let body = axum::body::to_bytes(body, self.limits.request_bytes).await;
                body.map(|body| Answer { headers: reply.headers, body, missing_variables })
                    .map_err(|_| relay::broke_off("it ended early"))
            }
            Err(error) => {
                recording.fail(vendor, &error);
                Err(error)
            }
        };
        Ok((finished.await.map_err(Error::internal)?, answer))
    }
}
