//! The cached replies. The least recently used make way for new ones.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderValue;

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
}

#[derive(Clone)]
pub struct Entry {
    pub body: Bytes,
    pub content_type: Option<HeaderValue>,
    pub stored: Instant,
    last_use: u64,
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

    pub fn get(&self, key: Key, max_age: Duration) -> Option<Entry> {
        let mut entries = self.lock();
        let entry = entries.by_key.get(&key).filter(|entry| entry.stored.elapsed() < max_age)?.clone();
        entries.insert(key, entry.clone(), self.max_bytes);
        Some(entry)
    }

    pub fn insert(&self, key: Key, body: Vec<u8>, content_type: Option<HeaderValue>) {
        let entry =
            Entry { body: body.into_boxed_slice().into(), content_type, stored: Instant::now(), last_use: 0 };
        self.lock().insert(key, entry, self.max_bytes);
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
