//! Bringing a prompt up to an archive, which never changes a text that it has.

use std::sync::Arc;

use serde_json::json;
use uuid::Uuid;

use super::{Draft, note, tags};
use crate::audit::Action;
use crate::error::{Error, Result};
use crate::prompt::{
    ArchivedLabel, ArchivedVersion, Config, Content, Label, LabelEvent, Place, Pointer, Split, Version,
};

impl Draft {
    /// Adds those that it lacks, under their own numbers, and gives how many. `id` gives the ID to use for one.
    pub(in crate::registry) fn import_versions(
        &mut self,
        versions: Vec<ArchivedVersion>,
        id: impl Fn(Option<Uuid>) -> Uuid,
    ) -> Result<usize> {
        for archived in versions {
            let number = archived.version;
            let version = self
                .read_version(archived, &id)
                .map_err(|error| Error { message: format!("Version {number}: {error}"), ..error })?;
            let problem = match self.prompt.version(number) {
                Some(own) if own.is_same_as(version.content_hash, &version.config) => continue,
                Some(_) => "has other content or config here",
                None if number <= self.prompt.versions.last().map_or(0, |last| last.number) => {
                    "would go before one that is here"
                }
                None => {
                    self.replace(version);
                    continue;
                }
            };
            return Err(Error::conflict(
                "version_conflict",
                format!(
                    "Version {number} {problem}. Import into another project, or delete the prompt that is here."
                ),
            ));
        }
        if self.prompt.latest().is_none() {
            return Err(Error::invalid("It needs an active version."));
        }
        if let Some(first) = self.versions.first() {
            self.changes.push((
                Action::PromptImported,
                json!({"version": first.number, "version_count": self.versions.len()}),
            ));
        }
        Ok(self.versions.len())
    }

    /// For a version that is here already. Gives what it did, and what it could not.
    pub(in crate::registry) fn import_marks(
        &mut self,
        number: u32,
        tags: Vec<String>,
        is_deactivated: bool,
    ) -> Result<Vec<String>> {
        let (version, mut notes) = (self.prompt.find_version(number)?.clone(), Vec::new());
        if self.retag(&version, [version.tags.clone(), tags].concat())?.tags != version.tags {
            notes.push(format!("Version {number} has more tags."));
        }
        if is_deactivated && version.is_active {
            notes.push(match self.deactivate(number) {
                Ok(()) => format!("Version {number} is deactivated."),
                Err(cause) => format!("Version {number} is deactivated in the import, and not here. {cause}"),
            });
        }
        Ok(notes)
    }

    fn read_version(&self, archived: ArchivedVersion, id: impl Fn(Option<Uuid>) -> Uuid) -> Result<Version> {
        if !(1..=i32::MAX as u32).contains(&archived.version) {
            return Err(Error::invalid("A number must be from 1 to 2,147,483,647."));
        }
        let version = Version {
            id: id(archived.id),
            number: archived.version,
            commit_message: note("commit_message", archived.commit_message)?,
            author: note("author", archived.author.unwrap_or_else(|| self.caller.actor().to_owned()))?,
            tags: tags(archived.tags)?,
            is_active: !archived.deactivated,
            created_at: archived.created_at.unwrap_or(self.prompt.updated_at),
            ..Version::new(Content::with_any_roles(archived.content)?, Config::new(&archived.config)?)
        };
        self.check_fits(&version).map(|()| version)
    }

    /// For a prompt that is new. Its labels are where the history leaves them.
    pub(in crate::registry) fn import_history(
        &mut self,
        history: Vec<LabelEvent>,
        labels: &[ArchivedLabel],
        id: impl Fn(Uuid) -> Uuid,
    ) -> Result<()> {
        for event in history {
            event.label.require_movable()?;
            let place = |version: Option<u32>, split: &Option<Arc<Split>>| {
                version.map(|version| checked(version, split.as_deref().cloned())).transpose()
            };
            let (_, to) =
                (place(event.from_version, &event.from_split)?, place(event.to_version, &event.to_split)?);
            let event = LabelEvent {
                id: id(event.id),
                rolled_back_from_event_id: event.rolled_back_from_event_id.map(&id),
                actor: note("actor", event.actor)?,
                approved_by: event.approved_by.map(|name| note("approved_by", name)).transpose()?,
                reason: event.reason.map(|reason| note("reason", reason)).transpose()?,
                ..event
            };
            match to {
                Some(place) => {
                    self.prompt.labels.insert(event.label.clone(), Pointer { place, event_id: event.id })
                }
                None => self.prompt.labels.remove(&event.label),
            };
            self.events.push(event);
        }
        if let Some(label) = self.prompt.labels.keys().find(|own| labels.iter().all(|one| one.label != **own))
        {
            return Err(Error::invalid(format!(
                "Its history leaves the label '{label}', which `labels` lacks."
            )));
        }
        let mut labelled = self.prompt.labelled_versions().into_iter();
        let unusable = labelled.find(|number| !self.prompt.version(*number).is_some_and(|own| own.is_active));
        unusable.map_or(Ok(()), |number| {
            Err(Error::invalid(format!(
                "Its history leaves a label on version {number}, which is missing or deactivated."
            )))
        })
    }

    /// Gives those that were set, and those that were left where they are.
    pub(in crate::registry) fn import_labels(
        &mut self,
        labels: Vec<ArchivedLabel>,
        may_move: bool,
        was_deleted: impl Fn(&Label) -> bool,
    ) -> Result<[Vec<Label>; 2]> {
        let (mut set, mut left) = (Vec::new(), Vec::new());
        for ArchivedLabel { label, version, split } in labels {
            let place = checked(version, split)?;
            // One that has only just come deactivated is the archive's own mistake, and an error.
            let is_retired = |number: u32| {
                self.prompt.version(number).is_some_and(|own| !own.is_active)
                    && self.versions.iter().all(|own| own.number != number)
            };
            match self.prompt.labels.get(&label) {
                Some(own) if own.place == place => {
                    set.extend(self.events.iter().any(|event| event.label == label).then_some(label))
                }
                _ if self.prompt.protected.contains(&label) || place.versions().any(is_retired) => {
                    left.push(label)
                }
                own if !may_move && (own.is_some() || was_deleted(&label)) => left.push(label),
                _ => set.push(self.set_label(label, place, Some("Imported".to_owned()))?.label),
            }
        }
        Ok([set, left])
    }
}

fn checked(version: u32, split: Option<Split>) -> Result<Place> {
    let place = split.map_or(Ok(Place::at(version)), |split| Split::place(split.arms, split.guard))?;
    Some(place)
        .filter(|place| place.version == version)
        .ok_or_else(|| Error::invalid("A split's first version must be its label's."))
}
