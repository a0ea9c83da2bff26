//! Puts each text in a cluster, widening and merging clusters as it goes. It does no I/O.
//!
//! Two texts that share a passage and differ by another may be one template with a long value, or two prompts
//! with one preamble. Only time tells, since a prompt comes again and a value does not. So each such text gets a
//! cluster of its own under a shared parent, counts as the parent's, and leaves if it comes again.

use super::known::{Key, Known};
use crate::call::{Call, Sighting};
use crate::pattern::{Fit, Pattern, compare};
use crate::prompt::fingerprint;
use crate::store::{Cluster, Example, Standing};
use crate::time::{HOUR_MS, Time};

/// How many of the nearest clusters a text is aligned with.
const CANDIDATES: usize = 4;
/// With this many children that never came again, a parent takes long values as its own.
const MAX_CHILDREN: u32 = 8000;
/// A proven cluster is preferred to another unless that has this many more bytes in common.
const HEAD_START: usize = 40;
const MAX_EXAMPLES: usize = 3;
const MAX_EXAMPLE_BYTES: usize = 64 << 10;

/// An unregistered call's text.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    pub call: &'a Call,
    pub sighting: &'a Sighting,
    pub fingerprint: &'a str,
    pub text: &'a [u8],
}

#[derive(Default)]
pub struct Learner {
    pub known: Known,
    pub keeps_examples: bool,
    /// Each cluster that was merged away, for the database to pass its children on.
    pub merged: Vec<Cluster>,
}

impl Learner {
    /// The cluster's fingerprint, where the text teaches nothing new.
    pub fn recognise(&mut self, seen: Seen<'_>) -> Option<String> {
        let key = self.find(seen)?;
        let name = self.known.get(key).filter(|cluster| !self.has_news(cluster, seen))?.fingerprint.clone();
        self.known.touch(key, seen.call.started_at());
        Some(name)
    }

    /// Gives the cluster's fingerprint. Without `may_align`, a text that fits nothing starts a cluster.
    pub fn learn(&mut self, seen: Seen<'_>, may_align: bool) -> String {
        let key = match self.find(seen) {
            Some(key) => self.join(key, seen),
            None => match may_align.then(|| self.nearest(seen)).flatten() {
                Some((key, Fit::Close, common)) => {
                    self.widen(key, common);
                    self.join(key, seen);
                    self.gather(key);
                    key
                }
                Some((key, Fit::Inside, common)) => {
                    let has_widened = self.widen(key, common);
                    let child = self.shelter(key, seen);
                    if has_widened {
                        self.gather(key);
                    }
                    child
                }
                Some((key, Fit::Loose, common)) => self.found_family(key, common, seen),
                None => self.known.add(cluster_of(seen)),
            },
        };
        self.known.get(key).map_or(seen.fingerprint, |cluster| &cluster.fingerprint).to_owned()
    }

    /// The cluster that has the very text, or else the most specific one that plainly fits it.
    fn find(&self, seen: Seen<'_>) -> Option<Key> {
        let own = self.known.key(&seen.call.project, seen.fingerprint);
        if let Some(cluster) = self.known.get(own) {
            let heir = self
                .known
                .parent_of(cluster)
                .filter(|heir| cluster.standing == Standing::Merged && self.known.get(*heir).is_some());
            return heir.or(Some(own));
        }
        let near = self.known.near(&seen.call.project, seen.text).filter(|(.., may_fit)| *may_fit);
        let fitting = near
            .filter_map(|(key, cluster, _)| Some((key, cluster, cluster.pattern.as_ref()?.fit(seen.text)?)));
        let (key, cluster, fit) =
            fitting.max_by_key(|(_, cluster, _)| cluster.pattern.as_ref().map(Pattern::size))?;
        // One text in sixteen is still compared with a full parent's children, so that they can leave.
        (fit == Fit::Close || cluster.children >= MAX_CHILDREN && !seen.fingerprint.starts_with('0'))
            .then_some(key)
    }

    fn nearest(&self, seen: Seen<'_>) -> Option<(Key, Fit, Pattern)> {
        let mut keys = Vec::new();
        for (rank, (key, cluster, may_fit)) in self.known.near(&seen.call.project, seen.text).enumerate() {
            if rank < CANDIDATES
                || may_fit && cluster.standing == Standing::Proven && keys.len() < 4 * CANDIDATES
            {
                keys.extend(self.known.parent_of(cluster).into_iter().chain([key]));
            }
        }
        keys.sort_unstable();
        keys.dedup();
        let compared = keys.into_iter().filter_map(|key| {
            let cluster = self.known.get(key).filter(|cluster| cluster.is_open())?;
            let (fit, common) = compare(cluster.pattern.as_ref()?, seen.text)?;
            let (fit, head_start) = match (cluster.standing, fit) {
                (Standing::Proven, Fit::Loose) => return None,
                (Standing::Proven, _) => (fit, HEAD_START),
                (_, Fit::Close) => (fit, 0),
                _ if self.shares_only_a_part_of_a_value(cluster, &common, seen) => return None,
                _ => (Fit::Loose, 0),
            };
            Some(((fit == Fit::Close, common.size() + head_start, &cluster.fingerprint), (key, fit, common)))
        });
        compared.max_by_key(|(rank, _)| *rank).map(|(_, found)| found)
    }

    /// Two values may quote the same page. A prompt's own text would not leave more long values than its parent has.
    fn shares_only_a_part_of_a_value(&self, child: &Cluster, common: &Pattern, seen: Seen<'_>) -> bool {
        let parent = self.known.parent_of(child).and_then(|parent| self.known.get(parent)?.pattern.as_ref());
        let texts = [Some(seen.text), child.pattern.as_ref().map(Pattern::bytes)].into_iter().flatten();
        parent.is_some_and(|parent| {
            texts
                .into_iter()
                .any(|text| parent.passages(text).is_some_and(|own| common.passages(text) > Some(own)))
        })
    }

    fn has_news(&self, cluster: &Cluster, seen: Seen<'_>) -> bool {
        let lacks_example = || {
            self.keeps_examples && cluster.examples.len() < MAX_EXAMPLES && example(cluster, seen).is_some()
        };
        is_respaced(cluster, seen)
            || cluster.is_open()
                && (cluster.pattern.is_none()
                    || is_proof(cluster, seen)
                    || confirms(cluster, seen)
                    || is_stale(cluster, seen)
                    || lacks_example())
    }

    fn join(&mut self, key: Key, seen: Seen<'_>) -> Key {
        let Some(cluster) = self.known.get(key).filter(|cluster| self.has_news(cluster, seen)) else {
            return key;
        };
        let is_proof = is_proof(cluster, seen);
        if is_proof {
            self.move_under(key, None);
        }
        self.note(key, seen, |cluster| {
            cluster.standing = if is_proof { Standing::Proven } else { cluster.standing }
        });
        key
    }

    /// Makes `change`, and keeps what the call has to show.
    fn note(&mut self, key: Key, seen: Seen<'_>, change: impl FnOnce(&mut Cluster)) {
        let (keeps_examples, at) = (self.keeps_examples, seen.call.started_at());
        self.known.change(key, |cluster| {
            change(cluster);
            if confirms(cluster, seen) {
                cluster.first_call = None;
            }
            if cluster.pattern.is_none() || is_respaced(cluster, seen) {
                (cluster.pattern, cluster.prompt_hash) =
                    (Some(Pattern::new(seen.text)), seen.call.prompt_hash.clone().unwrap_or_default());
                cluster.examples.clear();
            }
            let is_due = cluster.examples.len() < MAX_EXAMPLES || is_stale(cluster, seen);
            if let Some(example) = example(cluster, seen).filter(|_| keeps_examples && is_due) {
                cluster.examples.insert(0, example);
                cluster.examples.truncate(MAX_EXAMPLES);
            }
            (cluster.last_seen, cluster.noted_at) = (cluster.last_seen.max(at), cluster.noted_at.max(at));
            cluster.parameters.clone_from(&seen.sighting.parameters);
        });
    }

    /// `common` must fit all that the cluster's pattern does. Says whether it is any wider.
    fn widen(&mut self, key: Key, common: Pattern) -> bool {
        let is_wider = self.known.get(key).is_some_and(|cluster| cluster.pattern.as_ref() != Some(&common));
        if is_wider {
            let keeps_examples = self.keeps_examples;
            self.known.change(key, |cluster| {
                cluster.examples = if keeps_examples { cluster.examples_under(&common) } else { Vec::new() };
                cluster.pattern = Some(common);
            });
        }
        is_wider
    }

    fn shelter(&mut self, parent: Key, seen: Seen<'_>) -> Key {
        if self.known.get(parent).is_none_or(|parent| parent.children >= MAX_CHILDREN) {
            return self.join(parent, seen);
        }
        self.note(parent, seen, |_| {});
        let key = self.known.add(cluster_of(seen));
        self.move_under(key, Some(parent));
        key
    }

    fn found_family(&mut self, first: Key, common: Pattern, seen: Seen<'_>) -> Key {
        let name = fingerprint(&String::from_utf8_lossy(common.bytes()));
        let parent = self.known.key(&seen.call.project, &name);
        match self.known.get(parent) {
            Some(known) if known.standing == Standing::Proven && known.pattern.is_some() => {}
            Some(known) if known.pattern.is_some() || !known.is_open() => {
                return self.known.add(cluster_of(seen));
            }
            _ => {
                let examples = self
                    .known
                    .get(first)
                    .filter(|_| self.keeps_examples)
                    .map(|first| first.examples_under(&common));
                let family = Cluster {
                    fingerprint: name,
                    standing: Standing::Proven,
                    pattern: Some(common),
                    examples: examples.unwrap_or_default(),
                    ..cluster_of(seen)
                };
                self.known.add(family);
            }
        }
        self.move_under(first, Some(parent));
        let key = self.shelter(parent, seen);
        self.gather(parent);
        key
    }

    fn move_under(&mut self, key: Key, parent: Option<Key>) {
        let old = self
            .known
            .get(key)
            .filter(|own| own.standing == Standing::New)
            .and_then(|own| self.known.parent_of(own));
        if old != parent {
            old.into_iter()
                .for_each(|old| self.known.change(old, |old| old.children = old.children.saturating_sub(1)));
            parent.into_iter().for_each(|parent| self.known.change(parent, |parent| parent.children += 1));
            let name =
                parent.and_then(|parent| self.known.get(parent)).map(|parent| parent.fingerprint.clone());
            self.known.change(key, |cluster| cluster.parent = name);
        }
    }

    /// Takes in the clusters that a new or wider pattern shows to be the same.
    fn gather(&mut self, mut key: Key) {
        let Some(Cluster { project, pattern: Some(pattern), standing: Standing::Proven, .. }) =
            self.known.get(key)
        else {
            return;
        };
        let near: Vec<_> =
            self.known.near(project, pattern.bytes()).map(|(other, ..)| other).take(2 * CANDIDATES).collect();
        for other in near {
            let Some((own, theirs)) = self
                .known
                .get(key)
                .zip(self.known.get(other))
                .filter(|(_, theirs)| other != key && theirs.is_open())
            else {
                continue;
            };
            let Some((pattern, their_pattern)) = own.pattern.as_ref().zip(theirs.pattern.as_ref()) else {
                continue;
            };
            let parent = self.known.parent_of(theirs).and_then(|parent| self.known.get(parent));
            // A more specific parent keeps its child, unless it looks like chance: unconfirmed, and no kind of this one.
            let gives_way = |common: &Pattern| {
                let Some(Cluster { pattern: Some(held), first_call, .. }) = parent else { return true };
                held.size() < common.size() || first_call.is_some() && common.values(held.bytes()).is_none()
            };
            match compare(pattern, their_pattern.bytes()) {
                Some((Fit::Close, common)) => {
                    let is_elder = theirs.standing == Standing::Proven && theirs.first_seen < own.first_seen;
                    let (heir, gone) = if is_elder { (other, key) } else { (key, other) };
                    self.merge(gone, heir, common);
                    key = heir;
                }
                Some((Fit::Inside, common)) if theirs.standing == Standing::New && gives_way(&common) => {
                    self.widen(key, common);
                    self.move_under(other, Some(key));
                }
                _ => {}
            }
        }
    }

    fn merge(&mut self, gone: Key, heir: Key, common: Pattern) {
        self.move_under(gone, None);
        let Some((old, name)) =
            self.known.get(gone).cloned().zip(self.known.get(heir).map(|heir| heir.fingerprint.clone()))
        else {
            return;
        };
        let examples = if self.keeps_examples { old.examples_under(&common) } else { Vec::new() };
        self.widen(heir, common);
        self.known.change(heir, |heir| {
            heir.examples.extend(examples.into_iter().take(MAX_EXAMPLES.saturating_sub(heir.examples.len())));
            heir.children += old.children;
            heir.first_call = heir.first_call.and(old.first_call);
        });
        let merged = Cluster {
            standing: Standing::Merged,
            parent: Some(name.clone()),
            pattern: None,
            examples: Vec::new(),
            ..old
        };
        if old.standing == Standing::Proven {
            for child in self.known.children_of(gone) {
                self.known.change(child, |child| child.parent = Some(name.clone()));
            }
            self.merged.push(merged.clone());
        }
        self.known.add(merged);
    }
}

/// A conversation that goes on sends its text again, values and all, so only a new one proves that a text recurs.
fn is_proof(cluster: &Cluster, seen: Seen<'_>) -> bool {
    cluster.standing == Standing::New
        && seen.sighting.turns <= cluster.turns
        && cluster.first_call != Some(seen.call.id)
}

/// Two texts may share a passage by chance, so a parent is neither listed nor stored until a third fits it.
fn confirms(cluster: &Cluster, seen: Seen<'_>) -> bool {
    cluster.standing == Standing::Proven && cluster.first_call.is_some_and(|first| first != seen.call.id)
}

/// A fingerprint overlooks white space and a link does not, so the text to register is the latest.
fn is_respaced(cluster: &Cluster, seen: Seen<'_>) -> bool {
    cluster.pattern.as_ref().is_some_and(|pattern| pattern.bytes() != seen.text && !pattern.has_gaps())
}

/// A cluster in use is saved every hour, which renews its examples and parameters.
fn is_stale(cluster: &Cluster, seen: Seen<'_>) -> bool {
    seen.call.started_at() > Time(cluster.noted_at.0 + HOUR_MS)
}

/// None unless it is a new one, of a size worth keeping.
fn example(cluster: &Cluster, seen: Seen<'_>) -> Option<Example> {
    let pattern = cluster.pattern.as_ref().filter(|pattern| pattern.has_gaps())?;
    let is_small = cluster.examples.is_empty() || seen.text.len() <= pattern.size() + MAX_EXAMPLE_BYTES;
    let example = is_small.then(|| Example::of(pattern, seen.text, seen.call.started_at()))??;
    cluster.examples.iter().all(|known| known.values != example.values).then_some(example)
}

fn cluster_of(seen: Seen<'_>) -> Cluster {
    let (call, at) = (seen.call, seen.call.started_at());
    Cluster {
        project: call.project.clone(),
        fingerprint: seen.fingerprint.to_owned(),
        prompt_hash: call.prompt_hash.clone().unwrap_or_default(),
        standing: Standing::New,
        parent: None,
        children: 0,
        pattern: Some(Pattern::new(seen.text)),
        examples: Vec::new(),
        author: seen.sighting.author,
        parameters: seen.sighting.parameters.clone(),
        turns: seen.sighting.turns,
        first_call: Some(call.id),
        noted_at: at,
        first_seen: at,
        last_seen: at,
    }
}
