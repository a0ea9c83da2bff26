//! Combines the file, the environment and the flags.

use anyhow::{Context, bail, ensure};

use super::env::if_set;
use super::presets::PRESETS;
use super::{
    BaseUrl, Config, Flags, Location, Preset, ProviderConfig, PublicUrl, SsoSettings, env_value, file,
};
use crate::domain::call::MAX_BODY_BYTES;

pub const UPSTREAM_KEY_ENV: &str = "PROMPTGATE_UPSTREAM_API_KEY";

impl Config {
    /// Reads only the file and the data directory.
    pub fn locate(location: Location) -> anyhow::Result<Self> {
        let mut config = location.config.as_deref().map(file::read).transpose()?.unwrap_or_default();
        config.data_dir = location.data_dir.or(config.data_dir);
        Ok(config)
    }

    pub fn load(flags: Flags) -> anyhow::Result<Self> {
        let mut config = Self::locate(flags.location)?;
        let upstream = flags.upstream.map(BaseUrl::try_from).transpose().context("--upstream")?;
        config.upstream = upstream.or(config.upstream);
        let collector = flags.otlp_endpoint.map(BaseUrl::try_from).transpose().context("--otlp-endpoint")?;
        config.otlp_endpoint = collector.or(config.otlp_endpoint);
        let public_url = flags.public_url.map(PublicUrl::try_from).transpose().context("--public-url")?;
        config.public_url = public_url.or(config.public_url);
        config.listen = flags.listen.or(config.listen);
        config.database_url = flags.database_url.or(config.database_url);
        config.clickhouse_url = flags.clickhouse_url.or(config.clickhouse_url);
        config.extra_ca_file = flags.extra_ca_file.or(config.extra_ca_file);
        config.tls_cert_file = flags.tls_cert_file.or(config.tls_cert_file);
        config.tls_key_file = flags.tls_key_file.or(config.tls_key_file);
        config.log_format = flags.log_format.unwrap_or(config.log_format);
        config.log_level = flags.log_level.or(config.log_level);
        ensure!(
            (1..=MAX_BODY_BYTES).contains(&config.record.body_bytes),
            "record.body_bytes must be from 1 to {MAX_BODY_BYTES}, which is 64 MiB; to keep no bodies, set record.bodies = false"
        );
        config.sso.iter().try_for_each(SsoSettings::check)?;
        config.resolve_providers()?;
        Ok(config)
    }

    /// Gives every provider a base URL, and makes `default_provider` name one of them.
    fn resolve_providers(&mut self) -> anyhow::Result<()> {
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
            self.add_default_providers();
        }
        for (name, provider) in &mut self.providers {
            let is_plain = !name.is_empty()
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
            ensure!(
                is_plain && name != "echo",
                "{name:?} cannot name a provider: use letters, digits and _ - . ('echo' is taken)"
            );
            provider.resolve(name)?;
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

    fn add_default_providers(&mut self) {
        let has_region = env_value("AWS_REGION").is_some();
        for info in PRESETS
            .iter()
            .filter(|info| !info.base_url.is_empty() && (has_region || info.preset != Preset::Bedrock))
        {
            if info.preset == Preset::OpenAi || if_set(info.key_env).is_some() {
                self.providers.insert(info.name.to_owned(), ProviderConfig::default());
            }
        }
        self.anthropic_default = self.providers.contains_key("anthropic").then(|| "anthropic".to_owned());
        self.default_provider.get_or_insert_with(|| "openai".to_owned());
    }
}
