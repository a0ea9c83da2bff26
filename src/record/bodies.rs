//! Reads the bodies of many calls. Calls that are close in time share a block, which is then unpacked once.

use std::collections::{HashMap, VecDeque};

use bytes::Bytes;
use tokio::task::block_in_place;
use uuid::Uuid;

use super::packing::entries;
use crate::domain::call::{Bodies, Call};
use crate::store::Store;

/// Replicas write their own blocks, so neighbouring calls may be in several.
const KEPT_BLOCKS: usize = 8;

pub struct BodyReader<'a> {
    store: &'a Store,
    blocks: VecDeque<(Uuid, HashMap<Uuid, Bytes>)>,
}

impl<'a> BodyReader<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, blocks: VecDeque::new() }
    }

    pub async fn read(&mut self, call: &Call) -> sqlx::Result<Option<Bodies>> {
        let id = call.body_block_id.unwrap_or(call.id);
        if self.blocks.iter().all(|(known, _)| *known != id) {
            let Some(packed) = self.store.body_block(id).await? else { return Ok(None) };
            self.blocks.truncate(KEPT_BLOCKS - 1);
            self.blocks.push_front((id, block_in_place(|| entries(&packed, id)).into_iter().collect()));
        }
        let block = self.blocks.iter().find(|(known, _)| *known == id);
        Ok(block.and_then(|(_, calls)| Bodies::decode(calls.get(&call.id)?)))
    }
}
