//! A buffer that has one large part without copying it.

use bytes::Bytes;

#[derive(Default)]
pub struct SplicedBuffer {
    /// The bytes before and after the shared part.
    pub own: Vec<u8>,
    shared: Bytes,
    shared_at: usize,
}

impl SplicedBuffer {
    /// Appends `bytes`. It may be called once.
    pub fn share(&mut self, bytes: Bytes) {
        debug_assert!(self.shared.is_empty());
        (self.shared, self.shared_at) = (bytes, self.own.len());
    }

    pub fn size(&self) -> usize {
        self.own.len() + self.shared.len()
    }

    /// The content from `start` on, which must not be past the shared part's start.
    pub fn pieces(&self, start: usize) -> impl Iterator<Item = &[u8]> {
        let (before, after) = self.own[start..].split_at(self.shared_at.saturating_sub(start));
        [before, &self.shared, after].into_iter().filter(|piece| !piece.is_empty())
    }

    pub fn to_vec(&self) -> Vec<u8> {
        Vec::from_iter(self.pieces(0)).concat()
    }
}
