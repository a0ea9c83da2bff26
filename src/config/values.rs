//! Settings that are checked as they are read, so that an error can name its line.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, ensure};
use http::Uri;
use serde::Deserialize;

use crate::util::glob::Glob;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// What to do with calls while they cannot be recorded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    Drop,
    Refuse,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
pub struct Seconds(pub Duration);

impl Seconds {
    pub const fn whole(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl TryFrom<f64> for Seconds {
    type Error = anyhow::Error;

    fn try_from(seconds: f64) -> anyhow::Result<Self> {
        ensure!(
            (0.001..=31_536_000.0).contains(&seconds),
            "expected a number of seconds, from 0.001 to a year"
        );
        Ok(Self(Duration::from_secs_f64(seconds)))
    }
}

/// A price in US dollars.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
pub struct Rate(pub f64);

impl TryFrom<f64> for Rate {
    type Error = anyhow::Error;

    fn try_from(dollars: f64) -> anyhow::Result<Self> {
        ensure!((0.0..=1e6).contains(&dollars), "expected US dollars, from 0 to 1,000,000");
        Ok(Self(dollars))
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct BaseUrl {
    /// The scheme, host and port.
    pub origin: String,
    /// With no slash at its end.
    pub path: String,
    pub query: Option<String>,
}

impl BaseUrl {
    pub fn is_https(&self) -> bool {
        self.origin.starts_with("https:")
    }

    pub fn is_loopback(&self) -> bool {
        let uri = self.origin.parse::<Uri>().unwrap_or_default();
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl TryFrom<String> for BaseUrl {
    type Error = anyhow::Error;

    fn try_from(url: String) -> anyhow::Result<Self> {
        const EXPECTED: &str =
            "expected a URL that starts with http:// or https://, such as http://127.0.0.1:11434/v1";
        let uri: Uri = url.trim().parse().ok().context(EXPECTED)?;
        let scheme =
            uri.scheme_str().filter(|scheme| ["http", "https"].contains(scheme)).context(EXPECTED)?;
        let authority = uri.authority().filter(|authority| !authority.host().is_empty()).context(EXPECTED)?;
        ensure!(
            !authority.as_str().contains('@'),
            "a URL cannot hold a user name or password; put the key in an environment variable"
        );
        ensure!(
            authority.port_u16().is_some() || authority.as_str() == authority.host(),
            "the URL's port must be a number up to 65535"
        );
        Ok(Self {
            origin: format!("{scheme}://{authority}"),
            path: uri.path().trim_end_matches('/').to_owned(),
            query: uri.query().map(str::to_owned),
        })
    }
}

/// Without the query, which may hold a key.
impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.origin, self.path)
    }
}

/// Where people reach the gateway.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct PublicUrl(pub BaseUrl);

impl PublicUrl {
    /// What follows the prefix in a path and query. None if the path does not have the prefix.
    pub fn strip_prefix<'a>(&self, path: &'a str) -> Option<&'a str> {
        let rest = path.strip_prefix(&self.0.path).filter(|_| !self.0.path.is_empty())?;
        (rest.is_empty() || rest.starts_with(['/', '?'])).then_some(rest)
    }
}

impl TryFrom<String> for PublicUrl {
    type Error = anyhow::Error;

    fn try_from(url: String) -> anyhow::Result<Self> {
        const ROUTES: [&str; 10] = [
            "/ui/",
            "/api/v1/",
            "/api/public/",
            "/api/prompts/",
            "/v1/",
            "/v1beta/",
            "/openai/",
            "/metrics/",
            "/healthz/",
            "/readyz/",
        ];
        let url = BaseUrl::try_from(url)?;
        let is_plain = |segment: &str| {
            !segment.trim_matches('.').is_empty()
                && segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte))
        };
        ensure!(
            url.query.is_none() && url.path.split('/').skip(1).all(is_plain),
            "expected a URL such as https://tools.example.com/llm, with only letters, digits and - _ . ~ in its path"
        );
        // A request is served with or without the prefix, so it must be clear which it is.
        let path = format!("{}/", url.path);
        ensure!(
            path == "/" || !ROUTES.iter().any(|route| route.starts_with(&path) || path.starts_with(route)),
            "the path {} is part of the gateway's own routes; give the URL without /ui or /v1, or choose another prefix",
            url.path
        );
        Ok(Self(url))
    }
}

/// The name of an environment variable.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct EnvName(pub String);

impl TryFrom<String> for EnvName {
    type Error = anyhow::Error;

    fn try_from(name: String) -> anyhow::Result<Self> {
        // Some providers' keys use the same characters as a name, but they are long and not in capitals.
        let looks_like_a_key = name.len() >= 32 && name.bytes().any(|byte| byte.is_ascii_lowercase());
        let is_valid =
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        ensure!(
            is_valid && !looks_like_a_key,
            "expected the name of an environment variable, such as OPENAI_API_KEY, and not the key itself"
        );
        Ok(Self(name))
    }
}

/// A web page's origin, as a browser sends it. It may have `*` in it.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Origin(pub Glob);

impl TryFrom<String> for Origin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim().trim_end_matches('/').to_ascii_lowercase();
        let is_origin =
            text.split_once("://").is_some_and(|(_, host)| !host.is_empty() && !host.contains('/'));
        let hint = "expected an origin with no path, such as https://app.example.com or http://localhost:*";
        (is_origin || text == "*").then(|| Self(Glob::new(&text))).ok_or(hint)
    }
}
