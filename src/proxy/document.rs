//! Watches a reply that is not a stream of events on its way to the client.

use std::collections::VecDeque;

use bytes::Bytes;

use super::recording::Recording;

/// Of a larger reply, such as a batch of embeddings, only the two ends are read.
const MAX_WHOLE_BYTES: usize = 1 << 20;
const END_BYTES: usize = 128 << 10;

pub struct Document {
    /// Audio and files are neither read nor kept.
    is_read: bool,
    /// An error is held until it is whole, since providers quote the key that they refused.
    is_held: bool,
    is_whole: bool,
    kept: Vec<u8>,
}

impl Document {
    pub fn new(is_read: bool, is_error: bool) -> Self {
        Self { is_read: is_read || is_error, is_held: is_error, is_whole: true, kept: Vec::new() }
    }

    pub fn push(&mut self, bytes: Bytes, recording: &mut Recording, out: &mut VecDeque<Bytes>) {
        if self.is_read {
            recording.keep_reply(&bytes);
            self.kept.extend_from_slice(&bytes);
        }
        if !self.is_held {
            out.push_back(bytes);
        }
        if self.kept.len() > MAX_WHOLE_BYTES {
            self.release(recording, out);
            if std::mem::take(&mut self.is_whole) {
                recording.observed.read_fragment(&self.kept[..END_BYTES]);
            }
            self.kept.drain(..self.kept.len() - END_BYTES);
        }
    }

    pub fn end(&mut self, recording: &mut Recording, out: &mut VecDeque<Bytes>) {
        self.release(recording, out);
        if self.is_whole {
            recording.observed.read_document(&self.kept);
        } else {
            recording.observed.read_fragment(&self.kept);
        }
    }

    fn release(&mut self, recording: &Recording, out: &mut VecDeque<Bytes>) {
        if std::mem::take(&mut self.is_held) {
            out.push_back(recording.proxy.secrets.masked(self.kept.clone().into()));
        }
    }
}
