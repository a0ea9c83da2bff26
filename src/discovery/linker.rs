//! Finds the registered version that a text was made from, or that it is an edited copy of.

use std::cell::OnceCell;
use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;
use uuid::Uuid;

use crate::call::{Link, PromptUse};
use crate::pattern::{Features, Index, Named, Pattern, align};
use crate::prompt::{Catalog, Hash, Project, Prompt, PromptType, Resolver, Rules, Scope, Sight, Used};

const FEATURES_PER_VERSION: usize = 8;
/// How many of the nearest versions a cluster is aligned with, and how much of both must be the same.
const DRIFT_CANDIDATES: usize = 4;
const DRIFT_SIMILARITY: f64 = 0.7;

pub struct Linker {
    source: Option<(Arc<Catalog>, Rules)>,
    index: Index<u64>,
    versions: HashMap<u64, Entry>,
    keys_by_prompt: HashMap<Uuid, Vec<u64>>,
    last_key: u64,
}

struct Entry {
    used: Used,
    /// Kept only once a text has come near it, since most versions are history.
    form: OnceCell<Option<Form>>,
}

/// A version's instruction text, with its references resolved.
pub struct Form {
    pub named: Named,
    /// The version itself, and then those nested in it.
    pub used: Vec<Used>,
    repeats_a_name: bool,
}

impl Default for Linker {
    fn default() -> Self {
        let index = Index::new(FEATURES_PER_VERSION);
        Self {
            source: None,
            index,
            versions: HashMap::default(),
            keys_by_prompt: HashMap::default(),
            last_key: 0,
        }
    }
}

impl Linker {
    /// Takes up the prompts that have changed, and those whose references lead to them.
    pub fn follow(&mut self, catalog: Arc<Catalog>, rules: &Rules) {
        let old = self.source.as_ref().map(|(old, _)| old.clone()).unwrap_or_default();
        if Arc::ptr_eq(&old, &catalog) {
            return;
        }
        let changed = |from: &Catalog, to: &Catalog| {
            from.dependents(
                from.all().filter(|own| !to.by_id(own.id).is_some_and(|other| Arc::ptr_eq(own, other))),
            )
        };
        let mut ids: Vec<Uuid> = [changed(&old, &catalog), changed(&catalog, &old)]
            .iter()
            .flatten()
            .map(|prompt| prompt.id)
            .collect();
        ids.sort_unstable();
        ids.dedup();
        self.source = Some((catalog.clone(), rules.clone()));
        for id in ids {
            for key in self.keys_by_prompt.remove(&id).unwrap_or_default() {
                self.index.remove(key);
                self.versions.remove(&key);
            }
            catalog.by_id(id).into_iter().for_each(|prompt| self.add(prompt));
        }
    }

    /// The most specific version that fits, unless another prompt's fits about as well.
    pub fn link(&self, project: &Project, text: &[u8]) -> Option<&Form> {
        let forms = self.fitting(project, text);
        let best = forms.first()?;
        let is_rival = |other: &Form| match (best.named.pattern.size(), other.named.pattern.size()) {
            (own, theirs) if own == theirs => other.rank(project) == best.rank(project),
            // One that is the best with something left open is just less specific.
            (own, theirs) => {
                5 * theirs > 4 * own && other.named.pattern.values(best.named.pattern.bytes()).is_none()
            }
        };
        forms
            .iter()
            .all(|other| other.used[0].prompt.id == best.used[0].prompt.id || !is_rival(other))
            .then_some(best)
    }

    /// The best first. `text` may be a pattern.
    pub fn fitting(&self, project: &Project, text: &[u8]) -> Vec<&Form> {
        if self.versions.is_empty() {
            return Vec::new();
        }
        let keys = self.index.complete_hits(&Features::of(text, 0)).into_iter();
        let mut forms: Vec<_> =
            keys.filter_map(|key| self.form(project, key)).filter(|form| form.fits(text)).collect();
        forms.sort_by_cached_key(|form| {
            Reverse((form.named.pattern.size(), form.rank(project), form.used[0].version.number))
        });
        forms
    }

    /// The version that `pattern` is most like, and the share of the larger that they have in common.
    pub fn nearest(&self, project: &Project, pattern: &Pattern) -> Option<(&Form, f64)> {
        let hits = self.index.hits(&Features::of(pattern.bytes(), 0)).into_iter();
        let forms = hits.filter_map(|hit| self.form(project, hit.key)).take(DRIFT_CANDIDATES);
        let similarities = forms.map(|form| {
            let own = &form.named.pattern;
            let alignment = align(own.bytes(), pattern.bytes());
            // What stands where the version has a variable is a value that has not varied yet.
            let is_value = |sides: [&[u8]; 2]| Pattern::new(sides[0]).values(sides[1]).is_some();
            let lost = |side| {
                alignment
                    .differences
                    .iter()
                    .filter(|own| !is_value(own.sides))
                    .map(|own| own.lost(side))
                    .sum::<usize>()
            };
            let shared = alignment.common.size();
            (form, shared as f64 / (shared + lost(0).max(lost(1))).max(1) as f64)
        });
        let near = similarities.filter(|(form, similarity)| {
            *similarity >= DRIFT_SIMILARITY && form.named.pattern.is_telling(usize::MAX)
        });
        near.max_by(|a, b| {
            a.1.total_cmp(&b.1).then(a.0.used[0].version.number.cmp(&b.0.used[0].version.number))
        })
    }

    fn add(&mut self, prompt: &Arc<Prompt>) {
        for version in prompt.versions.iter().rev().filter(|version| version.is_active) {
            let used = Used::of(prompt, version);
            let Some(form) = self.resolve(&used).filter(|form| form.named.pattern.is_telling(0)) else {
                continue;
            };
            self.last_key += 1;
            self.index.insert(self.last_key, &Features::of(form.named.pattern.bytes(), 0));
            self.versions.insert(self.last_key, Entry { used, form: OnceCell::new() });
            self.keys_by_prompt.entry(prompt.id).or_default().push(self.last_key);
        }
    }

    fn form(&self, project: &Project, key: u64) -> Option<&Form> {
        let entry = self.versions.get(&key)?;
        let is_visible =
            entry.used.prompt.project == *project || entry.used.prompt.scope == Scope::Organization;
        is_visible.then(|| entry.form.get_or_init(|| self.resolve(&entry.used)).as_ref())?
    }

    fn resolve(&self, used: &Used) -> Option<Form> {
        let ((catalog, rules), sight) =
            (self.source.as_ref()?, Sight { project: used.prompt.project.clone(), ..Sight::default() });
        let mut resolver = Resolver::in_bulk(catalog, rules, &sight);
        let named = resolver.render(used).ok()?.instruction_pattern()?;
        let repeats_a_name = named.names.iter().collect::<foldhash::HashSet<_>>().len() < named.names.len();
        Some(Form { named, used: resolver.finish().used, repeats_a_name })
    }
}

impl Form {
    pub fn uses(&self) -> (Vec<PromptUse>, Hash) {
        let link = if self.named.names.is_empty() { Link::Content } else { Link::Template };
        (self.used.iter().map(|used| PromptUse::new(used, link)).collect(), self.used[0].version.content_hash)
    }

    fn fits(&self, text: &[u8]) -> bool {
        let Named { pattern, names } = &self.named;
        let Some(values) = pattern
            .values(text)
            .filter(|values| pattern.is_telling(text.len()) && !pattern.is_mere_opening(text, values))
        else {
            return false;
        };
        let mut seen = HashMap::default();
        !self.repeats_a_name
            || names
                .iter()
                .zip(pattern.certain(text, &values))
                .all(|(name, value)| value.is_none_or(|value| *seen.entry(name).or_insert(value) == value))
    }

    /// Between equal patterns, the project's own prompt beats the organization's, and a text prompt a chat prompt.
    fn rank(&self, project: &Project) -> (bool, bool, bool) {
        let prompt = &self.used[0].prompt;
        (self.named.names.is_empty(), prompt.project == *project, prompt.prompt_type == PromptType::Text)
    }
}
