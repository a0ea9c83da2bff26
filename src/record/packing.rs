//! The writer compresses many calls' bodies into one block. Calls that are close in time share prompts and histories,
//! so a block is smaller and quicker to make than separate bodies.

use std::collections::HashSet;
use std::io;

use anyhow::Context;
use bytes::{Buf, BufMut, Bytes};
use tokio::task::block_in_place;
use uuid::Uuid;

use super::chunks::{Chunker, chunk_ids};
use crate::domain::call::CallRecord;
use crate::store::{PackedBodies, Repacked, Store};

const BLOCK_FORMAT: u8 = 2;
const LEVEL: i32 = 1;
/// Reading one call unpacks its whole block.
const BLOCK_BYTES: usize = 2 << 20;
/// A block expires with its last call, so its first must not be much older.
pub const BLOCK_MS: i64 = 60_000;

pub struct Packer {
    compressor: zstd::bulk::Compressor<'static>,
    block: Vec<u8>,
    pub chunker: Chunker,
}

impl Packer {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            compressor: zstd::bulk::Compressor::new(LEVEL)?,
            block: Vec::new(),
            chunker: Chunker::default(),
        })
    }

    /// Sets each call's block, which has the ID of its last call. `records` must be sorted by ID, and `chunker` must have
    /// split them.
    pub async fn pack(&mut self, store: &Store, records: &mut [CallRecord]) -> anyhow::Result<PackedBodies> {
        // In order, so that two replicas that insert the same chunks do not deadlock.
        let mut ids = Vec::from_iter(records.iter().flat_map(|record| chunk_ids(&record.bodies)));
        ids.sort_unstable();
        ids.dedup();
        let stored = store.stored_chunks(&ids).await?;
        block_in_place(|| {
            let blocks = self.pack_blocks(records)?;
            let compress = |id: Uuid| {
                let chunk = self.chunker.chunk(id).context("a chunk is no longer in memory")?;
                Ok((id, self.compressor.compress(chunk)?))
            };
            let new = ids.into_iter().filter(|id| !stored.contains(id));
            Ok(PackedBodies { blocks, chunks: new.map(compress).collect::<anyhow::Result<_>>()? })
        })
    }

    fn pack_blocks(&mut self, records: &mut [CallRecord]) -> io::Result<Vec<(Uuid, Vec<u8>)>> {
        let (mut blocks, mut rest) =
            (Vec::new(), Vec::from_iter(records.iter_mut().filter(|record| !record.bodies.is_empty())));
        while let Some(start) = rest.first().map(|first| first.call.started_at().0) {
            self.block.clear();
            self.block.put_u8(BLOCK_FORMAT);
            let mut count = 0;
            while let Some(CallRecord { call, bodies, .. }) = rest
                .get(count)
                .filter(|next| self.block.len() < BLOCK_BYTES && next.call.started_at().0 - start < BLOCK_MS)
            {
                put_entry(&mut self.block, call.id, bodies);
                count += 1;
            }
            let id = rest[count - 1].call.id;
            rest.drain(..count).for_each(|record| record.call.body_block_id = Some(id));
            blocks.push((id, self.compressor.compress(&self.block)?));
        }
        // One long reply must not stay in memory.
        self.block.clear();
        self.block.shrink_to(2 * BLOCK_BYTES);
        Ok(blocks)
    }
}

fn put_entry(block: &mut Vec<u8>, id: Uuid, bodies: &[u8]) {
    block.put_slice(id.as_bytes());
    block.put_u32_le(bodies.len() as u32);
    block.put_slice(bodies);
}

/// Each call's ID and encoded bodies. `packed` is a block, or else only the bodies of the call `id`.
pub(super) fn entries(packed: &[u8], id: Uuid) -> Vec<(Uuid, Bytes)> {
    let mut rest = Bytes::from(zstd::decode_all(packed).unwrap_or_default());
    if rest.first() != Some(&BLOCK_FORMAT) {
        return vec![(id, rest)];
    }
    rest.advance(1);
    let next = || {
        let (id, length) = (rest.try_get_u128().ok()?, rest.try_get_u32_le().ok()? as usize);
        (length <= rest.len()).then(|| (Uuid::from_u128(id), rest.split_to(length)))
    };
    std::iter::from_fn(next).collect()
}

/// The block `id` without those calls.
pub(super) fn without(packed: &[u8], id: Uuid, calls: &HashSet<Uuid>) -> io::Result<Repacked> {
    let (mut block, mut unused_chunks) = (vec![BLOCK_FORMAT], Vec::new());
    for (id, bodies) in entries(packed, id) {
        if calls.contains(&id) {
            unused_chunks.extend(chunk_ids(&bodies))
        } else {
            put_entry(&mut block, id, &bodies)
        }
    }
    Ok(Repacked {
        block: (block.len() > 1).then(|| zstd::bulk::compress(&block, LEVEL)).transpose()?,
        unused_chunks,
    })
}
