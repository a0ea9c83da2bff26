//! Scores the live calls that the writer has queued. A lease gives each queue to one replica at a time, so that replica
//! knows how much of the day's budget is left.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::task::block_in_place;
use tokio::time::sleep;
use tokio_util::task::JoinMap;
use uuid::Uuid;

use super::scorer::{Scorer, Subject};
use crate::auth::ProviderKeys;
use crate::domain::call::{RunStatus, Score};
use crate::domain::dataset::ItemContent;
use crate::domain::evaluation::{Evaluator, EvaluatorKind, Grade};
use crate::domain::key::Caller;
use crate::domain::prompt::{LiveScoring, ScoringKey};
use crate::domain::statistics::Sample;
use crate::record::call_with_bodies;
use crate::rollout::call_input::RecordedRequest;
use crate::rollout::runner::{CostCap, Runner, Sender, Stop, Workload};
use crate::store::Lease;
use crate::util::error::{Error, Result};
use crate::util::tasks::resume_panic;
use crate::util::text::quoted;
use crate::util::time::Time;
use crate::wire::output::Output;

const POLL_PERIOD: Duration = Duration::from_millis(250);
const CONCURRENCY: usize = 8;
/// The setting, the evaluator and the day's budget are read again after this many calls.
const BATCH_CALLS: u32 = 200;
/// If an evaluator cannot keep up, the oldest calls are skipped.
const MAX_QUEUED_CALLS: u32 = 10_000;

/// Runs until it is dropped. It reads the database only while some prompt has live scoring.
pub async fn run_live_scoring(runner: Runner) {
    let mut running = JoinMap::new();
    while runner.stop.run_until_cancelled(sleep(POLL_PERIOD)).await.is_some() {
        while let Some((_, result)) = running.try_join_next() {
            resume_panic(result);
        }
        if !runner.registry.catalog().has_live_scoring() {
            continue;
        }
        // Database outages are logged elsewhere, and the queue will still be there afterwards.
        for key in runner.store.keys_with_queued_calls().await.unwrap_or_default() {
            if !running.contains_key(&key) && runner.live_setting(key).is_some() {
                running.spawn(key, runner.tasks.track_future(runner.clone().work_off_queue(key)));
            }
        }
    }
    while running.join_next().await.is_some() {}
    // The supervisor would take a return for a failure.
    std::future::pending().await
}

impl Runner {
    /// Refuses an evaluator that could score no live call. Returns warnings.
    pub fn check_live_scoring(
        &self,
        caller: &Caller,
        evaluator: Evaluator,
        has_budget: bool,
    ) -> Result<Vec<String>> {
        if !self.records_bodies {
            let message = "Live scoring reads each call's recorded request and reply, and this gateway does not record them. \
                 Set record.bodies = true, or have the app post its own scores to /api/v1/calls/{id}/scores.";
            return Err(Error::conflict("bodies_not_recorded", message));
        }
        let scorer = Scorer::new(self, caller, evaluator, None, None)?;
        let (cost, missing) = scorer.estimate(self, caller, &ItemContent::default(), &Output::default())?;
        if missing.iter().any(|name| name == "expected") {
            let name = &scorer.evaluator.name;
            return Err(Error::invalid(format!(
                "'{name}' needs an expected output, and a live call has none."
            )));
        }
        CostCap::check(has_budget.then_some(0), cost, 0)?;
        let needs =
            |name: &String| format!("The judge scores only calls that have the variable {}.", quoted(name));
        let is_unbounded = !has_budget && cost != Some(0);
        let unbounded = is_unbounded
            .then(|| "There is no daily budget, so the judge's cost grows with the traffic.".to_owned());
        let keyless = scorer.provider_without_key(self).map(|name| {
            format!("The gateway has no key for the provider '{name}', and a live judge cannot use a caller's key.")
        });
        Ok(missing.iter().map(needs).chain(unbounded).chain(keyless).collect())
    }

    fn live_setting(&self, key: ScoringKey) -> Option<LiveScoring> {
        let catalog = self.registry.catalog();
        catalog
            .by_id(key.prompt_id)?
            .live_scoring
            .iter()
            .find(|scoring| scoring.evaluator_id == key.evaluator_id)
            .cloned()
    }

    async fn work_off_queue(self, key: ScoringKey) {
        let work = format!("scoring {} {}", key.prompt_id, key.evaluator_id);
        let Ok(Some(mut lease)) = self.store.take_lease(&work).await else { return };
        while self.score_batch(key, &mut lease).await.unwrap_or(false) && !self.stop.is_cancelled() {}
        self.store.release_lease(lease).await;
    }

    /// Returns whether to go on at once.
    async fn score_batch(&self, key: ScoringKey, lease: &mut Lease) -> sqlx::Result<bool> {
        let Some(setting) = self.live_setting(key) else { return Ok(false) };
        let Some(evaluator) = self.store.evaluator(&setting.project, &key.evaluator_id.to_string()).await?
        else {
            return Ok(false);
        };
        if !self.store.renew_lease(lease).await? {
            return Ok(false);
        }
        self.skip(key, MAX_QUEUED_CALLS, "The evaluator could not keep up. Lower the sample.").await?;
        // Only a judge spends anything, so the other kinds go on after the key is gone.
        let key_id = if evaluator.check.kind == EvaluatorKind::Judge {
            setting.key_id
        } else {
            self.authenticator.admin_key().id
        };
        let prepared = self
            .caller_with_key(key_id, &setting.project)
            .and_then(|caller| Ok((Scorer::new(self, &caller, evaluator, None, None)?, caller)));
        let (scorer, caller) = match prepared {
            Ok(prepared) => prepared,
            Err(error) => return self.skip(key, 0, &error.message).await.map(|()| false),
        };
        let (today, calls) =
            (self.store.scoring_today(key).await?, self.store.queued_calls(key, BATCH_CALLS).await?);
        let budget = setting.daily_budget.filter(|_| scorer.evaluator.check.kind == EvaluatorKind::Judge);
        let cap = CostCap::new(
            budget.map(|budget| budget - today.cost),
            Some(today.highest_cost).filter(|cost| *cost > 0),
        );
        let is_full = calls.len() == BATCH_CALLS as usize;
        let mut batch = Batch {
            runner: self,
            key,
            setting,
            scorer: scorer.into(),
            calls: calls.into_iter(),
            lease,
            is_done: false,
        };
        self.run(self.sender(caller, ProviderKeys::default(), cap, CONCURRENCY), &mut batch).await;
        Ok(is_full && batch.is_done)
    }

    async fn skip(&self, key: ScoringKey, kept: u32, cause: &str) -> sqlx::Result<()> {
        let count = self.store.skip_queued_calls(key, kept, cause).await?;
        self.metrics.observe_live_scores("skipped", count.unsigned_abs());
        Ok(())
    }

    /// None if the run has stopped.
    async fn grade_call(
        &self,
        sender: &Sender,
        scorer: &Scorer,
        key: ScoringKey,
        call_id: Uuid,
    ) -> sqlx::Result<Option<Grade>> {
        let Some((call, Some(bodies))) =
            call_with_bodies(&self.store, sender.caller.project(), call_id).await?
        else {
            return Ok(Some(Grade::missing(
                "The call's bodies were not recorded. Live scoring needs record.bodies = true.",
            )));
        };
        if bodies.reply.is_truncated() || bodies.request.is_truncated() && scorer.is_remote() {
            return Ok(Some(Grade::missing("The call was too large to be recorded whole.")));
        }
        let [body, header_variables] =
            [&bodies.request.start, &bodies.header_variables].map(|bytes| String::from_utf8_lossy(bytes));
        let recorded = RecordedRequest {
            endpoint: &call.endpoint,
            prompt: call.prompts.first(),
            body: &body,
            header_variables: &header_variables,
        };
        let item = if scorer.is_remote() {
            block_in_place(|| recorded.judged_input(self, &sender.caller))
        } else {
            ItemContent::default()
        };
        let forwarded =
            (scorer.evaluator.check.kind == EvaluatorKind::ToolCall).then(|| bodies.forwarded()).flatten();
        let used = call.prompts.iter().find(|used| used.id == key.prompt_id);
        let subject = Subject {
            item: &item,
            user: call.user.as_deref(),
            output: &Output::of(&bodies.reply.start),
            request: &forwarded.and_then(|body| serde_json::from_slice(&body.start).ok()).unwrap_or_default(),
            prompt: used.map_or("", |used| &used.name),
            version: used.map_or(0, |used| used.version),
            call_id,
        };
        Ok(scorer.score(self, sender, &subject).await)
    }

    async fn score_call(
        &self,
        sender: &Sender,
        scorer: &Scorer,
        key: ScoringKey,
        call_id: Uuid,
    ) -> sqlx::Result<()> {
        let Some(grade) = self.grade_call(sender, scorer, key, call_id).await? else { return Ok(()) };
        let Evaluator { id, project, name, .. } = &scorer.evaluator;
        let score = grade.value.map(|value| Score {
            call_id,
            project: project.clone(),
            name: name.to_string(),
            value: Sample::of(value),
            is_boolean: grade.is_boolean,
            created_by: "evaluator".to_owned(),
            created_at: Time::now(),
            is_counted: false,
            evaluator_id: Some(*id),
            reason: grade.reason,
        });
        let (result, score) =
            (if score.is_some() { "scored" } else { "failed" }, score.ok_or(grade.error.unwrap_or_default()));
        self.store.finish_queued_call(key, (project, call_id), score, grade.cost.unwrap_or(0)).await?;
        self.metrics.observe_live_scores(result, 1);
        Ok(())
    }
}

struct Batch<'a> {
    runner: &'a Runner,
    key: ScoringKey,
    setting: LiveScoring,
    scorer: Arc<Scorer>,
    calls: std::vec::IntoIter<Uuid>,
    lease: &'a mut Lease,
    is_done: bool,
}

impl Workload for Batch<'_> {
    type Output = ();
    const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

    async fn next(&mut self, sender: Arc<Sender>) -> sqlx::Result<Option<BoxFuture<'static, ()>>> {
        let (runner, scorer, key) = (self.runner.clone(), self.scorer.clone(), self.key);
        let task = |call_id| async move {
            if runner.score_call(&sender, &scorer, key, call_id).await.is_err() {
                sender.stop(RunStatus::Interrupted, None);
            }
        };
        Ok(self.calls.next().map(|call_id| task(call_id).boxed()))
    }

    fn record(&mut self, (): ()) {}

    async fn save(&mut self, end: Option<&Stop>) -> sqlx::Result<RunStatus> {
        if let Some(Stop { status, error }) = end {
            self.is_done = *status == RunStatus::Done;
            if *status == RunStatus::Capped {
                self.runner
                    .skip(self.key, 0, error.as_deref().unwrap_or("The daily budget is spent."))
                    .await?;
            }
            return Ok(*status);
        }
        // A new setting starts with the next batch, and the open calls may end.
        if self.runner.live_setting(self.key).is_none_or(|now| now.updated_at != self.setting.updated_at) {
            self.calls = Vec::new().into_iter();
        }
        let is_held = self.runner.store.renew_lease(self.lease).await?;
        Ok(if is_held { RunStatus::Running } else { RunStatus::Interrupted })
    }
}
