//! The bytes of a journal segment. docs/reference/storage.md describes them.

use bytes::{Buf, BufMut, Bytes};

use super::packed_call;
use crate::domain::call::{Call, CallRecord, MAX_BODY_BYTES};
use crate::util::buffer::SplicedBuffer;

const SEGMENT_MAGIC: &[u8; 8] = b"PGJOURNL";
const FORMAT_VERSION: u32 = 2;
pub const SEGMENT_HEADER_BYTES: usize = 16;

/// Not valid UTF-8, so it is rare inside an entry. That lets a reader find the next entry after damage.
const ENTRY_MAGIC: [u8; 4] = [0xff, b'P', b'G', 0xfe];
pub const ENTRY_HEADER_BYTES: usize = 12;
/// Three bodies, and room for the rest.
pub const MAX_ENTRY_BYTES: usize = 3 * MAX_BODY_BYTES + (4 << 20);

/// The kinds of entry, by how the call is encoded. JSON is no longer written.
const KIND_JSON: u8 = 1;
const KIND_PACKED: u8 = 2;

/// Seeds the checksums, so that a recorded body cannot imitate an entry.
#[derive(Debug, Clone, Copy)]
pub struct Salt(pub u32);

pub fn segment_header(salt: Salt) -> Vec<u8> {
    [&SEGMENT_MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &salt.0.to_le_bytes()].concat()
}

/// Fails with the version number if the format is newer. A damaged header is still read, because each entry has its own
/// checksum.
pub fn read_segment_header(header: &[u8; SEGMENT_HEADER_BYTES]) -> Result<Salt, u32> {
    let mut rest = &header[SEGMENT_MAGIC.len()..];
    match rest.get_u32_le() {
        version @ ..256 if version > FORMAT_VERSION && header.starts_with(SEGMENT_MAGIC) => Err(version),
        _ => Ok(Salt(rest.get_u32_le())),
    }
}

/// Recovers a salt that a damaged header has lost. A CRC can be run backwards, so the first entry gives the salt and
/// the second confirms it.
pub fn recover_salt(entries: &[u8]) -> Option<Salt> {
    const POLYNOMIAL: u32 = 0xedb8_8320;
    let (mut header, rest) = entries.split_at_checked(ENTRY_HEADER_BYTES)?;
    let (_magic, length, checksum) = (header.get_u32_le(), header.get_u32_le() as usize, header.get_u32_le());
    let (payload, second) = rest.split_at_checked(length)?;
    let undo_bit = |state: u32, _| if state >> 31 == 1 { (state ^ POLYNOMIAL) << 1 | 1 } else { state << 1 };
    let start =
        payload.iter().rev().fold(!checksum, |state, byte| (0..8).fold(state, undo_bit) ^ u32::from(*byte));
    Some(Salt(!start)).filter(|salt| matches!(entry_length(*salt, second), Entry::Whole(_)))
}

pub fn encode_entry(
    salt: Salt,
    call: &Call,
    bodies: &[u8],
    instruction_text: &[u8],
) -> std::io::Result<Vec<u8>> {
    Ok(encode_entry_with(salt, call, bodies.len(), |entry| entry.own.put_slice(bodies), instruction_text)?
        .to_vec())
}

/// `put_bodies` adds them straight to the entry, which saves copying them. The entry will own about `size` bytes of them.
pub fn encode_entry_with(
    salt: Salt,
    call: &Call,
    size: usize,
    put_bodies: impl FnOnce(&mut SplicedBuffer),
    instruction_text: &[u8],
) -> std::io::Result<SplicedBuffer> {
    const BODIES_AT: usize = ENTRY_HEADER_BYTES + 5;
    let mut entry = SplicedBuffer::default();
    entry.own.reserve(640 + size + instruction_text.len());
    entry.own.put_bytes(0, BODIES_AT);
    entry.own[ENTRY_HEADER_BYTES] = KIND_PACKED;
    put_bodies(&mut entry);
    let length = (entry.size() - BODIES_AT) as u32;
    entry.own[BODIES_AT - 4..BODIES_AT].copy_from_slice(&length.to_le_bytes());
    entry.own.put_u32_le(instruction_text.len() as u32);
    entry.own.put_slice(instruction_text);
    packed_call::write(call, &mut entry.own).map_err(std::io::Error::other)?;
    if entry.size() > MAX_ENTRY_BYTES {
        return Err(std::io::ErrorKind::FileTooLarge.into());
    }
    let (length, checksum) =
        (entry.size() - ENTRY_HEADER_BYTES, checksum(salt, entry.pieces(ENTRY_HEADER_BYTES)));
    let mut header = &mut entry.own[..];
    header.put_slice(&ENTRY_MAGIC);
    header.put_u32_le(length as u32);
    header.put_u32_le(checksum);
    Ok(entry)
}

pub fn decode_payload(mut payload: Bytes) -> Option<CallRecord> {
    let kind = payload.try_get_u8().ok()?;
    let mut section = || {
        let length = payload.try_get_u32_le().ok()? as usize;
        (length <= payload.len()).then(|| payload.split_to(length))
    };
    let (bodies, instruction_text) = (section()?, section()?);
    let call = match kind {
        KIND_JSON => serde_json::from_slice(&payload).ok(),
        KIND_PACKED => packed_call::read(&payload),
        _ => None,
    };
    Some(CallRecord { call: call?, bodies, instruction_text })
}

#[derive(Debug, Default)]
pub struct Scan {
    pub payloads: Vec<Bytes>,
    /// How many damaged stretches were skipped.
    pub damaged: u64,
    /// How many bytes of the window were consumed.
    pub consumed: usize,
}

/// Finds up to `limit` entries in a window of a segment. Unless the window `is_last`, an entry
/// that runs past its end is left for the next one.
pub fn scan(salt: Salt, window: &Bytes, is_last: bool, limit: usize) -> Scan {
    let mut scan = Scan::default();
    let mut is_in_damage = false;
    while scan.consumed < window.len() && scan.payloads.len() < limit {
        let rest = &window[scan.consumed..];
        match entry_length(salt, rest) {
            Entry::Whole(length) => {
                scan.payloads.push(window.slice(scan.consumed + ENTRY_HEADER_BYTES..scan.consumed + length));
                scan.consumed += length;
                is_in_damage = false;
            }
            Entry::Partial if !is_last => break,
            Entry::Partial | Entry::Invalid => {
                scan.damaged += u64::from(!is_in_damage);
                is_in_damage = true;
                scan.consumed += 1 + memchr::memchr(ENTRY_MAGIC[0], &rest[1..]).unwrap_or(rest.len() - 1);
            }
        }
    }
    scan
}

enum Entry {
    Whole(usize),
    Partial,
    Invalid,
}

/// The size of the entry that `bytes` start with, as its header has it.
pub fn stated_size(mut bytes: &[u8]) -> Option<usize> {
    let (magic, length) = (bytes.try_get_u32_le().ok()?, bytes.try_get_u32_le().ok()? as usize);
    Some(ENTRY_HEADER_BYTES + length)
        .filter(|size| magic.to_le_bytes() == ENTRY_MAGIC && *size <= MAX_ENTRY_BYTES)
}

fn entry_length(salt: Salt, bytes: &[u8]) -> Entry {
    let Some((header, rest)) = bytes.split_at_checked(ENTRY_HEADER_BYTES) else { return Entry::Partial };
    let Some(size) = stated_size(header) else { return Entry::Invalid };
    let (length, expected) = (size - ENTRY_HEADER_BYTES, (&header[8..]).get_u32_le());
    match rest.get(..length) {
        Some(payload) if checksum(salt, [payload]) == expected => Entry::Whole(ENTRY_HEADER_BYTES + length),
        Some(_) => Entry::Invalid,
        None => Entry::Partial,
    }
}

fn checksum<'a>(salt: Salt, payload: impl IntoIterator<Item = &'a [u8]>) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt.0);
    payload.into_iter().for_each(|piece| hasher.update(piece));
    hasher.finalize()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::util::testing::seeded;

    const SALT: Salt = Salt(7);

    /// Entries numbered by `status`, whose bodies hold an entry forged without the salt.
    fn entries(count: u16) -> Vec<Vec<u8>> {
        let forged = encode_entry(Salt(0), &Call { status: 999, ..Call::default() }, b"", b"").unwrap();
        (0..count)
            .map(|status| {
                encode_entry(SALT, &Call { status, ..Call::default() }, &forged, b"sample").unwrap()
            })
            .collect()
    }

    fn numbers(scan: &Scan) -> Vec<u16> {
        scan.payloads.iter().map(|payload| decode_payload(payload.clone()).unwrap().call.status).collect()
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn damage_costs_only_the_entry_that_it_is_in(victim in 0..4u16, at in any::<Index>(), flip in any::<u8>()) {
            let mut entries = entries(4);
            let entry = &mut entries[usize::from(victim)];
            let at = at.index(entry.len());
            if flip < 64 { entry.truncate(at.max(1)) } else { entry[at] ^= flip }
            let scan = scan(SALT, &entries.concat().into(), true, usize::MAX);
            prop_assert_eq!(numbers(&scan), (0..4).filter(|number| *number != victim).collect::<Vec<_>>());
            prop_assert_eq!(scan.damaged, 1);
        }

        #[test]
        fn a_window_may_end_anywhere(at in any::<Index>()) {
            let bytes = Bytes::from(entries(3).concat());
            let first = scan(SALT, &bytes.slice(..at.index(bytes.len())), false, usize::MAX);
            let second = scan(SALT, &bytes.slice(first.consumed..), true, usize::MAX);
            prop_assert_eq!([numbers(&first), numbers(&second)].concat(), [0, 1, 2]);
            prop_assert_eq!(first.damaged + second.damaged, 0);
        }
    }
}
