//! One provider's settings, and what its name or address implies.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use serde::Deserialize;

use super::env::if_set;
use super::presets::{Endpoint, PRESETS, Preset};
use super::values::{BaseUrl, EnvName, Seconds};
use super::{ProviderKind, env_value};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProviderConfig {
    /// How the key is sent. `openai` and compatible servers get a bearer token, `azure` gets `api-key`, and `anthropic`
    /// gets `x-api-key`. [default: The preset's, or `openai`]
    pub(super) kind: Option<ProviderKind>,
    /// One of the [presets](providers.md#presets). [default: By its name, address or kind]
    pub preset: Option<Preset>,
    /// What replaces `/v1`. A bare host gets `/v1` for `anthropic`, and `/openai/v1` for `azure`. [default: The
    /// preset's]
    pub base_url: Option<BaseUrl>,
    /// The variable that holds its key. With none, [each caller's key is passed on](access.md#provider-keys). [default:
    /// The preset's]
    pub api_key_env: Option<EnvName>,
    /// Asks for usage on streamed chat and completions calls. [default: `true`, except for `mistral`]
    pub include_usage: Option<bool>,
    /// Short for all three `endpoints`.
    pub all_endpoints: bool,
    /// The APIs that it serves itself, of `chat`, `responses` and `messages`. The others are
    /// [translated](translation.md). [default: `messages` for `anthropic`, `chat` for `gemini` and `mistral`, and
    /// otherwise `chat` and `responses`]
    pub(super) endpoints: Option<Vec<Endpoint>>,
    /// [Hides one project's files and responses](routing.md#isolating-projects) from the others.
    pub isolate_projects: bool,
    /// How long an unused connection is kept. Keep it below the server's own limit. [default: 50 for https, 4 for http]
    pub pool_idle_seconds: Option<Seconds>,
    /// For `bedrock`. [default: `AWS_REGION`]
    pub(super) region: Option<String>,
    /// For `azure`, it picks deployment URLs. For `anthropic`, it is the `anthropic-version` of requests that have
    /// none, in place of `2023-06-01`.
    pub api_version: Option<String>,
    /// For [translated](translation.md) calls that set no limit. [default: 4,096]
    pub default_max_tokens: Option<u32>,
    /// A table of headers for every request. They override the client's.
    pub headers: BTreeMap<String, String>,
    /// The same for secret headers. Each value names an environment variable.
    pub headers_env: BTreeMap<String, EnvName>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Alias {
    /// A list of `PROVIDER/MODEL`, which are tried in order.
    pub targets: Vec<String>,
    /// Each target's [share of the calls](routing.md#weights).
    pub weights: Option<Vec<f64>>,
    /// A target that has sent nothing by then is cancelled, and the next is tried.
    pub first_byte_seconds: Option<Seconds>,
}

impl ProviderConfig {
    pub fn kind(&self) -> ProviderKind {
        self.kind.unwrap_or_default()
    }

    pub fn endpoints(&self) -> &[Endpoint] {
        match (&self.endpoints, self.kind()) {
            (Some(endpoints), _) => endpoints,
            _ if self.all_endpoints => &[Endpoint::Chat, Endpoint::Responses, Endpoint::Messages],
            (_, ProviderKind::Anthropic) => &[Endpoint::Messages],
            _ => self.preset.and_then(Preset::endpoints).unwrap_or(&[Endpoint::Chat, Endpoint::Responses]),
        }
    }

    pub(super) fn resolve(&mut self, name: &str) -> anyhow::Result<()> {
        ensure!(
            !self.endpoints().is_empty(),
            "providers.{name}.endpoints needs at least one of chat, responses and messages"
        );
        // Only a preset or the provider's name implies an address. A guess could send a key to a stranger.
        let named = self.preset.or(PRESETS.iter().find(|info| info.name == name).map(|info| info.preset));
        if let Some(info) =
            named.map(Preset::info).filter(|info| self.base_url.is_none() && !info.base_url.is_empty())
        {
            let region = self.region.clone().or_else(|| env_value("AWS_REGION"));
            let region = region
                .filter(|region| region.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-'));
            ensure!(
                region.is_some() || !info.base_url.contains('{'),
                "providers.{name} needs a region, such as us-east-1"
            );
            self.base_url = Some(info.base_url.replace("{region}", &region.unwrap_or_default()).try_into()?);
            self.api_key_env = self.api_key_env.take().or(if_set(info.key_env));
        }
        let mut base_url =
            self.base_url.take().with_context(|| format!("providers.{name} needs a base_url"))?;
        // A known address implies a preset's quirks and prices, but never its key.
        let by_address = PRESETS.iter().find(|info| {
            !info.key_env.is_empty() && info.base_url.starts_with(&format!("{}/", base_url.origin))
        });
        let by_kind =
            [Preset::Azure, Preset::Anthropic].into_iter().find(|preset| Some(preset.kind()) == self.kind);
        self.kind = Some(self.kind.or(named.map(Preset::kind)).unwrap_or_default());
        self.preset = named.or(by_address.map(|info| info.preset)).or(by_kind);
        ensure!(
            self.api_version.as_ref().is_none_or(|version| self.kind() != ProviderKind::OpenAi
                && version.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')),
            "providers.{name}: api_version is for the kinds azure and anthropic, as in 2024-10-21"
        );
        // These two are usually written as a bare host, because their SDKs add the path.
        match (self.kind(), base_url.path.is_empty()) {
            (ProviderKind::Anthropic, true) => base_url.path.push_str("/v1"),
            (ProviderKind::Azure, true) => {
                base_url.path.push_str(if self.api_version.is_some() { "/openai" } else { "/openai/v1" })
            }
            _ => {}
        }
        self.base_url = Some(base_url);
        Ok(())
    }
}
