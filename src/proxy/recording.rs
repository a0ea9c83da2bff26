//! The record of a call in progress. It is written exactly once: when the call ends, or when this is dropped. hyper
//! drops it when the client disconnects.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use tokio::sync::oneshot;
use uuid::Uuid;

use super::cache::entries::CacheRequest;
use super::conversations::Conversation;
use super::errors::error_response;
use super::headers::ReplyHeaders;
use super::objects::owners::ObjectUse;
use super::route::{Route, RouteKind};
use super::{Proxy, Upstreams, headers};
use crate::auth::{BodyMask, ProviderKeys, Secrets};
use crate::domain::call::{AttemptRecord, BodyRecorder, CLIENT_LEFT, Call, Outcome, Precision, UsageSource};
use crate::domain::key::Caller;
use crate::net::body::INCOMPLETE;
use crate::net::memory::Reservation;
use crate::record::Written;
use crate::telemetry::spans::{ParentSpan, SpanContext};
use crate::util::error::{Error, Result};
use crate::util::text::truncate_for_storage;
use crate::wire::dialect::Vendor;
use crate::wire::json::Edits;
use crate::wire::reply::ReplyInfo;
use crate::wire::usage::{Usage, estimate_tokens};

/// A refused call costs its caller nothing, so it must not be able to fill the disk.
const REJECTED_REQUEST_BYTES: usize = 2048;

pub struct Recording {
    pub proxy: Arc<Proxy>,
    /// The settings at the time the call began.
    pub upstreams: Arc<Upstreams>,
    /// The key whose limits accepted the call, and the tokens that were counted against it.
    pub counted_against: Option<(Uuid, u32)>,
    pub route: &'static Route,
    pub call: Call,
    pub caller: Caller,
    pub reply_info: ReplyInfo,
    /// The gateway's own headers, for whichever reply is sent.
    pub reply_headers: ReplyHeaders,
    /// The encoded `CallText` of a call that names no prompt.
    pub instruction_text: Vec<u8>,
    /// The size of the text that was sent, for estimating tokens.
    pub input_bytes: usize,
    pub reservation: Reservation,
    /// Receives a copy of the finished record.
    pub report: Option<oneshot::Sender<Call>>,
    /// The caller's span, if spans are exported.
    pub parent: Option<ParentSpan>,
    pub cache: Option<Box<CacheRequest>>,
    pub objects: Option<Box<ObjectUse>>,
    /// Whether the client called one of Azure's URLs.
    pub has_azure_path: bool,
    /// Set if a split or an alias's weights assigned the call by its conversation.
    pub conversation: Option<Box<Conversation>>,
    /// Set if the call starts a background response.
    pub background: Option<Box<Background>>,
    /// If this is true when the client leaves, the call goes on.
    pub outlives_client: Option<Arc<AtomicBool>>,
    pub has_client_left: bool,
    /// Whether the gateway may have given an earlier turn of the conversation another text than this one.
    pub may_have_stale_reasoning: bool,
    bodies: Option<BodyRecorder>,
    caller_secrets: Secrets,
    started: Instant,
    overhead: Duration,
    is_finished: bool,
    /// Whether `mark_open` has been called.
    pub is_marked_open: bool,
    /// Set when the call finishes. The reply's last bytes wait for it.
    pub written: Written,
}

/// A background response that the call has started.
pub struct Background {
    pub price_percent: u32,
    /// What it takes to reach the response again.
    pub headers: HeaderMap,
    pub provider_keys: ProviderKeys,
}

impl Recording {
    /// It is boxed, because it is large, and is moved several times.
    pub fn start(
        proxy: Arc<Proxy>,
        route: &'static Route,
        caller: Caller,
        provider_keys: &ProviderKeys,
        headers: &HeaderMap,
    ) -> Box<Self> {
        let headers::EndUser { session, user } = headers::EndUser::of(headers);
        let call = Call {
            id: Uuid::now_v7(),
            project: caller.project().clone(),
            key: caller.key.as_ref().map(|key| key.name.clone()),
            agent: headers::text(headers, "x-promptgate-agent").as_deref().map(truncate_for_storage),
            user,
            session,
            endpoint: route.template.to_owned(),
            status: CLIENT_LEFT,
            ..Call::default()
        };
        Box::new(Self {
            reply_headers: ReplyHeaders::new(call.id),
            // Files and listings are not conversations.
            bodies: (proxy.record.bodies && route.kind != RouteKind::Passthrough)
                .then(|| BodyRecorder::new(proxy.record.body_bytes)),
            caller_secrets: Secrets::new(provider_keys.secrets()),
            reply_info: ReplyInfo::default(),
            instruction_text: Vec::new(),
            upstreams: proxy.upstreams.load_full(),
            counted_against: None,
            input_bytes: 0,
            reservation: proxy.memory.reserve(),
            report: None,
            parent: None,
            cache: None,
            objects: None,
            has_azure_path: false,
            conversation: None,
            background: None,
            outlives_client: None,
            has_client_left: false,
            may_have_stale_reasoning: false,
            started: Instant::now(),
            overhead: Duration::ZERO,
            is_finished: false,
            is_marked_open: false,
            written: Written::default(),
            proxy,
            route,
            call,
            caller,
        })
    }

    pub fn count_as_overhead<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let started = Instant::now();
        let outcome = work(self);
        self.overhead += started.elapsed();
        outcome
    }

    pub fn record_request_body(&mut self, body: &Bytes, headers: &HeaderMap) {
        if let Some(bodies) = &mut self.bodies {
            let variables = headers::value(headers, headers::VARIABLES);
            bodies.set_request(body, variables.map_or(&[], HeaderValue::as_bytes));
        }
    }

    pub fn record_forwarded_body(&mut self, edits: Edits, pieces: &[Bytes]) {
        if let Some(bodies) = &mut self.bodies {
            bodies.set_forwarded(edits, pieces);
        }
    }

    /// For a body that is not the request plus edits.
    pub fn record_rebuilt_body(&mut self, pieces: &[Bytes]) {
        if let Some(bodies) = &mut self.bodies {
            bodies.set_rebuilt(pieces);
        }
    }

    pub fn record_reply_body(&mut self, bytes: &[u8]) {
        if let Some(bodies) = &mut self.bodies {
            bodies.push_reply(bytes);
        }
    }

    /// `json` is a whole reply, or the data of one event.
    pub fn hash_reply(&mut self, json: Option<&[u8]>) {
        if let (Some(conversation), Some(json)) = (&mut self.conversation, json) {
            conversation.history.reply.read(json);
        }
    }

    pub fn set_target(&mut self, provider: &str, model: Option<&str>) {
        self.call.provider = Some(provider.to_owned());
        if self.call.model.as_deref() != model {
            self.call.model = model.map(truncate_for_storage);
        }
    }

    pub fn begin_attempt(&mut self, provider: &str, model: Option<&str>) {
        self.set_target(provider, model);
        let (provider, model) = (provider.to_owned(), self.call.model.clone());
        self.call.attempts.push(AttemptRecord { provider, model, status: None, error_code: None });
        // A first attempt is marked open only if it is slow, but several quick attempts can add up.
        if self.call.attempts.len() > 1 {
            self.mark_open();
        }
    }

    /// Records a target that was skipped.
    pub fn record_skipped(&mut self, provider: &str, model: Option<&str>, cause: &Error) {
        let (provider, error_code) = (provider.to_owned(), Some(cause.code.to_owned()));
        self.call.attempts.push(AttemptRecord {
            provider,
            model: model.map(truncate_for_storage),
            status: None,
            error_code,
        });
    }

    /// After the provider has answered, the call holds only what its record keeps, plus `more` bytes.
    pub fn set_reserved_memory(&mut self, more: usize) {
        // Rounded up, so that most events of a stream do not touch the shared counter.
        let kept = self.bodies.as_ref().map_or(0, BodyRecorder::buffered_bytes)
            + self.instruction_text.len()
            + self.cache.as_ref().map_or(0, |cache| cache.buffered_bytes())
            + self
                .conversation
                .as_ref()
                .map_or(0, |conversation| size_of_val(&conversation.history.earlier[..]));
        self.reservation.set((kept + more).next_multiple_of(4096));
    }

    /// Gives the journal a record to store if the process dies before the call ends.
    pub fn mark_open(&mut self) {
        self.is_marked_open = true;
        self.mask_call();
        let is_billed = matches!(self.route.kind, RouteKind::Generate(_)) && !self.call.cached;
        let mut call = Call {
            status: if self.call.status == CLIENT_LEFT { 0 } else { self.call.status },
            error_code: Some("gateway_stopped".to_owned()),
            usage: is_billed.then(|| Usage { input: estimate_tokens(self.input_bytes), ..Usage::default() }),
            usage_source: if is_billed { UsageSource::Estimated } else { UsageSource::None },
            job: self.background.as_ref().and_then(|_| self.job_link(true, Precision::Estimate)),
            cost: None,
            ..self.call.clone()
        };
        if self.route.is_metered() {
            call.cost = self.upstreams.prices.cost(&call, &self.reply_info.billing);
        }
        self.proxy.journal.mark_open(call);
    }

    pub fn end_attempt(&mut self, result: &Result<Response<Body>>) {
        let Some(attempt) = self.call.attempts.last_mut() else { return };
        match result {
            Ok(reply) => attempt.status = Some(reply.status().as_u16()),
            Err(error) => attempt.error_code = Some(error.code.to_owned()),
        }
    }

    pub fn record_first_output(&mut self) {
        if self.call.ttft_us.is_none() && self.reply_info.output_bytes > 0 {
            self.call.ttft_us = Some(microseconds(self.started.elapsed()));
        }
    }

    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// Ends the call with the gateway's own error.
    pub async fn fail(mut self: Box<Self>, vendor: Vendor, error: &Error) -> Response<Body> {
        let mut response = error_response(vendor, error);
        self.reply_headers.move_to(response.headers_mut());
        self.record_reply_body(vendor.error_body(error).to_string().as_bytes());
        self.call.status = error.status.as_u16();
        let outcome = match error.code {
            INCOMPLETE => Outcome::Cancelled,
            _ if error.status.is_server_error() => Outcome::Error,
            _ => Outcome::Rejected,
        };
        self.finish_with(outcome, Some(error));
        (&mut self.written).await;
        response
    }

    /// Ends a call whose reply reached its end.
    pub fn finish(&mut self) {
        let has_failed = self.call.status >= 300 && self.call.status != 304 || self.has_reported_error();
        self.finish_with(if has_failed { Outcome::Error } else { Outcome::Ok }, None);
    }

    fn has_reported_error(&self) -> bool {
        self.reply_info.has_error && self.route.is_metered()
    }

    pub fn finish_with(&mut self, outcome: Outcome, error: Option<&Error>) {
        if std::mem::replace(&mut self.is_finished, true) {
            return;
        }
        let finishing = Instant::now();
        self.call.outcome =
            if self.has_client_left && outcome == Outcome::Ok { Outcome::Cancelled } else { outcome };
        self.call.latency_us = microseconds(finishing - self.started);
        let providers_code = self.reply_info.error_code.as_deref().filter(|_| outcome == Outcome::Error);
        self.call.error_code = error.map(|error| error.code).or(providers_code).map(truncate_for_storage);
        self.charge();
        self.announce_objects();
        self.finish_caching();
        self.cancel_if_abandoned();
        if let Some((key_id, estimate)) = self.counted_against {
            self.proxy.limiter.record_usage(key_id, &self.call, estimate);
        }
        if outcome == Outcome::Rejected {
            (self.call.fingerprint, self.call.unlinked, self.instruction_text) = (None, None, Vec::new());
        }
        if let Some(conversation) = self.conversation.take() {
            self.proxy.conversations.remember(*conversation, &self.call);
        }
        self.write_to_journal();
        self.proxy.metrics.observe_call(&self.call, self.overhead + finishing.elapsed());
        if let Some(spans) = &self.proxy.spans {
            let preset =
                self.call.provider.as_ref().and_then(|name| self.upstreams.providers.named(name)?.preset);
            let mut response_model = self.reply_info.billing.model.take();
            response_model.iter_mut().for_each(|model| self.caller_secrets.mask_string(model));
            spans.add(&self.call, SpanContext { parent: self.parent, preset, response_model });
        }
        self.log(error);
        if let Some(report) = self.report.take() {
            let _ = report.send(self.call.clone());
        }
    }

    fn mask_call(&mut self) {
        let secrets = [&self.upstreams.secrets, &self.caller_secrets];
        let Call { agent, user, session, model, error_code, attempts, unlinked, variables, .. } =
            &mut self.call;
        for text in [agent, user, session, model, error_code, variables]
            .into_iter()
            .chain(attempts.iter_mut().map(|attempt| &mut attempt.model))
            .chain(unlinked.as_mut().map(|unlinked| &mut unlinked.parameters))
            .flatten()
        {
            secrets.iter().for_each(|secrets| secrets.mask_string(text));
        }
    }

    fn write_to_journal(&mut self) {
        self.mask_call();
        let secrets = [&self.upstreams.secrets, &self.caller_secrets];
        let mut instruction_text = std::mem::take(&mut self.instruction_text);
        secrets.iter().for_each(|secrets| secrets.mask(&mut instruction_text));
        let (settings, journal) = (self.proxy.record, &self.proxy.journal);
        if !(instruction_text.is_empty() || settings.bodies && settings.discovery_text) {
            journal.keep_text_in_memory(self.call.id, std::mem::take(&mut instruction_text));
        }
        let (mut bodies, mask) = (self.bodies.take(), BodyMask(secrets));
        if let Some(bodies) = bodies.as_mut().filter(|_| self.call.outcome == Outcome::Rejected) {
            bodies.shorten_request(REJECTED_REQUEST_BYTES, &mask);
        }
        let size = bodies.as_ref().map_or(0, BodyRecorder::copied_bytes);
        let put_bodies = |out: &mut _| bodies.iter().for_each(|bodies| bodies.encode(out, &mask));
        self.written = journal.queue(&self.call, size, put_bodies, &instruction_text, self.is_marked_open);
    }

    fn log(&self, error: Option<&Error>) {
        let (call, prompt) = (&self.call, self.call.prompts.first());
        // Other refusals may quote what an app's user typed.
        let is_shown =
            |error: &&Error| error.status.is_server_error() || error.status == StatusCode::NOT_FOUND;
        let cause = error.filter(is_shown).map(|error| {
            let mut message = error.message.clone();
            self.upstreams.secrets.mask_string(&mut message);
            self.caller_secrets.mask_string(&mut message);
            message
        });
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    call = %call.id, endpoint = call.endpoint, provider = call.provider, model = call.model,
                    prompt = prompt.map(|selected| &*selected.name), version = prompt.map(|selected| selected.version),
                    status = call.status, code = call.error_code, latency_ms = call.latency_us / 1000, cause,
                    "call {}", call.outcome.name(),
                )
            };
        }
        match call.outcome {
            Outcome::Ok | Outcome::Cancelled => log!(debug),
            Outcome::Rejected => log!(info),
            Outcome::Error | Outcome::Truncated => log!(warn),
        }
    }
}

fn microseconds(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

impl Drop for Recording {
    fn drop(&mut self) {
        let outcome = match (self.has_reported_error(), self.proxy.abort_calls.is_cancelled()) {
            (true, _) => Outcome::Error,
            (false, true) => Outcome::Truncated,
            (false, false) => Outcome::Cancelled,
        };
        self.finish_with(outcome, None);
    }
}
