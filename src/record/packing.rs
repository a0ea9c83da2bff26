//! Bodies are compressed by the writer, many calls' to a block. Calls that are close in time share prompts and
//! histories, so a block is both smaller and quicker to make than its bodies would be apart.

use std::io;

use bytes::{Buf, BufMut};
use uuid::Uuid;

use crate::call::{Bodies, Record};

const BLOCK_FORMAT: u8 = 2;
/// Reading one call unpacks its whole block.
const BLOCK_BYTES: usize = 2 << 20;
/// A block expires with its last call, so its first must not be much older.
const BLOCK_MS: i64 = 60_000;

pub struct Packer {
    compressor: zstd::bulk::Compressor<'static>,
    block: Vec<u8>,
}

impl Packer {
    pub fn new() -> io::Result<Self> {
        Ok(Self { compressor: zstd::bulk::Compressor::new(1)?, block: Vec::new() })
    }

    /// Gives each block with the ID of its last call, and notes that in its calls. They must be in order of ID.
    pub fn pack(&mut self, records: &mut [Record]) -> io::Result<Vec<(Uuid, Vec<u8>)>> {
        let (mut blocks, mut rest) =
            (Vec::new(), Vec::from_iter(records.iter_mut().filter(|own| !own.bodies.is_empty())));
        while let Some(start) = rest.first().map(|first| first.call.started_at().0) {
            self.block.clear();
            self.block.put_u8(BLOCK_FORMAT);
            let mut count = 0;
            while let Some(Record { call, bodies, .. }) = rest
                .get(count)
                .filter(|next| self.block.len() < BLOCK_BYTES && next.call.started_at().0 - start < BLOCK_MS)
            {
                self.block.put_slice(call.id.as_bytes());
                self.block.put_u32_le(bodies.len() as u32);
                self.block.put_slice(bodies);
                count += 1;
            }
            let id = rest[count - 1].call.id;
            rest.drain(..count).for_each(|record| record.call.bodies_in = Some(id));
            blocks.push((id, self.compressor.compress(&self.block)?));
        }
        Ok(blocks)
    }
}

/// `packed` is a block, or one call's bodies by themselves.
pub fn unpack(packed: &[u8], id: Uuid) -> Option<Bodies> {
    let whole = zstd::decode_all(packed).ok()?;
    let Some(mut rest) = whole.strip_prefix(&[BLOCK_FORMAT]) else { return Bodies::decode(&whole) };
    loop {
        let (own, length) = (rest.try_get_u128().ok()?, rest.try_get_u32_le().ok()?);
        let bodies = rest.split_off(..length as usize)?;
        if own == id.as_u128() {
            return Bodies::decode(bodies);
        }
    }
}
