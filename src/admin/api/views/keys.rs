//! Gateway keys, people and projects.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::domain::key::{Grant, Key, KeyLimits, Role};
use crate::domain::prompt::{Expand, Project, Scope};
use crate::util::glob::Glob;
use crate::util::text::name_of;
use crate::util::time::Time;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeyView {
    pub id: Uuid,
    /// The secret. It is returned only when a key is created or rotated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The secret's last four characters.
    pub hint: String,
    pub name: String,
    pub role: Role,
    pub project: Project,
    pub scope: Scope,
    /// Null for every prompt.
    pub prompts: Option<Arc<[Glob]>>,
    pub expand: Option<Expand>,
    pub strict: Option<bool>,
    pub limits: KeyLimits,
    /// Returned only by `GET /keys/{id}`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spent: Option<Spent>,
    /// `active`, `expired` or `revoked`.
    #[schema(value_type = String)]
    pub status: KeyStatus,
    pub expires_at: Option<Time>,
    /// When the secret from before the last rotation stops working.
    pub previous_expires_at: Option<Time>,
    pub revoked_at: Option<Time>,
    pub created_by: String,
    pub created_at: Time,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyStatus {
    Active,
    Expired,
    Revoked,
}

/// In US dollars, for the current UTC day and month.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = KeySpent)]
pub struct Spent {
    pub today: f64,
    pub this_month: f64,
}

impl KeyView {
    pub fn new(key: &Key, secret: Option<String>) -> Self {
        let status = match key.revoked_at {
            Some(_) => KeyStatus::Revoked,
            None if key.has_expired() => KeyStatus::Expired,
            None => KeyStatus::Active,
        };
        let Key { id, hint, name, role, project, scope, prompts, expand, strict, created_by, .. } =
            key.clone();
        Self {
            id,
            key: secret,
            hint,
            name,
            role,
            project,
            scope,
            prompts,
            expand,
            strict,
            status,
            limits: key.limits.clone(),
            spent: None,
            expires_at: key.expires_at,
            previous_expires_at: key.previous_expires_at,
            revoked_at: key.revoked_at,
            created_by,
            created_at: key.created_at,
        }
    }
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rotation {
    /// How long the old secret keeps working. The default is 0.
    #[schema(maximum = 2_592_000)]
    pub grace_seconds: u32,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ProjectView {
    pub name: Project,
    pub created_at: Time,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PersonView {
    pub id: Uuid,
    /// What history and the audit log show.
    pub name: String,
    /// Null unless the identity provider has verified it.
    pub email: Option<String>,
    /// The identity provider's ID for the person.
    pub subject: String,
    /// From the last sign-in. Empty if no rule matched then.
    pub roles: Vec<Grant>,
    /// The keys that the person has made or rotated, and that are not revoked.
    pub key_ids: Vec<Uuid>,
    pub signed_in_at: Time,
    pub created_at: Time,
}

impl PersonView {
    /// As in "editor of shop, viewer".
    pub fn describe_roles(&self) -> String {
        let describe = |Grant { role, project }: &Grant| {
            project
                .as_ref()
                .map_or_else(|| name_of(role), |project| format!("{} of {project}", name_of(role)))
        };
        Vec::from_iter(self.roles.iter().map(describe)).join(", ")
    }
}
