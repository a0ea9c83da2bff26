//! Checks the settings without starting.

use std::net::SocketAddr;

use serde::Serialize;

use super::{listener, logging, reload};
use crate::auth::sso::Sso;
use crate::config::{Config, Flags};
use crate::proxy::Upstreams;
use crate::telemetry::spans;

#[derive(Serialize)]
pub struct Summary {
    pub listen: String,
    pub data_dir: String,
    pub database: String,
    pub clickhouse: Option<String>,
    pub providers: Vec<String>,
    pub default_provider: String,
    pub aliases: Vec<String>,
    /// The config file, if there is one.
    pub config: Option<String>,
}

/// Makes every check of the settings that a start does.
pub fn validate(config: &Config) -> anyhow::Result<(SocketAddr, Upstreams)> {
    config.log_level()?;
    let address = listener::resolve(config.listen())?;
    let upstreams = reload::upstreams(config, address, "")?;
    reload::tls(config)?;
    Sso::new(config)?;
    spans::Settings::read(config)?;
    Ok((address, upstreams))
}

/// Warnings go to the log.
pub fn check(flags: Flags) -> anyhow::Result<Summary> {
    let file = flags.location.config.as_ref().map(|file| file.display().to_string());
    let config = &Config::load(flags)?;
    logging::start(config.log_format, config.log_level()?);
    let (address, upstreams) = validate(config)?;
    Ok(Summary {
        listen: address.to_string(),
        database: config.database()?.to_string(),
        clickhouse: config.clickhouse()?.map(|url| url.to_string()),
        data_dir: config.data_dir()?.display().to_string(),
        providers: config.providers.keys().cloned().collect(),
        default_provider: upstreams.providers.default,
        aliases: config.models.keys().cloned().collect(),
        config: file,
    })
}
