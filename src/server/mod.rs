//! Starts everything, and stops it in the order that loses nothing.

mod banner;
mod check;
mod cors;
mod data_dir;
mod dispatch;
pub mod doctor;
mod listener;
mod logging;
mod reload;
mod runtime_file;
mod services;
mod signals;
mod socket;
mod supervisor;
mod tasks;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
pub use check::{Summary, check};
pub use data_dir::lock_and_drain_journal;
use data_dir::lock_data_dir;
use dispatch::Gateway;
use listener::Connections;
use reload::{Reloader, Tls};
pub use runtime_file::RuntimeFile;
use signals::Signals;
use tasks::{Tasks, follow_admin_key};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use crate::admin::api::{Api, Services};
use crate::admin::compat::Compat;
use crate::admin::console::{Console, Sessions};
use crate::auth::sso::Sso;
use crate::auth::{Authenticator, Throttle, admin_key};
use crate::config::{Config, Flags};
use crate::net::body::BodyLimits;
use crate::registry::LocalCopy;
use crate::store::Store;
use crate::telemetry::metrics::Metrics;
use crate::util::time::Time;

/// How long a shutdown waits for the database, once the calls have ended.
const FINAL_WRITE_TIMEOUT: Duration = Duration::from_secs(20);

/// What the demo is told, in place of the banner.
pub struct Started {
    pub url: String,
    pub admin_key: String,
    pub sign_in_url: String,
}

pub async fn serve(flags: Flags, demo: Option<oneshot::Sender<Started>>) -> anyhow::Result<()> {
    let config = Config::load(flags.clone())?;
    logging::start(config.log_format, config.log_level()?);
    let (mut signals, started) = (Signals::listen()?, Time::now());
    let hang_ups = signal(SignalKind::hangup())?;
    let (data_dir, database) = (config.data_dir()?, config.database()?);
    let tls = Tls::new(reload::tls(&config)?.into());
    let sso = Sso::new(&config)?;
    let is_first_start = !data_dir.join("snapshot.db").exists();
    let _lock = lock_data_dir(&data_dir)?;
    let listener = listener::bind(config.listen())?;
    let address = listener.local_addr()?;

    let admin_key = admin_key::find_or_create(&data_dir)?;
    let upstreams = reload::upstreams(&config, address, &admin_key.secret)?;
    let (store, local_copy) = (Store::open(&config)?, LocalCopy::new(&data_dir, &database));
    let snapshot = local_copy.first_snapshot(&store).await?;
    data_dir::check_call_store(&config, &store).await?;
    let is_loopback = address.ip().to_canonical().is_loopback();
    let authenticator = Authenticator::new(&admin_key.secret, is_loopback, config.allow_anonymous);
    let metrics = Arc::new(Metrics::new()?);
    let tasks = Tasks::new(metrics.clone());
    let services = services::build(&config, store, snapshot, authenticator, upstreams, metrics, &tasks)?;
    for warning in doctor::access_warnings(&config, address, Some(&admin_key)) {
        tracing::warn!("{} {}", warning.message, warning.fix.unwrap_or_default());
    }

    tasks.start_all(&config, &services, started);
    tasks.spawn_graceful("local_copy", &services.registry, move |registry, stop| {
        local_copy.clone().run(registry, stop)
    });
    if admin_key.file.is_some() {
        tasks.spawn("admin_key", &(services.clone(), data_dir.clone()), follow_admin_key);
    }
    let settings = runtime_file::chosen_settings(&config, &flags);
    let reloader = Reloader {
        flags,
        address,
        admin_key: admin_key.secret.clone(),
        upstreams: services.upstreams.clone(),
        metrics: services.metrics.clone(),
        tls: tls.clone(),
        hang_ups: hang_ups.into(),
    };
    tasks.spawn("reload", &Arc::new(reloader), Reloader::run);
    load_budgets(&services).await;

    let (timeout, is_tls) = (config.timeouts.client_seconds.0, tls.load().is_some());
    let limits = BodyLimits { bytes: config.limits.request_bytes, setting: "limits.request_bytes", timeout };
    let api = Arc::new(Api::new(services.clone(), limits, &tasks.background));
    let console = Console { api: api.clone(), sessions: Sessions::new(sso), is_tls, is_demo: demo.is_some() };
    let compat = Compat { api: api.clone(), tasks: tasks.background.clone() };

    let runtime_file = RuntimeFile::of(address, is_tls, &admin_key, settings);
    runtime_file.write(&data_dir)?;
    let url = runtime_file.url;
    let sign_in_path = if is_first_start { console.sessions.one_time_path()? } else { "/ui/".to_owned() };
    let public_url = config.public_url.as_ref().map_or(url.clone(), |url| url.0.to_string());
    let sign_in_url = format!("{public_url}{sign_in_path}");
    match demo {
        Some(report) => drop(report.send(Started { url, admin_key: admin_key.secret, sign_in_url })),
        None => {
            let providers = &services.upstreams.load().providers;
            banner::show(&config, address, [&url, &sign_in_url], &data_dir, &admin_key, providers);
        }
    }

    let gateway = Gateway {
        services: services.clone(),
        api,
        console,
        compat,
        supervisor: tasks.supervisor.clone(),
        cors_origins: config.cors_origins.clone(),
        throttle: Throttle::default(),
    };
    let connections = Connections::new(gateway, tls, timeout);
    tokio::select! {
        () = connections.accept(listener) => {}
        () = drain_on_signal(&connections, &tasks, &mut signals, config.timeouts.shutdown_seconds.0) => {}
    }
    services.proxy.begin_aborting_calls();
    tasks.stop_runs.cancel();
    connections.close().await;
    finish_writes(&services, &tasks, &mut signals).await?;
    RuntimeFile::remove(&data_dir);
    tracing::info!("stopped");
    Ok(())
}

/// Runs before the first call. It waits for the writer, because a crash may have left spending in the journal.
async fn load_budgets(Services { registry, journal, limiter, store, .. }: &Services) {
    if registry.keyring().all().any(|key| key.limits.has_budget()) {
        journal.wait_briefly_for_writer().await;
        if limiter.refresh(registry, store).await.is_err() {
            tracing::warn!("budgets count from zero until the database is back");
        }
    }
}

/// Waits for a signal, and then for the open calls to end.
async fn drain_on_signal(connections: &Connections, tasks: &Tasks, signals: &mut Signals, timeout: Duration) {
    signals.next().await;
    tasks.stop_runs.cancel();
    tracing::info!("shutting down when the open calls end; signal again to cut them");
    tokio::select! {
        () = connections.drain() => {}
        () = signals.next() => tracing::warn!("cutting the open calls"),
        () = tokio::time::sleep(timeout) => {
            tracing::warn!("cutting the calls that outlasted timeouts.shutdown_seconds");
        }
    }
}

async fn finish_writes(services: &Services, tasks: &Tasks, signals: &mut Signals) -> anyhow::Result<()> {
    tasks.stop_detached_calls().await;
    let finishing = async {
        tasks.stop_background().await;
        services.store.close().await;
    };
    let is_finished = tokio::select! {
        finished = tokio::time::timeout(FINAL_WRITE_TIMEOUT, finishing) => finished.is_ok(),
        () = signals.next() => false,
    };
    if !is_finished {
        tracing::warn!("not waiting for the database; what it lacks stays in the journal for the next start");
        services.journal.flush();
        services.journal.sync().context("cannot flush the journal")?;
    }
    Ok(())
}
