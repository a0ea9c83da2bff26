//! Providers and their health.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::util::time::Time;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ProviderView {
    pub name: String,
    /// Only admins get it.
    pub base_url: Option<String>,
    pub is_default: bool,
    /// Whether the gateway has a key for it. If not, each caller sends their own.
    pub has_key: bool,
    pub status: ProviderStatus,
    pub attempt_count: usize,
    /// Attempts that got no reply, a 5xx, or a 401, 402, 403, 408 or 429.
    pub failure_count: usize,
    pub cool_downs: Vec<CoolDown>,
    /// The newest of the last day, of any kind.
    pub recent_errors: Vec<ProviderError>,
}

/// `failing` if its last 3 attempts failed, `degraded` if its last one or 2 of its last 20 did, and `idle` with no attempt in the last hour.
#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum ProviderStatus {
    Healthy,
    Degraded,
    Failing,
    Idle,
}

/// An alias tries this target last, because it kept failing.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct CoolDown {
    pub alias: String,
    pub target: String,
    pub until: Time,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ProviderError {
    pub call_id: Uuid,
    pub started_at: Time,
    pub model: Option<String>,
    /// Null if there was no reply.
    pub status: Option<u16>,
    pub error_code: Option<String>,
}
