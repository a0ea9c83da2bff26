//! One admin write in progress. Nothing is visible until it commits, and then all of it is.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::MutexGuard;
use uuid::Uuid;

use super::snapshots::apply_update;
use super::{Draft, NewPrompt, Registry, WriteContext, integrity};
use crate::domain::audit::{Action, AuditEntry};
use crate::domain::key::Keyring;
use crate::domain::prompt::{Catalog, Label, LabelEvent, Project, Prompt, PromptType};
use crate::store::{Snapshot, Write, WriteLock, unavailable};
use crate::util::error::{Error, Result};
use crate::util::time::Time;

const QUEUE_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Transaction<'a> {
    pub(super) registry: &'a Registry,
    _queue: MutexGuard<'a, ()>,
    lock: WriteLock,
    base: Snapshot,
    pub(super) change: WriteContext<'a>,
    pub(super) catalog: Catalog,
    pub(super) writes: Vec<Write>,
    entries: Vec<AuditEntry>,
}

/// What an audit entry is about.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub project: &'a Project,
    pub name: &'a str,
    pub id: Option<Uuid>,
}

impl<'a> From<&'a Prompt> for Subject<'a> {
    fn from(prompt: &'a Prompt) -> Self {
        Self { project: &prompt.project, name: &prompt.name, id: Some(prompt.id) }
    }
}

impl Registry {
    /// Waits for other writes on every replica, so that each write is checked against the result of the last.
    pub async fn begin<'a>(&'a self, change: WriteContext<'a>) -> Result<Transaction<'a>> {
        let queue = tokio::time::timeout(QUEUE_TIMEOUT, self.write_queue.lock()).await;
        let queue = queue.map_err(|_| unavailable("nothing was changed"))?;
        let mut base = self.published.borrow().clone();
        let (lock, update) = self.store.lock_for_write(Some(base.checkpoint)).await?;
        if let Some(update) = update {
            base = apply_update(&base, update);
            self.publish(None, base.clone());
        }
        // The key may have been revoked while this request waited, or while its body arrived.
        base.keyring
            .get(change.caller.key_id())
            .map(|key| base.keyring.authenticate(key.hash))
            .transpose()?;
        Ok(Transaction {
            registry: self,
            _queue: queue,
            lock,
            change,
            catalog: Catalog::clone(&base.catalog),
            base,
            writes: Vec::new(),
            entries: Vec::new(),
        })
    }
}

impl Transaction<'_> {
    pub fn create(&self, prompt: NewPrompt, prompt_type: PromptType) -> Result<Draft> {
        Draft::create(self.change.caller, prompt, prompt_type, self.registry.max_version_bytes)
    }

    pub fn open(&self, key: &str) -> Result<Draft> {
        self.find_editable(key).map(|prompt| self.draft_of(&prompt))
    }

    pub(super) fn draft_of(&self, prompt: &Prompt) -> Draft {
        Draft::of(prompt, self.change.caller, self.registry.max_version_bytes)
    }

    /// Adds the draft to the transaction. Returns the prompt as it will be after the commit.
    pub fn stage(&mut self, mut draft: Draft) -> Result<Arc<Prompt>> {
        let old = self.catalog.by_id(draft.prompt.id);
        if let Some(old) = old.filter(|_| draft.changes.is_empty()) {
            return Ok(old.clone());
        }
        draft.prompt.pack_old_versions();
        let prompt = Arc::new(draft.prompt);
        if old.is_none_or(|old| old.name != prompt.name) {
            integrity::check_name(&self.catalog, &prompt, self.change.caller)?;
        }
        self.catalog.insert(prompt.clone());
        for (action, details) in draft.changes {
            self.audit(action, prompt.as_ref().into(), details);
        }
        self.write(Write::Prompt(prompt.clone(), draft.versions, draft.events));
        Ok(prompt)
    }

    pub fn delete(&mut self, key: &str) -> Result<()> {
        let prompt = self.find_editable(key)?;
        prompt.require_no_protection("deleted")?;
        if !self.change.caller.is_admin() {
            prompt.require_no_gate("delete it")?;
        }
        if !self.change.force {
            self.checker().check_unreferenced(&prompt)?;
        }
        self.catalog.remove(&prompt);
        let labels: serde_json::Map<_, _> =
            prompt.all_labels().map(|(label, version)| (label.to_string(), version.into())).collect();
        self.audit(Action::PromptDeleted, prompt.as_ref().into(), json!({"labels": labels}));
        self.write(Write::DeletePrompt(prompt.id));
        Ok(())
    }

    pub fn write(&mut self, write: Write) {
        self.writes.push(write);
    }

    pub fn audit(&mut self, action: Action, subject: Subject<'_>, details: Value) {
        self.entries.push(AuditEntry {
            id: Uuid::now_v7(),
            action: action.name().to_owned(),
            project: subject.project.clone(),
            subject: subject.name.to_owned(),
            subject_id: subject.id,
            details,
            forced: self.change.force,
            actor: self.change.caller.actor().to_owned(),
            actor_key: self.change.caller.key_id(),
            created_at: Time::now(),
        });
    }

    /// Checks the whole transaction at once, so that prompts that need each other can be saved together.
    pub(super) async fn check(&mut self) -> Result<()> {
        tokio::task::block_in_place(|| self.check_references())?;
        for prompt in self.removed_prompts().filter(|_| !self.change.force).cloned().collect::<Vec<_>>() {
            self.registry.require_not_a_judge(&prompt).await?;
        }
        self.registry.check_gates(self.change.caller, &self.catalog, &self.writes).await
    }

    /// The prompts that are deleted or renamed, as they were.
    fn removed_prompts(&self) -> impl Iterator<Item = &Arc<Prompt>> {
        self.writes.iter().filter_map(|write| match write {
            Write::Prompt(prompt, ..) => {
                self.base.catalog.by_id(prompt.id).filter(|old| old.name != prompt.name)
            }
            Write::DeletePrompt(id) => self.base.catalog.by_id(*id),
            _ => None,
        })
    }

    fn check_references(&self) -> Result<()> {
        let (checker, WriteContext { caller, force }) = (self.checker(), self.change);
        let mut changed = Vec::new();
        for write in &self.writes {
            let Write::Prompt(prompt, versions, events) = write else { continue };
            let old = self.base.catalog.by_id(prompt.id);
            // A version that only got a tag is not checked again.
            let is_new = |number: &u32| old.and_then(|old| old.version(*number)).is_none();
            let saved = versions.iter().map(|version| version.number).filter(is_new);
            let touched: BTreeSet<u32> =
                saved.chain(events.iter().flat_map(LabelEvent::versions_put_in_use)).collect();
            if !force {
                checker
                    .check_change(prompt, &touched)
                    .map_err(|error| error.with_detail("prompt", &*prompt.name))?;
            }
            changed.push(prompt);
        }
        let dependents = self.catalog.dependents(changed);
        if !caller.is_admin() {
            let mut all =
                dependents.iter().cloned().chain(self.base.catalog.dependents(self.removed_prompts()));
            all.try_for_each(|dependent| checker.check_protected_references(&dependent))?;
        }
        dependents.iter().filter(|_| !force).try_for_each(|dependent| checker.check_still_works(dependent))
    }

    /// The labels that have changed so far, each with its prompt's ID.
    pub(super) fn changed_labels(&self) -> HashSet<(Uuid, Label)> {
        let mut labels = HashSet::new();
        for write in &self.writes {
            if let Write::Prompt(prompt, _, events) = write {
                labels.extend(events.iter().map(|event| (prompt.id, event.label.clone())));
            }
        }
        labels
    }

    /// Discards every change, and keeps the lock.
    pub(super) fn reset(&mut self) {
        self.catalog = Catalog::clone(&self.base.catalog);
        self.writes.clear();
        self.entries.clear();
    }

    /// The snapshots are swapped before this returns, so the next call sees the change.
    pub async fn commit(mut self) -> Result<()> {
        if self.entries.is_empty() {
            return Ok(());
        }
        self.check().await?;
        self.supersede_requests().await?;
        let checkpoint = self.lock.commit(self.base.checkpoint, &self.writes, &self.entries).await?;
        let mut keyring = Keyring::clone(&self.base.keyring);
        for write in self.writes {
            if let Write::Key(key) = write {
                keyring.insert(key);
            }
        }
        // If another snapshot was published first, it was read after the commit and already has these changes.
        self.registry.publish(
            Some(self.base.checkpoint),
            Snapshot { catalog: self.catalog.into(), keyring: keyring.into(), checkpoint },
        );
        self.entries.iter().for_each(log);
        Ok(())
    }

    /// Commits a change to a prompt's settings, such as its intercept, if it has an audit entry.
    pub(super) async fn commit_settings(mut self, prompt: Prompt) -> Result<Arc<Prompt>> {
        let prompt = Arc::new(prompt);
        self.catalog.insert(prompt.clone());
        self.write(Write::Prompt(prompt.clone(), Vec::new(), Vec::new()));
        self.commit().await.map(|()| prompt)
    }

    /// An organization's prompt is used everywhere, but changed only in its own project.
    pub(super) fn find_editable(&self, key: &str) -> Result<Arc<Prompt>> {
        let access = &self.change.caller.access;
        let prompt = self.catalog.find(access, key)?;
        if prompt.project != access.project && !access.spans_projects {
            return Err(Error::forbidden(format!(
                "'{}' is shared by the project '{}', and only that project's keys can change it.",
                prompt.name, prompt.project
            )));
        }
        Ok(prompt.clone())
    }

    pub(super) fn checker(&self) -> integrity::Checker<'_> {
        integrity::Checker {
            before: &self.base.catalog,
            after: &self.catalog,
            rules: &self.registry.rules,
            access: &self.change.caller.access,
        }
    }
}

/// Reasons and descriptions stay out, since they are free text.
fn log(entry: &AuditEntry) {
    let number = |name: &str| entry.details[name].as_u64();
    tracing::info!(
        project = &*entry.project,
        subject = entry.subject,
        version = number("version"),
        label = entry.details["label"].as_str(),
        from = number("from_version"),
        to = number("to_version"),
        actor = entry.actor,
        "{}",
        entry.action
    );
}
