//! A validating pull reader that visits each byte once and builds nothing.

use std::fmt;

use super::scan::{content_length, special_bytes};
use super::value::Raw;

/// Bounds the reader's recursion.
const MAX_DEPTH: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SyntaxError {
    pub at: usize,
    pub problem: &'static str,
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at byte {}", self.problem, self.at)
    }
}

type Result<T> = std::result::Result<T, SyntaxError>;

pub struct Reader<'a> {
    text: &'a str,
    /// Where `text` starts in the document, so that spans are always the document's.
    base: usize,
    at: usize,
    depth: usize,
}

impl<'a> Reader<'a> {
    pub fn new(text: &'a str) -> Self {
        // A byte-order mark.
        let at = if matches!(text.as_bytes(), [0xef, 0xbb, 0xbf, ..]) { 3 } else { 0 };
        Self { text, base: 0, at, depth: 0 }
    }

    /// Reads a value again. Its spans are still its document's.
    pub fn within(value: Raw<'a>) -> Self {
        Self { text: value.text, base: value.start, at: 0, depth: 0 }
    }

    /// Validates a whole document.
    pub fn document(text: &'a str) -> Result<Raw<'a>> {
        let mut reader = Self::new(text);
        let value = reader.value()?;
        reader.end()?;
        Ok(value)
    }

    pub fn end(&mut self) -> Result<()> {
        match self.peek() {
            None => Ok(()),
            Some(_) => Err(self.error("unexpected text after the value")),
        }
    }

    /// Reads the next value without decoding it.
    pub fn value(&mut self) -> Result<Raw<'a>> {
        let first = self.peek();
        let start = self.at;
        match first {
            Some(b'"') => self.string()?,
            Some(b'{') => return self.object(|_, _| Ok(())),
            Some(b'[') => return self.array(|_| Ok(())),
            Some(b'-' | b'0'..=b'9') => self.number()?,
            _ => self.word()?,
        }
        Ok(self.since(start))
    }

    /// Like `value`, but quicker for a string. It is inlined, so it is for the loop over a request's messages.
    #[inline(always)]
    pub fn likely_string(&mut self) -> Result<Raw<'a>> {
        if self.peek() != Some(b'"') {
            return self.value();
        }
        let start = self.at;
        self.string().map(|()| self.since(start))
    }

    /// Reads the next value. If it is an object, `visit` gets each key and may read its value.
    pub fn object(&mut self, mut visit: impl FnMut(&mut Self, Raw<'a>) -> Result<()>) -> Result<Raw<'a>> {
        self.container(b'{', b'}', |reader| {
            if reader.peek() != Some(b'"') {
                return Err(reader.error("expected a key in double quotes"));
            }
            let start = reader.at;
            reader.string()?;
            let key = reader.since(start);
            if !reader.take(b':') {
                return Err(reader.error("expected ':'"));
            }
            reader.visit_or_skip(|reader| visit(reader, key))
        })
    }

    /// Reads the next value. If it is an array, `visit` may read each item.
    pub fn array(&mut self, mut visit: impl FnMut(&mut Self) -> Result<()>) -> Result<Raw<'a>> {
        self.container(b'[', b']', |reader| reader.visit_or_skip(&mut visit))
    }

    #[inline]
    pub fn is_at_array(&mut self) -> bool {
        self.peek() == Some(b'[')
    }

    #[cold]
    pub fn error(&self, problem: &'static str) -> SyntaxError {
        let problem = if self.at < self.text.len() { problem } else { "the text ends too early" };
        SyntaxError { at: self.base + self.at, problem }
    }

    fn container(
        &mut self,
        open: u8,
        close: u8,
        mut entry: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<Raw<'a>> {
        if self.peek() != Some(open) {
            return self.value();
        }
        if self.depth == MAX_DEPTH {
            return Err(self.error("more than 256 levels of nesting"));
        }
        let start = self.at;
        self.at += 1;
        self.depth += 1;
        if !self.take(close) {
            // One call, so that it is inlined.
            loop {
                entry(self)?;
                if !self.take(b',') {
                    break;
                }
            }
            if !self.take(close) {
                return Err(self.error("expected ',' or a closing bracket"));
            }
        }
        self.depth -= 1;
        Ok(self.since(start))
    }

    /// Lets `visit` read the next value, and skips the value if it does not.
    #[inline(always)]
    fn visit_or_skip(&mut self, visit: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        // Past the white space, so that a visitor may peek and still leave the value.
        self.peek();
        let before = self.at;
        visit(self)?;
        if self.at == before {
            self.value()?;
        }
        Ok(())
    }

    /// Most strings are names, which end within one block.
    #[inline(always)]
    fn string(&mut self) -> Result<()> {
        self.at += 1;
        if let Some(block) = self.rest().first_chunk() {
            let length = special_bytes(block).trailing_zeros() as usize;
            if block.get(length) == Some(&b'"') {
                self.at += length + 1;
                return Ok(());
            }
        }
        self.rest_of_string()
    }

    fn rest_of_string(&mut self) -> Result<()> {
        self.at += content_length(self.rest());
        match self.rest().first() {
            Some(b'"') => {}
            Some(b'\\') => return Err(self.error("an invalid escape")),
            _ => return Err(self.error("a raw line break or control character in a string")),
        }
        self.at += 1;
        Ok(())
    }

    fn number(&mut self) -> Result<()> {
        self.take_one_of(b"-");
        if !self.take_one_of(b"0") {
            self.digits()?;
        }
        if self.take_one_of(b".") {
            self.digits()?;
        }
        if self.take_one_of(b"eE") {
            self.take_one_of(b"+-");
            self.digits()?;
        }
        Ok(())
    }

    fn digits(&mut self) -> Result<()> {
        let count = self.rest().iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count == 0 { Err(self.error("expected a digit")) } else { Ok(()) }
    }

    fn word(&mut self) -> Result<()> {
        let word =
            ["null", "true", "false"].into_iter().find(|word| self.rest().starts_with(word.as_bytes()));
        self.at += word.ok_or_else(|| self.error("expected a value"))?.len();
        Ok(())
    }

    /// The next byte that is not white space.
    #[inline(always)]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                byte @ b'!'.. => return Some(byte),
                b' ' | b'\n' | b'\r' | b'\t' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    #[inline(always)]
    fn take(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    #[inline(always)]
    fn take_one_of(&mut self, bytes: &[u8]) -> bool {
        let found = self.rest().first().is_some_and(|next| bytes.contains(next));
        self.at += usize::from(found);
        found
    }

    #[inline(always)]
    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    #[inline(always)]
    fn since(&self, start: usize) -> Raw<'a> {
        Raw { text: &self.text[start..self.at], start: self.base + start }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::{seeded, spelled_json};

    fn serde_accepts(text: &str) -> bool {
        serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
    }

    proptest! {
        #![proptest_config(seeded(1000))]

        #[test]
        fn judges_damaged_documents_as_serde_does(
            (_, text) in spelled_json(),
            at in any::<prop::sample::Index>(),
            removed in 0..3usize,
            added in r#"[\]\[{}",:\\ue0-9.+\- \n]{0,2}"#,
        ) {
            prop_assert!(Reader::document(&text).is_ok());
            let mut chars: Vec<char> = text.chars().collect();
            let start = at.index(chars.len());
            chars.splice(start..chars.len().min(start + removed), added.chars());
            let damaged = String::from_iter(chars);
            prop_assert_eq!(Reader::document(&damaged).is_ok(), serde_accepts(&damaged), "{}", damaged);
        }
    }

    #[test]
    fn deep_nesting_is_an_error_and_not_a_stack_overflow() {
        let error = Reader::document(&"[{\"a\":".repeat(100_000)).unwrap_err();
        assert_eq!(error.problem, "more than 256 levels of nesting");
    }
}
