//! Bodies are compressed by the writer, off the request path.

use std::io;

use bytes::Bytes;

use crate::call::Bodies;

pub struct Packer(zstd::bulk::Compressor<'static>);

impl Packer {
    pub fn new() -> io::Result<Self> {
        zstd::bulk::Compressor::new(1).map(Self)
    }

    pub fn pack(&mut self, encoded: &[u8]) -> io::Result<Bytes> {
        if encoded.is_empty() { Ok(Bytes::new()) } else { self.0.compress(encoded).map(Bytes::from) }
    }
}

pub fn unpack(packed: &[u8]) -> Option<Bodies> {
    Bodies::decode(&zstd::decode_all(packed).ok()?)
}
