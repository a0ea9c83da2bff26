//! The record of one call. The journal stores these types by name and by position, so read
//! `record/journal/packed_call.rs` before you change one.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::timing::Timing;
use crate::domain::prompt::{Assignment, Label, Name, Project, SelectedVersion, VersionChoice};
use crate::util::digest::short_hash;
use crate::util::error::{Error, Result};
use crate::util::time::Time;
use crate::wire::request::Author;
use crate::wire::usage::Usage;

/// nginx's status for a client that left before there was a reply.
pub const CLIENT_LEFT: u16 = 499;
/// The version number that holds a prompt's totals. A call counts once there, however many versions it used.
pub const ANY_VERSION: u32 = 0;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Call {
    /// A UUIDv7, which holds the time at which the call started.
    pub id: Uuid,
    pub source: Source,
    pub project: Project,
    pub key: Option<String>,
    /// Used only for the key's budget.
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
    pub attempts: Vec<AttemptRecord>,
    pub latency_us: i64,
    pub ttft_us: Option<i64>,
    pub usage: Option<Usage>,
    pub usage_source: UsageSource,
    /// Billionths of a US dollar.
    pub cost: Option<i64>,
    pub prompt_hash: Option<String>,
    pub fingerprint: Option<String>,
    /// Set by the writer. It stays valid even if the cluster is later merged into another.
    #[serde(skip)]
    pub cluster: Option<String>,
    /// The block that holds the call's bodies. Set by the writer.
    #[serde(skip)]
    pub body_block_id: Option<Uuid>,
    /// Set if the call names no prompt. Only discovery uses it.
    #[serde(rename = "sighting")]
    pub unlinked: Option<UnlinkedCall>,
    /// The first is the prompt that the call named. The others are nested or later ones.
    pub prompts: Vec<PromptUse>,
    /// The names of the variables that the caller sent, one on each line. None if they are not known.
    pub variables: Option<String>,
    /// Set if a split assigned the call by its conversation.
    pub conversation: Option<i64>,
    /// Set if the call started a background response or a batch, or fetched its results. Only the writer uses it.
    pub job: Option<JobLink>,
    /// Whether the reply came from the gateway's cache.
    pub cached: bool,
    /// What the provider made and keeps. Only the writer uses it.
    pub created_objects: Option<Box<CreatedObjects>>,
}

impl Call {
    pub fn started_at(&self) -> Time {
        Time::of_id(self.id)
    }

    pub fn ended_at(&self) -> Time {
        Time(self.started_at().0.saturating_add(self.latency_us / 1000))
    }

    pub fn is_token_count(&self) -> bool {
        self.endpoint.ends_with("_tokens") || self.endpoint.ends_with(":countTokens")
    }

    /// Identifies the session, user or conversation that a split assigned. A guard counts these, and not calls.
    pub fn assignment_unit(&self) -> i64 {
        let hash = match VersionChoice::for_end_user(self.session.as_deref(), self.user.as_deref()).assignment
        {
            Assignment::Sticky(id) => short_hash(&[id]),
            _ => self.id.as_u64_pair().1,
        };
        self.conversation.unwrap_or(hash.cast_signed())
    }

    /// Each version that the call used, once. Each prompt also appears once with `ANY_VERSION`.
    pub fn versions(&self) -> impl Iterator<Item = (Uuid, u32)> {
        self.prompts.iter().enumerate().flat_map(|(index, prompt)| {
            let earlier = || self.prompts[..index].iter().filter(|other| other.id == prompt.id);
            let is_new = [earlier().all(|other| other.version != prompt.version), earlier().next().is_none()];
            let versions = [prompt.version, ANY_VERSION].into_iter().zip(is_new);
            versions.filter(|(_, is_new)| *is_new).map(|(version, _)| (prompt.id, version))
        })
    }

    /// The durations that count towards a version's speed. Failed calls, token counts and cached replies have none.
    pub fn timings(&self) -> impl Iterator<Item = (Timing, i64)> {
        let is_timed = self.outcome == Outcome::Ok && !self.is_token_count() && !self.cached;
        let ttft = self.ttft_us.map(|ttft| (Timing::Ttft, ttft));
        [(Timing::Latency, self.latency_us)].into_iter().chain(ttft).filter(move |_| is_timed)
    }

    /// No call that started at `time` or later has a lower ID.
    pub fn first_id_at(time: Time) -> Uuid {
        Uuid::from_u128((time.0.clamp(0, (1 << 48) - 1) as u128) << 80)
    }
}

pub fn dollars(cost: i64) -> f64 {
    cost as f64 / 1e9
}

/// A limit that a request gives in dollars, as billionths of a dollar.
pub fn cost_limit(field: &str, dollars: Option<f64>) -> Result<Option<i64>> {
    if dollars.is_some_and(|dollars| !(0.0..=1e6).contains(&dollars)) {
        return Err(Error::invalid(format!("`{field}` must be from 0 to 1,000,000 US dollars.")));
    }
    Ok(dollars.map(|dollars| (dollars * 1e9).round() as i64))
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

/// Only `proxy` calls count in prompts' metrics, discovery and Prometheus.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    #[default]
    Proxy,
    Playground,
    Replay,
    Experiment,
    /// A judge's call, for an experiment or for a live call.
    Judge,
}

impl Source {
    /// Whether the call is one of many that the gateway makes by itself.
    pub fn is_run(self) -> bool {
        matches!(self, Self::Replay | Self::Experiment | Self::Judge)
    }
}

/// Links the calls that are about one job, so that the job is charged once, to the call that started it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct JobLink {
    /// Hashes of the provider's name with each ID that the job has there.
    pub ids: Vec<i64>,
    pub is_start: bool,
    pub precision: Precision,
    /// The percentage of the standard price that the job's request asked for. Its reply does not say.
    pub price_percent: u32,
}

/// Objects such as stored responses and files.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CreatedObjects {
    /// A hash of each ID.
    pub ids: Vec<i64>,
    pub key_hash: Option<i64>,
    /// Whether the provider deletes them by itself, as it does responses.
    pub expires: bool,
}

/// Where an object is, and who made it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ObjectOwner {
    /// Hashes of the names.
    pub provider: i64,
    pub project: i64,
    /// Stands for the caller's key for the provider, if the object was made with one.
    pub key_hash: Option<i64>,
}

impl ObjectOwner {
    pub fn of(call: &Call, key_hash: Option<i64>) -> Self {
        let provider = Self::hash(call.provider.as_deref().unwrap_or_default());
        Self { provider, project: Self::hash(&call.project), key_hash }
    }

    /// For a name or an ID.
    pub fn hash(text: &str) -> i64 {
        short_hash(&[text.as_bytes()]).cast_signed()
    }
}

/// How well a call knows what its job used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Precision {
    Estimate,
    /// Some of a batch's results.
    Partial,
    /// A batch's totals do not show which of its requests reached a higher price tier.
    Totals,
    Exact,
}

/// What discovery needs from a call that names no prompt, apart from its instruction text.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct UnlinkedCall {
    pub author: Author,
    /// The number of messages in the request.
    pub turns: u32,
    /// The requested model and parameters, as a JSON object.
    pub parameters: Option<String>,
}

/// One request to one provider.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[schema(as = Attempt)]
pub struct AttemptRecord {
    pub provider: String,
    pub model: Option<String>,
    /// Null if there was no reply.
    pub status: Option<u16>,
    pub error_code: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct PromptUse {
    pub id: Uuid,
    /// The prompt's name at the time of the call.
    pub name: Name,
    pub version: u32,
    pub label: Option<Label>,
    pub link: LinkMethod,
    /// The label event of the split that chose the version.
    #[serde(default)]
    pub split: Option<Uuid>,
    /// For an intercepted call, the version whose text the app sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub matched_version: Option<u32>,
}

impl PromptUse {
    pub fn new(selected: &SelectedVersion, link: LinkMethod) -> Self {
        Self {
            id: selected.prompt.id,
            name: selected.prompt.name.clone(),
            version: selected.version.number,
            label: selected.label.clone(),
            link,
            split: selected.split,
            matched_version: None,
        }
    }
}

/// How a call was linked to a version.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Link)]
pub enum LinkMethod {
    Id,
    Reference,
    Content,
    Template,
    Intercept,
}

/// A call with its bodies, on its way to the database.
#[derive(Debug, Clone, Default)]
pub struct CallRecord {
    pub call: Call,
    /// Encoded `Bodies`, or empty.
    pub bodies: bytes::Bytes,
    /// The encoded `CallText` of a call that names no prompt, or empty.
    pub instruction_text: bytes::Bytes,
}
