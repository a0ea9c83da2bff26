//! The series of each prompt version. Every call adds to several, so they are looked up together.

use std::sync::OnceLock;

use dashmap::DashMap;
use foldhash::fast::RandomState;
use prometheus::{Counter, CounterVec, Histogram, HistogramVec, IntCounter, IntCounterVec};

use crate::domain::call::{Call, Timing, dollars};
use crate::domain::prompt::{Name, Project};

const TOKEN_KINDS: [&str; 5] = ["input", "output", "cached_input", "cache_write", "reasoning"];

pub struct PromptSeries {
    pub calls: IntCounterVec,
    pub tokens: IntCounterVec,
    pub cost: CounterVec,
    pub latency: HistogramVec,
    pub ttft: HistogramVec,
    pub by_version: DashMap<(Project, Name, u32), Box<VersionSeries>, RandomState>,
}

/// A series exists only once it has a value.
#[derive(Default)]
pub struct VersionSeries {
    number: String,
    /// By outcome.
    calls: [OnceLock<IntCounter>; 5],
    tokens: [OnceLock<IntCounter>; TOKEN_KINDS.len()],
    cost: OnceLock<Counter>,
    timings: [OnceLock<Histogram>; 2],
}

impl PromptSeries {
    /// If the call was `counted` before, this adds only the tokens and the cost that it has gained since.
    pub fn observe(&self, call: &Call, counted: Option<&Call>) {
        for prompt in &call.prompts {
            let key = (call.project.clone(), prompt.name.clone(), prompt.version);
            let new =
                || VersionSeries { number: prompt.version.to_string(), ..VersionSeries::default() }.into();
            let series = self
                .by_version
                .get(&key)
                .unwrap_or_else(|| self.by_version.entry(key).or_insert_with(new).downgrade());
            let labels @ [project, name, version] = [&*call.project, &*prompt.name, &series.number];
            let with = |counters: &IntCounterVec, last: &str| {
                counters.with_label_values(&[project, name, version, last])
            };
            for (index, (tokens, counted)) in tokens(Some(call)).into_iter().zip(tokens(counted)).enumerate()
            {
                if tokens > counted {
                    series.tokens[index]
                        .get_or_init(|| with(&self.tokens, TOKEN_KINDS[index]))
                        .inc_by((tokens - counted).into());
                }
            }
            if let Some(cost) = call.cost {
                let more = cost - counted.and_then(|call| call.cost).unwrap_or(0);
                series.cost.get_or_init(|| self.cost.with_label_values(&labels)).inc_by(dollars(more.max(0)));
            }
            if counted.is_some() {
                continue;
            }
            series.calls[call.outcome as usize].get_or_init(|| with(&self.calls, call.outcome.name())).inc();
            for (timing, microseconds) in call.timings() {
                let histograms = if timing == Timing::Latency { &self.latency } else { &self.ttft };
                series.timings[timing as usize]
                    .get_or_init(|| histograms.with_label_values(&labels))
                    .observe(microseconds as f64 / 1e6);
            }
        }
    }
}

fn tokens(call: Option<&Call>) -> [u32; TOKEN_KINDS.len()] {
    let usage = call.and_then(|call| call.usage).unwrap_or_default();
    [usage.input, usage.output, usage.cached_input, usage.cache_write, usage.reasoning]
}
