//! Finds the registered version that a text was made from, or that it is an edited copy of.

use std::cmp::Reverse;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use uuid::Uuid;

use super::matching::{Match, VersionPattern};
use crate::domain::pattern::{CallText, Index, Opening, Pattern, common_text};
use crate::domain::prompt::{
    AccessScope, Catalog, Project, Prompt, PromptType, Resolver, ResolverRules, Scope, SelectedVersion,
};

const FEATURES_PER_VERSION: usize = 8;
/// How many of the nearest versions a cluster is aligned with, and the share of text that must be the same.
const DRIFT_CANDIDATES: usize = 4;
const DRIFT_SIMILARITY: f64 = 0.7;

pub struct Linker {
    pub catalog: Arc<Catalog>,
    pub rules: ResolverRules,
    index: Index<VersionKey, FEATURES_PER_VERSION>,
    /// By the prompt's ID. Once a text has come near the prompt, there is one for each of its versions.
    patterns: HashMap<Uuid, OnceLock<Box<[LazyPattern]>>>,
    /// How many of them are chat prompts. The others can match only the start of a call.
    chat_prompts: usize,
}

/// A prompt's ID, and a position among its versions.
type VersionKey = (Uuid, u32);

/// Built when a text first comes near it, because most versions are old and unused.
type LazyPattern = OnceLock<Option<Box<VersionPattern>>>;

impl Linker {
    pub fn new(rules: ResolverRules) -> Self {
        Self {
            catalog: Arc::default(),
            rules,
            index: Index::default(),
            patterns: HashMap::default(),
            chat_prompts: 0,
        }
    }

    /// Re-indexes the prompts that changed, and the prompts that refer to them.
    pub fn sync(&mut self, catalog: Arc<Catalog>) {
        let old = std::mem::replace(&mut self.catalog, catalog.clone());
        if Arc::ptr_eq(&old, &catalog) {
            return;
        }
        let changed = |from: &Catalog, to: &Catalog| {
            from.dependents(
                from.all()
                    .filter(|prompt| !to.by_id(prompt.id).is_some_and(|other| Arc::ptr_eq(prompt, other))),
            )
        };
        let mut ids: Vec<Uuid> = [changed(&old, &catalog), changed(&catalog, &old)]
            .iter()
            .flatten()
            .map(|prompt| prompt.id)
            .collect();
        ids.sort_unstable();
        ids.dedup();
        ids.iter().filter_map(|id| old.by_id(*id)).for_each(|prompt| self.remove(prompt));
        let prompts = ids.iter().filter_map(|id| catalog.by_id(*id));
        let versions = prompts.clone().flat_map(|prompt| &prompt.versions);
        self.index.reserve(versions.filter(|version| version.is_active).count());
        prompts.for_each(|prompt| self.add(prompt));
    }

    /// The most specific version that matches clearly, unless another prompt's version matches about as well.
    pub fn link(&self, project: &Project, text: &CallText) -> Option<Match<'_>> {
        let mut matches = self.matching(project, text).into_iter().filter(|found| found.is_clear);
        let best = matches.next()?;
        let is_rival = |other: &Match<'_>| match other.size() == best.size() {
            true => other.rank(project) == best.rank(project),
            false => {
                5 * other.size() > 4 * best.size()
                    && other.has_same_tools >= best.has_same_tools
                    && !other.is_wider_than(&best)
            }
        };
        matches
            .all(|other| other.version.prompt().id == best.version.prompt().id || !is_rival(&other))
            .then_some(best)
    }

    /// The best match first. `text` may be a template.
    pub fn matching(&self, project: &Project, text: &CallText) -> Vec<Match<'_>> {
        if self.patterns.is_empty() {
            return Vec::new();
        }
        let features = if self.chat_prompts > 0 { text.features(0) } else { text.instruction_features(0) };
        let keys = self.index.complete_hits(&features, |_| true).into_iter();
        let mut matches = Vec::from_iter(keys.filter_map(|key| self.pattern_at(project, key)?.find_in(text)));
        matches.sort_by_cached_key(|found| {
            Reverse((
                found.size(),
                found.rank(project),
                found.version.block_bytes_in(text),
                found.version.number(),
            ))
        });
        matches
    }

    /// The version most similar to `template`, and the share of the larger text that they have in common.
    pub fn nearest(&self, project: &Project, template: &CallText) -> Option<(&VersionPattern, f64)> {
        let hits = self.index.hits(&template.features(0)).into_iter();
        let candidates = hits.filter_map(|hit| self.pattern_at(project, hit.key)).take(DRIFT_CANDIDATES);
        let similarities = candidates.filter_map(|candidate| {
            let compare = |registered: &Opening, seen: &[u8]| {
                Some(similarity(registered.joined().bytes(), seen))
                    .filter(|_| registered.is_distinctive(usize::MAX))
            };
            let whole = compare(&candidate.text.named.opening, template.opening.joined().bytes())?;
            let least = Some(&candidate.least().named.opening).filter(|least| least.as_text().is_some());
            let by_instruction = least.and_then(|least| compare(least, &template.instruction()));
            Some((candidate, whole.max(by_instruction.unwrap_or(0.0))))
        });
        let near = similarities.filter(|(_, similarity)| *similarity >= DRIFT_SIMILARITY);
        near.max_by(|a, b| a.1.total_cmp(&b.1).then(a.0.number().cmp(&b.0.number())))
    }

    /// None unless the version is active, and the project can see it.
    pub fn pattern(&self, project: &Project, prompt_id: Uuid, number: u32) -> Option<&VersionPattern> {
        let versions = &self.catalog.by_id(prompt_id)?.versions;
        let position = versions.binary_search_by_key(&number, |version| version.number).ok()?;
        self.pattern_at(project, (prompt_id, position as u32))
    }

    fn pattern_at(&self, project: &Project, (prompt_id, position): VersionKey) -> Option<&VersionPattern> {
        let resolve = || {
            let prompt = self.catalog.by_id(prompt_id)?;
            let version = Some(&prompt.versions[position as usize]).filter(|version| version.is_active)?;
            self.resolve(&SelectedVersion::of(prompt, version)).map(Box::new)
        };
        let patterns = self.patterns.get(&prompt_id)?.get_or_init(|| {
            let count = self.catalog.by_id(prompt_id).map_or(0, |prompt| prompt.versions.len());
            (0..count).map(|_| OnceLock::new()).collect()
        });
        let pattern = patterns.get(position as usize)?.get_or_init(resolve).as_deref()?;
        let prompt = pattern.prompt();
        (prompt.project == *project || prompt.scope == Scope::Organization).then_some(pattern)
    }

    fn add(&mut self, prompt: &Arc<Prompt>) {
        for (position, version) in
            prompt.versions.iter().enumerate().rev().filter(|(_, version)| version.is_active)
        {
            // A copy, so that the version does not keep its parsed template.
            let copy = SelectedVersion::of(prompt, &Arc::new((**version).clone()));
            let Some(pattern) = self.resolve(&copy) else { continue };
            let indexed = [pattern.least(), &pattern.text].map(|text| &text.named.opening);
            let indexed = indexed.into_iter().find(|opening| {
                opening.is_distinctive(0) || prompt.is_discovered && !pattern.toolset.is_empty()
            });
            if let Some(opening) = indexed {
                self.index.insert((prompt.id, position as u32), &opening.features(0));
            }
        }
        self.chat_prompts += usize::from(prompt.prompt_type == PromptType::Chat);
        self.patterns.insert(prompt.id, OnceLock::new());
    }

    fn remove(&mut self, prompt: &Prompt) {
        (0..prompt.versions.len() as u32).for_each(|position| self.index.remove((prompt.id, position)));
        self.chat_prompts -= usize::from(prompt.prompt_type == PromptType::Chat);
        self.patterns.remove(&prompt.id);
    }

    fn resolve(&self, selected: &SelectedVersion) -> Option<VersionPattern> {
        let access = AccessScope { project: selected.prompt.project.clone(), ..AccessScope::default() };
        VersionPattern::new(Resolver::without_suggestions(&self.catalog, &self.rules, &access), selected).ok()
    }
}

fn similarity(registered: &[u8], seen: &[u8]) -> f64 {
    let common = common_text([registered, seen]);
    let [old, new] = [registered, seen].map(|text| {
        common.values(text).unwrap_or_default().into_iter().map(move |span| Pattern::new(&text[span]))
    });
    // Text in the place of a version's variable is a value that has not varied yet.
    let changes = old.zip(new).filter(|(old, new)| old.values(new.bytes()).is_none());
    let (removed, added) =
        changes.fold((0, 0), |(removed, added), (old, new)| (removed + old.size(), added + new.size()));
    // The smaller change only breaks ties.
    let changed = removed.max(added) as f64 + removed.min(added) as f64 / 1000.0;
    common.size() as f64 / (common.size() as f64 + changed).max(1.0)
}
