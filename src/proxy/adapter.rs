//! Turns a provider's reply into the one that the client expects, before the relay sees it.

use bytes::Bytes;

use super::relay::broke_off;
use crate::error::Result;
use crate::wire::anthropic;
use crate::wire::gemini::CallNumbers;
use crate::wire::sse::{Event, Framer, Piece, may_be_stream};
use crate::wire::usage::Reported;

/// An event or a reply must be whole to be translated.
const MAX_HELD_BYTES: usize = 64 << 20;

pub struct Adapter {
    kind: Kind,
    is_error: bool,
    /// None until the first bytes have said.
    is_stream: Option<bool>,
    framer: Framer,
    whole: Vec<u8>,
}

enum Kind {
    Anthropic(Box<anthropic::Stream>, i64),
    Gemini(CallNumbers),
}

impl Adapter {
    pub fn anthropic(created: i64, is_error: bool) -> Self {
        Self::new(Kind::Anthropic(anthropic::Stream::new(created).into(), created), is_error)
    }

    pub fn gemini() -> Self {
        Self::new(Kind::Gemini(CallNumbers::default()), false)
    }

    fn new(kind: Kind, is_error: bool) -> Self {
        Self {
            kind,
            is_error,
            is_stream: is_error.then_some(false),
            framer: Framer::new(MAX_HELD_BYTES),
            whole: Vec::new(),
        }
    }

    /// What is ready goes to `out`, even where there is an error after it.
    pub fn push(&mut self, mut input: Bytes, out: &mut Vec<u8>) -> Result<()> {
        self.is_stream = self.is_stream.or_else(|| may_be_stream(&input));
        if self.is_stream != Some(true) {
            self.whole.extend(input.split_off(0));
        }
        while let Some(piece) = self.framer.next(&mut input) {
            match piece {
                Piece::Event(bytes) => self.event(&bytes, out)?,
                Piece::LateLineFeed => {}
                Piece::Overflow(_) => return Err(broke_off("an event is too large to translate")),
            }
        }
        if self.held_bytes() > MAX_HELD_BYTES {
            Err(broke_off("it is too large to translate"))
        } else {
            Ok(())
        }
    }

    /// What is left when the provider has ended its reply.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        if self.is_stream == Some(true) {
            // The last blank line may be missing. Half an event gives nothing, and the relay reports the cut.
            let unfinished = self.framer.take_unfinished();
            let _ = self.event(&unfinished, out);
            return;
        }
        let translated = match self.kind {
            Kind::Anthropic(_, created) => anthropic::document(&self.whole, self.is_error, created),
            Kind::Gemini(_) => None,
        };
        out.extend(
            translated.map_or_else(|| std::mem::take(&mut self.whole), |json| json.to_string().into()),
        );
    }

    /// The counts so far, which the translated stream gives only at its end.
    pub fn reported(&self) -> Option<Reported> {
        if let Kind::Anthropic(stream, _) = &self.kind { Some(stream.reported) } else { None }
    }

    pub fn held_bytes(&self) -> usize {
        let own = if let Kind::Anthropic(stream, _) = &self.kind { stream.held_bytes } else { 0 };
        own + self.framer.held_bytes() + self.whole.len()
    }

    fn event(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let data = Event::parse(bytes).data.filter(|data| !data.trim_ascii().is_empty());
        match (&mut self.kind, data) {
            (Kind::Anthropic(..), None) => {}
            (Kind::Anthropic(_, _), Some(data)) if data.trim_ascii() == b"[DONE]" => {}
            (Kind::Anthropic(stream, _), Some(data)) => {
                out.extend(stream.translate(&data).map_err(|_| broke_off("an event is not JSON"))?.bytes());
            }
            (Kind::Gemini(numbers), data) => {
                out.extend(
                    data.and_then(|data| numbers.mend(&data)).as_ref().map_or(bytes, String::as_bytes),
                );
            }
        }
        Ok(())
    }
}
