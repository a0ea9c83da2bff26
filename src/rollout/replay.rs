//! Plans a replay, and runs it in the background within its spending cap.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::{JoinSet, block_in_place};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use uuid::Uuid;

use crate::access::Caller;
use crate::auth::ProviderKeys;
use crate::call::{Call, Progress, Replay, ReplayStatus};
use crate::error::{Error, Result};
use crate::prompt::Used;
use crate::proxy::{Proxy, Rerun};
use crate::record::unpack;
use crate::store::{CallFilter, Store};
use crate::time::Time;

/// So that a replay takes little of the rate limits that production needs.
const CALLS_AT_ONCE: usize = 4;
const REPLAYS_AT_ONCE: usize = 8;
/// How often the progress is saved, which is also when a cancellation is seen.
const SAVE_PERIOD: Duration = Duration::from_millis(250);
/// A replay that cannot be saved cannot be cancelled either, so it stops.
const MAX_UNSAVED_TIME: Duration = Duration::from_secs(5);

pub struct Wanted {
    pub candidate: Used,
    pub last: u32,
    /// Only the calls that used this version.
    pub from_version: Option<u32>,
    pub max_cost: Option<i64>,
}

#[derive(Clone)]
pub struct Replayer {
    proxy: Arc<Proxy>,
    store: Store,
    tasks: TaskTracker,
    stop: CancellationToken,
    places: Arc<Semaphore>,
}

pub struct Plan {
    pub replay: Replay,
    candidate: Used,
    /// Each with its likely cost. Their bodies are read again when they are due.
    calls: VecDeque<(Uuid, i64)>,
}

impl Replayer {
    /// `stop` interrupts the replays, and `tasks` waits for them.
    pub fn new(proxy: Arc<Proxy>, store: Store, tasks: TaskTracker, stop: CancellationToken) -> Self {
        Self { proxy, store, tasks, stop, places: Semaphore::new(REPLAYS_AT_ONCE).into() }
    }

    pub async fn plan(&self, caller: &Caller, wanted: Wanted) -> Result<Plan> {
        let Wanted { candidate, last, from_version, max_cost } = wanted;
        let filter = CallFilter {
            prompt_id: Some(candidate.prompt.id),
            version: from_version,
            ..CallFilter::default()
        };
        self.proxy.journal.settle().await;
        let (mut calls, mut skipped, mut estimated_cost) = (VecDeque::new(), BTreeMap::new(), Some(0_i64));
        let mut missing = BTreeSet::new();
        for call in self.store.calls(caller.project(), &filter, last).await? {
            match self.load(caller, &candidate, call.id).await? {
                Ok((_, Rerun { likely_cost, missing_variables, .. })) => {
                    missing.extend(missing_variables);
                    estimated_cost =
                        estimated_cost.zip(likely_cost).map(|(sum, own)| sum.saturating_add(own));
                    calls.push_back((call.id, likely_cost.unwrap_or(0)));
                }
                Err(reason) => *skipped.entry(reason.to_owned()).or_default() += 1,
            }
        }
        if calls.is_empty() {
            let none =
                from_version.map_or("it has none".to_owned(), |version| format!("none has used v{version}"));
            let cause = skipped.keys().next().map_or(none, |reason| format!("of each, {reason}"));
            let message = format!("No call of '{}' can be replayed: {cause}.", candidate.prompt.name);
            return Err(Error::bad_request("nothing_to_replay", message));
        }
        if max_cost.is_some() && estimated_cost.is_none() {
            let message = "A model that these calls would go to has no price, so a cap could not hold. Give it one under [prices], or leave the cap out.";
            return Err(Error::bad_request("price_unknown", message));
        }
        if max_cost.zip(calls.front()).is_some_and(|(cap, (_, first))| *first > cap) {
            return Err(Error::invalid("The cap is less than the first call is likely to cost."));
        }
        let replay = Replay {
            id: Uuid::now_v7(),
            project: caller.project().clone(),
            prompt_id: candidate.prompt.id,
            prompt_name: candidate.prompt.name.clone(),
            version: candidate.version.number,
            status: ReplayStatus::Planned,
            call_count: calls.len() as u32,
            skipped,
            missing_variables: missing.into_iter().take(100).collect(),
            estimated_cost,
            max_cost,
            progress: Progress::default(),
            created_by: caller.actor().to_owned(),
            updated_at: Time::now(),
        };
        Ok(Plan { replay, candidate, calls })
    }

    pub async fn start(&self, caller: Caller, provider_keys: ProviderKeys, mut plan: Plan) -> Result<Replay> {
        let place = self.places.clone().try_acquire_owned().map_err(|_| {
            let message = format!("{REPLAYS_AT_ONCE} replays are running. Wait for one, or cancel it.");
            Error::conflict("too_many_replays", message)
        })?;
        plan.replay.status = ReplayStatus::Running;
        self.store.add_replay(&plan.replay).await?;
        let replay = plan.replay.clone();
        self.tasks.spawn(self.clone().run(caller, provider_keys, plan, place));
        Ok(replay)
    }

    async fn load(
        &self,
        caller: &Caller,
        candidate: &Used,
        id: Uuid,
    ) -> Result<Result<(Call, Rerun), &'static str>> {
        let Some((call, packed)) = self.store.call(caller.project(), id).await? else {
            return Ok(Err("it has expired"));
        };
        let rerun = block_in_place(|| {
            let bodies = packed.and_then(|packed| unpack(&packed, id));
            self.proxy.plan_rerun(caller, &call, bodies.as_ref(), candidate)
        });
        Ok(rerun.map(|rerun| (call, rerun)))
    }

    /// The recorded call and its rerun, unless it has expired since the plan.
    async fn rerun(
        &self,
        caller: &Caller,
        provider_keys: &ProviderKeys,
        candidate: &Used,
        id: Uuid,
    ) -> Result<Option<(Call, Call)>> {
        let Ok((recorded, rerun)) = self.load(caller, candidate, id).await? else { return Ok(None) };
        self.proxy.rerun(caller, provider_keys, rerun).await.map(|replayed| Some((recorded, replayed)))
    }

    async fn run(
        self,
        caller: Caller,
        provider_keys: ProviderKeys,
        plan: Plan,
        _place: OwnedSemaphorePermit,
    ) {
        let Plan { mut replay, candidate, mut calls } = plan;
        let rerun = |id: Uuid, reserved: i64| {
            let (own, caller, provider_keys, candidate) =
                (self.clone(), caller.clone(), provider_keys.clone(), candidate.clone());
            async move { (reserved, own.rerun(&caller, &provider_keys, &candidate, id).await) }
        };
        let (mut open, mut unsaved, mut purse) = (JoinSet::new(), Vec::new(), Purse::new(replay.max_cost));
        let (mut saved_at, mut next_save) = (Instant::now(), Instant::now() + SAVE_PERIOD);
        replay.status = loop {
            while open.len() < purse.calls_at_once()
                && let Some(&(id, likely_cost)) = calls.front()
                && let Some(reserved) = purse.reserve(likely_cost)
            {
                calls.pop_front();
                open.spawn(rerun(id, reserved));
            }
            tokio::select! {
                () = self.stop.cancelled() => break ReplayStatus::Interrupted,
                ended = open.join_next() => match ended {
                    None if calls.is_empty() => break ReplayStatus::Done,
                    None => break ReplayStatus::Capped,
                    Some(Err(_) | Ok((_, Err(_)))) => break ReplayStatus::Interrupted,
                    Some(Ok((reserved, Ok(pair)))) => {
                        purse.settle(reserved, pair.as_ref().and_then(|(_, replayed)| replayed.cost));
                        if let Some((recorded, replayed)) = pair {
                            replay.progress.recorded.add(&recorded);
                            replay.progress.replayed.add(&replayed);
                            unsaved.push((recorded.id, replayed.id));
                        }
                    }
                },
                () = sleep_until(next_save) => {
                    let status = self.store.advance_replay(&replay, &unsaved).await;
                    next_save = Instant::now() + SAVE_PERIOD;
                    match status {
                        Ok(ReplayStatus::Running) if self.has_lost_its_key(&caller) => break ReplayStatus::Cancelled,
                        Ok(ReplayStatus::Running) => (saved_at, unsaved) = (Instant::now(), Vec::new()),
                        Ok(other) => break other,
                        Err(_) if saved_at.elapsed() > MAX_UNSAVED_TIME => break ReplayStatus::Interrupted,
                        Err(_) => {}
                    }
                }
            }
        };
        open.shutdown().await;
        self.proxy.journal.settle().await;
        while self.store.advance_replay(&replay, &unsaved).await.is_err()
            && self.stop.run_until_cancelled(sleep(MAX_UNSAVED_TIME)).await.is_some()
        {}
    }

    fn has_lost_its_key(&self, caller: &Caller) -> bool {
        let keyring = self.proxy.registry.keyring();
        keyring.get(caller.key_id()).is_some_and(|key| keyring.admit(key.hash).is_err())
    }
}

/// A reply's length is not known beforehand, so a call reserves as much as the dearest one so far.
struct Purse {
    /// None with no cap.
    left: Option<i64>,
    dearest: Option<i64>,
}

impl Purse {
    fn new(cap: Option<i64>) -> Self {
        Self { left: cap, dearest: None }
    }

    /// Under a cap, only one call can then go over it.
    fn calls_at_once(&self) -> usize {
        if self.left.is_some() { 1 } else { CALLS_AT_ONCE }
    }

    fn reserve(&mut self, likely_cost: i64) -> Option<i64> {
        let amount = likely_cost.max(self.dearest.unwrap_or(0));
        if let Some(left) = &mut self.left {
            *left = Some(*left - amount).filter(|left| *left >= 0)?;
        }
        Some(amount)
    }

    fn settle(&mut self, reserved: i64, cost: Option<i64>) {
        self.left = self.left.map(|left| left + reserved - cost.unwrap_or(0));
        self.dearest = self.dearest.max(cost);
    }
}
