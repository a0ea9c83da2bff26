//! An agent sends its whole history on each turn. So a long request is split by content-defined chunking (FastCDC),
//! and each chunk is stored once. The call then keeps only a list of their IDs.

use bytes::{Buf, BufMut, Bytes};
use fastcdc::v2020::FastCDC;
use foldhash::HashMap;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::domain::call::{Bodies, Call, CallRecord, Erasure};
use crate::store::Store;
use crate::util::time::{DAY_MS, Time};

/// The format's tag. 1 is a call's bodies, and 2 is a block.
const CHUNKED_FORMAT: u8 = 3;
/// A shorter text stays in its block, where it is compressed with its neighbours.
const MIN_CHUNKED_BYTES: usize = 64 << 10;
/// The least, the usual and the most. Each turn stores its history's last chunk again, so chunks are small.
const CHUNK_BYTES: [usize; 3] = [2 << 10, 4 << 10, 32 << 10];

/// Calls share chunks only within one scope. So a chunk needs no count of its uses: it expires with its day, and is
/// erased with its user.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Scope {
    project: String,
    user: Option<String>,
    day: Time,
    /// A late call that is erased must not take the chunks of the calls after that erasure.
    last_erasure: Option<Time>,
}

/// The distinct chunks of a batch of calls.
#[derive(Default)]
pub struct Chunks {
    erasures: Vec<Erasure>,
    by_scope: HashMap<Scope, ChunkIndex>,
}

#[derive(Default)]
struct ChunkIndex {
    ids: HashMap<Bytes, Uuid>,
    /// By their first bytes. Comparing with a known chunk is ten times as quick as looking for where it ends.
    by_start: HashMap<[u8; 64], (Bytes, Uuid)>,
}

impl ChunkIndex {
    /// The length and the ID of the chunk that `text` starts with.
    fn first_chunk(&mut self, scope: &Scope, text: &Bytes) -> (usize, Uuid) {
        let ([min, usual, max], start) = (CHUNK_BYTES, text.first_chunk());
        if let Some((chunk, id)) =
            start.and_then(|start| self.by_start.get(start)).filter(|(chunk, _)| text.starts_with(chunk))
        {
            // The cut was found by the byte after the chunk.
            return (chunk.len() - 1, *id);
        }
        let length = FastCDC::new(text, min, usual, max).next().map_or(text.len(), |chunk| chunk.length);
        let id = *self.ids.entry(text.slice(..length)).or_insert_with_key(|chunk| chunk_id(scope, chunk));
        // The last chunk ends where the text does, and not where its content says.
        if let Some(start) = start.filter(|_| length < text.len()) {
            self.by_start.insert(*start, (text.slice(..=length), id));
        }
        (length, id)
    }
}

pub enum Part<'a> {
    Inline(&'a [u8]),
    Chunk(Uuid),
}

impl Chunks {
    /// `records` must be sorted by ID.
    pub async fn new(store: &Store, records: &[CallRecord]) -> sqlx::Result<Self> {
        let first = records
            .iter()
            .find(|record| record.call.user.is_some() && record.bodies.len() >= MIN_CHUNKED_BYTES);
        let Some(first) = first else { return Ok(Self::default()) };
        let erasures = store.erasures_since(Time(first.call.started_at().day().0 - DAY_MS)).await?;
        Ok(Self { erasures, ..Self::default() })
    }

    /// Returns what to store in place of the encoded `bodies`.
    pub fn split(&mut self, call: &Call, bodies: &Bytes) -> Bytes {
        let mut texts =
            if bodies.len() < MIN_CHUNKED_BYTES { Vec::new() } else { Bodies::request_ranges(bodies) };
        texts.retain(|range| range.len() >= MIN_CHUNKED_BYTES);
        if texts.is_empty() {
            return bodies.clone();
        }
        let scope = Scope {
            project: call.project.to_string(),
            user: call.user.clone(),
            day: call.started_at().day(),
            last_erasure: Erasure::last_before(&self.erasures, call),
        };
        let known = self.by_scope.entry(scope.clone()).or_default();
        let (mut stored, mut done) = (vec![CHUNKED_FORMAT], 0);
        for range in texts.into_iter().chain(std::iter::once(bodies.len()..bodies.len())) {
            let (mut text, mut ids) = (bodies.slice(range.clone()), Vec::new());
            while !text.is_empty() {
                let (length, id) = known.first_chunk(&scope, &text);
                text.advance(length);
                ids.push(id);
            }
            stored.put_u32_le((range.start - done) as u32);
            stored.put_slice(&bodies[done..range.start]);
            stored.put_u32_le(ids.len() as u32);
            ids.iter().for_each(|id| stored.put_slice(id.as_bytes()));
            done = range.end;
        }
        stored.into()
    }

    /// In order of ID, so that two replicas that insert the same chunks do not deadlock.
    pub fn into_sorted(self) -> Vec<(Uuid, Bytes)> {
        let mut chunks = Vec::from_iter(
            self.by_scope.into_values().flat_map(|known| known.ids).map(|(chunk, id)| (id, chunk)),
        );
        chunks.sort_unstable_by_key(|(id, _)| *id);
        chunks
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
    use crate::util::testing::seeded;
    use crate::wire::json::Edits;

    proptest! {
        #![proptest_config(seeded(40))]

        #[test]
        fn bodies_come_back_whole_and_a_change_at_the_start_adds_few_chunks(seed: u64, sizes: [u16; 3]) {
            let noise = |salt: u8, size: usize| (0..size / 32).flat_map(|at| Sha256::digest(format!("{seed} {salt} {at}"))).collect::<Vec<u8>>();
            let (mut chunks, mut stored, history) = (Chunks::default(), Vec::new(), noise(0, 4 * usize::from(sizes[0])));
            for start in ["a", "longer"] {
                let (mut bodies, mut edits, mut encoded) = (Bodies::new(1 << 20), Edits::default(), Vec::new());
                bodies.push_request(&[start.as_bytes(), &history].concat());
                bodies.push_reply(&noise(1, sizes[1].into()));
                edits.replace(0..1, noise(2, 2 * usize::from(sizes[2])));
                bodies.set_forwarded(edits, &[Bytes::from("x")]);
                bodies.encode(&mut encoded, |_| {});
                stored.push((chunks.split(&Call::default(), &encoded.clone().into()), encoded));
            }
            let chunks = HashMap::from_iter(chunks.into_sorted());
            prop_assert!(chunks.len() <= chunk_ids(&stored[0].0).len() + 3);
            for (stored, encoded) in stored {
                prop_assert_eq!(join(&stored, &chunks), Some(encoded));
            }
        }
    }
}
