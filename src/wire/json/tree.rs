//! JSON as a tree, for the few places that must build a new document.

use serde_json::{Map, Value};

use super::string::replace_lone_surrogates;

pub type Object = Map<String, Value>;

/// Also returns whether the text had half a surrogate pair, which became U+FFFD.
pub fn parse_tree(json: &[u8]) -> serde_json::Result<(Value, bool)> {
    serde_json::from_slice(json).map(|value| (value, false)).or_else(|_| {
        let text = String::from_utf8_lossy(json);
        let text = text.trim_start_matches('\u{feff}');
        let mended = replace_lone_surrogates(text);
        Ok((serde_json::from_slice(mended.as_bytes())?, mended != text))
    })
}
