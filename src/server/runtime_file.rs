//! The file that a running gateway writes to its data directory, so that the command line can find it.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::Context;
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};
use serde::{Deserialize, Serialize};

use crate::auth::admin_key::AdminKey;
use crate::config::{Config, Flags};

const FILE: &str = "gateway.json";

#[derive(Serialize, Deserialize)]
pub struct RuntimeFile {
    pub url: String,
    /// False where its admin key came from the environment.
    pub reads_admin_key_file: bool,
    /// Lets `doctor` notice that it was given other flags.
    #[serde(default)]
    pub settings: Settings,
    process_id: Option<i32>,
}

/// By flag. No value has a password or a key.
type Settings = BTreeMap<String, Option<String>>;

pub fn chosen_settings(config: &Config, flags: &Flags) -> Settings {
    let file = flags.location.config.as_ref().and_then(|file| file.canonicalize().ok());
    let upstream = flags.upstream.as_ref().and_then(|_| config.providers.get("upstream")?.base_url.as_ref());
    let settings = [
        ("--config", file.map(|file| file.display().to_string())),
        ("--upstream", upstream.map(ToString::to_string)),
        (
            "--database-url",
            config.database_url.as_ref().and(config.database().ok()).map(|url| url.to_string()),
        ),
        ("--clickhouse-url", config.clickhouse().ok().flatten().map(|url| url.to_string())),
    ];
    settings.into_iter().map(|(flag, value)| (flag.to_owned(), value)).collect()
}

impl RuntimeFile {
    pub fn of(address: SocketAddr, is_tls: bool, admin_key: &AdminKey, settings: Settings) -> Self {
        let url = Self::url_of(address);
        Self {
            url: if is_tls { url.replacen("http", "https", 1) } else { url },
            reads_admin_key_file: admin_key.file.is_some(),
            settings,
            process_id: std::process::id().try_into().ok(),
        }
    }

    /// The URL at which this machine reaches a listener.
    pub fn url_of(mut address: SocketAddr) -> String {
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        format!("http://{address}")
    }

    pub fn write(&self, data_dir: &Path) -> anyhow::Result<()> {
        let path = data_dir.join(FILE);
        let file = crate::util::files::private().write(true).create(true).truncate(true).open(&path);
        let write = || anyhow::Ok(serde_json::to_writer(file?, self)?);
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn remove(data_dir: &Path) {
        let _ = std::fs::remove_file(data_dir.join(FILE));
    }

    /// Whether the gateway that wrote it is known to have ended.
    pub fn is_stale(&self) -> bool {
        self.process_id
            .and_then(Pid::from_raw)
            .is_some_and(|process| test_kill_process(process) == Err(Errno::SRCH))
    }

    /// The file may be stale, because a killed gateway does not remove it.
    pub fn read(data_dir: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(data_dir.join(FILE)).ok()?).ok()
    }
}
