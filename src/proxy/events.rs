//! Watches a stream of events on its way to the client.

use std::collections::VecDeque;

use bytes::Bytes;

use super::recording::Recording;
use crate::call::Outcome;
use crate::error::Error;
use crate::wire::dialect::Dialect;
use crate::wire::json::Reader;
use crate::wire::reply::{Ends, EventKind};
use crate::wire::sse::{Event, Framer, Piece, may_be_stream};

/// A larger event, such as an image, is passed on as it comes, and only its ends are read.
const MAX_EVENT_BYTES: usize = 8 << 20;

pub struct Events {
    /// None on a relayed route, where we do not know how a stream must end.
    dialect: Option<Dialect>,
    hides_usage: bool,
    framer: Framer,
    sent: u64,
    was_last_hidden: bool,
    /// The event too large to hold that is passing, and what its start said that it is.
    large: Option<(Ends, EventKind)>,
    has_seen_id: bool,
    has_begun: bool,
}

impl Events {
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

    /// Lets each event go as soon as it is whole.
    pub fn push(&mut self, mut input: Bytes, recording: &mut Recording, out: &mut VecDeque<Bytes>) {
        // Events that came together leave together, as one slice of what came.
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

    /// Where `input` is the start of something other than events, gives back the blank bytes held so far.
    pub fn give_up_unless_stream(&mut self, input: &[u8]) -> Option<Bytes> {
        if self.has_begun {
            return None;
        }
        let is_stream = may_be_stream(input)?;
        self.has_begun = true;
        (!is_stream).then(|| self.framer.take_unfinished())
    }

    pub fn held_bytes(&self) -> usize {
        self.framer.held_bytes() + self.large.as_ref().map_or(0, |(ends, _)| ends.held_bytes())
    }

    pub fn heartbeat(&self) -> Option<Bytes> {
        // Once a stream has had an `id:`, the OpenAI Python SDK takes any blank line for an event, and fails on it.
        let comment = if self.has_seen_id { ": keep-alive\n" } else { ": keep-alive\n\n" };
        (!self.framer.is_mid_event()).then_some(Bytes::from_static(comment.as_bytes()))
    }

    /// The provider has stopped, for `cause` or of its own accord. Gives the error back where the
    /// stream has no way to carry it.
    pub fn end(
        &mut self,
        cause: Option<Error>,
        recording: &mut Recording,
        out: &mut VecDeque<Bytes>,
    ) -> Result<(), Error> {
        // Some servers leave out the last blank line. Half an event is dropped, since it would
        // hide the error behind a parse failure.
        let unfinished = self.framer.take_unfinished();
        let is_open = self.framer.is_mid_event()
            || !unfinished.is_empty()
                && (recording.is_finished() || self.dialect.is_none() || is_usable(&unfinished));
        if is_open && !unfinished.is_empty() {
            out.extend(self.pass(Piece::Event(unfinished), recording));
        }
        let may_be_whole = self.dialect.is_none() || recording.observed.have_all_choices_finished();
        if recording.is_finished() || recording.observed.has_error || cause.is_none() && may_be_whole {
            recording.finish();
            return Ok(());
        }
        let error =
            cause.unwrap_or_else(|| super::relay::broke_off("it closed the stream without a closing event"));
        let event = self.dialect.map(|dialect| {
            format!("{}{}", if is_open { "\n\n" } else { "" }, dialect.error_event(&error, self.sent))
        });
        recording.keep_reply(event.as_deref().unwrap_or_default().as_bytes());
        recording.finish_with(Outcome::Truncated, Some(&error));
        event.map(|event| out.push_back(event.into())).ok_or(error)
    }

    /// What the client gets of a piece. The record is written before the closing event leaves.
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
                let kind = recording.observed.read_event(&event);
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
        recording.note_first_output();
        recording.keep_reply(&bytes);
        // A Responses stream goes on from an error to `response.failed`, which has the usage.
        if matches!(kind, EventKind::Last | EventKind::Failed)
            || is_error && self.dialect != Some(Dialect::Responses)
        {
            recording.finish();
        }
        Some(bytes)
    }

    /// The event's kind, at its last part.
    fn read_large(&mut self, part: &[u8], recording: &mut Recording) -> EventKind {
        let observed = &mut recording.observed;
        let start = || Event::parse(&part[..part.len().min(4096)]);
        let (mut ends, kind) =
            self.large.take().unwrap_or_else(|| (Ends::default(), observed.read_event(&start())));
        self.was_last_hidden = false;
        ends.push(part, observed);
        if self.framer.is_mid_event() {
            self.large = Some((ends, kind));
            return EventKind::Other;
        }
        ends.finish(observed);
        self.sent += 1;
        kind
    }
}

/// Whether an event that lacks its blank line lacks nothing else.
fn is_usable(bytes: &[u8]) -> bool {
    let Some(data) = Event::parse(bytes).data else { return bytes.starts_with(b":") };
    data.trim_ascii() == b"[DONE]"
        || std::str::from_utf8(&data).is_ok_and(|json| Reader::document(json).is_ok())
}
