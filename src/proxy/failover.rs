//! Looks at the start of a reply before it is relayed, while another target can still take the call.

use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::CONTENT_ENCODING;
use http::{Response, StatusCode};
use hyper::body::Body as _;

use super::recording::Recording;
use super::retry::FIRST_BYTE_TIMEOUT;
use crate::net::body;
use crate::provider::Target;
use crate::util::error::Error;
use crate::wire::encoding::Decoder;
use crate::wire::failure::{Failure, is_error};
use crate::wire::json::parse_tree;
use crate::wire::sse::{Event, Framer, Piece, may_be_stream};

const MAX_PEEKED_BYTES: usize = 256 << 10;
/// OpenAI opens a stream with events that have no output. If it refuses the call, it does so right after them.
const OPENING_WAIT: Duration = Duration::from_millis(500);

pub fn first_byte_timeout(target: Target<'_>, timeout: Duration) -> Error {
    let message = format!(
        "The provider '{}' sent nothing for {timeout:?} (first_byte_seconds).",
        target.provider_name()
    );
    Error::new(StatusCode::GATEWAY_TIMEOUT, FIRST_BYTE_TIMEOUT, message)
}

/// Returns the start of an error's text. The reply can still be relayed whole.
pub async fn read_error(recording: &Recording, response: &mut Response<Body>) -> String {
    let timeout = recording.proxy.timeouts.idle_seconds.0;
    let start = body::peek(response.body_mut(), timeout, &mut |start| start.len() >= MAX_PEEKED_BYTES).await;
    let encoding = response.headers().get(CONTENT_ENCODING);
    let decoder = encoding.and_then(|encoding| Decoder::new(encoding.as_bytes(), MAX_PEEKED_BYTES));
    let text = decoder.and_then(|mut decoder| decoder.decode(&start).ok()).unwrap_or(start);
    String::from_utf8_lossy(&text).into_owned()
}

/// Waits at most `wait` for a successful reply to begin. Returns the failure that the reply reports, if it starts with one.
pub async fn read_failure(
    recording: &mut Recording,
    response: &mut Response<Body>,
    wait: Duration,
) -> Option<Failure> {
    let status = response.status().as_u16();
    if status >= 400 {
        return Some(Failure::of_body(status, read_error(recording, response).await.as_bytes()));
    }
    let length = response.body().size_hint().exact();
    if length > Some(MAX_PEEKED_BYTES as u64)
        || response.headers().contains_key(CONTENT_ENCODING)
        || status >= 300
    {
        return None;
    }
    if length.is_none() {
        recording.mark_open();
    }
    let mut opening = Opening::Nothing;
    for (wait, is_opening_enough) in [(wait, true), (OPENING_WAIT, false)] {
        let mut reader =
            OpeningReader { framer: Framer::new(MAX_PEEKED_BYTES), read: 0, opening: Opening::Nothing };
        let mut is_enough = |start: &[u8]| {
            reader.read(start);
            // A reply with a length is read to its end, so that it keeps that length.
            start.len() >= MAX_PEEKED_BYTES
                || length.is_none()
                    && match reader.opening {
                        Opening::Nothing | Opening::PartOfError => false,
                        Opening::NoOutput => is_opening_enough,
                        Opening::Output | Opening::Failure(_) => true,
                    }
        };
        body::peek(response.body_mut(), wait, &mut is_enough).await;
        opening = reader.opening;
        if length.is_some() || !matches!(opening, Opening::NoOutput) {
            break;
        }
    }
    if let Opening::Failure(failure) = opening { Some(failure) } else { None }
}

/// What a reply has shown so far.
enum Opening {
    Nothing,
    NoOutput,
    PartOfError,
    Output,
    Failure(Failure),
}

struct OpeningReader {
    framer: Framer,
    /// How many bytes the framer has had.
    read: usize,
    opening: Opening,
}

impl OpeningReader {
    fn read(&mut self, start: &[u8]) {
        if may_be_stream(start) == Some(false) {
            // Some providers send an error with a 200.
            let head = &start.trim_ascii_start()[..start.trim_ascii_start().len().min(64)];
            let may_be_error = head.len() < 16 || memchr::memmem::find(head, b"\"error\"").is_some();
            self.opening = match may_be_error.then(|| parse_tree(start)) {
                Some(Ok((document, _))) if is_error(&document) => {
                    Opening::Failure(Failure::of(200, &document))
                }
                Some(Err(cause)) if cause.is_eof() => Opening::PartOfError,
                _ => Opening::Output,
            };
            return;
        }
        let mut new = Bytes::copy_from_slice(&start[std::mem::replace(&mut self.read, start.len())..]);
        while let (Opening::Nothing | Opening::NoOutput, Some(piece)) =
            (&self.opening, self.framer.next(&mut new))
        {
            let Piece::Event(bytes) = piece else { continue };
            let event = Event::parse(&bytes);
            let Some(data) = event.data.as_deref().map(|data| parse_tree(data).unwrap_or_default().0) else {
                continue;
            };
            self.opening = match data["type"].as_str().unwrap_or_default() {
                _ if event.name == b"error" || is_error(&data) => Opening::Failure(Failure::of(200, &data)),
                "ping" | "keepalive" => continue,
                "response.created" | "response.queued" | "response.in_progress" => Opening::NoOutput,
                _ if data["choices"].as_array().is_some_and(Vec::is_empty) => Opening::NoOutput,
                _ => Opening::Output,
            };
        }
    }
}
