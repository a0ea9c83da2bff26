//! Finds words in a recorded request's messages and in its reply.

use std::borrow::Cow;

use super::output::Output;

/// The members of a request that hold what was said.
const SEARCHED: &[&str] = &[
    "messages",
    "input",
    "prompt",
    "system",
    "instructions",
    "contents",
    "systemInstruction",
    "system_instruction",
    "prompt_variables",
    "inputs",
    "query",
    "documents",
];
/// The members of a message that hold names, IDs or encoded bytes.
const SKIPPED: &[&str] = &[
    "role",
    "type",
    "id",
    "call_id",
    "tool_call_id",
    "tool_use_id",
    "status",
    "detail",
    "ttl",
    "url",
    "image_url",
    "data",
    "file_data",
    "media_type",
    "mimeType",
    "signature",
    "thoughtSignature",
    "encrypted_content",
];
/// Under these, every name is the caller's own.
const VALUES: &[&str] = &["prompt_variables", "inputs", "prompt"];

/// In capitals, which is how letter case is ignored: `ß` and `ss` are then the same.
pub struct Words(Vec<String>);

impl Words {
    /// Words in double quotes must stand together. None if there are no words.
    pub fn parse(query: &str) -> Option<Self> {
        let parts = query.split('"').enumerate().flat_map(|(index, part)| match index % 2 {
            0 => part.split_whitespace().collect(),
            _ => vec![part.trim()],
        });
        let words = Vec::from_iter(parts.filter(|word| !word.is_empty()).map(str::to_uppercase));
        (!words.is_empty()).then_some(Self(words))
    }

    /// Whether every word is in one of the requests or in the reply. Any of these may be only the start of a body.
    pub fn are_in(&self, requests: &[&[u8]], reply: &[u8]) -> bool {
        let mut missing = Vec::from_iter(&self.0);
        let mut is_complete_with = |text: &str| {
            let text = text.to_uppercase();
            missing.retain(|word| !text.contains(word.as_str()));
            missing.is_empty()
        };
        let mut is_said = |request: &&[u8]| {
            let is_said = |top: &str, name: &str| {
                SEARCHED.contains(&top) && (VALUES.contains(&top) || !SKIPPED.contains(&name))
            };
            any_string(&String::from_utf8_lossy(request), is_said, &mut is_complete_with)
        };
        if requests.iter().any(&mut is_said) {
            return true;
        }
        let output = Output::of(reply);
        if output == Output::default() {
            // A document that was cut short does not parse.
            return any_string(
                &String::from_utf8_lossy(reply),
                |_, name| ["content", "text"].contains(&name),
                &mut is_complete_with,
            );
        }
        let calls = output.tool_calls.iter().flat_map(|call| [&call.name, &call.arguments]);
        [&output.text].into_iter().chain(calls).chain(&output.error).any(|text| is_complete_with(text))
    }
}

/// Tests the string values of JSON that may be cut short. `is_wanted` gets the names of a value's outermost and innermost members.
fn any_string(
    json: &str,
    is_wanted: impl Fn(&str, &str) -> bool,
    test: &mut impl FnMut(&str) -> bool,
) -> bool {
    let (mut rest, mut names) = (json, Vec::<&str>::new());
    while let Some(at) = rest.find(['"', '{', '}']) {
        let (mark, after) = (rest.as_bytes()[at], &rest[at + 1..]);
        rest = after;
        match mark {
            b'{' => names.push(""),
            b'}' => _ = names.pop(),
            _ => {
                let (escaped, after) = split_string(after);
                rest = after;
                let (top, name) = (names.first().copied().unwrap_or_default(), names.last_mut());
                match name {
                    Some(name) if after.trim_start().starts_with(':') => *name = escaped,
                    Some(name) if is_wanted(top, name) && test(&unescaped(escaped)) => return true,
                    _ => {}
                }
            }
        }
    }
    false
}

/// Splits at the quote that ends a string, or else at the end.
fn split_string(text: &str) -> (&str, &str) {
    let is_end =
        |at: &usize| text.as_bytes()[..*at].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 0;
    memchr::memchr_iter(b'"', text.as_bytes())
        .find(is_end)
        .map_or((text, ""), |at| (&text[..at], &text[at + 1..]))
}

/// A string that was cut short may end in part of an escape, or of a pair of escapes.
fn unescaped(escaped: &str) -> Cow<'_, str> {
    if !escaped.contains('\\') {
        return escaped.into();
    }
    let ends = [escaped.len()].into_iter().chain(escaped.rmatch_indices('\\').map(|(at, _)| at).take(2));
    let mut decoded =
        ends.filter_map(|end| serde_json::from_str::<String>(&format!("\"{}\"", &escaped[..end])).ok());
    decoded.next().map_or(escaped.into(), Cow::Owned)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn a_word_is_found_among_any_text_and_only_in_a_message(noise in r#"(["{}:\\\n]|\PC){0,12}"#, cut in 0..60usize) {
            let words = Words::parse("größe").unwrap();
            let said = json!({"model": noise, "messages": [{"role": "user", "content": format!("{noise}Größe{noise}")}]}).to_string();
            let escaped = said.replace('ö', "\\u00f6");
            let end = escaped.rfind("ße").unwrap() + "ße".len();
            prop_assert!(words.are_in(&[&escaped.as_bytes()[..escaped.len().min(end + cut)]], b""));
            let elsewhere = json!({"user": "größe", "messages": [{"größe": noise, "role": "größe"}], "tools": [{"text": "größe"}]});
            prop_assert!(!words.are_in(&[elsewhere.to_string().as_bytes()], b""));
        }
    }
}
