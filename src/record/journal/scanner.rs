//! Finds the entries in one segment, a window at a time. Every function here blocks.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use bytes::Bytes;

use super::format::{self, ENTRY_HEADER_BYTES, MAX_ENTRY_BYTES, SEGMENT_HEADER_BYTES, Salt, Scan};
use super::segment::read_header;

const START: u64 = SEGMENT_HEADER_BYTES as u64;
/// Small enough to stay in the CPU's cache.
const WINDOW_BYTES: usize = 128 << 10;
/// Damage is looked at in a larger window, to tell a bad entry from a bad header.
const DAMAGED_WINDOW_BYTES: usize = 4 << 20;

pub(super) struct Scanner {
    file: File,
    path: PathBuf,
    pub salt: Salt,
    pub offset: u64,
    length: u64,
    next_window_bytes: usize,
}

impl Scanner {
    /// With no `length`, it reads to the file's end.
    pub fn open(path: PathBuf, offset: u64, length: Option<u64>) -> io::Result<Self> {
        let file = File::open(&path)?;
        let length = length.map_or_else(|| file.metadata().map(|file| file.len()), Ok)?;
        let salt = if length > START { read_header(&file)?.ok() } else { None }.unwrap_or(Salt(0));
        Ok(Self {
            file,
            path,
            salt,
            offset: offset.max(START).min(length),
            length,
            next_window_bytes: WINDOW_BYTES,
        })
    }

    pub fn is_at_end(&self) -> bool {
        self.offset == self.length
    }

    /// Up to `limit` of the next entries.
    pub fn scan(&mut self, limit: usize) -> io::Result<Scan> {
        let mut scan = self.scan_window(self.next_window_bytes, limit)?;
        if scan.damaged > 0 {
            scan = self.scan_window(DAMAGED_WINDOW_BYTES, limit)?;
        }
        if scan.damaged > 0 && scan.payloads.is_empty() {
            match format::recover_salt(&self.read(START, MAX_ENTRY_BYTES)?) {
                Some(salt) => {
                    self.salt = salt;
                    scan = self.scan_window(DAMAGED_WINDOW_BYTES, limit)?;
                }
                // Nothing in it can be read, but someone may want to inspect it. A hard link needs no disk space.
                None if self.offset == START => {
                    let inode = self.file.metadata()?.ino();
                    let _ =
                        std::fs::hard_link(&self.path, self.path.with_extension(format!("{inode}.damaged")));
                }
                None => {}
            }
        }
        self.offset += scan.consumed as u64;
        Ok(scan)
    }

    fn scan_window(&mut self, size: usize, limit: usize) -> io::Result<Scan> {
        // A large entry is read by itself, with the next entry's header. Then no part of either is read twice.
        let window_for = |entry: &[u8]| format::stated_size(entry).map(|size| size + ENTRY_HEADER_BYTES);
        let mut window = self.read(self.offset, size)?;
        if let Some(whole) = window_for(&window).filter(|whole| *whole > size) {
            window = self.read(self.offset, whole)?;
        }
        let scan = format::scan(self.salt, &window, self.offset + window.len() as u64 == self.length, limit);
        self.next_window_bytes = window_for(&window[scan.consumed..])
            .filter(|size| *size > WINDOW_BYTES / 4)
            .unwrap_or(WINDOW_BYTES);
        Ok(scan)
    }

    fn read(&self, offset: u64, size: usize) -> io::Result<Bytes> {
        let size = (self.length - offset).min(size as u64) as usize;
        let mut window = Vec::with_capacity(size);
        // Reads into spare capacity, because zeroing the buffer first would double the cost.
        while window.len() < size {
            let at = offset + window.len() as u64;
            if rustix::io::pread(&self.file, rustix::buffer::spare_capacity(&mut window), at)? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        window.truncate(size);
        Ok(window.into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::domain::call::Call;
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(150))]

        #[test]
        fn entries_of_any_size_are_found_and_damage_costs_only_one(
            sizes in prop::collection::vec(prop_oneof![0..2000_usize, 20_000..60_000_usize, 130_900..131_100_usize, Just(300_000)], 3..12),
            damage in any::<Option<(Index, Index)>>(),
            limit in 1..5_usize,
        ) {
            let salt = Salt(7);
            let entry = |size: &usize| format::encode_entry(salt, &Call::default(), &vec![b'a'; *size], b"").unwrap();
            let (mut entries, mut expected) = (Vec::from_iter(sizes.iter().map(entry)), sizes.clone());
            if let Some((victim, at)) = damage {
                expected.remove(victim.index(sizes.len()));
                *at.get_mut(&mut entries[victim.index(sizes.len())]) ^= 0x40;
            }
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("segment");
            std::fs::write(&path, [format::segment_header(salt), entries.concat()].concat()).unwrap();
            let (mut scanner, mut found, mut damaged) = (Scanner::open(path, 0, None).unwrap(), Vec::new(), 0);
            while !scanner.is_at_end() {
                let scan = scanner.scan(limit).unwrap();
                found.extend(scan.payloads.into_iter().map(|payload| format::decode_payload(payload).unwrap().bodies.len()));
                damaged += scan.damaged;
            }
            prop_assert_eq!((found, damaged), (expected, u64::from(damage.is_some())));
            prop_assert_eq!(folder.path().read_dir().unwrap().count(), 1);
        }
    }
}
