//! `promptgate demo`: a gateway on a temporary folder, with example prompts, a simulated provider, and simulated
//! apps that call it through the real proxy.

mod apps;
mod provider;
mod scenario;

use std::io::Write;

use anyhow::Context;
use apps::Apps;
use tokio::sync::oneshot;

use crate::config::{Flags, Location};
use crate::server::{self, Started};

/// Prices are in dollars for a million tokens.
const CONFIG: &str = r#"
log_level = "error"
prices.simulated-small = { input = 0.4, output = 1.6 }
prices.simulated-large = { input = 3, output = 15 }
retry.attempts = 1
"#;

#[derive(clap::Args)]
pub struct Demo {
    /// The address to listen on
    #[arg(long, default_value = "127.0.0.1:4401", value_name = "ADDR")]
    listen: String,
}

impl Demo {
    pub async fn run(self) -> anyhow::Result<()> {
        let folder = tempfile::Builder::new()
            .prefix("promptgate-demo-")
            .tempdir()
            .context("cannot make a temporary folder")?;
        let (listener, config) =
            (tokio::net::TcpListener::bind("127.0.0.1:0").await?, folder.path().join("demo.toml"));
        std::fs::write(
            &config,
            format!("{CONFIG}providers.simulated.base_url = \"http://{}/v1\"", listener.local_addr()?),
        )?;
        let location = Location { config: Some(config), data_dir: Some(folder.path().to_owned()) };
        let (flags, (report, started)) =
            (Flags { location, listen: Some(self.listen), ..Flags::default() }, oneshot::channel());
        let simulation = async {
            // If the gateway does not start, its own error is the one to show.
            let Ok(Started { url, admin_key, sign_in_url }) = started.await else {
                return std::future::pending().await;
            };
            let apps = Apps::new(&url, admin_key).await?;
            scenario::set_up(&apps).await.context("cannot set the demo up")?;
            let _ = writeln!(
                std::io::stdout(),
                "The Promptgate demo is running on {url}. Its provider and its traffic are simulated.\n\n  Sign in, once:  {sign_in_url}\n  Command line:   export PROMPTGATE_DATA_DIR='{}'\n\nCtrl-C stops it, and throws everything away.",
                folder.path().display()
            );
            scenario::send_traffic(&apps).await;
            std::future::pending().await
        };
        tokio::select! {
            result = server::serve(flags, Some(report)) => result,
            result = simulation => result,
            () = provider::serve(listener) => anyhow::bail!("the simulated provider stopped"),
        }
    }
}
