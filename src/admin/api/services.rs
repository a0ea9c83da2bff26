//! The gateway's services. The server builds them once, and the API, the console and the background tasks use them.

use std::sync::Arc;

use arc_swap::ArcSwap;
use uuid::Uuid;

use crate::auth::Authenticator;
use crate::config::PublicUrl;
use crate::discovery::Discovery;
use crate::domain::key::Caller;
use crate::net::memory::MemoryLimit;
use crate::proxy::{Limiter, Proxy, Upstreams};
use crate::record::Journal;
use crate::registry::Registry;
use crate::rollout::Runner;
use crate::store::Store;
use crate::telemetry::metrics::Metrics;
use crate::util::error::Result;

#[derive(Clone)]
pub struct Services {
    pub registry: Arc<Registry>,
    pub store: Store,
    pub journal: Arc<Journal>,
    pub authenticator: Arc<Authenticator>,
    pub metrics: Arc<Metrics>,
    pub limiter: Arc<Limiter>,
    pub memory: Arc<MemoryLimit>,
    pub upstreams: Arc<ArcSwap<Upstreams>>,
    pub proxy: Arc<Proxy>,
    pub discovery: Arc<Discovery>,
    pub runner: Runner,
    pub public_url: Option<Arc<PublicUrl>>,
}

pub type State = axum::extract::State<Services>;

impl Services {
    /// Resolves a filter's prompt name or UUID. A UUID need not exist, so a deleted prompt's records can be found.
    pub(super) fn prompt_id(&self, caller: &Caller, key: &str) -> Result<Uuid> {
        key.parse().or_else(|_| self.registry.catalog().find(&caller.access, key).map(|prompt| prompt.id))
    }
}
