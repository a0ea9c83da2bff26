//! A persistent map from a key to several values. Keys share buckets, because a node for each would take four times
//! the memory.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use archery::ArcTK;
use foldhash::fast::RandomState;
use rpds::HashTrieMap;

/// With 200,000 keys, a lookup compares about twelve.
const BUCKETS: u64 = 1 << 14;

#[derive(Debug, Clone)]
pub struct Multimap<K, V> {
    buckets: HashTrieMap<u64, Vec<(K, V)>, ArcTK, RandomState>,
    hasher: RandomState,
}

impl<K, V> Default for Multimap<K, V> {
    fn default() -> Self {
        Self { buckets: HashTrieMap::default(), hasher: RandomState::default() }
    }
}

impl<K: Eq + Hash + Clone, V: Clone> Multimap<K, V> {
    /// The newest first.
    pub fn get<'a, Q: Eq + Hash + ?Sized>(&'a self, key: &Q) -> impl Iterator<Item = &'a V> + use<'a, K, V, Q>
    where
        K: Borrow<Q>,
    {
        let bucket = self.buckets.get(&self.bucket_of(key)).map_or(&[][..], Vec::as_slice);
        let last = bucket.iter().rposition(|(other, _)| other.borrow() == key);
        let earlier = last.map_or(&[][..], |last| &bucket[..=last]);
        earlier
            .iter()
            .rev()
            .filter(|(other, _)| *other == earlier[earlier.len() - 1].0)
            .map(|(_, value)| value)
    }

    pub fn add(&mut self, key: K, value: V) {
        let number = self.bucket_of(&key);
        let Some(bucket) = self.buckets.get_mut(&number) else {
            return self.buckets.insert_mut(number, vec![(key, value)]);
        };
        // Doubling would leave a quarter of the memory unused.
        if bucket.len() == bucket.capacity() {
            bucket.reserve_exact(1 + bucket.len() / 8);
        }
        bucket.push((key, value));
    }

    pub fn remove(&mut self, key: &K, matches: impl Fn(&V) -> bool) {
        if let Some(bucket) = self.buckets.get_mut(&self.bucket_of(key)) {
            bucket.retain(|(other, value)| other != key || !matches(value));
        }
    }

    fn bucket_of<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        self.hasher.hash_one(key) % BUCKETS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_share_a_bucket_keep_their_own_values_and_a_copy_does_not_change() {
        let (mut map, keys) = (Multimap::default(), 0..3 * BUCKETS);
        for value in 0..3 {
            keys.clone().for_each(|key| map.add(key, key + value));
        }
        let before = map.clone();
        keys.clone().step_by(2).for_each(|key| map.remove(&key, |value| *value == key + 1));
        for key in keys {
            let values = |map: &Multimap<u64, u64>| Vec::from_iter(map.get(&key).map(|value| value - key));
            assert_eq!(values(&before), [2, 1, 0]);
            assert_eq!(values(&map), if key % 2 == 0 { vec![2, 0] } else { vec![2, 1, 0] });
        }
    }
}
