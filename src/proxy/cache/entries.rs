//! The cached replies. The least recently used make way for new ones.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderValue;

use crate::domain::call::Erasure;
use crate::util::time::Time;

/// What an entry takes beside its body.
const ENTRY_BYTES: usize = 256;

pub type Key = [u8; 32];

pub struct Cache {
    pub max_bytes: usize,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    by_key: HashMap<Key, Entry>,
    /// The least recently used is first.
    by_use: BTreeMap<u64, Key>,
    bytes: usize,
    /// When each user was last erased, so that a call that was open then stores no reply.
    erased: HashMap<i64, Time>,
}

#[derive(Clone)]
pub struct Entry {
    pub body: Bytes,
    pub content_type: Option<HeaderValue>,
    pub stored: Instant,
    last_use: u64,
    /// The hash of the user whose call made it.
    user: Option<i64>,
    /// Whether another user has had it too.
    is_shared: bool,
}

/// A call that asked for a cached reply.
pub struct CacheRequest {
    pub max_age: Duration,
    /// None if the reply is not to be stored.
    pub key: Option<Key>,
    pub content_type: Option<HeaderValue>,
    pub body: Vec<u8>,
}

impl Cache {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, entries: Mutex::default() }
    }

    pub fn get(&self, key: Key, max_age: Duration, user: Option<i64>) -> Option<Entry> {
        let mut entries = self.lock();
        let mut entry = entries.by_key.get(&key).filter(|entry| entry.stored.elapsed() < max_age)?.clone();
        entry.is_shared |= user.is_some() && user != entry.user;
        entries.insert(key, entry.clone(), self.max_bytes);
        Some(entry)
    }

    /// `started_at` is when the call started.
    pub fn insert(
        &self,
        key: Key,
        body: Vec<u8>,
        content_type: Option<HeaderValue>,
        user: Option<i64>,
        started_at: Time,
    ) {
        let (body, mut entries) = (body.into_boxed_slice().into(), self.lock());
        if user.and_then(|user| entries.erased.get(&user)).is_none_or(|erased_at| *erased_at < started_at) {
            let entry =
                Entry { body, content_type, stored: Instant::now(), last_use: 0, user, is_shared: false };
            entries.insert(key, entry, self.max_bytes);
        }
    }

    /// Removes the replies that the user may have had. A second call with the same erasure does nothing.
    pub fn erase(&self, Erasure { user_hash, created_at, .. }: Erasure) {
        let mut entries = self.lock();
        if entries.erased.get(&user_hash) >= Some(&created_at) {
            return;
        }
        entries.erased.retain(|_, erased_at| *erased_at > created_at.plus_days(-1));
        entries.erased.insert(user_hash, created_at);
        let theirs =
            entries.by_key.iter().filter(|(_, entry)| entry.is_shared || entry.user == Some(user_hash));
        Vec::from_iter(theirs.map(|(key, _)| *key)).into_iter().for_each(|key| entries.remove(key));
    }

    fn lock(&self) -> MutexGuard<'_, Entries> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Entries {
    fn insert(&mut self, key: Key, mut entry: Entry, max_bytes: usize) {
        self.remove(key);
        entry.last_use = self.by_use.last_key_value().map_or(0, |(last, _)| last + 1);
        self.bytes += ENTRY_BYTES + entry.body.len();
        self.by_use.insert(entry.last_use, key);
        self.by_key.insert(key, entry);
        while let Some((_, oldest)) = self.by_use.first_key_value().filter(|_| self.bytes > max_bytes) {
            self.remove(*oldest);
        }
    }

    fn remove(&mut self, key: Key) {
        if let Some(entry) = self.by_key.remove(&key) {
            self.by_use.remove(&entry.last_use);
            self.bytes -= ENTRY_BYTES + entry.body.len();
        }
    }
}

impl CacheRequest {
    pub fn buffered_bytes(&self) -> usize {
        self.body.len()
    }
}
