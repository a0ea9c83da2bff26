//! Whether two texts or patterns come from one template.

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
        let values = self.values(other)?;
        let own_size = self.size();
        let mut gaps = self.literals().zip(values);
        let has_passage = gaps.any(|(lead, value)| is_passage(&other[value]) && !is_data(lead, own_size));
        Some(if has_passage { Fit::Inside } else { Fit::Close })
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
    let is_substantial = common.literals().any(|literal| literal.len() >= SHARED_BYTES)
        || shared >= 2 * SHARED_BYTES && 3 * shared >= known.size().max(size(other))
        || common.is_telling(usize::MAX)
            && differences.iter().all(|difference| {
                introduces_data(difference.lead) || !(0..2).any(|side| loses_passage(difference, side))
            })
            && differences.iter().any(|difference| introduces_data(difference.lead));
    is_substantial.then_some((Fit::Loose, common))
}

/// After real instructions, a label such as `Context:` says that what follows is a value however long it is.
fn is_data(lead: &[u8], shared: usize) -> bool {
    shared >= PASSAGE_BYTES && introduces_data(lead)
}

fn loses_passage(difference: &Difference<'_>, side: usize) -> bool {
    let text = difference.sides[side];
    if text.contains(&GAP) { difference.lost(side) >= SENTENCE_BYTES } else { is_passage(text) }
}

fn is_passage(text: &[u8]) -> bool {
    let has = |mark: &&str| memchr::memmem::find(text, mark.as_bytes()).is_some();
    size(text) > PASSAGE_BYTES
        || size(text) >= SENTENCE_BYTES && ["\n", ". ", "? ", "! ", "。"].iter().any(has)
}
