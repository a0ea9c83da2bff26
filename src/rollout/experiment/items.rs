//! Runs one item with every version and evaluator. Its result is saved after each call, so no finished call is paid for twice.

use std::time::Duration;

use serde_json::Value;
use uuid::Uuid;

use crate::domain::call::{ReplayTotals, Source};
use crate::domain::dataset::Item;
use crate::domain::evaluation::{
    Experiment, ExperimentSetup, Generation, Grade, ItemResult, References, sort_key,
};
use crate::domain::key::Caller;
use crate::domain::prompt::{Label, SelectedVersion, Selector};
use crate::rollout::prompt_call::PromptCall;
use crate::rollout::runner::{Runner, Sender};
use crate::rollout::scoring::{Scorer, Subject};
use crate::util::error::{Error, Result};

const RETRY_DELAY: Duration = Duration::from_millis(500);

/// What every item of an experiment is run with.
pub struct ItemRunner {
    runner: Runner,
    experiment_id: Uuid,
    pub setup: ExperimentSetup,
    /// Each version's call, and its config.
    pub calls: Vec<(PromptCall, Value)>,
    pub scorers: Vec<Scorer>,
    /// Whether to ask a judge again whose reply was paid for, and gave no score. Only someone's request does that.
    pub retries_paid_grades: bool,
}

impl ItemRunner {
    /// Fails if a version or an evaluator is no longer as the experiment found it.
    pub async fn new(runner: &Runner, caller: &Caller, experiment: &Experiment) -> Result<Self> {
        let (setup, catalog) = (experiment.setup.clone(), runner.registry.catalog());
        let (prompt, model) =
            (catalog.find(&caller.access, &experiment.prompt_id.to_string())?, setup.model.as_deref());
        let call = |(number, references): (&u32, &References)| {
            let selected = SelectedVersion::select(prompt, &Selector::Version(*number), &Label::latest())?;
            let config = selected.version.config.to_map().into();
            Ok((
                PromptCall::new(
                    runner,
                    caller,
                    Source::Experiment,
                    selected,
                    references.pins.clone(),
                    model,
                )?,
                config,
            ))
        };
        let (calls, mut scorers) =
            (setup.versions.iter().zip(&setup.references).map(call).collect::<Result<_>>()?, Vec::new());
        for used in &setup.evaluators {
            let evaluator = runner.store.evaluator(&experiment.project, &used.id.to_string()).await?;
            let judge = used.judge_version_id.and_then(|id| catalog.by_version_id(&caller.access, id));
            let is_same = judge.is_some() == used.judge_version_id.is_some();
            let evaluator = evaluator
                .filter(|evaluator| is_same && evaluator.revision == used.revision)
                .ok_or_else(|| {
                    let message = format!(
                        "The evaluator '{}' has been changed or deleted. Start a new experiment.",
                        used.name
                    );
                    Error::conflict("evaluator_changed", message)
                })?;
            let pins =
                setup.judge_references.get(&used.id).map(|nested| nested.pins.clone()).unwrap_or_default();
            scorers.push(Scorer::new(runner, caller, evaluator, judge.map(|judge| (judge, pins)), model)?);
        }
        Ok(Self {
            runner: runner.clone(),
            experiment_id: experiment.id,
            setup,
            calls,
            scorers,
            retries_paid_grades: false,
        })
    }

    /// Adds what `generations` lacks, or as much of it as the run has time and money for.
    pub async fn run(&self, sender: &Sender, item: &Item, generations: &mut Vec<Generation>) {
        let mut is_saved = true;
        self.complete(sender, item, generations, &mut is_saved).await;
        self.save(sender, item, generations, &mut is_saved).await;
    }

    /// The versions take turns, so that a provider's slow drift affects them all alike.
    async fn complete(
        &self,
        sender: &Sender,
        item: &Item,
        generations: &mut Vec<Generation>,
        is_saved: &mut bool,
    ) -> Option<()> {
        for index in 0..self.setup.repeats as usize * self.calls.len() {
            let (call, config) = &self.calls[index % self.calls.len()];
            if generations.get(index).is_none_or(Generation::is_free_failure) {
                self.save(sender, item, generations, is_saved).await?;
                let repeat = (index / self.calls.len() + 1) as u32;
                put(generations, index, self.generate(sender, call, item, repeat).await?);
                *is_saved = false;
            }
            for (position, scorer) in self.scorers.iter().enumerate() {
                let earlier = generations[index].grades.get(position);
                let is_retried = |grade: &Grade| {
                    grade.is_free_failure() || self.retries_paid_grades && grade.error.is_some()
                };
                if !earlier.is_none_or(is_retried) {
                    continue;
                }
                let paid = earlier.and_then(|grade| grade.cost);
                if scorer.is_remote() {
                    self.save(sender, item, generations, is_saved).await?;
                }
                let Generation { output, version, call_id, grades, .. } = &mut generations[index];
                let prompt = &call.selected.prompt.name;
                let subject = Subject {
                    item: &item.content,
                    user: item.user.as_deref(),
                    output,
                    request: config,
                    prompt,
                    version: *version,
                    call_id: *call_id,
                };
                let grade = scorer.score(&self.runner, sender, &subject).await?;
                put(
                    grades,
                    position,
                    Grade { cost: grade.cost.into_iter().chain(paid).reduce(i64::saturating_add), ..grade },
                );
                *is_saved = false;
            }
        }
        Some(())
    }

    async fn generate(
        &self,
        sender: &Sender,
        call: &PromptCall,
        item: &Item,
        repeat: u32,
    ) -> Option<Generation> {
        let mut planned = call.plan(
            &self.runner,
            &sender.caller,
            &item.content.variables,
            item.content.messages.as_deref(),
        );
        planned.request.user.clone_from(&item.user);
        // The reply's length is a guess, so only the input is reserved until real costs are known.
        let least_cost = call.cost(&self.runner, &planned, 0).ok().flatten().unwrap_or(0);
        let sent = sender.send_within_budget(&planned.request, least_cost).await?;
        let mut output = sent.output();
        let arguments = output.tool_calls.iter_mut().flat_map(|call| [&mut call.name, &mut call.arguments]);
        self.runner.mask(sender, arguments.chain([&mut output.text]).chain(&mut output.error));
        Some(Generation {
            version: call.selected.version.number,
            repeat,
            call_id: sent.call.id,
            totals: ReplayTotals::of(&sent.call),
            model: sent.call.model,
            output,
            grades: Vec::new(),
        })
    }

    /// None if the database has failed until the run was aborted.
    async fn save(
        &self,
        sender: &Sender,
        item: &Item,
        generations: &[Generation],
        is_saved: &mut bool,
    ) -> Option<()> {
        if *is_saved {
            return Some(());
        }
        let result = ItemResult {
            experiment_id: self.experiment_id,
            item_id: item.id,
            sort_key: sort_key(&self.setup, generations),
            cost: generations
                .iter()
                .map(|generation| generation.totals.cost.unwrap_or(0) + generation.judge_cost())
                .sum(),
            size: i64::from(item.size) + serde_json::to_vec(generations).map_or(0, |json| json.len() as i64),
            generations: generations.to_vec(),
        };
        while self.runner.store.save_item_result(&result).await.is_err() {
            sender.aborted.run_until_cancelled(tokio::time::sleep(RETRY_DELAY)).await?;
        }
        *is_saved = true;
        Some(())
    }
}

/// Replaces the item at `index`, or adds it at the end.
fn put<T>(list: &mut Vec<T>, index: usize, item: T) {
    match list.get_mut(index) {
        Some(old) => *old = item,
        None => list.push(item),
    }
}
