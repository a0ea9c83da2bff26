//! Metrics for each version of a prompt.

use std::collections::{BTreeMap, HashMap};

use axum::Json;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::{Path, Query};
use super::services::State;
use super::views::{CallMetrics, Days, PromptMetrics, VersionMetrics};
use crate::domain::call::{ANY_VERSION, Histogram, Timing, Totals};
use crate::domain::key::Caller;
use crate::domain::statistics::Moments;
use crate::util::error::Result;

#[derive(Default)]
pub struct MetricsAccumulator {
    pub totals: Totals,
    latency: Histogram,
    ttft: Histogram,
    scores: BTreeMap<String, Moments>,
}

impl MetricsAccumulator {
    pub fn histogram(&mut self, timing: Timing) -> &mut Histogram {
        if timing == Timing::Latency { &mut self.latency } else { &mut self.ttft }
    }

    pub fn add_score(&mut self, name: &str, moments: Moments) {
        self.scores.entry(name.to_owned()).or_default().add(moments);
    }
}

impl From<MetricsAccumulator> for CallMetrics {
    fn from(accumulator: MetricsAccumulator) -> Self {
        Self {
            totals: accumulator.totals.into(),
            latency_ms: accumulator.latency.percentiles(),
            ttft_ms: accumulator.ttft.percentiles(),
            scores: accumulator
                .scores
                .into_iter()
                .filter_map(|(name, moments)| Some((name, moments.summary()?)))
                .collect(),
        }
    }
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Period {
    days: Days,
}

/// Gives the calls, errors, tokens, cost, latency and scores of each version of a prompt.
#[utoipa::path(get, path = "/prompts/{prompt}/metrics", params(Period), responses((status = 200, body = PromptMetrics)))]
pub async fn get_prompt_metrics(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(period): Query<Period>,
) -> Result<Json<PromptMetrics>> {
    let (prompt, since) =
        (services.registry.catalog().find(&caller.access, &key)?.clone(), period.days.ago());
    services.journal.wait_briefly_for_writer().await;
    let mut by_version = HashMap::<u32, MetricsAccumulator>::new();
    for (version, totals) in services.store.version_totals(caller.project(), prompt.id, since).await? {
        by_version.entry(version).or_default().totals = totals;
    }
    for (version, timing, bucket, count) in
        services.store.version_timings(caller.project(), prompt.id, since).await?
    {
        for version in [version, ANY_VERSION] {
            by_version.entry(version).or_default().histogram(timing).add(bucket, count);
        }
    }
    for rollup in services.store.score_rollups(caller.project(), prompt.id, since).await? {
        by_version.entry(rollup.version).or_default().add_score(&rollup.name, rollup.moments);
    }
    let all = by_version.remove(&ANY_VERSION).unwrap_or_default();
    let versions = prompt.versions.iter().rev().map(|version| VersionMetrics {
        version: version.number,
        content_hash: version.content_hash,
        labels: prompt.labels_of(version.number),
        metrics: by_version.remove(&version.number).unwrap_or_default().into(),
    });
    Ok(Json(PromptMetrics {
        prompt_id: prompt.id,
        prompt_name: prompt.name.clone(),
        days: period.days,
        totals: all.into(),
        versions: versions.collect(),
    }))
}
