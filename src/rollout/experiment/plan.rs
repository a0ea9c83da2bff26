//! Checks a request for an experiment, and estimates its cost.

use std::collections::{BTreeMap, BTreeSet};

use tokio::task::block_in_place;
use uuid::Uuid;

use super::items::ItemRunner;
use crate::domain::call::{Outcome, RunStatus};
use crate::domain::dataset::{Dataset, ItemContent};
use crate::domain::evaluation::{Experiment, ExperimentSetup, References, Tally};
use crate::domain::key::Caller;
use crate::domain::prompt::{Label, SelectedVersion, Selector};
use crate::rollout::runner::{CostCap, DEFAULT_CONCURRENCY, Runner};
use crate::rollout::scoring::Scorer;
use crate::store::CallFilter;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::util::time::Time;
use crate::wire::defaults::snake_case;
use crate::wire::output::Output;
use crate::wire::usage::estimate_tokens;

const MAX_VERSIONS: usize = 10;
const MAX_EVALUATORS: usize = 20;
/// Versions times repeats. An item's outputs are stored and shown together.
const MAX_CALLS_PER_ITEM: usize = 50;
const MAX_CONCURRENCY: u32 = 32;
/// The estimate and its warnings come from this many of the first items, or fewer if they are large.
const ESTIMATED_ITEMS: u32 = 1000;
/// The length of a reply is guessed from this many of the prompt's newest calls.
const SAMPLED_CALLS: u32 = 100;
const DEFAULT_OUTPUT_TOKENS: u32 = 200;

pub struct ExperimentRequest {
    pub prompt: String,
    pub versions: Vec<Selector>,
    pub reference_label: Option<Label>,
    pub dataset: String,
    pub evaluators: Vec<String>,
    pub model: Option<String>,
    pub repeats: Option<u32>,
    pub concurrency: Option<u32>,
    pub max_cost: Option<i64>,
}

#[derive(Default)]
struct Estimate {
    cost: i64,
    has_unknown_price: bool,
    /// The least that the first call will cost.
    first_cost: Option<i64>,
    missing_variables: BTreeSet<String>,
    /// By an evaluator's name and a value that it needs, how many items lack that value.
    unscored: BTreeMap<(String, String), u32>,
}

impl Runner {
    pub async fn plan_experiment(&self, caller: &Caller, request: ExperimentRequest) -> Result<Experiment> {
        let catalog = self.registry.catalog();
        let prompt = catalog.find(&caller.access, &request.prompt)?;
        let select = |selector| SelectedVersion::select(prompt, selector, &Label::latest());
        let versions = request.versions.iter().map(select).collect::<Result<Vec<_>>>()?;
        let mut setup = ExperimentSetup {
            versions: versions.iter().map(|selected| selected.version.number).collect(),
            references: Vec::new(),
            evaluators: Vec::new(),
            judge_references: BTreeMap::new(),
            model: request.model,
            repeats: request.repeats.unwrap_or(1),
            concurrency: request.concurrency.unwrap_or(DEFAULT_CONCURRENCY as u32),
            missing_variables: Vec::new(),
            warnings: Vec::new(),
        };
        check_limits(&setup, request.evaluators.len())?;
        for (index, selected) in versions.iter().enumerate() {
            let references =
                |label| References::of(&catalog, &self.registry.rules, &caller.access, selected, label);
            let is_baseline = index == 0 && versions.len() > 1;
            let (usual, used) =
                (references(None), references(request.reference_label.as_ref().filter(|_| !is_baseline))?);
            let is_other = |id: &&Uuid| !usual.as_ref().is_ok_and(|usual| usual.version_ids.contains(id));
            for other in used
                .version_ids
                .iter()
                .filter(is_other)
                .filter_map(|id| catalog.by_version_id(&caller.access, *id))
            {
                let (number, name) = (selected.version.number, &other.prompt.name);
                setup.warnings.push(format!(
                    "v{number} is run with v{} of '{name}', which it does not use yet.",
                    other.version.number
                ));
            }
            setup.references.push(used);
        }
        for key in &request.evaluators {
            let evaluator = self.registry.find_evaluator(caller, key).await?;
            if setup.evaluators.iter().all(|used| used.id != evaluator.id) {
                let scorer = Scorer::new(self, caller, evaluator, None, setup.model.as_deref())?;
                if let Some(judge) = scorer.judge() {
                    let references =
                        References::of(&catalog, &self.registry.rules, &caller.access, judge, None)?;
                    setup.judge_references.insert(scorer.evaluator.id, references);
                }
                setup.evaluators.push(scorer.to_use());
            }
        }
        let (dataset, id) = (self.registry.find_dataset(caller, &request.dataset).await?, Uuid::now_v7());
        let experiment = Experiment {
            id,
            project: caller.project().clone(),
            prompt_id: prompt.id,
            prompt_name: prompt.name.clone(),
            dataset_id: dataset.id,
            dataset_name: dataset.name.clone(),
            dataset_updated_at: dataset.updated_at,
            snapshot_id: id,
            item_count: dataset.item_count,
            summary: Tally::new(&setup).summary(&setup),
            setup,
            status: RunStatus::Planned,
            error: None,
            estimated_cost: None,
            max_cost: request.max_cost,
            key_id: caller.key_id(),
            has_provider_key: false,
            created_by: caller.actor().to_owned(),
            updated_at: Time::now(),
        };
        self.with_estimate(caller, experiment, &dataset).await
    }

    async fn with_estimate(
        &self,
        caller: &Caller,
        mut experiment: Experiment,
        dataset: &Dataset,
    ) -> Result<Experiment> {
        let (items, _) = self.store.dataset_items(dataset.id, Uuid::nil(), ESTIMATED_ITEMS).await?;
        if items.is_empty() {
            let message = format!(
                "The dataset '{}' has no items. Add some with `promptgate dataset import`.",
                dataset.name
            );
            return Err(Error::bad_request("dataset_empty", message));
        }
        let filter = CallFilter { prompt_id: Some(experiment.prompt_id), ..CallFilter::default() };
        let calls = self.store.calls(caller.project(), &filter, SAMPLED_CALLS).await?;
        let replies = calls.iter().filter(|call| call.outcome == Outcome::Ok && !call.is_token_count());
        let lengths = Vec::from_iter(replies.filter_map(|call| Some(u64::from(call.usage?.output))));
        let usual_tokens =
            lengths.iter().sum::<u64>().checked_div(lengths.len() as u64).map(|mean| mean as u32);

        let (item_runner, mut estimate) =
            (ItemRunner::new(self, caller, &experiment).await?, Estimate::default());
        block_in_place(|| {
            items
                .iter()
                .try_for_each(|item| estimate.add(self, caller, &item_runner, &item.content, usual_tokens))
        })?;
        let scale = f64::from(experiment.setup.repeats) * f64::from(dataset.item_count) / items.len() as f64;
        experiment.estimated_cost =
            (!estimate.has_unknown_price).then(|| (estimate.cost as f64 * scale).round() as i64);
        CostCap::check(experiment.max_cost, experiment.estimated_cost, estimate.first_cost.unwrap_or(0))?;

        let checked = format!(
            "of {}{} items",
            if items.len() < dataset.item_count as usize { "the first " } else { "" },
            items.len()
        );
        let missing = Vec::from_iter(estimate.missing_variables.into_iter().take(100));
        let names = Vec::from_iter(missing.iter().map(|name| quoted(name))).join(", ");
        let no_value = (!missing.is_empty()).then(|| format!("Some items have no value for {names}."));
        let unscored = estimate.unscored.iter().take(MAX_EVALUATORS).map(|((evaluator, name), count)| {
            format!("'{evaluator}' cannot score {count} {checked}, because they have no {}.", quoted(name))
        });
        experiment.setup.warnings.extend(no_value.into_iter().chain(unscored));
        experiment.setup.missing_variables = missing;
        Ok(experiment)
    }
}

impl Estimate {
    fn add(
        &mut self,
        runner: &Runner,
        caller: &Caller,
        item_runner: &ItemRunner,
        item: &ItemContent,
        usual_tokens: Option<u32>,
    ) -> Result<()> {
        let expected_tokens =
            item.expected.as_ref().map(|expected| estimate_tokens(expected.to_string().len()));
        let tokens = usual_tokens.or(expected_tokens).unwrap_or(DEFAULT_OUTPUT_TOKENS);
        for (call, config) in &item_runner.calls {
            let is_limit = |key: &str| {
                ["max_tokens", "max_completion_tokens", "max_output_tokens"].contains(&&*snake_case(key))
            };
            let limit = config
                .as_object()
                .into_iter()
                .flatten()
                .find(|(key, _)| is_limit(key))
                .and_then(|(_, limit)| limit.as_u64());
            let planned = call.plan(runner, caller, &item.variables, item.messages.as_deref());
            self.add_cost(
                call.cost(runner, &planned, limit.map_or(tokens, |limit| limit.min(tokens.into()) as u32))?,
                1,
            );
            if self.first_cost.is_none() {
                self.first_cost = call.cost(runner, &planned, 0)?;
            }
            self.missing_variables.extend(planned.missing_variables);
        }
        let output = Output { text: "word".repeat(tokens as usize), ..Output::default() };
        for scorer in &item_runner.scorers {
            let (cost, missing) = scorer.estimate(runner, caller, item, &output)?;
            self.add_cost(cost, if missing.is_empty() { item_runner.calls.len() as i64 } else { 0 });
            for name in missing {
                *self.unscored.entry((scorer.evaluator.name.to_string(), name)).or_default() += 1;
            }
        }
        Ok(())
    }

    fn add_cost(&mut self, cost: Option<i64>, calls: i64) {
        self.cost = self.cost.saturating_add(cost.unwrap_or(0).saturating_mul(calls));
        self.has_unknown_price |= cost.is_none();
    }
}

fn check_limits(setup: &ExperimentSetup, evaluator_count: usize) -> Result<()> {
    let versions = &setup.versions;
    let repeated = versions.iter().enumerate().find(|(index, version)| versions[..*index].contains(version));
    let problem = if !(1..=MAX_VERSIONS).contains(&versions.len()) {
        format!("`versions` must have 1 to {MAX_VERSIONS} versions. The first is the baseline.")
    } else if let Some((_, version)) = repeated {
        format!("`versions` has version {version} twice. Use `repeats` to run a version more than once.")
    } else if evaluator_count > MAX_EVALUATORS {
        format!("An experiment may have {MAX_EVALUATORS} evaluators.")
    } else if !(1..=MAX_CALLS_PER_ITEM / versions.len()).contains(&(setup.repeats as usize)) {
        format!(
            "`repeats` must be from 1 to {}, because an item may have {MAX_CALLS_PER_ITEM} calls.",
            MAX_CALLS_PER_ITEM / versions.len()
        )
    } else if !(1..=MAX_CONCURRENCY).contains(&setup.concurrency) {
        format!("`concurrency` must be from 1 to {MAX_CONCURRENCY}.")
    } else if setup.model.as_ref().is_some_and(|model| model.len() > 256) {
        "`model` may have 256 bytes.".to_owned()
    } else {
        return Ok(());
    };
    Err(Error::invalid(problem))
}
