//! Sessions. The cookie has a key's ID and a random token. The database has a hash of that token together
//! with the key's own hash, so a session ends with its key, and neither the cookie nor the database reveals a key.

use std::sync::{Arc, Mutex, PoisonError};

use http::HeaderMap;
use uuid::Uuid;

use super::address::Address;
use crate::admin::api::Services;
use crate::auth::sso::Sso;
use crate::domain::key::{KEY_PREFIX, Key, new_secret};
use crate::domain::prompt::Hash;
use crate::util::error::{Error, Result};
use crate::util::time::{DAY_MS, HOUR_MS, Time};

const COOKIE: &str = "session";
const KEY_SESSION_MS: i64 = 7 * DAY_MS;

pub struct Sessions {
    pub(super) sso: Option<Sso>,
    /// The hash of the one-time link's code, and when it expires.
    code: Mutex<Option<(Hash, Time)>>,
}

pub struct Session {
    pub key: Arc<Key>,
    id: Hash,
    /// The CSRF token, which every form includes.
    pub form_token: String,
}

impl Session {
    /// Returns the cookie that clears the browser's.
    pub async fn end(&self, services: &Services, address: &Address) -> Result<String> {
        services.store.end_session(self.id).await?;
        Ok(address.cookie(COOKIE, "", 0))
    }

    pub fn has_token(&self, token: &str) -> bool {
        Hash::of(token) == Hash::of(&self.form_token)
    }
}

impl Sessions {
    pub fn new(sso: Option<Sso>) -> Self {
        Self { sso, code: Mutex::default() }
    }

    /// A path that signs one person in as the admin, within the hour.
    pub fn one_time_path(&self) -> Result<String> {
        let code = random_token()?;
        *self.code.lock().unwrap_or_else(PoisonError::into_inner) =
            Some((Hash::of(&code), Time(Time::now().0 + HOUR_MS)));
        Ok(format!("/ui/sign-in?code={code}"))
    }

    pub(super) async fn find(
        &self,
        services: &Services,
        address: &Address,
        headers: &HeaderMap,
    ) -> Result<Option<Session>> {
        let Some((key_id, token)) = address.read_cookie(COOKIE, headers) else { return Ok(None) };
        let key = match key_id.parse::<Uuid>() {
            Ok(id) if id.is_nil() => Some(services.authenticator.admin_key()),
            id => id.ok().and_then(|id| services.registry.keyring().get(id).cloned()),
        };
        for hash in key.iter().flat_map(|key| key.hashes()) {
            if let Ok(key) = key_with(services, hash)
                && let id = self.session_id(token, &key, hash)
                && services.store.has_session(id).await?
            {
                return Ok(Some(Session {
                    key,
                    id,
                    form_token: Hash::of(format!("form {token}")).to_string(),
                }));
            }
        }
        Ok(None)
    }

    /// Returns the cookie to set. `hash` is that of the secret that was used to sign in.
    pub(super) async fn start(
        &self,
        services: &Services,
        address: &Address,
        key: &Key,
        hash: Hash,
    ) -> Result<String> {
        let (token, sso) = (random_token()?, self.sso.as_ref().filter(|_| key.person.is_some()));
        let life_ms = sso.map_or(KEY_SESSION_MS, |sso| sso.settings.session_ms());
        services.store.add_session(self.session_id(&token, key, hash), Time(Time::now().0 + life_ms)).await?;
        Ok(address.cookie(COOKIE, &format!("{}.{token}", key.id.simple()), life_ms))
    }

    /// A person's roles were worked out at sign-in, so the session also ends when the rules change.
    fn session_id(&self, token: &str, key: &Key, key_hash: Hash) -> Hash {
        let rules = key.person.as_ref().map(|_| format!(" {:?}", self.sso.as_ref().map(|sso| &sso.settings)));
        Hash::of(format!("{key_hash} {token}{}", rules.unwrap_or_default()))
    }

    pub(super) fn take_code(&self, code: &str) -> bool {
        let mut kept = self.code.lock().unwrap_or_else(PoisonError::into_inner);
        kept.take_if(|(hash, expires_at)| *hash == Hash::of(code) && Time::now() < *expires_at).is_some()
    }
}

pub fn key_with(services: &Services, hash: Hash) -> Result<Arc<Key>> {
    let admin_key = services.authenticator.admin_key();
    if admin_key.hash == hash {
        Ok(admin_key)
    } else {
        services.registry.keyring().authenticate(hash).cloned()
    }
}

pub fn random_token() -> Result<String> {
    Ok(new_secret().map_err(Error::internal)?.split_off(KEY_PREFIX.len()))
}
