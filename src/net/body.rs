//! Reading a client's request body, within limits of size and time.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use http::header::{CONTENT_ENCODING, EXPECT};
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::Instant;

use crate::net::idle_timeout::IdleTimeout;
use crate::net::memory::Reservation;
use crate::util::error::{Error, Result};
use crate::util::text::{byte_size, quoted};
use crate::wire::encoding::{Decoder, is_identity};

/// The code of the error for a client that went away before its request was complete.
pub const INCOMPLETE: &str = "incomplete_request";

/// Work on a body above this size would hold up the other calls on its thread.
const LARGE_BODY: usize = 1 << 20;
const SMALL_STEP: usize = 256 << 10;

/// Runs `work`. If `size` is large, the thread's other tasks are first handed to another thread.
pub fn block_if_large<T>(size: usize, work: impl FnOnce() -> T) -> T {
    if size > LARGE_BODY { tokio::task::block_in_place(work) } else { work() }
}

/// Roughly the memory that a JSON body takes when parsed into a tree, in which even `0,` is a node.
pub fn parsed_size(json: &[u8]) -> usize {
    json.len() + 128 * memchr::memchr3_iter(b',', b'[', b'{', json).count()
}

#[derive(Debug, Clone, Copy)]
pub struct BodyLimits {
    pub bytes: usize,
    /// The config key that sets `bytes`.
    pub setting: &'static str,
    pub timeout: Duration,
}

impl BodyLimits {
    fn exceeded(self) -> Error {
        Error::too_large(
            "request_too_large",
            format!("The request body is larger than {} ({}).", byte_size(self.bytes), self.setting),
        )
    }
}

pub struct ClientBody {
    incoming: Incoming,
    limits: BodyLimits,
    received: usize,
    idle_timeout: IdleTimeout,
}

impl ClientBody {
    /// Refuses at once a body whose declared length is over the limit.
    pub async fn new(headers: &HeaderMap, mut incoming: Incoming, limits: BodyLimits) -> Result<Self> {
        if incoming.size_hint().lower() > limits.bytes as u64 {
            discard(headers, &mut incoming).await;
            return Err(limits.exceeded());
        }
        Ok(Self { incoming, limits, received: 0, idle_timeout: IdleTimeout::new(limits.timeout) })
    }

    /// The whole body, decompressed; `content-encoding` is taken out of `headers`.
    pub async fn read(
        headers: &mut HeaderMap,
        incoming: Incoming,
        limits: BodyLimits,
        reservation: &mut Reservation,
    ) -> Result<Bytes> {
        let mut body = Self::new(headers, incoming, limits).await?;
        let bytes = body.read_all(reservation).await;
        if bytes.as_ref().is_err_and(|error| matches!(error.status.as_u16(), 413 | 503)) {
            reservation.set(0);
            discard(&HeaderMap::new(), &mut body.incoming).await;
        }
        let bytes = bytes?;
        match headers.remove(CONTENT_ENCODING).filter(|encoding| !is_identity(encoding.as_bytes())) {
            // Text compresses about fourfold, but a zip bomb a thousandfold.
            Some(encoding) => block_if_large(bytes.len().saturating_mul(100), || {
                decompress(&bytes, encoding.as_bytes(), limits, reservation)
            }),
            None => Ok(bytes),
        }
    }

    /// Memory is counted as it arrives, because a declared length may be false.
    async fn read_all(&mut self, reservation: &mut Reservation) -> Result<Bytes> {
        let Some(first) = self.next().await? else { return Ok(Bytes::new()) };
        reservation.grow(first.len())?;
        if self.is_end_stream() {
            return Ok(first);
        }
        // Chunks are copied, because one byte of a chunk would keep its whole buffer alive.
        let (mut buffer, mut chunk) = (Vec::new(), first);
        loop {
            if buffer.capacity() - buffer.len() < chunk.len() {
                let declared = self.size_hint().exact().map(|rest| chunk.len() + rest as usize);
                buffer.reserve_exact(
                    declared.unwrap_or(usize::MAX).min(3 * buffer.len() + SMALL_STEP).max(chunk.len()),
                );
            }
            buffer.extend_from_slice(&chunk);
            let Some(next) = self.next().await? else { return Ok(buffer.into()) };
            reservation.grow(next.len())?;
            chunk = next;
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        Ok(self.frame().await.transpose()?.map(|frame| frame.into_data().unwrap_or_default()))
    }
}

impl Body for ClientBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.incoming).poll_frame(context) else {
            ready!(self.idle_timeout.poll_expired(context));
            let message = format!(
                "No more of the request body came for {:?} (timeouts.client_seconds).",
                self.limits.timeout
            );
            return Poll::Ready(Some(Err(Error::new(
                StatusCode::REQUEST_TIMEOUT,
                "request_timeout",
                message,
            ))));
        };
        self.idle_timeout.reset();
        Poll::Ready(frame.map(|frame| {
            let frame = frame
                .map_err(|_| Error::bad_request(INCOMPLETE, "The request body broke off before its end."))?;
            self.received += frame.data_ref().map_or(0, Bytes::len);
            if self.received > self.limits.bytes { Err(self.limits.exceeded()) } else { Ok(frame) }
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}

/// Memory is reserved before decompressing, and the reservation grows only if it is too small.
fn decompress(
    body: &[u8],
    encoding: &[u8],
    limits: BodyLimits,
    reservation: &mut Reservation,
) -> Result<Bytes> {
    let name = quoted(&String::from_utf8_lossy(encoding));
    let mut capacity = body.len().saturating_mul(8).max(64 << 10).min(limits.bytes);
    loop {
        let Some(mut decoder) = Decoder::new(encoding, capacity) else {
            let message =
                format!("The content-encoding {name} is not supported. Use gzip, deflate, zstd or none.");
            return Err(Error::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_encoding", message));
        };
        reservation.set(body.len());
        reservation.grow(capacity)?;
        match decoder.decode(body).and_then(|decoded| decoder.finish().map(|()| decoded)) {
            Ok(decoded) => {
                reservation.set(decoded.len());
                return Ok(decoded);
            }
            Err(error) if error.kind() != io::ErrorKind::FileTooLarge => {
                let message = format!("The request body cannot be decoded as {name}: {error}.");
                return Err(Error::bad_request("invalid_encoding", message));
            }
            Err(_) if capacity == limits.bytes => return Err(limits.exceeded()),
            Err(_) => capacity = capacity.saturating_mul(4).min(limits.bytes),
        }
    }
}

/// Briefly reads the rest of a body before a refusal. Most clients write the whole body before they read, and would
/// otherwise see a broken pipe instead of the error.
pub async fn discard(headers: &HeaderMap, incoming: &mut Incoming) {
    const PAUSE: Duration = Duration::from_millis(500);
    const TOTAL: Duration = Duration::from_secs(5);
    // Such a client is waiting to be told whether to send the body at all.
    if headers.contains_key(EXPECT) {
        return;
    }
    let deadline = Instant::now() + TOTAL;
    while Instant::now() < deadline
        && matches!(tokio::time::timeout(PAUSE, incoming.frame()).await, Ok(Some(Ok(_))))
    {}
}

/// Reads until `is_enough` accepts the bytes so far, and returns them. `body` still has every byte, and any error.
pub async fn peek(
    body: &mut axum::body::Body,
    timeout: Duration,
    is_enough: &mut (dyn FnMut(&[u8]) -> bool + Send),
) -> Bytes {
    let (mut rest, mut start, mut failure) = (std::mem::take(body).into_data_stream(), Vec::new(), None);
    let deadline = Instant::now() + timeout;
    while failure.is_none() && (start.is_empty() || !is_enough(&start)) {
        match tokio::time::timeout_at(deadline, rest.next()).await {
            Ok(Some(Ok(bytes))) => start.extend_from_slice(&bytes),
            Ok(Some(error)) => failure = Some(error),
            Ok(None) => {
                let whole = Bytes::from(start);
                *body = whole.clone().into();
                return whole;
            }
            Err(_) => break,
        }
    }
    let start = Bytes::from(start);
    let read = futures_util::stream::iter([Ok(start.clone())].into_iter().chain(failure));
    *body = axum::body::Body::from_stream(read.chain(rest));
    start
}
