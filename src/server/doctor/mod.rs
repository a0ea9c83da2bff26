//! `promptgate doctor`: looks for faults in an installation, and changes nothing.

mod clock;
mod database;
mod disk;
mod finding;
mod gateway;
mod prices;
mod providers;

use std::net::SocketAddr;

use clock::Clocks;
use finding::{Check, has_error};
pub use finding::{Finding, Status};
use gateway::RunningGateway;

use super::check::validate;
use crate::auth::admin_key::{self, AdminKey};
use crate::auth::sso::{Flow, Sso};
use crate::config::{Config, Flags};
use crate::store::Store;

const CONFIG: Check<'_> = Check("config");

/// Each finding goes to `report` when it is made, because a server that does not answer takes a while. Each of
/// `models_to_call` is sent one short message.
pub async fn examine(flags: Flags, models_to_call: &[String], mut report: impl FnMut(Finding)) {
    let mut report = |findings: Vec<Finding>| findings.into_iter().for_each(&mut report);
    if let Err(error) = run_checks(flags, models_to_call, &mut report).await {
        let fix = "Correct this setting, and run doctor again. The other checks need valid settings.";
        report(vec![CONFIG.error(error, fix)]);
    }
}

async fn run_checks(
    flags: Flags,
    models_to_call: &[String],
    report: &mut impl FnMut(Vec<Finding>),
) -> anyhow::Result<()> {
    let config = &Config::load(flags.clone())?;
    let (address, upstreams) = validate(config)?;
    let (data_dir, store) = (config.data_dir()?, Store::open(config)?.without_migrations());
    let (running, mut clocks) = (RunningGateway::find(&data_dir).await, Clocks::default());

    report(vec![match &flags.location.config {
        Some(file) => CONFIG.ok(format!("{} is valid.", file.display())),
        None => CONFIG.ok("The settings are valid. There is no config file."),
    }]);
    report(match admin_key::find(&data_dir) {
        Ok(key) => access_warnings(config, address, key.as_ref()),
        Err(error) => vec![CONFIG.error(
            error,
            "Run doctor as the gateway's user. To replace the key, run `promptgate admin-key --replace`.",
        )],
    });
    report(gateway::check(running.as_ref(), config, &flags).await);
    report(disk::check(config, &data_dir, running.is_some()));
    let databases = database::check(config, &store, &mut clocks).await?;
    let is_readable = !has_error(&databases);
    report(databases);
    report(providers::check(config, &upstreams.providers, &mut clocks).await);
    for model in models_to_call {
        report(providers::call(config, &upstreams.providers, model).await);
    }
    report(Vec::from_iter(check_sso(config).await?));
    report(clocks.check());
    report(prices::check(&upstreams, is_readable.then_some(&store)).await);
    store.close().await;
    Ok(())
}

/// `serve` logs these too.
pub fn access_warnings(config: &Config, address: SocketAddr, admin_key: Option<&AdminKey>) -> Vec<Finding> {
    let (mut findings, is_loopback) = (Vec::new(), address.ip().to_canonical().is_loopback());
    if !is_loopback && config.allow_anonymous {
        findings.push(CONFIG.warning(
            format!("Anyone who can reach {address} can call models with your provider keys."),
            "Remove allow_anonymous, and give each app a key from `promptgate keys create`.",
        ));
    }
    if !is_loopback && admin_key.is_some_and(|key| key.secret.len() < admin_key::MIN_SAFE_LENGTH) {
        findings.push(CONFIG.warning(
            format!("The admin key is short enough to guess, and other machines can reach {address}."),
            format!("Set {} to the output of `openssl rand -hex 24`.", admin_key::ENV),
        ));
    }
    if is_loopback && config.public_url.as_ref().is_some_and(|url| !url.0.is_loopback()) {
        findings.push(CONFIG.warning(
            "The gateway listens on loopback, so calls through the proxy in front may need no key.",
            "Listen on another address, or have the proxy pass on the Host header and refuse other host names.",
        ));
    }
    findings
}

async fn check_sso(config: &Config) -> anyhow::Result<Option<Finding>> {
    let Some(sso) = Sso::new(config)? else { return Ok(None) };
    let flow = Flow { secret: "", redirect_url: "http://localhost/".to_owned() };
    Ok(Some(match sso.authorization_url(&flow).await {
        Ok(_) => Check("sso")
            .ok(format!("{} answers. Only a sign-in tests the client's secret.", sso.settings.issuer)),
        Err(error) => Check("sso")
            .error(error.message, "Set sso.issuer exactly as the provider's discovery document has it."),
    }))
}
