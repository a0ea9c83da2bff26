//! Finds the patterns that a text may match or resemble. Lookup time does not grow with the number of patterns.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use slab::Slab;

use super::features::Features;

/// A feature is indexed for at most this many patterns. Features of a shared preamble reach this limit.
const MAX_POSTINGS: usize = 16;
/// A pattern with no other feature may go beyond that. Once this many have, the feature tells nothing about similarity.
const MAX_CROWDED_POSTINGS: usize = 4 * MAX_POSTINGS;
/// Looking for more of a pattern's features in a text costs more than matching the pattern does.
const CHECKED_FEATURES: usize = 7;
const NO_SLOT: u32 = u32::MAX;

/// It keeps up to `N` features of each pattern. There may be hundreds of thousands, so the tables hold only their slots.
pub struct Index<K, const N: usize> {
    entries: Slab<Entry<K, N>>,
    /// By key.
    slots: HashTable<u32>,
    /// By feature. A posting is `N` times a slot, plus the feature's position in that entry.
    postings: HashTable<u32>,
    /// For each first feature, the latest slot that has it. `Entry::earlier` leads to the others.
    by_rarest: HashTable<(u32, u32)>,
    hasher: RandomState,
}

struct Entry<K, const N: usize> {
    key: K,
    /// The first is the one that was rarest when the key was inserted.
    features: [u32; N],
    count: u8,
    /// The previous slot with the same first feature, or `NO_SLOT`.
    earlier: u32,
}

impl<K, const N: usize> Entry<K, N> {
    fn features(&self) -> &[u32] {
        &self.features[..self.count.into()]
    }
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

impl<K, const N: usize> Default for Index<K, N> {
    fn default() -> Self {
        Self {
            entries: Slab::new(),
            slots: HashTable::new(),
            postings: HashTable::new(),
            by_rarest: HashTable::new(),
            hasher: RandomState::default(),
        }
    }
}

impl<K: Copy + Ord + Hash, const N: usize> Index<K, N> {
    /// Growing step by step would leave the smaller tables with the allocator, which keeps them for a long time.
    pub fn reserve(&mut self, patterns: usize) {
        let Self { entries, slots, postings, by_rarest, hasher } = self;
        entries.reserve(patterns);
        slots.reserve(patterns, |slot| hasher.hash_one(entries[*slot as usize].key));
        postings.reserve(patterns * N, |posting| hasher.hash_one(Self::feature_of(entries, *posting)));
        by_rarest.reserve(patterns, |(feature, _)| hash_of(hasher, *feature));
    }

    pub fn insert(&mut self, key: K, features: &Features) {
        self.remove(key);
        self.add(key, &self.choose(features));
    }

    /// Like `insert`, but leaves the pattern out if it is too similar to many others.
    pub fn insert_if_distinct(&mut self, key: K, features: &Features) {
        self.remove(key);
        let chosen = self.choose(features);
        if !chosen.iter().any(|feature| self.is_crowded(*feature)) {
            self.add(key, &chosen);
        }
    }

    pub fn remove(&mut self, key: K) {
        let is_key = |slot: &u32| self.entries[*slot as usize].key == key;
        let Ok(found) = self.slots.find_entry(self.hasher.hash_one(key), is_key) else { return };
        let (slot, _) = found.remove();
        let (rarest, earlier) =
            (self.entries[slot as usize].features[0], self.entries[slot as usize].earlier);
        let later = self.slots_with_rarest(rarest).take_while(|other| *other != slot).last();
        match later {
            Some(later) => self.entries[later as usize].earlier = earlier,
            None => self.set_latest_with_rarest(rarest, earlier),
        }
        let entry = self.entries.remove(slot as usize);
        for (posting, feature) in (slot * N as u32..).zip(entry.features()) {
            let found = self.postings.find_entry(self.hasher.hash_one(feature), |other| *other == posting);
            found.into_iter().for_each(|found| _ = found.remove());
        }
    }

    /// The most similar first. A feature weighs less the more patterns have it.
    pub fn hits(&self, features: &Features) -> Vec<Hit<K>> {
        let mut hits = HashMap::default();
        for feature in features.known(|feature| self.slots_with(*feature).next().is_some()) {
            let weight = 1.0 / self.slots_with(feature).count() as f32;
            for slot in self.slots_with(feature) {
                let hit = hits.entry(slot).or_insert_with(|| {
                    let Entry { key, count, .. } = self.entries[slot as usize];
                    Hit { key, missing: count.into(), found: 0, score: 0.0 }
                });
                (hit.missing, hit.found, hit.score) = (hit.missing - 1, hit.found + 1, hit.score + weight);
            }
        }
        let mut hits = Vec::from_iter(hits.into_values());
        hits.sort_unstable_by(|a, b| b.score.total_cmp(&a.score).then(a.key.cmp(&b.key)));
        hits
    }

    /// The sorted keys of the patterns that may match, among those that are wanted. It does not visit the many that only
    /// share a phrase.
    pub fn complete_hits(&self, features: &Features, is_wanted: impl Fn(K) -> bool) -> Vec<K> {
        let rarest = features.known(|feature| self.latest_with_rarest(*feature).is_some());
        let slots = rarest.into_iter().flat_map(|feature| self.slots_with_rarest(feature));
        let entries = slots.map(|slot| &self.entries[slot as usize]).filter(|entry| is_wanted(entry.key));
        let complete = entries.filter(|entry| {
            entry.features()[1..].iter().take(CHECKED_FEATURES).all(|feature| features.contains(feature))
        });
        let mut keys = Vec::from_iter(complete.map(|entry| entry.key));
        keys.sort_unstable();
        keys
    }

    /// Picks features from both ends and from throughout the text, because the middle may be a value that never recurs.
    fn choose(&self, features: &Features) -> Vec<u32> {
        let posting_count = |feature: &u32| self.slots_with(*feature).count();
        let is_free = |feature: &u32| self.slots_with(*feature).nth(MAX_POSTINGS - 1).is_none();
        let mut free = Vec::from_iter(features.windows.iter().copied().filter(is_free));
        let ends = free.iter().step_by(5).take(N / 4).chain(free.iter().rev().step_by(5).take(N / 4));
        // A few words of instruction before or after a long value may have no window of their own.
        let [first, last, any] = features.fallbacks;
        let mut chosen = Vec::from_iter(ends.copied().chain(first.into_iter().chain(last).filter(is_free)));
        free.sort_unstable();
        free.dedup();
        chosen.extend(free.iter().take(N - chosen.len()));
        chosen.sort_unstable();
        chosen.dedup();
        if chosen.is_empty() {
            chosen.extend(
                features.windows.iter().copied().chain(first).chain(last).min_by_key(posting_count).or(any),
            );
        }
        chosen.sort_by_cached_key(posting_count);
        chosen
    }

    fn add(&mut self, key: K, chosen: &[u32]) {
        let mut features = [0; N];
        features[..chosen.len()].copy_from_slice(chosen);
        let earlier = self.latest_with_rarest(features[0]).unwrap_or(NO_SLOT);
        self.set_latest_with_rarest(features[0], self.entries.vacant_key() as u32);
        let slot = self.entries.insert(Entry { key, features, count: chosen.len() as u8, earlier }) as u32;
        let rehash = |slot: &u32| self.hasher.hash_one(self.entries[*slot as usize].key);
        self.slots.insert_unique(self.hasher.hash_one(key), slot, rehash);
        for (posting, &feature) in (slot * N as u32..).zip(chosen) {
            if !self.is_crowded(feature) {
                let rehash = |posting: &u32| self.hasher.hash_one(Self::feature_of(&self.entries, *posting));
                self.postings.insert_unique(self.hasher.hash_one(feature), posting, rehash);
            }
        }
    }

    fn feature_of(entries: &Slab<Entry<K, N>>, posting: u32) -> u32 {
        entries[posting as usize / N].features[posting as usize % N]
    }

    fn slots_with(&self, feature: u32) -> impl Iterator<Item = u32> {
        let candidates = self.postings.iter_hash(self.hasher.hash_one(feature));
        let postings =
            candidates.filter(move |posting| Self::feature_of(&self.entries, **posting) == feature);
        postings.map(|posting| posting / N as u32)
    }

    fn slots_with_rarest(&self, feature: u32) -> impl Iterator<Item = u32> {
        let earlier = |slot: &u32| Some(self.entries[*slot as usize].earlier).filter(|slot| *slot != NO_SLOT);
        std::iter::successors(self.latest_with_rarest(feature), earlier)
    }

    /// It runs for each feature of each call. A `HashMap`'s lookup is not inlined, and takes twice as long.
    #[inline(always)]
    fn latest_with_rarest(&self, feature: u32) -> Option<u32> {
        let found = self.by_rarest.find(hash_of(&self.hasher, feature), |(other, _)| *other == feature);
        found.map(|(_, slot)| *slot)
    }

    fn set_latest_with_rarest(&mut self, feature: u32, slot: u32) {
        let hash = |(feature, _): &(u32, u32)| hash_of(&self.hasher, *feature);
        let entry = self.by_rarest.entry(hash(&(feature, slot)), |(other, _)| *other == feature, hash);
        let entry = entry.insert((feature, slot));
        if slot == NO_SLOT {
            entry.remove();
        }
    }

    fn is_crowded(&self, feature: u32) -> bool {
        self.slots_with(feature).count() >= MAX_CROWDED_POSTINGS
    }
}

#[inline(always)]
fn hash_of(hasher: &RandomState, feature: u32) -> u64 {
    let mut hasher = hasher.build_hasher();
    hasher.write_u32(feature);
    hasher.finish()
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
            let mut index = Index::<_, 8>::default();
            for (number, text) in texts.iter().enumerate() {
                // Later texts replace earlier ones.
                index.insert(number % 40, &Features::of(text.as_bytes(), 0));
            }
            index.remove(3);
            index.reserve(200);
            for features in texts.iter().map(|text| Features::of(text.as_bytes(), 0)) {
                let hits = index.hits(&features).into_iter().filter(Hit::has_all_features);
                let mut expected = Vec::from_iter(hits.map(|hit| hit.key));
                expected.sort_unstable();
                prop_assert_eq!(index.complete_hits(&features, |_| true), expected);
            }
        }
    }

    #[test]
    fn any_number_of_equal_patterns_are_found_until_they_are_removed() {
        let (mut index, features) =
            (Index::<_, 8>::default(), Features::of(b"You are a helpful assistant.", 0));
        (0..5000).for_each(|key| index.insert(key, &features));
        assert_eq!(index.complete_hits(&features, |_| true), Vec::from_iter(0..5000));
        (1..5000).for_each(|key| index.remove(key));
        assert_eq!(index.complete_hits(&features, |_| true), [0]);
        assert_eq!(Vec::from_iter(index.hits(&features).iter().map(|hit| hit.key)), [0]);
    }
}
