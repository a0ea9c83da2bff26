//! Importing archives. Each prompt is imported completely or not at all, and a failure does not stop the other prompts.

use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::integrity::Checker;
use super::{Draft, NewPrompt, Registry, Transaction, WriteContext, check_free_text};
use crate::domain::prompt::{Archive, Label, Name, Prompt, PromptType};
use crate::util::error::{Error, Result};

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Import {
    pub prompts: Vec<Archive>,
    /// Whether to set a label that points elsewhere here, or was deleted here. A protected or gated label is never set.
    #[serde(default)]
    pub move_labels: bool,
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Imported {
    /// The prompt's name in this gateway.
    pub name: Name,
    pub created: bool,
    pub changed: bool,
    pub versions_added: usize,
    pub labels_set: Vec<Label>,
    /// The labels that were left unchanged.
    pub labels_left: Vec<Label>,
    /// What else changed, or could not be changed.
    pub notes: Vec<String>,
    /// Why the prompt was not imported.
    pub error: Option<String>,
    /// Whether the error is that the import would break a prompt. Importing other prompts first may fix that.
    pub would_break: bool,
}

impl Imported {
    fn nothing(name: Name) -> Self {
        Self {
            name,
            created: false,
            changed: false,
            versions_added: 0,
            labels_set: Vec::new(),
            labels_left: Vec::new(),
            notes: Vec::new(),
            error: None,
            would_break: false,
        }
    }

    fn refused(name: Name, error: Error) -> Self {
        Self { error: Some(error.message), ..Self::nothing(name) }
    }
}

/// The state that the prompts of one request share.
struct ImportState {
    may_move: bool,
    /// IDs that are in use but not in the catalog.
    taken: HashSet<Uuid>,
    seen: HashSet<Name>,
    /// Pairs of a prompt's ID and a label.
    deleted_labels: HashSet<(Uuid, Label)>,
}

impl Registry {
    /// A new prompt's references are not checked, because their targets may arrive in a later request.
    pub async fn import(&self, change: WriteContext<'_>, import: Import) -> Result<Vec<Imported>> {
        let mut transaction = self.begin(WriteContext { force: true, ..change }).await?;
        let event_ids: Vec<Uuid> =
            import.prompts.iter().flat_map(|archive| &archive.history).map(|event| event.id).collect();
        let mut state = ImportState {
            may_move: import.move_labels,
            taken: self.store.known_label_events(&event_ids).await?,
            seen: HashSet::new(),
            deleted_labels: HashSet::new(),
        };
        for archive in &import.prompts {
            let Some(existing) = transaction.find_existing(archive) else { continue };
            for archived in
                archive.labels.iter().filter(|archived| !existing.labels.contains_key(&archived.label))
            {
                if !self.store.label_history(existing.id, Some(&archived.label), None, 1).await?.is_empty() {
                    state.deleted_labels.insert((existing.id, archived.label.clone()));
                }
            }
        }
        let outcomes =
            tokio::task::block_in_place(|| transaction.import(import.prompts, state, change.force));
        if !import.dry_run {
            transaction.commit().await?;
        }
        Ok(outcomes)
    }
}

impl Transaction<'_> {
    fn import(&mut self, archives: Vec<Archive>, mut state: ImportState, may_break: bool) -> Vec<Imported> {
        let (mut outcomes, mut waiting) = (Vec::new(), Vec::new());
        for archive in archives {
            let name = archive.name.clone();
            match self.draft_import(archive, &mut state) {
                Ok((draft, outcome)) => {
                    waiting.push((outcomes.len(), draft));
                    outcomes.push(outcome);
                }
                Err(error) => outcomes.push(Imported::refused(name, error)),
            }
        }
        // A prompt that would break something may only need another prompt to be imported first.
        loop {
            let (count, mut breakages) = (waiting.len(), Vec::new());
            for (index, draft) in std::mem::take(&mut waiting) {
                if !may_break && let Err(breakage) = self.check_breaks_nothing(&draft) {
                    breakages.push((index, breakage));
                    waiting.push((index, draft));
                } else if let Err(error) = self.stage(draft) {
                    outcomes[index] = Imported::refused(outcomes[index].name.clone(), error);
                }
            }
            if waiting.len() == count {
                for (index, breakage) in breakages {
                    let name = outcomes[index].name.clone();
                    outcomes[index] = Imported { would_break: true, ..Imported::refused(name, breakage) };
                }
                return outcomes;
            }
        }
    }

    fn check_breaks_nothing(&self, draft: &Draft) -> Result<()> {
        let (prompt, mut after) = (Arc::new(draft.prompt.clone()), self.catalog.clone());
        after.insert(prompt.clone());
        let checker = Checker { before: &self.catalog, after: &after, ..self.checker() };
        after.dependents([&prompt]).iter().try_for_each(|dependent| checker.check_still_works(dependent))
    }

    fn find_existing(&self, archive: &Archive) -> Option<Arc<Prompt>> {
        let by_id = archive.id.and_then(|id| self.catalog.by_id(id)).into_iter();
        let mut found = by_id.chain(self.catalog.named(&archive.name));
        found.find(|prompt| prompt.project == *self.change.caller.project()).cloned()
    }

    fn draft_import(&self, archive: Archive, state: &mut ImportState) -> Result<(Draft, Imported)> {
        let existing = self.find_existing(&archive);
        let Archive { id, name, scope, description, tags, versions, labels, history, .. } = archive;
        let is_new = existing.is_none();
        let mut draft = match existing {
            Some(prompt) => self.draft_of(&prompt),
            None => {
                let is_chat = versions.first().is_some_and(|first| first.content.is_array());
                self.create(
                    NewPrompt { name: name.clone(), scope, description, tags },
                    if is_chat { PromptType::Chat } else { PromptType::Text },
                )?
            }
        };
        let mut outcome = Imported { created: is_new, ..Imported::nothing(draft.prompt.name.clone()) };
        if !state.seen.insert(outcome.name.clone()) {
            return Err(Error::invalid("It is in the request twice."));
        }
        outcome.notes.extend((name != outcome.name).then(|| {
            format!("Its name in the import is '{name}'. References to that need it renamed here.")
        }));

        // Apps may name a prompt or version by ID, so IDs are kept. A copy beside its original gets new ones.
        let (known, new): (Vec<_>, Vec<_>) =
            versions.iter().partition(|archived| draft.prompt.version(archived.version).is_some());
        let existing_states = Vec::from_iter(
            known.iter().map(|archived| (archived.version, archived.tags.clone(), archived.deactivated)),
        );
        let other_ids = id.into_iter().chain(history.iter().map(|event| event.id)).filter(|_| is_new);
        let ids: Vec<Uuid> = new.iter().filter_map(|archived| archived.id).chain(other_ids).collect();
        if ids.iter().collect::<HashSet<_>>().len() < ids.len() || ids.iter().any(Uuid::is_nil) {
            return Err(Error::invalid("It has an ID twice, or one that is all zeros."));
        }
        let is_copy = ids.iter().any(|id| self.catalog.has_id(*id) || state.taken.contains(id));
        // Only the random end of each ID changes, so that events keep their times and their links to each other.
        let mask = if is_copy { Uuid::new_v4().as_u128() & ((1 << 60) - 1) } else { 0 };
        let local_id = |id: Uuid| Uuid::from_u128(id.as_u128() ^ mask);
        state.taken.extend(ids.into_iter().map(local_id));

        outcome.versions_added =
            draft.import_versions(versions, |id| id.map_or_else(Uuid::new_v4, local_id))?;
        if is_new {
            draft.import_history(history, &labels, local_id)?;
        }
        let prompt_id = draft.prompt.id;
        let was_deleted = |label: &Label| state.deleted_labels.contains(&(prompt_id, label.clone()));
        [outcome.labels_set, outcome.labels_left] =
            draft.import_labels(labels, state.may_move || is_new, was_deleted)?;
        for (number, tags, is_deactivated) in existing_states {
            outcome.notes.extend(draft.import_version_state(number, tags, is_deactivated)?);
        }
        for label in archive.protected_labels {
            let is_newly_protected = !is_new && !draft.prompt.protected.contains(&label);
            outcome.notes.extend(is_newly_protected.then(|| format!("The label '{label}' is protected.")));
            draft.protect(label, true)?;
        }
        if is_new {
            let prompt = &mut draft.prompt;
            (prompt.id, prompt.is_discovered) = (id.map_or(prompt.id, local_id), archive.discovered);
            prompt.created_by = check_free_text(
                "created_by",
                archive.created_by.unwrap_or_else(|| prompt.created_by.clone()),
            )?;
            prompt.created_at = archive.created_at.unwrap_or(prompt.created_at);
            prompt.updated_at = archive.updated_at.unwrap_or(prompt.updated_at);
        }
        outcome.changed = !draft.changes.is_empty();
        Ok((draft, outcome))
    }
}
