//! Who makes a request, and which project it is for.

use std::sync::Arc;

use uuid::Uuid;

use super::{Key, Keyring, Permission, Role};
use crate::domain::prompt::{AccessScope, Project, Scope};
use crate::util::error::{Error, Result};
use crate::util::text::name_of;

#[derive(Debug, Clone, Default)]
pub struct Caller {
    /// None if the listener allows requests without a key.
    pub key: Option<Arc<Key>>,
    pub access: AccessScope,
    has_chosen_project: bool,
}

impl Caller {
    pub fn new(key: Option<Arc<Key>>, chosen: Option<Project>) -> Result<Self> {
        let key = key.map(|key| acting_in(key, chosen.as_ref())).transpose()?;
        let key_project = key.as_ref().map_or_else(Project::default, |key| key.project.clone());
        let spans_projects = key.as_ref().is_some_and(|key| key.scope == Scope::Organization);
        if !spans_projects && chosen.as_ref().is_some_and(|chosen| *chosen != key_project) {
            return Err(Error::forbidden(format!(
                "This request belongs to the project '{key_project}'. Only an admin key, or one with the scope \
                 organization, can choose another with x-promptgate-project."
            )));
        }
        let globs = key.as_ref().and_then(|key| key.prompts.clone());
        Ok(Self {
            has_chosen_project: chosen.is_some(),
            access: AccessScope { project: chosen.unwrap_or(key_project), globs, spans_projects },
            key,
        })
    }

    /// The caller that a part of the gateway acts as, such as a guard that moves a label. No secret authenticates as it.
    pub fn internal(name: &str, project: Project) -> Self {
        let key = Key { id: Uuid::max(), name: name.to_owned(), ..Key::root("") };
        Self {
            key: Some(key.into()),
            access: AccessScope { project, ..AccessScope::default() },
            has_chosen_project: true,
        }
    }

    pub fn project(&self) -> &Project {
        &self.access.project
    }

    /// The project to filter by when listing keys, approvals and the like. None means every project.
    pub fn project_filter(&self) -> Option<&Project> {
        (self.has_chosen_project || !self.access.spans_projects).then(|| self.project())
    }

    pub fn manages(&self, project: &Project) -> bool {
        self.project_filter().is_none_or(|only| only == project)
    }

    /// The name that the audit log and history record.
    pub fn actor(&self) -> &str {
        self.key.as_ref().map_or("anonymous", |key| &key.name)
    }

    /// Key names need not be unique, so compare callers by this ID.
    pub fn key_id(&self) -> Uuid {
        self.key.as_ref().map_or(Uuid::max(), |key| key.id)
    }

    pub fn people(&self) -> impl Iterator<Item = Uuid> {
        self.key.iter().flat_map(|key| key.people())
    }

    /// Whether this is that key, or the same person may be behind both.
    pub fn is_same_as(&self, key_id: Uuid, keyring: &Keyring) -> bool {
        // An account that is made again has a new ID, and the same verified address.
        let email = |id: Uuid| Some(keyring.get(id)?.person.as_ref()?.email.as_ref()?.to_lowercase());
        let is_same = |a: Uuid, b: Uuid| a == b || email(a).is_some_and(|address| Some(address) == email(b));
        let mut theirs = keyring.get(key_id).into_iter().flat_map(|key| key.people());
        self.key_id() == key_id || theirs.any(|person| self.people().any(|other| is_same(person, other)))
    }

    pub fn is_admin(&self) -> bool {
        self.key.as_ref().is_some_and(|key| key.role == Role::Admin)
    }

    pub fn require(&self, permission: Permission) -> Result<()> {
        let Some(key) = &self.key else { return Ok(()) };
        if !permission.roles().contains(&key.role) {
            return Err(Error::forbidden(format!(
                "{} the role {}, and the request needs {}.",
                if key.person.is_some() { "In this project you have" } else { "This key has" },
                name_of(&key.role),
                permission.role_names()
            )));
        }
        if permission.needs_every_prompt() && key.prompts.is_some() {
            return Err(Error::forbidden(
                "This key is limited to some prompts, and the request reaches the whole project. Use a \
                 key with no `prompts`.",
            ));
        }
        Ok(())
    }
}

/// A person's role depends on the project. A key is the same everywhere.
fn acting_in(key: Arc<Key>, chosen: Option<&Project>) -> Result<Arc<Key>> {
    let Some(person) = &key.person else { return Ok(key) };
    let project = chosen.unwrap_or(&key.project).clone();
    let role = person.role_in(Some(&project));
    let role =
        role.ok_or_else(|| Error::forbidden(format!("You have no role in the project '{project}'.")))?;
    let scope = if person.role_in(None) == Some(role) { Scope::Organization } else { Scope::Project };
    Ok(Key { role, project, scope, ..Key::clone(&key) }.into())
}
