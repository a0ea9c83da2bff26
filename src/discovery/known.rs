//! The clusters that are in memory. The database has them all, and these are the ones lately seen.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};

use crate::pattern::{Features, Index};
use crate::prompt::Project;
use crate::store::{Cluster, Standing};

const FEATURES_PER_CLUSTER: usize = 20;
/// About what a cluster takes beside its text, most of it in the index.
const OVERHEAD_BYTES: usize = 2300;
/// For texts seen once, and for the others. They are apart so that a flood of the first cannot push out the second.
const BUDGETS: [usize; 2] = [32 << 20, 96 << 20];

/// A hash of a project and a fingerprint.
pub type Key = u64;

pub struct Known {
    clusters: HashMap<Key, Box<Cluster>>,
    index: Index<Key>,
    weights: [usize; 2],
    /// Those that the database has yet to be given.
    changed: HashSet<Key>,
    hasher: RandomState,
}

impl Default for Known {
    fn default() -> Self {
        let index = Index::new(FEATURES_PER_CLUSTER);
        Self {
            clusters: HashMap::default(),
            index,
            weights: [0; 2],
            changed: HashSet::default(),
            hasher: RandomState::default(),
        }
    }
}

impl Known {
    pub fn key(&self, project: &Project, fingerprint: &str) -> Key {
        self.hasher.hash_one((&**project, fingerprint))
    }

    pub fn get(&self, key: Key) -> Option<&Cluster> {
        self.clusters.get(&key).map(|cluster| &**cluster)
    }

    pub fn parent_of(&self, cluster: &Cluster) -> Option<Key> {
        cluster.parent.as_ref().map(|parent| self.key(&cluster.project, parent))
    }

    /// Each with whether its pattern may fit, the most alike first.
    pub fn near<'a>(
        &'a self,
        project: &'a Project,
        text: &[u8],
    ) -> impl Iterator<Item = (Key, &'a Cluster, bool)> + use<'a> {
        let hits = self.index.hits(&self.features(project, text)).into_iter();
        hits.filter_map(move |hit| {
            Some((hit.key, self.get(hit.key).filter(|own| own.project == *project)?, hit.has_all()))
        })
    }

    /// For one that the database has.
    pub fn load(&mut self, cluster: Cluster) -> Key {
        let key = self.key(&cluster.project, &cluster.fingerprint);
        self.forget(key);
        if let Some(pattern) = cluster.pattern.as_ref().filter(|_| cluster.is_open()) {
            let mut features = self.features(&cluster.project, pattern.bytes());
            // What it shares with its parent leads to the parent, and would only crowd that out.
            if let Some(shared) =
                self.parent_of(&cluster).and_then(|parent| self.get(parent)?.pattern.as_ref())
            {
                features = features.without(&self.features(&cluster.project, shared.bytes()));
            }
            self.index.offer(key, &features);
        }
        self.weights[pool(&cluster)] += weight(&cluster);
        self.clusters.insert(key, cluster.into());
        key
    }

    /// Whether there is room for it with nothing forgotten.
    pub fn has_room_for(&self, cluster: &Cluster) -> bool {
        self.weights[pool(cluster)] + weight(cluster) <= BUDGETS[pool(cluster)]
    }

    pub fn add(&mut self, cluster: Cluster) -> Key {
        let key = self.load(cluster);
        self.changed.insert(key);
        key
    }

    pub fn change(&mut self, key: Key, change: impl FnOnce(&mut Cluster)) {
        if let Some(mut cluster) = self.forget(key) {
            change(&mut cluster);
            self.add(*cluster);
        }
    }

    /// The database learns of it from the call itself.
    pub fn touch(&mut self, key: Key, at: crate::time::Time) {
        self.clusters
            .get_mut(&key)
            .into_iter()
            .for_each(|cluster| cluster.last_seen = cluster.last_seen.max(at));
    }

    pub fn children_of(&self, parent: Key) -> Vec<Key> {
        self.clusters
            .iter()
            .filter(|(_, own)| self.parent_of(own) == Some(parent))
            .map(|(key, _)| *key)
            .collect()
    }

    pub fn take_changed(&mut self) -> Vec<Cluster> {
        std::mem::take(&mut self.changed).into_iter().filter_map(|key| self.get(key).cloned()).collect()
    }

    /// Forgets those longest unseen, an eighth at a time so that the sort is seldom needed.
    pub fn trim(&mut self) {
        for (own, budget) in BUDGETS.into_iter().enumerate() {
            if self.weights[own] > budget {
                let clusters = self.clusters.iter().filter(|(_, cluster)| pool(cluster) == own);
                let mut by_age: Vec<_> = clusters.map(|(key, cluster)| (cluster.last_seen, *key)).collect();
                by_age.sort_unstable_by(|a, b| b.cmp(a));
                while let Some((_, key)) = by_age.pop().filter(|_| self.weights[own] > budget / 8 * 7) {
                    self.forget(key);
                }
            }
        }
    }

    fn forget(&mut self, key: Key) -> Option<Box<Cluster>> {
        let cluster = self.clusters.remove(&key)?;
        self.index.remove(key);
        self.weights[pool(&cluster)] -= weight(&cluster);
        Some(cluster)
    }

    fn features(&self, project: &Project, text: &[u8]) -> Features {
        Features::of(text, crc32fast::hash(project.as_bytes()))
    }
}

fn pool(cluster: &Cluster) -> usize {
    usize::from(cluster.standing != Standing::New)
}

fn weight(cluster: &Cluster) -> usize {
    let values = cluster
        .examples
        .iter()
        .flat_map(|example| &example.values)
        .map(|value| value.len() + size_of::<String>());
    let own = [
        cluster.pattern.as_ref().map(|pattern| pattern.bytes().len()),
        cluster.parameters.as_ref().map(String::len),
    ];
    OVERHEAD_BYTES + own.into_iter().flatten().chain(values).sum::<usize>()
}
