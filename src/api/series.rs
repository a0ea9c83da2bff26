//! Figures over time, for charts.

use std::collections::{BTreeMap, HashMap};

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::extract::{Path, Query};
use super::figures::{Figures, Tally};
use super::{Services, State};
use crate::access::Caller;
use crate::call::{ANY_PROMPT, ANY_VERSION, Totals};
use crate::error::Result;
use crate::prompt::Project;
use crate::statistics::Moments;
use crate::store::{CallFilter, Slot, Span};
use crate::time::{DAY_MS, HOUR_MS, Time};

/// The rollups are by the hour, so an hour's own figures come from its calls.
const MAX_CALLS: u32 = 5000;

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Length {
    Hour,
    Day,
    Week,
    #[default]
    Month,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Period {
    #[param(inline)]
    period: Length,
}

#[derive(Serialize, ToSchema)]
pub struct Series {
    from: Time,
    to: Time,
    step_seconds: i64,
    /// Whether the hour had more than 5,000 calls, of which these are the newest.
    truncated: bool,
    totals: Figures,
    /// Those that have calls, newest first.
    versions: Vec<Point>,
    /// A step with no calls has none.
    points: Vec<Point>,
}

#[derive(Serialize, ToSchema)]
struct Point {
    /// The start of its step.
    time: Time,
    /// Null in a project's series.
    version: Option<u32>,
    #[serde(flatten)]
    figures: Figures,
}

struct Tallies {
    from: Time,
    step_ms: i64,
    is_truncated: bool,
    steps: BTreeMap<Slot, Tally>,
    whole: BTreeMap<u32, Tally>,
}

/// Gives each version's figures, step by step.
#[utoipa::path(get, path = "/prompts/{prompt}/metrics/series", params(Period), responses((status = 200, body = Series)))]
pub async fn get_prompt_series(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(query): Query<Period>,
) -> Result<Json<Series>> {
    let prompt_id = services.registry.snapshot().find(&caller.sight, &key)?.id;
    series(&services, caller.project(), prompt_id, query.period).await.map(Json)
}

/// Gives the figures of all the project's calls, step by step.
#[utoipa::path(get, path = "/usage/series", params(Period), responses((status = 200, body = Series)))]
pub async fn get_usage_series(
    services: State,
    caller: Caller,
    Query(query): Query<Period>,
) -> Result<Json<Series>> {
    series(&services, caller.project(), ANY_PROMPT, query.period).await.map(Json)
}

async fn series(services: &Services, project: &Project, prompt_id: Uuid, length: Length) -> Result<Series> {
    services.journal.settle().await;
    let now = Time::now();
    let span = |step_ms: i64, steps: i64| Span {
        project,
        prompt_id,
        step_ms,
        from: Time(now.floor(step_ms).0 - (steps - 1) * step_ms),
    };
    let Tallies { from, step_ms, is_truncated, steps, mut whole } = match length {
        Length::Hour => of_calls(services, project, prompt_id, now).await?,
        Length::Day => of_rollups(services, span(HOUR_MS, 24)).await?,
        Length::Week => of_rollups(services, span(DAY_MS, 7)).await?,
        Length::Month => of_rollups(services, span(DAY_MS, 30)).await?,
    };
    let point = |((time, version), tally): (Slot, Tally)| Point {
        time,
        version: Some(version).filter(|own| *own != ANY_VERSION),
        figures: tally.into(),
    };
    let is_shown = |((_, version), _): &(Slot, Tally)| (*version == ANY_VERSION) == (prompt_id == ANY_PROMPT);
    Ok(Series {
        from,
        to: Time(now.floor(step_ms).0 + step_ms),
        step_seconds: step_ms / 1000,
        truncated: is_truncated,
        totals: whole.remove(&ANY_VERSION).unwrap_or_default().into(),
        versions: whole.into_iter().rev().map(|(version, tally)| point(((from, version), tally))).collect(),
        points: steps.into_iter().filter(is_shown).map(point).collect(),
    })
}

impl Tallies {
    fn new(from: Time, step_ms: i64, is_truncated: bool) -> Self {
        Self {
            from: from.floor(step_ms),
            step_ms,
            is_truncated,
            steps: BTreeMap::new(),
            whole: BTreeMap::new(),
        }
    }

    fn add(&mut self, (time, version): Slot, add: impl Fn(&mut Tally)) {
        add(self.steps.entry((time.floor(self.step_ms), version)).or_default());
        add(self.whole.entry(version).or_default());
    }
}

async fn of_rollups(services: &Services, span: Span<'_>) -> Result<Tallies> {
    let (store, mut tallies) = (&services.store, Tallies::new(span.from, span.step_ms, false));
    for (slot, totals) in store.totals_by_step(span).await? {
        tallies.add(slot, |tally| tally.totals.add(totals));
    }
    for ((time, version), timing, bucket, count) in store.timings_by_step(span).await? {
        for version in [version].into_iter().chain((version != ANY_VERSION).then_some(ANY_VERSION)) {
            tallies.add((time, version), |tally| tally.histogram(timing).add(bucket, count));
        }
    }
    for own in store.score_rollups(span.project, span.prompt_id, span.from).await? {
        tallies.add((own.hour, own.version), |tally| tally.add_score(&own.name, own.moments));
    }
    Ok(tallies)
}

/// It starts at the hour's first call, in steps that suit how long ago that was.
async fn of_calls(services: &Services, project: &Project, prompt_id: Uuid, now: Time) -> Result<Tallies> {
    let only = Some(prompt_id).filter(|id| *id != ANY_PROMPT);
    let filter = CallFilter { prompt_id: only, from: Some(Time(now.0 - HOUR_MS)), ..CallFilter::default() };
    let calls = services.store.calls(project, &filter, MAX_CALLS).await?;
    let first =
        calls.last().map_or(Time(now.0 - HOUR_MS), |call| call.started_at()).min(Time(now.0 - 60_000));
    let step_ms = [5000, 15_000].into_iter().find(|step| now.0 - first.0 <= 60 * step).unwrap_or(60_000);
    let (mut tallies, mut scores) =
        (Tallies::new(first, step_ms, calls.len() == MAX_CALLS as usize), HashMap::<_, Vec<_>>::new());
    if let Some(prompt_id) = only {
        for score in services.store.scores_since(project, prompt_id, first).await? {
            scores.entry(score.call_id).or_default().push(score);
        }
    }
    for call in &calls {
        for (_, version) in
            call.versions().chain([(ANY_PROMPT, ANY_VERSION)]).filter(|(id, _)| *id == prompt_id)
        {
            tallies.add((call.started_at(), version), |tally| {
                tally.totals.add(Totals::of(call));
                call.timings().for_each(|(timing, duration)| tally.histogram(timing).add_duration(duration));
                scores
                    .get(&call.id)
                    .into_iter()
                    .flatten()
                    .for_each(|own| tally.add_score(&own.name, Moments::of(own.value)));
            });
        }
    }
    Ok(tallies)
}
