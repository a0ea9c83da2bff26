//! Audit log entries, which are also what webhooks send.

mod webhook;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use uuid::Uuid;
pub use webhook::{Delivery, DeliveryStatus, Webhook, encoded_secret, origin, signature};

use crate::domain::prompt::Project;
use crate::util::error::{Error, Result};
use crate::util::glob::Glob;
use crate::util::text::quoted;
use crate::util::time::Time;

macro_rules! actions {
    ($($variant:ident = $name:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Action {
            $($variant,)*
        }

        impl Action {
            pub const NAMES: &[&str] = &[$($name,)*];
        }
    };
}

actions! {
    PromptCreated = "prompt.created",
    PromptUpdated = "prompt.updated",
    PromptDeleted = "prompt.deleted",
    PromptImported = "prompt.imported",
    VersionCreated = "version.created",
    VersionRetagged = "version.retagged",
    VersionDeactivated = "version.deactivated",
    LabelCreated = "label.created",
    LabelMoved = "label.moved",
    LabelDeleted = "label.deleted",
    LabelRolledBack = "label.rolled_back",
    LabelProtected = "label.protected",
    LabelUnprotected = "label.unprotected",
    InterceptSet = "intercept.set",
    InterceptRemoved = "intercept.removed",
    ApprovalRequested = "approval.requested",
    ApprovalApproved = "approval.approved",
    ApprovalRejected = "approval.rejected",
    ApprovalWithdrawn = "approval.withdrawn",
    ApprovalSuperseded = "approval.superseded",
    DiscoveryIgnored = "discovery.ignored",
    DiscoveryUnignored = "discovery.unignored",
    DatasetCreated = "dataset.created",
    DatasetDeleted = "dataset.deleted",
    DatasetItemsAdded = "dataset.items_added",
    DatasetItemUpdated = "dataset.item_updated",
    DatasetItemDeleted = "dataset.item_deleted",
    EvaluatorCreated = "evaluator.created",
    EvaluatorUpdated = "evaluator.updated",
    EvaluatorDeleted = "evaluator.deleted",
    ExperimentStarted = "experiment.started",
    ExperimentResumed = "experiment.resumed",
    ExperimentCancelled = "experiment.cancelled",
    ExperimentDeleted = "experiment.deleted",
    LiveScoringSet = "live_scoring.set",
    LiveScoringRemoved = "live_scoring.removed",
    GateSet = "gate.set",
    GateRemoved = "gate.removed",
    KeyCreated = "key.created",
    KeyUpdated = "key.updated",
    KeyRotated = "key.rotated",
    KeyRevoked = "key.revoked",
    PersonSignedIn = "person.signed_in",
    PersonRefused = "person.refused",
    PersonSignedOut = "person.sessions_ended",
    ErasureRequested = "erasure.requested",
    WebhookCreated = "webhook.created",
    WebhookDeleted = "webhook.deleted",
    WebhookDisabled = "webhook.disabled",
    WebhookRetried = "webhook.retried",
}

impl Action {
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// The action names that match `glob`. It is an error if there are none.
    pub fn matching(glob: &Glob) -> Result<Vec<&'static str>> {
        let names: Vec<_> = Self::NAMES.iter().copied().filter(|name| glob.matches(name)).collect();
        if names.is_empty() {
            let (glob, all) = (quoted(glob.as_str()), Self::NAMES.join(", "));
            return Err(Error::invalid(format!("{glob} matches no action. They are: {all}.")));
        }
        Ok(names)
    }

    /// Only admins may see entries about keys, people, erasures and webhooks.
    pub fn is_for_admins(name: &str) -> bool {
        ["key.", "person.", "erasure.", "webhook."].iter().any(|kind| name.starts_with(kind))
    }
}

/// One change.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct AuditEntry {
    pub id: Uuid,
    /// Such as `label.moved`.
    pub action: String,
    pub project: Project,
    /// The name of the prompt, dataset, evaluator or key at the time, a webhook's host, or a fingerprint.
    pub subject: String,
    pub subject_id: Option<Uuid>,
    #[schema(value_type = Object)]
    pub details: Value,
    /// Whether the request had `force=true`.
    pub forced: bool,
    /// The name of the key or the person that made the change.
    pub actor: String,
    /// The ID of that key or person. It is all zeros for the gateway's own admin key.
    pub actor_key: Uuid,
    pub created_at: Time,
}
