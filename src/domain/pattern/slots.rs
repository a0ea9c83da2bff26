//! The places in which a template's calls differ.

use super::cues::{Cue, Fences, is_passage};
use super::opening::Opening;
use super::text::GAP;
use crate::wire::turns::Role;

/// A gap of a template, or a turn that the template leaves out.
#[derive(Clone, Copy)]
pub struct Slot<'a> {
    pub role: Role,
    pub is_in_first_turn: bool,
    /// The turn's pattern before the gap, and after it.
    pub(super) before: &'a [u8],
    pub(super) after: &'a [u8],
    fences: Fences,
}

impl Slot<'_> {
    pub fn cue(&self) -> Cue {
        Cue::after(self.before, self.fences)
    }

    pub fn is_whole_turn(&self) -> bool {
        self.before.is_empty() && self.after.is_empty()
    }

    /// Whether `value` is long enough to be instructions.
    pub fn holds_passage(&self, value: &[u8]) -> bool {
        is_passage(self.before, value, self.after)
    }

    /// Whether `value` may be part of a sentence of the prompt. Names, numbers and labelled values are not.
    pub fn holds_wording(&self, value: &[u8]) -> bool {
        let is_labelled = self.before.trim_ascii_end().ends_with(b":") && !self.before.ends_with(b"\n");
        !is_labelled && !self.is_whole_turn() && (value.trim_ascii().is_empty() || plain_words(value) > 0)
    }
}

/// Counts the words in lower case.
pub(super) fn plain_words(text: &[u8]) -> usize {
    let words = text.split(|byte| !byte.is_ascii_alphanumeric() && !b"@.-".contains(byte));
    words.filter(|word| word.len() >= 4 && word.iter().all(u8::is_ascii_lowercase)).count()
}

/// Each slot with its value in `text`, or None if the template does not match. The last three slots are the first and the
/// last user turn, and the first system turn, that the template leaves out.
pub fn slots<'a, 'b>(template: &'a Opening, text: &'b Opening) -> Option<Vec<(Slot<'a>, &'b [u8])>> {
    let (found, mut slots) = (template.locate(&text.0)?, Vec::new());
    for (turn, index) in template.turns().zip(&found) {
        let (pattern, text) = (turn.text.bytes(), text.0[*index].text.bytes());
        let (mut fences, mut read) = (Fences::default(), 0);
        for (gap, span) in memchr::memchr_iter(GAP, pattern).zip(turn.text.values(text)?) {
            let (before, after) = (&pattern[..gap], &pattern[gap + 1..]);
            fences.advance(before, std::mem::replace(&mut read, gap));
            let slot = Slot { role: turn.role, is_in_first_turn: *index == 0, before, after, fences };
            slots.push((slot, &text[span]));
        }
    }
    let left_out = |role| {
        let turns = text.0.iter().enumerate().filter(|(index, _)| !found.contains(index));
        turns.filter(move |(_, turn)| turn.role == role).map(|(_, turn)| turn.text.bytes())
    };
    let mut questions = left_out(Role::User);
    let rest = [
        (Role::User, questions.next()),
        (Role::User, questions.next_back()),
        (Role::System, left_out(Role::System).next()),
    ];
    slots.extend(rest.map(|(role, text)| {
        let slot = Slot { role, is_in_first_turn: false, before: b"", after: b"", fences: Fences::default() };
        (slot, text.unwrap_or_default())
    }));
    Some(slots)
}
