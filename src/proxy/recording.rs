//! The record of a call in progress. It is written exactly once: when the call ends, or else when
//! this is dropped, which is how hyper tells us that a client has left.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use tokio::sync::oneshot;
use uuid::Uuid;

use super::route::{Kind, Route};
use super::{Proxy, Upstreams, error_response, headers};
use crate::access::Caller;
use crate::auth::{ProviderKeys, Secrets};
use crate::body::INCOMPLETE;
use crate::call::{Attempt, Bodies, CLIENT_LEFT, Call, MAX_BODY_BYTES, Outcome, UsageSource};
use crate::error::{Error, Result};
use crate::memory::Share;
use crate::provider::{DISCONNECTED, TIMEOUT};
use crate::spans::Parent;
use crate::text::column;
use crate::wire::dialect::Vendor;
use crate::wire::echo;
use crate::wire::json::Edits;
use crate::wire::reply::Observed;
use crate::wire::usage::{Usage, estimate_tokens};

pub struct Recording {
    pub proxy: Arc<Proxy>,
    /// As they were when the call began.
    pub upstreams: Arc<Upstreams>,
    /// The key that let it through, and the tokens that were counted against it then.
    pub admitted: Option<(Uuid, u32)>,
    pub route: &'static Route,
    pub call: Call,
    pub caller: Caller,
    pub observed: Observed,
    /// The gateway's own, for whichever reply is sent.
    pub reply_headers: HeaderMap,
    /// The instruction text of an unregistered call.
    pub sample: Vec<u8>,
    /// The size of the text that was sent, for estimating tokens.
    pub input_bytes: usize,
    pub share: Share,
    /// Where the finished record goes besides the journal.
    pub report: Option<oneshot::Sender<Call>>,
    /// Its place in the caller's trace, where spans are exported.
    pub parent: Option<Parent>,
    bodies: Option<Bodies>,
    callers_keys: Secrets,
    started: Instant,
    overhead: Duration,
    is_finished: bool,
    /// Whether the journal has word that it is open.
    pub is_noted: bool,
    /// Whether whoever finishes it will see to `Journal::flush`, so that several calls can share a write.
    pub defers_flush: bool,
}

impl Recording {
    pub fn start(
        proxy: Arc<Proxy>,
        route: &'static Route,
        caller: Caller,
        provider_keys: &ProviderKeys,
        headers: &HeaderMap,
    ) -> Self {
        let headers::Person { session, user } = headers::Person::of(headers);
        let call = Call {
            id: Uuid::now_v7(),
            project: caller.project().clone(),
            key: caller.key.as_ref().map(|key| key.name.clone()),
            agent: headers::text(headers, "x-promptgate-agent").as_deref().map(column),
            user,
            session,
            endpoint: route.template.to_owned(),
            status: CLIENT_LEFT,
            ..Call::default()
        };
        let mut reply_headers = HeaderMap::with_capacity(4);
        if let Ok(id) = HeaderValue::from_str(call.id.hyphenated().encode_lower(&mut Uuid::encode_buffer())) {
            reply_headers.insert(headers::CALL_ID, id);
        }
        Self {
            reply_headers,
            // Files and listings are not conversations.
            bodies: (proxy.record.bodies && route.kind != Kind::Stored).then(Bodies::default),
            callers_keys: Secrets::new(provider_keys.secrets()),
            observed: Observed::default(),
            sample: Vec::new(),
            upstreams: proxy.upstreams.load_full(),
            admitted: None,
            input_bytes: 0,
            share: proxy.memory.share(),
            report: None,
            parent: None,
            started: Instant::now(),
            overhead: Duration::ZERO,
            is_finished: false,
            is_noted: false,
            defers_flush: false,
            proxy,
            route,
            call,
            caller,
        }
    }

    pub fn as_overhead<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let started = Instant::now();
        let outcome = work(self);
        self.overhead += started.elapsed();
        outcome
    }

    pub fn keep_request(&mut self, body: &[u8], headers: &HeaderMap) {
        if let Some(bodies) = &mut self.bodies {
            bodies.request.push(body);
            bodies.header_variables.extend(
                headers
                    .get(headers::VARIABLES)
                    .into_iter()
                    .flat_map(HeaderValue::as_bytes)
                    .take(MAX_BODY_BYTES),
            );
        }
    }

    pub fn keep_forwarded(&mut self, edits: Edits, pieces: &[Bytes]) {
        if let Some(bodies) = &mut self.bodies {
            bodies.set_forwarded(edits, pieces);
        }
    }

    pub fn keep_reply(&mut self, bytes: &[u8]) {
        if let Some(bodies) = &mut self.bodies {
            bodies.reply.push(bytes);
        }
    }

    pub fn begin_attempt(&mut self, provider: &str, model: Option<&str>) {
        let attempt = Attempt {
            provider: provider.to_owned(),
            model: model.map(column),
            status: None,
            error_code: None,
        };
        self.call.provider = Some(attempt.provider.clone());
        self.call.model.clone_from(&attempt.model);
        self.call.attempts.push(attempt);
        // A first attempt is noted only if it turns out slow, but quick ones may add up.
        if self.call.attempts.len() > 1 {
            self.note_open();
        }
    }

    /// For a target that was sent nothing.
    pub fn note_skipped(&mut self, provider: &str, model: Option<&str>, cause: &Error) {
        let (provider, error_code) = (provider.to_owned(), Some(cause.code.to_owned()));
        self.call.attempts.push(Attempt { provider, model: model.map(column), status: None, error_code });
    }

    /// Once the request has been answered, the call holds what is kept for its record, and `more`.
    pub fn hold(&mut self, more: usize) {
        // Rounded, so that most events of a stream leave the shared count alone.
        let kept = self.bodies.as_ref().map_or(0, Bodies::held_bytes) + self.sample.len();
        self.share.set((kept + more).next_multiple_of(4096));
    }

    /// Leaves word of the call, in case the process dies before it ends.
    pub fn note_open(&mut self) {
        self.is_noted = true;
        self.mask_call();
        let is_billed = matches!(self.route.kind, Kind::Generate(_));
        let mut call = Call {
            status: if self.call.status == CLIENT_LEFT { 0 } else { self.call.status },
            error_code: Some("gateway_stopped".to_owned()),
            usage: is_billed.then(|| Usage { input: estimate_tokens(self.input_bytes), ..Usage::default() }),
            usage_source: if is_billed { UsageSource::Estimated } else { UsageSource::None },
            ..self.call.clone()
        };
        call.cost = self.upstreams.prices.cost(&call, &self.observed);
        self.proxy.journal.note_open(call);
    }

    pub fn end_attempt(&mut self, result: &Result<Response<Body>>) {
        let Some(attempt) = self.call.attempts.last_mut() else { return };
        match result {
            Ok(reply) => attempt.status = Some(reply.status().as_u16()),
            Err(error) => attempt.error_code = Some(error.code.to_owned()),
        }
    }

    pub fn note_first_output(&mut self) {
        if self.call.ttft_us.is_none() && self.observed.output_bytes > 0 {
            self.call.ttft_us = Some(self.elapsed_us());
        }
    }

    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// Ends the call with the gateway's own error.
    pub fn fail(mut self, vendor: Vendor, error: &Error) -> Response<Body> {
        let mut response = error_response(vendor, error);
        response.headers_mut().extend(std::mem::take(&mut self.reply_headers));
        self.keep_reply(vendor.error_body(error).to_string().as_bytes());
        self.call.status = error.status.as_u16();
        let outcome = match error.code {
            INCOMPLETE => Outcome::Cancelled,
            _ if error.status.is_server_error() => Outcome::Error,
            _ => Outcome::Rejected,
        };
        self.finish_with(outcome, Some(error));
        response
    }

    /// Ends a call whose reply reached its end.
    pub fn finish(&mut self) {
        let has_failed = self.call.status >= 300 && self.call.status != 304 || self.has_reported_error();
        self.finish_with(if has_failed { Outcome::Error } else { Outcome::Ok }, None);
    }

    fn has_reported_error(&self) -> bool {
        self.observed.has_error && self.route.is_metered()
    }

    pub fn finish_with(&mut self, outcome: Outcome, error: Option<&Error>) {
        if std::mem::replace(&mut self.is_finished, true) {
            return;
        }
        let finishing = Instant::now();
        self.call.outcome = outcome;
        self.call.latency_us = self.elapsed_us();
        let providers_code = self.observed.error_code.as_deref().filter(|_| outcome == Outcome::Error);
        self.call.error_code = error.map(|error| error.code).or(providers_code).map(column);
        (self.call.usage, self.call.usage_source) =
            self.usage().map_or((None, UsageSource::None), |(usage, source)| (Some(usage), source));
        self.call.cost = self.upstreams.prices.cost(&self.call, &self.observed);
        if let Some((key_id, estimate)) = self.admitted {
            self.proxy.limiter.settle(key_id, &self.call, estimate);
        }
        if outcome == Outcome::Rejected {
            (self.call.fingerprint, self.call.sighting, self.sample) = (None, None, Vec::new());
        }
        self.journal();
        self.proxy.metrics.observe_call(&self.call, self.overhead + finishing.elapsed());
        self.proxy.spans.iter().for_each(|spans| spans.add(&self.call, self.parent));
        self.log(error);
        if let Some(report) = self.report.take() {
            let _ = report.send(self.call.clone());
        }
    }

    fn usage(&self) -> Option<(Usage, UsageSource)> {
        let (call, observed) = (&self.call, &self.observed);
        let reported = observed.reported.usage().filter(|_| self.route.is_metered());
        let was_cut = matches!(call.outcome, Outcome::Cancelled | Outcome::Truncated)
            && !call.attempts.is_empty()
            || matches!(call.error_code.as_deref(), Some(DISCONNECTED | TIMEOUT));
        if let Some(usage) =
            reported.filter(|_| if was_cut { observed.usage_is_final } else { observed.has_usage })
        {
            return Some((
                usage,
                if call.provider.as_deref() == Some(echo::MODEL) {
                    UsageSource::Estimated
                } else {
                    UsageSource::Provider
                },
            ));
        }
        // A call that was cut short has still been worked on, and will be billed.
        if !(matches!(self.route.kind, Kind::Generate(_))
            && (was_cut || observed.output_bytes > 0 || reported.is_some()))
        {
            return None;
        }
        let known =
            reported.unwrap_or(Usage { input: estimate_tokens(self.input_bytes), ..Usage::default() });
        Some((
            Usage { output: known.output.max(estimate_tokens(observed.output_bytes)), ..known },
            UsageSource::Estimated,
        ))
    }

    fn mask_call(&mut self) {
        let secrets = [&self.upstreams.secrets, &self.callers_keys];
        let Call { agent, user, session, model, error_code, attempts, sighting, .. } = &mut self.call;
        for text in [agent, user, session, model, error_code]
            .into_iter()
            .chain(attempts.iter_mut().map(|attempt| &mut attempt.model))
            .chain(sighting.as_mut().map(|own| &mut own.parameters))
            .flatten()
        {
            secrets.iter().for_each(|secrets| secrets.mask_string(text));
        }
    }

    fn journal(&mut self) {
        self.mask_call();
        let secrets = [&self.upstreams.secrets, &self.callers_keys];
        let mask = |text: &mut [u8]| secrets.iter().for_each(|secrets| secrets.mask(text));
        let mut sample = std::mem::take(&mut self.sample);
        mask(&mut sample);
        let (settings, journal) = (self.proxy.record, &self.proxy.journal);
        if !(sample.is_empty() || settings.bodies && settings.discovery_text) {
            journal.hold_text(self.call.id, std::mem::take(&mut sample));
        }
        let bodies = self.bodies.take();
        let mask_json = |text: &mut [u8]| {
            mask(text);
            Secrets::mask_credential_members(text);
        };
        let size = bodies.as_ref().map_or(0, Bodies::held_bytes);
        journal.queue(
            &self.call,
            size,
            |out| bodies.iter().for_each(|own| own.encode(out, mask_json)),
            &sample,
            self.is_noted,
        );
        if !self.defers_flush {
            journal.flush();
        }
    }

    fn log(&self, error: Option<&Error>) {
        let (call, prompt) = (&self.call, self.call.prompts.first());
        // Other refusals may quote what an app's user typed.
        let is_shown =
            |error: &&Error| error.status.is_server_error() || error.status == StatusCode::NOT_FOUND;
        let cause = error.filter(is_shown).map(|error| {
            let mut message = error.message.clone();
            self.upstreams.secrets.mask_string(&mut message);
            self.callers_keys.mask_string(&mut message);
            message
        });
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    call = %call.id, endpoint = call.endpoint, provider = call.provider, model = call.model,
                    prompt = prompt.map(|used| &*used.name), version = prompt.map(|used| used.version),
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

    fn elapsed_us(&self) -> i64 {
        self.started.elapsed().as_micros().try_into().unwrap_or(i64::MAX)
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        let outcome = match (self.has_reported_error(), self.proxy.is_cutting_calls.load(Ordering::Relaxed)) {
            (true, _) => Outcome::Error,
            (false, true) => Outcome::Truncated,
            (false, false) => Outcome::Cancelled,
        };
        self.finish_with(outcome, None);
        if self.defers_flush {
            self.proxy.journal.flush();
        }
    }
}
