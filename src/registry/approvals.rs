//! Changing a label. A protected label changes only when a second key approves.

use http::StatusCode;
use serde_json::{Value, json};
use uuid::Uuid;

use super::draft::Authorization;
use super::{LabelOutcome, Registry, Subject, Transaction, WriteContext, check_free_text};
use crate::domain::audit::Action;
use crate::domain::key::Caller;
use crate::domain::prompt::{Approval, ApprovalStatus, Label, LabelTarget, Prompt};
use crate::store::{ApprovalFilter, Write};
use crate::util::error::{Error, Result};
use crate::util::text::name_of;
use crate::util::time::Time;

pub struct LabelChange<'a> {
    pub prompt: &'a str,
    pub label: Label,
    pub reason: Option<String>,
    /// Check the change without making it.
    pub is_dry_run: bool,
}

#[derive(Clone, Copy)]
pub enum Decision {
    Approve,
    Reject,
    Withdraw,
}

impl Registry {
    /// `find_target` returns where the label should point, or None to delete it.
    pub async fn change_label(
        &self,
        change: WriteContext<'_>,
        request: LabelChange<'_>,
        find_target: impl FnOnce(&Prompt) -> Result<Option<LabelTarget>>,
    ) -> Result<LabelOutcome> {
        let mut transaction = self.begin(change).await?;
        let mut draft = transaction.open(request.prompt)?;
        let target = find_target(&draft.prompt)?;
        // A change to a protected label is checked now, so that an impossible request is refused at once.
        draft.authorization = Some(Authorization::CheckOnly);
        let outcome = draft.put_label(request.label, target, request.reason)?;
        let event = draft.events.last().filter(|event| draft.prompt.needs_approval(event)).cloned();
        let prompt = transaction.stage(draft)?;
        if request.is_dry_run {
            return transaction.check().await.map(|()| LabelOutcome::Done);
        }
        let Some(event) = event else { return transaction.commit().await.map(|()| outcome) };
        transaction.check().await?;
        transaction.reset();
        let approval = Approval {
            id: Uuid::now_v7(),
            project: prompt.project.clone(),
            prompt_id: prompt.id,
            prompt_name: prompt.name.clone(),
            label: event.label,
            from_version: event.from_version,
            to_version: event.to_version,
            to_split: event.to_split,
            reason: event.reason,
            force: change.force,
            requested_by: event.actor,
            requested_by_key: change.caller.key_id(),
            created_at: event.created_at,
            status: ApprovalStatus::Pending,
            decided_by: None,
            decided_at: None,
            decision_reason: None,
            event_id: None,
        };
        self.request(transaction, approval).await.map(|approval| LabelOutcome::Waiting(Box::new(approval)))
    }

    /// Repeating a request returns the pending approval, so that a rerun job does not create duplicates.
    async fn request(&self, mut transaction: Transaction<'_>, approval: Approval) -> Result<Approval> {
        let filter = ApprovalFilter {
            prompt_id: Some(approval.prompt_id),
            requested_by_key: Some(approval.requested_by_key),
            status: Some(ApprovalStatus::Pending),
            ..ApprovalFilter::default()
        };
        let is_repeat = |earlier: &Approval| {
            (&earlier.label, earlier.to_version, &earlier.to_split, earlier.force)
                == (&approval.label, approval.to_version, &approval.to_split, approval.force)
        };
        if let Some(earlier) = self.store.approvals(&filter, 1000).await?.into_iter().find(is_repeat) {
            return Ok(earlier);
        }
        transaction.save_approval(Action::ApprovalRequested, &approval);
        transaction.commit().await.map(|()| approval)
    }

    /// A filter for the approvals that the caller may see. A key that is limited to some prompts sees only its own
    /// requests.
    pub fn approvals_of(caller: &Caller) -> ApprovalFilter<'_> {
        ApprovalFilter {
            project: caller.project_filter(),
            requested_by_key: caller.access.globs.is_some().then(|| caller.key_id()),
            ..ApprovalFilter::default()
        }
    }

    pub async fn find_approval(&self, caller: &Caller, id: Uuid) -> Result<Approval> {
        let filter = ApprovalFilter { id: Some(id), ..Self::approvals_of(caller) };
        self.store.approvals(&filter, 1).await?.pop().ok_or_else(|| {
            let message = format!("There is no approval {id}. GET /api/v1/approvals lists them.");
            Error::not_found("approval_not_found", message)
        })
    }

    pub async fn decide(
        &self,
        caller: &Caller,
        id: Uuid,
        decision: Decision,
        reason: Option<String>,
    ) -> Result<Approval> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let mut approval = self.find_approval(caller, id).await?;
        check_may_decide(caller.is_same_as(approval.requested_by_key, &self.keyring()), &approval, decision)?;
        let action;
        (approval.status, action) = match decision {
            Decision::Approve => (ApprovalStatus::Approved, Action::ApprovalApproved),
            Decision::Reject => (ApprovalStatus::Rejected, Action::ApprovalRejected),
            Decision::Withdraw => (ApprovalStatus::Withdrawn, Action::ApprovalWithdrawn),
        };
        (approval.decided_by, approval.decided_at) = (Some(caller.actor().to_owned()), Some(Time::now()));
        approval.decision_reason = reason.map(|reason| check_free_text("reason", reason)).transpose()?;
        if approval.status == ApprovalStatus::Approved {
            approval.event_id = transaction.apply_approval(&approval)?;
        }
        transaction.save_approval(action, &approval);
        transaction.commit().await.map(|()| approval)
    }
}

fn check_may_decide(is_requester: bool, approval: &Approval, decision: Decision) -> Result<()> {
    match (decision, is_requester) {
        (Decision::Approve, true) => Err(Error::new(
            StatusCode::FORBIDDEN,
            "self_approval",
            "This key or person made the request, so another admin must approve it.",
        )),
        (Decision::Withdraw, false) => Err(Error::forbidden(
            "Only the key or person that made a request can withdraw it. An admin can reject it.",
        )),
        _ if approval.status != ApprovalStatus::Pending => {
            let status = name_of(&approval.status);
            let message =
                format!("That request is {status}, and no longer waits. Make a new one if need be.");
            Err(Error::conflict("approval_closed", message).with_detail("status", status))
        }
        _ => Ok(()),
    }
}

impl Transaction<'_> {
    /// A request depends on where its label pointed, so it is superseded when the label changes.
    pub(super) async fn supersede_requests(&mut self) -> Result<()> {
        let changed = self.changed_labels();
        if changed.is_empty() {
            return Ok(());
        }
        let filter = ApprovalFilter { status: Some(ApprovalStatus::Pending), ..ApprovalFilter::default() };
        for approval in self.registry.store.approvals(&filter, u32::MAX).await? {
            let is_decided =
                |write: &Write| matches!(write, Write::Approval(written) if written.id == approval.id);
            if changed.contains(&(approval.prompt_id, approval.label.clone()))
                && !self.writes.iter().any(is_decided)
            {
                let superseded = Approval {
                    status: ApprovalStatus::Superseded,
                    decided_at: Some(Time::now()),
                    ..approval
                };
                self.save_approval(Action::ApprovalSuperseded, &superseded);
            }
        }
        Ok(())
    }

    /// Makes the approved change. Returns the label event's ID.
    fn apply_approval(&mut self, approval: &Approval) -> Result<Option<Uuid>> {
        let prompt = self.catalog.by_id(approval.prompt_id);
        let mut draft = self.draft_of(prompt.ok_or_else(|| Error::internal("an approval has no prompt"))?);
        draft.authorization = Some(Authorization::Approved { requested_by: approval.requested_by.clone() });
        let target =
            approval.to_version.map(|version| LabelTarget { version, split: approval.to_split.clone() });
        draft.put_label(approval.label.clone(), target, approval.reason.clone())?;
        let event_id = draft.events.last().map(|event| event.id);
        self.change.force = approval.force;
        self.stage(draft).map(|_| event_id)
    }

    fn save_approval(&mut self, action: Action, approval: &Approval) {
        let details: Value = json!({
            "approval_id": approval.id, "label": approval.label, "from_version": approval.from_version,
            "to_version": approval.to_version, "reason": approval.reason, "requested_by": approval.requested_by,
            "to_split": approval.to_split, "decision_reason": approval.decision_reason,
        });
        let subject =
            Subject { project: &approval.project, name: &approval.prompt_name, id: Some(approval.prompt_id) };
        self.audit(action, subject, details);
        self.write(Write::Approval(approval.clone()));
    }
}
