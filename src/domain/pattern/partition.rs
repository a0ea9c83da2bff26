//! Divides similar calls into prompts.
//!
//! It infers one template for all the calls, and then looks for a group that has more in common than that. What the
//! group shares may be instructions, which make it a prompt of its own. Or it may be a document that came up twice, or an
//! optional section, which do not. The evidence is where the text stands, how it reads, and whether the other calls
//! also fall into a few groups at that place. Values rarely do.

use std::cmp::Reverse;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::call_text::OMISSION;
use super::cues::{Cue, SHARED_BYTES, announces_data, introduces_data, is_lead_in};
use super::infer::{SHORT_VALUE_BYTES, common_opening, common_text};
use super::opening::{Opening, Turn};
use super::slots::{Slot, plain_words, slots};
use super::text::{GAP, Pattern};
use crate::wire::toolset::Toolset;
use crate::wire::turns::Role;

/// How many of the likeliest groups are examined.
const CANDIDATES: usize = 16;
/// Only this much of each end of a value is searched for shared phrases.
const SEARCHED_BYTES: usize = 2048;
/// Values that start or end with this many equal bytes count as alike.
const ALIKE_BYTES: usize = 24;
/// A prompt with less fixed text says little about its call site, as "You are a helpful assistant." does.
const GENERIC_BYTES: usize = 64;

/// A set of samples, with one bit for each.
type Group = u128;

#[derive(Clone, Copy)]
pub struct Sample<'a> {
    pub text: &'a Opening,
    pub toolset: &'a Toolset,
    /// How many conversations have sent exactly this.
    pub count: u32,
}

impl Sample<'_> {
    /// The most that `partition` takes.
    pub const MAX: usize = Group::BITS as usize;

    /// What every later call of its conversation starts with.
    fn history(&self) -> &[Turn] {
        let turns = &self.text.0[..];
        let omission = turns.iter().position(|turn| turn.text.bytes() == OMISSION.as_bytes());
        &turns[..omission
            .or_else(|| turns.iter().rposition(|turn| turn.role == Role::User).map(|last| last + 1))
            .unwrap_or(0)]
    }
}

/// Returns the indexes of each prompt's samples.
pub fn partition(samples: &[Sample<'_>]) -> Vec<Vec<usize>> {
    let samples = once_per_conversation(samples);
    let (mut pending, mut prompts) = (vec![Vec::from_iter(0..samples.len())], Vec::new());
    while let Some(indexes) = pending.pop() {
        let members = Vec::from_iter(indexes.iter().map(|index| samples[*index]));
        match (members.len() > 1).then(|| Family::of(&members).split()).flatten() {
            Some(group) => {
                let side = |is_inside| {
                    indexes
                        .iter()
                        .enumerate()
                        .filter(|(bit, _)| has(group, *bit) == is_inside)
                        .map(|(_, index)| *index)
                        .collect()
                };
                pending.extend([side(true), side(false)]);
            }
            None => prompts.push(indexes),
        }
    }
    prompts
}

pub fn conversation_count(samples: &[Sample<'_>]) -> u32 {
    once_per_conversation(samples).iter().map(|sample| sample.count).sum()
}

/// The fixed text that two calls, or a template and a call, have in common. None if they cannot be one prompt.
pub fn shared_size(pair: [Sample<'_>; 2]) -> Option<usize> {
    let family = Family::of(&pair);
    Some(family.template.size())
        .filter(|size| pair[0].toolset.is_compatible(pair[1].toolset, *size) && family.is_coherent())
}

/// A conversation resends its text on every turn, so a sample that another continues does not count again.
fn once_per_conversation<'a>(samples: &[Sample<'a>]) -> Vec<Sample<'a>> {
    let histories = Vec::from_iter(samples.iter().map(Sample::history));
    let is_continued = |index: usize| {
        let start = histories[index];
        let continues = |(other, history): (usize, &&[Turn])| {
            (history.len(), other) > (start.len(), index)
                && start.iter().zip(*history).rev().all(|(a, b)| a == b)
        };
        !start.is_empty() && histories.iter().enumerate().any(continues)
    };
    let counted = |(index, sample): (usize, &Sample<'a>)| Sample {
        count: sample.count.saturating_sub(is_continued(index).into()),
        ..*sample
    };
    samples.iter().enumerate().map(counted).collect()
}

fn has(group: Group, index: usize) -> bool {
    group >> index & 1 == 1
}

/// Samples, and the template that matches them all.
struct Family<'a> {
    samples: &'a [Sample<'a>],
    template: Opening,
}

/// A slot, and each sample's value.
struct Column<'a> {
    slot: Slot<'a>,
    values: Vec<&'a [u8]>,
}

/// What a group has in one slot, and no other sample has.
struct Difference<'a> {
    column: &'a Column<'a>,
    cue: Cue,
    text: Pattern,
    /// Whether the other samples also fall into groups there.
    is_one_of_few: bool,
    /// Whether short values vary inside the text, as they do in a template and not in a document.
    has_blanks: bool,
}

impl<'a> Family<'a> {
    fn of(samples: &'a [Sample<'a>]) -> Self {
        let texts = Vec::from_iter(samples.iter().map(|sample| sample.text));
        Self { samples, template: common_opening(&texts, samples.iter().map(|sample| sample.count).sum()) }
    }

    fn all(&self) -> Group {
        Group::MAX >> (Sample::MAX - self.samples.len())
    }

    fn members(&self, group: Group) -> impl Iterator<Item = usize> + Clone {
        (0..self.samples.len()).filter(move |index| has(group, *index))
    }

    fn count(&self, group: Group) -> u32 {
        self.members(group).map(|index| self.samples[index].count).sum()
    }

    fn group_where(&self, is_member: impl Fn(&Sample<'_>) -> bool) -> Group {
        self.samples.iter().enumerate().map(|(index, sample)| Group::from(is_member(sample)) << index).sum()
    }

    fn columns(&self) -> Option<Vec<Column<'_>>> {
        let rows = self
            .samples
            .iter()
            .map(|sample| slots(&self.template, sample.text))
            .collect::<Option<Vec<_>>>()?;
        let column = |index: usize| Column {
            slot: rows[0][index].0,
            values: rows.iter().map(|row| row[index].1).collect(),
        };
        Some((0..rows[0].len()).map(column).collect())
    }

    /// Some of the samples, if they belong to other prompts than the rest.
    fn split(&self) -> Option<Group> {
        let is_proper = |group: &Group| ![0, self.all()].contains(group);
        let by_tools = self.samples.iter().find(|sample| !sample.toolset.is_empty()).map(|first| {
            self.group_where(|sample| sample.toolset.is_compatible(first.toolset, self.template.size()))
        });
        let by_text = || {
            let columns = self.columns()?;
            let mut candidates = self.candidates(&columns).into_iter();
            candidates.find(|(group, columns)| self.is_separate(*group, columns)).map(|(group, _)| group)
        };
        let unrelated = || {
            let related = || self.group_where(|sample| shared_size([self.samples[0], *sample]).is_some());
            (!self.is_coherent()).then(|| Some(related()).filter(is_proper).unwrap_or(1))
        };
        by_tools.filter(is_proper).or_else(by_text).or_else(unrelated)
    }

    /// Whether the template has more than unrelated prompts share by chance.
    fn is_coherent(&self) -> bool {
        let (template, size) = (&self.template, self.template.size());
        let Some((first, columns)) = template.turns().next().zip(self.columns()) else { return false };
        // Different prompts may be given the same document.
        if first.text.bytes().starts_with(&[GAP])
            && columns[0].values.iter().any(|value| introduces_data(value))
            && template.as_text().is_some()
        {
            return false;
        }
        let has_same_tools = self.samples.iter().all(|sample| !sample.toolset.is_empty());
        let has_passage = template
            .turns()
            .flat_map(|turn| turn.text.literals())
            .any(|literal| literal.len() >= SHARED_BYTES);
        if !first.text.has_gaps() || has_passage || first.role == Role::User && has_same_tools {
            return true;
        }
        let gaps = &columns[..template.turns().map(|turn| turn.text.gap_count()).sum()];
        let is_instruction = |text: &[u8]| Pattern::new(text).is_distinctive();
        let has_own_line = |Column { slot, .. }: &Column<'_>| {
            let is_led_in = !slot.before.contains(&GAP) && is_lead_in(slot.before) || slot.cue() == Cue::Data;
            let line_after =
                (!slot.after.contains(&GAP)).then(|| memchr::memchr(b'\n', slot.after)).flatten();
            is_led_in && is_instruction(slot.before)
                || line_after.is_some_and(|start| is_instruction(&slot.after[start..]))
        };
        let varying = |index: usize| gaps.iter().map(|gap| gap.values[index].len()).sum::<usize>();
        let most_varying = (0..self.samples.len()).map(varying).max().unwrap_or(0);
        let has_only_values =
            gaps.iter().all(|gap| !gap.values.iter().any(|value| gap.slot.holds_passage(value)));
        template.is_distinctive(usize::MAX)
            && (gaps.iter().any(has_own_line)
                || size >= 2 * SHARED_BYTES && 2 * size >= most_varying
                || has_only_values && size >= most_varying)
    }

    /// The groups that share phrases which no other sample has, each with the columns that the phrases are in.
    fn candidates<'b>(&self, columns: &'b [Column<'b>]) -> Vec<(Group, Vec<&'b Column<'b>>)> {
        let mut candidates = HashMap::<Group, (u32, Vec<&Column<'_>>)>::default();
        for column in columns {
            let mut holders = HashMap::<u64, Group>::default();
            for (index, value) in column.values.iter().enumerate() {
                phrases(value).for_each(|phrase| *holders.entry(phrase).or_default() |= 1 << index);
            }
            for group in holders.into_values().filter(|group| *group != self.all()) {
                let (phrases, columns) = candidates.entry(group).or_default();
                *phrases += 1;
                columns
                    .extend(columns.last().is_none_or(|last| !std::ptr::eq(*last, column)).then_some(column));
            }
        }
        let mut ranked = Vec::from_iter(candidates.into_iter().filter(|(group, _)| self.count(*group) > 1));
        ranked.sort_by_cached_key(|(group, (phrases, _))| {
            (Reverse(self.count(*group).pow(2) * phrases.min(&8)), *group)
        });
        ranked.into_iter().take(CANDIDATES).map(|(group, (_, columns))| (group, columns)).collect()
    }

    fn is_separate(&self, group: Group, columns: &[&Column<'_>]) -> bool {
        let mut differences =
            Vec::from_iter(columns.iter().filter_map(|column| self.difference(group, column)));
        // Sections with data come and go as the data does. Fixed text that is added in several places is another prompt.
        differences.retain(|difference| !difference.text.has_gaps() || !self.is_optional(group, difference));
        match differences
            .iter()
            .filter(|difference| difference.text.letters() > 0 && self.is_optional(group, difference))
            .count()
        {
            1 if differences.len() == 1 => return false,
            2.. if self.count(group) > 2 => return true,
            _ => {}
        }
        let (count, has_tools) =
            (self.count(group), self.samples.iter().any(|sample| !sample.toolset.is_empty()));
        let is_generic = self.template.size() < GENERIC_BYTES && !has_tools;
        count > 2 && is_rewording(&differences)
            || differences
                .iter()
                .any(|difference| difference.is_instructions(count, self.template.size(), is_generic))
    }

    fn difference<'b>(&self, group: Group, column: &'b Column<'b>) -> Option<Difference<'b>> {
        let text = common_text(self.members(group).map(|index| column.values[index]));
        let others = self.members(!group).map(|index| (column.values[index], self.samples[index].count));
        let is_blank = text.bytes().trim_ascii().is_empty();
        if !is_blank && text.letters() < 3 || others.clone().any(|(value, _)| text.values(value).is_some()) {
            return None;
        }
        // If another sample has the main part too, a larger group will be judged by it.
        let has_main_part = |value: &[u8]| {
            let found = text
                .literals()
                .filter(|literal| literal.len() >= 16 && memchr::memmem::find(value, literal).is_some());
            2 * found.map(<[u8]>::len).sum::<usize>() > text.size()
        };
        if others.clone().any(|(value, _)| has_main_part(value)) {
            return None;
        }
        let (count, other_count) = (self.count(group), self.count(!group));
        let is_alike = |a: &[u8], b: &[u8]| {
            a == b
                || a.first_chunk::<ALIKE_BYTES>().is_some_and(|start| b.starts_with(start))
                || a.last_chunk::<ALIKE_BYTES>().is_some_and(|end| b.ends_with(end))
        };
        let least = if other_count <= 4 { other_count.min(2) } else { 3 };
        let recurs = |value: &[u8]| {
            let alike = others.clone().filter(|(other, _)| is_alike(value, other));
            value != [GAP] && alike.map(|(_, count)| count).sum::<u32>() >= least
        };
        let recurring: u32 = others.clone().filter(|(value, _)| recurs(value)).map(|(_, count)| count).sum();
        let is_one_of_few = 4 * recurring >= 3 * other_count && (other_count > 1 || count > 3)
            || count >= 8 && 2 * count >= other_count;
        let is_short = |index: usize| {
            let spans = text.values(column.values[index]).unwrap_or_default();
            Vec::from_iter(spans.iter().map(|span| span.len() <= SHORT_VALUE_BYTES))
        };
        let short_gaps =
            self.members(group).map(is_short).reduce(|a, b| a.iter().zip(b).map(|(a, b)| *a && b).collect());
        let inner_gaps =
            short_gaps.as_deref().unwrap_or_default().iter().skip(text.bytes().starts_with(&[GAP]).into());
        let has_blanks =
            inner_gaps.rev().skip(text.bytes().ends_with(&[GAP]).into()).any(|is_short| *is_short);
        Some(Difference { column, cue: column.slot.cue(), text, is_one_of_few, has_blanks })
    }

    /// Whether the group only adds a section to a prompt that is clear without it.
    fn is_optional(&self, group: Group, Difference { column, text, .. }: &Difference<'_>) -> bool {
        let others = Vec::from_iter(self.members(!group).map(|index| column.values[index]));
        let is_blank = others.iter().all(|value| value.len() < 16 && Pattern::new(*value).letters() == 0);
        // The section may stand beside a variable, and then shares its slot.
        let is_beside_value = || {
            [text.bytes().first(), text.bytes().last()].contains(&Some(&GAP))
                && !column.slot.is_whole_turn()
                && others.len() > 1
                && !common_text(others.iter().copied()).is_distinctive()
                && (column.slot.cue() != Cue::None
                    || !others.iter().any(|value| column.slot.holds_passage(value)))
        };
        let size = self.template.size();
        size >= GENERIC_BYTES
            && 2 * text.size() <= size + if text.has_gaps() { size } else { 0 }
            && (is_blank || is_beside_value())
    }
}

impl Difference<'_> {
    /// Whether it is several plain words inside a sentence.
    fn is_phrase(&self) -> bool {
        !self.text.has_gaps()
            && self.column.slot.holds_wording(self.text.bytes())
            && plain_words(self.text.bytes()) > 2
    }

    /// Whether this alone makes a group of `count` conversations a prompt. All samples share `shared` bytes.
    fn is_instructions(&self, count: u32, shared: usize, is_generic: bool) -> bool {
        let Self { column: Column { slot, .. }, text, is_one_of_few, .. } = self;
        let (size, is_template, is_passage) =
            (text.size(), text.has_gaps(), slot.holds_passage(text.bytes()));
        let is_proven = *is_one_of_few && count > 2;
        // Text that turns up anywhere inside values is something that they quote.
        let is_anchored = !text.bytes().starts_with(&[GAP]) || !text.bytes().ends_with(&[GAP]);
        match (self.cue, slot.role) {
            (_, Role::Assistant | Role::Other) => false,
            // People ask the same question, and paste the same page.
            (_, Role::User) if slot.is_whole_turn() && !is_template => false,
            (Cue::None, Role::System) => {
                let is_likely = || match announces_data(slot.before) {
                    true => (count > 2 || *is_one_of_few) && is_anchored && text.is_imperative(),
                    false => self.has_blanks || *is_one_of_few || count > 3 || text.is_imperative(),
                };
                is_passage && (is_proven && is_anchored || is_likely())
                    || is_proven
                        && size >= ALIKE_BYTES
                        && (3 * size >= shared || count > 4 && self.is_phrase())
            }
            (Cue::None, Role::User) => {
                let is_task =
                    size >= GENERIC_BYTES && is_passage || text.is_form() && count > 2 && is_anchored;
                let is_short_template = text.is_form() || text.is_distinctive();
                is_task && (is_proven && count > 3 && is_anchored || text.is_imperative())
                    || is_generic
                        && slot.is_whole_turn()
                        && count > 2
                        && is_anchored
                        && is_short_template
                        && size < 200
            }
            (Cue::Label, Role::System) => {
                is_proven && size >= 30 && (text.is_imperative() || is_schema(text))
            }
            (Cue::Label, Role::User) => is_proven && size >= 60 && (text.is_imperative() || is_schema(text)),
            (Cue::Data, Role::System) if is_schema(text) => is_proven,
            (Cue::Data, _) if text.bytes().starts_with(b"{") || text.bytes().starts_with(b"[") => false,
            (Cue::Data, _) => is_proven && is_template && is_passage && text.is_imperative(),
        }
    }
}

/// Several small changes that always come together are another wording or another task. One variable that is used twice
/// is not, and neither are a name and an address.
fn is_rewording(differences: &[Difference<'_>]) -> bool {
    let small = differences.iter().filter(|difference| {
        difference.is_one_of_few && difference.cue != Cue::Data && difference.text.size() < 400
    });
    let small = small.filter(|difference| !difference.column.slot.is_whole_turn());
    let is_wording =
        |difference: &&Difference<'_>| difference.column.slot.holds_wording(difference.text.bytes());
    let is_task =
        |Difference { text, .. }: &Difference<'_>| text.size() >= 20 && plain_words(text.bytes()) > 2;
    let distinct = |differences: &mut dyn Iterator<Item = &Difference<'_>>| {
        foldhash::HashSet::from_iter(
            differences.map(|difference| difference.text.bytes().trim_ascii().to_vec()),
        )
    };
    let (wordings, places) =
        (distinct(&mut small.clone().filter(is_wording)), small.clone().filter(is_wording).count());
    let words: usize = wordings.iter().map(|text| plain_words(text)).sum();
    let has_phrase = |difference: &&Difference<'_>| plain_words(difference.text.bytes()) > 0;
    wordings.len() > 1 && (words > 2 || words > 1 && places > 2)
        || small.clone().any(is_task) && distinct(&mut small.filter(has_phrase)).len() > 1
}

fn is_schema(text: &Pattern) -> bool {
    memchr::memmem::find(text.bytes(), b"\"properties\"").is_some()
}

/// Hashes of a value's first word, of its last, and of each three words in a row.
fn phrases(value: &[u8]) -> impl Iterator<Item = u64> {
    let (start, rest) = value.split_at(value.len().min(SEARCHED_BYTES));
    let words = [start, &rest[rest.len().saturating_sub(SEARCHED_BYTES)..]].into_iter();
    let words = words.flat_map(|text| text.split(|byte| byte.is_ascii_whitespace() || *byte == GAP));
    let hashes = Vec::from_iter(
        words.filter(|word| !word.is_empty()).map(|word| FixedState::default().hash_one(word)),
    );
    let ends = [hashes.first().copied().unwrap_or(0), hashes.last().map_or(0, |last| !last)];
    (2..hashes.len())
        .map(move |at| hashes[at - 2].rotate_left(2) ^ hashes[at - 1].rotate_left(1) ^ hashes[at])
        .chain(ends)
}
