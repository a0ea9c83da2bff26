//! An in-memory cache of recently seen clusters. The database has all of them.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use indexmap::IndexSet;

use crate::domain::cluster::{Cluster, ClusterStatus};
use crate::domain::pattern::{CallText, Hit, Index};
use crate::domain::prompt::Project;
use crate::util::time::Time;
use crate::wire::request::Author;
use crate::wire::toolset::Toolset;

const FEATURES_PER_CLUSTER: usize = 20;
/// Roughly the memory that a cluster takes apart from its text. Most of it is in the index.
const OVERHEAD_BYTES: usize = 2300;
/// One limit for texts seen once, and one for the rest, so that a flood of one-off texts cannot evict real prompts.
const CAPACITIES: [usize; 2] = [32 << 20, 96 << 20];

/// A hash of a project and a fingerprint.
pub type ClusterId = u64;

#[derive(Default)]
pub struct ClusterCache {
    clusters: HashMap<ClusterId, Box<Cluster>>,
    index: Index<ClusterId, FEATURES_PER_CLUSTER>,
    children: HashMap<ClusterId, IndexSet<ClusterId, RandomState>>,
    /// For a hash of a project and a toolset, the latest cluster that has it and no system text.
    by_toolset: HashMap<u64, ClusterId>,
    used_bytes: [usize; 2],
    /// The clusters that have not been saved to the database yet.
    changed: HashSet<ClusterId>,
    hasher: RandomState,
}

impl ClusterCache {
    pub fn key(&self, project: &Project, fingerprint: &str) -> ClusterId {
        self.hasher.hash_one((&**project, fingerprint))
    }

    pub fn get(&self, key: ClusterId) -> Option<&Cluster> {
        self.clusters.get(&key).map(|cluster| &**cluster)
    }

    pub fn parent_of(&self, cluster: &Cluster) -> Option<ClusterId> {
        cluster.parent.as_ref().map(|parent| self.key(&cluster.project, parent))
    }

    /// Similar clusters and samples, the most similar first.
    pub fn similar(&self, project: &Project, text: &CallText) -> Vec<Hit<ClusterId>> {
        let mut hits = self.index.hits(&text.features(seed(project)));
        hits.retain(|hit| self.get(hit.key).is_some_and(|cluster| cluster.project == *project));
        hits
    }

    /// The clusters whose template the text may match, in the order of their fingerprints.
    pub fn candidates(&self, project: &Project, text: &CallText) -> Vec<ClusterId> {
        let is_template =
            |key| self.get(key).is_some_and(|cluster| cluster.project == *project && !cluster.is_sample());
        let mut keys = self.index.complete_hits(&text.features(seed(project)), is_template);
        keys.sort_unstable_by_key(|key| self.get(*key).map(|cluster| &cluster.fingerprint));
        keys
    }

    /// A prompt may have no text at all, and only tools.
    pub fn with_toolset(&self, project: &Project, toolset: &Toolset) -> Option<ClusterId> {
        self.by_toolset.get(&self.hasher.hash_one((&**project, toolset))).copied()
    }

    /// Caches a cluster that is already in the database.
    pub fn load(&mut self, cluster: Cluster) -> ClusterId {
        let (key, parent) = (self.key(&cluster.project, &cluster.fingerprint), self.parent_of(&cluster));
        self.remove(key);
        if let Some(pattern) = cluster.pattern.as_ref().filter(|_| cluster.is_open()) {
            let seed = seed(&cluster.project);
            let mut features =
                if cluster.is_sample() { pattern.sample_features(seed) } else { pattern.features(seed) };
            // Features shared with the parent already lead to the parent. Indexing them again would crowd the parent
            // out.
            if let Some(shared) = parent.and_then(|parent| self.get(parent)?.pattern.as_ref()) {
                features = features.without(&shared.features(seed));
            }
            if parent.is_none() || !features.is_empty() {
                self.index.insert_if_distinct(key, &features);
            }
            if !cluster.is_sample() && cluster.author == Author::User && !cluster.toolset.is_empty() {
                self.by_toolset.insert(self.hasher.hash_one((&*cluster.project, &cluster.toolset)), key);
            }
        }
        parent.into_iter().for_each(|parent| _ = self.children.entry(parent).or_default().insert(key));
        self.used_bytes[pool(&cluster)] += memory_size(&cluster);
        self.clusters.insert(key, cluster.into());
        key
    }

    /// Whether the cluster fits without evicting another.
    pub fn has_capacity_for(&self, cluster: &Cluster) -> bool {
        self.used_bytes[pool(cluster)] + memory_size(cluster) <= CAPACITIES[pool(cluster)]
    }

    pub fn add(&mut self, cluster: Cluster) -> ClusterId {
        let key = self.load(cluster);
        self.changed.insert(key);
        key
    }

    pub fn update(&mut self, key: ClusterId, change: impl FnOnce(&mut Cluster)) {
        if let Some(mut cluster) = self.remove(key) {
            change(&mut cluster);
            self.add(*cluster);
        }
    }

    /// For a change that leaves the cluster's size, text and parent as they are.
    pub fn update_counts(&mut self, key: ClusterId, change: impl FnOnce(&mut Cluster)) {
        if let Some(cluster) = self.clusters.get_mut(&key) {
            change(cluster);
            self.changed.insert(key);
        }
    }

    /// Does not mark the cluster as changed, because storing the call updates the database.
    pub fn touch(&mut self, key: ClusterId, at: Time) {
        for key in
            [Some(key), self.get(key).and_then(|cluster| self.parent_of(cluster))].into_iter().flatten()
        {
            self.clusters.entry(key).and_modify(|cluster| cluster.last_seen = cluster.last_seen.max(at));
        }
    }

    /// Roughly the newest first.
    pub fn children_of(&self, parent: ClusterId) -> impl Iterator<Item = ClusterId> {
        self.children.get(&parent).into_iter().flat_map(|children| children.iter().rev().copied())
    }

    pub fn take_changed(&mut self) -> Vec<Cluster> {
        std::mem::take(&mut self.changed).into_iter().filter_map(|key| self.get(key).cloned()).collect()
    }

    /// Evicts the least recently seen clusters. It frees an eighth at a time, so that the sort is rare.
    pub fn evict(&mut self) {
        for (pool_index, capacity) in CAPACITIES.into_iter().enumerate() {
            if self.used_bytes[pool_index] > capacity {
                let clusters = self.clusters.iter().filter(|(_, cluster)| pool(cluster) == pool_index);
                let mut by_age: Vec<_> = clusters.map(|(key, cluster)| (cluster.last_seen, *key)).collect();
                by_age.sort_unstable_by(|a, b| b.cmp(a));
                while let Some((_, key)) =
                    by_age.pop().filter(|_| self.used_bytes[pool_index] > capacity / 8 * 7)
                {
                    self.remove(key);
                }
            }
        }
    }

    fn remove(&mut self, key: ClusterId) -> Option<Box<Cluster>> {
        let cluster = self.clusters.remove(&key)?;
        self.index.remove(key);
        if let Some(Entry::Occupied(mut siblings)) =
            self.parent_of(&cluster).map(|parent| self.children.entry(parent))
        {
            siblings.get_mut().swap_remove(&key);
            if siblings.get().is_empty() {
                siblings.remove();
            }
        }
        if self.with_toolset(&cluster.project, &cluster.toolset) == Some(key) {
            self.by_toolset.remove(&self.hasher.hash_one((&*cluster.project, &cluster.toolset)));
        }
        self.used_bytes[pool(&cluster)] -= memory_size(&cluster);
        Some(cluster)
    }
}

fn seed(project: &Project) -> u32 {
    crc32fast::hash(project.as_bytes())
}

fn pool(cluster: &Cluster) -> usize {
    usize::from(cluster.status != ClusterStatus::New)
}

fn memory_size(cluster: &Cluster) -> usize {
    let values = cluster
        .examples
        .iter()
        .flat_map(|example| &example.values)
        .map(|value| value.len() + size_of::<String>());
    let parts = [
        cluster.pattern.as_ref().map(|pattern| pattern.size()),
        cluster.parameters.as_ref().map(String::len),
    ];
    OVERHEAD_BYTES + parts.into_iter().flatten().chain(values).sum::<usize>()
}
