//! Instruction texts that may not be put on the disk. They reach the writer through memory, or not at all.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use uuid::Uuid;

use super::Journal;
use crate::call::Record;

const MAX_BYTES: usize = 32 << 20;
const ENTRY_BYTES: usize = 100;

/// With their size.
#[derive(Default)]
pub(super) struct Held(Mutex<(HashMap<Uuid, Bytes>, usize)>);

impl Journal {
    /// It comes before the call's `queue`.
    pub fn hold_text(&self, id: Uuid, text: Vec<u8>) {
        let (texts, size) = &mut *self.held.lock();
        if *size + text.capacity() <= MAX_BYTES {
            *size += text.len() + ENTRY_BYTES;
            texts.insert(id, text.into_boxed_slice().into());
        }
    }
}

impl Held {
    pub fn attach(&self, records: &mut [Record]) {
        let (texts, _) = &*self.lock();
        for record in records.iter_mut().filter(|record| record.call.sighting.is_some()) {
            texts.get(&record.call.id).into_iter().for_each(|text| record.sample = text.clone());
        }
    }

    pub fn forget(&self, ids: impl IntoIterator<Item = Uuid>) {
        let (texts, size) = &mut *self.lock();
        *size -= ids
            .into_iter()
            .filter_map(|id| texts.remove(&id))
            .map(|text| text.len() + ENTRY_BYTES)
            .sum::<usize>();
    }

    fn lock(&self) -> MutexGuard<'_, (HashMap<Uuid, Bytes>, usize)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
