//! Gateway keys. Only their hashes are kept.

use std::collections::BTreeSet;
use std::sync::Arc;

use http::StatusCode;
use rpds::{HashTrieMapSync, RedBlackTreeMapSync};
use uuid::Uuid;

use super::{KeyLimits, Person, Role};
use crate::domain::prompt::{Expand, Hash, Project, Scope};
use crate::util::error::{Error, Result};
use crate::util::glob::Glob;
use crate::util::time::Time;

pub const KEY_PREFIX: &str = "pg-";
/// How many hex digits follow the prefix.
pub const SECRET_DIGITS: usize = 48;

/// A secret has 192 random bits, so a fast hash is as safe to store as a slow one.
pub fn new_secret() -> Result<String, getrandom::Error> {
    let mut random = [0; SECRET_DIGITS / 2];
    getrandom::fill(&mut random).map(|()| format!("{KEY_PREFIX}{}", hex::encode(random)))
}

#[derive(Debug, Clone)]
pub struct Key {
    pub id: Uuid,
    pub name: String,
    pub project: Project,
    pub scope: Scope,
    pub role: Role,
    /// None for every prompt.
    pub prompts: Option<Arc<[Glob]>>,
    /// `expand` and `strict` override the config's settings.
    pub expand: Option<Expand>,
    pub strict: Option<bool>,
    pub limits: KeyLimits,
    pub hash: Hash,
    /// The secret's last characters.
    pub hint: String,
    /// The hash of the secret before the last rotation.
    pub previous_hash: Option<Hash>,
    pub previous_expires_at: Option<Time>,
    pub expires_at: Option<Time>,
    pub revoked_at: Option<Time>,
    pub created_by: String,
    pub created_at: Time,
    pub person: Option<Arc<Person>>,
    /// The people who may have its secret, because they made or rotated it, or did so with another key of theirs.
    pub owners: BTreeSet<Uuid>,
}

impl Key {
    /// The admin key that the gateway starts with. It is not in the database.
    pub fn root(secret: &str) -> Self {
        Self {
            id: Uuid::nil(),
            name: "admin".to_owned(),
            project: Project::default(),
            scope: Scope::Organization,
            role: Role::Admin,
            prompts: None,
            expand: None,
            strict: None,
            limits: KeyLimits::default(),
            hash: Hash::of(secret),
            hint: String::new(),
            previous_hash: None,
            previous_expires_at: None,
            expires_at: None,
            revoked_at: None,
            created_by: String::new(),
            created_at: Time::now(),
            person: None,
            owners: BTreeSet::new(),
        }
    }

    pub fn set_secret(&mut self, secret: &str) {
        self.hash = Hash::of(secret);
        self.hint = secret[secret.len() - 4..].to_owned();
    }

    /// The people who may be acting when this key is used.
    pub fn people(&self) -> impl Iterator<Item = Uuid> {
        self.person.iter().map(|_| self.id).chain(self.owners.iter().copied())
    }

    pub fn has_expired(&self) -> bool {
        has_passed(self.expires_at)
    }

    pub fn hashes(&self) -> impl Iterator<Item = Hash> {
        self.previous_hash.into_iter().chain([self.hash])
    }
}

fn has_passed(time: Option<Time>) -> bool {
    time.is_some_and(|time| time <= Time::now())
}

/// An immutable snapshot of every key.
#[derive(Debug, Clone, Default)]
pub struct Keyring {
    by_id: RedBlackTreeMapSync<Uuid, Arc<Key>>,
    by_hash: HashTrieMapSync<Hash, Arc<Key>>,
}

impl Keyring {
    /// Adds a key, or replaces it.
    pub fn insert(&mut self, key: Arc<Key>) {
        for hash in self.by_id.get(&key.id).into_iter().flat_map(|old| old.hashes()) {
            self.by_hash.remove_mut(&hash);
        }
        for hash in key.hashes() {
            self.by_hash.insert_mut(hash, key.clone());
        }
        self.by_id.insert_mut(key.id, key);
    }

    pub fn get(&self, id: Uuid) -> Option<&Arc<Key>> {
        self.by_id.get(&id)
    }

    /// Oldest first.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Key>> {
        self.by_id.values()
    }

    /// Without the people.
    pub fn keys(&self) -> impl Iterator<Item = &Arc<Key>> {
        self.all().filter(|key| key.person.is_none())
    }

    pub fn people(&self) -> impl Iterator<Item = (&Arc<Key>, &Person)> {
        self.all().filter_map(|key| Some((key, key.person.as_deref()?)))
    }

    /// Finds the key whose secret has this hash. It fails if the key is revoked, expired or rotated.
    pub fn authenticate(&self, hash: Hash) -> Result<&Arc<Key>> {
        let problem = match self.by_hash.get(&hash) {
            None => return Err(Self::unknown_key()),
            Some(key) if key.revoked_at.is_some() => "That key has been revoked. Ask an admin for another.",
            Some(key) if key.has_expired() => "That key has expired. Ask an admin to extend it.",
            Some(key) if key.hash != hash && has_passed(key.previous_expires_at) => {
                "That key has been rotated. Use its new secret."
            }
            Some(key) => return Ok(key),
        };
        Err(invalid_key(problem))
    }

    pub fn unknown_key() -> Error {
        invalid_key("This gateway does not know that key. Its start-up message says where its admin key is.")
    }
}

fn invalid_key(problem: &str) -> Error {
    Error::new(StatusCode::UNAUTHORIZED, "invalid_api_key", problem)
}
