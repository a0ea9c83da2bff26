//! Passes a provider's reply to the client. It reads only when the client is ready for more, and
//! dropping it cancels the provider's call.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use hyper::body::{Body as _, Frame};
use tokio::time::Instant;

use super::adapter::Adapter;
use super::document::DocumentObserver;
use super::errors::truncated_reply;
use super::events::StreamObserver;
use super::headers;
use super::recording::Recording;
use super::route::{JobKind, RouteKind};
use crate::domain::call::Outcome;
use crate::net::idle_timeout::IdleTimeout;
use crate::provider::TIMEOUT;
use crate::util::error::{Error, Result};
use crate::wire::encoding::{Decoder, is_identity};
use crate::wire::translate::ReplyTranslator;

/// The most that one piece of a compressed reply may unpack to.
const MAX_UNPACKED_BYTES: usize = 64 << 20;
const SMALL_REPLY: u64 = 64 << 10;
/// How long the usage chunk is awaited for a client that left at the `finish_reason`.
const USAGE_WAIT: Duration = Duration::from_secs(2);

pub struct Reply {
    pub response: Response<Body>,
    /// Whether the gateway, and not the client, asked for the usage chunk.
    pub hides_usage: bool,
    pub translator: Option<Box<dyn ReplyTranslator>>,
    /// What translation changed or left out.
    pub warnings: Vec<String>,
}

impl Reply {
    pub fn of(response: Response<Body>) -> Self {
        Self { response, hides_usage: false, translator: None, warnings: Vec::new() }
    }
}

enum Observer {
    Events(StreamObserver),
    Document(DocumentObserver),
}

struct Relay {
    /// None once it has ended.
    upstream: Option<Body>,
    /// The bytes of `content-length` that have not arrived yet. hyper stops polling once it has sent that many.
    remaining_length: Option<u64>,
    decoder: Option<Decoder>,
    adapter: Option<Box<Adapter>>,
    observer: Observer,
    status: u16,
    recording: Box<Recording>,
    ready: VecDeque<Bytes>,
    /// Breaks the client's connection after `ready` is sent, so that a partial reply does not look complete.
    failure: Option<Error>,
    idle_timeout: IdleTimeout,
    /// Set at the first wait after bytes were sent, which saves reading the clock for each event.
    last_sent: Option<Instant>,
}

pub async fn start(recording: Box<Recording>, reply: Reply) -> Response<Body> {
    let (mut head, mut relay) = prepare(recording, reply);
    // A document is translated whole, and only then is its status known.
    if relay.adapter.is_some() && matches!(relay.observer, Observer::Document(_)) {
        while relay.adapter.is_some() && relay.upstream.is_some() {
            poll_fn(|context| relay.poll_progress(context)).await;
        }
        head.status = StatusCode::from_u16(relay.status).unwrap_or(head.status);
        if !head.status.is_success() {
            head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
    }
    // A small reply usually arrives with its headers, and can then leave with them in one write.
    if relay.remaining_length.is_some_and(|bytes| bytes <= SMALL_REPLY) {
        poll_fn(|context| Poll::Ready(relay.poll_upstream(context).is_ready())).await;
        (&mut relay.recording.written).await;
    }
    Response::from_parts(head, Body::new(RelayBody(Some(relay))))
}

fn prepare(mut recording: Box<Recording>, reply: Reply) -> (Parts, Box<Relay>) {
    let (mut head, upstream) = reply.response.into_parts();
    headers::adapt_for_client(&mut head.headers);
    mask_headers(&mut head.headers, &recording);
    if !reply.warnings.is_empty() {
        headers::warn(&mut recording.reply_headers, reply.warnings);
    }
    recording.reply_headers.move_to(&mut head.headers);
    head.version = http::Version::HTTP_11;
    recording.call.status = head.status.as_u16();
    recording.set_reserved_memory(0);

    let content_type = headers::text(&head.headers, &CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
    let is_error = head.status.as_u16() >= 400;
    let is_text = recording.route.dialect().is_some()
        || content_type.contains("json")
        || content_type.starts_with("text/");
    // Servers mislabel streams and documents, so the first bytes can still overrule this.
    let is_events = head.status.is_success()
        && (content_type.starts_with("text/event-stream") || recording.call.stream && is_text);
    let has_usage = recording.route.kind != RouteKind::Passthrough
        || matches!(recording.route.job, Some(JobKind::Response | JobKind::Batch))
        || recording.reply_info.created.is_some();
    let is_read = is_events || is_error || is_text && has_usage;

    // We asked for no compression, but some servers compress all the same.
    let encoding =
        head.headers.get(CONTENT_ENCODING).filter(|encoding| is_read && !is_identity(encoding.as_bytes()));
    let decoder = encoding.and_then(|encoding| Decoder::new(encoding.as_bytes(), MAX_UNPACKED_BYTES));
    let is_readable = encoding.is_none() || decoder.is_some();
    let observer = if is_events && is_readable {
        recording.call.stream = true;
        recording.mark_open();
        head.headers.entry("x-accel-buffering").or_insert(HeaderValue::from_static("no"));
        Observer::Events(StreamObserver::new(recording.route.dialect(), reply.hides_usage))
    } else {
        let is_plain =
            head.headers.get(CONTENT_ENCODING).is_none_or(|encoding| is_identity(encoding.as_bytes()));
        let has_results =
            recording.route.job == Some(JobKind::BatchResults) && head.status == StatusCode::OK && is_plain;
        Observer::Document(match has_results {
            true => DocumentObserver::of_batch_results(),
            false => DocumentObserver::new(is_read && is_readable, is_error),
        })
    };
    if decoder.is_some() {
        head.headers.remove(CONTENT_ENCODING);
    }
    recording.begin_caching(&head.headers, !head.headers.contains_key(CONTENT_ENCODING));
    let translator = reply.translator.filter(|_| is_readable);
    let adapter = translator.map(|translator| Box::new(Adapter::new(translator, head.status.as_u16())));
    if adapter.is_some() {
        recording.reply_info.is_translated = true;
        // Each vendor's SDKs look for it under their own name.
        for [from, to] in [["request-id", "x-request-id"], ["x-request-id", "request-id"]] {
            head.headers.get(from).cloned().map(|id| head.headers.insert(to, id));
        }
    }
    if decoder.is_some()
        || adapter.is_some()
        || matches!(observer, Observer::Events(_))
        || upstream.size_hint().exact().is_none()
    {
        head.headers.remove(CONTENT_LENGTH);
    }
    let has_no_body = matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    let remaining_length = if has_no_body {
        Some(0)
    } else {
        upstream.size_hint().exact().filter(|_| head.headers.contains_key(CONTENT_LENGTH))
    };
    let mut relay = Box::new(Relay {
        upstream: Some(upstream),
        remaining_length,
        decoder,
        adapter,
        observer,
        status: head.status.as_u16(),
        idle_timeout: IdleTimeout::new(recording.proxy.timeouts.idle_seconds.0),
        recording,
        ready: VecDeque::new(),
        failure: None,
        last_sent: None,
    });
    if remaining_length == Some(0) {
        relay.end(None);
    }
    (head, relay)
}

fn mask_headers(headers: &mut HeaderMap, recording: &Recording) {
    let secrets = &recording.upstreams.secrets;
    for value in headers.values_mut().filter(|value| secrets.are_in(value.as_bytes())) {
        *value = HeaderValue::from_maybe_shared(secrets.masked(Bytes::copy_from_slice(value.as_bytes())))
            .unwrap_or(HeaderValue::from_static(""));
    }
}

impl Relay {
    fn push(&mut self, bytes: Bytes) {
        self.remaining_length =
            self.remaining_length.map(|remaining_length| remaining_length.saturating_sub(bytes.len() as u64));
        let bytes = match self.decoder.as_mut().map(|decoder| decoder.decode(&bytes)) {
            Some(Err(cause)) => {
                return self.end(Some(truncated_reply(format_args!("it cannot be unpacked ({cause})"))));
            }
            Some(Ok(decoded)) => decoded,
            None => bytes,
        };
        self.recording.add_to_cached_reply(&bytes);
        let Some(adapter) = &mut self.adapter else { return self.observe(bytes) };
        let mut adapted = Vec::new();
        let result = adapter.push(bytes, &mut self.recording.reply_info.billing, &mut adapted);
        self.observe(adapted.into());
        if let Err(error) = result {
            self.end(Some(error));
        }
    }

    fn observe(&mut self, bytes: Bytes) {
        if let Observer::Events(events) = &mut self.observer
            && let Some(buffered) = events.take_if_not_stream(&bytes)
        {
            let mut document = DocumentObserver::new(true, false);
            document.push(buffered, &mut self.recording, &mut self.ready);
            self.observer = Observer::Document(document);
        }
        match &mut self.observer {
            Observer::Events(events) => events.push(bytes, &mut self.recording, &mut self.ready),
            Observer::Document(document) => document.push(bytes, &mut self.recording, &mut self.ready),
        }
        self.recording.announce_objects();
        let adapting = self.adapter.as_ref().map_or(0, |adapter| adapter.buffered_bytes());
        self.recording.set_reserved_memory(
            adapting
                + match &self.observer {
                    Observer::Events(events) => events.buffered_bytes(),
                    Observer::Document(document) => document.buffered_bytes(),
                },
        );
        if self.remaining_length == Some(0) {
            self.end(None);
        }
    }

    fn end(&mut self, cause: Option<Error>) {
        self.upstream = None;
        let cause = cause.or_else(|| {
            self.decoder
                .as_mut()?
                .finish()
                .err()
                .map(|cause| truncated_reply(format_args!("it cannot be unpacked ({cause})")))
        });
        if let Some(mut adapter) = self.adapter.take().filter(|_| cause.is_none()) {
            let mut rest = Vec::new();
            let status = adapter.finish(&mut self.recording.reply_info.billing, &mut rest);
            if status != self.status && matches!(self.observer, Observer::Document(_)) {
                (self.status, self.recording.call.status) = (status, status);
                self.observer = Observer::Document(DocumentObserver::new(true, true));
            }
            self.observe(rest.into());
        }
        self.failure = match &mut self.observer {
            Observer::Events(events) => events.end(cause, &mut self.recording, &mut self.ready).err(),
            Observer::Document(document) => {
                document.end(&mut self.recording, &mut self.ready);
                match &cause {
                    Some(error) => self.recording.finish_with(Outcome::Truncated, Some(error)),
                    None => self.recording.finish(),
                }
                cause
            }
        };
    }

    /// Waits for the provider. Returns when a heartbeat is due or the idle timeout has ended the reply.
    fn poll_wait(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if !self.recording.is_marked_open && !self.recording.is_finished() {
            self.recording.mark_open();
        }
        let timeouts = &self.recording.proxy.timeouts;
        let idle = timeouts.idle_seconds.0;
        let deadline = self.idle_timeout.deadline();
        let heartbeat = match &self.observer {
            Observer::Events(events) if !self.recording.is_finished() => {
                let last_sent = *self.last_sent.get_or_insert_with(Instant::now);
                events.heartbeat().map(|bytes| (last_sent + timeouts.heartbeat_seconds.0, bytes))
            }
            _ => None,
        };
        let heartbeat = heartbeat.filter(|(due, _)| *due < deadline);
        ready!(self.idle_timeout.poll_until(heartbeat.as_ref().map_or(deadline, |(due, _)| *due), context));
        match heartbeat {
            Some((_, bytes)) => self.ready.push_back(bytes),
            None => {
                let message = format!(
                    "The provider sent nothing for {idle:?} (timeouts.idle_seconds), so its reply is \
                     incomplete."
                );
                self.end(Some(Error::new(StatusCode::GATEWAY_TIMEOUT, TIMEOUT, message)));
            }
        }
        Poll::Ready(())
    }

    fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>>>> {
        loop {
            ready!(Pin::new(&mut self.recording.written).poll(context));
            if let Some(bytes) = self.ready.pop_front() {
                self.last_sent = None;
                return Poll::Ready(Some(Ok(Frame::data(bytes))));
            }
            if self.upstream.is_none() {
                return Poll::Ready(self.failure.take().map(Err));
            }
            ready!(self.poll_progress(context));
        }
    }

    fn poll_progress(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if self.poll_upstream(context).is_pending() { self.poll_wait(context) } else { Poll::Ready(()) }
    }

    fn poll_upstream(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let Some(upstream) = &mut self.upstream else { return Poll::Ready(()) };
        match ready!(Pin::new(upstream).poll_frame(context)) {
            Some(Ok(frame)) => {
                self.idle_timeout.reset();
                self.push(frame.into_data().unwrap_or_default());
            }
            Some(Err(_)) => self.end(Some(truncated_reply("the connection broke"))),
            None => self.end(None),
        }
        Poll::Ready(())
    }
}

/// The reply's body. If the client leaves after the last choice has finished, it keeps reading for the usage chunk. It
/// reads a background response to its end, because the provider goes on with it and charges for it.
struct RelayBody(Option<Box<Relay>>);

impl hyper::body::Body for RelayBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>>>> {
        self.get_mut().0.as_mut().map_or(Poll::Ready(None), |relay| relay.poll_frame(context))
    }
}

impl Drop for RelayBody {
    fn drop(&mut self) {
        let Some(mut relay) = self.0.take_if(|relay| !relay.recording.is_finished()) else { return };
        let (proxy, is_background) = (relay.recording.proxy.clone(), relay.recording.background.is_some());
        if !is_background && !relay.recording.reply_info.have_all_choices_finished() {
            return;
        }
        relay.recording.has_client_left = is_background;
        let read_to_end = async move {
            while !relay.recording.is_finished()
                && poll_fn(|context| relay.poll_frame(context)).await.is_some()
            {}
        };
        if is_background {
            proxy.detached_calls.spawn(proxy.abort_calls.clone().run_until_cancelled_owned(read_to_end));
        } else {
            proxy.detached_calls.spawn(tokio::time::timeout(USAGE_WAIT, read_to_end));
        }
    }
}
