//! Finds the patterns that a text may fit or resemble, in time that does not grow with their number.

use std::hash::Hash;

use foldhash::HashMap;

use super::literals;

const WINDOW: usize = 12;
/// A feature that this many patterns have, such as one of a shared preamble, is given to no more of them.
const MAX_HOLDERS: usize = 16;

/// Hashes of about one in four of a text's windows. Content picks them, so a pattern's are among those of every
/// text that it fits.
pub struct Features {
    windows: Vec<u32>,
    /// Its first eight bytes, its last eight, and for a pattern with nothing else, one that every text has.
    fallbacks: [Option<u32>; 3],
}

impl Features {
    /// Those of different seeds have nothing in common.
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
            // Written either way, since a branch here would be guessed wrong one time in four.
            windows[count] = hash ^ seed;
            count += usize::from(hash >> 30 == 0);
        }
        windows.truncate(count);
        let end = |bytes: Option<&[u8; 8]>, which| {
            bytes
                .filter(|bytes| !bytes.contains(&super::GAP))
                .map(|bytes| mix(u64::from_le_bytes(*bytes), which) ^ seed)
        };
        Self { windows, fallbacks: [end(text.first_chunk(), 1), end(text.last_chunk(), 2), Some(seed)] }
    }

    pub fn without(mut self, other: &Self) -> Self {
        let others: foldhash::HashSet<_> = other.windows.iter().collect();
        self.windows.retain(|window| !others.contains(window));
        for (own, theirs) in self.fallbacks.iter_mut().zip(other.fallbacks).take(2) {
            own.take_if(|own| Some(*own) == theirs);
        }
        self
    }
}

pub struct Index<K> {
    per_key: usize,
    /// Each key with the number of features that it has.
    holders: HashMap<u32, Vec<(K, usize)>>,
    chosen: HashMap<K, Vec<u32>>,
}

pub struct Hit<K> {
    pub key: K,
    /// How many of its features the text does not have.
    lacking: usize,
    score: f32,
}

impl<K> Hit<K> {
    /// Without this, the pattern does not fit.
    pub fn has_all(&self) -> bool {
        self.lacking == 0
    }
}

impl<K: Copy + Ord + Hash> Index<K> {
    pub fn new(per_key: usize) -> Self {
        Self { per_key, holders: HashMap::default(), chosen: HashMap::default() }
    }

    /// It takes features from both ends and from all over, since the rest may be pages that never come again.
    pub fn insert(&mut self, key: K, features: &Features) {
        self.remove(key);
        let crowd = |feature: &u32| self.holders.get(feature).map_or(0, Vec::len);
        let mut free: Vec<u32> =
            features.windows.iter().copied().filter(|own| crowd(own) < MAX_HOLDERS).collect();
        let from_each_end = self.per_key / 4;
        let ends = free
            .iter()
            .step_by(5)
            .take(from_each_end)
            .chain(free.iter().rev().step_by(5).take(from_each_end));
        // A few words of instruction before or after a long value may have no window of their own.
        let [first, last, any] = features.fallbacks;
        let mut chosen: Vec<u32> = ends
            .copied()
            .chain(first.into_iter().chain(last).filter(|own| crowd(own) < MAX_HOLDERS))
            .collect();
        free.sort_unstable();
        free.dedup();
        chosen.extend(free.iter().take(self.per_key - chosen.len()));
        chosen.sort_unstable();
        chosen.dedup();
        if chosen.is_empty() {
            chosen
                .extend(features.windows.iter().copied().chain(first).chain(last).min_by_key(crowd).or(any));
        }
        for feature in &chosen {
            self.holders.entry(*feature).or_insert_with(|| Vec::with_capacity(1)).push((key, chosen.len()));
        }
        self.chosen.insert(key, chosen);
    }

    /// As `insert`, for a pattern that need not be found if it is too like many others.
    pub fn offer(&mut self, key: K, features: &Features) {
        self.insert(key, features);
        if self.chosen[&key].iter().any(|feature| self.holders[feature].len() > 4 * MAX_HOLDERS) {
            self.remove(key);
        }
    }

    pub fn remove(&mut self, key: K) {
        for feature in self.chosen.remove(&key).unwrap_or_default() {
            let Some(holders) = self.holders.get_mut(&feature) else { continue };
            holders.retain(|(holder, _)| *holder != key);
            if holders.is_empty() {
                self.holders.remove(&feature);
            }
        }
    }

    /// The most alike first. A feature counts for less the more patterns have it.
    pub fn hits(&self, features: &Features) -> Vec<Hit<K>> {
        let mut hits = Vec::from_iter(self.votes(features));
        hits.sort_unstable_by(|a, b| b.score.total_cmp(&a.score).then(a.key.cmp(&b.key)));
        hits
    }

    /// The keys of the patterns that may fit, in order. That spares ranking the many that only share a phrase.
    pub fn complete_hits(&self, features: &Features) -> Vec<K> {
        let mut keys = Vec::from_iter(self.votes(features).filter(Hit::has_all).map(|hit| hit.key));
        keys.sort_unstable();
        keys
    }

    fn votes(&self, features: &Features) -> impl Iterator<Item = Hit<K>> {
        let all = features.windows.iter().chain(features.fallbacks.iter().flatten());
        let mut found: Vec<_> = all.filter_map(|feature| self.holders.get_key_value(feature)).collect();
        found.sort_unstable_by_key(|(feature, _)| **feature);
        found.dedup_by_key(|(feature, _)| **feature);
        let most = found.iter().map(|(_, holders)| holders.len()).sum();
        let mut hits = HashMap::with_capacity_and_hasher(most, Default::default());
        for (_, holders) in found {
            let weight = 1.0 / holders.len() as f32;
            for &(key, lacking) in holders {
                let hit = hits.entry(key).or_insert(Hit { key, lacking, score: 0.0 });
                (hit.lacking, hit.score) = (hit.lacking - 1, hit.score + weight);
            }
        }
        hits.into_values()
    }
}
