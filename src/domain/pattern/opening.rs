//! The opening turns of a call, each with its text. With gaps in the texts, an opening is a template.

use super::features::Features;
use super::text::{MIN_DISTINCTIVE_BYTES, Pattern};
use crate::wire::turns::Role;

/// Each stored turn starts with one of these bytes, which UTF-8 never has. Stored openings depend on them.
const MARKS: [(u8, Role); 4] =
    [(0xf8, Role::System), (0xf9, Role::User), (0xfa, Role::Assistant), (0xfb, Role::Other)];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Turn {
    /// In a template, `Other` is a placeholder for any number of turns.
    pub role: Role,
    pub text: Pattern,
}

/// A template matches the start of a call, and any turns may follow.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Opening(pub Vec<Turn>);

impl Turn {
    pub fn placeholder() -> Self {
        Self { role: Role::Other, text: Pattern::default() }
    }

    fn matches(&self, other: &Self) -> bool {
        self.role == other.role && self.text.values(other.text.bytes()).is_some()
    }
}

impl Opening {
    pub fn single(role: Role, text: Pattern) -> Self {
        Self(vec![Turn { role, text }])
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.0.iter().map(|turn| turn.text.bytes().len() + 1).sum());
        for turn in &self.0 {
            bytes.push(MARKS[turn.role as usize].0);
            bytes.extend_from_slice(turn.text.bytes());
        }
        bytes
    }

    /// Release 0.1 stored one text with no mark. It becomes a turn with the role `Other`: see `upgrade`.
    pub fn decode(mut bytes: &[u8]) -> Self {
        let mut turns = Vec::new();
        while let Some(first) = bytes.first() {
            let role = MARKS.iter().find(|(mark, _)| mark == first).map(|(_, role)| *role);
            let text = &bytes[usize::from(role.is_some())..];
            let end = memchr::memchr3(MARKS[0].0, MARKS[1].0, MARKS[2].0, text).unwrap_or(text.len());
            let end = memchr::memchr(MARKS[3].0, &text[..end]).unwrap_or(end);
            turns.push(Turn { role: role.unwrap_or(Role::Other), text: Pattern::new(&text[..end]) });
            bytes = &text[end..];
        }
        Self(turns)
    }

    /// Gives a text that was stored with no mark its role. Returns whether it was such a text.
    pub fn upgrade(&mut self, role: Role) -> bool {
        let [turn @ Turn { role: Role::Other, .. }] = &mut self.0[..] else { return false };
        let is_unmarked = !turn.text.bytes().is_empty();
        turn.role = if is_unmarked { role } else { Role::Other };
        is_unmarked
    }

    /// The turns that are not placeholders.
    pub fn turns(&self) -> impl DoubleEndedIterator<Item = &Turn> + Clone {
        self.0.iter().filter(|turn| turn.role != Role::Other)
    }

    /// The text, if there is only one turn.
    pub fn as_text(&self) -> Option<&Pattern> {
        if let [turn] = &self.0[..] { Some(&turn.text) } else { None }
    }

    /// The bytes of its fixed text.
    pub fn size(&self) -> usize {
        self.turns().map(|turn| turn.text.size()).sum()
    }

    pub fn has_gaps(&self) -> bool {
        self.turns().any(|turn| turn.text.has_gaps())
    }

    /// The turns' texts, with blank lines between them.
    pub fn joined(&self) -> Pattern {
        Pattern::new(Vec::from_iter(self.turns().map(|turn| turn.text.bytes())).join(&b"\n\n"[..]))
    }

    /// Whether it is specific enough that matching texts of `length` bytes means something.
    pub fn is_distinctive(&self, length: usize) -> bool {
        let letters: usize = self.turns().map(|turn| turn.text.letters()).sum();
        letters >= MIN_DISTINCTIVE_BYTES || letters >= 4 && 2 * self.size() >= length
    }

    /// For each of `turns`, the index of the turn in `text` that it matches. What follows the last placeholder is matched
    /// as late as it can be, because it is the conversation's newest question.
    pub fn locate(&self, text: &[Turn]) -> Option<Vec<usize>> {
        let mut blocks = self.0.split(|turn| turn.role == Role::Other).enumerate().peekable();
        let (mut found, mut next) = (Vec::new(), 0);
        while let Some((index, block)) = blocks.next() {
            let matches =
                |start: &usize| block.iter().zip(&text[*start..]).all(|(turn, other)| turn.matches(other));
            let mut starts = next..=text.len().checked_sub(block.len())?;
            let start = match (index, blocks.peek()) {
                (0, _) => Some(0).filter(matches),
                (_, Some(_)) => starts.find(matches),
                (_, None) => starts.rfind(matches),
            }?;
            next = start + block.len();
            found.extend(start..next);
        }
        Some(found)
    }

    /// Each gap's value, or None if `text` does not match.
    pub fn values<'a>(&self, text: &'a Self) -> Option<Vec<&'a [u8]>> {
        let mut values = Vec::new();
        for (turn, index) in self.turns().zip(self.locate(&text.0)?) {
            let text = text.0[index].text.bytes();
            values.extend(turn.text.values(text)?.into_iter().map(|span| &text[span]));
        }
        Some(values)
    }

    pub fn fill(&self, values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut values = values.into_iter();
        self.map(|text| Pattern::new(text.fill(values.by_ref().take(text.gap_count()))))
    }

    pub fn map(&self, mut change: impl FnMut(&Pattern) -> Pattern) -> Self {
        Self(self.0.iter().map(|turn| Turn { role: turn.role, text: change(&turn.text) }).collect())
    }

    /// The features by which a template is indexed. Later turns are left out, so that a long conversation costs no more
    /// to look up than a short one.
    pub fn features(&self, seed: u32) -> Features {
        let first_turns = self.0.iter().take(2).take_while(|turn| turn.role != Role::Other);
        Features::of_all(first_turns.map(|turn| turn.text.bytes()), seed)
    }

    /// A sample only has to be found by similar calls, so its last question counts too.
    pub fn sample_features(&self, seed: u32) -> Features {
        let question = self.0.iter().skip(2).rfind(|turn| turn.role == Role::User);
        Features::of_all(self.0.iter().take(2).chain(question).map(|turn| turn.text.bytes()), seed)
    }
}
