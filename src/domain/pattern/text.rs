//! One text with gaps.

use std::ops::Range;

use memchr::memmem;

/// UTF-8 never has this byte, so a plain text is a pattern with no gaps. Stored patterns depend on it.
pub(super) const GAP: u8 = 0xff;
/// A pattern with fewer bytes of letters and digits than this could match almost any prompt.
pub(super) const MIN_DISTINCTIVE_BYTES: usize = 12;
const PROBE_BYTES: usize = 16;

/// Literal texts separated by gaps. A gap matches any text.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Pattern(Vec<u8>);

impl Pattern {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn push_literal(&mut self, text: &[u8]) {
        self.0.extend_from_slice(text);
    }

    pub fn push_gap(&mut self) {
        self.0.push(GAP);
    }

    /// There is one more literal than there are gaps. A literal may be empty.
    pub fn literals(&self) -> impl Iterator<Item = &[u8]> {
        literals(&self.0)
    }

    pub fn has_gaps(&self) -> bool {
        memchr::memchr(GAP, &self.0).is_some()
    }

    /// The bytes of its literals.
    pub fn size(&self) -> usize {
        size(&self.0)
    }

    pub fn gap_count(&self) -> usize {
        self.0.len() - self.size()
    }

    /// Counts the bytes of letters and digits, as far as it takes to tell whether the pattern is distinctive.
    pub fn letters(&self) -> usize {
        let is_letter = |byte: &&u8| byte.is_ascii_alphanumeric() || !byte.is_ascii() && **byte != GAP;
        self.0.iter().filter(is_letter).take(MIN_DISTINCTIVE_BYTES).count()
    }

    pub fn is_distinctive(&self) -> bool {
        self.letters() == MIN_DISTINCTIVE_BYTES
    }

    /// Returns the span of each gap's value, or None if `text` does not match. Each literal is matched at its first
    /// occurrence, which never misses a match. If `text` is a pattern, it matches only if all of its texts would.
    pub fn values(&self, text: &[u8]) -> Option<Vec<Range<usize>>> {
        let (mut literals, mut values) = (self.literals().peekable(), Vec::new());
        let mut at = literals.next().filter(|first| text.starts_with(first))?.len();
        while let Some(literal) = literals.next() {
            let length = match literals.peek() {
                Some(_) => find(&text[at..], literal)?,
                None => text[at..].strip_suffix(literal)?.len(),
            };
            values.push(at..at + length);
            at += length + literal.len();
        }
        (at == text.len()).then_some(values)
    }

    /// Like `values`, with each literal matched at its last occurrence. Every other way of matching lies between the two.
    pub fn last_values(&self, text: &[u8]) -> Option<Vec<Range<usize>>> {
        let (mut literals, mut values) = (literals_backwards(&self.0).peekable(), Vec::new());
        let mut at = text.strip_suffix(literals.next()?)?.len();
        while let Some(literal) = literals.next() {
            let start = match literals.peek() {
                Some(_) => rfind(&text[..at], literal)?,
                None => text[..at].starts_with(literal).then_some(0)?,
            };
            values.push(start + literal.len()..at);
            at = start;
        }
        values.reverse();
        (at == 0).then_some(values)
    }

    pub fn fill(&self, values: impl IntoIterator<Item = impl AsRef<str>>) -> String {
        let (mut text, mut values) = (String::with_capacity(self.0.len()), values.into_iter());
        for literal in self.literals() {
            text.push_str(&String::from_utf8_lossy(literal));
            text.push_str(values.next().as_ref().map_or("", AsRef::as_ref));
        }
        text
    }

    /// Replaces each occurrence of `word` with a gap.
    pub fn with_gaps_for(&self, word: &str) -> Self {
        let (mut opened, mut copied) = (Self::default(), 0);
        for start in memmem::find_iter(&self.0, word) {
            opened.push_literal(&self.0[copied..start]);
            opened.push_gap();
            copied = start + word.len();
        }
        opened.push_literal(&self.0[copied..]);
        opened
    }
}

/// Preparing a search for a long literal costs more than the search. The first place that starts as it does is nearly
/// always right.
fn find(text: &[u8], literal: &[u8]) -> Option<usize> {
    let start = memmem::find(text, &literal[..literal.len().min(PROBE_BYTES)])?;
    let rest = &text[start..];
    if rest.starts_with(literal) { Some(start) } else { Some(start + memmem::find(rest, literal)?) }
}

fn rfind(text: &[u8], literal: &[u8]) -> Option<usize> {
    let probe = &literal[literal.len().saturating_sub(PROBE_BYTES)..];
    let rest = &text[..memmem::rfind(text, probe)? + probe.len()];
    if rest.ends_with(literal) { Some(rest.len() - literal.len()) } else { memmem::rfind(rest, literal) }
}

pub(super) fn literals(pattern: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(GAP, pattern)
        .chain([pattern.len()])
        .map(move |end| &pattern[std::mem::replace(&mut start, end + 1)..end])
}

fn literals_backwards(pattern: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut end, starts) = (pattern.len(), memchr::memrchr_iter(GAP, pattern).map(|gap| gap + 1).chain([0]));
    starts.map(move |start| &pattern[start..std::mem::replace(&mut end, start.saturating_sub(1))])
}

pub(super) fn size(pattern: &[u8]) -> usize {
    pattern.len() - memchr::memchr_iter(GAP, pattern).count()
}

/// Scripts that put no spaces between words: Thai to Myanmar, Khmer, kana and Han.
pub fn is_unspaced(character: char) -> bool {
    matches!(character, '\u{e00}'..='\u{109f}' | '\u{1780}'..='\u{17ff}' | '\u{2e80}'..='\u{9fff}' | '\u{f900}'..='\u{faff}' | '\u{ff66}'..='\u{ff9f}' | '\u{20000}'..)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn a_literal_is_found_where_a_plain_search_finds_it(text in "(a{17}|b|ab){0,12}", literal in "(a{17}|b){0,3}") {
            let (text, literal) = (text.as_bytes(), literal.as_bytes());
            prop_assert_eq!(find(text, literal), memmem::find(text, literal));
            prop_assert_eq!(rfind(text, literal), memmem::rfind(text, literal));
        }
    }
}
