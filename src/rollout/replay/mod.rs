//! Plans a replay, and gives its calls to the runner.

mod rebuild;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rebuild::{Rebuilder, ReplayCall, SkipReason};
use tokio::task::block_in_place;
use uuid::Uuid;

use super::runner::{CONCURRENT_RUNS, CostCap, DEFAULT_CONCURRENCY, Runner, Sender, Stop, Workload};
use crate::auth::ProviderKeys;
use crate::domain::call::{Call, Replay, ReplayProgress, ReplayTotals, RunStatus};
use crate::domain::key::Caller;
use crate::domain::prompt::SelectedVersion;
use crate::record::call_with_bodies;
use crate::store::CallFilter;
use crate::util::error::{Error, Result};
use crate::util::text::counted;
use crate::util::time::Time;

pub struct ReplayRequest {
    pub candidate: SelectedVersion,
    pub last: u32,
    /// Only the calls that used this version.
    pub from_version: Option<u32>,
    pub max_cost: Option<i64>,
}

pub struct ReplayPlan {
    pub replay: Replay,
    candidate: SelectedVersion,
    /// Each call's ID and estimated cost. Its bodies are read again when it runs.
    calls: VecDeque<(Uuid, i64)>,
    runner: Runner,
    /// Pairs of a recorded call and its replayed call.
    unsaved: Vec<(Uuid, Uuid)>,
}

impl Runner {
    pub async fn plan_replay(&self, caller: &Caller, request: ReplayRequest) -> Result<ReplayPlan> {
        let ReplayRequest { candidate, last, from_version, max_cost } = request;
        let filter = CallFilter {
            prompt_id: Some(candidate.prompt.id),
            version: from_version,
            ..CallFilter::default()
        };
        self.journal.wait_briefly_for_writer().await;
        let (mut calls, mut skipped, mut estimated_cost) = (VecDeque::new(), BTreeMap::new(), Some(0_i64));
        let mut missing = BTreeSet::new();
        for call in self.store.calls(caller.project(), &filter, last).await? {
            match self.load_replay_call(caller, &candidate, call.id).await? {
                Ok((_, ReplayCall { likely_cost, missing_variables, .. })) => {
                    missing.extend(missing_variables);
                    estimated_cost =
                        estimated_cost.zip(likely_cost).map(|(sum, cost)| sum.saturating_add(cost));
                    calls.push_back((call.id, likely_cost.unwrap_or(0)));
                }
                Err(reason) => *skipped.entry(reason.to_owned()).or_default() += 1,
            }
        }
        if calls.is_empty() {
            let none =
                from_version.map_or("it has none".to_owned(), |version| format!("none has used v{version}"));
            let reasons =
                skipped.iter().map(|(reason, count)| format!("{reason} ({})", counted(*count, "call")));
            let cause = if skipped.is_empty() { none } else { Vec::from_iter(reasons).join("; ") };
            let message = format!("No call of '{}' can be replayed: {cause}.", candidate.prompt.name);
            return Err(Error::bad_request("nothing_to_replay", message));
        }
        CostCap::check(max_cost, estimated_cost, calls.front().map_or(0, |(_, cost)| *cost))?;
        let replay = Replay {
            id: Uuid::now_v7(),
            project: caller.project().clone(),
            prompt_id: candidate.prompt.id,
            prompt_name: candidate.prompt.name.clone(),
            version: candidate.version.number,
            status: RunStatus::Planned,
            call_count: calls.len() as u32,
            skipped,
            missing_variables: missing.into_iter().take(100).collect(),
            estimated_cost,
            max_cost,
            progress: ReplayProgress::default(),
            created_by: caller.actor().to_owned(),
            updated_at: Time::now(),
        };
        Ok(ReplayPlan { replay, candidate, calls, runner: self.clone(), unsaved: Vec::new() })
    }

    pub async fn start_replay(
        &self,
        caller: Caller,
        provider_keys: ProviderKeys,
        mut plan: ReplayPlan,
    ) -> Result<Replay> {
        let slot = self.replay_slots.take().ok_or_else(|| {
            let message = format!("{CONCURRENT_RUNS} replays are running. Wait for one, or cancel it.");
            Error::conflict("too_many_replays", message)
        })?;
        plan.replay.status = RunStatus::Running;
        self.store.add_replay(&plan.replay).await?;
        let (runner, replay) = (self.clone(), plan.replay.clone());
        let sender =
            self.sender(caller, provider_keys, CostCap::new(replay.max_cost, None), DEFAULT_CONCURRENCY);
        self.tasks.spawn(async move {
            runner.run(sender, &mut plan).await;
            drop(slot);
        });
        Ok(replay)
    }

    async fn load_replay_call(
        &self,
        caller: &Caller,
        candidate: &SelectedVersion,
        id: Uuid,
    ) -> Result<Result<(Call, ReplayCall), SkipReason>> {
        let Some((call, bodies)) = call_with_bodies(&self.store, caller.project(), id).await? else {
            return Ok(Err("it has expired"));
        };
        let planned = block_in_place(|| {
            let rebuilder = Rebuilder {
                proxy: &self.proxy,
                discovery: &self.discovery,
                upstreams: &self.upstreams.load_full(),
                catalog: &self.registry.catalog(),
                rules: &self.registry.rules,
                caller,
                call: &call,
                bodies: bodies
                    .as_ref()
                    .filter(|bodies| bodies.request.size > 0)
                    .ok_or("its request was not recorded, or has expired")?,
            };
            rebuilder.plan(candidate)
        });
        Ok(planned.map(|planned| (call, planned)))
    }
}

impl Workload for ReplayPlan {
    /// The recorded call and the new one. None if the run has stopped, or the recorded call has expired since it was planned.
    type Output = Option<(Call, Call)>;
    const SHUTDOWN_GRACE: Duration = Duration::ZERO;

    async fn next(&mut self, sender: Arc<Sender>) -> sqlx::Result<Option<BoxFuture<'static, Self::Output>>> {
        let (runner, candidate) = (self.runner.clone(), self.candidate.clone());
        let task = |(id, likely_cost)| async move {
            let loaded = runner.load_replay_call(&sender.caller, &candidate, id).await;
            let (recorded, planned) =
                loaded.map_err(|_| sender.stop(RunStatus::Interrupted, None)).ok()?.ok()?;
            Some((recorded, sender.send(&planned.request, likely_cost).await?.call))
        };
        Ok(self.calls.pop_front().map(|next| task(next).boxed()))
    }

    fn record(&mut self, pair: Self::Output) {
        let Some((recorded, replayed)) = pair else { return };
        self.replay.progress.recorded.merge(&ReplayTotals::of(&recorded));
        self.replay.progress.replayed.merge(&ReplayTotals::of(&replayed));
        self.unsaved.push((recorded.id, replayed.id));
    }

    async fn save(&mut self, end: Option<&Stop>) -> sqlx::Result<RunStatus> {
        if let Some(end) = end {
            self.replay.status = end.status;
            self.runner.journal.wait_briefly_for_writer().await;
        }
        let status = self.runner.store.advance_replay(&self.replay, &self.unsaved).await?;
        self.unsaved.clear();
        Ok(status)
    }
}
