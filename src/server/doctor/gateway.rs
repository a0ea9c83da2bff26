//! Checks the gateway that runs on the data directory, or else that one could start.

use std::path::Path;
use std::time::Duration;

use http::{Request, Uri};
use http_body_util::BodyExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::finding::{Check, Finding};
use crate::config::{Config, Flags};
use crate::net::client::{Client, Payload, Reuse, tls_config};
use crate::server::listener;
use crate::server::runtime_file::{RuntimeFile, chosen_settings};

const GATEWAY: Check<'_> = Check("gateway");
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct RunningGateway(RuntimeFile);

impl RunningGateway {
    /// It does not try the data directory's lock, because that could stop a gateway from starting.
    pub async fn find(data_dir: &Path) -> Option<Self> {
        let file = RuntimeFile::read(data_dir).filter(|file| !file.is_stale())?;
        let address = file.url.parse::<Uri>().ok()?.authority()?.to_string();
        timeout(TIMEOUT, TcpStream::connect(address)).await.ok()?.ok().map(|_| Self(file))
    }
}

pub async fn check(running: Option<&RunningGateway>, config: &Config, flags: &Flags) -> Vec<Finding> {
    let Some(RunningGateway(RuntimeFile { url, settings, .. })) = running else {
        return vec![match listener::bind(config.listen()) {
            Ok(_) => GATEWAY.ok(format!(
                "No gateway is running on this data directory, and {} is free.",
                config.listen()
            )),
            Err(error) => GATEWAY
                .error(error, "If that is your gateway, give doctor its --data-dir. Otherwise set --listen."),
        }];
    };
    let mut findings = vec![if url.starts_with("https:") {
        // Its certificate is for a name, and not for this address.
        GATEWAY.ok(format!("The gateway is listening on {url}."))
    } else {
        match timeout(TIMEOUT, readiness(url)).await.unwrap_or_else(|_| Err(anyhow::anyhow!("no answer"))) {
            Ok(()) => GATEWAY.ok(format!("The gateway is ready on {url}.")),
            Err(cause) => GATEWAY.error(format!("{url}/readyz: {cause}"), "The gateway's log has the cause."),
        }
    }];
    let checked = chosen_settings(config, flags);
    for (flag, value) in settings.iter().filter(|(flag, value)| checked.get(*flag) != Some(value)) {
        findings.push(GATEWAY.warning(
            match value {
                Some(value) => format!("The gateway runs with {flag} {value}, and doctor is checking other settings."),
                None => format!("The gateway runs without {flag}, so doctor is checking other settings."),
            },
            "Give doctor the flags and the environment that `serve` has, or restart the gateway with doctor's flags.",
        ));
    }
    findings
}

async fn readiness(url: &str) -> anyhow::Result<()> {
    let request = Request::get(format!("{url}/readyz")).body(Payload::from_pieces(&[]))?;
    let reply = Client::new(tls_config(false, None)?, TIMEOUT, TIMEOUT).send(request, Reuse::Fresh).await;
    let (head, body) = reply.map_err(|error| anyhow::anyhow!(error.root_cause()))?.into_parts();
    let body = body.collect().await.map(|body| body.to_bytes()).unwrap_or_default();
    anyhow::ensure!(
        head.status.is_success(),
        crate::util::text::quoted(String::from_utf8_lossy(&body).trim())
    );
    Ok(())
}
