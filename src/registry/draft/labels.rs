//! Moving, deleting and rolling back labels.

use http::StatusCode;
use serde::Serialize;
use uuid::Uuid;

use super::{Draft, note};
use crate::error::{Error, Result};
use crate::prompt::{Label, LabelAction, LabelEvent, Pointer};

#[derive(Debug, Serialize)]
pub struct LabelMove {
    pub label: Label,
    pub version: u32,
    pub prior_version: Option<u32>,
    pub event_id: Uuid,
}

impl Draft {
    pub fn set_label(&mut self, label: Label, version: u32, reason: Option<String>) -> Result<LabelMove> {
        match self.prompt.labels.get(&label) {
            Some(pointer) if pointer.version == version => {
                Ok(LabelMove { label, version, prior_version: Some(version), event_id: pointer.event_id })
            }
            Some(_) => self.point(label, version, LabelAction::Moved, reason, None),
            None => self.point(label, version, LabelAction::Created, reason, None),
        }
    }

    pub fn delete_label(&mut self, label: Label, reason: Option<String>) -> Result<()> {
        if !label.is_latest() {
            self.prompt.find_labelled(&label)?;
        }
        self.note_event(label, None, LabelAction::Deleted, reason, None).map(drop)
    }

    /// Puts a label back where it was before `event`.
    pub fn roll_back(&mut self, event: LabelEvent, reason: Option<String>) -> Result<LabelMove> {
        let Some(version) = event.from_version else {
            let message = format!(
                "That event created the label '{}', so there is nothing to go back to. Delete the label \
                 instead.",
                event.label
            );
            return Err(Error::bad_request("nothing_to_roll_back", message));
        };
        self.point(event.label, version, LabelAction::RolledBack, reason, Some(event.id))
    }

    fn point(
        &mut self,
        label: Label,
        version: u32,
        action: LabelAction,
        reason: Option<String>,
        undoes: Option<Uuid>,
    ) -> Result<LabelMove> {
        if !self.prompt.find_version(version)?.is_active {
            let message = format!(
                "Version {version} is deactivated. Reactivate it, and point the label at the copy that \
                 this makes."
            );
            return Err(Error::new(StatusCode::GONE, "version_deactivated", message));
        }
        let event = self.note_event(label.clone(), Some(version), action, reason, undoes)?;
        Ok(LabelMove { label, version, prior_version: event.from_version, event_id: event.id })
    }

    /// Every change to a label goes through here.
    fn note_event(
        &mut self,
        label: Label,
        to_version: Option<u32>,
        action: LabelAction,
        reason: Option<String>,
        undoes: Option<Uuid>,
    ) -> Result<LabelEvent> {
        if label.is_latest() {
            return Err(Error::bad_request(
                "invalid_label",
                "'latest' always points at the newest active version, and cannot be moved or deleted.",
            ));
        }
        let (id, reason) = (Uuid::now_v7(), reason.map(|reason| note("reason", reason)).transpose()?);
        let prior = match to_version {
            Some(version) => self.prompt.labels.insert(label.clone(), Pointer { version, event_id: id }),
            None => self.prompt.labels.remove(&label),
        };
        let event = LabelEvent {
            id,
            label,
            action,
            from_version: prior.map(|pointer| pointer.version),
            to_version,
            actor: self.actor.clone(),
            reason,
            rolled_back_from_event_id: undoes,
            created_at: self.prompt.updated_at,
        };
        self.events.push(event.clone());
        self.is_changed = true;
        Ok(event)
    }
}
