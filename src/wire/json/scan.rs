//! Finds the end of a JSON string. Most of a request is string content, so this tests many bytes at a time.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x16, u8x64};

/// How many bytes come before the first quote, backslash or control character.
pub fn plain_length(bytes: &[u8]) -> usize {
    let (blocks, tail) = bytes.as_chunks();
    for (index, block) in blocks.iter().enumerate() {
        if let found @ 1.. = special_bytes(block) {
            return index * block.len() + found.trailing_zeros() as usize;
        }
    }
    bytes.len() - tail.len() + tail.iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | ..0x20)).count()
}

/// A bit for each quote, backslash or control character. Every CPU has these instructions, so it can be inlined.
#[inline(always)]
pub fn special_bytes(block: &[u8; 16]) -> u64 {
    dispatch!(Level::baseline(), simd => {
        let block = u8x16::from_slice(simd, block);
        (block.simd_eq(b'"') | block.simd_eq(b'\\') | block.simd_lt(0x20)).to_bitmask()
    })
}

/// How many bytes come before a string's closing quote, or else before its first error.
pub fn content_length(bytes: &[u8]) -> usize {
    dispatch!(Level::new(), simd => content_length_with(simd, bytes))
}

/// Each mask has a bit for each byte of a block, as in simdjson. A branch at each escape would be mispredicted.
#[inline(always)]
fn content_length_with<S: Simd>(simd: S, bytes: &[u8]) -> usize {
    const ODD_BITS: u64 = 0xaaaa_aaaa_aaaa_aaaa;
    let (mut start, mut is_first_escaped) = (0, 0);
    loop {
        let block = match bytes[start..].first_chunk::<64>() {
            Some(block) => u8x64::from_slice(simd, block),
            None => u8x64::from_slice(simd, &padded(&bytes[start..])),
        };
        let (quotes, backslashes) = (block.simd_eq(b'"').to_bitmask(), block.simd_eq(b'\\').to_bitmask());
        // The subtraction borrows along each run of backslashes, which picks every second one from the run's start.
        let runs = backslashes & !is_first_escaped;
        let escaping = ((runs << 1 | ODD_BITS).wrapping_sub(runs) ^ ODD_BITS) & runs;
        let escaped = escaping << 1 | is_first_escaped;
        let ends = quotes & !escaped | block.simd_lt(0x20).to_bitmask();
        let up_to_end = ends ^ ends.wrapping_sub(1);
        let mut unchecked = escaped & up_to_end & !(quotes | backslashes | block.simd_eq(b'n').to_bitmask());
        if unchecked != 0 {
            let hex = ((block - b'0').simd_lt(10) | ((block | 0x20) - b'a').simd_lt(6)).to_bitmask();
            unchecked &= !(block.simd_eq(b'u').to_bitmask() & hex >> 1 & hex >> 2 & hex >> 3 & hex >> 4);
        }
        while unchecked != 0 {
            let at = start + unchecked.trailing_zeros() as usize;
            if !is_rare_escape(&bytes[at..]) {
                return at - 1;
            }
            unchecked &= unchecked - 1;
        }
        if ends != 0 {
            return start + ends.trailing_zeros() as usize;
        }
        (start, is_first_escaped) = (start + 64, escaping >> 63);
    }
}

/// The zeros are control characters, which end the string.
fn padded(tail: &[u8]) -> [u8; 64] {
    let mut block = [0; 64];
    block[..tail.len()].copy_from_slice(tail);
    block
}

/// `bytes` follow a backslash.
#[inline(always)]
fn is_rare_escape(bytes: &[u8]) -> bool {
    let is_hex = |byte: u8| (byte.wrapping_sub(b'0') < 10) | ((byte | 0x20).wrapping_sub(b'a') < 6);
    match *bytes {
        [b'u', a, b, c, d, ..] => is_hex(a) & is_hex(b) & is_hex(c) & is_hex(d),
        [letter, ..] => matches!(letter, b'/' | b'b' | b'f' | b'r' | b't'),
        [] => false,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    fn byte_by_byte(bytes: &[u8]) -> usize {
        let mut at = 0;
        loop {
            at += match &bytes[at..] {
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', a, b, c, d, ..] if [a, b, c, d].into_iter().all(u8::is_ascii_hexdigit) => 6,
                [] | [b'"' | b'\\' | ..0x20, ..] => return at,
                _ => 1,
            };
        }
    }

    proptest! {
        #![proptest_config(seeded(3000))]

        #[test]
        fn blocks_give_what_single_bytes_do_wherever_an_escape_or_an_error_falls(
            valid in r#"(\\["\\/bfnrt]|(\\\\){1,40}|\\u[09afAF]{4}|[ nu0é]{1,30}){0,24}"#,
            end in r#"(\\|\\u[0fF]{0,3})?["\\\x00\x1f/:@G`gxé]?["\\nu0a]{0,70}"#,
        ) {
            let bytes = [valid, end].concat().into_bytes();
            for level in [Level::baseline(), Level::new()] {
                prop_assert_eq!(dispatch!(level, simd => content_length_with(simd, &bytes)), byte_by_byte(&bytes));
            }
        }
    }
}
