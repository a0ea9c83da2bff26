//! Masks keys wherever they appear. The length is kept, so offsets and `content-length` stay valid.

use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem::Finder;

use crate::domain::call::Mask;
use crate::domain::key::{KEY_PREFIX, SECRET_DIGITS};

/// Endings of the names of JSON members that hold a credential, such as a remote tool's `authorization`. `_token` may
/// follow.
static CREDENTIAL_MEMBERS: LazyLock<[Finder<'_>; 2]> =
    LazyLock::new(|| ["uthorization", "api_key"].map(Finder::new));

static FIND_PREFIX: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(KEY_PREFIX));

pub struct Secrets {
    known: Vec<Finder<'static>>,
    /// Gateway keys are stored as hashes, so they can only be recognized by their shape.
    has_gateway_keys: bool,
}

impl Secrets {
    /// Placeholders such as `unused` or `ollama` are skipped, because masking them would damage ordinary words.
    pub fn new<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Self {
        let is_word = |key: &[u8]| key.len() < 16 && key.iter().all(u8::is_ascii_alphabetic);
        let keys = keys.filter(|key| key.len() >= 8 && !is_word(key));
        Self { known: keys.map(|key| Finder::new(key).into_owned()).collect(), has_gateway_keys: false }
    }

    pub fn and_gateway_keys(self) -> Self {
        Self { has_gateway_keys: true, ..self }
    }

    #[inline]
    pub fn are_in(&self, text: &[u8]) -> bool {
        self.known.iter().any(|key| key.find(text).is_some()) || self.gateway_key_in(text).is_some()
    }

    pub fn mask(&self, text: &mut [u8]) {
        for key in &self.known {
            overwrite(text, key.needle().len(), |rest| key.find(rest));
        }
        overwrite(text, KEY_PREFIX.len() + SECRET_DIGITS, |rest| self.gateway_key_in(rest));
    }

    fn gateway_key_in(&self, text: &[u8]) -> Option<usize> {
        let is_key = |at: &usize| {
            let digits = text[at + KEY_PREFIX.len()..].get(..SECRET_DIGITS);
            digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
        };
        let has_room = text.len() >= KEY_PREFIX.len() + SECRET_DIGITS;
        (self.has_gateway_keys && has_room).then(|| FIND_PREFIX.find_iter(text).find(is_key))?
    }

    pub fn mask_string(&self, text: &mut String) {
        if self.are_in(text.as_bytes()) {
            *text = String::from_utf8_lossy(&self.masked(text.clone().into())).into_owned();
        }
    }

    pub fn masked(&self, text: Bytes) -> Bytes {
        if !self.are_in(&text) {
            return text;
        }
        let mut copy = text.to_vec();
        self.mask(&mut copy);
        copy.into()
    }
}

/// Masks the gateway's keys and the caller's in a body, and the string values of members that are named like credentials.
pub struct BodyMask<'a>(pub [&'a Secrets; 2]);

impl Mask for BodyMask<'_> {
    fn would_change(&self, json: &[u8]) -> bool {
        self.0.iter().any(|secrets| secrets.are_in(json))
            || CREDENTIAL_MEMBERS.iter().any(|name| credential_in(json, name).is_some())
    }

    fn apply(&self, json: &mut [u8]) {
        self.0.iter().for_each(|secrets| secrets.mask(json));
        for name in &*CREDENTIAL_MEMBERS {
            let mut from = 0;
            while let Some(start) = credential_in(&json[from..], name) {
                from += start;
                let mut is_escaped = false;
                for byte in &mut json[from..] {
                    if *byte == b'"' && !is_escaped {
                        break;
                    }
                    is_escaped = *byte == b'\\' && !is_escaped;
                    *byte = b'*';
                }
            }
        }
    }
}

/// Where the string value starts of the first member whose name ends so.
fn credential_in(json: &[u8], name: &Finder<'_>) -> Option<usize> {
    name.find_iter(json).find_map(|at| {
        let rest = &json[at + name.needle().len()..];
        let rest = rest.strip_prefix(b"_token").unwrap_or(rest).strip_prefix(b"\"")?;
        let value = rest.trim_ascii_start().strip_prefix(b":")?.trim_ascii_start().strip_prefix(b"\"")?;
        Some(json.len() - value.len())
    })
}

fn overwrite(text: &mut [u8], length: usize, find: impl Fn(&[u8]) -> Option<usize>) {
    let mut from = 0;
    while let Some(start) = find(&text[from..]).map(|at| from + at) {
        from = start + length;
        text[start..from].fill(b'*');
    }
}
