//! A value that has been validated but not decoded.

use std::borrow::Cow;
use std::ops::Range;

use super::string::unescape;

#[derive(Debug, Clone, Copy)]
pub struct Raw<'a> {
    pub text: &'a str,
    /// Where `text` starts in its document.
    pub start: usize,
}

#[derive(Debug, Clone)]
pub struct Member<'a> {
    pub name: Cow<'a, str>,
    /// Where the key's opening quote is.
    pub start: usize,
    pub value: Raw<'a>,
}

impl<'a> Member<'a> {
    pub fn new(key: Raw<'a>, value: Raw<'a>) -> Self {
        Self { name: key.as_str().unwrap_or_default(), start: key.start, value }
    }
}

impl<'a> Raw<'a> {
    pub fn end(self) -> usize {
        self.start + self.text.len()
    }

    pub fn span(self) -> Range<usize> {
        self.start..self.end()
    }

    pub fn is_null(self) -> bool {
        self.text == "null"
    }

    pub fn is_true(self) -> bool {
        self.text == "true"
    }

    pub fn is_object(self) -> bool {
        self.starts_with(b'{')
    }

    pub fn is_array(self) -> bool {
        self.starts_with(b'[')
    }

    /// `str::starts_with` would call `memcmp`.
    #[inline(always)]
    fn starts_with(self, byte: u8) -> bool {
        self.text.as_bytes().first() == Some(&byte)
    }

    /// What is between a container's brackets or a string's quotes.
    #[inline]
    pub fn inside(self) -> &'a str {
        self.text.get(1..self.text.len().saturating_sub(1)).unwrap_or_default()
    }

    /// A string's content, still escaped.
    #[inline]
    pub fn escaped(self) -> Option<&'a str> {
        self.starts_with(b'"').then(|| self.inside())
    }

    #[inline]
    pub fn as_str(self) -> Option<Cow<'a, str>> {
        self.escaped().map(unescape)
    }

    pub fn as_number(self) -> Option<f64> {
        self.text.parse().ok()
    }

    /// Whether this is a string with exactly this text, written without escapes.
    pub fn is_str(self, text: &str) -> bool {
        self.escaped() == Some(text)
    }

    /// The name of a key, for matching.
    #[inline]
    pub fn name(self) -> Cow<'a, str> {
        self.as_str().unwrap_or_default()
    }
}
