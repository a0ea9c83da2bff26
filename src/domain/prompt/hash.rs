//! The hashes by which prompts and calls are matched.

use std::fmt;
use std::sync::LazyLock;

use memchr::memmem::Finder;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest, Sha256};

static FIND_TWO_SPACES: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("  "));

/// A SHA-256, shown as lower-case hex.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, utoipa::ToSchema)]
#[schema(value_type = String)]
pub struct Hash([u8; 32]);

impl Hash {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    pub fn first_half(self) -> [u8; 16] {
        self.0.as_chunks().0[0]
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).ok().map(|()| Self(bytes))
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 64];
        // The compiler does this for many bytes at once, and `hex` does not.
        let digit = |value: u8| value + if value < 10 { b'0' } else { b'a' - 10 };
        for (pair, byte) in digits.as_chunks_mut().0.iter_mut().zip(&self.0) {
            *pair = [digit(byte >> 4), digit(byte & 15)];
        }
        f.write_str(std::str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

impl Serialize for Hash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// 16 hex digits that stay the same when a text is re-indented or re-wrapped. `hash` is the text's, if that is known.
pub fn fingerprint(text: &str, hash: Option<Hash>) -> String {
    let folded = with_single_spaces(text);
    let mut digits =
        hash.filter(|_| folded == text.as_bytes()).unwrap_or_else(|| Hash::of(folded)).to_string();
    digits.truncate(16);
    digits
}

fn with_single_spaces(text: &str) -> Vec<u8> {
    if !text.is_ascii() {
        return Vec::from_iter(text.split_whitespace()).join(" ").into();
    }
    // Without branches, the compiler can test many bytes at a time.
    let is_space = |byte: u8| (byte == b' ') | (byte.wrapping_sub(b'\t') <= b'\r' - b'\t');
    let mut folded = Vec::from_iter(text.trim().bytes().map(|byte| if is_space(byte) { b' ' } else { byte }));
    let (mut length, mut rest) = (0, 0..folded.len());
    while let Some(at) = FIND_TWO_SPACES.find(&folded[rest.clone()]) {
        folded.copy_within(rest.start..rest.start + at + 1, length);
        length += at + 1;
        rest.start += at + folded[rest.start + at + 1..].iter().take_while(|byte| **byte == b' ').count() + 1;
    }
    folded.drain(length..rest.start);
    folded
}

impl<'de> Deserialize<'de> for Hash {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("expected 64 hex digits"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn white_space_is_folded_as_splitting_at_it_does(text in "[\\x08-\\x0e\\x1c-\\x21a]*\u{a0}?b?") {
            prop_assert_eq!(with_single_spaces(&text), Vec::from_iter(text.split_whitespace()).join(" ").into_bytes());
            prop_assert_eq!(fingerprint(&text, Some(Hash::of(&text))), hex::encode(&Sha256::digest(with_single_spaces(&text))[..8]));
        }
    }
}
