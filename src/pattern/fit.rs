//! Whether two texts or patterns come from one template.

use std::ops::Range;

use super::align::{Alignment, Difference, align};
use super::naming::introduces_data;
use super::{GAP, Pattern, size};

/// A stretch this long may be a sentence of instructions, and one of `PASSAGE_BYTES` is taken to be.
const SENTENCE_BYTES: usize = 40;
const PASSAGE_BYTES: usize = 100;
/// Unrelated prompts share stock phrases, but seldom this much at a stretch.
const SHARED_BYTES: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    /// They differ as a template's values do.
    Close,
    /// The second has a passage in a gap of the first. That may be a long value, or another prompt's own text.
    Inside,
    /// They share a passage, and differ by another.
    Loose,
}

impl Pattern {
    /// None unless it fits `other` as it is.
    pub fn fit(&self, other: &[u8]) -> Option<Fit> {
        self.passages(other).map(|passages| if passages > 0 { Fit::Inside } else { Fit::Close })
    }

    /// How many of its values in `other` could be a prompt's own text.
    pub fn passages(&self, other: &[u8]) -> Option<usize> {
        let (values, own_size) = (self.values(other)?, self.size());
        let is_open = |value: &Range<usize>| {
            let (lead, rest) = (&other[..value.start], &other[value.end..]);
            is_passage(lead, &other[value.clone()], rest) && !is_data(lead, own_size)
        };
        Some(values.into_iter().filter(is_open).count())
    }

    /// Whether it is one text, with something after a label such as `Notes:`, which has had no chance to vary.
    pub fn may_hold_data(&self) -> bool {
        let text = self.bytes().trim_ascii_end();
        !self.has_gaps()
            && memchr::memchr2_iter(b':', b'>', text)
                .any(|at| at + 1 < text.len() && introduces_data(&text[..=at]))
    }

    /// Whether `text` only begins like it, and goes on with pages of its own where a word was expected.
    pub fn is_mere_opening(&self, text: &[u8], values: &[Range<usize>]) -> bool {
        let Some(last) = values.last() else { return false };
        self.size() < SHARED_BYTES
            && text.len() - last.end < 4
            && last.len() > 4 * self.size()
            && !is_lead_in(&text[..last.start])
    }
}

/// Also gives the pattern that fits both.
pub fn compare(known: &Pattern, other: &[u8]) -> Option<(Fit, Pattern)> {
    if let Some(fit) = known.fit(other) {
        return Some((fit, known.clone()));
    }
    let Alignment { common, differences } = align(known.bytes(), other);
    let (shared, mut fit, mut changed) = (common.size(), Fit::Close, 0);
    for difference in differences.iter().filter(|difference| !is_data(difference.lead, shared)) {
        let had_gap = difference.sides[0].contains(&GAP);
        changed += difference.lost(0).max(if had_gap { 0 } else { difference.lost(1) });
        match [0, 1].map(|side| loses_passage(difference, side)) {
            [false, false] => {}
            [false, true] if had_gap && fit != Fit::Loose => fit = Fit::Inside,
            _ => fit = Fit::Loose,
        }
    }
    // A pattern that has been widened once gives up less, or it could drift a step at a time into anything.
    let allowance = if known.has_gaps() { shared / 3 } else { shared };
    if fit != Fit::Loose && changed <= allowance && common.is_telling(usize::MAX) {
        return Some((fit, common));
    }
    let (first, last) =
        (common.literals().next().unwrap_or_default(), common.literals().last().unwrap_or_default());
    let is_instruction = |text: &[u8]| Pattern::new(text).is_telling(usize::MAX);
    let is_substantial = common.literals().any(|literal| literal.len() >= SHARED_BYTES)
        || shared >= 2 * SHARED_BYTES && 3 * shared >= known.size().max(size(other))
        || differences.iter().any(|own| introduces_data(own.lead)) && is_instruction(common.bytes())
        || (1..=first.len())
            .rev()
            .find(|end| is_lead_in(&first[..*end]))
            .is_some_and(|end| is_instruction(&first[..end]))
        || memchr::memchr(b'\n', last).is_some_and(|start| is_instruction(&last[start..]));
    is_substantial.then_some((Fit::Loose, common))
}

/// Whether what comes next is set apart from it.
fn is_lead_in(lead: &[u8]) -> bool {
    [":", ": ", "\n", "：", ":\"", ": \"", ">"].iter().any(|end| lead.ends_with(end.as_bytes()))
}

/// After real instructions, a label such as `Context:` says that what follows is a value however long it is.
fn is_data(lead: &[u8], shared: usize) -> bool {
    shared >= SENTENCE_BYTES && introduces_data(lead)
}

fn loses_passage(difference: &Difference<'_>, side: usize) -> bool {
    let text = difference.sides[side];
    if text.contains(&GAP) {
        difference.lost(side) >= SENTENCE_BYTES
    } else {
        is_passage(difference.lead, text, difference.rest)
    }
}

fn is_passage(lead: &[u8], text: &[u8], rest: &[u8]) -> bool {
    let has = |mark: &&str| memchr::memmem::find(text, mark.as_bytes()).is_some();
    size(text) > PASSAGE_BYTES
        || size(text) >= SENTENCE_BYTES && ["\n", ". ", "? ", "! ", "。"].iter().any(has)
        || is_sentence(lead, text, rest)
}

/// A whole statement of several words, with no label before it, is more often a prompt's task than a value.
fn is_sentence(lead: &[u8], text: &[u8], rest: &[u8]) -> bool {
    let stops = [".", "!", "。"].map(str::as_bytes);
    let is_whole = stops.iter().any(|stop| text.trim_ascii_end().ends_with(stop) || rest.starts_with(stop));
    is_whole
        && (text.first().is_some_and(u8::is_ascii_uppercase) && memchr::memchr_iter(b' ', text).count() >= 3
            || text.len() >= 24 && !text[..3].is_ascii())
        && (lead.ends_with(b"\n") && !lead.trim_ascii_end().ends_with(b":")
            || stops.iter().any(|stop| lead.trim_ascii_end().ends_with(stop)))
}
