//! Background responses. The provider goes on with one when its client leaves, so the gateway does too.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::body::Body;
use http::{Method, Request, Response};
use http_body_util::BodyExt;
use percent_encoding::utf8_percent_encode;
use tokio::sync::oneshot;

use super::attempt::{Attempt, Outbound};
use super::prepared::Prepared;
use super::recording::{Background, Recording};
use super::relay::{self, Reply};
use super::route::Route;
use super::{Proxy, Upstreams};
use crate::auth::ProviderKeys;
use crate::domain::key::Caller;
use crate::util::text::RESERVED;
use crate::wire::dialect::Vendor;
use crate::wire::job::price_percent;

/// Shutdown waits for a cancellation.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(10);

type PendingReply = Pin<Box<dyn Future<Output = Response<Body>> + Send>>;

/// A call that is waiting for its reply's headers. hyper drops this if the client leaves.
pub struct PendingCall {
    pub proxy: Arc<Proxy>,
    pub outlives_client: Arc<AtomicBool>,
    pub reply: Option<PendingReply>,
}

impl PendingCall {
    pub async fn reply(mut self) -> Response<Body> {
        let Some(reply) = &mut self.reply else { return Response::default() };
        let reply = reply.await;
        self.reply = None;
        reply
    }
}

impl Drop for PendingCall {
    fn drop(&mut self) {
        if let Some(reply) = self.reply.take().filter(|_| self.outlives_client.load(Ordering::Relaxed)) {
            let finish = async { drop(reply.await) };
            self.proxy.detached_calls.spawn(self.proxy.abort_calls.clone().run_until_cancelled_owned(finish));
        }
    }
}

impl Recording {
    pub(super) fn start_in_background(&mut self, attempt: Attempt<'_>, prepared: &Prepared<'_>) {
        let Outbound { head, provider_keys, .. } = attempt.outbound;
        self.outlives_client.iter().for_each(|flag| flag.store(true, Ordering::Relaxed));
        self.reply_info.job = Some(Box::default());
        self.background = Some(Box::new(Background {
            price_percent: price_percent(prepared.member("background_options")),
            headers: head.headers.clone(),
            provider_keys: if attempt.gets_caller_key {
                provider_keys.clone()
            } else {
                ProviderKeys::default()
            },
        }));
    }

    /// If the stream broke or the gateway is stopping, a limited key's response would run on and never be counted.
    pub(super) fn cancel_if_abandoned(&mut self) {
        let is_limited = self.caller.key.as_ref().is_some_and(|key| key.limits.counts_usage());
        let Some(background) = self.background.take().filter(|_| is_limited && !self.has_job_ended()) else {
            return;
        };
        let id = self.reply_info.job.as_ref().and_then(|job| job.id.as_ref());
        if let Some((id, provider)) = id.zip(self.call.provider.clone()) {
            let path = format!("/v1/responses/{}", utf8_percent_encode(id, RESERVED));
            let (proxy, upstreams, caller) =
                (self.proxy.clone(), self.upstreams.clone(), self.caller.clone());
            let abandoned = Abandoned { proxy, upstreams, caller, provider, background, path };
            self.proxy.detached_calls.spawn(tokio::time::timeout(CANCEL_TIMEOUT, abandoned.cancel()));
        }
    }
}

struct Abandoned {
    proxy: Arc<Proxy>,
    upstreams: Arc<Upstreams>,
    caller: Caller,
    provider: String,
    background: Box<Background>,
    path: String,
}

impl Abandoned {
    async fn cancel(self) {
        // A response that has just ended cannot be cancelled, but it has its usage.
        if self.send(Method::POST, &format!("{}/cancel", self.path)).await != Some(true) {
            self.send(Method::GET, &self.path).await;
        }
    }

    /// Makes a recorded call, which settles the response if its reply has the usage. Returns whether it did.
    async fn send(&self, method: Method, path: &str) -> Option<bool> {
        let (route, provider) =
            (Route::find(&method, path).ok()?, self.upstreams.providers.named(&self.provider)?);
        let mut head = Request::builder().method(method).uri(path).body(()).ok()?.into_parts().0;
        head.headers = self.background.headers.clone();
        let outbound = Outbound {
            head: &head,
            vendor: Vendor::OpenAi,
            provider_keys: self.background.provider_keys.clone(),
        };
        let mut recording = Recording::start(
            self.proxy.clone(),
            route,
            self.caller.clone(),
            &outbound.provider_keys,
            &head.headers,
        );
        let (report, finished) = oneshot::channel();
        recording.report = Some(report);
        recording.expect_job(path);
        let attempt = Attempt::new(&outbound, provider, true);
        let mut reply = match attempt.send(&mut recording, &[]).await {
            Ok(response) => relay::start(recording, Reply::of(response)).await,
            Err(error) => recording.fail(Vendor::OpenAi, &error).await,
        };
        while let Some(Ok(_)) = reply.frame().await {}
        Some(finished.await.ok()?.usage.is_some())
    }
}
