//! Puts each call in a cluster. Most calls match a template and change nothing. A call that may teach something becomes a
//! sample, and the clusters near it are worked out again. No I/O.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use uuid::Uuid;

use super::cache::{ClusterCache, ClusterId};
use super::regroup::{MAX_EXAMPLES, MAX_SAMPLES, Regrouping};
use super::seen_call::SeenCall;
use crate::domain::cluster::{Cluster, ClusterStatus, Example};
use crate::domain::pattern::{Cue, Opening, Slot, slots};
use crate::util::recent::RecentMap;
use crate::util::time::{HOUR_MS, Time};
use crate::wire::turns::Role;

/// Every call is a sample until its cluster has this many.
const MIN_SAMPLES: u32 = 4;
/// A cluster with this many samples takes a passage of instructions as a sample only when it recurs.
const MANY_CHILDREN: u32 = 500;
/// A cluster with this many samples takes no others.
const MAX_CHILDREN: u32 = 8000;
/// More conversations than this add nothing to a sample's weight.
const MAX_CONVERSATIONS: u32 = 8;
/// Shorter values say nothing about which prompt a call is.
const MIN_TELLING_BYTES: usize = 20;
const MAX_EXAMPLE_BYTES: usize = 64 << 10;
const MAX_BACKLOG: usize = 20_000;
const REMEMBERED_EDGES: usize = 100_000;

pub struct Learner {
    pub cache: ClusterCache,
    keeps_examples: bool,
    /// Clusters that were merged into others. The database must move their children too.
    pub merged: Vec<Cluster>,
    /// For the start or the end of a long value: a hash of the last source that had it, and how many values have.
    edges: RecentMap<(u32, u32)>,
    /// The samples that have yet to be regrouped, each with its call's fingerprint.
    pub backlog: VecDeque<(ClusterId, String)>,
}

enum Place {
    /// The call counts under this cluster or sample.
    Known(ClusterId),
    /// The call needs a sample. It may match a cluster.
    New(Option<ClusterId>),
}

impl Learner {
    pub fn new(keeps_examples: bool) -> Self {
        let edges = RecentMap::new(REMEMBERED_EDGES);
        Self {
            cache: ClusterCache::default(),
            keeps_examples,
            merged: Vec::new(),
            edges,
            backlog: VecDeque::new(),
        }
    }

    /// Returns the cluster's fingerprint if the call changes nothing about the cluster.
    pub fn lookup(&mut self, seen: SeenCall<'_>) -> Option<String> {
        let Place::Known(key) = self.find(seen) else { return None };
        let name =
            self.cache.get(key).filter(|cluster| !self.would_change(cluster, seen))?.fingerprint.clone();
        self.cache.touch(key, seen.call.started_at());
        Some(name)
    }

    /// Returns the cluster's fingerprint. A new sample joins the backlog.
    pub fn learn(&mut self, seen: SeenCall<'_>) -> String {
        let (key, is_news) = match self.find(seen) {
            Place::Known(key) => (key, self.join(key, seen)),
            Place::New(parent) => {
                let name =
                    parent.and_then(|parent| self.cache.get(parent)).map(|parent| parent.fingerprint.clone());
                parent
                    .into_iter()
                    .for_each(|parent| self.cache.update_counts(parent, |parent| parent.children += 1));
                (self.cache.add(Cluster { parent: name, ..seen.to_sample() }), true)
            }
        };
        if is_news && self.backlog.len() < MAX_BACKLOG {
            self.backlog.push_back((key, seen.fingerprint.to_owned()));
        }
        self.cache.get(key).map_or(seen.name, |cluster| &cluster.fingerprint).to_owned()
    }

    /// Works through the backlog while `has_time` allows. `bytes` counts the text that has been compared.
    pub fn regroup(&mut self, bytes: &mut usize, has_time: impl Fn(usize) -> bool) {
        while let Some((key, fingerprint)) = self.backlog.pop_front_if(|_| has_time(*bytes)) {
            let (cache, merged) = (&mut self.cache, &mut self.merged);
            *bytes += Regrouping {
                cache,
                merged,
                keeps_examples: self.keeps_examples,
                key,
                fingerprint: &fingerprint,
            }
            .run();
        }
    }

    /// The sample with exactly this opening, or else the most specific cluster that matches it.
    fn find(&mut self, seen: SeenCall<'_>) -> Place {
        let (project, text) = (&seen.call.project, seen.text);
        let exact = self.cache.key(project, seen.name);
        if let Some(cluster) = self.cache.get(exact) {
            let survivor = self.cache.parent_of(cluster).filter(|survivor| {
                cluster.status == ClusterStatus::Merged && self.cache.get(*survivor).is_some()
            });
            return Place::Known(survivor.unwrap_or(exact));
        }
        let by_toolset = self.cache.with_toolset(project, &text.toolset);
        let keys = self.cache.candidates(project, text).into_iter().chain(by_toolset);
        let matching = keys.filter_map(|key| {
            let cluster = self.cache.get(key).filter(|cluster| !cluster.is_sample())?;
            let template = cluster.pattern.as_ref()?;
            let slots = slots(template, &text.opening)?;
            cluster.toolset.is_compatible(&text.toolset, template.size()).then_some((
                key,
                cluster.children,
                template,
                slots,
            ))
        });
        let Some((key, samples, template, slots)) = matching.max_by_key(|(.., template, _)| template.size())
        else {
            // Its text may differ only in white space, or the cluster's text may have expired.
            let named = self.cache.key(project, seen.fingerprint);
            let is_same = |cluster: &Cluster| {
                let is_one_text =
                    |template: &Opening| template.as_text().is_some_and(|text| !text.has_gaps());
                cluster.is_open()
                    && cluster.parent.is_none()
                    && cluster.toolset == text.toolset
                    && cluster
                        .pattern
                        .as_ref()
                        .is_none_or(|template| is_one_text(template) && !cluster.is_sample())
            };
            return match self.cache.get(named).filter(|cluster| is_same(cluster)) {
                Some(cluster) if cluster.children >= MAX_CHILDREN => Place::Known(named),
                cluster => Place::New(cluster.map(|_| named)),
            };
        };
        let is_sample = may_teach(&mut self.edges, key, samples, seen.call.id, template, &slots);
        if is_sample { Place::New(Some(key)) } else { Place::Known(key) }
    }

    fn would_change(&self, cluster: &Cluster, seen: SeenCall<'_>) -> bool {
        let lacks_example = || {
            self.keeps_examples && cluster.examples.len() < MAX_EXAMPLES && example(cluster, seen).is_some()
        };
        needs_text(cluster, seen)
            || cluster.is_open() && is_stale(cluster, seen)
            || is_new_conversation(cluster, seen)
            || cluster.is_open() && !cluster.is_sample() && (cluster.first_call.is_some() || lacks_example())
    }

    /// Counts the call under a cluster or a sample. Returns whether that is new evidence.
    fn join(&mut self, key: ClusterId, seen: SeenCall<'_>) -> bool {
        let Some(cluster) = self.cache.get(key).filter(|cluster| self.would_change(cluster, seen)) else {
            return false;
        };
        let (needs_text, is_new_conversation) =
            (needs_text(cluster, seen), is_new_conversation(cluster, seen));
        let (is_sample, parent) = (cluster.is_sample(), self.cache.parent_of(cluster));
        self.refresh(key, seen, |cluster| {
            cluster.conversations += u32::from(is_new_conversation);
            cluster.first_call.take_if(|_| !is_sample);
            if needs_text {
                cluster.pattern = Some(seen.text.opening.clone());
                cluster.prompt_hash = seen.call.prompt_hash.clone().unwrap_or_default();
            }
        });
        parent.into_iter().for_each(|parent| self.refresh(parent, seen, |_| {}));
        is_sample && (needs_text || is_new_conversation)
    }

    /// Applies `change`, and saves the call's example values and parameters.
    fn refresh(&mut self, key: ClusterId, seen: SeenCall<'_>, change: impl FnOnce(&mut Cluster)) {
        let (keeps_examples, at) = (self.keeps_examples, seen.call.started_at());
        self.cache.update(key, |cluster| {
            change(cluster);
            let is_due = cluster.examples.len() < MAX_EXAMPLES || is_stale(cluster, seen);
            if let Some(example) = example(cluster, seen).filter(|_| keeps_examples && is_due) {
                cluster.examples.insert(0, example);
                cluster.examples.truncate(MAX_EXAMPLES);
            }
            (cluster.last_seen, cluster.sampled_at) = (cluster.last_seen.max(at), cluster.sampled_at.max(at));
            (cluster.parameters, cluster.toolset) =
                (seen.unlinked.parameters.clone(), seen.text.toolset.clone());
            cluster.endpoint = Some(seen.call.endpoint.clone());
        });
    }
}

/// Whether a call that matches a template may yet belong to another prompt.
fn may_teach(
    edges: &mut RecentMap<(u32, u32)>,
    key: ClusterId,
    samples: u32,
    call: Uuid,
    template: &Opening,
    slots: &[(Slot<'_>, &[u8])],
) -> bool {
    let mut telling = slots.iter().filter(|(_, value)| value.len() >= MIN_TELLING_BYTES);
    if samples < MAX_SAMPLES {
        let wordings = || slots.iter().filter(|(slot, value)| slot.holds_wording(value)).count();
        return samples < MIN_SAMPLES
            || telling.any(|(_, value)| value.contains(&b' ') || !value.is_ascii())
            || wordings() > 1;
    }
    telling.filter(|(slot, value)| slot.is_whole_turn() || slot.holds_passage(value)).any(|(slot, value)| {
        // Such a passage may be all that tells two prompts with one preamble apart.
        let is_in_instructions = slot.is_in_first_turn && (slot.role == Role::System || template.size() > 0);
        match slot.cue() {
            Cue::None if is_in_instructions => {
                shares_an_edge(edges, key, value, call.as_bytes(), 2) || samples < MANY_CHILDREN
            }
            Cue::Data => false,
            _ => samples < MAX_CHILDREN && shares_an_edge(edges, key, value, value, 3),
        }
    })
}

/// Whether `least` values have lately come to start or end as this one does, which is how a new template shows. A value
/// with the same `source` as the last one does not count again.
fn shares_an_edge(
    edges: &mut RecentMap<(u32, u32)>,
    key: ClusterId,
    value: &[u8],
    source: &[u8],
    least: u32,
) -> bool {
    let (hasher, mut is_shared) = (FixedState::default(), false);
    let hash = hasher.hash_one(source) as u32;
    for edge in [&value[..MIN_TELLING_BYTES], &value[value.len() - MIN_TELLING_BYTES..]] {
        let edge = hasher.hash_one((key, edge));
        let count = edges.get(edge).map_or(1, |(last, count)| count.saturating_add((last != hash).into()));
        edges.insert(edge, (hash, count));
        is_shared |= (least..=2 * MAX_CONVERSATIONS).contains(&count);
    }
    is_shared
}

/// A conversation resends its text on every turn, with more messages each time.
fn is_new_conversation(sample: &Cluster, seen: SeenCall<'_>) -> bool {
    sample.is_sample()
        && sample.conversations < MAX_CONVERSATIONS
        && seen.unlinked.turns == sample.turns
        && sample.first_call != Some(seen.call.id)
}

/// Fingerprints ignore white space but linking does not, so a lone question keeps its latest text.
fn needs_text(cluster: &Cluster, seen: SeenCall<'_>) -> bool {
    cluster.children == 0
        && cluster.status != ClusterStatus::Merged
        && cluster
            .pattern
            .as_ref()
            .map_or(cluster.is_open(), |pattern| !pattern.has_gaps() && *pattern != seen.text.opening)
}

/// An active cluster is saved every hour, which refreshes its examples and parameters.
fn is_stale(cluster: &Cluster, seen: SeenCall<'_>) -> bool {
    seen.call.started_at() > Time(cluster.sampled_at.0 + HOUR_MS)
}

/// None if the example is a duplicate or too large.
fn example(cluster: &Cluster, seen: SeenCall<'_>) -> Option<Example> {
    let template = cluster.pattern.as_ref().filter(|template| template.has_gaps())?;
    let is_small =
        cluster.examples.is_empty() || seen.text.opening.size() <= template.size() + MAX_EXAMPLE_BYTES;
    let example = is_small.then(|| Example::of(template, &seen.text.opening, seen.call.started_at()))??;
    cluster.examples.iter().all(|known| known.values != example.values).then_some(example)
}
