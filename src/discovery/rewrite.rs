//! Reads a version's values back from a call's text, and fills another version with them. Values are copied as the caller
//! escaped them.

use std::ops::Range;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::matching::Match;
use crate::domain::pattern::{CallText, NamedOpening, Pattern};
use crate::domain::prompt::VersionText;
use crate::wire::json::{OffsetMap, push_escaped};
use crate::wire::turn_edits::NewTurn;
use crate::wire::turns::{Role, Turn};

/// Why a call that matches an intercepted prompt is passed on unchanged.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SkipCause {
    TwoPrompts,
    AmbiguousValues,
    MissingValue,
    TemplateLogic,
    DifferentMessages,
    UnusableLabel,
    EscapedReference,
    TooLarge,
}

impl SkipCause {
    pub fn explanation(self) -> &'static str {
        match self {
            Self::TwoPrompts => "Another prompt matches the call too.",
            Self::AmbiguousValues => "Its values can be read in two ways that give different texts.",
            Self::MissingValue => "The label's version has a variable that the call's text has no value for.",
            Self::TemplateLogic => {
                "The label's version has Jinja logic whose result is not in the call's text."
            }
            Self::DifferentMessages => {
                "The label's version has other pictures, placeholders or parts than the call can take."
            }
            Self::UnusableLabel => "The label does not exist, or its version has a broken reference.",
            Self::EscapedReference => "The call has an escaped reference.",
            Self::TooLarge => "The new text would be larger than limits.expanded_bytes.",
        }
    }
}

/// The part of a call that one turn of a template matches.
pub struct Matched<'a> {
    pub turn: Turn<'a>,
    /// Its position among the call's turns.
    pub index: usize,
    escaped: String,
}

pub fn matched_turns<'a>(found: &Match<'_>, turns: &[Turn<'a>]) -> Vec<Matched<'a>> {
    let matched = |index: usize, turn: Turn<'a>| Matched { escaped: turn.escaped(), turn, index };
    if let Some(indexes) = &found.turns {
        return indexes.iter().map(|index| matched(*index, turns[*index].clone())).collect();
    }
    let first = |role| turns.iter().position(|turn| turn.role == role);
    let Some(index) = first(Role::System).or_else(|| first(Role::User)) else { return Vec::new() };
    let texts = match turns[index].role {
        Role::System => turns
            .iter()
            .filter(|turn| turn.role == Role::System)
            .flat_map(|turn| turn.texts.clone())
            .collect(),
        _ => turns[index].texts[..1].to_vec(),
    };
    vec![matched(index, Turn { texts, ..turns[index].clone() })]
}

pub struct Values<'a> {
    /// Still escaped.
    pub by_name: HashMap<&'a str, &'a str>,
    /// The names whose value is the same in every reading.
    certain: foldhash::HashSet<&'a str>,
    /// Stretches of the template that can be divided among their variables in several ways: their names, and the fixed
    /// texts between them.
    uncertain: Vec<(&'a [String], Vec<&'a [u8]>)>,
    /// False if neither extreme reading gives a repeated variable one value.
    is_consistent: bool,
    /// The template, and its gaps whose values run on into another message or part.
    old: &'a NamedOpening,
    overflowing: Vec<usize>,
}

impl<'a> Values<'a> {
    /// Every reading lies between the one that matches each fixed text first, and the one that matches it last.
    pub fn read(found: &'a Match<'_>, call: &'a CallText, matched: &'a [Matched<'_>]) -> Option<Self> {
        let (names, instruction) =
            (&found.template.named.names[..], found.turns.is_none().then(|| call.instruction()));
        let (mut readings, mut certain, mut uncertain) =
            ([Vec::new(), Vec::new()], foldhash::HashSet::default(), Vec::new());
        let mut overflowing = Vec::new();
        for (turn, matched) in found.opening().turns().zip(matched) {
            let text = instruction.as_deref().unwrap_or(call.opening.0[matched.index].text.bytes());
            let (first, last, offset) =
                (turn.text.values(text)?, turn.text.last_values(text)?, readings[0].len());
            let (literals, mut start) = (Vec::from_iter(turn.text.literals()), 0);
            for gap in (0..first.len()).filter(|gap| first[*gap].end == last[*gap].end) {
                if start == gap {
                    certain.insert(&*names[offset + gap]);
                } else {
                    uncertain
                        .push((&names[offset + start..=offset + gap], literals[start + 1..=gap].to_vec()));
                }
                start = gap + 1;
            }
            let mut boundary = 0;
            for part in matched.turn.texts.split_last().map_or(&[][..], |(_, others)| others) {
                boundary += part.name().len() + 1;
                let has_boundary =
                    |gap: &usize| (first[*gap].start..last[*gap].end).contains(&(boundary - 1));
                overflowing.extend((0..first.len()).filter(has_boundary).map(|gap| offset + gap));
                overflowing.dedup();
            }
            for (reading, spans) in readings.iter_mut().zip([first, last]) {
                let mut offsets = OffsetMap::new(&matched.escaped);
                let escaped = |span: Range<usize>| {
                    &matched.escaped[offsets.escaped_offset(span.start)..offsets.escaped_offset(span.end)]
                };
                reading.extend(spans.into_iter().map(escaped));
            }
        }
        let by_name = |reading: &Vec<&'a str>| {
            let (mut by_name, mut is_consistent) = (HashMap::default(), true);
            for (name, value) in names.iter().zip(reading) {
                is_consistent &= by_name.entry(name.as_str()).or_insert(*value) == value;
            }
            (by_name, is_consistent)
        };
        let (by_name, is_consistent) = match by_name(&readings[0]) {
            (_, false) if by_name(&readings[1]).1 => by_name(&readings[1]),
            first => first,
        };
        Some(Self { by_name, certain, uncertain, is_consistent, old: &found.template.named, overflowing })
    }

    pub fn missing<'b>(&self, new: &'b VersionText) -> impl Iterator<Item = &'b String> {
        new.named.names.iter().filter(|name| !self.by_name.contains_key(name.as_str()))
    }

    /// Whether every reading gives the same text. It does if `new` has each uncertain stretch whole, or not at all.
    pub fn are_certain_for(&self, new: &VersionText) -> bool {
        let mut names = &new.named.names[..];
        for turn in new.named.opening.turns().filter(|_| !self.uncertain.is_empty()) {
            let (literals, mut gap) = (Vec::from_iter(turn.text.literals()), 0);
            while gap + 1 < literals.len() {
                let has = |(stretch, between): &&(&[String], Vec<&[u8]>)| {
                    names.starts_with(stretch) && literals[gap + 1..literals.len() - 1].starts_with(between)
                };
                let length = self.uncertain.iter().find(has).map(|(stretch, _)| stretch.len());
                let Some(length) = length.or(self.certain.contains(&*names[0]).then_some(1)) else {
                    return false;
                };
                (gap, names) = (gap + length, &names[length..]);
            }
        }
        self.is_consistent
            && (self.overflowing.is_empty() || self.keeps_overflowing_values_in_place(&new.named))
    }

    /// Such a value may really end with its message. Text that is added after it would then land in the wrong message.
    fn keeps_overflowing_values_in_place(&self, new: &NamedOpening) -> bool {
        let joined = [self.old, new].map(|named| named.opening.joined());
        let [old_literals, new_literals] = joined
            .each_ref()
            .map(|text| Vec::from_iter(text.literals().map(|literal| &literal[..literal.len().min(8)])));
        self.old.names == new.names
            && self.overflowing.iter().all(|gap| old_literals[gap + 1] == new_literals[gap + 1])
    }

    /// The turns of `new`, with None for each placeholder. A variable with no value stays as it is written.
    pub fn fill(&self, new: &VersionText, max_bytes: usize) -> Result<Vec<Option<NewTurn>>, SkipCause> {
        let size = |name: &String| self.by_name.get(name.as_str()).map_or(0, |value| value.len());
        if new.named.names.iter().map(size).sum::<usize>() + new.named.opening.size() > max_bytes {
            return Err(SkipCause::TooLarge);
        }
        let (mut names, mut part_lengths) = (new.named.names.iter(), new.part_lengths.iter());
        let mut fill = |pattern: &[u8]| {
            let mut text = String::with_capacity(pattern.len() + 64);
            for (index, literal) in Pattern::new(pattern).literals().enumerate() {
                if let Some(name) = (index > 0).then(|| names.next()).flatten() {
                    text.extend(
                        self.by_name.get(name.as_str()).map_or(["{{", name, "}}"], |value| [value, "", ""]),
                    );
                }
                push_escaped(&mut text, simdutf8::basic::from_utf8(literal).unwrap_or_default());
            }
            text
        };
        let turns = new.named.opening.0.iter().map(|turn| {
            let (lengths, mut start) = ((turn.role != Role::Other).then(|| part_lengths.next())??, 0);
            let part = |length: &usize| {
                start += length + 1;
                fill(&turn.text.bytes()[start - length - 1..start - 1])
            };
            Some(NewTurn { role: turn.role, parts: lengths.iter().map(part).collect() })
        });
        Ok(turns.collect())
    }
}
