//! Changes to evaluators, and to the prompts whose live calls they score.

use std::sync::Arc;

use serde_json::{Value, json};
use uuid::Uuid;

use super::integrity::FORCE;
use super::webhooks::new_secret;
use super::{Batch, Registry, Subject, Transaction, WriteContext, check_free_text};
use crate::domain::audit::{Action, origin};
use crate::domain::call::dollars;
use crate::domain::evaluation::{Check, Evaluator, EvaluatorKind, Rule, judge};
use crate::domain::key::Caller;
use crate::domain::prompt::{LiveScoring, Name, Prompt, ScoringKey, score_name};
use crate::store::Write;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::util::time::Time;

const MAX_LIVE_EVALUATORS: usize = 20;

impl Registry {
    pub async fn find_evaluator(&self, caller: &Caller, key: &str) -> Result<Evaluator> {
        self.store.evaluator(caller.project(), key).await?.ok_or_else(|| {
            let (project, key) = (caller.project(), quoted(key));
            let message =
                format!("Project '{project}' has no evaluator {key}. GET /api/v1/evaluators lists them.");
            Error::not_found("evaluator_not_found", message)
        })
    }

    pub async fn create_evaluator(
        &self,
        caller: &Caller,
        name: &str,
        description: String,
        check: Check,
    ) -> Result<Evaluator> {
        let (name, now) = (Name::parse_for("new evaluator", name)?, Time::now());
        score_name(&name)?;
        let transaction = self.begin(WriteContext::by(caller)).await?;
        if self.store.evaluator(caller.project(), &name).await?.is_some() {
            let message = format!("Project '{}' already has an evaluator '{name}'.", caller.project());
            return Err(Error::conflict("evaluator_exists", message));
        }
        let evaluator = Evaluator {
            id: Uuid::now_v7(),
            project: caller.project().clone(),
            name,
            description,
            check,
            revision: 1,
            secret: None,
            created_by: caller.actor().to_owned(),
            created_at: now,
            updated_at: now,
        };
        transaction.save_evaluator(Action::EvaluatorCreated, evaluator).await
    }

    /// `change` gets the evaluator as it is, and returns its new description and check. Also returns whether its secret is new.
    pub async fn update_evaluator(
        &self,
        caller: &Caller,
        key: &str,
        change: impl FnOnce(&Evaluator) -> Result<(String, Check)>,
    ) -> Result<(Evaluator, bool)> {
        let transaction = self.begin(WriteContext::by(caller)).await?;
        let old = self.find_evaluator(caller, key).await?;
        require_admin_for_http(caller, &old.check)?;
        let (description, check) = change(&old)?;
        if (&description, &check) == (&old.description, &old.check) {
            return Ok((old, false));
        }
        if check != old.check {
            transaction.require_admin_if_gated(old.id, "change it")?;
        }
        let (revision, had_secret) = (old.revision + u32::from(check != old.check), old.secret.is_some());
        let evaluator = Evaluator { description, check, revision, updated_at: Time::now(), ..old };
        let evaluator = transaction.save_evaluator(Action::EvaluatorUpdated, evaluator).await?;
        let is_secret_new = evaluator.secret.is_some() && !had_secret;
        Ok((evaluator, is_secret_new))
    }

    pub async fn delete_evaluator(&self, caller: &Caller, key: &str) -> Result<()> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let evaluator = self.find_evaluator(caller, key).await?;
        require_admin_for_http(caller, &evaluator.check)?;
        let is_scored = |prompt: &&Arc<Prompt>| {
            prompt.live_scoring.iter().any(|scoring| scoring.evaluator_id == evaluator.id)
        };
        let scored = transaction
            .catalog
            .all()
            .find(is_scored)
            .map(|prompt| format!("the live scoring of '{}'", prompt.name));
        if let Some(user) = transaction.gate_that_uses(evaluator.id).or(scored) {
            let message = format!("'{}' is used by {user}. Remove that first.", evaluator.name);
            return Err(Error::conflict("evaluator_in_use", message));
        }
        transaction.audit(Action::EvaluatorDeleted, subject(&evaluator), json!({}));
        transaction.write(Write::DeleteEvaluator(evaluator.id));
        transaction.commit().await
    }

    /// An evaluator finds its judge by name.
    pub(super) async fn require_not_a_judge(&self, prompt: &Prompt) -> Result<()> {
        let evaluators = self.store.evaluators(&prompt.project, None, u32::MAX).await?;
        let is_user = |evaluator: &&Evaluator| evaluator.check.prompt.as_deref() == Some(&prompt.name);
        evaluators.iter().find(is_user).map_or(Ok(()), |evaluator| {
            let message =
                format!("'{}' is the judge of the evaluator '{}'. {FORCE}", prompt.name, evaluator.name);
            Err(Error::conflict("prompt_in_use", message))
        })
    }

    /// `setting` has the sample and the daily budget, or is None to stop. Any project that can see a prompt has its own.
    pub async fn set_live_scoring(
        &self,
        caller: &Caller,
        prompt: &str,
        evaluator: &str,
        setting: Option<(f64, Option<i64>)>,
    ) -> Result<Arc<Prompt>> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let old = transaction.catalog.find(&caller.access, prompt)?.clone();
        let (evaluator, mut prompt) = (self.find_evaluator(caller, evaluator).await?, Prompt::clone(&old));
        prompt.live_scoring.retain(|scoring| scoring.evaluator_id != evaluator.id);
        let subject = Subject { project: caller.project(), ..Subject::from(&*old) };
        if let Some((sample, daily_budget)) = setting {
            let is_same = |old: &LiveScoring| {
                (old.evaluator_id, old.sample, old.daily_budget, old.key_id)
                    == (evaluator.id, sample, daily_budget, caller.key_id())
            };
            if old.live_scoring.iter().any(is_same) {
                return Ok(old);
            }
            if prompt.live_scoring.iter().filter(|scoring| scoring.project == evaluator.project).count()
                >= MAX_LIVE_EVALUATORS
            {
                return Err(Error::invalid(format!(
                    "A prompt's live calls may have {MAX_LIVE_EVALUATORS} evaluators."
                )));
            }
            let details = json!({"evaluator": evaluator.name, "sample": sample, "daily_budget": daily_budget.map(dollars)});
            transaction.audit(Action::LiveScoringSet, subject, details);
            prompt.live_scoring.push(LiveScoring {
                project: evaluator.project,
                evaluator_id: evaluator.id,
                evaluator: evaluator.name,
                sample,
                daily_budget,
                key_id: caller.key_id(),
                updated_by: caller.actor().to_owned(),
                updated_at: Time::now(),
            });
        } else if prompt.live_scoring.len() < old.live_scoring.len() {
            transaction.audit(Action::LiveScoringRemoved, subject, json!({"evaluator": evaluator.name}));
            transaction.write(Write::ClearScoringQueue(ScoringKey {
                prompt_id: old.id,
                evaluator_id: evaluator.id,
            }));
        }
        transaction.commit_settings(prompt).await
    }
}

impl Transaction<'_> {
    async fn save_evaluator(mut self, action: Action, mut evaluator: Evaluator) -> Result<Evaluator> {
        let (registry, caller, check) = (self.registry, self.change.caller, &mut evaluator.check);
        require_admin_for_http(caller, check)?;
        check.check_settings()?;
        tokio::task::block_in_place(|| Rule::compile(check))?;
        check.url = check.url.as_ref().map(|url| registry.allowed_url(url.trim())).transpose()?;
        let old_secret = evaluator.secret.take();
        evaluator.secret = check.url.as_ref().map(|_| old_secret.map_or_else(new_secret, Ok)).transpose()?;
        if let Some(name) =
            check.prompt.as_deref().filter(|name| self.catalog.get(&caller.access, name).is_none())
            && let Some(mut definition) = judge::built_in().find(|definition| *definition.name == *name)
        {
            definition.labels =
                vec![check.label.clone().unwrap_or_else(|| registry.rules.default_label.clone())];
            self.define(
                definition,
                &Batch { commit_message: "A built-in judge".to_owned(), ..Batch::default() },
            )?;
        }
        check.judge_version(&self.catalog, &caller.access, &registry.rules.default_label)?;
        // The value and the schema may be large, and the rest of a URL may be a token.
        let shown =
            Check { value: None, schema: None, url: check.url.as_deref().map(origin), ..check.clone() };
        let mut details: Value = json!(shown);
        details["revision"] = evaluator.revision.into();
        evaluator.description = check_free_text("description", evaluator.description)?;
        self.audit(action, subject(&evaluator), details);
        self.write(Write::Evaluator(evaluator.clone().into()));
        self.commit().await.map(|()| evaluator)
    }
}

fn require_admin_for_http(caller: &Caller, check: &Check) -> Result<()> {
    if check.kind == EvaluatorKind::Http && !caller.is_admin() {
        return Err(Error::forbidden(
            "An http evaluator sends calls' text to another server, so only an admin can make, change or delete one.",
        ));
    }
    Ok(())
}

fn subject(evaluator: &Evaluator) -> Subject<'_> {
    Subject { project: &evaluator.project, name: &evaluator.name, id: Some(evaluator.id) }
}
