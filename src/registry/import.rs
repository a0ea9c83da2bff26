//! Importing archives. Each prompt comes whole or not at all, and one that fails does not stop the others.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Change, NewPrompt, Registry, Revision, note};
use crate::access::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Archive, Label, Name, PromptType};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Import {
    prompts: Vec<Archive>,
    /// Whether a label that is elsewhere here moves. A protected one never does.
    #[serde(default)]
    move_labels: bool,
    #[serde(default)]
    dry_run: bool,
}

#[derive(Serialize, ToSchema)]
pub struct Imported {
    name: Name,
    created: bool,
    versions_added: usize,
    labels_set: Vec<Label>,
    /// Those that stay where they are here.
    labels_left: Vec<Label>,
    /// Why nothing of it was imported.
    error: Option<String>,
}

impl Registry {
    /// References are not checked, since what they lead to may come in a later request.
    pub async fn import(&self, caller: &Caller, import: Import) -> Result<Vec<Imported>> {
        let mut revision = self.revise(Change { caller, force: true }).await?;
        let event_ids: Vec<Uuid> =
            import.prompts.iter().flat_map(|own| &own.history).map(|event| event.id).collect();
        let (mut taken, mut seen) = (self.store.known_label_events(&event_ids).await?, HashSet::new());
        let take = |archive: Archive| {
            let name = archive.name.clone();
            let result = revision.import(archive, import.move_labels, &mut taken, &mut seen);
            let none = |error: Error| Imported {
                name,
                created: false,
                versions_added: 0,
                labels_set: Vec::new(),
                labels_left: Vec::new(),
                error: Some(error.message),
            };
            result.unwrap_or_else(none)
        };
        let outcomes = tokio::task::block_in_place(|| import.prompts.into_iter().map(take).collect());
        if !import.dry_run {
            revision.commit().await?;
        }
        Ok(outcomes)
    }
}

impl Revision<'_> {
    /// `taken` are the IDs in use that the catalog does not know of, and `seen` the prompts of this request.
    fn import(
        &mut self,
        archive: Archive,
        may_move: bool,
        taken: &mut HashSet<Uuid>,
        seen: &mut HashSet<Uuid>,
    ) -> Result<Imported> {
        let Archive { id, name, scope, description, tags, versions, labels, history, .. } = archive;
        let project = self.change.caller.project();
        let by_id = id.and_then(|id| self.catalog.by_id(id)).into_iter();
        let existing = by_id.chain(self.catalog.named(&name)).find(|own| own.project == *project).cloned();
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
        // Apps may name a prompt or a version by its ID, so it keeps them, unless it is a copy beside its original.
        let new_versions = versions
            .iter()
            .filter(|own| draft.prompt.version(own.version).is_none())
            .filter_map(|own| own.id);
        let own_ids = id.into_iter().chain(history.iter().map(|event| event.id)).filter(|_| is_new);
        let ids: Vec<Uuid> = new_versions.chain(own_ids).collect();
        if ids.iter().collect::<HashSet<_>>().len() < ids.len() || ids.iter().any(Uuid::is_nil) {
            return Err(Error::invalid("It has an ID twice, or one that is all zeros."));
        }
        let is_copy = ids.iter().any(|id| self.catalog.has_id(*id) || taken.contains(id));
        // Only the random end of each changes, so that events keep their times and their links to each other.
        let mask = if is_copy { Uuid::new_v4().as_u128() & ((1 << 60) - 1) } else { 0 };
        let own_id = |id: Uuid| Uuid::from_u128(id.as_u128() ^ mask);
        taken.extend(ids.into_iter().map(own_id));

        let versions_added = draft.import_versions(versions, |id| id.map_or_else(Uuid::new_v4, own_id))?;
        if is_new {
            draft.import_history(history, own_id)?;
        }
        let [labels_set, labels_left] = draft.import_labels(labels, may_move || is_new)?;
        if is_new {
            archive.protected_labels.into_iter().try_for_each(|label| draft.protect(label, true))?;
            let prompt = &mut draft.prompt;
            prompt.id = id.map_or(prompt.id, own_id);
            prompt.created_by =
                note("created_by", archive.created_by.unwrap_or_else(|| prompt.created_by.clone()))?;
            prompt.created_at = archive.created_at.unwrap_or(prompt.created_at);
            prompt.updated_at = archive.updated_at.unwrap_or(prompt.updated_at);
        }
        if !seen.insert(draft.prompt.id) {
            return Err(Error::invalid("It is in the request twice."));
        }
        self.keep(draft).map(|_| Imported {
            name,
            created: is_new,
            versions_added,
            labels_set,
            labels_left,
            error: None,
        })
    }
}
