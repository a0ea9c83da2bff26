//! Finds the patterns that a text may match or resemble. Lookup time does not grow with the number of patterns.

use std::hash::Hash;

use foldhash::HashMap;

use super::text::{GAP, literals};

const WINDOW: usize = 12;
/// A feature is indexed for at most this many patterns. Features of a shared preamble reach this limit.
const MAX_POSTINGS: usize = 16;

/// Hashes of about one in four of a text's windows. They are chosen by content, so every text that matches a pattern
/// has all of that pattern's features.
pub struct Features {
    windows: Vec<u32>,
    /// Hashes of the first eight bytes and the last eight, and a feature that every text has, for patterns with no
    /// other.
    fallbacks: [Option<u32>; 3],
}

impl Features {
    /// Features made with different seeds never match.
    pub fn of(text: &[u8], seed: u32) -> Self {
        let mix = |word: u64, more: u32| {
            let mixed = word.wrapping_mul(0x9e37_79b9_7f4a_7c15)
                ^ u64::from(more).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            (mixed >> 32) as u32
        };
        let (mut windows, mut count) = (vec![0; text.len()], 0);
        for window in literals(text).flat_map(<[u8]>::array_windows::<WINDOW>) {
            let [word @ .., a, b, c, d] = *window;
            let hash = mix(u64::from_le_bytes(word), u32::from_le_bytes([a, b, c, d]));
            // Always written, because a branch here would be mispredicted one time in four.
            windows[count] = hash ^ seed;
            count += usize::from(hash >> 30 == 0);
        }
        windows.truncate(count);
        let end = |bytes: Option<&[u8; 8]>, which| {
            bytes
                .filter(|bytes| !bytes.contains(&GAP))
                .map(|bytes| mix(u64::from_le_bytes(*bytes), which) ^ seed)
        };
        Self { windows, fallbacks: [end(text.first_chunk(), 1), end(text.last_chunk(), 2), Some(seed)] }
    }

    pub fn of_all<'a>(texts: impl IntoIterator<Item = &'a [u8]>, seed: u32) -> Self {
        let mut texts = texts.into_iter();
        let mut all = Self::of(texts.next().unwrap_or_default(), seed);
        for Self { windows, fallbacks } in texts.map(|text| Self::of(text, seed)) {
            all.windows.extend(windows.into_iter().chain(fallbacks.into_iter().take(2).flatten()));
        }
        all
    }

    /// The entries for these features, each once.
    fn look_up<'a, T>(&self, map: &'a HashMap<u32, T>) -> Vec<(&'a u32, &'a T)> {
        let all = self.windows.iter().chain(self.fallbacks.iter().flatten());
        let mut found = Vec::from_iter(all.filter_map(|feature| map.get_key_value(feature)));
        found.sort_unstable_by_key(|(feature, _)| **feature);
        found.dedup_by_key(|(feature, _)| **feature);
        found
    }

    fn contains(&self, feature: &u32) -> bool {
        self.windows.contains(feature) || self.fallbacks.contains(&Some(*feature))
    }

    pub fn is_empty(&self) -> bool {
        self.windows.is_empty() && self.fallbacks[..2] == [None; 2]
    }

    pub fn without(mut self, other: &Self) -> Self {
        let others: foldhash::HashSet<_> = other.windows.iter().collect();
        self.windows.retain(|window| !others.contains(window));
        for (fallback, theirs) in self.fallbacks.iter_mut().zip(other.fallbacks).take(2) {
            fallback.take_if(|fallback| Some(*fallback) == theirs);
        }
        self
    }
}

pub struct Index<K> {
    features_per_key: usize,
    /// For each feature, the keys that have it, each with its total number of features.
    postings: HashMap<u32, Vec<(K, usize)>>,
    /// Each key's features. The first is the one that was rarest when the key was inserted.
    chosen: HashMap<K, Vec<u32>>,
    /// The keys by their first feature.
    by_rarest: HashMap<u32, Vec<K>>,
}

pub struct Hit<K> {
    pub key: K,
    /// How many of the pattern's features the text lacks.
    missing: usize,
    /// How many of them the text has.
    pub found: usize,
    score: f32,
}

impl<K> Hit<K> {
    /// If this is false, the pattern cannot match.
    pub fn has_all_features(&self) -> bool {
        self.missing == 0
    }
}

impl<K: Copy + Ord + Hash> Index<K> {
    pub fn new(features_per_key: usize) -> Self {
        Self {
            features_per_key,
            postings: HashMap::default(),
            chosen: HashMap::default(),
            by_rarest: HashMap::default(),
        }
    }

    /// Picks features from both ends and from throughout the text, because the middle may be a value that never recurs.
    pub fn insert(&mut self, key: K, features: &Features) {
        self.remove(key);
        let posting_count = |feature: &u32| self.postings.get(feature).map_or(0, Vec::len);
        let mut free: Vec<u32> = features
            .windows
            .iter()
            .copied()
            .filter(|feature| posting_count(feature) < MAX_POSTINGS)
            .collect();
        let from_each_end = self.features_per_key / 4;
        let ends = free
            .iter()
            .step_by(5)
            .take(from_each_end)
            .chain(free.iter().rev().step_by(5).take(from_each_end));
        // A few words of instruction before or after a long value may have no window of their own.
        let [first, last, any] = features.fallbacks;
        let mut chosen: Vec<u32> = ends
            .copied()
            .chain(first.into_iter().chain(last).filter(|feature| posting_count(feature) < MAX_POSTINGS))
            .collect();
        free.sort_unstable();
        free.dedup();
        chosen.extend(free.iter().take(self.features_per_key - chosen.len()));
        chosen.sort_unstable();
        chosen.dedup();
        if chosen.is_empty() {
            chosen.extend(
                features.windows.iter().copied().chain(first).chain(last).min_by_key(posting_count).or(any),
            );
        }
        chosen.sort_by_key(posting_count);
        self.by_rarest.entry(chosen[0]).or_insert_with(|| Vec::with_capacity(1)).push(key);
        for feature in &chosen {
            self.postings.entry(*feature).or_insert_with(|| Vec::with_capacity(1)).push((key, chosen.len()));
        }
        self.chosen.insert(key, chosen);
    }

    /// Like `insert`, but leaves the pattern out if it is too similar to many others.
    pub fn insert_if_distinct(&mut self, key: K, features: &Features) {
        self.insert(key, features);
        if self.chosen[&key].iter().any(|feature| self.postings[feature].len() > 4 * MAX_POSTINGS) {
            self.remove(key);
        }
    }

    pub fn remove(&mut self, key: K) {
        let Some(chosen) = self.chosen.remove(&key) else { return };
        retain(&mut self.by_rarest, chosen[0], |other| *other != key);
        for feature in chosen {
            retain(&mut self.postings, feature, |(other, _)| *other != key);
        }
    }

    /// The most similar first. A feature weighs less the more patterns have it.
    pub fn hits(&self, features: &Features) -> Vec<Hit<K>> {
        let found = features.look_up(&self.postings);
        let capacity = found.iter().map(|(_, postings)| postings.len()).sum();
        let mut hits = HashMap::with_capacity_and_hasher(capacity, foldhash::fast::RandomState::default());
        for (_, postings) in found {
            let weight = 1.0 / postings.len() as f32;
            for &(key, missing) in postings {
                let hit = hits.entry(key).or_insert(Hit { key, missing, found: 0, score: 0.0 });
                (hit.missing, hit.found, hit.score) = (hit.missing - 1, hit.found + 1, hit.score + weight);
            }
        }
        let mut hits = Vec::from_iter(hits.into_values());
        hits.sort_unstable_by(|a, b| b.score.total_cmp(&a.score).then(a.key.cmp(&b.key)));
        hits
    }

    /// The sorted keys of the patterns that may match. It does not visit the many that only share a phrase.
    pub fn complete_hits(&self, features: &Features) -> Vec<K> {
        let mut keys =
            Vec::from_iter(features.look_up(&self.by_rarest).into_iter().flat_map(|(_, keys)| keys).copied());
        keys.sort_unstable();
        keys.retain(|key| self.chosen[key][1..].iter().all(|feature| features.contains(feature)));
        keys
    }
}

fn retain<T>(lists: &mut HashMap<u32, Vec<T>>, feature: u32, keep: impl Fn(&T) -> bool) {
    let Some(list) = lists.get_mut(&feature) else { return };
    list.retain(keep);
    if list.is_empty() {
        lists.remove(&feature);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn complete_hits_are_the_hits_with_all_features(
            texts in prop::collection::vec("(You are a helpful assistant. |Answer in one line. |[a-c]{1,9} ){0,6}", 1..60),
        ) {
            let mut index = Index::new(8);
            for (number, text) in texts.iter().enumerate() {
                // Later texts replace earlier ones.
                index.insert(number % 40, &Features::of(text.as_bytes(), 0));
            }
            index.remove(3);
            for features in texts.iter().map(|text| Features::of(text.as_bytes(), 0)) {
                let hits = index.hits(&features).into_iter().filter(Hit::has_all_features);
                let mut expected = Vec::from_iter(hits.map(|hit| hit.key));
                expected.sort_unstable();
                prop_assert_eq!(index.complete_hits(&features), expected);
            }
        }
    }
}
