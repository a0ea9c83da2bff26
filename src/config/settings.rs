//! Every setting, with its default.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Context;
use serde::Deserialize;

use super::env::platform_data_dir;
use super::{
    Alias, BaseUrl, CacheSettings, ClickHouseUrl, DatabaseUrl, JournalSettings, LogFormat, Origin, Price,
    ProviderConfig, PublicUrl, RecordSettings, RetrySettings, SizeLimits, SsoSettings, Timeouts,
};
use crate::domain::prompt::{Expand, Label, ResolverRules};
use crate::util::glob::Glob;
use crate::wire::capabilities::Capabilities;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub(super) listen: Option<String>,
    pub(super) data_dir: Option<PathBuf>,
    pub public_url: Option<PublicUrl>,
    pub sso: Option<SsoSettings>,
    pub database_url: Option<String>,
    pub clickhouse_url: Option<String>,
    pub(super) upstream: Option<BaseUrl>,
    pub otlp_endpoint: Option<BaseUrl>,
    pub extra_ca_file: Option<PathBuf>,
    pub tls_cert_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
    pub price_file: Option<PathBuf>,
    pub log_format: LogFormat,
    pub(super) log_level: Option<String>,
    pub allow_anonymous: bool,
    pub default_provider: Option<String>,
    /// The model that suggests names for discovered prompts, when someone asks.
    pub naming_model: Option<String>,
    default_label: Option<Label>,
    pub strict: bool,
    pub expand: Expand,
    /// None for any host.
    pub webhook_hosts: Option<Vec<Glob>>,
    pub cors_origins: Vec<Origin>,
    pub providers: BTreeMap<String, ProviderConfig>,
    pub models: BTreeMap<String, Alias>,
    pub capabilities: Vec<Capabilities>,
    pub cache: CacheSettings,
    pub prices: BTreeMap<String, Price>,
    pub record: RecordSettings,
    pub journal: JournalSettings,
    pub retry: RetrySettings,
    pub limits: SizeLimits,
    pub timeouts: Timeouts,
    /// The provider for Anthropic's routes where nothing is configured and the model names none.
    #[serde(skip)]
    pub anthropic_default: Option<String>,
}

impl Config {
    pub fn listen(&self) -> &str {
        self.listen.as_deref().unwrap_or("127.0.0.1:4400")
    }

    pub fn log_level(&self) -> anyhow::Result<tracing::Level> {
        let level = self.log_level.as_deref().unwrap_or("info");
        level
            .parse()
            .ok()
            .with_context(|| format!("'{level}' is not a log level; use error, warn, info or debug"))
    }

    pub fn data_dir(&self) -> anyhow::Result<PathBuf> {
        self.data_dir
            .clone()
            .or_else(|| Some(platform_data_dir()?.join("promptgate")))
            .context("there is no home directory to keep data in; pass --data-dir")
    }

    pub fn database(&self) -> anyhow::Result<DatabaseUrl> {
        match &self.database_url {
            Some(url) => DatabaseUrl::parse(url),
            None => Ok(DatabaseUrl::Sqlite(self.data_dir()?.join("promptgate.db"))),
        }
    }

    pub fn clickhouse(&self) -> anyhow::Result<Option<ClickHouseUrl>> {
        self.clickhouse_url.as_deref().filter(|url| !url.is_empty()).map(ClickHouseUrl::parse).transpose()
    }

    pub fn rules(&self) -> ResolverRules {
        ResolverRules {
            default_label: self.default_label.clone().unwrap_or_else(Label::latest),
            max_references: self.limits.references,
            max_expanded_bytes: self.limits.expanded_bytes,
            template_fuel: self.limits.template_fuel,
        }
    }
}
