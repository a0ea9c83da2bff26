//! Escaping and unescaping the content of JSON strings.

use std::borrow::Cow;
use std::fmt::Write;

use super::scan::plain_length;

pub fn push_escaped(out: &mut String, mut text: &str) {
    loop {
        let plain = plain_length(text.as_bytes());
        out.push_str(&text[..plain]);
        let Some(&byte) = text.as_bytes().get(plain) else { return };
        match byte {
            b'"' => out.push_str("\\\""),
            b'\\' => out.push_str("\\\\"),
            b'\n' => out.push_str("\\n"),
            b'\r' => out.push_str("\\r"),
            b'\t' => out.push_str("\\t"),
            0x08 => out.push_str("\\b"),
            0x0c => out.push_str("\\f"),
            _ => _ = write!(out, "\\u{byte:04x}"),
        }
        text = &text[plain + 1..];
    }
}

pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    push_escaped(&mut escaped, text);
    escaped
}

/// `text` as a JSON string.
pub fn quote(text: &str) -> String {
    format!("\"{}\"", escape(text))
}

/// Decodes validated content. Half a surrogate pair becomes U+FFFD.
#[inline]
pub fn unescape(escaped: &str) -> Cow<'_, str> {
    // Most strings are keys, which are too short for a vector search to pay off.
    let bytes = escaped.as_bytes();
    let is_plain = if bytes.len() < 16 {
        bytes.iter().all(|byte| *byte != b'\\')
    } else {
        memchr::memchr(b'\\', bytes).is_none()
    };
    if is_plain { Cow::Borrowed(escaped) } else { Cow::Owned(decode(escaped)) }
}

fn decode(escaped: &str) -> String {
    let mut text = String::with_capacity(escaped.len());
    let mut rest = escaped;
    while let Some(at) = rest.find('\\') {
        let (decoded, length) = read_escape(&rest[at..]);
        text.push_str(&rest[..at]);
        text.push(decoded.unwrap_or(char::REPLACEMENT_CHARACTER));
        rest = &rest[at + length..];
    }
    text.push_str(rest);
    text
}

/// Copies validated content, keeping only the escapes that JSON cannot do without.
pub(super) fn push_normalized(out: &mut String, mut escaped: &str) {
    while let Some(at) = escaped.find('\\') {
        let (decoded, length) = read_escape(&escaped[at..]);
        out.push_str(&escaped[..at]);
        match decoded {
            Some(decoded) => push_escaped(out, decoded.encode_utf8(&mut [0; 4])),
            None => out.push_str(&escaped[at..at + length]),
        }
        escaped = &escaped[at + length..];
    }
    out.push_str(escaped);
}

/// Replaces the escape of each half of a surrogate pair that stands alone.
pub(super) fn replace_lone_surrogates(mut json: &str) -> String {
    let mut mended = String::with_capacity(json.len());
    while let Some(at) = json.find('\\') {
        let (decoded, length) = read_escape(&json[at..]);
        mended.extend([&json[..at], decoded.map_or("\u{fffd}", |_| &json[at..at + length])]);
        json = &json[at + length..];
    }
    mended + json
}

/// The character at the start of `text` (none for half a surrogate pair) and its escape's length.
fn read_escape(text: &str) -> (Option<char>, usize) {
    let unit = |at: usize| u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok();
    if let Some(first) = unit(0) {
        let decoded = char::decode_utf16([first, unit(6).unwrap_or(0)]).next().and_then(Result::ok);
        return (decoded, 6 * decoded.map_or(1, char::len_utf16));
    }
    let decoded = match text.as_bytes().get(1) {
        Some(b'n') => '\n',
        Some(b'r') => '\r',
        Some(b't') => '\t',
        Some(b'b') => '\u{8}',
        Some(b'f') => '\u{c}',
        Some(&byte @ (b'"' | b'\\' | b'/')) => char::from(byte),
        _ => return (Some('\\'), 1),
    };
    (Some(decoded), 2)
}

/// Turns offsets in `unescape(escaped)` into offsets in `escaped`. They must not decrease.
pub struct OffsetMap<'a> {
    escaped: &'a str,
    escaped_at: usize,
    text_at: usize,
}

impl<'a> OffsetMap<'a> {
    pub fn new(escaped: &'a str) -> Self {
        Self { escaped, escaped_at: 0, text_at: 0 }
    }

    pub fn escaped_offset(&mut self, text_offset: usize) -> usize {
        while self.text_at < text_offset {
            let rest = &self.escaped.as_bytes()[self.escaped_at..];
            let wanted = text_offset - self.text_at;
            let (escaped, text) = match memchr::memchr(b'\\', &rest[..wanted.min(rest.len())]) {
                Some(0) => {
                    let (decoded, length) = read_escape(&self.escaped[self.escaped_at..]);
                    (length, decoded.unwrap_or(char::REPLACEMENT_CHARACTER).len_utf8())
                }
                Some(plain) => (plain, plain),
                None => (wanted, wanted),
            };
            self.escaped_at += escaped;
            self.text_at += text;
        }
        self.escaped_at
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::{JsonWriter, awkward_text, seeded};

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn every_spelling_decodes_and_maps_back(text in awkward_text(), seed in any::<u64>()) {
            prop_assert_eq!(quote(&text), serde_json::to_string(&text).unwrap());
            let escaped = JsonWriter::new(seed).content(&text);
            prop_assert_eq!(unescape(&escaped), text.as_str());
            let mut map = OffsetMap::new(&escaped);
            for (at, _) in text.char_indices() {
                prop_assert_eq!(unescape(&escaped[map.escaped_offset(at)..]), &text[at..]);
            }
        }
    }

    #[test]
    fn half_a_surrogate_pair_does_not_swallow_its_neighbour() {
        assert_eq!(unescape(r"\ud83d\u0041\ude42\ud83d\ude42\ud83d"), "\u{fffd}A\u{fffd}🙂\u{fffd}");
    }
}
