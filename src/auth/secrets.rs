//! Overwrites keys wherever they turn up. The length stays, so offsets and `content-length` hold.

use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem::Finder;

/// How the names of JSON members that hold a credential end, as in a remote tool's `authorization`.
static CREDENTIAL_MEMBERS: LazyLock<[Finder<'_>; 3]> =
    LazyLock::new(|| ["uthorization\"", "uthorization_token\"", "api_key\""].map(Finder::new));

#[derive(Default)]
pub struct Secrets(Vec<Finder<'static>>);

impl Secrets {
    /// Stand-ins such as `unused` or `ollama` are passed over: masking them would only spoil ordinary words.
    pub fn new<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Self {
        let is_word = |key: &[u8]| key.len() < 16 && key.iter().all(u8::is_ascii_alphabetic);
        Self(
            keys.filter(|key| key.len() >= 8 && !is_word(key))
                .map(|key| Finder::new(key).into_owned())
                .collect(),
        )
    }

    pub fn are_in(&self, text: &[u8]) -> bool {
        self.0.iter().any(|key| key.find(text).is_some())
    }

    pub fn mask(&self, text: &mut [u8]) {
        for key in &self.0 {
            let mut from = 0;
            while let Some(start) = key.find(&text[from..]).map(|at| from + at) {
                from = start + key.needle().len();
                text[start..from].fill(b'*');
            }
        }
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

    /// Masks the string values of members that are named like credentials.
    pub fn mask_credential_members(json: &mut [u8]) {
        for name in &*CREDENTIAL_MEMBERS {
            let mut from = 0;
            while let Some(at) = name.find(&json[from..]) {
                from += at + name.needle().len();
                let value = json[from..]
                    .trim_ascii_start()
                    .strip_prefix(b":")
                    .and_then(|rest| rest.trim_ascii_start().strip_prefix(b"\""));
                let Some(start) = value.map(|value| json.len() - value.len()) else { continue };
                let mut is_escaped = false;
                for byte in &mut json[start..] {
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
