//! Builds the services, each from the ones before it.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::data_dir::open_journal;
use super::reload::configured_models;
use super::tasks::Tasks;
use crate::admin::api::Services;
use crate::auth::Authenticator;
use crate::config::Config;
use crate::discovery::Discovery;
use crate::net::memory::MemoryLimit;
use crate::proxy::{Limiter, Proxy, ProxyServices, Upstreams};
use crate::registry::Registry;
use crate::rollout::Runner;
use crate::store::{Snapshot, Store};
use crate::telemetry::metrics::Metrics;
use crate::telemetry::spans::{Exporter, Spans};

pub fn build(
    config: &Config,
    store: Store,
    snapshot: Snapshot,
    authenticator: Authenticator,
    upstreams: Upstreams,
    metrics: Arc<Metrics>,
    tasks: &Tasks,
) -> anyhow::Result<Services> {
    metrics.add_models(configured_models(config, &upstreams));
    let journal = open_journal(config, &store, metrics.clone())?;
    let registry = Arc::new(Registry::new(store.clone(), snapshot, config));
    let (authenticator, upstreams) = (Arc::new(authenticator), Arc::new(ArcSwap::from_pointee(upstreams)));
    let (limiter, memory) = (Arc::<Limiter>::default(), MemoryLimit::new(config.limits.in_flight_bytes));
    let spans = Spans::new(config, metrics.spans_dropped.clone())?.map(|(spans, exporter)| {
        tasks.spawn_graceful("spans", &Arc::new(exporter), Exporter::run);
        spans
    });
    let discovery = Discovery::new(registry.clone());
    let proxy_services = ProxyServices {
        discovery: discovery.clone(),
        authenticator: authenticator.clone(),
        registry: registry.clone(),
        upstreams: upstreams.clone(),
        limiter: limiter.clone(),
        journal: journal.clone(),
        store: store.clone(),
        metrics: metrics.clone(),
        memory: memory.clone(),
        detached_calls: tasks.detached_calls.clone(),
        spans,
    };
    let proxy = Arc::new(Proxy::new(proxy_services, config)?);
    let runner = Runner {
        authenticator: authenticator.clone(),
        metrics: metrics.clone(),
        records_bodies: config.record.bodies,
        proxy: proxy.clone(),
        discovery: discovery.clone(),
        registry: registry.clone(),
        upstreams: upstreams.clone(),
        journal: journal.clone(),
        store: store.clone(),
        tasks: tasks.detached_calls.clone(),
        stop: tasks.stop_runs.clone(),
        replay_slots: Default::default(),
        experiment_slots: Default::default(),
    };
    Ok(Services {
        registry,
        store,
        journal,
        authenticator,
        metrics,
        limiter,
        memory,
        upstreams,
        proxy,
        discovery,
        runner,
        public_url: config.public_url.clone().map(Arc::new),
    })
}
