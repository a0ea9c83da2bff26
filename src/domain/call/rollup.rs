//! What a batch of calls adds to the hourly totals.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::record::ANY_VERSION;
use super::timing::{Timing, bucket};
use super::{Call, Outcome, Source, dollars};
use crate::util::time::Time;

/// The prompt ID that holds the durations of all of a project's calls, under `ANY_VERSION`.
pub const ANY_PROMPT: Uuid = Uuid::nil();

/// An empty text with a real address. The C library is many times slower to compare `""`, whose address is not mapped.
const NONE: &str = " ".split_at(0).0;

/// Shortens a client's text for use in a rollup's key. PostgreSQL refuses an index entry over 2,704 bytes.
pub fn rollup_key_text(text: &str) -> &str {
    &text[..text.floor_char_boundary(400)]
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    pub call_count: i64,
    pub error_count: i64,
    pub input_tokens: i64,
    pub output_tokens: i64,
    pub cached_input_tokens: i64,
    pub cache_write_tokens: i64,
    pub reasoning_tokens: i64,
    /// How many of the calls `cost` covers.
    pub priced_count: i64,
    pub cost: i64,
}

impl Totals {
    pub fn of(call: &Call) -> Self {
        let usage = call.usage.unwrap_or_default();
        Self {
            call_count: 1,
            error_count: call.outcome.is_failure().into(),
            input_tokens: usage.input.into(),
            output_tokens: usage.output.into(),
            cached_input_tokens: usage.cached_input.into(),
            cache_write_tokens: usage.cache_write.into(),
            reasoning_tokens: usage.reasoning.into(),
            priced_count: call.cost.is_some().into(),
            cost: call.cost.unwrap_or(0),
        }
    }

    pub fn add(&mut self, mut other: Self) {
        for (field, value) in self.fields().into_iter().zip(other.fields()) {
            *field = field.saturating_add(*value);
        }
    }

    pub fn times(mut self, factor: i64) -> Self {
        self.fields().into_iter().for_each(|field| *field = field.saturating_mul(factor));
        self
    }

    fn fields(&mut self) -> [&mut i64; 9] {
        [
            &mut self.call_count,
            &mut self.error_count,
            &mut self.input_tokens,
            &mut self.output_tokens,
            &mut self.cached_input_tokens,
            &mut self.cache_write_tokens,
            &mut self.reasoning_tokens,
            &mut self.priced_count,
            &mut self.cost,
        ]
    }
}

/// `Totals` as the API shows them.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
#[schema(as = Totals)]
pub struct TotalsView {
    pub call_count: i64,
    pub error_count: i64,
    pub input_tokens: i64,
    pub output_tokens: i64,
    pub cached_input_tokens: i64,
    pub cache_write_tokens: i64,
    pub reasoning_tokens: i64,
    pub total_tokens: i64,
    /// How many of the calls `total_cost` covers.
    pub priced_count: i64,
    /// In US dollars. Null if no call has a price, because an unknown cost is not zero.
    pub total_cost: Option<f64>,
}

impl From<Totals> for TotalsView {
    fn from(totals: Totals) -> Self {
        Self {
            call_count: totals.call_count,
            error_count: totals.error_count,
            input_tokens: totals.input_tokens,
            output_tokens: totals.output_tokens,
            cached_input_tokens: totals.cached_input_tokens,
            cache_write_tokens: totals.cache_write_tokens,
            reasoning_tokens: totals.reasoning_tokens,
            total_tokens: totals.input_tokens + totals.output_tokens,
            priced_count: totals.priced_count,
            total_cost: (totals.priced_count > 0 || totals.call_count == 0).then(|| dollars(totals.cost)),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct UsageKey<'a> {
    pub source: Source,
    pub project: &'a str,
    pub hour: Time,
    pub key: &'a str,
    pub agent: &'a str,
    pub endpoint: &'a str,
    pub provider: &'a str,
    pub model: &'a str,
    pub outcome: Outcome,
    pub prompt_name: &'a str,
    pub prompt_version: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct UserKey<'a> {
    pub source: Source,
    pub project: &'a str,
    pub day: Time,
    pub user: &'a str,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct VersionKey<'a> {
    pub prompt_id: Uuid,
    pub project: &'a str,
    pub hour: Time,
    pub version: u32,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct ClusterKey<'a> {
    pub project: &'a str,
    pub fingerprint: &'a str,
    pub hour: Time,
    pub agent: &'a str,
    pub model: &'a str,
}

/// When a cluster's calls were made, and how many there were.
#[derive(Debug)]
pub struct ClusterActivity<'a> {
    pub prompt_hash: &'a str,
    pub first_seen: Time,
    pub last_seen: Time,
    pub call_count: i64,
}

#[derive(Debug, Default)]
pub struct Rollups<'a> {
    pub usage: HashMap<UsageKey<'a>, Totals>,
    pub users: HashMap<UserKey<'a>, Totals>,
    pub versions: HashMap<VersionKey<'a>, Totals>,
    /// Counts by histogram bucket. A prompt's counts are the sum of its versions' counts.
    pub timings: HashMap<(VersionKey<'a>, Timing, i64), i64>,
    pub clusters: HashMap<ClusterKey<'a>, Totals>,
    /// By day and key.
    pub key_spend: HashMap<(Time, Uuid), i64>,
    /// By project and fingerprint.
    pub cluster_activity: HashMap<(&'a str, &'a str), ClusterActivity<'a>>,
}

impl<'a> Rollups<'a> {
    pub fn daily_usage(&self) -> HashMap<UsageKey<'a>, Totals> {
        let mut daily = HashMap::<_, Totals>::default();
        for (key, totals) in &self.usage {
            daily.entry(UsageKey { hour: key.hour.day(), ..*key }).or_default().add(*totals);
        }
        daily
    }

    pub fn daily_timings(&self) -> HashMap<(VersionKey<'a>, Timing, i64), i64> {
        let mut daily = HashMap::default();
        for ((key, timing, bucket), count) in &self.timings {
            *daily.entry((VersionKey { hour: key.hour.day(), ..*key }, *timing, *bucket)).or_default() +=
                count;
        }
        daily
    }

    pub fn add(&mut self, call: &'a Call) {
        self.count(call, 1);
        if let (Some(cluster), []) = (&call.cluster, &call.prompts[..]) {
            let (at, prompt_hash) = (call.started_at(), call.prompt_hash.as_deref().unwrap_or_default());
            let first = ClusterActivity { prompt_hash, first_seen: at, last_seen: at, call_count: 0 };
            let activity = self.cluster_activity.entry((&call.project, cluster)).or_insert(first);
            (activity.first_seen, activity.last_seen) =
                (activity.first_seen.min(at), activity.last_seen.max(at));
            activity.call_count += 1;
        }
    }

    /// Removes a stored call from the totals, so that it can be added again after it is linked.
    pub fn subtract(&mut self, call: &'a Call) {
        self.count(call, -1);
    }

    /// For a stored call whose usage or cost has changed.
    pub fn replace(&mut self, old: &'a Call, new: &'a Call) {
        self.count(old, -1);
        self.count(new, 1);
    }

    fn count(&mut self, call: &'a Call, sign: i64) {
        let (project, hour, totals) =
            (&*call.project, call.started_at().hour(), Totals::of(call).times(sign));
        let [key, agent, provider, model] = [&call.key, &call.agent, &call.provider, &call.model]
            .map(|text| text.as_deref().map_or(NONE, rollup_key_text));
        let (prompt_name, prompt_version) =
            call.prompts.first().map_or((NONE, 0), |prompt| (&prompt.name, prompt.version));
        let usage = UsageKey {
            source: call.source,
            project,
            hour,
            key,
            agent,
            endpoint: &call.endpoint,
            provider,
            model,
            outcome: call.outcome,
            prompt_name,
            prompt_version,
        };
        self.usage.entry(usage).or_default().add(totals);
        if let Some(user) = call.user.as_deref().filter(|user| !user.is_empty()) {
            self.users
                .entry(UserKey { source: call.source, project, day: hour.day(), user })
                .or_default()
                .add(totals);
        }
        if let Some((key_id, cost)) = call.key_id.zip(call.cost) {
            let spent = self.key_spend.entry((hour.day(), key_id)).or_default();
            *spent = spent.saturating_add(cost.saturating_mul(sign));
        }
        if call.source != Source::Proxy {
            return;
        }

        for (prompt_id, version) in call.versions() {
            self.versions.entry(VersionKey { prompt_id, project, hour, version }).or_default().add(totals);
        }
        for (timing, bucket) in call.timings().map(|(timing, duration)| (timing, bucket(duration))) {
            for (prompt_id, version) in call
                .versions()
                .filter(|(_, version)| *version != ANY_VERSION)
                .chain([(ANY_PROMPT, ANY_VERSION)])
            {
                *self
                    .timings
                    .entry((VersionKey { prompt_id, project, hour, version }, timing, bucket))
                    .or_default() += sign;
            }
        }

        if let (Some(fingerprint), []) = (&call.cluster, &call.prompts[..]) {
            self.clusters
                .entry(ClusterKey { project, fingerprint, hour, agent, model })
                .or_default()
                .add(totals);
        }
    }
}
