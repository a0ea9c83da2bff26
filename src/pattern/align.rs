//! What two texts or patterns have in common, a word at a time. It anchors on runs that each has just once, as a
//! patience diff does, so its time is n log n whatever the texts are.

use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::HashMap;
use foldhash::fast::RandomState;

use super::naming::introduces_data;
use super::{GAP, Pattern, is_unspaced, size};
use crate::wire::json::Reader;

/// The tokens in an anchor, from the first pass to the last. A space is a token too.
const WIDTHS: &[usize] = &[16, 6, 3, 1];
/// Between longer stretches, one token in common means nothing.
const MAX_TOKENS_FOR_ONE: usize = 60;
/// A shorter run may be chance, and does not part one difference from the next.
const SOLID_BYTES: usize = 16;
/// In a longer difference, short runs are taken for chance.
const CHANCY_BYTES: usize = 100;

pub struct Alignment<'a> {
    /// It fits both.
    pub common: Pattern,
    pub differences: Vec<Difference<'a>>,
}

pub struct Difference<'a> {
    /// The first text up to there.
    pub lead: &'a [u8],
    /// And from there on.
    pub rest: &'a [u8],
    pub sides: [&'a [u8]; 2],
    /// The bytes of them that `common` has all the same.
    pub kept: usize,
}

impl Difference<'_> {
    pub fn lost(&self, side: usize) -> usize {
        size(self.sides[side]) - self.kept
    }
}

/// The same tokens, or bytes, at a place in each text.
#[derive(Clone, Copy)]
struct Run {
    starts: [usize; 2],
    length: usize,
}

impl Run {
    fn ends(self) -> [usize; 2] {
        self.starts.map(|start| start + self.length)
    }
}

pub fn align<'a>(first: &'a [u8], second: &'a [u8]) -> Alignment<'a> {
    let hasher = RandomState::default();
    let [(a, a_starts), (b, b_starts)] =
        [(first, 0), (second, 1)].map(|(text, side)| tokens(text, side, &hasher));
    let mut runs = Vec::new();
    find_runs([&a, &b], [0, 0], WIDTHS, &mut runs);
    let in_bytes = runs.into_iter().map(|run| {
        let starts = [a_starts[run.starts[0]], b_starts[run.starts[1]]];
        Run { starts, length: a_starts[run.ends()[0]] - starts[0] }
    });
    assemble([first, second], in_bytes)
}

/// Each token's hash, and where each starts and the last ends. The two sides' gaps never count as the same.
fn tokens(text: &[u8], side: u64, hasher: &RandomState) -> (Vec<u64>, Vec<usize>) {
    let (mut hashes, mut starts) = (Vec::new(), vec![0]);
    let mut add = |hash: u64, length: usize| {
        hashes.push(hash);
        starts.push(starts[hashes.len() - 1] + length);
    };
    for chunk in text.utf8_chunks() {
        let (whole, mut at, mut may_have_data) = (chunk.valid(), 0, true);
        while at < whole.len() {
            let (lead, rest) = whole.split_at(at);
            // A record with lists of any length is one value, however alike two of them are.
            let is_data = may_have_data
                && rest.starts_with(['{', '['])
                && !lead.trim_end().ends_with("\":")
                && introduces_data(lead.as_bytes());
            let data = is_data.then(|| Reader::new(rest).value().map(|value| value.text.len()));
            may_have_data &= data.is_none_or(|data| data.is_ok());
            let length = data.and_then(Result::ok).unwrap_or_else(|| token_length(rest));
            add(hasher.hash_one(&rest[..length]), length);
            at += length;
        }
        chunk.invalid().iter().for_each(|_| add(side, 1));
    }
    (hashes, starts)
}

/// A date, a time, a number, an address or an ID is one token, so that it varies as a whole.
fn token_length(text: &str) -> usize {
    let is_letter = |own: char| own.is_alphanumeric() && !is_unspaced(own);
    let mut characters = text.char_indices().peekable();
    match characters.next() {
        Some((_, first)) if is_letter(first) => {
            let mut has_digit = first.is_ascii_digit();
            while let Some((at, own)) = characters.next() {
                let next = characters.peek().map_or(' ', |(_, next)| *next);
                let joins = is_letter(next)
                    && ("-_.@'".contains(own) || has_digit && next.is_ascii_digit() && ":,/+".contains(own));
                if !is_letter(own) && !joins {
                    return at;
                }
                has_digit = own.is_ascii_digit();
            }
            text.len()
        }
        other => other.map_or(0, |(_, first)| first.len_utf8()),
    }
}

/// `sides` begin at `offsets` in their texts.
fn find_runs(sides: [&[u64]; 2], offsets: [usize; 2], widths: &[usize], runs: &mut Vec<Run>) {
    let add = |runs: &mut Vec<Run>, at: [usize; 2], length: usize| {
        let starts = [offsets[0] + at[0], offsets[1] + at[1]];
        match runs.last_mut() {
            Some(last) if last.ends() == starts => last.length += length,
            _ if length > 0 => runs.push(Run { starts, length }),
            _ => {}
        }
    };
    let [a, b] = sides;
    let head = a.iter().zip(b).take_while(|(a, b)| a == b).count();
    let tail = a[head..].iter().rev().zip(b[head..].iter().rev()).take_while(|(a, b)| a == b).count();
    let ends = [a.len() - tail, b.len() - tail];
    add(runs, [0, 0], head);
    let is_worth_it = |width: usize| {
        ends[0].min(ends[1]) > head && (width > 1 || ends[0].max(ends[1]) - head <= MAX_TOKENS_FOR_ONE)
    };
    if let Some((&width, narrower)) = widths.split_first().filter(|(width, _)| is_worth_it(**width)) {
        let between = |from: [usize; 2], to: [usize; 2], runs: &mut Vec<Run>| {
            find_runs(
                [&a[from[0]..to[0]], &b[from[1]..to[1]]],
                [offsets[0] + from[0], offsets[1] + from[1]],
                narrower,
                runs,
            );
        };
        let mut at = [head; 2];
        for anchor in anchors([&a[head..ends[0]], &b[head..ends[1]]], width) {
            let anchor = anchor.map(|place| place + head);
            if anchor[0] >= at[0] && anchor[1] >= at[1] {
                between(at, anchor, runs);
                add(runs, anchor, width);
                at = anchor.map(|place| place + width);
            }
        }
        between(at, ends, runs);
    }
    add(runs, ends, tail);
}

/// The places of windows that each side has just once: the most of them that are in the same order in both.
fn anchors(sides: [&[u64]; 2], width: usize) -> Vec<[usize; 2]> {
    const ABSENT: usize = usize::MAX;
    const REPEATED: usize = usize::MAX - 1;
    let mut places = HashMap::with_capacity_and_hasher(sides[0].len(), RandomState::default());
    let note = |known: &mut usize, place: usize| *known = if *known == ABSENT { place } else { REPEATED };
    for (place, window) in sides[0].windows(width).enumerate() {
        note(&mut places.entry(window).or_insert([ABSENT; 2])[0], place);
    }
    for (place, window) in sides[1].windows(width).enumerate() {
        places.get_mut(window).into_iter().for_each(|known| note(&mut known[1], place));
    }
    let mut pairs: Vec<[usize; 2]> = places.into_values().filter(|[a, b]| *a.max(b) < REPEATED).collect();
    pairs.sort_unstable();

    // For each length, the pair that ends a rising sequence lowest; and for each pair, the one before it.
    let (mut lasts, mut before) = (Vec::<usize>::new(), Vec::with_capacity(pairs.len()));
    for (index, pair) in pairs.iter().enumerate() {
        let length = lasts.partition_point(|last| pairs[*last][1] < pair[1]);
        before.push(length.checked_sub(1).map(|shorter| lasts[shorter]));
        match lasts.get_mut(length) {
            Some(last) => *last = index,
            None => lasts.push(index),
        }
    }
    let mut rising: Vec<_> =
        std::iter::successors(lasts.pop(), |index| before[*index]).map(|index| pairs[index]).collect();
    rising.reverse();
    rising
}

fn assemble<'a>(texts: [&'a [u8]; 2], runs: impl Iterator<Item = Run>) -> Alignment<'a> {
    let mut alignment = Alignment { common: Pattern::default(), differences: Vec::new() };
    let (ends, mut at, mut weak) = (texts.map(<[u8]>::len), [0; 2], Vec::<Range<usize>>::new());
    for run in runs.chain([Run { starts: ends, length: 0 }]) {
        let span = run.starts[0]..run.ends()[0];
        // Pages of text have more in common by chance than lines do, though seldom across a line break.
        let around = if texts[0][span.clone()].contains(&b'\n') {
            0
        } else {
            (span.start - at[0]).min(ends[0] - span.end)
        };
        if run.length < SOLID_BYTES + (around / 32).min(3 * SOLID_BYTES)
            && run.starts != [0; 2]
            && run.ends() != ends
        {
            weak.push(span);
            continue;
        }
        let sides = [0, 1].map(|side| &texts[side][at[side]..run.starts[side]]);
        if sides != [b""; 2] {
            let is_chancy = sides.iter().any(|side| side.len() > CHANCY_BYTES);
            let mut kept = 0;
            alignment.common.push_gap();
            for text in
                weak.drain(..).map(|span| &texts[0][span]).filter(|text| is_separator(text, is_chancy))
            {
                alignment.common.push_literal(text);
                alignment.common.push_gap();
                kept += text.len();
            }
            alignment.differences.push(Difference {
                lead: &texts[0][..at[0]],
                rest: &texts[0][span.start..],
                sides,
                kept,
            });
        }
        alignment.common.push_literal(&texts[0][span]);
        at = run.ends();
    }
    alignment
}

/// Whether a short run stands between two variables. Otherwise it is inside one.
fn is_separator(run: &[u8], is_chancy: bool) -> bool {
    debug_assert!(!run.contains(&GAP));
    let is_label = run.contains(&b'\n')
        && (run.iter().any(|byte| b":<#=".contains(byte))
            || memchr::memmem::find(run, "：".as_bytes()).is_some());
    // One letter of an unspaced script is as likely to be chance as a space is.
    let is_trivial = run.iter().all(|byte| *byte == b' ')
        || std::str::from_utf8(run).is_ok_and(|text| {
            text.chars().count() == 1 && text.chars().all(|own| is_unspaced(own) && own.is_alphabetic())
        });
    is_label || !is_chancy && !is_trivial
}
