//! Moving, splitting, deleting, rolling back and protecting labels.

use http::StatusCode;
use serde::Serialize;
use serde_json::json;

use utoipa::ToSchema;
use uuid::Uuid;

use super::{Draft, note};
use crate::audit::Action;
use crate::error::{Error, Result};
use crate::prompt::{Evidence, Label, LabelAction, LabelEvent, Place, Pointer, SplitMembers};
use crate::registry::LabelOutcome;

const MAX_LABELS: usize = 1000;

/// Why a draft may change a protected label.
pub enum Consent {
    /// The change will be thrown away, and asked for instead.
    Rehearsal,
    Approved {
        requested_by: String,
    },
    /// It is a step of a split that was approved.
    Planned {
        approved_by: String,
    },
}

#[derive(Debug, Serialize, ToSchema)]
pub struct LabelMove {
    pub label: Label,
    /// Of a split, the baseline.
    pub version: u32,
    #[serde(flatten)]
    pub split: SplitMembers,
    pub prior_version: Option<u32>,
    pub event_id: Uuid,
}

/// What a guard has decided.
pub struct Ruling {
    pub label: Label,
    /// It holds only while this is the label's last change.
    pub judged_event_id: Uuid,
    /// None to withdraw the candidate.
    pub place: Option<Place>,
    pub reason: String,
    pub evidence: Evidence,
    pub approved_by: Option<String>,
}

/// What the history says of a change, beside where the label went.
#[derive(Default)]
struct Grounds {
    reason: Option<String>,
    undoes: Option<Uuid>,
    evidence: Option<Evidence>,
}

impl Draft {
    pub(super) fn set_label(
        &mut self,
        label: Label,
        place: Place,
        reason: Option<String>,
    ) -> Result<LabelMove> {
        match self.prompt.labels.get(&label) {
            Some(pointer) if pointer.place == place => {
                let (version, split) = (place.version, SplitMembers::of(place.split.as_deref()));
                Ok(LabelMove {
                    label,
                    version,
                    split,
                    prior_version: Some(version),
                    event_id: pointer.event_id,
                })
            }
            None if self.prompt.labels.len() >= MAX_LABELS => Err(Error::invalid(format!(
                "A prompt may have {MAX_LABELS} labels. Delete some, or use version tags."
            ))),
            _ => self.point(label, place, Grounds { reason, ..Grounds::default() }),
        }
    }

    /// With no place, deletes it.
    pub(in crate::registry) fn put_label(
        &mut self,
        label: Label,
        place: Option<Place>,
        reason: Option<String>,
    ) -> Result<LabelOutcome> {
        if let Some(place) = place {
            return self.set_label(label, place, reason).map(LabelOutcome::Moved);
        }
        self.prompt.find_labelled(&label)?;
        self.note_event(label, None, Grounds { reason, ..Grounds::default() }).map(|_| LabelOutcome::Done)
    }

    /// Puts some labels on a version, and takes others off it.
    pub fn relabel(&mut self, version: u32, added: Vec<Label>, removed: Vec<Label>) -> Result<()> {
        let own = self.prompt.labels_of(self.prompt.find_version(version)?.number);
        removed
            .into_iter()
            .filter(|label| own.contains(label))
            .try_for_each(|label| self.put_label(label, None, None).map(drop))?;
        added.into_iter().try_for_each(|label| self.set_label(label, Place::at(version), None).map(drop))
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
        let grounds = Grounds { reason, undoes: Some(event.id), evidence: None };
        // A guard whose step is undone must not simply take it again.
        let was_a_step = event.evidence.is_some() && event.action == LabelAction::Moved;
        let split =
            event.from_split.map(|split| if was_a_step { split.without_steps().into() } else { split });
        self.point(event.label, Place { version, split }, grounds)
    }

    /// Does nothing where a person, or another replica's guard, has changed the label first.
    pub fn follow(&mut self, ruling: Ruling) -> Result<()> {
        let Ruling { label, judged_event_id, place, reason, evidence, approved_by } = ruling;
        let Some(pointer) = self.prompt.labels.get(&label).filter(|own| own.event_id == judged_event_id)
        else {
            return Ok(());
        };
        let undoes = place.is_none().then_some(judged_event_id);
        let place = place.unwrap_or(Place::at(pointer.place.version));
        self.consent = approved_by.map(|approved_by| Consent::Planned { approved_by });
        self.point(label, place, Grounds { reason: Some(reason), undoes, evidence: Some(evidence) }).map(drop)
    }

    fn point(&mut self, label: Label, place: Place, grounds: Grounds) -> Result<LabelMove> {
        for version in place.versions() {
            if !self.prompt.find_version(version)?.is_active {
                let message = format!(
                    "Version {version} is deactivated. Reactivate it, and point the label at the copy that \
                     this makes."
                );
                return Err(Error::new(StatusCode::GONE, "version_deactivated", message));
            }
        }
        let (version, event) = (place.version, self.note_event(label.clone(), Some(place), grounds)?);
        Ok(LabelMove {
            label,
            version,
            split: SplitMembers::of(event.to_split.as_deref()),
            prior_version: event.from_version,
            event_id: event.id,
        })
    }

    /// Every change to a label goes through here.
    fn note_event(&mut self, label: Label, to: Option<Place>, grounds: Grounds) -> Result<LabelEvent> {
        label.require_movable()?;
        let (from, own_name) =
            (self.prompt.labels.get(&label).map(|own| own.place.clone()), self.caller.actor().to_owned());
        let (actor, approved_by) = match &self.consent {
            Some(Consent::Approved { requested_by }) => (requested_by.clone(), Some(own_name)),
            Some(Consent::Planned { approved_by }) => (own_name, Some(approved_by.clone())),
            Some(Consent::Rehearsal) | None => (own_name, None),
        };
        let event = LabelEvent {
            id: Uuid::now_v7(),
            label: label.clone(),
            action: match (&from, &to, grounds.undoes) {
                (.., Some(_)) => LabelAction::RolledBack,
                (_, None, _) => LabelAction::Deleted,
                (None, ..) => LabelAction::Created,
                _ => LabelAction::Moved,
            },
            from_version: from.as_ref().map(|place| place.version),
            from_split: from.and_then(|place| place.split),
            to_version: to.as_ref().map(|place| place.version),
            to_split: to.as_ref().and_then(|place| place.split.clone()),
            actor,
            approved_by,
            reason: grounds.reason.map(|reason| note("reason", reason)).transpose()?,
            evidence: grounds.evidence,
            rolled_back_from_event_id: grounds.undoes,
            created_at: self.prompt.updated_at,
        };
        if self.consent.is_none() && self.prompt.needs_approval(&event) {
            return Err(is_protected(&label));
        }
        // Otherwise a share that was approved could become the whole, by a withdrawal that needs no approval.
        if self.prompt.protected.contains(&label)
            && event.to_split.is_some()
            && let Some(now) = event.from_version.filter(|now| Some(*now) != event.to_version)
        {
            return Err(Error::invalid(format!(
                "The label '{label}' is protected, so a split's first version must be the one that it is on: {now}."
            )));
        }
        match to {
            Some(place) => self.prompt.labels.insert(label, Pointer { place, event_id: event.id }),
            None => self.prompt.labels.remove(&label),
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
        "from_split": event.from_split, "to_split": event.to_split,
        "reason": event.reason, "evidence": event.evidence, "event_id": event.id,
        "requested_by": event.approved_by.is_some().then_some(&event.actor),
    });
    (action, details)
}
