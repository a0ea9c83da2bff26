//! Helpers for text that a client chose.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};

/// What must be encoded in a URL's segment or a header.
pub const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// The first `limit` characters.
pub fn first_chars(text: &str, limit: usize) -> &str {
    if text.len() <= limit {
        return text;
    }
    text.char_indices().nth(limit).map_or(text, |(end, _)| &text[..end])
}

/// A client's text as an error message shows it: short, in quotes, on one line.
pub fn quoted(text: &str) -> String {
    let shown = first_chars(text, 120);
    let more = if shown.len() < text.len() { "..." } else { "" };
    format!("'{}{more}'", shown.replace(char::is_control, " "))
}

/// A client's text as a record stores it: shortened, and without NUL, which databases refuse.
pub fn truncate_for_storage(text: &str) -> String {
    without_nul(first_chars(text, 256))
}

/// PostgreSQL refuses NUL in text, and with it the whole statement.
pub fn without_nul(text: &str) -> String {
    if text.as_bytes().contains(&0) { text.replace('\0', "\u{fffd}") } else { text.to_owned() }
}

/// The candidate that `text` is most likely a typo for, and its edit distance.
pub fn nearest<'a>(text: &str, candidates: impl Iterator<Item = &'a str>) -> Option<(&'a str, usize)> {
    let text = first_chars(text, 64).to_lowercase();
    candidates
        .map(|candidate| (strsim::osa_distance(&text, &first_chars(candidate, 64).to_lowercase()), candidate))
        .min()
        .map(|(distance, candidate)| (candidate, distance))
}

/// "64 MiB" where that is exact, else a count of bytes.
pub fn byte_size(bytes: usize) -> String {
    const MIB: usize = 1 << 20;
    if bytes.is_multiple_of(MIB) { format!("{} MiB", bytes / MIB) } else { format!("{bytes} bytes") }
}

/// As in "1.5 GiB".
pub fn rounded_size(bytes: u64) -> String {
    match [("GiB", 30), ("MiB", 20), ("KiB", 10)].into_iter().find(|(_, shift)| bytes >> shift > 0) {
        Some((unit, shift)) => format!("{:.1} {unit}", bytes as f64 / (1_u64 << shift) as f64),
        None => counted(bytes, "byte"),
    }
}

/// An enum's variant as JSON spells it.
pub fn name_of(variant: &impl serde::Serialize) -> String {
    serde_json::to_string(variant).unwrap_or_default().trim_matches('"').to_owned()
}

pub fn with_commas(number: i64) -> String {
    let digits = number.unsigned_abs().to_string();
    let groups = Vec::from_iter(digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy));
    format!("{}{}", if number < 0 { "-" } else { "" }, groups.join(","))
}

/// As in "1 call" and "1,200 calls".
pub fn counted(number: impl TryInto<i64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(i64::MAX);
    format!("{} {noun}{}", with_commas(number), if number == 1 { "" } else { "s" })
}
