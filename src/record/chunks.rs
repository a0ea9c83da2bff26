//! An agent sends its whole history on each turn. So a long request is split by content-defined chunking (FastCDC),
//! and each chunk is stored once. The call then keeps only a list of their IDs.

use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use fastcdc::v2020::FastCDC;
use foldhash::HashMap;
use sha2::{Digest, Sha256};
use tokio::task::block_in_place;
use uuid::Uuid;

use crate::domain::call::{Bodies, Call, CallRecord, Erasure};
use crate::store::Store;
use crate::util::time::{DAY_MS, Time};

/// The format's tag. 1 is a call's bodies, and 2 is a block.
const CHUNKED_FORMAT: u8 = 3;
/// A shorter text stays in its block, where it is compressed with its neighbours.
const MIN_CHUNKED_BYTES: usize = 64 << 10;
/// The least, the usual and the most. Each turn stores the end of its history again, so chunks are small.
const CHUNK_BYTES: [usize; 3] = [2 << 10, 4 << 10, 32 << 10];
const MAX_CACHED_BYTES: usize = 32 << 20;

/// Calls share chunks only within one scope. So a chunk needs no count of its uses: it expires with its day, and is
/// erased with its user.
#[derive(PartialEq, Eq, Hash)]
struct Scope {
    project: String,
    user: Option<String>,
    day: Time,
    /// A late call that is erased must not take the chunks of the calls after that erasure.
    last_erasure: Option<Time>,
}

/// Cuts requests into chunks, and remembers the recent ones, because a conversation's next turn has them again.
#[derive(Default)]
pub struct Chunker {
    /// The erasures since that time. They are read for each batch that needs them.
    erasures: Option<(Time, Vec<Erasure>)>,
    chunks: HashMap<Uuid, Box<[u8]>>,
    /// By a hash of a scope and a chunk's first bytes: its ID, and the byte after it, which decided the cut. Comparing
    /// with a known chunk is ten times as quick as looking for where it ends.
    by_start: HashMap<u64, (Uuid, u8, Arc<Scope>)>,
    cached_bytes: usize,
}

pub enum Part<'a> {
    Inline(&'a [u8]),
    Chunk(Uuid),
}

impl Chunker {
    /// Call this before a batch's first record. `chunk` then has all the chunks of that batch.
    pub fn begin_batch(&mut self) {
        self.erasures = None;
        if self.cached_bytes > MAX_CACHED_BYTES {
            *self = Self::default();
        }
    }

    /// Replaces the long bodies with lists of chunks. Returns the size of the chunks that are new to the cache.
    pub async fn split_all(&mut self, store: &Store, records: &mut [CallRecord]) -> sqlx::Result<usize> {
        let before = self.cached_bytes;
        for record in records.iter_mut().filter(|record| record.bodies.len() >= MIN_CHUNKED_BYTES) {
            let since = Time(record.call.started_at().day().0 - DAY_MS);
            if record.call.user.is_some() && self.erasures.as_ref().is_none_or(|(known, _)| *known > since) {
                self.erasures = Some((since, store.erasures_since(since).await?));
            }
            record.bodies = block_in_place(|| self.split(&record.call, &record.bodies)).into();
            // It would keep the whole journal entry in memory.
            record.instruction_text = Bytes::copy_from_slice(&record.instruction_text);
        }
        Ok(self.cached_bytes - before)
    }

    pub fn chunk(&self, id: Uuid) -> Option<&[u8]> {
        self.chunks.get(&id).map(|chunk| &**chunk)
    }

    /// Returns what to store in place of the encoded `bodies`.
    fn split(&mut self, call: &Call, bodies: &[u8]) -> Vec<u8> {
        let scope = Arc::new(Scope {
            project: call.project.to_string(),
            user: call.user.clone(),
            day: call.started_at().day(),
            last_erasure: self
                .erasures
                .as_ref()
                .and_then(|(_, erasures)| Erasure::last_before(erasures, call)),
        });
        let texts =
            Bodies::request_ranges(bodies).into_iter().filter(|range| range.len() >= MIN_CHUNKED_BYTES);
        let (mut stored, mut done) = (vec![CHUNKED_FORMAT], 0);
        for range in texts.chain(std::iter::once(bodies.len()..bodies.len())) {
            stored.put_u32_le((range.start - done) as u32);
            stored.put_slice(&bodies[done..range.start]);
            done = range.start;
            let mut ids = Vec::new();
            while let Some((length, id)) = self.first_chunk(&scope, &bodies[done..range.end]) {
                done += length;
                ids.push(id);
            }
            stored.put_u32_le(ids.len() as u32);
            ids.iter().for_each(|id| stored.put_slice(id.as_bytes()));
        }
        stored
    }

    /// The length and the ID of the chunk that `text` starts with. What is left at the end is no chunk, because the next
    /// turn will go on from there.
    fn first_chunk(&mut self, scope: &Arc<Scope>, text: &[u8]) -> Option<(usize, Uuid)> {
        let start = self.by_start.hasher().hash_one((scope, text.first_chunk::<64>()?));
        if let Some((id, next, _)) = self.by_start.get(&start).filter(|(.., known)| known == scope)
            && let Some(chunk) = self.chunk(*id)
            && text.strip_prefix(chunk).and_then(<[u8]>::first) == Some(next)
        {
            return Some((chunk.len(), *id));
        }
        let [min, usual, max] = CHUNK_BYTES;
        let (chunk, rest) = text.split_at(FastCDC::new(text, min, usual, max).next()?.length);
        let (next, id) = (*rest.first()?, chunk_id(scope, chunk));
        self.chunks.entry(id).or_insert_with(|| {
            self.cached_bytes += chunk.len();
            chunk.into()
        });
        self.by_start.insert(start, (id, next, scope.clone()));
        Some((chunk.len(), id))
    }
}

/// It starts as a call's ID does, with the day's last millisecond, so that it is stored and expires as a block would.
fn chunk_id(Scope { project, user, day, last_erasure }: &Scope, chunk: &[u8]) -> Uuid {
    let names = [project.as_str(), user.as_deref().unwrap_or_default()];
    let hasher = Sha256::new_with_prefix(last_erasure.map_or(0, |time| time.0).to_le_bytes());
    let hasher = names.iter().fold(hasher, |hasher, name| {
        hasher.chain_update((name.len() as u64).to_le_bytes()).chain_update(name)
    });
    let mut id = Call::first_id_at(Time(day.0 + DAY_MS - 1)).into_bytes();
    id[6..].copy_from_slice(&hasher.chain_update(chunk).finalize()[..10]);
    Uuid::from_bytes(id)
}

/// What a call's stored bodies are made of, in order. None if they are damaged.
pub fn parts(stored: &[u8]) -> Option<Vec<Part<'_>>> {
    let Some(mut rest) = stored.strip_prefix(&[CHUNKED_FORMAT]) else {
        return Some(vec![Part::Inline(stored)]);
    };
    let mut parts = Vec::new();
    while !rest.is_empty() {
        let length = rest.try_get_u32_le().ok()? as usize;
        parts.push(Part::Inline(rest.split_off(..length)?));
        for _ in 0..rest.try_get_u32_le().ok()? {
            parts.push(Part::Chunk(Uuid::from_u128(rest.try_get_u128().ok()?)));
        }
    }
    Some(parts)
}

pub fn chunk_ids(stored: &[u8]) -> Vec<Uuid> {
    if stored.first() != Some(&CHUNKED_FORMAT) {
        return Vec::new();
    }
    let parts = parts(stored).into_iter().flatten();
    parts.filter_map(|part| if let Part::Chunk(id) = part { Some(id) } else { None }).collect()
}

/// None if a chunk is missing.
pub fn join(stored: &[u8], chunks: &HashMap<Uuid, Bytes>) -> Option<Vec<u8>> {
    let bytes = |part| match part {
        Part::Inline(bytes) => Some(bytes),
        Part::Chunk(id) => chunks.get(&id).map(|chunk| &chunk[..]),
    };
    Some(parts(stored)?.into_iter().map(bytes).collect::<Option<Vec<_>>>()?.concat())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::auth::{BodyMask, Secrets};
    use crate::domain::call::BodyRecorder;
    use crate::util::buffer::SplicedBuffer;
    use crate::util::testing::seeded;
    use crate::wire::json::Edits;

    proptest! {
        #![proptest_config(seeded(40))]

        #[test]
        fn bodies_come_back_whole_and_a_change_at_the_start_adds_few_chunks(seed: u64, sizes: [u16; 3]) {
            let noise = |salt: u8, size: usize| (0..size / 32).flat_map(|at| Sha256::digest(format!("{seed} {salt} {at}"))).collect::<Vec<u8>>();
            let (mut chunker, mut stored, history) = (Chunker::default(), Vec::new(), noise(0, 4 * usize::from(sizes[0])));
            for start in ["a", "longer"] {
                let (mut bodies, mut edits, mut encoded) = (BodyRecorder::new(1 << 20), Edits::default(), SplicedBuffer::default());
                bodies.set_request(&[start.as_bytes(), &history].concat().into(), b"");
                bodies.push_reply(&noise(1, sizes[1].into()));
                edits.replace(0..1, noise(2, 2 * usize::from(sizes[2])));
                bodies.set_forwarded(edits, &[Bytes::from("x")]);
                bodies.encode(&mut encoded, &BodyMask([&Secrets::new([].into_iter()); 2]));
                stored.push((chunker.split(&Call::default(), &encoded.to_vec()), encoded.to_vec()));
            }
            let chunks = HashMap::from_iter(chunker.chunks.into_iter().map(|(id, chunk)| (id, Bytes::from(chunk))));
            prop_assert!(chunks.len() <= chunk_ids(&stored[0].0).len() + 3);
            for (stored, encoded) in stored {
                prop_assert_eq!(join(&stored, &chunks), Some(encoded));
            }
        }
    }
}
