//! Providers: which one a model goes to, and the connections to them.

mod routing;

use std::time::{Duration, Instant};

use anyhow::Context;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;

pub use routing::{Providers, Target};

use crate::auth::{API_KEY, X_API_KEY};
use crate::client::{self, Connection, Payload};
use crate::config::{BaseUrl, ProviderConfig, ProviderKind, Timeouts, env_value};
use crate::error::{Error, Result};
use crate::wire::dialect::Vendor;

/// The code of the error for a request that was never sent, and so cannot have been billed.
pub const UNREACHABLE: &str = "provider_unreachable";
/// The code of the error for a pooled connection that the provider had already given up.
pub const STALE: &str = "stale_connection";

pub struct Provider {
    pub name: String,
    pub base_url: BaseUrl,
    pub include_usage: bool,
    kind: ProviderKind,
    all_endpoints: bool,
    key: Option<Key>,
    client: client::Client,
    header_timeout: Duration,
}

struct Key {
    secret: String,
    header: HeaderName,
    value: HeaderValue,
}

impl Provider {
    fn new(
        name: &str,
        config: &ProviderConfig,
        timeouts: Timeouts,
        tls: &rustls::ClientConfig,
    ) -> anyhow::Result<Self> {
        let base_url = config.base_url.clone().context("it has no base_url")?;
        if base_url.path.is_empty() || base_url.path.ends_with("/completions") {
            tracing::warn!(provider = name, %base_url, "a base URL usually ends in /v1");
        }
        // Local servers such as vLLM close an idle connection after five seconds; ours must go first.
        let pool_idle = config
            .pool_idle_seconds
            .map_or(Duration::from_secs(if base_url.is_https() { 50 } else { 4 }), |idle| idle.0);
        Ok(Self {
            name: name.to_owned(),
            include_usage: config.include_usage.unwrap_or(true),
            kind: config.kind,
            all_endpoints: config.all_endpoints,
            key: Key::from_env(name, config)?,
            client: client::Client::new(tls.clone(), timeouts.connect_seconds.0, pool_idle),
            header_timeout: timeouts.header_seconds.0,
            base_url,
        })
    }

    pub fn has_key(&self) -> bool {
        self.key.is_some()
    }

    fn serves(&self, vendor: Vendor) -> bool {
        self.all_endpoints || (self.kind == ProviderKind::Anthropic) == (vendor == Vendor::Anthropic)
    }

    /// `path` is what follows `/v1`. It returns when the reply's headers have come.
    pub async fn send(
        &self,
        method: Method,
        path: &str,
        query: Option<&str>,
        mut headers: HeaderMap,
        body: Payload,
        connection: Connection,
    ) -> Result<Response<Incoming>> {
        let mut url = [&self.base_url.origin, &self.base_url.path, path].concat();
        for (separator, query) in
            ["?", "&"].into_iter().zip(self.base_url.query.as_deref().into_iter().chain(query))
        {
            url.extend([separator, query]);
        }
        if let Some(key) = &self.key {
            headers.insert(&key.header, key.value.clone());
        }
        if self.kind == ProviderKind::Anthropic {
            headers.entry("anthropic-version").or_insert(HeaderValue::from_static("2023-06-01"));
        }
        let mut request = Request::new(body);
        *request.uri_mut() =
            url.try_into().map_err(|_| Error::invalid("The path and query are too long for a URL."))?;
        *request.method_mut() = method;
        *request.headers_mut() = headers;
        let sent = Instant::now();
        match tokio::time::timeout(self.header_timeout, self.client.send(request, connection)).await {
            Ok(reply) => reply.map_err(|error| self.explain(&error, sent)),
            Err(_) => {
                let message = format!(
                    "The provider '{}' did not answer within {:?} (timeouts.header_seconds).",
                    self.name, self.header_timeout
                );
                Err(Error::new(StatusCode::GATEWAY_TIMEOUT, "provider_timeout", message))
            }
        }
    }

    fn explain(&self, error: &hyper_util::client::legacy::Error, sent: Instant) -> Error {
        // An upload is read while it is sent, so the fault may be the client's.
        if let Some(own) = client::causes(error).find_map(|cause| cause.downcast_ref::<Error>()) {
            return own.clone();
        }
        let (name, cause) = (&self.name, client::root_cause(error));
        if !error.is_connect() {
            let code = if client::was_stale(error, sent) { STALE } else { "provider_disconnected" };
            return Error::new(
                StatusCode::BAD_GATEWAY,
                code,
                format!("The provider '{name}' gave no reply: {cause}."),
            );
        }
        let advice = if cause.contains("UnknownIssuer") {
            "If it has a private CA, set extra_ca_file."
        } else if cause.contains("InvalidContentType") {
            "It does not speak TLS; try http:// in its base URL."
        } else {
            "Check its base URL, and that it is running."
        };
        Error::new(
            StatusCode::BAD_GATEWAY,
            UNREACHABLE,
            format!("Cannot connect to the provider '{name}' at {}: {cause}. {advice}", self.base_url.origin),
        )
    }
}

impl Key {
    fn from_env(provider: &str, config: &ProviderConfig) -> anyhow::Result<Option<Self>> {
        let Some(variable) = config.api_key_env.as_ref().map(|name| name.0.as_str()) else { return Ok(None) };
        let Some(secret) = env_value(variable) else {
            tracing::warn!(
                provider,
                variable,
                "the key variable is not set, so callers must bring their own key"
            );
            return Ok(None);
        };
        let (header, value) = match config.kind {
            ProviderKind::OpenAi => (AUTHORIZATION, format!("Bearer {secret}")),
            ProviderKind::Azure => (API_KEY, secret.clone()),
            ProviderKind::Anthropic => (X_API_KEY, secret.clone()),
        };
        let mut value = HeaderValue::try_from(value)
            .ok()
            .with_context(|| format!("{variable} has a character that a header cannot carry"))?;
        value.set_sensitive(true);
        Ok(Some(Self { secret, header, value }))
    }
}
