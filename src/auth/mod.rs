//! Identifies the caller from the keys in a request.

pub mod admin_key;
mod browser;
mod secrets;
pub mod sso;
pub mod throttle;

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::header::{AUTHORIZATION, HeaderName};
use http::{HeaderMap, HeaderValue, StatusCode};
pub use secrets::{BodyMask, Secrets};
pub use throttle::Throttle;

use crate::domain::key::{Caller, KEY_PREFIX, Key, Keyring};
use crate::domain::prompt::{Hash, Project};
use crate::util::digest::short_hash;
use crate::util::error::{Error, Result};

const GATEWAY_KEY: HeaderName = HeaderName::from_static("x-promptgate-key");
pub const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");
pub const API_KEY: HeaderName = HeaderName::from_static("api-key");
pub const GOOGLE_KEY: HeaderName = HeaderName::from_static("x-goog-api-key");
static KEY_HEADERS: [HeaderName; 5] = [AUTHORIZATION, X_API_KEY, API_KEY, GOOGLE_KEY, GATEWAY_KEY];

/// The caller's own keys for a provider, in the headers they came in.
#[derive(Clone, Default)]
pub struct ProviderKeys(pub Vec<(HeaderName, HeaderValue)>);

impl ProviderKeys {
    /// The first key, moved to the header in which another vendor wants it.
    pub fn in_header(&self, name: HeaderName) -> Option<(HeaderName, HeaderValue)> {
        key_header(&name, self.secrets().next()?).map(|value| (name, value))
    }

    /// Tells whether two calls have the same key.
    pub fn hash(&self) -> Option<i64> {
        self.secrets().next().map(|key| short_hash(&[key]).cast_signed())
    }

    pub fn has_anthropics(&self) -> bool {
        self.secrets().any(|key| key.starts_with(b"sk-ant-"))
    }

    pub fn secrets(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|(_, value)| key_in(value))
    }
}

pub struct Authenticator {
    admin_key: ArcSwap<Key>,
    is_loopback: bool,
    allow_anonymous: bool,
}

impl Authenticator {
    pub fn new(admin_key: &str, is_loopback: bool, allow_anonymous: bool) -> Self {
        Self { admin_key: ArcSwap::from_pointee(Key::root(admin_key)), is_loopback, allow_anonymous }
    }

    pub fn admin_key(&self) -> Arc<Key> {
        self.admin_key.load_full()
    }

    /// Returns the admin as a caller, or None if the secret is unchanged.
    pub fn replace_admin_key(&self, secret: &str) -> Option<Caller> {
        let key = Arc::new(Key::root(secret));
        let is_new = self.admin_key.swap(key.clone()).hash != key.hash;
        Caller::new(Some(key), None).ok().filter(|_| is_new)
    }

    /// For the admin API, which always needs a key.
    pub fn authenticate_with_key(
        &self,
        keyring: &Keyring,
        headers: &mut HeaderMap,
    ) -> Result<(Caller, ProviderKeys)> {
        match self.identify(keyring, headers)? {
            (Some(key), provider_keys) => Ok((Caller::new(Some(key), project(headers)?)?, provider_keys)),
            (None, provider_keys) if provider_keys.0.is_empty() => Err(missing_key()),
            (None, _) => Err(Keyring::unknown_key()),
        }
    }

    /// For the proxy and `/metrics`. Every key is taken out of `headers`.
    pub fn authenticate(&self, keyring: &Keyring, headers: &mut HeaderMap) -> Result<(Caller, ProviderKeys)> {
        let (key, provider_keys) = self.identify(keyring, headers)?;
        if key.is_none() {
            self.check_may_be_anonymous(headers)?;
        }
        Ok((Caller::new(key, project(headers)?)?, provider_keys))
    }

    fn check_may_be_anonymous(&self, headers: &HeaderMap) -> Result<()> {
        if !self.is_loopback && !self.allow_anonymous {
            return Err(missing_key());
        }
        if let Some(header) = browser::foreign_page_header(headers, self.is_loopback) {
            let message = format!(
                "This request has no gateway key, and its {header} header suggests another site's web page. \
                 Send a gateway key."
            );
            return Err(Error::new(StatusCode::FORBIDDEN, "foreign_origin", message));
        }
        Ok(())
    }

    /// If there are several gateway keys, the last valid one in the order of `KEY_HEADERS` is used.
    fn identify(
        &self,
        keyring: &Keyring,
        headers: &mut HeaderMap,
    ) -> Result<(Option<Arc<Key>>, ProviderKeys)> {
        let (mut found, mut refusal, mut provider_keys) = (None, None, ProviderKeys::default());
        for name in &KEY_HEADERS {
            if !headers.keys().any(|present| present == name) {
                continue;
            }
            for value in headers.get_all(name) {
                let key = key_in(value);
                // Hashes are compared, so timing reveals nothing about the key.
                let (hash, admin_key) = (Hash::of(key), self.admin_key.load());
                if hash == admin_key.hash {
                    found = Some(admin_key.clone());
                } else if key.starts_with(KEY_PREFIX.as_bytes()) || name == GATEWAY_KEY {
                    match keyring.authenticate(hash) {
                        Ok(key) => found = Some(key.clone()),
                        Err(error) => refusal = Some(error),
                    }
                } else if !key.is_empty() {
                    let mut value = value.clone();
                    value.set_sensitive(true);
                    provider_keys.0.push((name.clone(), value));
                }
            }
            headers.remove(name);
        }
        refusal.filter(|_| found.is_none()).map_or(Ok((found, provider_keys)), Err)
    }
}

/// The value of the header `name` that carries `key`.
pub fn key_header(name: &HeaderName, key: &[u8]) -> Option<HeaderValue> {
    let scheme: &[u8] = if name == AUTHORIZATION { b"Bearer " } else { b"" };
    let mut value = HeaderValue::from_bytes(&[scheme, key].concat()).ok()?;
    value.set_sensitive(true);
    Some(value)
}

pub fn has_key(headers: &HeaderMap) -> bool {
    headers.keys().any(|name| KEY_HEADERS.contains(name))
}

fn key_in(value: &HeaderValue) -> &[u8] {
    let value = value.as_bytes().trim_ascii();
    match value.split_at_checked("bearer".len()) {
        Some((scheme, key))
            if scheme.eq_ignore_ascii_case(b"bearer") && key.first().is_none_or(u8::is_ascii_whitespace) =>
        {
            key.trim_ascii()
        }
        _ => value,
    }
}

fn project(headers: &HeaderMap) -> Result<Option<Project>> {
    let named = headers
        .get(const { HeaderName::from_static("x-promptgate-project") })
        .map(|value| Project::parse(&String::from_utf8_lossy(value.as_bytes())));
    named.transpose()
}

fn missing_key() -> Error {
    let message = "A gateway key is needed. Send it as `Authorization: Bearer KEY`, or as x-promptgate-key \
        beside a provider's key. `promptgate admin-key` prints the admin key.";
    Error::new(StatusCode::UNAUTHORIZED, "missing_api_key", message)
}
