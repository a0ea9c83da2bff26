//! A call's request and reply bodies, as they are recorded.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use crate::util::buffer::SplicedBuffer;
use crate::wire::json::Edits;

/// The most that the config may have kept of each body.
pub const MAX_BODY_BYTES: usize = 64 << 20;

const FORMAT: u8 = 1;
/// A request of this size is kept in the buffer that it arrived in, and is not copied on its way to the journal.
const MIN_SHARED_BYTES: usize = 64 << 10;

/// The start of a body, and the size of the whole.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Capture {
    pub start: Vec<u8>,
    pub size: u64,
}

impl Capture {
    fn push(&mut self, bytes: &[u8], limit: usize) {
        self.start.extend_from_slice(&bytes[..bytes.len().min(limit - self.start.len())]);
        self.size += bytes.len() as u64;
    }

    pub fn is_truncated(&self) -> bool {
        self.size > self.start.len() as u64
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Bodies {
    /// As the client sent it.
    pub request: Capture,
    /// The `x-promptgate-variables` header, without which the call could not be repeated.
    pub header_variables: Vec<u8>,
    pub reply: Capture,
    /// The edits that turn the request into the forwarded body. The two share most of their bytes.
    edits: Edits,
    /// Zero where nothing was forwarded.
    forwarded_size: u64,
}

/// The bodies of a call in progress. Its fields are those of `Bodies`.
#[derive(Default)]
pub struct BodyRecorder {
    request: Bytes,
    request_size: u64,
    header_variables: Vec<u8>,
    reply: Capture,
    edits: Edits,
    forwarded_size: u64,
    /// How much of each body is kept.
    limit: usize,
}

/// Overwrites the keys in a text.
pub trait Mask {
    fn would_change(&self, text: &[u8]) -> bool;
    fn apply(&self, text: &mut [u8]);
}

impl BodyRecorder {
    pub fn new(limit: usize) -> Self {
        Self { limit, ..Self::default() }
    }

    pub fn set_request(&mut self, body: &Bytes, header_variables: &[u8]) {
        // A part of a buffer would keep all of it in memory.
        self.request = match (MIN_SHARED_BYTES..=self.limit).contains(&body.len()) {
            true => body.clone(),
            false => Bytes::copy_from_slice(&body[..body.len().min(self.limit)]),
        };
        (self.request_size, self.header_variables) = (body.len() as u64, header_variables.to_vec());
    }

    pub fn push_reply(&mut self, bytes: &[u8]) {
        self.reply.push(bytes, self.limit);
    }

    /// Records the forwarded body. `pieces` is the result of applying `edits` to the request.
    pub fn set_forwarded(&mut self, edits: Edits, pieces: &[Bytes]) {
        let size: usize = pieces.iter().map(Bytes::len).sum();
        self.forwarded_size = size as u64;
        self.edits = edits;
        if self.edits.iter().next().is_some() && size.max(self.request_size as usize) > self.limit {
            self.set_rebuilt(pieces);
        }
    }

    /// For a forwarded body that is not the request plus edits.
    pub fn set_rebuilt(&mut self, pieces: &[Bytes]) {
        let mut forwarded = Capture::default();
        pieces.iter().for_each(|piece| forwarded.push(piece, self.limit));
        (self.edits, self.forwarded_size) = (Edits::default(), forwarded.size);
        self.edits.replace(0..self.request.len(), forwarded.start);
    }

    /// Keeps only the start of what the client sent. `mask` sees a little more, so that it finds a key that is cut in two.
    pub fn shorten_request(&mut self, length: usize, mask: &impl Mask) {
        let shortened = |text: &[u8]| {
            let mut text = text[..text.len().min(2 * length)].to_vec();
            mask.apply(&mut text);
            text.truncate(length);
            text
        };
        (self.request, self.header_variables) =
            (shortened(&self.request).into(), shortened(&self.header_variables));
        (self.edits, self.forwarded_size) = (Edits::default(), 0);
    }

    pub fn buffered_bytes(&self) -> usize {
        let edits: usize = self.edits.iter().map(|edit| edit.text.len()).sum();
        self.request.len() + self.header_variables.len() + self.reply.start.len() + edits
    }

    /// How many of them `encode` usually copies.
    pub fn copied_bytes(&self) -> usize {
        self.buffered_bytes() - if self.request.len() >= MIN_SHARED_BYTES { self.request.len() } else { 0 }
    }

    pub fn encode(&self, out: &mut SplicedBuffer, mask: &impl Mask) {
        let mut texts = Vec::with_capacity(3 + self.edits.iter().count());
        let mut put_text = |out: &mut Vec<u8>, text: &[u8]| {
            out.put_u32_le(text.len() as u32);
            texts.push(out.len()..out.len() + text.len());
            out.put_slice(text);
        };
        out.own.put_u8(FORMAT);
        for size in [self.request_size, self.forwarded_size, self.reply.size] {
            out.own.put_u64_le(size);
        }
        let start = out.own.len();
        if self.request.len() >= MIN_SHARED_BYTES && !mask.would_change(&self.request) {
            out.own.put_u32_le(self.request.len() as u32);
            out.share(self.request.clone());
        } else {
            put_text(&mut out.own, &self.request);
        }
        for text in [&self.header_variables, &self.reply.start] {
            put_text(&mut out.own, text);
        }
        for edit in self.edits.iter() {
            out.own.put_u32_le(edit.span.start as u32);
            out.own.put_u32_le(edit.span.end as u32);
            put_text(&mut out.own, &edit.text);
        }
        // Most calls have nothing to mask, and one search of all their texts shows that soonest.
        if mask.would_change(&out.own[start..]) {
            texts.into_iter().for_each(|text| mask.apply(&mut out.own[text]));
        }
    }
}

impl Bodies {
    pub fn size(&self) -> usize {
        let edits: usize = self.edits.iter().map(|edit| edit.text.len()).sum();
        self.request.start.len() + self.reply.start.len() + edits
    }

    pub fn forwarded(&self) -> Option<Capture> {
        let start = || self.edits.apply(&Bytes::from(self.request.start.clone())).concat();
        (self.forwarded_size > 0).then(|| Capture { start: start(), size: self.forwarded_size })
    }

    /// Where `BodyRecorder::encode` has put the request and the edits' texts. A later call may repeat those, and not the reply.
    pub fn request_ranges(encoded: &[u8]) -> Vec<Range<usize>> {
        let mut end = 1 + 3 * size_of::<u64>();
        let mut next = |skipped: usize| {
            let start = end + skipped + size_of::<u32>();
            end = start + encoded.get(end + skipped..)?.try_get_u32_le().ok()? as usize;
            (end <= encoded.len()).then_some(start..end)
        };
        let [request, _variables, _reply] = [(); 3].map(|()| next(0));
        request.into_iter().chain(std::iter::from_fn(|| next(2 * size_of::<u32>()))).collect()
    }

    pub fn decode(mut input: &[u8]) -> Option<Self> {
        let length = |input: &mut &[u8]| input.try_get_u32_le().ok().map(|length| length as usize);
        let text = |input: &mut &[u8]| {
            length(input).and_then(|length| input.split_off(..length)).map(<[u8]>::to_vec)
        };
        input.try_get_u8().ok().filter(|format| *format == FORMAT)?;
        let [request_size, forwarded_size, reply_size] = [(); 3].map(|()| input.try_get_u64_le().ok());
        let mut bodies = Self {
            request: Capture { start: text(&mut input)?, size: request_size? },
            header_variables: text(&mut input)?,
            reply: Capture { start: text(&mut input)?, size: reply_size? },
            edits: Edits::default(),
            forwarded_size: forwarded_size?,
        };
        while !input.is_empty() {
            bodies.edits.replace(length(&mut input)?..length(&mut input)?, text(&mut input)?);
        }
        bodies.edits.are_valid_for(bodies.request.start.len()).then_some(bodies)
    }
}
