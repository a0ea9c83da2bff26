//! Texts that are compressed together in memory, and read one at a time.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;

use zstd::bulk::{Compressor, Decompressor};

/// One text's part of a block.
#[derive(Debug, Clone)]
pub struct PackedText {
    block: Arc<Block>,
    start: u32,
    end: u32,
}

#[derive(Debug)]
struct Block {
    compressed: Box<[u8]>,
    size: usize,
    /// It is kept here, where it takes no room in each version.
    is_chat: bool,
}

/// It keeps the last block that it unpacked, because a prompt's versions are often read in turn.
#[derive(Default)]
struct Codec {
    compressor: Compressor<'static>,
    decompressor: Decompressor<'static>,
    last: Option<(Arc<Block>, Vec<u8>)>,
}

thread_local!(static CODEC: RefCell<Codec> = RefCell::default());

impl PackedText {
    pub fn pack(texts: &[impl AsRef<str>], is_chat: bool) -> io::Result<Vec<Self>> {
        let joined = String::from_iter(texts.iter().map(AsRef::as_ref));
        let compressed = CODEC.with_borrow_mut(|codec| codec.compressor.compress(joined.as_bytes()))?;
        let block = Arc::new(Block { compressed: compressed[..].into(), size: joined.len(), is_chat });
        let mut end = 0;
        let part = |length: usize| {
            let start = end;
            end += length as u32;
            Self { block: block.clone(), start, end }
        };
        Ok(texts.iter().map(|text| text.as_ref().len()).map(part).collect())
    }

    pub fn is_chat(&self) -> bool {
        self.block.is_chat
    }

    pub fn unpack(&self) -> io::Result<String> {
        CODEC.with_borrow_mut(|codec| {
            let joined = match codec.last.take().filter(|(last, _)| Arc::ptr_eq(last, &self.block)) {
                Some((_, joined)) => joined,
                None => codec.decompressor.decompress(&self.block.compressed, self.block.size)?,
            };
            let text = joined[self.start as usize..self.end as usize].to_vec();
            codec.last = Some((self.block.clone(), joined));
            String::from_utf8(text).map_err(io::Error::other)
        })
    }
}
