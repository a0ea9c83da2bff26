//! The record of one call, with no I/O. The journal stores these types by name and by position, so see
//! `record/journal/packed_call.rs` before changing one.

mod bodies;
mod replay;
mod rollup;
mod samples;
mod timing;

pub use bodies::{Bodies, Capture, MAX_BODY_BYTES};
pub use replay::{Progress, Replay, ReplayStatus, Sums};
pub use rollup::{ANY_PROMPT, ANY_VERSION, Rollups, ShownTotals, Totals, VersionKey, as_key};
pub use samples::{ALL_TIME, Samples, Score};
use serde::{Deserialize, Serialize};
pub use timing::{Histogram, Percentiles, Timing};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::prompt::{Label, Name, Project, Used};
use crate::time::Time;
use crate::wire::request::Author;
use crate::wire::usage::Usage;

/// nginx's status for a client that left before there was a reply.
pub const CLIENT_LEFT: u16 = 499;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Call {
    /// A UUIDv7, which holds the time at which the call started.
    pub id: Uuid,
    pub source: Source,
    pub project: Project,
    pub key: Option<String>,
    /// For the key's budget alone.
    pub key_id: Option<Uuid>,
    pub agent: Option<String>,
    pub user: Option<String>,
    pub session: Option<String>,
    pub endpoint: String,
    pub provider: Option<String>,
    pub model: Option<String>,
    pub stream: bool,
    pub status: u16,
    pub outcome: Outcome,
    pub error_code: Option<String>,
    pub attempts: Vec<Attempt>,
    pub latency_us: i64,
    pub ttft_us: Option<i64>,
    pub usage: Option<Usage>,
    pub usage_source: UsageSource,
    /// Billionths of a US dollar.
    pub cost: Option<i64>,
    pub prompt_hash: Option<String>,
    pub fingerprint: Option<String>,
    /// The writer sets it. It stays valid, though the cluster may come to be listed under another.
    #[serde(skip)]
    pub cluster: Option<String>,
    /// The block that has its bodies, which the writer also sets.
    #[serde(skip)]
    pub bodies_in: Option<Uuid>,
    /// For discovery alone.
    pub sighting: Option<Sighting>,
    /// The first is the call's own prompt.
    pub prompts: Vec<PromptUse>,
}

impl Call {
    pub fn started_at(&self) -> Time {
        Time::of_id(self.id)
    }

    pub fn is_token_count(&self) -> bool {
        self.endpoint.ends_with("_tokens")
    }

    /// It counts once for each version, and once for each prompt as `ANY_VERSION`, however often it used them.
    pub fn versions(&self) -> impl Iterator<Item = (Uuid, u32)> {
        self.prompts.iter().enumerate().flat_map(|(index, own)| {
            let earlier = || self.prompts[..index].iter().filter(|other| other.id == own.id);
            let is_new = [earlier().all(|other| other.version != own.version), earlier().next().is_none()];
            let versions = [own.version, ANY_VERSION].into_iter().zip(is_new);
            versions.filter(|(_, is_new)| *is_new).map(|(version, _)| (own.id, version))
        })
    }

    /// The durations that say how fast a version is. A quick refusal, or a count of tokens, does not.
    pub fn timings(&self) -> impl Iterator<Item = (Timing, i64)> {
        let is_telling = self.outcome == Outcome::Ok && !self.is_token_count();
        let ttft = self.ttft_us.map(|ttft| (Timing::Ttft, ttft));
        [(Timing::Latency, self.latency_us)].into_iter().chain(ttft).filter(move |_| is_telling)
    }

    /// No call that started at `time` or later has a lower ID.
    pub fn first_id_at(time: Time) -> Uuid {
        Uuid::from_u128((time.0.clamp(0, (1 << 48) - 1) as u128) << 80)
    }
}

pub fn dollars(cost: i64) -> f64 {
    cost as f64 / 1e9
}

pub fn milliseconds(microseconds: i64) -> f64 {
    microseconds as f64 / 1e3
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    #[default]
    Ok,
    /// The provider refused, failed or could not be reached.
    Error,
    /// The client left.
    Cancelled,
    /// The reply stopped before its end.
    Truncated,
    /// The gateway refused it, and forwarded nothing.
    Rejected,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Error => "error",
            Self::Cancelled => "cancelled",
            Self::Truncated => "truncated",
            Self::Rejected => "rejected",
        }
    }

    pub fn is_failure(self) -> bool {
        !matches!(self, Self::Ok | Self::Cancelled)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum UsageSource {
    Provider,
    Estimated,
    #[default]
    None,
}

/// Only `proxy` calls count in prompts' figures, discovery and Prometheus.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    #[default]
    Proxy,
    Playground,
    Replay,
}

/// What a call that names no prompt says beside its instruction text.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Sighting {
    pub author: Author,
    /// The messages in the request.
    pub turns: u32,
    /// The model as it was asked for, and the parameters, as a JSON object.
    pub parameters: Option<String>,
}

/// Stands for the middle of an instruction text that is too long to keep. It is short, so that inside a long
/// value it is taken for a part of that.
pub const CUT_MARK: &str = "\u{27e6}cut\u{27e7}";

/// One request to one provider.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct Attempt {
    pub provider: String,
    pub model: Option<String>,
    /// None where no reply came.
    pub status: Option<u16>,
    pub error_code: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct PromptUse {
    pub id: Uuid,
    /// As it was at the time.
    pub name: Name,
    pub version: u32,
    pub label: Option<Label>,
    pub link: Link,
    /// The label event of the split that chose the version.
    #[serde(default)]
    pub split: Option<Uuid>,
}

impl PromptUse {
    pub fn new(used: &Used, link: Link) -> Self {
        Self {
            id: used.prompt.id,
            name: used.prompt.name.clone(),
            version: used.version.number,
            label: used.label.clone(),
            link,
            split: used.split,
        }
    }
}

/// How a call came to be tied to a version.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Link {
    Id,
    Reference,
    Content,
    Template,
}

/// A call and what is kept beside it, on its way to the database.
#[derive(Debug, Clone, Default)]
pub struct Record {
    pub call: Call,
    /// Encoded [`Bodies`], or nothing.
    pub bodies: bytes::Bytes,
    /// The instruction text of an unregistered call, or nothing.
    pub sample: bytes::Bytes,
}
