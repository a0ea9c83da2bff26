//! Updates a prompt from an archive. An existing version's text never changes.

use std::sync::Arc;

use serde_json::json;
use uuid::Uuid;

use super::{Draft, check_free_text, check_tags};
use crate::domain::audit::Action;
use crate::domain::prompt::{
    ArchivedLabel, ArchivedVersion, Content, Label, LabelEvent, LabelState, LabelTarget, PromptConfig, Split,
    Version,
};
use crate::util::error::{Error, Result};

impl Draft {
    /// Adds the missing versions under their original numbers, and returns how many. `id` maps an archived ID to the ID
    /// to use.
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
                Some(existing) if existing.is_same_as(&version) => continue,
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

    /// Imports the tags and the deactivation of an existing version. Returns notes on what changed and what could not.
    pub(in crate::registry) fn import_version_state(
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
            commit_message: check_free_text("commit_message", archived.commit_message)?.into(),
            author: check_free_text(
                "author",
                archived.author.unwrap_or_else(|| self.caller.actor().to_owned()),
            )?
            .into(),
            tags: check_tags(archived.tags)?,
            is_active: !archived.deactivated,
            created_at: archived.created_at.unwrap_or(self.prompt.updated_at),
            ..Version::new(
                Content::with_any_roles(archived.content)?,
                archived.template_format,
                PromptConfig::new(&archived.config)?,
            )
        };
        self.check_version(&version).map(|()| version)
    }

    /// For a new prompt. Its labels end up where the history leaves them.
    pub(in crate::registry) fn import_history(
        &mut self,
        history: Vec<LabelEvent>,
        labels: &[ArchivedLabel],
        id: impl Fn(Uuid) -> Uuid,
    ) -> Result<()> {
        for event in history {
            event.label.require_movable()?;
            let target = |version: Option<u32>, split: &Option<Arc<Split>>| {
                version.map(|version| validated_target(version, split.as_deref().cloned())).transpose()
            };
            let (_, to) =
                (target(event.from_version, &event.from_split)?, target(event.to_version, &event.to_split)?);
            let event = LabelEvent {
                id: id(event.id),
                rolled_back_from_event_id: event.rolled_back_from_event_id.map(&id),
                actor: check_free_text("actor", event.actor)?,
                approved_by: event
                    .approved_by
                    .map(|name| check_free_text("approved_by", name))
                    .transpose()?,
                reason: event.reason.map(|reason| check_free_text("reason", reason)).transpose()?,
                ..event
            };
            match to {
                Some(target) => {
                    self.prompt.labels.insert(event.label.clone(), LabelState { target, event_id: event.id })
                }
                None => self.prompt.labels.remove(&event.label),
            };
            self.events.push(event);
        }
        if let Some(label) =
            self.prompt.labels.keys().find(|label| labels.iter().all(|archived| archived.label != **label))
        {
            return Err(Error::invalid(format!(
                "Its history leaves the label '{label}', which `labels` lacks."
            )));
        }
        let mut labelled = self.prompt.labelled_versions().into_iter();
        let unusable =
            labelled.find(|number| !self.prompt.version(*number).is_some_and(|version| version.is_active));
        unusable.map_or(Ok(()), |number| {
            Err(Error::invalid(format!(
                "Its history leaves a label on version {number}, which is missing or deactivated."
            )))
        })
    }

    /// Returns the labels that were set, and the labels that were left unchanged.
    pub(in crate::registry) fn import_labels(
        &mut self,
        labels: Vec<ArchivedLabel>,
        may_move: bool,
        was_deleted: impl Fn(&Label) -> bool,
    ) -> Result<[Vec<Label>; 2]> {
        let (mut set, mut left) = (Vec::new(), Vec::new());
        for ArchivedLabel { label, version, split } in labels {
            let target = validated_target(version, split)?;
            // A label on a version that this import adds as deactivated is a mistake in the archive, so it stays an
            // error.
            let is_retired = |number: u32| {
                self.prompt.version(number).is_some_and(|version| !version.is_active)
                    && self.versions.iter().all(|version| version.number != number)
            };
            match self.prompt.labels.get(&label) {
                Some(state) if state.target == target => {
                    set.extend(self.events.iter().any(|event| event.label == label).then_some(label))
                }
                _ if self.prompt.protected.contains(&label)
                    || self.prompt.gates.contains_key(&label)
                    || target.versions().any(is_retired) =>
                {
                    left.push(label)
                }
                state if !may_move && (state.is_some() || was_deleted(&label)) => left.push(label),
                _ => set.push(self.set_label(label, target, Some("Imported".to_owned()))?.label),
            }
        }
        Ok([set, left])
    }
}

fn validated_target(version: u32, split: Option<Split>) -> Result<LabelTarget> {
    let target =
        split.map_or(Ok(LabelTarget::at(version)), |split| Split::validated(split.arms, split.guard))?;
    Some(target)
        .filter(|target| target.version == version)
        .ok_or_else(|| Error::invalid("A split's first version must be its label's."))
}
