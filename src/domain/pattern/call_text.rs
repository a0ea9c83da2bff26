//! What discovery looks at in a call that names no prompt.

use std::borrow::Cow;

use super::features::Features;
use super::opening::{Opening, Turn};
use super::text::Pattern;
use crate::wire::json::unescape;
use crate::wire::toolset::Toolset;
use crate::wire::turns::{self, Role};

/// Replaces the middle of a text that is too long to keep. It is short, so that inside a long value it is read as part
/// of the value.
pub const TRUNCATION_MARK: &str = "\u{27e6}cut\u{27e7}";
/// The text of a turn that stands for the middle of a long conversation.
pub(super) const OMISSION: &str = "\u{2026}";
/// In the journal, this byte and `first_user_text` may follow the opening.
const FIRST_TEXT_MARK: u8 = 0xf7;

#[derive(Debug, Clone, Default)]
pub struct CallText {
    pub opening: Opening,
    /// Set if there is no system text, and the first user turn has several texts.
    first_user_text: Option<Vec<u8>>,
    pub toolset: Toolset,
}

impl CallText {
    pub fn new(opening: Opening, toolset: Toolset) -> Self {
        Self { opening, first_user_text: None, toolset }
    }

    pub fn of(turns: &[turns::Turn<'_>], toolset: Toolset) -> Self {
        let decode = |turn: &turns::Turn<'_>| {
            let text = match &turn.texts[..] {
                _ if turn.is_omission() => OMISSION.into(),
                [text] => text.name().into_owned(),
                _ => unescape(&turn.escaped()).into_owned(),
            };
            Turn { role: turn.role, text: Pattern::new(text) }
        };
        let has_system = turns.iter().any(|turn| turn.role == Role::System);
        let first_user = turns.iter().find(|turn| turn.role == Role::User).filter(|_| !has_system);
        Self {
            first_user_text: first_user
                .filter(|turn| turn.texts.len() > 1)
                .map(|turn| turn.texts[0].name().as_bytes().into()),
            opening: Opening(turns.iter().map(decode).collect()),
            toolset,
        }
    }

    /// The system text, or else the first user text.
    pub fn instruction(&self) -> Cow<'_, [u8]> {
        let by =
            |role| self.opening.turns().filter(move |turn| turn.role == role).map(|turn| turn.text.bytes());
        match (&self.first_user_text, Vec::from_iter(by(Role::System))) {
            (Some(text), _) => text.into(),
            (None, system) if system.len() > 1 => system.join(&b'\n').into(),
            (None, system) => system.into_iter().chain(by(Role::User)).next().unwrap_or_default().into(),
        }
    }

    /// Has all the features of each template that the call matches.
    pub fn features(&self, seed: u32) -> Features {
        // A prompt with no system turn may follow the call's own.
        let first_turns = || self.opening.0.iter().take(3).map(|turn| turn.text.bytes());
        let instruction = self.instruction();
        let later =
            self.opening.0.iter().skip(3).rfind(|turn| turn.role == Role::User).map(|turn| turn.text.bytes());
        let other = Some(&*instruction).filter(|text| !first_turns().any(|turn| std::ptr::eq(turn, *text)));
        Features::of_all(first_turns().chain(other).chain(later), seed)
    }

    /// The same for templates of one text, which is cheaper because it skips the conversation.
    pub fn instruction_features(&self, seed: u32) -> Features {
        let (first, instruction) = (self.opening.0.first().map(|turn| turn.text.bytes()), self.instruction());
        let other = Some(&*instruction).filter(|text| !first.is_some_and(|first| std::ptr::eq(first, *text)));
        Features::of_all(first.into_iter().chain(other), seed)
    }

    /// A text over `max_bytes` keeps both ends, because a template's fixed text may come before or after its long values.
    pub fn encode(mut self, max_bytes: usize) -> Vec<u8> {
        let is_huge = self.opening.size() > 4 * max_bytes;
        let limit = if is_huge { max_bytes.min(4 * max_bytes / self.opening.0.len()) } else { max_bytes };
        for turn in self.opening.0.iter_mut().filter(|turn| turn.text.bytes().len() > limit) {
            turn.text = Pattern::new(truncated(turn.text.bytes(), limit));
        }
        let mut bytes = self.opening.encode();
        if let Some(text) = self.first_user_text {
            bytes.push(FIRST_TEXT_MARK);
            bytes.extend(if text.len() > limit { truncated(&text, limit) } else { text });
        }
        bytes
    }

    /// `role` is that of the instruction text, which is all that release 0.1 wrote.
    pub fn decode(bytes: &[u8], role: Role, toolset: Toolset) -> Self {
        let mark = memchr::memchr(FIRST_TEXT_MARK, bytes);
        let mut opening = Opening::decode(&bytes[..mark.unwrap_or(bytes.len())]);
        opening.upgrade(role);
        Self { first_user_text: mark.map(|mark| bytes[mark + 1..].to_vec()), opening, toolset }
    }
}

fn truncated(text: &[u8], limit: usize) -> Vec<u8> {
    let text = String::from_utf8_lossy(text);
    let (start, end) = (text.floor_char_boundary(limit / 2), text.ceil_char_boundary(text.len() - limit / 2));
    [&text[..start], TRUNCATION_MARK, &text[end..]].concat().into()
}
