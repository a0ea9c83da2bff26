//! Which providers there are: the file's, `--upstream`, or those that the environment has keys for.

use anyhow::{Context, bail, ensure};
use serde::Deserialize;

use super::values::{BaseUrl, EnvName, Seconds};
use super::{Config, env_value};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ProviderKind {
    #[default]
    OpenAi,
    Azure,
    Anthropic,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProviderConfig {
    pub kind: ProviderKind,
    pub base_url: Option<BaseUrl>,
    pub api_key_env: Option<EnvName>,
    pub include_usage: Option<bool>,
    pub all_endpoints: bool,
    pub pool_idle_seconds: Option<Seconds>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Alias {
    pub targets: Vec<String>,
}

const UPSTREAM_KEY_ENV: &str = "PROMPTGATE_UPSTREAM_API_KEY";

/// Name, key variable and base URL.
const USUAL: &[(&str, &str, &str)] = &[
    ("openai", "OPENAI_API_KEY", "https://api.openai.com/v1"),
    ("anthropic", "ANTHROPIC_API_KEY", "https://api.anthropic.com/v1"),
    ("deepseek", "DEEPSEEK_API_KEY", "https://api.deepseek.com/v1"),
    ("gemini", "GEMINI_API_KEY", "https://generativelanguage.googleapis.com/v1beta/openai"),
    ("groq", "GROQ_API_KEY", "https://api.groq.com/openai/v1"),
    ("mistral", "MISTRAL_API_KEY", "https://api.mistral.ai/v1"),
    ("openrouter", "OPENROUTER_API_KEY", "https://openrouter.ai/api/v1"),
];

impl Config {
    /// Leaves every provider with a base URL, and `default_provider` naming one of them.
    pub(super) fn settle_providers(&mut self) -> anyhow::Result<()> {
        if let Some(base_url) = self.upstream.clone() {
            let upstream = ProviderConfig {
                base_url: Some(base_url),
                api_key_env: if_set(UPSTREAM_KEY_ENV),
                all_endpoints: true,
                ..Default::default()
            };
            self.providers.insert("upstream".to_owned(), upstream);
            self.default_provider = Some("upstream".to_owned());
        } else if self.providers.is_empty() {
            self.add_usual_providers()?;
        }
        for (name, provider) in &mut self.providers {
            let is_plain = !name.is_empty()
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
            ensure!(
                is_plain && name != "echo",
                "{name:?} cannot name a provider: use letters, digits and _ - . ('echo' is taken)"
            );
            provider.settle_base_url(name)?;
        }
        let names = self.providers.keys().cloned().collect::<Vec<_>>();
        let only = names.first().filter(|_| names.len() == 1).cloned();
        match self.default_provider.get_or_insert_with(|| only.unwrap_or_default()).as_str() {
            "" => bail!("set default_provider to one of: {}", names.join(", ")),
            default => ensure!(
                self.providers.contains_key(default),
                "default_provider is '{default}', but the providers are: {}",
                names.join(", ")
            ),
        }
        Ok(())
    }

    fn add_usual_providers(&mut self) -> anyhow::Result<()> {
        for (name, key_env, base_url) in
            USUAL.iter().filter(|(name, key_env, _)| *name == "openai" || if_set(key_env).is_some())
        {
            let provider = ProviderConfig {
                kind: if *name == "anthropic" { ProviderKind::Anthropic } else { ProviderKind::OpenAi },
                base_url: Some(base_url.to_string().try_into()?),
                api_key_env: if_set(key_env),
                // Mistral sends usage unasked, and some of its hosts refuse the option.
                include_usage: Some(*name != "mistral"),
                ..Default::default()
            };
            self.providers.insert(name.to_string(), provider);
        }
        self.anthropic_default = self.providers.contains_key("anthropic").then(|| "anthropic".to_owned());
        self.default_provider.get_or_insert_with(|| "openai".to_owned());
        Ok(())
    }
}

impl ProviderConfig {
    fn settle_base_url(&mut self, name: &str) -> anyhow::Result<()> {
        // Only a provider's own name implies its address: a guess would send a key to a stranger.
        let usual = USUAL
            .iter()
            .find(|(usual, ..)| *usual == name)
            .map(|(.., url)| url.to_string().try_into())
            .transpose()?;
        let mut base_url: BaseUrl =
            self.base_url.take().or(usual).with_context(|| format!("providers.{name} needs a base_url"))?;
        // These two are usually written as a bare host, since their SDKs add the rest.
        match (self.kind, base_url.path.is_empty()) {
            (ProviderKind::Anthropic, true) => base_url.path.push_str("/v1"),
            (ProviderKind::Azure, true) => base_url.path.push_str("/openai/v1"),
            _ => {}
        }
        self.base_url = Some(base_url);
        Ok(())
    }
}

fn if_set(variable: &str) -> Option<EnvName> {
    env_value(variable).map(|_| EnvName(variable.to_owned()))
}
