//! Moving, deleting, rolling back and protecting labels.

use http::StatusCode;
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Draft, note};
use crate::audit::Action;
use crate::error::{Error, Result};
use crate::prompt::{Label, LabelAction, LabelEvent, Pointer};
use crate::registry::LabelOutcome;

const MAX_LABELS: usize = 1000;

/// Why a draft may change a protected label.
pub enum Consent {
    /// The change will be thrown away, and asked for instead.
    Rehearsal,
    Approved {
        requested_by: String,
    },
}

#[derive(Debug, Serialize, ToSchema)]
pub struct LabelMove {
    pub label: Label,
    pub version: u32,
    pub prior_version: Option<u32>,
    pub event_id: Uuid,
}

impl Draft {
    pub(super) fn set_label(
        &mut self,
        label: Label,
        version: u32,
        reason: Option<String>,
    ) -> Result<LabelMove> {
        match self.prompt.labels.get(&label) {
            Some(pointer) if pointer.version == version => {
                Ok(LabelMove { label, version, prior_version: Some(version), event_id: pointer.event_id })
            }
            Some(_) => self.point(label, version, LabelAction::Moved, reason, None),
            None if self.prompt.labels.len() >= MAX_LABELS => Err(Error::invalid(format!(
                "A prompt may have {MAX_LABELS} labels. Delete some, or use version tags."
            ))),
            None => self.point(label, version, LabelAction::Created, reason, None),
        }
    }

    /// With no version, deletes it.
    pub(in crate::registry) fn put_label(
        &mut self,
        label: Label,
        version: Option<u32>,
        reason: Option<String>,
    ) -> Result<LabelOutcome> {
        if let Some(version) = version {
            return self.set_label(label, version, reason).map(LabelOutcome::Moved);
        }
        self.prompt.find_labelled(&label)?;
        self.note_event(label, None, LabelAction::Deleted, reason, None).map(|_| LabelOutcome::Done)
    }

    pub fn protect(&mut self, label: Label, is_protected: bool) -> Result<()> {
        label.require_movable()?;
        let (details, protected) = (json!({"label": label}), &mut self.prompt.protected);
        if is_protected && protected.insert(label.clone()) {
            self.changes.push((Action::LabelProtected, details));
        } else if !is_protected && protected.remove(&label) {
            self.changes.push((Action::LabelUnprotected, details));
        }
        Ok(())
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
        label.require_movable()?;
        let own_name = self.caller.actor().to_owned();
        let (actor, approved_by) = match &self.consent {
            Some(Consent::Approved { requested_by }) => (requested_by.clone(), Some(own_name)),
            None if self.prompt.protected.contains(&label) => return Err(is_protected(&label)),
            Some(Consent::Rehearsal) | None => (own_name, None),
        };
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
            actor,
            approved_by,
            reason,
            rolled_back_from_event_id: undoes,
            created_at: self.prompt.updated_at,
        };
        self.events.push(event.clone());
        self.changes.push(audited(&event));
        Ok(event)
    }
}

fn is_protected(label: &Label) -> Error {
    let message = format!(
        "The label '{label}' is protected, and nothing was changed. Set the label on its own, which asks an \
         admin to approve."
    );
    Error::new(StatusCode::FORBIDDEN, "label_protected", message)
}

fn audited(event: &LabelEvent) -> (Action, serde_json::Value) {
    let action = match event.action {
        LabelAction::Created => Action::LabelCreated,
        LabelAction::Moved => Action::LabelMoved,
        LabelAction::Deleted => Action::LabelDeleted,
        LabelAction::RolledBack => Action::LabelRolledBack,
    };
    let details = json!({
        "label": event.label, "from_version": event.from_version, "to_version": event.to_version,
        "reason": event.reason, "event_id": event.id,
        "requested_by": event.approved_by.is_some().then_some(&event.actor),
    });
    (action, details)
}
