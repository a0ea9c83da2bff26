//! Every prompt at one moment. The maps are persistent, so a changed copy shares all the rest.

use std::borrow::Borrow;
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use rpds::{HashTrieMapSync, ListSync};
use uuid::Uuid;

use super::content::{Content, PromptType};
use super::hash::Hash;
use super::model::{Config, Prompt, Scope, Version};
use super::name::{Label, Name, Project};
use super::reference::Selector;
use super::sight::Sight;
use crate::error::{Error, Result};
use crate::text::{nearest, quoted};

/// A version, and how it was reached.
#[derive(Debug, Clone)]
pub struct Used {
    pub prompt: Arc<Prompt>,
    pub version: Arc<Version>,
    pub label: Option<Label>,
    /// The label event of the split that chose it.
    pub split: Option<Uuid>,
}

/// A prompt's ID and a version number.
type VersionKey = (Uuid, u32);

#[derive(Debug, Clone, Default)]
pub struct Catalog {
    prompts: HashTrieMapSync<Uuid, Arc<Prompt>>,
    /// Several projects may use one name.
    by_name: Index<Name, Uuid>,
    by_version_id: HashTrieMapSync<Uuid, VersionKey>,
    by_instruction: Index<Hash, VersionKey>,
    by_referenced_name: Index<Name, VersionKey>,
}

impl Catalog {
    /// The two halves are made side by side, since a start waits for both.
    pub fn of(prompts: Vec<Prompt>) -> Self {
        let prompts: Vec<_> = prompts.into_iter().map(Arc::new).collect();
        let (mut catalog, mut by_instruction) = (Self::default(), Index::default());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                prompts.iter().for_each(|prompt| index_instructions(&mut by_instruction, prompt, 0))
            });
            prompts.iter().for_each(|prompt| catalog.index(prompt.clone(), 0));
        });
        Self { by_instruction, ..catalog }
    }

    /// Adds a prompt, or replaces it. Versions are only ever appended.
    pub fn insert(&mut self, prompt: Arc<Prompt>) {
        let old = self.prompts.get(&prompt.id).cloned();
        if let Some(old) = &old {
            self.by_name.remove(&old.name, |id| *id == prompt.id);
        }
        let known = old.map_or(0, |old| old.versions.len());
        index_instructions(&mut self.by_instruction, &prompt, known);
        self.index(prompt, known);
    }

    /// Its first `known` versions are in the indexes already.
    fn index(&mut self, prompt: Arc<Prompt>, known: usize) {
        self.by_name.add(prompt.name.clone(), prompt.id);
        for version in &prompt.versions[known..] {
            let key = (prompt.id, version.number);
            self.by_version_id.insert_mut(version.id, key);

            for name in referenced_names(version) {
                self.by_referenced_name.add(name.clone(), key);
            }
        }
        self.prompts.insert_mut(prompt.id, prompt);
    }

    pub fn remove(&mut self, prompt: &Prompt) {
        let is_its_own = |(id, _): &VersionKey| *id == prompt.id;
        for version in &prompt.versions {
            self.by_version_id.remove_mut(&version.id);
            if let Some(hash) = version.instruction_hash() {
                self.by_instruction.remove(&hash, is_its_own);
            }
            for name in referenced_names(version) {
                self.by_referenced_name.remove(name, is_its_own);
            }
        }
        self.by_name.remove(&prompt.name, |id| *id == prompt.id);
        self.prompts.remove_mut(&prompt.id);
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Prompt>> {
        self.prompts.values()
    }

    pub fn by_id(&self, id: Uuid) -> Option<&Arc<Prompt>> {
        self.prompts.get(&id)
    }

    /// Of a prompt or a version, in any project.
    pub fn has_id(&self, id: Uuid) -> bool {
        self.prompts.contains_key(&id) || self.by_version_id.contains_key(&id)
    }

    /// The prompts that the caller reaches by name, in no order.
    pub fn visible(&self, sight: &Sight) -> impl Iterator<Item = &Arc<Prompt>> {
        let is_hidden = |prompt: &Prompt| {
            prompt.project != sight.project
                && self.named(&prompt.name).any(|own| own.project == sight.project)
        };
        self.all().filter(move |prompt| sight.may_use(prompt) && !is_hidden(prompt))
    }

    /// The same, by name.
    pub fn in_order(&self, sight: &Sight, after: Option<&Name>) -> Vec<&Arc<Prompt>> {
        let mut prompts: Vec<_> =
            self.visible(sight).filter(|prompt| after.is_none_or(|after| prompt.name > *after)).collect();
        prompts.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        prompts
    }

    /// Every project's prompts of that name.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &Arc<Prompt>> {
        self.by_name.get(name).filter_map(|id| self.prompts.get(id))
    }

    /// The project's own prompt, or else the organization's.
    pub fn by_name(&self, project: &Project, name: &str) -> Option<&Arc<Prompt>> {
        self.named(name)
            .filter(|prompt| is_visible(prompt, project))
            .min_by_key(|prompt| prompt.project != *project)
    }

    /// By UUID or name.
    pub fn get(&self, sight: &Sight, key: &str) -> Option<&Arc<Prompt>> {
        let found =
            Uuid::try_parse(key).map_or_else(|_| self.by_name(&sight.project, key), |id| self.by_id(id));
        found.filter(|prompt| sight.may_use(prompt))
    }

    pub fn find(&self, sight: &Sight, key: &str) -> Result<&Arc<Prompt>> {
        self.get(sight, key).ok_or_else(|| self.unknown(sight, key))
    }

    /// The same whether the prompt does not exist or the caller may not see it.
    pub(super) fn unknown(&self, sight: &Sight, key: &str) -> Error {
        let names = self.visible(sight).map(|prompt| &*prompt.name);
        let advice = match nearest(key, names.filter(|name| name.len().abs_diff(key.len()) <= 4)) {
            Some((name, edits @ ..=2)) if edits < key.len() => format!("Did you mean '{name}'?"),
            _ if !sight.allows(key) => sight.limits(),
            _ => "Check the name, or create it with POST /api/v1/prompts.".to_owned(),
        };
        let message = format!("There is no prompt {} in project '{}'. {advice}", quoted(key), sight.project);
        Error::not_found("prompt_not_found", message)
    }

    pub fn by_version_id(&self, sight: &Sight, id: Uuid) -> Option<Used> {
        self.used(self.by_version_id.get(&id)?).filter(|used| sight.may_use(&used.prompt))
    }

    /// It looks at every version, which is rare enough not to be worth an index at each start.
    pub fn with_content(&self, sight: &Sight, hash: Hash) -> impl Iterator<Item = Used> {
        self.all().filter(|prompt| sight.may_use(prompt)).flat_map(move |prompt| {
            let versions = prompt.versions.iter().filter(move |version| version.content_hash == hash);
            versions.map(|version| Used::of(prompt, version))
        })
    }

    /// Every version whose instruction text has this hash.
    pub fn with_instruction(&self, project: &Project, hash: Hash) -> impl Iterator<Item = Used> {
        self.by_instruction
            .get(&hash)
            .filter_map(|key| self.used(key))
            .filter(|used| is_visible(&used.prompt, project))
    }

    /// The version whose instruction text has this hash: the newest, where one prompt has several.
    /// A text prompt beats a chat prompt; between equals the match is unclear, and there is none.
    pub fn by_instruction(&self, project: &Project, hash: Hash) -> Option<Used> {
        let matches: Vec<_> = self.with_instruction(project, hash).collect();
        let rank = |used: &Used| {
            (
                used.version.is_active,
                used.prompt.project == *project,
                used.prompt.prompt_type == PromptType::Text,
            )
        };
        let best = matches.iter().max_by_key(|used| (rank(used), used.version.number))?;
        matches
            .iter()
            .all(|used| used.prompt.id == best.prompt.id || rank(used) < rank(best))
            .then(|| best.clone())
    }

    /// The active versions of other prompts that have a reference to `prompt`.
    pub fn referrers(&self, prompt: &Prompt) -> impl Iterator<Item = Used> {
        self.by_referenced_name.get(&*prompt.name).filter_map(|key| self.used(key)).filter(move |used| {
            let leads_there =
                self.by_name(&used.prompt.project, &prompt.name).is_some_and(|named| named.id == prompt.id);
            leads_there && used.version.is_active && used.prompt.id != prompt.id
        })
    }

    /// `prompts`, and every prompt that leads to one of them through references.
    pub fn dependents<'a>(&self, prompts: impl IntoIterator<Item = &'a Arc<Prompt>>) -> Vec<Arc<Prompt>> {
        let mut found: Vec<_> = prompts.into_iter().cloned().collect();
        let (mut seen, mut visited): (HashSet<_>, _) = (found.iter().map(|prompt| prompt.id).collect(), 0);
        while let Some(next) = found.get(visited).cloned() {
            found.extend(self.referrers(&next).map(|used| used.prompt).filter(|other| seen.insert(other.id)));
            visited += 1;
        }
        found
    }

    fn used(&self, (id, number): &VersionKey) -> Option<Used> {
        let prompt = self.prompts.get(id)?;
        Some(Used::of(prompt, prompt.version(*number)?))
    }
}

impl Used {
    pub fn of(prompt: &Arc<Prompt>, version: &Arc<Version>) -> Self {
        Self { prompt: prompt.clone(), version: version.clone(), label: None, split: None }
    }

    /// Content that is tried out, as the only version of a prompt that is in no catalog.
    pub fn unsaved(project: &Project, content: Content, config: Config) -> Self {
        let prompt = Prompt {
            id: Uuid::nil(),
            ..Prompt::new(project.clone(), Name::playground(), content.prompt_type())
        };
        Self {
            prompt: Arc::new(prompt),
            version: Arc::new(Version::new(content, config)),
            label: None,
            split: None,
        }
    }

    /// For content that is not saved. The caller wrote its references, so they reach no further than the caller does.
    pub fn check_written_by(&self, sight: &Sight, catalog: &Catalog, max_bytes: usize) -> Result<()> {
        self.version.check_size(max_bytes)?;
        self.version
            .references()
            .into_iter()
            .try_for_each(|reference| catalog.find(sight, &reference.name).map(drop))
    }

    pub fn is_saved(&self) -> bool {
        !self.prompt.id.is_nil()
    }

    /// The active version of `prompt` that `selector` means.
    pub fn select(prompt: &Arc<Prompt>, selector: &Selector, default_label: &Label) -> Result<Self> {
        let version = prompt.find_selected(selector, default_label)?;
        if !version.is_active {
            let message = format!(
                "Version {} of the prompt '{}' is deactivated. Use another, or a label.",
                version.number, prompt.name
            );
            return Err(Error::not_found("version_not_found", message));
        }
        Ok(Self { label: selector.label(default_label).cloned(), ..Self::of(prompt, version) })
    }
}

fn index_instructions(index: &mut Index<Hash, VersionKey>, prompt: &Prompt, known: usize) {
    for version in &prompt.versions[known..] {
        if let Some(hash) = version.instruction_hash() {
            index.add(hash, (prompt.id, version.number));
        }
    }
}

fn is_visible(prompt: &Prompt, project: &Project) -> bool {
    prompt.project == *project || prompt.scope == Scope::Organization
}

fn referenced_names(version: &Version) -> BTreeSet<&Name> {
    version.references().into_iter().map(|reference| &reference.name).collect()
}

/// A persistent map from a key to several values.
#[derive(Debug, Clone)]
struct Index<K: Eq + std::hash::Hash, V>(HashTrieMapSync<K, ListSync<V>>);

impl<K: Eq + std::hash::Hash, V> Default for Index<K, V> {
    fn default() -> Self {
        Self(HashTrieMapSync::default())
    }
}

impl<K: Eq + std::hash::Hash + Clone, V: Clone> Index<K, V> {
    fn get<'a, Q: Eq + std::hash::Hash + ?Sized>(
        &'a self,
        key: &Q,
    ) -> impl Iterator<Item = &'a V> + use<'a, K, V, Q>
    where
        K: Borrow<Q>,
    {
        self.0.get(key).into_iter().flatten()
    }

    fn add(&mut self, key: K, value: V) {
        let mut values = self.0.get(&key).cloned().unwrap_or_default();
        values.push_front_mut(value);
        self.0.insert_mut(key, values);
    }

    fn remove(&mut self, key: &K, matches: impl Fn(&V) -> bool) {
        let values: ListSync<V> = self.get(key).filter(|value| !matches(value)).cloned().collect();
        if values.is_empty() {
            self.0.remove_mut(key);
        } else {
            self.0.insert_mut(key.clone(), values);
        }
    }
}
