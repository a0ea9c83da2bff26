//! The commands that work on this machine's files, with no gateway.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use serde_json::json;

use super::client::Yes;
use super::output::{Column, Output, fields, plain};
use crate::auth::admin_key;
use crate::config::{Config, Flags, Location, env_value};
use crate::server::{self, RuntimeFile, Summary};

const FIELDS: &[Column<Summary>] = &[
    ("Config file", |row| plain(&row.config)),
    ("Listens on", |row| plain(&row.listen)),
    ("Data", |row| plain(&row.data_dir)),
    ("Database", |row| plain(&row.database)),
    ("ClickHouse", |row| plain(&row.clickhouse)),
    ("Providers", |row| plain(&row.providers)),
    ("Default", |row| plain(&row.default_provider)),
    ("Aliases", |row| plain(&row.aliases)),
];

#[derive(clap::Subcommand)]
pub enum ConfigCommand {
    /// Check the settings as `serve` would, and start and change nothing
    Check {
        /// The same as --config
        file: Option<PathBuf>,
        #[command(flatten)]
        flags: Flags,
    },
}

impl ConfigCommand {
    pub fn run(self, out: Output) -> anyhow::Result<()> {
        let Self::Check { file, mut flags } = self;
        flags.location.config = file.or(flags.location.config);
        let summary = server::check(flags)?;
        out.show(&summary, || format!("{}\n\nThe settings are valid.", fields(&summary, FIELDS)))
    }
}

#[derive(clap::Args)]
pub struct AdminKeyCommand {
    /// Make a new one. The old one stops working, and a running gateway needs no restart
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    yes: Yes,
    #[command(flatten)]
    location: Location,
}

impl AdminKeyCommand {
    pub fn run(self, out: Output) -> anyhow::Result<()> {
        let data_dir = Config::locate(self.location)?.data_dir()?;
        let none = format!(
            "there is no admin key in {}; `promptgate serve` makes one, or pass the --data-dir that it uses",
            data_dir.display()
        );
        let key = if self.replace {
            let running = RuntimeFile::read(&data_dir);
            ensure!(
                env_value(admin_key::ENV).is_none()
                    && running.as_ref().is_none_or(|file| file.reads_admin_key_file),
                "the admin key comes from {0}. Restart the gateway with another value, or without {0} to have a \
                 key kept in its data directory",
                admin_key::ENV
            );
            ensure!(data_dir.join("lock").exists(), none);
            out.confirm(self.yes.yes, "The present admin key will stop working.")?;
            let key = admin_key::create(&data_dir)?;
            if running.is_some() {
                std::thread::sleep(2 * admin_key::REREAD_PERIOD);
            }
            key
        } else {
            admin_key::find(&data_dir)?.with_context(|| none + ". If it is lost, add --replace")?
        };
        out.show(&json!({"key": key.secret}), || key.secret.clone())
    }
}
