//! Who is calling, and whether they may.

pub mod admin_key;
mod browser;
mod secrets;

use http::header::{AUTHORIZATION, HeaderName};
use http::{HeaderMap, HeaderValue, StatusCode};
pub use secrets::Secrets;

use crate::error::{Error, Result};
use crate::prompt::{Hash, Project};

const KEY_PREFIX: &str = "pg-";
const GATEWAY_KEY: HeaderName = HeaderName::from_static("x-promptgate-key");
pub const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");
pub const API_KEY: HeaderName = HeaderName::from_static("api-key");
static KEY_HEADERS: [HeaderName; 5] =
    [AUTHORIZATION, X_API_KEY, API_KEY, HeaderName::from_static("x-goog-api-key"), GATEWAY_KEY];

#[derive(Debug, Clone)]
pub struct Caller {
    /// The name of the gateway key, if one was shown.
    pub key: Option<String>,
    pub project: Project,
}

impl Caller {
    /// The name under which changes are kept.
    pub fn actor(&self) -> &str {
        self.key.as_deref().unwrap_or("anonymous")
    }
}

/// The caller's own keys for a provider, in the headers they came in.
#[derive(Default)]
pub struct ProviderKeys(pub Vec<(HeaderName, HeaderValue)>);

impl ProviderKeys {
    pub fn secrets(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|(_, value)| key_in(value))
    }
}

pub struct Gate {
    /// Comparing hashes tells a stopwatch nothing about the key.
    admin_key: Hash,
    is_loopback: bool,
    allow_anonymous: bool,
}

impl Gate {
    pub fn new(admin_key: &str, is_loopback: bool, allow_anonymous: bool) -> Self {
        Self { admin_key: Hash::of(admin_key), is_loopback, allow_anonymous }
    }

    /// For the admin API, which always needs a key.
    pub fn admit_with_key(&self, headers: &mut HeaderMap) -> Result<Caller> {
        match self.identify(headers)? {
            (Some(caller), _) => Ok(caller),
            (None, others) if others.0.is_empty() => Err(missing_key()),
            (None, _) => Err(invalid_key()),
        }
    }

    /// For the proxy and `/metrics`. Every key is taken out of `headers`.
    pub fn admit(&self, headers: &mut HeaderMap) -> Result<(Caller, ProviderKeys)> {
        let (caller, provider_keys) = self.identify(headers)?;
        if let Some(caller) = caller {
            return Ok((caller, provider_keys));
        }
        if !self.is_loopback && !self.allow_anonymous {
            return Err(missing_key());
        }
        if let Some(sign) = browser::sign_of_foreign_page(headers, self.is_loopback) {
            let message = format!(
                "This request has no gateway key, and its {sign} header suggests another site's web page. \
                 Send a gateway key."
            );
            return Err(Error::new(StatusCode::FORBIDDEN, "foreign_origin", message));
        }
        if project(headers)? != Project::default() {
            return Err(Error::new(
                StatusCode::FORBIDDEN,
                "forbidden",
                "Only an admin key can choose a project with x-promptgate-project.",
            ));
        }
        Ok((Caller { key: None, project: Project::default() }, provider_keys))
    }

    fn identify(&self, headers: &mut HeaderMap) -> Result<(Option<Caller>, ProviderKeys)> {
        let (mut is_admin, mut has_unknown_key, mut provider_keys) = (false, false, ProviderKeys::default());
        for name in &KEY_HEADERS {
            for value in headers.get_all(name) {
                let key = key_in(value);
                if Hash::of(key) == self.admin_key {
                    is_admin = true;
                } else if key.starts_with(KEY_PREFIX.as_bytes()) || name == GATEWAY_KEY {
                    has_unknown_key = true;
                } else if !key.is_empty() {
                    let mut value = value.clone();
                    value.set_sensitive(true);
                    provider_keys.0.push((name.clone(), value));
                }
            }
            headers.remove(name);
        }
        if has_unknown_key && !is_admin {
            return Err(invalid_key());
        }
        let caller = is_admin
            .then(|| project(headers))
            .transpose()?
            .map(|project| Caller { key: Some("admin".to_owned()), project });
        Ok((caller, provider_keys))
    }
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

fn project(headers: &HeaderMap) -> Result<Project> {
    let named = headers
        .get("x-promptgate-project")
        .map(|value| Project::parse(&String::from_utf8_lossy(value.as_bytes())));
    named.unwrap_or_else(|| Ok(Project::default()))
}

fn missing_key() -> Error {
    let message = "A gateway key is needed. Send it as `Authorization: Bearer KEY`, or as x-promptgate-key \
        beside a provider's key. `promptgate admin-key` prints the admin key.";
    Error::new(StatusCode::UNAUTHORIZED, "missing_api_key", message)
}

fn invalid_key() -> Error {
    Error::new(
        StatusCode::UNAUTHORIZED,
        "invalid_api_key",
        "This gateway does not know that key. Its start-up message says where its admin key is.",
    )
}
