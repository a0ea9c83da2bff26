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
    pub(super) kind: Option<ProviderKind>,
    /// After `resolve`, this is also set if the name, address or kind implies a preset.
    pub preset: Option<Preset>,
    pub base_url: Option<BaseUrl>,
    pub api_key_env: Option<EnvName>,
    pub include_usage: Option<bool>,
    pub all_endpoints: bool,
    pub(super) endpoints: Option<Vec<Endpoint>>,
    pub isolate_projects: bool,
    pub pool_idle_seconds: Option<Seconds>,
    pub(super) region: Option<String>,
    pub api_version: Option<String>,
    pub default_max_tokens: Option<u32>,
    pub headers: BTreeMap<String, String>,
    pub headers_env: BTreeMap<String, EnvName>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Alias {
    pub targets: Vec<String>,
    pub weights: Option<Vec<f64>>,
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
