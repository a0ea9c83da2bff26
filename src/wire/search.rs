//! Finds words in a recorded request's messages and in its reply.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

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
/// The members of a message that hold names, IDs or signatures.
const SKIPPED: &[&str] = &[
    "role",
    "type",
    "id",
    "call_id",
    "tool_call_id",
    "tool_use_id",
    "index",
    "status",
    "detail",
    "ttl",
    "media_type",
    "mimeType",
    "signature",
    "thoughtSignature",
    "thought_signature",
    "encrypted_content",
];
/// Inside these, every name is the app's own: a tool's arguments or result, or variables.
const VALUES: &[&str] = &["input", "args", "response", "variables"];
/// A text this long, in ASCII and with no space, is encoded bytes.
const ENCODED_BYTES: usize = 512;

pub struct Words(Vec<String>);

impl Words {
    /// Words in double quotes must stand together. None if there are no words.
    pub fn parse(query: &str) -> Option<Self> {
        let parts = query.split(['"', '“', '”', '„']).enumerate().flat_map(|(index, part)| match index % 2 {
            0 => part.split_whitespace().collect(),
            _ => vec![part.trim()],
        });
        let words = Vec::from_iter(parts.map(|word| folded(word, true)).filter(|word| !word.is_empty()));
        (!words.is_empty()).then_some(Self(words))
    }

    /// Whether every word is in one of the requests, the variables or the reply. A body may be cut short.
    pub fn are_in(&self, requests: &[&[u8]], variables: &[u8], reply: &[u8]) -> bool {
        let (mut missing, has_phrase) =
            (Vec::from_iter(&self.0), self.0.iter().any(|word| word.contains(' ')));
        let mut completes = |text: &str| {
            let text = folded(text, has_phrase);
            missing.retain(|word| !text.contains(word.as_str()));
            missing.is_empty()
        };
        // A tool's arguments and result are often JSON inside a string, with escapes of their own.
        let mut test = |text: &str| {
            let is_encoded = text.len() >= ENCODED_BYTES
                && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"');
            !is_encoded
                && (completes(text)
                    || text.contains('\\') && any_value(text.as_bytes(), |_| true, &mut completes))
        };
        if requests.iter().any(|request| any_value(request, is_said, &mut test))
            || any_value(variables, |_| true, &mut test)
        {
            return true;
        }
        let output = Output::of(reply);
        if output == Output::default() {
            // A document that was cut short does not parse.
            return any_value(reply, |path| matches!(path, [.., "content" | "text"]), &mut test);
        }
        let calls = output.tool_calls.iter().flat_map(|call| [&call.name, &call.arguments]);
        [&output.text].into_iter().chain(calls).chain(&output.error).any(|text| test(text))
    }
}

fn is_said(path: &[&str]) -> bool {
    let Some((top, rest)) = path.split_first().filter(|(top, _)| SEARCHED.contains(top)) else {
        return false;
    };
    matches!(*top, "prompt_variables" | "inputs")
        || rest.iter().any(|name| VALUES.contains(name))
        || rest.last().is_none_or(|name| !SKIPPED.contains(name))
}

/// Both changes of case are needed to make `ß`, `ẞ` and `ss` the same. Turkish `İ` leaves a combining dot. Phones type curly apostrophes.
fn folded(text: &str, joins_spaces: bool) -> String {
    let text = if text.is_ascii() {
        text.to_ascii_uppercase()
    } else {
        let text = text.nfc().map(|letter| if matches!(letter, '’' | '‘') { '\'' } else { letter });
        String::from_iter(text).to_lowercase().to_uppercase().replace('\u{307}', "")
    };
    if joins_spaces { Vec::from_iter(text.split_whitespace()).join(" ") } else { text }
}

/// Tests the strings and numbers of JSON that may be cut short. `is_wanted` gets the names of the members that lead to a value.
fn any_value(json: &[u8], is_wanted: impl Fn(&[&str]) -> bool, test: &mut impl FnMut(&str) -> bool) -> bool {
    let json = simdutf8::basic::from_utf8(json).map_or_else(|_| String::from_utf8_lossy(json), Cow::Borrowed);
    let (mut rest, mut path) = (&*json, Vec::<&str>::new());
    while let Some(at) = memchr::memchr3(b'"', b'{', b'}', rest.as_bytes()) {
        let (numbers, mark) = (&rest[..at], rest.as_bytes()[at]);
        if numbers.bytes().any(|byte| byte.is_ascii_digit()) && is_wanted(&path) && test(numbers) {
            return true;
        }
        rest = &rest[at + 1..];
        match mark {
            b'{' => path.push(""),
            b'}' => _ = path.pop(),
            _ => {
                let escaped;
                (escaped, rest) = split_string(rest);
                if let Some(name) = path.last_mut().filter(|_| rest.trim_start().starts_with(':')) {
                    *name = escaped;
                } else if is_wanted(&path) && test(&unescaped(escaped)) {
                    return true;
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
            prop_assert!(words.are_in(&[&escaped.as_bytes()[..escaped.len().min(end + cut)]], b"", b""));
            let elsewhere = json!({"user": "größe", "messages": [{"größe": noise, "role": "größe"}], "tools": [{"text": "größe"}]});
            prop_assert!(!words.are_in(&[elsewhere.to_string().as_bytes()], b"", b""));
        }
    }
}
