//! Sets gates, and enforces them. Every transaction is checked, so no way of moving a label gets around a gate.

use std::sync::Arc;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Registry, Subject, Transaction, WriteContext};
use crate::domain::audit::Action;
use crate::domain::call::RunStatus;
use crate::domain::evaluation::{Experiment, MAX_MISSING_SHARE, References};
use crate::domain::key::Caller;
use crate::domain::prompt::{Catalog, Gate, Label, Prompt, SelectedVersion};
use crate::domain::statistics::MAX_VALUE;
use crate::store::{ExperimentFilter, Write};
use crate::util::error::{Error, Result};
use crate::util::text::name_of;
use crate::util::time::Time;

/// How many of a prompt's newest experiments on the gate's dataset are considered.
const MAX_EXPERIMENTS: u32 = 1000;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewGate {
    /// A name or UUID.
    pub dataset: String,
    pub evaluator: String,
    /// The lowest mean score that passes.
    pub min: f64,
    /// Count only experiments that ran the version on this model.
    pub model: Option<String>,
}

impl Registry {
    /// None removes the gate. The version that is already behind the label stays there.
    pub async fn set_gate(
        &self,
        caller: &Caller,
        key: &str,
        label: Label,
        new: Option<NewGate>,
    ) -> Result<Arc<Prompt>> {
        label.require_movable()?;
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let mut prompt = Prompt::clone(&*transaction.find_editable(key)?);
        if let Some(NewGate { dataset, evaluator, min, model }) = new {
            if min.abs() > MAX_VALUE || model.as_ref().is_some_and(|model| !(1..=256).contains(&model.len()))
            {
                return Err(Error::invalid(
                    "`min` must be within a billion of zero, and `model` must have 1 to 256 bytes.",
                ));
            }
            let (dataset, evaluator) =
                (self.find_dataset(caller, &dataset).await?, self.find_evaluator(caller, &evaluator).await?);
            let is_same = |old: &Gate| {
                (old.dataset_id, old.evaluator_id, old.min, &old.model)
                    == (dataset.id, evaluator.id, min, &model)
            };
            if prompt.gates.get(&label).is_some_and(is_same) {
                return Ok(prompt.into());
            }
            let details = json!({"label": label, "dataset": dataset.name, "evaluator": evaluator.name, "min": min, "model": model});
            transaction.audit(Action::GateSet, Subject::from(&prompt), details);
            let gate = Gate {
                project: dataset.project,
                dataset: dataset.name,
                dataset_id: dataset.id,
                evaluator: evaluator.name,
                evaluator_id: evaluator.id,
                min,
                model,
                updated_by: caller.actor().to_owned(),
                updated_at: Time::now(),
            };
            prompt.gates.insert(label, gate);
        } else if prompt.gates.remove(&label).is_some() {
            transaction.audit(Action::GateRemoved, Subject::from(&prompt), json!({"label": label}));
        }
        transaction.commit_settings(prompt).await
    }

    /// Why the version does not pass the gate, or None if it does.
    async fn gate_failure(
        &self,
        catalog: &Catalog,
        prompt: &Arc<Prompt>,
        gate: &Gate,
        version: u32,
    ) -> Result<Option<String>> {
        let owner = Caller::internal("gate", gate.project.clone());
        let dataset = self.find_dataset(&owner, &gate.dataset_id.to_string()).await?;
        let evaluator = self.find_evaluator(&owner, &gate.evaluator_id.to_string()).await?;
        let judge = evaluator.check.judge_version(catalog, &owner.access, &self.rules.default_label);
        let judge = judge.ok().flatten();
        let configured_model = prompt.version(version).and_then(|version| version.defaults().model.as_ref());
        let references_of = |selected: &SelectedVersion| {
            References::of(catalog, &self.rules, &owner.access, selected, None).ok()
        };
        let references =
            prompt.version(version).and_then(|version| references_of(&SelectedVersion::of(prompt, version)));
        let judge_references = judge.as_ref().and_then(references_of).unwrap_or_default();
        let judge_ids =
            Vec::from_iter(judge.iter().map(|judge| judge.version.id).chain(judge_references.version_ids));
        let have_same_texts = |now: &[Uuid], tested: &[Uuid]| {
            let find = |id: &Uuid| catalog.by_version_id(&owner.access, *id);
            let is_same = |(now, tested): (&Uuid, &Uuid)| {
                now == tested
                    || find(now)
                        .zip(find(tested))
                        .is_some_and(|(now, tested)| now.version.is_same_as(&tested.version))
            };
            now.len() == tested.len() && now.iter().zip(tested).all(is_same)
        };

        let failure = |(experiment, position): (&Experiment, usize)| {
            let used = experiment.setup.evaluators.iter().find(|used| used.id == evaluator.id)?;
            let scores = experiment.scores(experiment.setup.versions[position], &used.name)?;
            let tested = &experiment.setup.references.get(position)?.version_ids;
            let nested = experiment
                .setup
                .judge_references
                .get(&used.id)
                .into_iter()
                .flat_map(|nested| &nested.version_ids);
            let used_judge_ids = Vec::from_iter(used.judge_version_id.iter().chain(nested).copied());
            Some(Some(if experiment.status != RunStatus::Done {
                format!("its last experiment is {}, and not done", name_of(&experiment.status))
            } else if experiment.dataset_updated_at != dataset.updated_at {
                "the dataset's items have changed since its last experiment".to_owned()
            } else if used.revision != evaluator.revision || !have_same_texts(&judge_ids, &used_judge_ids) {
                "the evaluator has changed since its last experiment".to_owned()
            } else if references.as_ref().is_none_or(|now| !have_same_texts(&now.version_ids, tested)) {
                "its last experiment ran with other versions of the prompts that it refers to".to_owned()
            } else if gate.model.is_some()
                && gate.model.as_ref() != experiment.setup.model.as_ref().or(configured_model)
            {
                "its last experiment ran on another model than the gate's".to_owned()
            } else if scores.has_too_many_missing() {
                let (all, limit) = (scores.count + scores.missing, MAX_MISSING_SHARE * 100.0);
                format!(
                    "{} of its last experiment's {all} scores are missing, which is more than {limit}%",
                    scores.missing
                )
            } else if !scores.reaches(gate.min) {
                format!(
                    "its last experiment gave it {}",
                    (scores.mean.unwrap_or_default() * 1e6).round() / 1e6
                )
            } else {
                return Some(None);
            }))
        };
        let filter = ExperimentFilter {
            prompt_id: Some(prompt.id),
            dataset_id: Some(dataset.id),
            ..ExperimentFilter::default()
        };
        let experiments = self.store.experiments(&gate.project, &filter, MAX_EXPERIMENTS).await?;
        let runs = experiments.iter().flat_map(|experiment| {
            let versions = experiment.setup.versions.iter().enumerate();
            versions
                .filter(|(_, tested)| is_copy(prompt, version, **tested))
                .map(move |(position, _)| (experiment, position))
        });
        let failures: Option<Vec<String>> = runs.filter_map(failure).collect();
        Ok(failures.map(|failures| {
            failures.into_iter().next().unwrap_or_else(|| "no experiment has scored it".to_owned())
        }))
    }

    /// A version that the label has had before needs no experiment, so that a rollback always works.
    pub(super) async fn check_gates(
        &self,
        caller: &Caller,
        catalog: &Catalog,
        writes: &[Write],
    ) -> Result<()> {
        for write in writes {
            let Write::Prompt(prompt, _, events) = write else { continue };
            for (event, gate) in
                events.iter().filter_map(|event| Some((event, prompt.gates.get(&event.label)?)))
            {
                let (label, name) = (&event.label, &prompt.name);
                // A client that falls back to `latest` would then get an untested version.
                if event.to_version.is_none() && !caller.is_admin() {
                    let message = format!(
                        "The label '{label}' of '{name}' has a gate, so only an admin can delete it."
                    );
                    return Err(Error::new(StatusCode::FORBIDDEN, "label_protected", message));
                }
                let earlier = self.store.versions_ever_labelled(prompt.id, label).await?;
                for version in event
                    .versions_put_in_use()
                    .into_iter()
                    .filter(|version| !earlier.iter().any(|other| is_copy(prompt, *version, *other)))
                {
                    let Some(cause) = self.gate_failure(catalog, prompt, gate, version).await? else {
                        continue;
                    };
                    let Gate { dataset, evaluator, .. } = gate;
                    let model =
                        gate.model.as_ref().map(|model| format!(" --model '{model}'")).unwrap_or_default();
                    let is_saved =
                        self.catalog().by_id(prompt.id).is_some_and(|old| old.version(version).is_some());
                    let advice =
                        if is_saved { "To test it, run" } else { "Save it without the label, and run" };
                    let message = format!(
                        "The label '{label}' of '{name}' needs {gate}. \
                         Version {version} has not passed: {cause}. Nothing was changed. {advice}: \
                         promptgate eval run '{name}' --version {version} --dataset '{dataset}' --evaluator '{evaluator}'{model}"
                    );
                    return Err(Error::conflict("gate_not_passed", message)
                        .with_detail("prompt", &**name)
                        .with_detail("label", &**label)
                        .with_detail("version", version));
                }
            }
        }
        Ok(())
    }
}

/// `push --revert` saves an earlier text as a new version, and what holds for one of them holds for the other.
fn is_copy(prompt: &Prompt, number: u32, other: u32) -> bool {
    prompt
        .version(number)
        .zip(prompt.version(other))
        .is_some_and(|(version, other)| version.is_same_as(other))
}

impl Transaction<'_> {
    /// Names a gate that has this dataset or evaluator.
    pub(super) fn gate_that_uses(&self, id: Uuid) -> Option<String> {
        self.catalog.all().find_map(|prompt| {
            let (label, _) =
                prompt.gates.iter().find(|(_, gate)| [gate.dataset_id, gate.evaluator_id].contains(&id))?;
            Some(format!("the gate on the label '{label}' of '{}'", prompt.name))
        })
    }

    /// Otherwise an editor could make a gate easy to pass.
    pub(super) fn require_admin_if_gated(&self, id: Uuid, action: &str) -> Result<()> {
        let Some(gate) = (!self.change.caller.is_admin()).then(|| self.gate_that_uses(id)).flatten() else {
            return Ok(());
        };
        Err(Error::new(
            StatusCode::FORBIDDEN,
            "label_protected",
            format!("This is used by {gate}, so only an admin can {action}."),
        ))
    }
}
