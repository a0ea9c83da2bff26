//! Making, changing, rotating and revoking gateway keys.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Registry, Subject, Transaction, WriteContext};
use crate::domain::audit::Action;
use crate::domain::key::{Caller, Key, KeyLimits, Role, new_secret};
use crate::domain::prompt::{Expand, Name, Project, Scope};
use crate::store::Write;
use crate::util::error::{Error, Result};
use crate::util::glob::Glob;
use crate::util::serde::present;
use crate::util::text::quoted;
use crate::util::time::Time;

const MAX_NAME_CHARS: usize = 100;
const MAX_GLOBS: usize = 100;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    /// What calls and the audit log show.
    #[schema(min_length = 1, max_length = 100, examples("checkout"))]
    pub name: String,
    pub role: Role,
    /// The default is the request's project.
    pub project: Option<Project>,
    /// `organization` lets it choose any project, as an admin key always can.
    pub scope: Option<Scope>,
    /// The prompt names that the key may use. The default is all of them.
    pub prompts: Option<Arc<[Glob]>>,
    pub expires_at: Option<Time>,
    pub expand: Option<Expand>,
    pub strict: Option<bool>,
    pub limits: Option<KeyLimits>,
}

/// A field that is left out stays as it is, and null clears one.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyChanges {
    pub name: Option<String>,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub prompts: Option<Option<Arc<[Glob]>>>,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Option<Time>>,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub expand: Option<Option<Expand>>,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub strict: Option<Option<bool>>,
    /// Replaces all the limits.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub limits: Option<Option<KeyLimits>>,
}

impl Registry {
    /// Returns the key and its secret. The secret is not stored.
    pub async fn create_key(&self, caller: &Caller, new: NewKey) -> Result<(Arc<Key>, String)> {
        let secret = new_secret().map_err(Error::internal)?;
        let usual_scope = if new.role == Role::Admin { Scope::Organization } else { Scope::Project };
        let mut key = Key {
            id: Uuid::now_v7(),
            name: new.name,
            project: new.project.unwrap_or_else(|| caller.project().clone()),
            scope: new.scope.unwrap_or(usual_scope),
            role: new.role,
            prompts: new.prompts,
            expand: new.expand,
            strict: new.strict,
            limits: new.limits.unwrap_or_default(),
            expires_at: new.expires_at.map(in_future).transpose()?,
            created_by: caller.actor().to_owned(),
            owners: caller.people().collect(),
            ..Key::root(&secret)
        };
        key.set_secret(&secret);
        let key = self.begin(WriteContext::by(caller)).await?.commit_key(Action::KeyCreated, key).await?;
        Ok((key, secret))
    }

    pub async fn update_key(&self, caller: &Caller, id: Uuid, changes: KeyChanges) -> Result<Arc<Key>> {
        let transaction = self.begin(WriteContext::by(caller)).await?;
        let old = self.unrevoked_key(caller, id)?;
        let expires_at = changes.expires_at.map(|time| time.map(in_future).transpose()).transpose()?;
        let key = Key {
            name: changes.name.unwrap_or(old.name),
            prompts: changes.prompts.unwrap_or(old.prompts),
            expires_at: expires_at.unwrap_or(old.expires_at),
            expand: changes.expand.unwrap_or(old.expand),
            strict: changes.strict.unwrap_or(old.strict),
            limits: changes.limits.map_or(old.limits, Option::unwrap_or_default),
            ..old
        };
        transaction.commit_key(Action::KeyUpdated, key).await
    }

    /// The key keeps its ID, so it still owns its approval requests. The old secret works for `grace`.
    pub async fn rotate_key(&self, caller: &Caller, id: Uuid, grace: Duration) -> Result<(Arc<Key>, String)> {
        let transaction = self.begin(WriteContext::by(caller)).await?;
        let (mut key, secret) = (self.unrevoked_key(caller, id)?, new_secret().map_err(Error::internal)?);
        (key.previous_hash, key.previous_expires_at) = (Some(key.hash), Some(Time::now().plus(grace)));
        key.set_secret(&secret);
        key.owners.extend(caller.people());
        Ok((transaction.commit_key(Action::KeyRotated, key).await?, secret))
    }

    pub async fn revoke_key(&self, caller: &Caller, id: Uuid) -> Result<()> {
        let transaction = self.begin(WriteContext::by(caller)).await?;
        let key = self.find_key(caller, id)?;
        if key.revoked_at.is_none() {
            let key = Key { revoked_at: Some(Time::now()), ..Key::clone(&key) };
            transaction.commit_key(Action::KeyRevoked, key).await?;
        }
        Ok(())
    }

    pub fn find_key(&self, caller: &Caller, id: Uuid) -> Result<Arc<Key>> {
        self.keyring()
            .get(id)
            .filter(|key| key.person.is_none() && caller.manages(&key.project))
            .cloned()
            .ok_or_else(|| {
                Error::not_found(
                    "key_not_found",
                    format!("There is no key {id}. GET /api/v1/keys lists them."),
                )
            })
    }

    /// Audits the replacement of the gateway's admin key in the data directory.
    pub async fn audit_new_admin_key(&self, admin: &Caller) -> Result<()> {
        let mut transaction = self.begin(WriteContext::by(admin)).await?;
        let subject = Subject { project: admin.project(), name: admin.actor(), id: Some(admin.key_id()) };
        transaction.audit(Action::KeyRotated, subject, json!({"through": "the data directory"}));
        transaction.commit().await
    }

    fn unrevoked_key(&self, caller: &Caller, id: Uuid) -> Result<Key> {
        let key = self.find_key(caller, id)?;
        if key.revoked_at.is_some() {
            return Err(Error::conflict(
                "key_revoked",
                "That key has been revoked permanently. Make a new one.",
            ));
        }
        Ok(Key::clone(&key))
    }
}

impl Transaction<'_> {
    async fn commit_key(mut self, action: Action, key: Key) -> Result<Arc<Key>> {
        check(&key)?;
        let keyring = self.registry.keyring();
        let is_new_name = keyring.get(key.id).is_none_or(|old| old.name != key.name);
        if is_new_name
            && keyring
                .all()
                .any(|other| other.person.is_some() && other.name.eq_ignore_ascii_case(key.name.trim()))
        {
            return Err(Error::invalid(
                "A person has this name, and the audit log could not tell the key from them. Choose another `name`.",
            ));
        }
        let details = json!({
            "role": key.role, "scope": key.scope, "prompts": key.prompts, "expires_at": key.expires_at,
            "expand": key.expand, "strict": key.strict, "limits": key.limits,
        });
        self.audit(action, Subject { project: &key.project, name: &key.name, id: Some(key.id) }, details);
        let key = Arc::new(key);
        self.write(Write::Key(key.clone()));
        self.commit().await.map(|()| key)
    }
}

fn in_future(time: Time) -> Result<Time> {
    if time <= Time::now() {
        return Err(Error::invalid("`expires_at` has passed. To end a key now, revoke it."));
    }
    Ok(time)
}

fn check(key: &Key) -> Result<()> {
    let name = &key.name;
    if name.trim().is_empty() || name.chars().count() > MAX_NAME_CHARS || name.contains(char::is_control) {
        return Err(Error::invalid(format!(
            "`name` must have 1 to {MAX_NAME_CHARS} characters, and no control character."
        )));
    }
    if key.role == Role::Admin && (key.prompts.is_some() || key.scope != Scope::Organization) {
        return Err(Error::invalid(
            "An admin key can make any other key, so it cannot be limited to some prompts or to one project. \
             Use the role editor.",
        ));
    }
    key.limits.check()?;
    let globs = key.prompts.as_deref().unwrap_or_default();
    if globs.len() > MAX_GLOBS {
        return Err(Error::invalid(format!("`prompts` may have up to {MAX_GLOBS} globs.")));
    }
    match globs.iter().find(|glob| Name::parse(&glob.as_str().replace(['*', '?'], "x")).is_err()) {
        Some(glob) => Err(Error::invalid(format!(
            "`prompts` has {}, which no prompt's name could match. Write a name, with * for any run of \
             characters, as in support/*.",
            quoted(glob.as_str())
        ))),
        None => Ok(()),
    }
}
