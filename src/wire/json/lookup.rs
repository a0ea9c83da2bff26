//! Looks inside a value that has been validated, by reading it again.

use super::reader::Reader;
use super::string::push_normalized;
use super::value::{Member, Raw};

impl<'a> Raw<'a> {
    /// Visits an object's members; anything else has none.
    pub fn each_member(self, mut visit: impl FnMut(Member<'a>)) {
        if self.is_object() {
            // The value was validated when it was found, so reading it again cannot fail.
            let _ = Reader::within(self)
                .object(|reader, key| reader.value().map(|value| visit(Member::new(key, value))));
        }
    }

    /// Visits an array's items; anything else has none.
    pub fn each_item(self, mut visit: impl FnMut(Raw<'a>)) {
        if self.is_array() {
            let _ = Reader::within(self).array(|reader| reader.value().map(&mut visit));
        }
    }

    /// A member that is not null.
    pub fn get(self, name: &str) -> Option<Raw<'a>> {
        self.member(name).filter(|value| !value.is_null())
    }

    /// If a member is repeated, the last one counts, as in most parsers.
    pub(super) fn member(self, name: &str) -> Option<Raw<'a>> {
        let mut found = None;
        self.each_member(|member| {
            if member.name == name {
                found = Some(member.value);
            }
        });
        found
    }

    /// The value without white space or needless escapes. Key order and number spellings stay.
    pub fn compact(self) -> String {
        let mut compact = String::with_capacity(self.text.len());
        let mut rest = self.text;
        loop {
            let (outside, from_quote) = rest.split_at(rest.find('"').unwrap_or(rest.len()));
            compact.extend(outside.split_ascii_whitespace());
            let Ok(string) = Reader::new(from_quote).value() else { return compact };
            compact.push('"');
            push_normalized(&mut compact, string.inside());
            compact.push('"');
            rest = &from_quote[string.text.len()..];
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::{seeded, spelled_json};

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn compact_is_what_serde_writes((value, text) in spelled_json()) {
            prop_assert_eq!(Reader::document(&text).unwrap().compact(), value.to_string());
        }
    }

    #[test]
    fn compact_keeps_what_a_tree_would_lose() {
        let value =
            Reader::document(r#"{ "b": 1.50, "a": [123456789012345678901234567890, "\ud83d"] }"#).unwrap();
        assert_eq!(value.compact(), r#"{"b":1.50,"a":[123456789012345678901234567890,"\ud83d"]}"#);
    }
}
