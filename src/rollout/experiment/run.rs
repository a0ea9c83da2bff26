//! Starts and resumes experiments. The replica that holds an experiment's lease runs it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::StatusCode;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::sleep;
use uuid::Uuid;

use super::items::ItemRunner;
use crate::auth::ProviderKeys;
use crate::domain::call::RunStatus;
use crate::domain::dataset::Item;
use crate::domain::evaluation::{Experiment, Generation, ItemResult, Tally};
use crate::domain::key::Caller;
use crate::domain::prompt::Project;
use crate::rollout::runner::{CONCURRENT_RUNS, CostCap, Runner, Sender, Stop, Workload};
use crate::store::Lease;
use crate::util::error::{Error, Result};
use crate::util::time::Time;

const POLL_PERIOD: Duration = Duration::from_secs(2);
const PAGE_ITEMS: u32 = 256;
/// A cancelled experiment gives up its lease within a second.
const LEASE_TRIES: u32 = 10;
const LEASE_RETRY_DELAY: Duration = Duration::from_millis(200);

/// Takes over the experiments that no replica is running. Runs until it is dropped.
pub async fn resume_experiments(runner: Runner) {
    loop {
        // Database outages are logged elsewhere.
        for (project, id) in runner.store.running_experiments().await.unwrap_or_default() {
            let Some(slot) = runner.experiment_slots.take().filter(|_| !runner.stop.is_cancelled()) else {
                break;
            };
            if let Ok(Some(lease)) = runner.store.take_lease(&lease_name(id)).await {
                runner.tasks.spawn(runner.clone().run_experiment(project, id, None, lease, slot));
            }
        }
        sleep(POLL_PERIOD).await;
    }
}

fn lease_name(id: Uuid) -> String {
    format!("experiment {id}")
}

impl Runner {
    pub async fn start_experiment(
        &self,
        caller: &Caller,
        provider_keys: ProviderKeys,
        planned: Experiment,
    ) -> Result<Experiment> {
        let (id, has_provider_key) = (planned.id, !provider_keys.0.is_empty());
        let adding = self.registry.add_experiment(caller, Experiment { has_provider_key, ..planned });
        self.launch(id, provider_keys, adding).await
    }

    /// Goes on with an experiment that stopped early, or in which something failed. `max_cost` replaces its cap.
    pub async fn resume_experiment(
        &self,
        caller: &Caller,
        provider_keys: ProviderKeys,
        id: Uuid,
        max_cost: Option<i64>,
    ) -> Result<Experiment> {
        let find_stopped = async || match self.registry.find_experiment(caller, id).await? {
            Experiment { status: RunStatus::Running, .. } => {
                Err(Error::conflict("experiment_running", "The experiment is running already."))
            }
            Experiment { status: RunStatus::Done, summary, .. } if !summary.has_failures() => {
                Err(Error::conflict(
                    "experiment_done",
                    "The experiment is done, and nothing in it failed. Start a new one.",
                ))
            }
            stopped => Ok(stopped),
        };
        find_stopped().await?;
        let has_provider_key = !provider_keys.0.is_empty();
        let resuming = async {
            let stopped = find_stopped().await?;
            CostCap::check(max_cost, stopped.estimated_cost, 0)?;
            ItemRunner::new(self, caller, &stopped).await?;
            let resumed = Experiment {
                status: RunStatus::Running,
                error: None,
                max_cost: max_cost.or(stopped.max_cost),
                key_id: caller.key_id(),
                has_provider_key,
                updated_at: Time::now(),
                ..stopped
            };
            self.registry.resume_experiment(caller, &resumed).await.map(|()| resumed)
        };
        self.launch(id, provider_keys, resuming).await
    }

    /// Takes the lease before `saving` marks the experiment as running. If this replica is busy, the experiment waits for a free one.
    async fn launch(
        &self,
        id: Uuid,
        provider_keys: ProviderKeys,
        saving: impl Future<Output = Result<Experiment>>,
    ) -> Result<Experiment> {
        let slot = self.experiment_slots.take();
        if slot.is_none() && !provider_keys.0.is_empty() {
            let message = format!(
                "{CONCURRENT_RUNS} experiments are running, and one that brings its own provider key cannot wait. Try again later."
            );
            return Err(Error::conflict("too_many_experiments", message));
        }
        let lease = self.wait_for_lease(id).await?;
        let saved = saving.await;
        match (&saved, slot) {
            (Ok(experiment), Some(slot)) => {
                self.tasks.spawn(self.clone().run_experiment(
                    experiment.project.clone(),
                    id,
                    Some(provider_keys),
                    lease,
                    slot,
                ));
            }
            _ => self.store.release_lease(lease).await,
        }
        saved
    }

    async fn wait_for_lease(&self, id: Uuid) -> Result<Lease> {
        for _ in 0..LEASE_TRIES {
            if let Some(lease) = self.store.take_lease(&lease_name(id)).await? {
                return Ok(lease);
            }
            sleep(LEASE_RETRY_DELAY).await;
        }
        Err(Error::conflict(
            "experiment_running",
            "The experiment is still stopping. Try again in a few seconds.",
        ))
    }

    async fn run_experiment(
        self,
        project: Project,
        id: Uuid,
        provider_keys: Option<ProviderKeys>,
        mut lease: Lease,
        _slot: OwnedSemaphorePermit,
    ) {
        // It is read under the lease, because another replica may have finished it meanwhile.
        if let Ok(Some(mut experiment)) = self.store.experiment(&project, id).await
            && experiment.status == RunStatus::Running
            && let Err(error) = self.try_experiment(&mut experiment, provider_keys, &mut lease).await
            && error.status != StatusCode::SERVICE_UNAVAILABLE
        {
            (experiment.status, experiment.error) = (RunStatus::Interrupted, Some(error.message));
            let _ = self.store.advance_experiment(&experiment).await;
        }
        self.store.release_lease(lease).await;
    }

    async fn try_experiment(
        &self,
        experiment: &mut Experiment,
        provider_keys: Option<ProviderKeys>,
        lease: &mut Lease,
    ) -> Result<()> {
        let is_requested = provider_keys.is_some();
        let provider_keys = provider_keys.or_else(|| (!experiment.has_provider_key).then(ProviderKeys::default)).ok_or_else(|| {
            Error::invalid("The gateway stopped, and it does not store the provider key that started this experiment. Resume it with that key.")
        })?;
        // This replica may not have heard yet of a key or a version that another has just saved.
        self.registry.catch_up().await?;
        let caller = self.caller_with_key(experiment.key_id, &experiment.project)?;
        let mut item_runner = ItemRunner::new(self, &caller, experiment).await?;
        item_runner.retries_paid_grades = is_requested;
        let spent = self.store.experiment_cost(experiment.id).await?;
        let cap = CostCap::new(experiment.max_cost.map(|cap| cap - spent), experiment.summary.highest_cost);
        let sender = self.sender(caller, provider_keys, cap, experiment.setup.concurrency as usize);
        let (tally, page) = (Tally::new(&experiment.setup), Vec::new().into_iter());
        self.run(
            sender,
            &mut Progress {
                runner: self,
                experiment,
                item_runner: item_runner.into(),
                lease,
                tally,
                page,
                after: Some(Uuid::nil()),
            },
        )
        .await;
        Ok(())
    }
}

/// A resumed experiment goes through its finished items again, which makes no calls and rebuilds the tally.
struct Progress<'a> {
    runner: &'a Runner,
    experiment: &'a mut Experiment,
    item_runner: Arc<ItemRunner>,
    lease: &'a mut Lease,
    tally: Tally,
    page: std::vec::IntoIter<(Item, Option<ItemResult>)>,
    /// Where the next page starts, if there is one.
    after: Option<Uuid>,
}

impl Workload for Progress<'_> {
    type Output = Vec<Generation>;
    const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

    async fn next(&mut self, sender: Arc<Sender>) -> sqlx::Result<Option<BoxFuture<'static, Self::Output>>> {
        if let Some(after) = self.after.filter(|_| self.page.len() == 0) {
            let (page, next) = self.runner.store.experiment_items(self.experiment, after, PAGE_ITEMS).await?;
            (self.page, self.after) = (page.into_iter(), next);
        }
        let item_runner = self.item_runner.clone();
        let task = |(item, result): (Item, Option<ItemResult>)| async move {
            let mut generations = result.map(|result| result.generations).unwrap_or_default();
            item_runner.run(&sender, &item, &mut generations).await;
            generations
        };
        Ok(self.page.next().map(|next| task(next).boxed()))
    }

    fn record(&mut self, generations: Vec<Generation>) {
        self.tally.add(&self.experiment.setup, &generations);
    }

    async fn save(&mut self, end: Option<&Stop>) -> sqlx::Result<RunStatus> {
        let (store, experiment) = (&self.runner.store, &mut *self.experiment);
        if !store.renew_lease(self.lease).await? {
            return Ok(RunStatus::Interrupted);
        }
        // After a temporary interruption it stays `running`, and the next replica to look resumes it.
        if let Some(end) = end.filter(|end| end.status != RunStatus::Interrupted || end.error.is_some()) {
            (experiment.status, experiment.error) = (end.status, end.error.clone());
            self.runner.journal.wait_briefly_for_writer().await;
        }
        let summary = self.tally.summary(&experiment.setup);
        if summary.done_count() >= experiment.summary.done_count() || experiment.status == RunStatus::Done {
            experiment.summary = summary;
        }
        store.advance_experiment(experiment).await
    }
}
