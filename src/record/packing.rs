//! The writer compresses many calls' bodies into one block. Calls that are close in time share prompts and histories,
//! so a block is smaller and quicker to make than separate bodies.

use std::collections::HashSet;
use std::io;

use bytes::{Buf, BufMut, Bytes};
use uuid::Uuid;

use crate::domain::call::{Bodies, CallRecord};

const BLOCK_FORMAT: u8 = 2;
const LEVEL: i32 = 1;
/// Reading one call unpacks its whole block.
const BLOCK_BYTES: usize = 2 << 20;
/// A block expires with its last call, so its first must not be much older.
pub const BLOCK_MS: i64 = 60_000;

pub struct Packer {
    compressor: zstd::bulk::Compressor<'static>,
    block: Vec<u8>,
}

impl Packer {
    pub fn new() -> io::Result<Self> {
        Ok(Self { compressor: zstd::bulk::Compressor::new(LEVEL)?, block: Vec::new() })
    }

    /// Returns each block with the ID of its last call, and sets that ID in its calls. `records` must be sorted by ID.
    pub fn pack(&mut self, records: &mut [CallRecord]) -> io::Result<Vec<(Uuid, Vec<u8>)>> {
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

pub fn unpack(packed: &[u8], id: Uuid) -> Option<Bodies> {
    Bodies::decode(&entries(packed, id).into_iter().find(|(call_id, _)| *call_id == id)?.1)
}

/// The block `id` without those calls. None if it has no others.
pub(super) fn without(packed: &[u8], id: Uuid, calls: &HashSet<Uuid>) -> io::Result<Option<Vec<u8>>> {
    let mut block = vec![BLOCK_FORMAT];
    for (id, bodies) in entries(packed, id).into_iter().filter(|(id, _)| !calls.contains(id)) {
        put_entry(&mut block, id, &bodies);
    }
    (block.len() > 1).then(|| zstd::bulk::compress(&block, LEVEL)).transpose()
}
