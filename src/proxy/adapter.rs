//! Feeds a provider's reply to a translator, in whole events or as one document, before the relay sees it.

use bytes::Bytes;

use super::errors::truncated_reply;
use crate::util::error::Result;
use crate::wire::billing::Billing;
use crate::wire::failure::{Failure, is_error};
use crate::wire::json::parse_tree;
use crate::wire::sse::{Event, Framer, Piece, may_be_stream};
use crate::wire::translate::ReplyTranslator;

/// An event or a reply must be whole to be translated.
const MAX_BUFFERED_BYTES: usize = 64 << 20;

pub struct Adapter {
    translator: Box<dyn ReplyTranslator>,
    status: u16,
    /// None until the first bytes show which it is.
    is_stream: Option<bool>,
    framer: Framer,
    buffer: Vec<u8>,
}

impl Adapter {
    pub fn new(translator: Box<dyn ReplyTranslator>, status: u16) -> Self {
        Self {
            translator,
            status,
            is_stream: (status >= 400).then_some(false),
            framer: Framer::new(MAX_BUFFERED_BYTES),
            buffer: Vec::new(),
        }
    }

    /// Output that is ready is written to `out`, even if an error follows it. `billing` reads the provider's own
    /// reply, because a translation has no place for some of what affects the cost.
    pub fn push(&mut self, mut input: Bytes, billing: &mut Billing, out: &mut Vec<u8>) -> Result<()> {
        self.is_stream = self.is_stream.or_else(|| may_be_stream(&input));
        if self.is_stream != Some(true) {
            self.buffer.extend(input.split_off(0));
        }
        while let Some(piece) = self.framer.next(&mut input) {
            match piece {
                Piece::Event(bytes) => self.event(&bytes, billing, out)?,
                Piece::LateLineFeed => {}
                Piece::Overflow(_) => return Err(truncated_reply("an event is too large to translate")),
            }
        }
        if self.buffered_bytes() > MAX_BUFFERED_BYTES {
            Err(truncated_reply("it is too large to translate"))
        } else {
            Ok(())
        }
    }

    /// Writes the rest of the output when the provider's reply has ended. Returns the status for the client, since SDKs
    /// take any document with a 200 for an answer.
    pub fn finish(&mut self, billing: &mut Billing, out: &mut Vec<u8>) -> u16 {
        if self.is_stream == Some(true) {
            // The last blank line may be missing. Half an event produces nothing, and the relay reports the truncation.
            let unfinished = self.framer.take_unfinished();
            let _ = self.event(&unfinished, billing, out);
            self.translator.end(out);
            return self.status;
        }
        billing.read(&self.buffer);
        let translated = self.translator.document(&self.buffer, self.status);
        let status = match translated.as_ref().filter(|document| self.status < 400 && is_error(document)) {
            None => self.status,
            Some(_) => match parse_tree(&self.buffer) {
                Ok((reply, _)) if is_error(&reply) => Failure::of(self.status, &reply).status,
                _ => 502,
            },
        };
        out.extend(
            translated.map_or_else(|| std::mem::take(&mut self.buffer), |json| json.to_string().into()),
        );
        status
    }

    pub fn buffered_bytes(&self) -> usize {
        self.translator.buffered_bytes() + self.framer.buffered_bytes() + self.buffer.len()
    }

    fn event(&mut self, event: &[u8], billing: &mut Billing, out: &mut Vec<u8>) -> Result<()> {
        let data = Event::parse(event).data.filter(|data| !data.trim_ascii().is_empty());
        data.iter().for_each(|data| billing.read(data));
        self.translator
            .event(event, data.as_deref(), out)
            .map_err(|_| truncated_reply("an event is not JSON"))
    }
}
