//! Every setting, with its default. The fields' doc comments become docs/reference/configuration.md.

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
    /// The address to listen on. On any address but loopback, every call [needs a key](access.md#what-needs-a-key).
    /// [default: `127.0.0.1:4400`]
    pub(super) listen: Option<String>,
    /// Holds the [database, the journal and the admin key](storage.md). On Linux, `XDG_DATA_HOME` is honoured.
    /// [default: `~/.local/share/promptgate`; on macOS, `~/Library/Application Support/promptgate`]
    pub(super) data_dir: Option<PathBuf>,
    /// Where people reach the gateway, if it is [behind a reverse proxy](../guides/deploy.md#behind-a-reverse-proxy).
    pub public_url: Option<PublicUrl>,
    /// [Single sign-on](../guides/sso.md) for the console.
    pub sso: Option<SsoSettings>,
    /// `sqlite:PATH`, or [`postgres://USER@HOST/DATABASE`](operations.md#several-replicas). [default: `promptgate.db`
    /// in the data directory]
    pub database_url: Option<String>,
    /// Stores the calls in [ClickHouse](clickhouse.md): `http://USER@HOST:8123/DATABASE`.
    pub clickhouse_url: Option<String>,
    /// Adds the default provider `upstream` at this URL. It is sent both vendors' routes untranslated. For a server
    /// that lacks some, use a provider's `endpoints` instead. Its key, if it needs one, is
    /// `PROMPTGATE_UPSTREAM_API_KEY`.
    pub(super) upstream: Option<BaseUrl>,
    /// A collector that gets [a span for each call](metrics.md#tracing).
    pub otlp_endpoint: Option<BaseUrl>,
    /// PEM certificates to trust for providers, webhooks, ClickHouse and the identity provider, beside the system's.
    pub extra_ca_file: Option<PathBuf>,
    /// A PEM certificate chain. The listener then speaks only HTTPS. Give the command line `PROMPTGATE_URL` with the
    /// certificate's name, and `PROMPTGATE_EXTRA_CA_FILE` for a private authority.
    pub tls_cert_file: Option<PathBuf>,
    /// The certificate's PEM private key.
    pub tls_key_file: Option<PathBuf>,
    /// Replaces the built-in [price list](costs.md#the-price-list).
    pub price_file: Option<PathBuf>,
    /// `text`, or `json` for one object a line and no start-up banner. Logs go to standard error. [default: `text`]
    pub log_format: LogFormat,
    /// `warn` logs failed calls. `info` adds refused calls and every admin change. `debug` adds every call. [default:
    /// `info`]
    pub(super) log_level: Option<String>,
    /// Lets anyone who can reach the listener use the proxy and `/metrics` [without a key](access.md#what-needs-a-key).
    pub allow_anonymous: bool,
    /// Gets the models that name no alias and no provider. It is needed if there are several providers. [default: The
    /// only one]
    pub default_provider: Option<String>,
    /// The model that [suggests names](../concepts/discovery.md#registering) for a discovered prompt, when you ask.
    pub naming_model: Option<String>,
    /// What a reference with no label or version means. [default: `latest`]
    default_label: Option<Label>,
    /// Refuses a call that leaves a [variable](prompts.md#variables) without a value.
    pub strict: bool,
    /// [Whose text](prompts.md#where-they-are-expanded) has its references expanded: `all`, `standalone`, `system` or
    /// `none`. [default: `all`]
    pub expand: Expand,
    /// Globs for the hosts, or `host:port`s, that a [webhook](audit.md#webhooks) or an `http` evaluator may have.
    /// [default: Any]
    pub webhook_hosts: Option<Vec<Glob>>,
    /// The [web pages](clients.md#web-pages) that may call the gateway.
    pub cors_origins: Vec<Origin>,
    /// Where calls go. See [Providers](providers.md).
    pub providers: BTreeMap<String, ProviderConfig>,
    /// An alias, which a request can give as its `model`. See [Routing](routing.md).
    pub models: BTreeMap<String, Alias>,
    /// [What a model accepts](translation.md#what-each-model-accepts). These rows override the built-in ones.
    pub capabilities: Vec<Capabilities>,
    /// [The response cache](routing.md#the-response-cache).
    pub cache: CacheSettings,
    /// A model's [price](costs.md), in US dollars. `NAME` is `"PROVIDER/MODEL"` or `"MODEL"`.
    pub prices: BTreeMap<String, Price>,
    /// What is kept of each call, and [for how long](operations.md#retention).
    pub record: RecordSettings,
    /// The files in which calls wait for the database.
    pub journal: JournalSettings,
    /// [Retries and fallbacks](routing.md#retries-and-fallbacks).
    pub retry: RetrySettings,
    /// The most that requests and prompts may hold.
    pub limits: SizeLimits,
    /// How long the gateway waits.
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
