//! Watches every guarded split, and moves its label on the evidence. Each replica does so, and the first one wins.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::judge;
use crate::access::Caller;
use crate::error::Result;
use crate::prompt::{ApprovalStatus, Catalog, Evidence, Guard, Label, Metric, Name, Prompt, Split, Verdict};
use crate::registry::{Change, Registry, Ruling};
use crate::store::{ApprovalFilter, SplitSamples, Store};
use crate::time::Time;

const PERIOD: Duration = Duration::from_millis(500);

/// A label that has a split, and how its versions are doing.
#[derive(Clone, Serialize, ToSchema)]
pub struct Rollout {
    prompt_id: Uuid,
    pub prompt_name: Name,
    pub label: Label,
    #[serde(flatten)]
    split: Arc<Split>,
    /// The label's last change, from which the figures count.
    event_id: Uuid,
    since: Time,
    protected: bool,
    /// For each candidate, on the guard's metric and on the error rate.
    evidence: Vec<Evidence>,
}

impl Rollout {
    /// With no evidence yet.
    pub fn all_of(prompt: &Prompt) -> impl Iterator<Item = Self> {
        prompt.labels.iter().filter_map(|(label, pointer)| {
            Some(Self {
                split: pointer.place.split.clone()?,
                prompt_id: prompt.id,
                prompt_name: prompt.name.clone(),
                label: label.clone(),
                event_id: pointer.event_id,
                since: Time::of_id(pointer.event_id),
                protected: prompt.protected.contains(label),
                evidence: Vec::new(),
            })
        })
    }

    pub async fn weigh(rollouts: &mut [Self], store: &Store) -> sqlx::Result<()> {
        let guards =
            |own: &Self| judge::watched(own.split.guard.as_ref().unwrap_or(&Guard::on(Metric::ErrorRate)));
        let wanted =
            rollouts.iter().flat_map(|own| guards(own).into_iter().map(|guard| (own.event_id, guard.metric)));
        let samples: SplitSamples = store.split_samples(wanted.collect()).await?;
        for rollout in rollouts {
            let (guards, arms) = (guards(rollout), &rollout.split.arms);
            let pairs = arms[1..]
                .iter()
                .flat_map(|arm| guards.iter().map(|guard| (guard, [arms[0].version, arm.version])));
            let weigh = |(guard, versions): (&Guard, [u32; 2])| {
                let of = |version| {
                    samples
                        .get(&(rollout.event_id, guard.metric.clone(), version))
                        .copied()
                        .unwrap_or_default()
                };
                judge::evidence(guard, versions, versions.map(of))
            };
            rollout.evidence = pairs.map(weigh).collect();
        }
        Ok(())
    }

    /// None while the label should stay as it is.
    async fn ruling(&self, store: &Store) -> sqlx::Result<Option<Ruling>> {
        let ruling = |place, reason: String, evidence: &Evidence, approved_by| Ruling {
            label: self.label.clone(),
            judged_event_id: self.event_id,
            place,
            reason,
            evidence: evidence.clone(),
            approved_by,
        };
        if let Some(worse) = self.evidence.iter().find(|own| own.verdict == Verdict::Worse) {
            return Ok(Some(ruling(None, format!("The candidate is worse: {worse}."), worse, None)));
        }
        let passed = self.evidence.first().filter(|own| {
            own.verdict == Verdict::NoWorse && self.evidence.iter().skip(1).all(looks_tolerable)
        });
        let Some((passed, next)) = passed.zip(self.split.next_place()) else { return Ok(None) };
        // Whoever approved a split approved its steps. One that was protected only later waits for people.
        let approved_by =
            store.label_event(self.prompt_id, self.event_id).await?.and_then(|event| event.approved_by);
        let filter = ApprovalFilter {
            prompt_id: Some(self.prompt_id),
            status: Some(ApprovalStatus::Pending),
            ..ApprovalFilter::default()
        };
        // A move would make a person's request lapse.
        if store.approvals(&filter, 1000).await?.iter().any(|own| own.label == self.label) {
            return Ok(None);
        }
        let figures: Vec<_> = self.evidence.iter().map(Evidence::to_string).collect();
        let reason = format!("The candidate is within the tolerance: {}.", figures.join("; "));
        Ok((approved_by.is_some() || !self.protected)
            .then(|| ruling(Some(next), reason, passed, approved_by)))
    }
}

/// For errors, beside a guard's own metric. Proof would take many more calls than that metric needs.
fn looks_tolerable(errors: &Evidence) -> bool {
    errors
        .candidate
        .value
        .zip(errors.baseline.value)
        .is_some_and(|(candidate, baseline)| candidate - baseline <= errors.tolerance)
}

/// Runs until it is dropped.
pub async fn keep_guarding(registry: Arc<Registry>, store: Store) {
    let (mut changes, mut guarded, mut failures) =
        (registry.published.subscribe(), Vec::new(), HashMap::new());
    changes.mark_changed();
    loop {
        if changes.has_changed().unwrap_or(false) {
            let catalog = changes.borrow_and_update().catalog.clone();
            guarded = guarded_in(&catalog);
            failures.retain(|event_id, _| guarded.iter().any(|own| own.event_id == *event_id));
        }
        // The database's outages are logged elsewhere, and the evidence keeps.
        if Rollout::weigh(&mut guarded, &store).await.is_ok() {
            for rollout in &guarded {
                if let Err(error) = act(&registry, &store, rollout).await
                    && failures.insert(rollout.event_id, error.code) != Some(error.code)
                {
                    let (prompt, label) = (&*rollout.prompt_name, &*rollout.label);
                    tracing::error!(prompt, label, cause = error.message, "a guard cannot move its label");
                }
            }
        }
        tokio::time::sleep(PERIOD).await;
    }
}

fn guarded_in(catalog: &Catalog) -> Vec<Rollout> {
    catalog.all().flat_map(|prompt| Rollout::all_of(prompt)).filter(|own| own.split.guard.is_some()).collect()
}

async fn act(registry: &Registry, store: &Store, rollout: &Rollout) -> Result<()> {
    let (ruling, catalog) = (rollout.ruling(store).await?, registry.snapshot());
    let Some((ruling, prompt)) = ruling.zip(catalog.by_id(rollout.prompt_id)) else { return Ok(()) };
    let guard = Caller::guard(prompt.project.clone());
    registry.edit(Change::by(&guard), &prompt.id.to_string(), |draft| draft.follow(ruling)).await.map(drop)
}
