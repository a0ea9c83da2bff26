//! Text as people save it.

use std::io;

/// UTF-8, or UTF-16 with a byte-order mark. Line endings become LF.
pub fn decode_text(bytes: &[u8]) -> io::Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok().filter(|_| odd.is_empty()).ok_or_else(|| unreadable("it is marked as UTF-16, but is not"))
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(unreadable("it is UTF-32")),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        rest => std::str::from_utf8(rest).map(str::to_owned).map_err(|error| {
            let line = 1 + memchr::memchr_iter(b'\n', &rest[..error.valid_up_to()]).count();
            unreadable(&format!("line {line} is not UTF-8"))
        })?,
    };
    if text.contains('\0') {
        return Err(unreadable("it has NUL bytes, so it may be UTF-16 with no byte-order mark"));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Like `decode_text`, and also reads UTF-16 with no byte-order mark, and Windows-1252. It names the latter, which is a guess.
pub fn decode_guessing(bytes: &[u8]) -> io::Result<(String, Option<&'static str>)> {
    let zeros = |start: usize| bytes.iter().skip(start).step_by(2).filter(|byte| **byte == 0).count();
    // In a Western text, letters outside ASCII stand among others. UTF-8 with a damaged byte must not be taken for one.
    let is_western = || {
        bytes.chunk_by(|a, b| a.is_ascii() == b.is_ascii()).all(|run| run[0].is_ascii() || run.len() <= 3)
            && bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
    };
    decode_text(bytes).map(|text| (text, None)).or_else(|error| match (zeros(0), zeros(1)) {
        (0, 0) if is_western() => {
            let text = encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0;
            Ok((decode_text(text.as_bytes())?, Some("Windows-1252")))
        }
        (even, odd) if odd > 4 * even && 4 * odd > bytes.len() => {
            Ok((decode_text(&[&[0xff, 0xfe], bytes].concat())?, None))
        }
        (even, odd) if even > 4 * odd && 4 * even > bytes.len() => {
            Ok((decode_text(&[&[0xfe, 0xff], bytes].concat())?, None))
        }
        _ => Err(error),
    })
}

fn unreadable(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{cause}; save it as UTF-8"))
}
