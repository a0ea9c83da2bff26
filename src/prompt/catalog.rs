//! Every prompt at one moment. The maps are persistent, so a changed copy shares all the rest.

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::sync::Arc;

use rpds::{HashTrieMapSync, ListSync};
use uuid::Uuid;

use super::content::PromptType;
use super::hash::Hash;
use super::model::{Prompt, Scope, Version};
use super::name::{Label, Name, Project};
use super::reference::Selector;
use crate::error::{Error, Result};
use crate::text::{nearest, quoted};

/// A version, and how it was reached.
#[derive(Debug, Clone)]
pub struct Used {
    pub prompt: Arc<Prompt>,
    pub version: Arc<Version>,
    pub label: Option<Label>,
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
    /// Adds a prompt, or replaces it. Versions are only ever appended.
    pub fn insert(&mut self, prompt: Arc<Prompt>) {
        let old = self.prompts.get(&prompt.id).cloned();
        if let Some(old) = &old {
            self.by_name.remove(&old.name, |id| *id == prompt.id);
        }
        self.by_name.add(prompt.name.clone(), prompt.id);
        for version in &prompt.versions[old.map_or(0, |old| old.versions.len())..] {
            let key = (prompt.id, version.number);
            self.by_version_id.insert_mut(version.id, key);
            if let Some(hash) = version.instruction_hash() {
                self.by_instruction.add(hash, key);
            }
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

    /// The prompts that `project` reaches by name, in no order.
    pub fn visible(&self, project: &Project) -> impl Iterator<Item = &Arc<Prompt>> {
        self.all().filter(move |prompt| {
            self.by_name(project, &prompt.name).is_some_and(|named| named.id == prompt.id)
        })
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
    pub fn get(&self, project: &Project, key: &str) -> Option<&Arc<Prompt>> {
        match Uuid::try_parse(key) {
            Ok(id) => self.by_id(id).filter(|prompt| is_visible(prompt, project)),
            Err(_) => self.by_name(project, key),
        }
    }

    pub fn find(&self, project: &Project, key: &str) -> Result<&Arc<Prompt>> {
        self.get(project, key).ok_or_else(|| {
            let similar = self
                .visible(project)
                .map(|prompt| &*prompt.name)
                .filter(|name| name.len().abs_diff(key.len()) <= 4);
            let advice = match nearest(key, similar) {
                Some((name, ..=2)) => format!("Did you mean '{name}'?"),
                _ => "Check the name, or create it with POST /api/v1/prompts.".to_owned(),
            };
            Error::not_found(
                "prompt_not_found",
                format!("There is no prompt {} in project '{project}'. {advice}", quoted(key)),
            )
        })
    }

    pub fn by_version_id(&self, project: &Project, id: Uuid) -> Option<Used> {
        self.used(self.by_version_id.get(&id)?).filter(|used| is_visible(&used.prompt, project))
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

    fn used(&self, (id, number): &VersionKey) -> Option<Used> {
        let prompt = self.prompts.get(id)?;
        Some(Used { prompt: prompt.clone(), version: prompt.version(*number)?.clone(), label: None })
    }
}

impl Used {
    /// The active version of `prompt` that `selector` means.
    pub fn select(prompt: &Arc<Prompt>, selector: &Selector, default_label: &Label) -> Result<Self> {
        let (version, label) = match selector {
            Selector::Default => (prompt.find_labelled(default_label)?, Some(default_label)),
            Selector::Label(label) => (prompt.find_labelled(label)?, Some(label)),
            Selector::Version(number) => (prompt.find_version(*number)?, None),
            Selector::VersionId(id) => (prompt.find_version_id(*id)?, None),
        };
        if !version.is_active {
            let message = format!(
                "Version {} of the prompt '{}' is deactivated. Use another, or a label.",
                version.number, prompt.name
            );
            return Err(Error::not_found("version_not_found", message));
        }
        Ok(Self { prompt: prompt.clone(), version: version.clone(), label: label.cloned() })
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
