//! Providers: which one a model goes to, and the connections to them.

mod alias;
mod health;
mod probe;
mod routing;

use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, ensure};
use http::header::{AUTHORIZATION, ORIGIN};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use percent_encoding::utf8_percent_encode;
pub use probe::ProbeReply;
pub use routing::{Providers, Requirements, Target, choose_first};
use tokio::time::timeout;

use crate::auth::{API_KEY, GOOGLE_KEY, X_API_KEY, key_header};
use crate::config::{BaseUrl, Endpoint, Preset, ProviderConfig, ProviderKind, Timeouts, env_value};
use crate::net::client::{self, FailureStage, Payload, ReplyBody, Reuse, SendError};
use crate::util::error::{Error, Result};
use crate::util::text::RESERVED;
use crate::wire::dialect::{Dialect, Vendor};
use crate::wire::translate::{GeminiFixes, ReplyTranslator, TRANSLATORS, Translator};

/// The code of the error for a request that was never sent, and so cannot have been billed.
pub const UNREACHABLE: &str = "provider_unreachable";
/// The error code for a pooled connection that the provider had already closed.
pub const STALE: &str = "stale_connection";

/// The codes for a request that was sent and got no reply, and so may have been billed.
pub const DISCONNECTED: &str = "provider_disconnected";
pub const TIMEOUT: &str = "provider_timeout";

const SLOW_AFTER: Duration = Duration::from_millis(250);

static KEY_HEADERS: [HeaderName; 4] = [AUTHORIZATION, API_KEY, X_API_KEY, GOOGLE_KEY];
const ANTHROPIC_BETA: &str = "anthropic-beta";
pub const ANTHROPIC_VERSION: &str = "anthropic-version";
/// The routes that Azure's older API has under a deployment.
const DEPLOYMENT_ROUTES: &[&str] =
    &["/chat/completions", "/completions", "/embeddings", "/audio/", "/images/"];

pub struct Provider {
    pub name: String,
    pub base_url: BaseUrl,
    pub include_usage: bool,
    pub preset: Option<Preset>,
    pub default_max_tokens: u32,
    kind: ProviderKind,
    api_version: Option<String>,
    endpoints: Vec<Endpoint>,
    pub isolates_projects: bool,
    key: Option<Key>,
    /// These override the client's headers.
    headers: HeaderMap,
    secret_headers: Vec<String>,
    client: client::Client,
    header_timeout: Duration,
}

struct Key {
    secret: String,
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
        // Local servers such as vLLM close an idle connection after five seconds, so we must close it first.
        let pool_idle = config
            .pool_idle_seconds
            .map_or(Duration::from_secs(if base_url.is_https() { 50 } else { 4 }), |idle| idle.0);
        let (headers, secret_headers) = extra_headers(config)?;
        Ok(Self {
            name: name.to_owned(),
            // Mistral always sends usage, and some of its hosts refuse the option.
            include_usage: config.include_usage.unwrap_or(config.preset != Some(Preset::Mistral)),
            preset: config.preset,
            default_max_tokens: config.default_max_tokens.unwrap_or(4096),
            kind: config.kind(),
            api_version: config.api_version.clone(),
            headers,
            secret_headers,
            endpoints: config.endpoints().to_vec(),
            isolates_projects: config.isolate_projects,
            key: Key::from_env(name, config)?,
            client: client::Client::new(tls.clone(), timeouts.connect_seconds.0, pool_idle),
            header_timeout: timeouts.header_seconds.0,
            base_url,
        })
    }

    pub fn has_key(&self) -> bool {
        self.key.is_some()
            || !self.headers.is_empty() && KEY_HEADERS.iter().any(|name| self.headers.contains_key(name))
    }

    fn secrets(&self) -> impl Iterator<Item = &[u8]> {
        self.key.iter().map(|key| &key.secret).chain(&self.secret_headers).map(String::as_bytes)
    }

    /// The vendor whose conventions it follows on routes such as `/v1/models`.
    pub fn vendor(&self) -> Vendor {
        if self.kind == ProviderKind::Anthropic { Vendor::Anthropic } else { Vendor::OpenAi }
    }

    fn speaks(&self, dialect: Dialect) -> bool {
        match dialect {
            Dialect::Chat | Dialect::Completions => self.endpoints.contains(&Endpoint::Chat),
            Dialect::Responses => self.endpoints.contains(&Endpoint::Responses),
            Dialect::Messages => self.endpoints.contains(&Endpoint::Messages),
            Dialect::Gemini => self.preset == Some(Preset::Gemini),
        }
    }

    /// For a route that has no dialect.
    pub fn serves(&self, vendor: Vendor) -> bool {
        Dialect::ALL.into_iter().any(|dialect| dialect.vendor() == vendor && self.speaks(dialect))
    }

    /// None if the provider speaks `dialect` itself, or if nothing translates `dialect` for it.
    pub fn translator_from(&self, dialect: Dialect) -> Option<&'static dyn Translator> {
        if self.speaks(dialect) {
            return None;
        }
        let fits =
            |translator: &&dyn Translator| translator.source() == dialect && self.speaks(translator.target());
        TRANSLATORS.iter().copied().find(fits)
    }

    /// The header in which it takes a key, on a route of `vendor`.
    pub fn key_header(&self, vendor: Vendor) -> HeaderName {
        if vendor == Vendor::Google { GOOGLE_KEY } else { Key::header(self.kind) }
    }

    /// Corrects a successful stream, for a provider whose streams break the SDKs.
    pub fn stream_fixes(&self, dialect: Dialect) -> Option<Box<dyn ReplyTranslator>> {
        match (self.preset, dialect) {
            (Some(Preset::Gemini), Dialect::Chat) => Some(Box::<GeminiFixes>::default()),
            _ => None,
        }
    }

    pub fn anthropic_version<'a>(&'a self, client: &'a HeaderMap) -> &'a str {
        let given = self.headers.get(ANTHROPIC_VERSION).or(client.get(ANTHROPIC_VERSION));
        given
            .and_then(|version| version.to_str().ok())
            .or(self.api_version.as_deref())
            .unwrap_or("2023-06-01")
    }

    /// `path` starts with `/v1`, or for Gemini's own routes with `/v1beta`.
    pub fn url(&self, path: &str, query: Option<&str>, model: Option<&str>) -> Result<String> {
        let (base_path, path) = match path.strip_prefix("/v1beta") {
            Some(path) => (self.base_url.path.trim_end_matches("/openai"), path),
            None => (&*self.base_url.path, path.strip_prefix("/v1").unwrap_or_default()),
        };
        let version = self.api_version.as_ref().filter(|_| self.kind == ProviderKind::Azure);
        let is_deployed = version.is_some()
            && !self.base_url.path.contains("/deployments/")
            && DEPLOYMENT_ROUTES.iter().any(|route| path.starts_with(route));
        let deployment = match model.filter(|_| is_deployed) {
            // The name becomes part of a path, so it must not be able to escape from that path.
            Some(name) if name.contains(['/', '\\', '%']) || name.starts_with('.') => {
                return Err(Error::invalid("For this provider, `model` must be a deployment's name."));
            }
            Some(name) => format!("/deployments/{}", utf8_percent_encode(name, RESERVED)),
            None => String::new(),
        };
        let mut url = [&self.base_url.origin, base_path, &deployment, path].concat();
        let version = version
            .filter(|_| !query.is_some_and(|query| query.contains("api-version=")))
            .map(|version| format!("api-version={version}"));
        for (index, query) in
            [self.base_url.query.as_deref(), version.as_deref(), query].into_iter().flatten().enumerate()
        {
            url.extend([if index == 0 { "?" } else { "&" }, query]);
        }
        Ok(url)
    }

    /// Adds the provider's key and configured headers, and then `beta`.
    pub fn add_headers(&self, headers: &mut HeaderMap, vendor: Vendor, beta: Option<&str>) {
        if let Some(key) = &self.key {
            let value = (vendor == Vendor::Google).then(|| key_header(&GOOGLE_KEY, key.secret.as_bytes()));
            headers.insert(self.key_header(vendor), value.flatten().unwrap_or_else(|| key.value.clone()));
        }
        // Anthropic refuses a browser's call, and this call is the gateway's.
        if self.has_key() {
            headers.remove(ORIGIN);
        }
        if self.kind == ProviderKind::Anthropic
            && let Ok(version) = self.anthropic_version(headers).parse::<HeaderValue>()
        {
            headers.insert(ANTHROPIC_VERSION, version);
        }
        for (name, value) in &self.headers {
            headers.insert(name, value.clone());
        }
        if let Some(beta) = beta {
            // Some hosts read only one such header, so all the values are joined.
            let values = headers
                .get_all(ANTHROPIC_BETA)
                .iter()
                .flat_map(|list| list.as_bytes().split(|byte| *byte == b','));
            let others =
                values.map(<[u8]>::trim_ascii).filter(|value| !value.is_empty() && *value != beta.as_bytes());
            if let Ok(joined) =
                HeaderValue::from_bytes(&Vec::from_iter(others.chain([beta.as_bytes()])).join(&b','))
            {
                headers.insert(ANTHROPIC_BETA, joined);
            }
        }
    }

    /// Returns when the reply's headers have arrived. `if_slow` runs if that takes longer than `SLOW_AFTER`.
    pub async fn send(
        &self,
        request: Request<Payload>,
        reuse: Reuse,
        if_slow: impl FnOnce(),
    ) -> Result<Response<ReplyBody>> {
        let (mut sending, quick) =
            (pin!(self.client.send(request, reuse)), SLOW_AFTER.min(self.header_timeout));
        let mut result = timeout(quick, &mut sending).await;
        if result.is_err() {
            if_slow();
            result = timeout(self.header_timeout - quick, sending).await;
        }
        match result {
            Ok(reply) => reply.map_err(|error| self.explain(&error)),
            Err(_) => {
                let message = format!(
                    "The provider '{}' did not answer within {:?} (timeouts.header_seconds).",
                    self.name, self.header_timeout
                );
                Err(Error::new(StatusCode::GATEWAY_TIMEOUT, TIMEOUT, message))
            }
        }
    }

    fn explain(&self, error: &SendError) -> Error {
        // An upload is read while it is sent, so the fault may be the client's.
        if let Some(client_error) = error.causes().find_map(|cause| cause.downcast_ref::<Error>()) {
            return client_error.clone();
        }
        let (name, cause) = (&self.name, error.root_cause());
        if error.stage != FailureStage::Connecting {
            let code = if error.stage == FailureStage::Stale { STALE } else { DISCONNECTED };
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

/// Also returns the values that came from the environment, which are secrets.
fn extra_headers(config: &ProviderConfig) -> anyhow::Result<(HeaderMap, Vec<String>)> {
    let (mut headers, mut secrets) = (HeaderMap::new(), Vec::new());
    let mut add = |name: &str, value: &str| {
        let name =
            HeaderName::try_from(name).ok().context("a name in headers or headers_env is not a header's")?;
        let is_ours = ["content-length", "transfer-encoding", "connection", "accept-encoding", "via"]
            .contains(&name.as_str());
        ensure!(!is_ours, "the header {name} is the gateway's own to set");
        let mut value = HeaderValue::try_from(value)
            .ok()
            .with_context(|| format!("the header {name} has a character that a header cannot carry"))?;
        // It may be a key.
        value.set_sensitive(true);
        headers.insert(name, value);
        Ok(())
    };
    config.headers.iter().try_for_each(|(name, value)| add(name, value))?;
    for (name, variable) in &config.headers_env {
        let value = env_value(&variable.0).with_context(|| format!("{} is not set", variable.0))?;
        add(name, &value)?;
        secrets.push(value.trim_start_matches("Bearer ").to_owned());
    }
    Ok((headers, secrets))
}

impl Key {
    fn header(kind: ProviderKind) -> HeaderName {
        match kind {
            ProviderKind::OpenAi => AUTHORIZATION,
            ProviderKind::Azure => API_KEY,
            ProviderKind::Anthropic => X_API_KEY,
        }
    }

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
        let value = key_header(&Self::header(config.kind()), secret.as_bytes())
            .with_context(|| format!("{variable} has a character that a header cannot carry"))?;
        Ok(Some(Self { secret, value }))
    }
}
