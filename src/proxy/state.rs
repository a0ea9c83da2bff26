//! What the request path holds.

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::HeaderValue;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use uuid::Uuid;

use super::cache::entries::Cache;
use super::conversations::Conversations;
use super::expand::Policy;
use super::limits::Limiter;
use super::objects::owners::Owners;
use super::stale_reasoning::StaleReasoning;
use crate::auth::{Authenticator, Secrets};
use crate::config::{Config, RecordSettings, RetrySettings, SizeLimits, Timeouts};
use crate::discovery::Discovery;
use crate::net::memory::MemoryLimit;
use crate::provider::Providers;
use crate::record::{Journal, Prices};
use crate::registry::Registry;
use crate::store::Store;
use crate::telemetry::metrics::Metrics;
use crate::telemetry::spans::Spans;

/// The settings that a reload replaces.
pub struct Upstreams {
    pub providers: Providers,
    pub prices: Prices,
    pub naming_model: Option<String>,
    /// Gateway keys and the providers' keys.
    pub secrets: Secrets,
}

pub struct Proxy {
    pub(super) authenticator: Arc<Authenticator>,
    pub(super) registry: Arc<Registry>,
    pub(super) discovery: Arc<Discovery>,
    pub(super) upstreams: Arc<ArcSwap<Upstreams>>,
    pub(super) limiter: Arc<Limiter>,
    pub(super) journal: Arc<Journal>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) spans: Option<Spans>,
    pub(super) memory: Arc<MemoryLimit>,
    /// Calls whose client left before the usage arrived.
    pub(super) detached_calls: TaskTracker,
    pub(super) conversations: Conversations,
    pub(super) stale_reasoning: StaleReasoning,
    pub(super) cache: Cache,
    pub(super) owners: Owners,
    pub(super) policy: Policy,
    pub(super) record: RecordSettings,
    pub(super) limits: SizeLimits,
    pub(super) timeouts: Timeouts,
    pub(super) retry: RetrySettings,
    /// This process's entry in the `via` header, by which it detects a request that has looped back.
    pub(super) via: HeaderValue,
    pub(super) abort_calls: CancellationToken,
    pub(super) is_tls: bool,
}

/// The services that the proxy is built from.
pub struct ProxyServices {
    pub authenticator: Arc<Authenticator>,
    pub registry: Arc<Registry>,
    pub discovery: Arc<Discovery>,
    pub upstreams: Arc<ArcSwap<Upstreams>>,
    pub limiter: Arc<Limiter>,
    pub journal: Arc<Journal>,
    pub store: Store,
    pub metrics: Arc<Metrics>,
    pub spans: Option<Spans>,
    pub memory: Arc<MemoryLimit>,
    pub detached_calls: TaskTracker,
}

impl Proxy {
    pub fn new(services: ProxyServices, config: &Config) -> anyhow::Result<Self> {
        Ok(Self {
            authenticator: services.authenticator,
            registry: services.registry,
            discovery: services.discovery,
            upstreams: services.upstreams,
            limiter: services.limiter,
            owners: Owners::new(services.store, services.journal.clone()),
            cache: Cache::new(config.cache.max_bytes),
            journal: services.journal,
            metrics: services.metrics,
            spans: services.spans,
            memory: services.memory,
            detached_calls: services.detached_calls,
            conversations: Conversations::default(),
            stale_reasoning: StaleReasoning::default(),
            policy: Policy { expand: config.expand, strict: config.strict },
            record: config.record,
            limits: config.limits,
            timeouts: config.timeouts,
            retry: config.retry,
            via: format!("1.1 promptgate-{}", &Uuid::new_v4().simple().to_string()[..12]).try_into()?,
            abort_calls: CancellationToken::new(),
            is_tls: config.tls_cert_file.is_some(),
        })
    }

    /// From now on, a call that is dropped was ended by shutdown, and is not recorded as cancelled by its client.
    pub fn begin_aborting_calls(&self) {
        self.abort_calls.cancel();
    }
}
