//! The Prometheus metrics.

mod health;
mod prompts;
mod state;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use dashmap::DashSet;
pub use health::{HealthGauge, Problem};
use prometheus::core::Collector;
use prometheus::proto::LabelPair;
use prometheus::{
    CounterVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec,
    Opts, Registry, TextEncoder,
};
use prompts::PromptSeries;

use crate::domain::call::{Call, Outcome, Source};
use crate::domain::prompt::{AccessScope, Catalog, Project, SelectedVersion};
use crate::store::{ScoreRollup, Settlement};

/// Clients choose model names, so only this many models outside the config get their own series.
const MAX_LEARNED_MODELS: usize = 50;
const MAX_MODEL_BYTES: usize = 100;

const MODEL_SECONDS: &[f64] =
    &[0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0, 60.0, 120.0, 300.0, 600.0];
const OVERHEAD_SECONDS: &[f64] =
    &[0.000_025, 0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.01, 0.05, 0.25, 1.0];

pub struct Metrics {
    registry: Registry,
    prompts: PromptSeries,
    missing_variables: IntCounterVec,
    fallbacks: IntCounterVec,
    dropped_thinking: IntCounterVec,
    cache_requests: IntCounterVec,
    intercepted: IntCounterVec,
    intercept_skipped: IntCounterVec,
    requests: IntCounterVec,
    playground_calls: IntCounterVec,
    live_scores: IntCounterVec,
    overhead: Histogram,
    unregistered: IntCounter,
    pub journal_pending: IntGauge,
    pub journal_pending_bytes: IntGauge,
    pub journal_up: HealthGauge,
    pub journal_sync_failures: IntCounter,
    pub database_up: HealthGauge,
    pub task_up: IntGaugeVec,
    pub task_restarts: IntCounterVec,
    pub auth_failures: IntCounter,
    pub in_flight_bytes: IntGauge,
    pub records_dropped: IntCounter,
    pub spans_dropped: IntCounter,
    models: DashSet<String, foldhash::fast::RandomState>,
    learned_models: AtomicUsize,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        fn add<C: Collector + Clone + 'static>(
            registry: &Registry,
            collector: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            collector.and_then(|collector| registry.register(Box::new(collector.clone())).map(|()| collector))
        }
        let registry = Registry::new_custom(Some("promptgate".to_owned()), None)?;
        let version = ["project", "prompt", "version"];
        let counters = |name: &str, help: &str, labels: &[&str]| {
            add(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let counter = |name: &str, help: &str| add(&registry, IntCounter::new(name, help));
        let gauge = |name: &str, help: &str| add(&registry, IntGauge::new(name, help));
        let timings = |name: &str, help: &str| {
            add(
                &registry,
                HistogramVec::new(HistogramOpts::new(name, help).buckets(MODEL_SECONDS.into()), &version),
            )
        };
        let overhead = HistogramOpts::new(
            "overhead_seconds",
            "Time that the gateway spent preparing and journalling a call.",
        );

        Ok(Self {
            prompts: PromptSeries {
                calls: counters(
                    "prompt_calls_total",
                    "Calls that used a prompt version.",
                    &["project", "prompt", "version", "outcome"],
                )?,
                tokens: counters(
                    "prompt_tokens_total",
                    "Tokens of those calls; input and output include the other kinds.",
                    &["project", "prompt", "version", "kind"],
                )?,
                cost: add(
                    &registry,
                    CounterVec::new(
                        Opts::new("prompt_cost_usd_total", "Cost of those calls whose price is known."),
                        &version,
                    ),
                )?,
                latency: timings("prompt_latency_seconds", "Time to the end of a successful reply.")?,
                ttft: timings(
                    "prompt_ttft_seconds",
                    "Time to the first generated text of a successful stream.",
                )?,
                by_version: Default::default(),
            },
            missing_variables: counters(
                "prompt_missing_variables_total",
                "Calls that left a variable without a value.",
                &version,
            )?,
            fallbacks: counters(
                "prompt_fallbacks_total",
                "Calls in which latest stood in for a missing label.",
                &version,
            )?,
            dropped_thinking: counters(
                "prompt_thinking_recoveries_total",
                "Calls that went on without thinking blocks that were bound to an earlier prompt.",
                &["project", "prompt", "version", "resent"],
            )?,
            cache_requests: counters(
                "cache_requests_total",
                "Calls that asked for a cached reply.",
                &["project", "result"],
            )?,
            intercepted: counters(
                "intercept_calls_total",
                "Calls whose hard-coded text followed a label.",
                &["project", "prompt", "changed"],
            )?,
            intercept_skipped: counters(
                "intercept_skipped_total",
                "Calls that matched an intercepted prompt, and were passed on unchanged.",
                &["project", "prompt", "cause"],
            )?,
            requests: counters(
                "requests_total",
                "Requests to the proxy.",
                &["endpoint", "provider", "model", "outcome"],
            )?,
            playground_calls: counters(
                "playground_calls_total",
                "Calls of the playground, replays, experiments and judges, which no other metric counts.",
                &["outcome"],
            )?,
            live_scores: counters(
                "live_scores_total",
                "Sampled live calls, by whether an evaluator scored them.",
                &["result"],
            )?,
            overhead: add(&registry, Histogram::with_opts(overhead.buckets(OVERHEAD_SECONDS.into())))?,
            unregistered: counter(
                "unregistered_calls_total",
                "Calls whose instruction text matched no prompt.",
            )?,
            journal_pending: gauge(
                "journal_pending_records",
                "Records in the journal and not yet in the database.",
            )?,
            journal_pending_bytes: gauge("journal_pending_bytes", "The size of those records.")?,
            journal_up: HealthGauge::new(gauge(
                "journal_up",
                "Whether the journal is written and synced in good time.",
            )?),
            journal_sync_failures: counter(
                "journal_sync_failures_total",
                "Times that the disk failed to sync the journal.",
            )?,
            database_up: HealthGauge::new(gauge(
                "database_up",
                "Whether the database can be read and written.",
            )?),
            task_up: add(
                &registry,
                IntGaugeVec::new(
                    Opts::new("task_up", "0 for a background task that keeps failing."),
                    &["task"],
                ),
            )?,
            task_restarts: counters(
                "task_restarts_total",
                "Times that a background task failed and was started again.",
                &["task"],
            )?,
            auth_failures: counter("auth_failures_total", "Requests and sign-ins with a wrong key.")?,
            in_flight_bytes: gauge("in_flight_bytes", "Bytes that requests in flight hold.")?,
            records_dropped: counter(
                "records_dropped_total",
                "Records that the journal or the database could not take, or that were damaged.",
            )?,
            spans_dropped: counter("spans_dropped_total", "Spans that the OTLP collector did not get.")?,
            models: DashSet::default(),
            learned_models: AtomicUsize::new(0),
            registry,
        })
    }

    /// Adds the models that the config names. They always have their own series.
    pub fn add_models(&self, models: impl Iterator<Item = String>) {
        models.for_each(|model| _ = self.models.insert(model));
    }

    pub fn observe_live_scores(&self, result: &str, count: u64) {
        self.live_scores.with_label_values(&[result]).inc_by(count);
    }

    pub fn observe_call(&self, call: &Call, overhead: Duration) {
        let outcome = call.outcome.name();
        if call.source != Source::Proxy {
            return self.playground_calls.with_label_values(&[outcome]).inc();
        }
        let provider = call.provider.as_deref().unwrap_or("none");
        self.requests.with_label_values(&[&call.endpoint, provider, self.model_label(call), outcome]).inc();
        self.overhead.observe(overhead.as_secs_f64());
        self.prompts.observe(call, None);
    }

    /// For a call that the writer has stored, and may have linked or clustered.
    pub fn observe_stored(&self, call: &Call) {
        if call.cluster.is_some() {
            self.unregistered.inc();
        } else if call.unlinked.is_some() {
            self.prompts.observe(call, None);
        }
    }

    /// For a background response whose usage came after its call.
    pub fn observe_settlement(&self, Settlement { old, new }: &Settlement) {
        if new.source == Source::Proxy {
            self.prompts.observe(new, Some(old));
        }
    }

    /// For a request that is turned away before it counts as a call.
    pub fn observe_refusal(&self, endpoint: &str) {
        self.requests.with_label_values(&[endpoint, "none", "none", Outcome::Rejected.name()]).inc();
    }

    pub fn observe_missing_variables(&self, project: &Project, selected: &SelectedVersion) {
        count_for(&self.missing_variables, project, selected);
    }

    pub fn observe_fallback(&self, project: &Project, selected: &SelectedVersion) {
        count_for(&self.fallbacks, project, selected);
    }

    /// `result` is whether the text changed, or why the call was passed on.
    pub fn observe_intercept(&self, project: &str, prompt: &str, result: Result<bool, String>) {
        let (counters, value) = match &result {
            Ok(is_changed) => (&self.intercepted, if *is_changed { "true" } else { "false" }),
            Err(cause) => (&self.intercept_skipped, cause.as_str()),
        };
        counters.with_label_values(&[project, prompt, value]).inc();
    }

    pub fn observe_cache(&self, call: &Call) {
        self.cache_requests
            .with_label_values(&[&*call.project, if call.cached { "hit" } else { "miss" }])
            .inc();
    }

    pub fn observe_dropped_thinking(&self, call: &Call, is_resent: bool) {
        if let Some(prompt) = call.prompts.first().filter(|_| call.source == Source::Proxy) {
            let (version, resent) = (prompt.version.to_string(), is_resent.to_string());
            self.dropped_thinking.with_label_values(&[&*call.project, &prompt.name, &version, &resent]).inc();
        }
    }

    /// With `access`, the series of other projects and prompts are left out.
    pub fn render(
        &self,
        catalog: &Catalog,
        scores: Vec<ScoreRollup>,
        access: Option<&AccessScope>,
    ) -> prometheus::Result<String> {
        let mut families = self.registry.gather();
        families.extend(state::gather(catalog, scores)?);
        if let Some(access) = access {
            let is_shown = |label: &LabelPair| match label.name() {
                "project" => access.spans_projects || label.value() == &*access.project,
                "prompt" => access.allows(label.value()),
                _ => true,
            };
            families.retain_mut(|family| {
                family.mut_metric().retain(|series| series.get_label().iter().all(is_shown));
                !family.get_metric().is_empty()
            });
        }
        TextEncoder::new().encode_to_string(&families)
    }

    /// A model gets its own series only after a provider has answered for it.
    fn model_label<'a>(&self, call: &'a Call) -> &'a str {
        let Some(model) = &call.model else { return "none" };
        if self.models.contains(model) {
            return model;
        }
        if call.outcome == Outcome::Ok
            && model.len() <= MAX_MODEL_BYTES
            && self.learned_models.fetch_add(1, Ordering::Relaxed) < MAX_LEARNED_MODELS
        {
            self.models.insert(model.clone());
            return model;
        }
        "other"
    }
}

fn count_for(counters: &IntCounterVec, project: &Project, selected: &SelectedVersion) {
    counters
        .with_label_values(&[&**project, &selected.prompt.name, &selected.version.number.to_string()])
        .inc();
}
