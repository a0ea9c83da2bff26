//! The audited changes to experiments. `rollout/experiment/` runs them.

use serde_json::{Value, json};
use uuid::Uuid;

use super::{Registry, Subject, Transaction, WriteContext};
use crate::domain::audit::Action;
use crate::domain::call::{RunStatus, dollars};
use crate::domain::evaluation::Experiment;
use crate::domain::key::Caller;
use crate::store::{ExperimentFilter, Write};
use crate::util::error::{Error, Result};

impl Registry {
    pub async fn find_experiment(&self, caller: &Caller, id: Uuid) -> Result<Experiment> {
        self.store.experiment(caller.project(), id).await?.ok_or_else(|| {
            Error::not_found(
                "experiment_not_found",
                format!("Project '{}' has no experiment {id}.", caller.project()),
            )
        })
    }

    /// Copies the dataset's items as they are now.
    pub async fn add_experiment(&self, caller: &Caller, planned: Experiment) -> Result<Experiment> {
        let transaction = self.begin(WriteContext::by(caller)).await?;
        let dataset = self.find_dataset(caller, &planned.dataset_id.to_string()).await?;
        let earlier = self
            .store
            .experiments(caller.project(), &ExperimentFilter::on_current_items(&dataset), 1)
            .await?;
        let experiment = Experiment {
            status: RunStatus::Running,
            dataset_updated_at: dataset.updated_at,
            item_count: dataset.item_count,
            snapshot_id: earlier.first().map_or(planned.id, |earlier| earlier.snapshot_id),
            ..planned
        };
        let write = Write::AddExperiment(experiment.clone().into());
        commit(transaction, Action::ExperimentStarted, &experiment, write).await.map(|()| experiment)
    }

    /// The caller must hold the experiment's lease.
    pub async fn resume_experiment(&self, caller: &Caller, resumed: &Experiment) -> Result<()> {
        let transaction = self.begin(WriteContext::by(caller)).await?;
        // It may have been deleted meanwhile.
        self.find_experiment(caller, resumed.id).await?;
        commit(
            transaction,
            Action::ExperimentResumed,
            resumed,
            Write::ResumeExperiment(resumed.clone().into()),
        )
        .await
    }

    /// An experiment that has ended stays as it is.
    pub async fn cancel_experiment(&self, caller: &Caller, id: Uuid) -> Result<()> {
        let transaction = self.begin(WriteContext::by(caller)).await?;
        let experiment = self.find_experiment(caller, id).await?;
        if experiment.status != RunStatus::Running {
            return Ok(());
        }
        commit(transaction, Action::ExperimentCancelled, &experiment, Write::CancelExperiment(id)).await
    }

    pub async fn delete_experiment(&self, caller: &Caller, id: Uuid) -> Result<()> {
        let transaction = self.begin(WriteContext::by(caller)).await?;
        let experiment = self.find_experiment(caller, id).await?;
        if experiment.status == RunStatus::Running {
            return Err(Error::conflict("experiment_running", "The experiment is running. Cancel it first."));
        }
        commit(
            transaction,
            Action::ExperimentDeleted,
            &experiment,
            Write::DeleteExperiment(experiment.clone().into()),
        )
        .await
    }
}

async fn commit(
    mut transaction: Transaction<'_>,
    action: Action,
    experiment: &Experiment,
    write: Write,
) -> Result<()> {
    let Experiment { project, prompt_name, prompt_id, setup, .. } = experiment;
    let evaluators = Value::from_iter(setup.evaluators.iter().map(|evaluator| &*evaluator.name));
    let details = json!({
        "experiment_id": experiment.id, "dataset": experiment.dataset_name, "versions": setup.versions,
        "evaluators": evaluators, "max_cost": experiment.max_cost.map(dollars),
    });
    transaction.audit(action, Subject { project, name: prompt_name, id: Some(*prompt_id) }, details);
    transaction.write(write);
    transaction.commit().await
}
