//! People who sign in through the identity provider, and end users who ask to be erased.

use std::sync::Arc;

use serde_json::json;
use uuid::Uuid;

use super::{Registry, Subject, Transaction, WriteContext};
use crate::domain::audit::Action;
use crate::domain::call::Erasure;
use crate::domain::key::{Caller, Key, Person, Role, new_secret};
use crate::domain::prompt::{Project, Scope};
use crate::store::Write;
use crate::util::error::{Error, Result};
use crate::util::text::first_chars;
use crate::util::time::Time;

impl Registry {
    /// Saves the person's name and roles. None if they have no role, which also ends the sessions that they had.
    pub async fn sign_in(&self, name: String, person: Person) -> Result<Option<Arc<Key>>> {
        let gateway = Caller::internal("sso", Project::default());
        let mut transaction = self.begin(WriteContext::by(&gateway)).await?;
        let is_same = |other: &Person| (&other.issuer, &other.subject) == (&person.issuer, &person.subject);
        let old = self.keyring().people().find(|(_, other)| is_same(other)).map(|(key, _)| Key::clone(key));
        // History would otherwise not tell two people with one address apart.
        let is_taken = self
            .keyring()
            .people()
            .any(|(key, other)| key.name.eq_ignore_ascii_case(&name) && !is_same(other));
        let is_kept = old.as_ref().is_some_and(|old| old.name == name);
        let name = if is_taken && !is_kept {
            format!("{name} ({})", first_chars(&person.subject, 40))
        } else {
            name
        };
        let has_role = !person.grants.is_empty();
        let earlier = match old {
            Some(old) if has_role && old.revoked_at.is_none() => old,
            Some(old) if has_role || old.revoked_at.is_none() => without_sessions(old)?,
            None if has_role => without_sessions(Key { id: Uuid::now_v7(), ..Key::root("") })?,
            _ => return Ok(None),
        };
        let details = json!({"roles": person.grants});
        // `Caller::new` gives the role for each project. These are the least.
        let key = Arc::new(Key {
            name,
            project: person.home(),
            role: Role::Viewer,
            scope: Scope::Project,
            revoked_at: (!has_role).then(Time::now),
            created_by: gateway.actor().to_owned(),
            person: Some(person.into()),
            ..earlier
        });
        let action = if has_role { Action::PersonSignedIn } else { Action::PersonRefused };
        transaction.save_person(action, &key, details);
        transaction.commit().await.map(|()| has_role.then_some(key))
    }

    /// They can sign in again if the identity provider still lets them.
    pub async fn end_sessions(&self, caller: &Caller, id: Uuid) -> Result<()> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let key = self.keyring().get(id).filter(|key| key.person.is_some()).map(|key| Key::clone(key));
        let key = key.ok_or_else(|| {
            Error::not_found(
                "person_not_found",
                format!("There is no person {id}. GET /api/v1/people lists them."),
            )
        })?;
        transaction.save_person(Action::PersonSignedOut, &without_sessions(key)?.into(), json!({}));
        transaction.commit().await
    }

    /// The audit log is never deleted, so it does not name the user.
    pub async fn add_erasure(&self, caller: &Caller, erasure: Erasure) -> Result<()> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let subject = Subject { project: caller.project(), name: "a user", id: Some(erasure.id) };
        transaction.audit(Action::ErasureRequested, subject, json!({}));
        transaction.write(Write::Erasure(erasure));
        transaction.commit().await
    }
}

impl Transaction<'_> {
    fn save_person(&mut self, action: Action, key: &Arc<Key>, details: serde_json::Value) {
        self.audit(action, Subject { project: &key.project, name: &key.name, id: Some(key.id) }, details);
        self.write(Write::Key(key.clone()));
    }
}

/// A session is tied to its key's hash.
fn without_sessions(mut key: Key) -> Result<Key> {
    key.set_secret(&new_secret().map_err(Error::internal)?);
    Ok(key)
}
