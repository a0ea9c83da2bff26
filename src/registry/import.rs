//! Importing archives. Each prompt comes whole or not at all, and one that fails does not stop the others.

use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::integrity::Checker;
use super::{Change, Draft, NewPrompt, Registry, Revision, note};
use crate::error::{Error, Result};
use crate::prompt::{Archive, Label, Name, Prompt, PromptType};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Import {
    prompts: Vec<Archive>,
    /// Whether a label that is elsewhere here, or was deleted here, is set. A protected one never is.
    #[serde(default)]
    move_labels: bool,
    #[serde(default)]
    dry_run: bool,
}

#[derive(Serialize, ToSchema)]
pub struct Imported {
    /// As it is here.
    name: Name,
    created: bool,
    changed: bool,
    versions_added: usize,
    labels_set: Vec<Label>,
    /// Those that stay as they are here.
    labels_left: Vec<Label>,
    /// What else changed, or could not.
    notes: Vec<String>,
    /// Why nothing of it was imported.
    error: Option<String>,
    /// Whether the error is that it would break a prompt, which what is imported later may cure.
    would_break: bool,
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

/// What the prompts of one request share.
struct Intake {
    may_move: bool,
    /// IDs in use that the catalog does not know of.
    taken: HashSet<Uuid>,
    seen: HashSet<Name>,
    /// Each with its prompt's ID.
    deleted_labels: HashSet<(Uuid, Label)>,
}

impl Registry {
    /// A new prompt's references are not checked, since what they lead to may come in a later request.
    pub async fn import(&self, change: Change<'_>, import: Import) -> Result<Vec<Imported>> {
        let mut revision = self.revise(Change { force: true, ..change }).await?;
        let event_ids: Vec<Uuid> =
            import.prompts.iter().flat_map(|own| &own.history).map(|event| event.id).collect();
        let mut intake = Intake {
            may_move: import.move_labels,
            taken: self.store.known_label_events(&event_ids).await?,
            seen: HashSet::new(),
            deleted_labels: HashSet::new(),
        };
        for archive in &import.prompts {
            let Some(here) = revision.counterpart(archive) else { continue };
            for own in archive.labels.iter().filter(|own| !here.labels.contains_key(&own.label)) {
                if !self.store.label_history(here.id, Some(&own.label), None, 1).await?.is_empty() {
                    intake.deleted_labels.insert((here.id, own.label.clone()));
                }
            }
        }
        let outcomes = tokio::task::block_in_place(|| revision.import(import.prompts, intake, change.force));
        if !import.dry_run {
            revision.commit().await?;
        }
        Ok(outcomes)
    }
}

impl Revision<'_> {
    fn import(&mut self, archives: Vec<Archive>, mut intake: Intake, may_break: bool) -> Vec<Imported> {
        let (mut outcomes, mut waiting) = (Vec::new(), Vec::new());
        for archive in archives {
            let name = archive.name.clone();
            match self.draft_import(archive, &mut intake) {
                Ok((draft, outcome)) => {
                    waiting.push((outcomes.len(), draft));
                    outcomes.push(outcome);
                }
                Err(error) => outcomes.push(Imported::refused(name, error)),
            }
        }
        // One that would break something may only need another to come first.
        loop {
            let (count, mut harms) = (waiting.len(), Vec::new());
            for (index, draft) in std::mem::take(&mut waiting) {
                if !may_break && let Err(harm) = self.check_harmless(&draft) {
                    harms.push((index, harm));
                    waiting.push((index, draft));
                } else if let Err(error) = self.keep(draft) {
                    outcomes[index] = Imported::refused(outcomes[index].name.clone(), error);
                }
            }
            if waiting.len() == count {
                for (index, harm) in harms {
                    let name = outcomes[index].name.clone();
                    outcomes[index] = Imported { would_break: true, ..Imported::refused(name, harm) };
                }
                return outcomes;
            }
        }
    }

    fn check_harmless(&self, draft: &Draft) -> Result<()> {
        let (prompt, mut after) = (Arc::new(draft.prompt.clone()), self.catalog.clone());
        after.insert(prompt.clone());
        let checker = Checker { before: &self.catalog, after: &after, ..self.checker() };
        after.dependents([&prompt]).iter().try_for_each(|dependent| checker.check_still_works(dependent))
    }

    fn counterpart(&self, archive: &Archive) -> Option<Arc<Prompt>> {
        let by_id = archive.id.and_then(|id| self.catalog.by_id(id)).into_iter();
        let mut found = by_id.chain(self.catalog.named(&archive.name));
        found.find(|own| own.project == *self.change.caller.project()).cloned()
    }

    fn draft_import(&self, archive: Archive, intake: &mut Intake) -> Result<(Draft, Imported)> {
        let existing = self.counterpart(&archive);
        let Archive { id, name, scope, description, tags, versions, labels, history, .. } = archive;
        let is_new = existing.is_none();
        let mut draft = match existing {
            Some(own) => self.draft_of(&own),
            None => {
                let is_chat = versions.first().is_some_and(|first| first.content.is_array());
                self.create(
                    NewPrompt { name: name.clone(), scope, description, tags },
                    if is_chat { PromptType::Chat } else { PromptType::Text },
                )?
            }
        };
        let mut outcome = Imported { created: is_new, ..Imported::nothing(draft.prompt.name.clone()) };
        if !intake.seen.insert(outcome.name.clone()) {
            return Err(Error::invalid("It is in the request twice."));
        }
        outcome.notes.extend((name != outcome.name).then(|| {
            format!("Its name in the import is '{name}'. References to that need it renamed here.")
        }));

        // Apps may name a prompt or a version by its ID, so it keeps them, unless it is a copy beside its original.
        let (known, new): (Vec<_>, Vec<_>) =
            versions.iter().partition(|own| draft.prompt.version(own.version).is_some());
        let marks = Vec::from_iter(known.iter().map(|own| (own.version, own.tags.clone(), own.deactivated)));
        let own_ids = id.into_iter().chain(history.iter().map(|event| event.id)).filter(|_| is_new);
        let ids: Vec<Uuid> = new.iter().filter_map(|own| own.id).chain(own_ids).collect();
        if ids.iter().collect::<HashSet<_>>().len() < ids.len() || ids.iter().any(Uuid::is_nil) {
            return Err(Error::invalid("It has an ID twice, or one that is all zeros."));
        }
        let is_copy = ids.iter().any(|id| self.catalog.has_id(*id) || intake.taken.contains(id));
        // Only the random end of each changes, so that events keep their times and their links to each other.
        let mask = if is_copy { Uuid::new_v4().as_u128() & ((1 << 60) - 1) } else { 0 };
        let own_id = |id: Uuid| Uuid::from_u128(id.as_u128() ^ mask);
        intake.taken.extend(ids.into_iter().map(own_id));

        outcome.versions_added =
            draft.import_versions(versions, |id| id.map_or_else(Uuid::new_v4, own_id))?;
        if is_new {
            draft.import_history(history, &labels, own_id)?;
        }
        let prompt_id = draft.prompt.id;
        let was_deleted = |label: &Label| intake.deleted_labels.contains(&(prompt_id, label.clone()));
        [outcome.labels_set, outcome.labels_left] =
            draft.import_labels(labels, intake.may_move || is_new, was_deleted)?;
        for (number, tags, is_deactivated) in marks {
            outcome.notes.extend(draft.import_marks(number, tags, is_deactivated)?);
        }
        for label in archive.protected_labels {
            let is_news = !is_new && !draft.prompt.protected.contains(&label);
            outcome.notes.extend(is_news.then(|| format!("The label '{label}' is protected.")));
            draft.protect(label, true)?;
        }
        if is_new {
            let prompt = &mut draft.prompt;
            prompt.id = id.map_or(prompt.id, own_id);
            prompt.created_by =
                note("created_by", archive.created_by.unwrap_or_else(|| prompt.created_by.clone()))?;
            prompt.created_at = archive.created_at.unwrap_or(prompt.created_at);
            prompt.updated_at = archive.updated_at.unwrap_or(prompt.updated_at);
        }
        outcome.changed = !draft.changes.is_empty();
        Ok((draft, outcome))
    }
}
