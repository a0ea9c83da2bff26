//! Reads an event stream on its way to the client.

use std::collections::VecDeque;

use bytes::Bytes;

use super::recording::Recording;
use crate::domain::call::Outcome;
use crate::util::error::Error;
use crate::wire::dialect::Dialect;
use crate::wire::json::Reader;
use crate::wire::reply::{EventKind, HeadAndTail};
use crate::wire::sse::{Event, Framer, Piece, may_be_stream};

/// A larger event, such as an image, is relayed in pieces, and only its head and tail are read.
const MAX_EVENT_BYTES: usize = 8 << 20;

pub struct StreamObserver {
    /// None on a route with no dialect, where we do not know how a stream must end.
    dialect: Option<Dialect>,
    hides_usage: bool,
    framer: Framer,
    sent: u64,
    was_last_hidden: bool,
    /// The oversized event that is being relayed, and the kind that its start showed.
    large: Option<(HeadAndTail, EventKind)>,
    has_seen_id: bool,
    has_begun: bool,
}

impl StreamObserver {
    pub fn new(dialect: Option<Dialect>, hides_usage: bool) -> Self {
        Self {
            dialect,
            hides_usage,
            framer: Framer::new(MAX_EVENT_BYTES),
            sent: 0,
            was_last_hidden: false,
            large: None,
            has_seen_id: false,
            has_begun: false,
        }
    }

    /// Releases each event as soon as it is complete.
    pub fn push(&mut self, mut input: Bytes, recording: &mut Recording, out: &mut VecDeque<Bytes>) {
        // Events that arrived together are sent together, as one slice of the input.
        let (chunk, mut run) = (input.clone(), 0..0);
        while let Some(piece) = self.framer.next(&mut input) {
            let end = chunk.len() - input.len();
            match self.pass(piece, recording) {
                Some(bytes) if bytes.as_ptr_range() == chunk[run.end..end].as_ptr_range() => run.end = end,
                other => {
                    out.extend((!run.is_empty()).then(|| chunk.slice(run)).into_iter().chain(other));
                    run = end..end;
                }
            }
        }
        out.extend((!run.is_empty()).then(|| chunk.slice(run)));
    }

    /// If `input` shows that the reply is not an event stream, returns the blank bytes buffered so far.
    pub fn take_if_not_stream(&mut self, input: &[u8]) -> Option<Bytes> {
        if self.has_begun {
            return None;
        }
        let is_stream = may_be_stream(input)?;
        self.has_begun = true;
        (!is_stream).then(|| self.framer.take_unfinished())
    }

    pub fn buffered_bytes(&self) -> usize {
        self.framer.buffered_bytes() + self.large.as_ref().map_or(0, |(ends, _)| ends.buffered_bytes())
    }

    pub fn heartbeat(&self) -> Option<Bytes> {
        // Once a stream has had an `id:`, the OpenAI Python SDK takes any blank line for an event, and fails on it.
        let comment = if self.has_seen_id { ": keep-alive\n" } else { ": keep-alive\n\n" };
        // Google's SDKs take a comment for a broken event.
        (!self.framer.is_mid_event() && self.dialect != Some(Dialect::Gemini))
            .then_some(Bytes::from_static(comment.as_bytes()))
    }

    /// Ends the stream, because of `cause` or because the provider closed it. Returns the error if the stream cannot
    /// carry it.
    pub fn end(
        &mut self,
        cause: Option<Error>,
        recording: &mut Recording,
        out: &mut VecDeque<Bytes>,
    ) -> Result<(), Error> {
        // Some servers leave out the last blank line. Half an event is dropped, since it would
        // hide the error behind a parse failure.
        let unfinished = self.framer.take_unfinished();
        let needs_terminator = self.framer.is_mid_event()
            || !unfinished.is_empty()
                && (recording.is_finished() || self.dialect.is_none() || is_usable(&unfinished));
        if needs_terminator && !unfinished.is_empty() {
            out.extend(self.pass(Piece::Event(unfinished), recording));
        }
        let may_be_whole = self.dialect.is_none() || recording.reply_info.have_all_choices_finished();
        if recording.is_finished() || recording.reply_info.has_error || cause.is_none() && may_be_whole {
            recording.finish();
            return Ok(());
        }
        let error = cause.unwrap_or_else(|| {
            super::errors::truncated_reply("it closed the stream without a closing event")
        });
        let event = self.dialect.map(|dialect| {
            format!(
                "{}{}",
                if needs_terminator { "\n\n" } else { "" },
                dialect.error_event(&error, self.sent)
            )
        });
        recording.record_reply_body(event.as_deref().unwrap_or_default().as_bytes());
        recording.finish_with(Outcome::Truncated, Some(&error));
        event.map(|event| out.push_back(event.into())).ok_or(error)
    }

    /// Returns the bytes to send to the client for one piece. The record is written before the last event is sent.
    fn pass(&mut self, piece: Piece, recording: &mut Recording) -> Option<Bytes> {
        let (bytes, kind) = match piece {
            Piece::LateLineFeed if self.was_last_hidden => return None,
            Piece::LateLineFeed => (Bytes::from_static(b"\n"), EventKind::Other),
            Piece::Overflow(bytes) => {
                let kind = self.read_large(&bytes, recording);
                (bytes, kind)
            }
            Piece::Event(bytes) => {
                let event = Event::parse(&bytes);
                let kind = recording.reply_info.read_event(&event);
                recording.hash_reply(event.data.as_deref());
                self.has_seen_id |= event.has_id;
                self.sent += u64::from(event.data.is_some());
                self.was_last_hidden = self.hides_usage && kind == EventKind::UsageOnly;
                (bytes, kind)
            }
        };
        if self.was_last_hidden {
            return None;
        }
        let is_error = matches!(kind, EventKind::Error | EventKind::Failed);
        let bytes = if is_error { recording.upstreams.secrets.masked(bytes) } else { bytes };
        recording.record_first_output();
        if self.sent == 1 && recording.background.is_some() {
            // The first event has the response's ID. With that, its usage can be settled even after a crash.
            recording.mark_open();
        }
        recording.record_reply_body(&bytes);
        // A Responses stream goes on from an error to `response.failed`, which has the usage.
        if matches!(kind, EventKind::Last | EventKind::Failed)
            || is_error && self.dialect != Some(Dialect::Responses)
        {
            recording.finish();
        }
        Some(bytes)
    }

    /// Reads one part of an oversized event. Returns the event's kind at its last part.
    fn read_large(&mut self, part: &[u8], recording: &mut Recording) -> EventKind {
        let reply_info = &mut recording.reply_info;
        let start = || Event::parse(&part[..part.len().min(4096)]);
        let (mut ends, kind) =
            self.large.take().unwrap_or_else(|| (HeadAndTail::default(), reply_info.read_event(&start())));
        self.was_last_hidden = false;
        ends.push(part, reply_info);
        if self.framer.is_mid_event() {
            self.large = Some((ends, kind));
            return EventKind::Other;
        }
        ends.finish(reply_info);
        self.sent += 1;
        kind
    }
}

/// Whether an event without its final blank line is otherwise complete.
fn is_usable(bytes: &[u8]) -> bool {
    let Some(data) = Event::parse(bytes).data else { return bytes.starts_with(b":") };
    data.trim_ascii() == b"[DONE]"
        || std::str::from_utf8(&data).is_ok_and(|json| Reader::document(json).is_ok())
}
