//! Works out the clusters near a new sample again, from all their samples. So an early guess does not last: a template has
//! only the variables that its present calls need. No I/O.

use std::cmp::Reverse;

use indexmap::{IndexMap, IndexSet};
use uuid::Uuid;

use super::cache::{ClusterCache, ClusterId};
use super::seen_call::is_lone_question;
use crate::domain::cluster::{Cluster, ClusterStatus, Example};
use crate::domain::pattern::{
    CallText, Cue, Opening, Sample, common_opening, conversation_count, partition, shared_size, slots,
};
use crate::domain::prompt::fingerprint;

/// Up to this many, all of a cluster's samples are used. Of a larger cluster, half as many are.
pub const MAX_SAMPLES: u32 = 32;
pub const MAX_EXAMPLES: usize = 3;
/// How many clusters are compared with a new sample, and how many of those are regrouped with it.
const MAX_TRIED: usize = 10;
const MAX_CLUSTERS: usize = 6;
/// A cluster with this many samples is regrouped only with a sample that it matches, or is among the nearest to.
const SETTLED_SAMPLES: u32 = 4;
/// With this many samples of its own, a cluster that has been divided forgets its old template.
const ENOUGH_SAMPLES: usize = 8;

pub struct Regrouping<'a> {
    pub cache: &'a mut ClusterCache,
    pub merged: &'a mut Vec<Cluster>,
    pub keeps_examples: bool,
    /// The sample, and the fingerprint of its call.
    pub key: ClusterId,
    pub fingerprint: &'a str,
}

/// A sample, or a cluster whose template stands in for the samples that are not at hand.
#[derive(Clone, Copy)]
struct Member {
    key: ClusterId,
    /// The cluster that it is in now. None for a sample that is in none.
    cluster: Option<ClusterId>,
}

/// What a group of members is to become.
struct Plan {
    samples: Vec<ClusterId>,
    /// The clusters that go on as this one. The first keeps its fingerprint.
    clusters: Vec<ClusterId>,
    template: Opening,
    status: ClusterStatus,
}

impl Regrouping<'_> {
    /// Returns the size of the samples, as a measure of the work.
    pub fn run(mut self) -> usize {
        let members = self.members();
        let samples = Vec::from_iter(members.iter().filter_map(|member| self.sample(member.key)));
        let (groups, bytes) =
            (partition(&samples), samples.iter().map(|sample| sample.text.size() + 100).sum());
        let clusters = IndexSet::<_>::from_iter(members.iter().filter_map(|member| member.cluster));
        let heirs = Vec::from_iter(
            clusters.into_iter().map(|cluster| (cluster, self.heir(cluster, &members, &groups))),
        );
        let plan = |(index, group): (usize, &Vec<usize>)| {
            let clusters = heirs.iter().filter(|(_, heir)| *heir == index).map(|(cluster, _)| *cluster);
            self.plan(&members, group, clusters.collect())
        };
        for plan in Vec::from_iter(groups.iter().enumerate().map(plan)) {
            self.apply(plan);
        }
        bytes
    }

    fn sample(&self, key: ClusterId) -> Option<Sample<'_>> {
        let cluster = self.cache.get(key).filter(|cluster| cluster.is_open())?;
        let count = if cluster.status == ClusterStatus::Proven { 2 } else { cluster.conversations };
        Some(Sample { text: cluster.pattern.as_ref()?, toolset: &cluster.toolset, count })
    }

    /// The cluster that `key` is in, or `key` itself. None if that takes no more samples.
    fn top(&self, key: ClusterId) -> Option<ClusterId> {
        let top = self.cache.parent_of(self.cache.get(key)?).unwrap_or(key);
        self.cache.get(top).is_some_and(Cluster::is_open).then_some(top)
    }

    /// The related clusters, each with those of its samples that are most like the new one.
    fn neighbours(&self) -> IndexMap<ClusterId, IndexSet<ClusterId>> {
        let (Some(current), Some(new), Some(Cluster { project, .. })) =
            (self.top(self.key), self.sample(self.key), self.cache.get(self.key))
        else {
            return IndexMap::new();
        };
        let text = &CallText::new(new.text.clone(), new.toolset.clone());
        let is_settled =
            |key: ClusterId| self.cache.get(key).is_some_and(|cluster| cluster.children >= SETTLED_SAMPLES);
        let matches =
            |key: ClusterId| self.sample(key).is_some_and(|cluster| cluster.text.values(new.text).is_some());
        let mut hits = self.cache.similar(project, text);
        hits.retain(|hit| hit.found > 1 || hit.has_all_features());
        hits.sort_by_key(|hit| !hit.has_all_features());
        let named = [
            Some(self.cache.key(project, self.fingerprint)),
            self.cache.with_toolset(project, &text.toolset),
        ];
        let mut near = IndexMap::from([(current, IndexSet::from([self.key]))]);
        for key in named.into_iter().flatten().chain(hits.iter().map(|hit| hit.key)).take(Sample::MAX) {
            if let Some(top) = self.top(key).filter(|_| self.sample(key).is_some()) {
                near.entry(top).or_default().extend((key != top).then_some(key));
            }
        }
        let has_home = current != self.key && is_settled(current);
        let others = near
            .iter()
            .skip(1)
            .filter(|(top, _)| !has_home || !is_settled(**top) || matches(**top))
            .take(MAX_TRIED);
        let sizes = others.filter_map(|(top, samples)| {
            let nearest = samples.first().filter(|_| !is_settled(*top)).and_then(|key| self.sample(*key));
            Some((*top, shared_size([nearest.or_else(|| self.sample(*top))?, new])?))
        });
        let mut related = Vec::from_iter(sizes);
        related.sort_by_key(|(_, size)| Reverse(*size));
        let is_wanted =
            |(rank, (top, _)): &(usize, (ClusterId, usize))| *rank < 2 || !is_settled(*top) || matches(*top);
        let chosen =
            related.into_iter().enumerate().filter(is_wanted).map(|(_, (top, _))| top).take(MAX_CLUSTERS - 1);
        [current].into_iter().chain(chosen).filter_map(|top| near.swap_remove_entry(&top)).collect()
    }

    /// The oldest comes first.
    fn members(&self) -> Vec<Member> {
        let mut members = Vec::new();
        for (top, mut keys) in self.neighbours() {
            let Some(cluster) = self.cache.get(top) else { continue };
            if cluster.is_sample() {
                members.extend((members.len() < Sample::MAX).then_some(Member { key: top, cluster: None }));
                continue;
            }
            let limit = if cluster.children > MAX_SAMPLES { MAX_SAMPLES / 2 } else { MAX_SAMPLES } as usize;
            keys.truncate(limit / 2);
            let mut others = self.cache.children_of(top).filter(|key| self.sample(*key).is_some());
            while let Some(key) = others.next().filter(|_| keys.len() < limit) {
                keys.insert(key);
            }
            if keys.len() < cluster.children as usize && cluster.pattern.is_some() {
                keys.insert(top);
            }
            if members.len() + keys.len() <= Sample::MAX {
                members.extend(keys.into_iter().map(|key| Member { key, cluster: Some(top) }));
            }
        }
        let age = |key| {
            self.cache.get(key).map(|cluster| (cluster.is_sample(), cluster.first_seen, cluster.first_call))
        };
        members.sort_by_key(|member| age(member.key));
        members
    }

    /// The group in which a cluster goes on. Calls that are under no sample cannot move, so they must stay with the most
    /// calls like them. Otherwise it follows its first call, whose fingerprint it may have.
    fn heir(&self, cluster: ClusterId, members: &[Member], groups: &[Vec<usize>]) -> usize {
        let is_own = |index: &usize| members[*index].cluster == Some(cluster);
        let first = (0..members.len()).find(is_own).unwrap_or(0);
        let is_movable = self.cache.get(cluster).is_some_and(|cluster| cluster.first_call.is_some());
        let rank = |group: &Vec<usize>| match is_movable || members[first].key == cluster {
            true => (usize::from(group.contains(&first)), false),
            false => (group.iter().filter(|index| is_own(index)).count(), group.contains(&first)),
        };
        (0..groups.len()).max_by_key(|index| rank(&groups[*index])).unwrap_or(0)
    }

    fn plan(&self, members: &[Member], group: &[usize], mut clusters: Vec<ClusterId>) -> Plan {
        clusters.sort_by_key(|key| {
            self.cache
                .get(*key)
                .map(|cluster| (cluster.first_call.is_some(), cluster.first_seen, cluster.first_call))
        });
        let keys = Vec::from_iter(group.iter().map(|index| members[*index].key));
        let samples = Vec::from_iter(keys.iter().copied().filter(|key| !clusters.contains(key)));
        let has_lost = |cluster: &ClusterId| {
            members
                .iter()
                .enumerate()
                .any(|(index, member)| member.cluster == Some(*cluster) && !group.contains(&index))
        };
        let is_outdated =
            |key: &ClusterId| samples.len() >= ENOUGH_SAMPLES && clusters.contains(key) && has_lost(key);
        let evidence =
            Vec::from_iter(keys.iter().filter(|key| !is_outdated(key)).filter_map(|key| self.sample(*key)));
        let (texts, conversations) =
            (Vec::from_iter(evidence.iter().map(|sample| sample.text)), conversation_count(&evidence));
        let template = with_latest_spacing(common_opening(&texts, conversations), &texts);
        // Two texts may share a passage by coincidence, so such a template is not listed until a third matches it.
        let has_passage = |text: &&Opening| {
            let slots = slots(&template, text).unwrap_or_default().into_iter();
            slots
                .filter(|(slot, _)| slot.is_in_first_turn)
                .any(|(slot, value)| slot.holds_passage(value) && slot.cue() == Cue::None)
        };
        let is_proven =
            conversations > 2 && texts.len() > 2 || conversations > 1 && !texts.iter().any(has_passage);
        Plan {
            samples,
            clusters,
            template,
            status: if is_proven { ClusterStatus::Proven } else { ClusterStatus::New },
        }
    }

    fn apply(&mut self, Plan { samples, clusters, template, status }: Plan) {
        let newest = samples.last().and_then(|key| self.cache.get(*key));
        let is_alone = |sample: &Cluster| {
            samples.len() == 1
                && sample.pattern.as_ref().is_some_and(|text| is_lone_question(text, &sample.toolset))
        };
        let mut cluster = match (clusters.first().and_then(|key| self.cache.get(*key)), newest) {
            (Some(cluster), _) => cluster.clone(),
            (None, Some(sample)) if is_alone(sample) => return self.move_under(samples[0], None),
            (None, Some(sample)) => self.new_cluster(sample, &samples),
            (None, None) => return,
        };
        let is_changed = cluster.pattern.as_ref() != Some(&template)
            || cluster.status != status
            || samples.contains(&self.key);
        let key = self.cache.key(&cluster.project, &cluster.fingerprint);
        if is_changed {
            cluster.examples = self.examples(&template, samples.iter().rev().chain(&clusters));
            if let Some(newest) = newest {
                (cluster.prompt_hash, cluster.author) = (newest.prompt_hash.clone(), newest.author);
                let mut newest_first = samples.iter().rev().filter_map(|key| self.cache.get(*key));
                let with_tools = newest_first.find(|sample| !sample.toolset.is_empty()).unwrap_or(newest);
                (cluster.parameters, cluster.toolset) =
                    (with_tools.parameters.clone(), with_tools.toolset.clone());
                (cluster.endpoint, cluster.last_seen) =
                    (newest.endpoint.clone(), cluster.last_seen.max(newest.last_seen));
                cluster.sampled_at = cluster.sampled_at.max(newest.sampled_at);
            }
            self.merged.retain(|merged| {
                (&merged.project, &merged.fingerprint) != (&cluster.project, &cluster.fingerprint)
            });
            self.cache.add(Cluster { pattern: Some(template), status, ..cluster });
        }
        samples.into_iter().for_each(|sample| self.move_under(sample, Some(key)));
        if clusters.is_empty() {
            // It was indexed as a sample, since it had none of its own.
            self.cache.update(key, |_| {});
        }
        clusters.into_iter().skip(1).for_each(|other| self.merge(other, key));
    }

    /// A cluster has the fingerprint of the call that it starts with, unless that is in use.
    fn new_cluster(&self, newest: &Cluster, samples: &[ClusterId]) -> Cluster {
        let holder = self.cache.get(self.cache.key(&newest.project, self.fingerprint));
        let is_free =
            holder.is_none_or(|holder| holder.status == ClusterStatus::Merged && holder.first_call.is_some());
        let name = match is_free && samples.contains(&self.key) {
            true => self.fingerprint.to_owned(),
            false => format!("{:016x}", Uuid::new_v4().as_u64_pair().1),
        };
        let first_seen =
            samples.iter().filter_map(|key| Some(self.cache.get(*key)?.first_seen)).min().unwrap_or_default();
        Cluster {
            fingerprint: name,
            parent: None,
            pattern: None,
            first_call: Some(newest.first_call.unwrap_or_default()),
            first_seen,
            ..newest.clone()
        }
    }

    fn examples<'a>(&self, template: &Opening, sources: impl Iterator<Item = &'a ClusterId>) -> Vec<Example> {
        let sources = sources
            .filter(|_| self.keeps_examples && template.has_gaps())
            .filter_map(|key| self.cache.get(*key));
        let mut examples: Vec<Example> = Vec::new();
        for example in sources.flat_map(|source| source.examples_for(template)).take(4 * MAX_EXAMPLES) {
            examples.extend(examples.iter().all(|known| known.values != example.values).then_some(example));
        }
        examples.truncate(MAX_EXAMPLES);
        examples
    }

    fn move_under(&mut self, key: ClusterId, parent: Option<ClusterId>) {
        let Some((old, is_sample)) =
            self.cache.get(key).map(|child| (self.cache.parent_of(child), child.is_sample()))
        else {
            return;
        };
        if old != parent {
            let count = u32::from(is_sample);
            old.into_iter().for_each(|old| {
                self.cache.update_counts(old, |old| old.children = old.children.saturating_sub(count))
            });
            parent
                .into_iter()
                .for_each(|parent| self.cache.update_counts(parent, |parent| parent.children += count));
            let name =
                parent.and_then(|parent| self.cache.get(parent)).map(|parent| parent.fingerprint.clone());
            self.cache.update(key, |cluster| cluster.parent = name);
        }
    }

    fn merge(&mut self, key: ClusterId, survivor: ClusterId) {
        Vec::from_iter(self.cache.children_of(key))
            .into_iter()
            .for_each(|child| self.move_under(child, Some(survivor)));
        let (Some(old), Some(name)) = (
            self.cache.get(key).cloned(),
            self.cache.get(survivor).map(|survivor| survivor.fingerprint.clone()),
        ) else {
            return;
        };
        self.cache.update_counts(survivor, |survivor| {
            survivor.children += old.children;
            survivor.first_call = old.first_call.and(survivor.first_call);
        });
        let first_call = old.first_call.filter(|_| old.children == 0);
        let merged = Cluster {
            status: ClusterStatus::Merged,
            parent: Some(name),
            children: 0,
            pattern: None,
            examples: Vec::new(),
            first_call,
            ..old
        };
        self.merged.push(merged.clone());
        self.cache.add(merged);
    }
}

/// Texts that differ only in white space have one fingerprint, and the latest is the one to register.
fn with_latest_spacing(template: Opening, texts: &[&Opening]) -> Opening {
    let folded = |text: &Opening| {
        text.0.first().map(|turn| fingerprint(&String::from_utf8_lossy(turn.text.bytes()), None))
    };
    let is_spacing = || texts.windows(2).all(|pair| folded(pair[0]) == folded(pair[1]));
    match texts.last().and_then(|latest| latest.0.first()) {
        Some(latest) if template.as_text().is_some_and(|text| text.has_gaps()) && is_spacing() => {
            Opening(vec![latest.clone()])
        }
        _ => template,
    }
}
