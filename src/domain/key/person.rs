//! Someone who signs in through the company's identity provider.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Role;
use crate::domain::prompt::Project;
use crate::util::time::Time;

/// A person is stored as a key whose secret nobody has. So whatever names or checks a key works for a person too.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Person {
    /// `issuer` and `subject` identify the person. An address may change, or be given to someone else.
    pub issuer: String,
    pub subject: String,
    pub email: Option<String>,
    /// From the last sign-in.
    pub grants: Vec<Grant>,
    pub signed_in_at: Time,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Grant {
    pub role: Role,
    /// Null for every project.
    pub project: Option<Project>,
}

impl Person {
    /// The highest role in `project`. For None, the highest role that holds in every project.
    pub fn role_in(&self, project: Option<&Project>) -> Option<Role> {
        let applies = |grant: &&Grant| grant.project.is_none() || grant.project.as_ref() == project;
        self.grants.iter().filter(applies).map(|grant| grant.role).max()
    }

    /// The project that opens first: the one in which the person may do most.
    pub fn home(&self) -> Project {
        let best = self.grants.iter().rev().max_by_key(|grant| (grant.role, grant.project.is_none()));
        best.and_then(|grant| grant.project.clone()).unwrap_or_default()
    }
}
