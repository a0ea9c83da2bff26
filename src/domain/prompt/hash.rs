//! The hashes by which prompts and calls are matched.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest, Sha256};

/// A SHA-256, shown as lower-case hex.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, utoipa::ToSchema)]
#[schema(value_type = String)]
pub struct Hash([u8; 32]);

impl Hash {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).ok().map(|()| Self(bytes))
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 64];
        hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
        f.write_str(std::str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

impl Serialize for Hash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// 16 hex digits that stay the same when a text is re-indented or re-wrapped.
pub fn fingerprint(text: &str) -> String {
    hex::encode(&Hash::of(with_single_spaces(text)).0[..8])
}

fn with_single_spaces(text: &str) -> Vec<u8> {
    if !text.is_ascii() {
        return Vec::from_iter(text.split_whitespace()).join(" ").into();
    }
    // Always written, because a branch here would be mispredicted at every word.
    let (mut folded, mut length, mut was_space) = (vec![0; text.len()], 0, true);
    for byte in text.trim().bytes() {
        let is_space = (byte == b' ') | (byte.wrapping_sub(b'\t') <= b'\r' - b'\t');
        folded[length] = if is_space { b' ' } else { byte };
        length += usize::from(!(is_space & was_space));
        was_space = is_space;
    }
    folded.truncate(length);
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
        }
    }
}
