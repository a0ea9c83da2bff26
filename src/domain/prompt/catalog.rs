//! An immutable snapshot of every prompt. The maps are persistent, so a changed copy shares all that did not change.

use std::collections::HashSet;
use std::sync::Arc;

use archery::ArcTK;
use foldhash::fast::RandomState;
use rpds::HashTrieMap;
use uuid::Uuid;

use super::access::AccessScope;
use super::content::PromptType;
use super::hash::Hash;
use super::intercept::Intercept;
use super::model::{Prompt, Scope, Version};
use super::multimap::Multimap;
use super::name::{Label, Name, Project};
use super::reference::Selector;
use crate::util::error::{Error, Result};
use crate::util::text::{nearest, quoted};

/// A version, and how it was selected.
#[derive(Debug, Clone)]
pub struct SelectedVersion {
    pub prompt: Arc<Prompt>,
    pub version: Arc<Version>,
    pub label: Option<Label>,
    /// The label event of the split that chose the version.
    pub split: Option<Uuid>,
}

/// A prompt's ID and a version number.
type VersionKey = (Uuid, u32);
/// It tells texts apart as well as the whole hash, in less memory.
type HalfHash = [u8; 16];

#[derive(Debug, Clone, Default)]
pub struct Catalog {
    prompts: HashTrieMap<Uuid, Arc<Prompt>, ArcTK, RandomState>,
    /// Several projects may use one name.
    by_name: Multimap<Name, Uuid>,
    by_version_id: Multimap<Uuid, VersionKey>,
    by_instruction: Multimap<HalfHash, VersionKey>,
    by_referenced_name: Multimap<Name, VersionKey>,
    /// For each project, the prompts for which it has intercept on, and those for which it has turned intercept off.
    intercepted: Multimap<Project, Uuid>,
    no_longer_intercepted: Multimap<Project, Uuid>,
    /// The prompts whose live calls are scored.
    scored: Multimap<(), Uuid>,
}

impl Catalog {
    /// Builds the indexes on two threads, because start-up waits for both.
    pub fn of(prompts: Vec<Prompt>) -> Self {
        let prompts: Vec<_> = prompts.into_iter().map(Arc::new).collect();
        let (mut catalog, mut by_instruction) = (Self::default(), Multimap::default());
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
            self.unindex(old);
        }
        let indexed = old.map_or(0, |old| old.versions.len());
        index_instructions(&mut self.by_instruction, &prompt, indexed);
        self.index(prompt, indexed);
    }

    /// The prompt's first `indexed` versions are already in the indexes.
    fn index(&mut self, prompt: Arc<Prompt>, indexed: usize) {
        self.by_name.add(prompt.name.clone(), prompt.id);
        for (project, intercept) in &prompt.intercepts {
            let index = if intercept.is_on { &mut self.intercepted } else { &mut self.no_longer_intercepted };
            index.add(project.clone(), prompt.id);
        }
        if !prompt.live_scoring.is_empty() {
            self.scored.add((), prompt.id);
        }
        for version in &prompt.versions[indexed..] {
            let key = (prompt.id, version.number);
            self.by_version_id.add(version.id, key);
            for name in version.referenced_names() {
                self.by_referenced_name.add(name, key);
            }
        }
        self.prompts.insert_mut(prompt.id, prompt);
    }

    pub fn remove(&mut self, prompt: &Prompt) {
        let is_this_prompt = |(id, _): &VersionKey| *id == prompt.id;
        for version in &prompt.versions {
            self.by_version_id.remove(&version.id, is_this_prompt);
            if let Some(hash) = version.instruction_hash() {
                self.by_instruction.remove(&hash.first_half(), is_this_prompt);
            }
            for name in version.referenced_names() {
                self.by_referenced_name.remove(&name, is_this_prompt);
            }
        }
        self.unindex(prompt);
        self.prompts.remove_mut(&prompt.id);
    }

    fn unindex(&mut self, prompt: &Prompt) {
        self.by_name.remove(&prompt.name, |id| *id == prompt.id);
        if !prompt.live_scoring.is_empty() {
            self.scored.remove(&(), |id| *id == prompt.id);
        }
        for (project, intercept) in &prompt.intercepts {
            let index = if intercept.is_on { &mut self.intercepted } else { &mut self.no_longer_intercepted };
            index.remove(project, |id| *id == prompt.id);
        }
    }

    pub fn has_live_scoring(&self) -> bool {
        self.scored.get(&()).next().is_some()
    }

    pub fn has_intercepts(&self, project: &Project) -> bool {
        self.intercepted.get(project).next().is_some()
    }

    pub fn has_ended_intercepts(&self, project: &Project) -> bool {
        let mut intercepts =
            self.no_longer_intercepted.get(project).filter_map(|id| self.by_id(*id)?.intercepts.get(project));
        intercepts.any(Intercept::was_on_recently)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Prompt>> {
        self.prompts.values()
    }

    pub fn by_id(&self, id: Uuid) -> Option<&Arc<Prompt>> {
        self.prompts.get(&id)
    }

    /// Whether any prompt or version, in any project, has this ID.
    pub fn has_id(&self, id: Uuid) -> bool {
        self.prompts.contains_key(&id) || self.by_version_id.get(&id).next().is_some()
    }

    /// The prompts that the caller can reach by name, in no particular order.
    pub fn visible(&self, access: &AccessScope) -> impl Iterator<Item = &Arc<Prompt>> {
        let is_hidden = |prompt: &Prompt| {
            prompt.project != access.project
                && self.named(&prompt.name).any(|other| other.project == access.project)
        };
        self.all().filter(move |prompt| access.may_use(prompt) && !is_hidden(prompt))
    }

    /// Like `visible`, sorted by name.
    pub fn sorted_by_name(&self, access: &AccessScope, after: Option<&Name>) -> Vec<&Arc<Prompt>> {
        let mut prompts: Vec<_> =
            self.visible(access).filter(|prompt| after.is_none_or(|after| prompt.name > *after)).collect();
        prompts.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        prompts
    }

    /// The prompts with this name, in every project.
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
    pub fn get(&self, access: &AccessScope, key: &str) -> Option<&Arc<Prompt>> {
        let found =
            Uuid::try_parse(key).map_or_else(|_| self.by_name(&access.project, key), |id| self.by_id(id));
        found.filter(|prompt| access.may_use(prompt))
    }

    pub fn find(&self, access: &AccessScope, key: &str) -> Result<&Arc<Prompt>> {
        self.get(access, key).ok_or_else(|| self.not_found_error(access, key))
    }

    /// The error is the same whether the prompt does not exist or the caller may not see it.
    pub(super) fn not_found_error(&self, access: &AccessScope, key: &str) -> Error {
        let names = self.visible(access).map(|prompt| &*prompt.name);
        let advice = match nearest(key, names.filter(|name| name.len().abs_diff(key.len()) <= 4)) {
            Some((name, edits @ ..=2)) if edits < key.len() => format!("Did you mean '{name}'?"),
            _ if !access.allows(key) => access.describe_limits(),
            _ => "Check the name, or create it with POST /api/v1/prompts.".to_owned(),
        };
        let message = format!("There is no prompt {} in project '{}'. {advice}", quoted(key), access.project);
        Error::not_found("prompt_not_found", message)
    }

    pub fn by_version_id(&self, access: &AccessScope, id: Uuid) -> Option<SelectedVersion> {
        self.by_version_key(self.by_version_id.get(&id).next()?)
            .filter(|selected| access.may_use(&selected.prompt))
    }

    /// Scans every version. This lookup is too rare to be worth an index.
    pub fn with_content(&self, access: &AccessScope, hash: Hash) -> impl Iterator<Item = SelectedVersion> {
        self.all().filter(|prompt| access.may_use(prompt)).flat_map(move |prompt| {
            let versions = prompt.versions.iter().filter(move |version| version.content_hash == hash);
            versions.map(|version| SelectedVersion::of(prompt, version))
        })
    }

    /// Every version whose instruction text has this hash.
    pub fn with_instruction(&self, project: &Project, hash: Hash) -> impl Iterator<Item = SelectedVersion> {
        self.by_instruction
            .get(&hash.first_half())
            .filter_map(|key| self.by_version_key(key))
            .filter(|selected| is_visible(&selected.prompt, project))
    }

    /// The version whose instruction text has this hash. Within a prompt the newest version wins, and a text prompt
    /// beats a chat prompt. If two prompts tie, there is no match.
    pub fn by_instruction(&self, project: &Project, hash: Hash) -> Option<SelectedVersion> {
        let matches: Vec<_> = self.with_instruction(project, hash).collect();
        let rank = |selected: &SelectedVersion| {
            (
                selected.version.is_active,
                selected.prompt.project == *project,
                selected.prompt.prompt_type == PromptType::Text,
            )
        };
        let best = matches.iter().max_by_key(|selected| (rank(selected), selected.version.number))?;
        matches
            .iter()
            .all(|selected| selected.prompt.id == best.prompt.id || rank(selected) < rank(best))
            .then(|| best.clone())
    }

    /// The active versions of other prompts that have a reference to `prompt`.
    pub fn referrers(&self, prompt: &Prompt) -> impl Iterator<Item = SelectedVersion> {
        self.by_referenced_name.get(&*prompt.name).filter_map(|key| self.by_version_key(key)).filter(
            move |selected| {
                let leads_there = self
                    .by_name(&selected.prompt.project, &prompt.name)
                    .is_some_and(|named| named.id == prompt.id);
                leads_there && selected.version.is_active && selected.prompt.id != prompt.id
            },
        )
    }

    /// `prompts`, and every prompt that leads to one of them through references.
    pub fn dependents<'a>(&self, prompts: impl IntoIterator<Item = &'a Arc<Prompt>>) -> Vec<Arc<Prompt>> {
        let mut found: Vec<_> = prompts.into_iter().cloned().collect();
        let (mut seen, mut visited): (HashSet<_>, _) = (found.iter().map(|prompt| prompt.id).collect(), 0);
        while let Some(next) = found.get(visited).cloned() {
            found.extend(
                self.referrers(&next).map(|selected| selected.prompt).filter(|other| seen.insert(other.id)),
            );
            visited += 1;
        }
        found
    }

    fn by_version_key(&self, (id, number): &VersionKey) -> Option<SelectedVersion> {
        let prompt = self.prompts.get(id)?;
        Some(SelectedVersion::of(prompt, prompt.version(*number)?))
    }
}

impl SelectedVersion {
    pub fn of(prompt: &Arc<Prompt>, version: &Arc<Version>) -> Self {
        Self { prompt: prompt.clone(), version: version.clone(), label: None, split: None }
    }

    /// Wraps playground content as the only version of a prompt that is in no catalog.
    pub fn unsaved(project: &Project, version: Version) -> Self {
        let prompt = Prompt {
            id: Uuid::nil(),
            ..Prompt::new(project.clone(), Name::playground(), version.content.prompt_type())
        };
        Self { prompt: Arc::new(prompt), version: Arc::new(version), label: None, split: None }
    }

    /// Checks content that is not saved. The caller wrote its references, so the caller must be allowed to use them.
    pub fn check_unsaved(&self, access: &AccessScope, catalog: &Catalog, max_bytes: usize) -> Result<()> {
        self.version.check(max_bytes)?;
        self.version
            .references()
            .into_iter()
            .try_for_each(|reference| catalog.find(access, &reference.name).map(drop))
    }

    pub fn is_saved(&self) -> bool {
        !self.prompt.id.is_nil()
    }

    /// The active version of `prompt` that `selector` selects.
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

fn index_instructions(index: &mut Multimap<HalfHash, VersionKey>, prompt: &Prompt, indexed: usize) {
    for version in &prompt.versions[indexed..] {
        if let Some(hash) = version.instruction_hash() {
            index.add(hash.first_half(), (prompt.id, version.number));
        }
    }
}

fn is_visible(prompt: &Prompt, project: &Project) -> bool {
    prompt.project == *project || prompt.scope == Scope::Organization
}
