//! Reads calls' bodies. Calls that are close in time share blocks and chunks, which one reader unpacks only once.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::task::block_in_place;
use uuid::Uuid;

use super::chunks::{chunk_ids, join};
use super::packing::entries;
use crate::domain::call::{Bodies, Call};
use crate::domain::prompt::Project;
use crate::net::body::block_if_large;
use crate::store::Store;

/// Replicas write their own blocks, so neighbouring calls may be in several.
const KEPT_BLOCKS: usize = 8;
/// About 40 MiB.
const KEPT_CHUNKS: usize = 8192;

pub struct BodyReader<'a> {
    store: &'a Store,
    blocks: VecDeque<(Uuid, HashMap<Uuid, Bytes>)>,
    chunks: HashMap<Uuid, Bytes>,
}

pub async fn call_with_bodies(
    store: &Store,
    project: &Project,
    id: Uuid,
) -> sqlx::Result<Option<(Call, Option<Bodies>)>> {
    let Some(call) = store.call(project, id).await? else { return Ok(None) };
    BodyReader::new(store).read(&call).await.map(|bodies| Some((call, bodies)))
}

impl<'a> BodyReader<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, blocks: VecDeque::new(), chunks: HashMap::default() }
    }

    /// None if the bodies were not recorded, have expired or have been erased.
    pub async fn read(&mut self, call: &Call) -> sqlx::Result<Option<Bodies>> {
        let Some(stored) = self.stored(call).await? else { return Ok(None) };
        if self.chunks.len() > KEPT_CHUNKS {
            self.chunks.clear();
        }
        let mut missing = chunk_ids(&stored);
        missing.retain(|id| !self.chunks.contains_key(id));
        if !missing.is_empty() {
            let unpacked =
                |(id, packed): (Uuid, Vec<u8>)| Some((id, Bytes::from(zstd::decode_all(&packed[..]).ok()?)));
            let rows = self.store.packed_bodies(&missing).await?;
            block_in_place(|| self.chunks.extend(rows.into_iter().filter_map(unpacked)));
        }
        Ok(join(&stored, &self.chunks)
            .and_then(|encoded| block_if_large(encoded.len(), || Bodies::decode(&encoded))))
    }

    async fn stored(&mut self, call: &Call) -> sqlx::Result<Option<Bytes>> {
        let id = call.body_block_id.unwrap_or(call.id);
        if self.blocks.iter().all(|(known, _)| *known != id) {
            let Some((_, packed)) = self.store.packed_bodies(&[id]).await?.pop() else { return Ok(None) };
            self.blocks.truncate(KEPT_BLOCKS - 1);
            self.blocks.push_front((id, block_in_place(|| entries(&packed, id)).into_iter().collect()));
        }
        Ok(self
            .blocks
            .iter()
            .find(|(known, _)| *known == id)
            .and_then(|(_, calls)| calls.get(&call.id).cloned()))
    }
}
