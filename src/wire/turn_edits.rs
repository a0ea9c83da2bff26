//! Gives some of a request's turns new texts, and leaves everything else in their messages as it is.

use super::dialect::Dialect;
use super::json::{Edits, ObjectEdit, OffsetMap, Raw, unescape};
use super::message::{Message, comma_separated};
use super::turns::{Role, Turn, other_members};

/// How much of the text beside a boundary between two parts is used to find that boundary again.
const CONTEXT_BYTES: usize = 24;

/// A turn's texts, escaped.
#[derive(Debug, PartialEq, Eq)]
pub struct NewTurn {
    pub role: Role,
    pub parts: Vec<String>,
}

/// A turn of the request, and the role and number of texts that its template has.
#[derive(Clone, Copy)]
pub struct OldTurn<'a, 'b> {
    pub turn: &'b Turn<'a>,
    pub role: Role,
    pub part_count: usize,
}

pub struct TurnEdits<'a, 'b> {
    pub dialect: Dialect,
    pub root: Raw<'a>,
    pub fields: &'b ObjectEdit<'a>,
    pub edits: Edits,
    /// Messages, and what replaces each.
    pub replaced: Vec<(Raw<'a>, String)>,
}

impl<'a> TurnEdits<'a, '_> {
    /// Replaces consecutive turns with `new`. Fails if the request has no
    /// place for a turn, or if a part would be left empty.
    pub fn replace(&mut self, mut old: &[OldTurn<'a, '_>], mut new: &[&NewTurn]) -> Option<()> {
        let mut previous = None;
        match (old.first(), new.first()) {
            (Some(old_turn @ OldTurn { role: Role::System, turn, .. }), Some(system))
                if system.role == Role::System =>
            {
                self.replace_texts(old_turn, &system.parts)?;
                (previous, old, new) = (Some(*turn), &old[1..], &new[1..]);
            }
            (_, Some(system)) if system.role == Role::System && self.dialect.system_field().is_some() => {
                self.add_system_field(system)?;
                new = &new[1..];
            }
            _ => {}
        }
        // Examples are added before the question, so the last turns are paired first.
        let mut next = None;
        while let (Some(old_turn @ OldTurn { role, turn, .. }), Some(last)) = (old.last(), new.last())
            && *role == last.role
        {
            self.replace_texts(old_turn, &last.parts)?;
            (next, old, new) = (Some(*turn), &old[..old.len() - 1], &new[..new.len() - 1]);
        }
        while let (Some(old_turn @ OldTurn { role, turn, .. }), Some(first)) = (old.first(), new.first())
            && *role == first.role
        {
            self.replace_texts(old_turn, &first.parts)?;
            (previous, old, new) = (Some(*turn), &old[1..], &new[1..]);
        }
        if old.is_empty() && new.is_empty() {
            return Some(());
        }
        let is_plain = |turn: &Turn<'_>| {
            turn.attachments.is_empty()
                && turn.messages.len() == turn.texts.len()
                && turn.messages.iter().all(|message| other_members(*message).is_empty())
        };
        let list = self
            .fields
            .get(self.dialect.turns_field())
            .filter(|list| list.is_array() && !list.inside().trim().is_empty())?;
        let has_place = |turn: &&NewTurn| {
            turn.role != Role::System || !matches!(self.dialect, Dialect::Messages | Dialect::Gemini)
        };
        if self.dialect == Dialect::Completions
            || !old.iter().all(|OldTurn { turn, .. }| is_plain(turn))
            || !new.iter().all(has_place)
        {
            return None;
        }
        // Nothing may come between a tool call and its result.
        let has_result = next.is_some_and(|turn| {
            turn.attachments
                .iter()
                .any(|part| ["tool_use_id", "functionResponse"].iter().any(|name| part.get(name).is_some()))
        });
        if has_result || previous.is_some_and(|turn| turn.role == Role::Assistant && !is_plain(turn)) {
            return None;
        }
        let texts = new.iter().flat_map(|turn| turn.parts.iter().map(|text| (turn.role.name(), text)));
        let message = |(role, text): (&str, &String)| Message::text(role, text.clone()).to_json(self.dialect);
        let mut added = comma_separated(texts.map(message));
        let removed = old.iter().flat_map(|OldTurn { turn, .. }| &turn.messages);
        self.replaced.extend(removed.map(|message| (*message, std::mem::take(&mut added))));
        match (next.and_then(|turn| turn.messages.first()), previous.and_then(|turn| turn.messages.last())) {
            _ if added.is_empty() => {}
            (Some(next), _) => self.edits.insert(next.start, added + ","),
            (None, Some(previous)) => self.edits.insert(previous.end(), format!(",{added}")),
            (None, None) => self.edits.insert(list.start + 1, added + ","),
        }
        Some(())
    }

    pub fn finish(mut self) -> Edits {
        if let Some(list) = self.fields.get(self.dialect.turns_field()).filter(|_| !self.replaced.is_empty())
        {
            self.edits.rewrite_items(list, "", self.replaced);
        }
        self.edits
    }

    fn add_system_field(&mut self, system: &NewTurn) -> Option<()> {
        let name = self.dialect.system_field_in(self.fields)?;
        let is_blank = self.fields.get(name).is_none_or(|old| old.inside().trim().is_empty());
        let text = format!("\"{}\"", system.parts.join("\\n"));
        let value = if self.dialect == Dialect::Gemini {
            format!(r#"{{"parts":[{{"text":{text}}}]}}"#)
        } else {
            text
        };
        is_blank.then(|| self.edits.set_member(self.root, name, &value))
    }

    fn replace_texts(
        &mut self,
        OldTurn { turn, part_count, .. }: &OldTurn<'_, '_>,
        parts: &[String],
    ) -> Option<()> {
        let old = &turn.texts;
        let joined;
        let new = if [parts.len(), *part_count] == [old.len(); 2] {
            parts.iter().map(String::as_str).collect()
        } else {
            joined = parts.join("\\n");
            divide(&joined, old)?
        };
        for (old, new) in
            old.iter().zip(new).filter(|(old, new)| old.inside() != *new && old.name() != unescape(new))
        {
            // Anthropic refuses an empty text.
            if unescape(new).trim().is_empty() && !old.name().trim().is_empty() {
                return None;
            }
            self.edits.replace(old.start + 1..old.end() - 1, new.to_owned());
        }
        Some(())
    }
}

/// Divides a new text into as many parts as the old one had, at the same places. None if a place cannot be found.
fn divide<'a>(escaped: &'a str, old: &[Raw<'_>]) -> Option<Vec<&'a str>> {
    let (text, old) = (unescape(escaped), Vec::from_iter(old.iter().map(|part| part.name())));
    let (mut boundaries, mut from_the_end) = (Vec::new(), Vec::new());
    let (mut rest, mut span) = (&old[..], 0..text.len());
    // Parts that have not changed are found first.
    while let [first, _, ..] = rest
        && text[span.clone()].strip_prefix(&**first).is_some_and(|after| after.starts_with('\n'))
    {
        boundaries.push(span.start + first.len());
        (rest, span.start) = (&rest[1..], span.start + first.len() + 1);
    }
    while let [.., _, last] = rest
        && text[span.clone()].strip_suffix(&**last).is_some_and(|before| before.ends_with('\n'))
    {
        (rest, span.end) = (&rest[..rest.len() - 1], span.end - last.len() - 1);
        from_the_end.push(span.end);
    }
    for pair in rest.windows(2) {
        let before = &pair[0][pair[0].ceil_char_boundary(pair[0].len().saturating_sub(CONTEXT_BYTES))..];
        let after = &pair[1][..pair[1].floor_char_boundary(CONTEXT_BYTES)];
        let only = |(before, after): (&str, &str)| {
            let (within, context) = (&text[span.clone()], format!("{before}\n{after}"));
            within
                .find(&context)
                .filter(|first| within.rfind(&context) == Some(*first))
                .map(|start| span.start + start + before.len())
        };
        let boundary = [(before, after), (before, ""), ("", after)].into_iter().find_map(only)?;
        boundaries.push(boundary);
        span.start = boundary + 1;
    }
    let (mut offsets, mut start) = (OffsetMap::new(escaped), 0);
    let ends = boundaries.into_iter().chain(from_the_end.into_iter().rev()).chain([text.len()]);
    Some(
        ends.map(|end| {
            &escaped
                [offsets.escaped_offset(std::mem::replace(&mut start, end + 1))..offsets.escaped_offset(end)]
        })
        .collect(),
    )
}
