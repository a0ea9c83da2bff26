//! A call's request and reply bodies, as they are recorded.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use crate::wire::json::Edits;

/// The most that the config may have kept of each body.
pub const MAX_BODY_BYTES: usize = 64 << 20;

const FORMAT: u8 = 1;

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
    /// How much of each body is kept while it is recorded.
    limit: usize,
}

impl Bodies {
    pub fn new(limit: usize) -> Self {
        Self { limit, ..Self::default() }
    }

    pub fn push_request(&mut self, bytes: &[u8]) {
        self.request.push(bytes, self.limit);
    }

    pub fn push_reply(&mut self, bytes: &[u8]) {
        self.reply.push(bytes, self.limit);
    }

    /// Records the forwarded body. `pieces` is the result of applying `edits` to the request.
    pub fn set_forwarded(&mut self, edits: Edits, pieces: &[Bytes]) {
        let size: usize = pieces.iter().map(Bytes::len).sum();
        self.forwarded_size = size as u64;
        self.edits = edits;
        if self.edits.iter().next().is_some() && (self.request.is_truncated() || size > self.limit) {
            let mut forwarded = Capture::default();
            pieces.iter().for_each(|piece| forwarded.push(piece, self.limit));
            self.edits = Edits::default();
            self.edits.replace(0..self.request.start.len(), forwarded.start);
        }
    }

    /// Keeps only the start of what the client sent. `mask` sees a little more, so that it finds a key that is cut in two.
    pub fn shorten_request(&mut self, length: usize, mask: impl Fn(&mut [u8])) {
        for text in [&mut self.request.start, &mut self.header_variables] {
            text.truncate(2 * length);
            mask(text);
            text.truncate(length);
        }
        (self.edits, self.forwarded_size) = (Edits::default(), 0);
    }

    pub fn buffered_bytes(&self) -> usize {
        let edits: usize = self.edits.iter().map(|edit| edit.text.len()).sum();
        self.request.start.len() + self.header_variables.len() + self.reply.start.len() + edits
    }

    pub fn forwarded(&self) -> Option<Capture> {
        let start = || self.edits.apply(&Bytes::from(self.request.start.clone())).concat();
        (self.forwarded_size > 0).then(|| Capture { start: start(), size: self.forwarded_size })
    }

    /// `mask` may overwrite each text after it is written.
    pub fn encode(&self, out: &mut Vec<u8>, mask: impl Fn(&mut [u8])) {
        let put_text = |out: &mut Vec<u8>, text: &[u8]| {
            out.put_u32_le(text.len() as u32);
            let start = out.len();
            out.put_slice(text);
            mask(&mut out[start..]);
        };
        out.put_u8(FORMAT);
        for size in [self.request.size, self.forwarded_size, self.reply.size] {
            out.put_u64_le(size);
        }
        for text in [&self.request.start, &self.header_variables, &self.reply.start] {
            put_text(out, text);
        }
        for edit in self.edits.iter() {
            out.put_u32_le(edit.span.start as u32);
            out.put_u32_le(edit.span.end as u32);
            put_text(out, &edit.text);
        }
    }

    /// Where `encode` has put the request and the edits' texts. A later call may repeat those, and not the reply.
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
            limit: 0,
        };
        while !input.is_empty() {
            bodies.edits.replace(length(&mut input)?..length(&mut input)?, text(&mut input)?);
        }
        bodies.edits.are_valid_for(bodies.request.start.len()).then_some(bodies)
    }
}
