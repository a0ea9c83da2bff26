//! Bringing a prompt up to an archive, which never changes what it has.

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
                Some(_) => "is another here",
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
    ) -> Result<[Vec<Label>; 2]> {
        let (mut set, mut left) = (Vec::new(), Vec::new());
        for ArchivedLabel { label, version, split } in labels {
            let place = checked(version, split)?;
            match self.prompt.labels.get(&label) {
                Some(own) if own.place == place => {
                    set.extend(self.events.iter().any(|event| event.label == label).then_some(label))
                }
                _ if self.prompt.protected.contains(&label) => left.push(label),
                Some(_) if !may_move => left.push(label),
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
