//! Watches a reply that is not a stream of events on its way to the client.

use std::collections::VecDeque;

use bytes::Bytes;

use super::recording::Recording;
use crate::wire::reply::Ends;

pub struct Document {
    /// None for audio and files, which are neither read nor kept.
    ends: Option<Ends>,
    /// An error is held until it is whole, since providers quote the key that they refused.
    held: Option<Vec<u8>>,
    has_begun: bool,
}

impl Document {
    pub fn new(is_read: bool, is_error: bool) -> Self {
        Self {
            ends: is_read.then(Ends::default),
            held: (is_read && is_error).then(Vec::new),
            has_begun: false,
        }
    }

    pub fn push(&mut self, bytes: Bytes, recording: &mut Recording, out: &mut VecDeque<Bytes>) {
        if let Some(ends) = &mut self.ends {
            recording.keep_reply(&bytes);
            ends.push(&bytes, &mut recording.observed);
            if !self.has_begun && opens_with_error(&bytes) {
                self.held.get_or_insert_default();
            }
            self.has_begun |= !bytes.trim_ascii_start().is_empty();
        }
        match &mut self.held {
            Some(held) => held.extend_from_slice(&bytes),
            None => out.push_back(bytes),
        }
        if self.held.as_ref().is_some_and(|held| held.len() > Ends::MAX_WHOLE_BYTES) {
            self.release(recording, out);
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.ends.as_ref().map_or(0, Ends::held_bytes) + self.held.as_ref().map_or(0, Vec::len)
    }

    pub fn end(&mut self, recording: &mut Recording, out: &mut VecDeque<Bytes>) {
        self.release(recording, out);
        if let Some(ends) = &self.ends {
            ends.finish(&mut recording.observed);
        }
    }

    fn release(&mut self, recording: &Recording, out: &mut VecDeque<Bytes>) {
        out.extend(self.held.take().map(|held| recording.upstreams.secrets.masked(held.into())));
    }
}

/// Some providers send an error with a 200.
fn opens_with_error(json: &[u8]) -> bool {
    json.trim_ascii_start()
        .strip_prefix(b"{")
        .is_some_and(|rest| rest.trim_ascii_start().starts_with(b"\"error\""))
}
