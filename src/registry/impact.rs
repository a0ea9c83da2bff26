//! Which prompts use one, and what moving its label would do to them. It changes nothing.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::error::Result;
use crate::prompt::{
    Catalog, Differ, Label, Name, Place, Pointer, Project, Prompt, Resolver, Rules, Selector, Sight, Used,
    Version,
};

/// One large prompt may be part of many.
const MAX_DIFF_BYTES: usize = 16 << 10;

/// The prompts that lead to one through references.
pub struct Downstream<'a> {
    catalog: &'a Catalog,
    rules: &'a Rules,
    sight: &'a Sight,
    prompt: &'a Arc<Prompt>,
    /// Those that the caller may know of, by name and project.
    known: Vec<Arc<Prompt>>,
    hidden: Vec<Arc<Prompt>>,
}

#[derive(Serialize, ToSchema)]
pub struct Dependent {
    id: Uuid,
    pub name: Name,
    pub project: Project,
    /// Newest first.
    versions: Vec<DependentVersion>,
}

#[derive(Serialize, ToSchema)]
pub struct DependentVersion {
    version: u32,
    labels: Vec<Label>,
    /// The references that it has itself. None where it gets there through other prompts.
    references: Vec<String>,
    /// The versions that it gets today.
    uses: BTreeSet<u32>,
}

#[derive(Serialize, ToSchema)]
pub struct Affected {
    id: Uuid,
    pub name: Name,
    pub project: Project,
    pub version: u32,
    labels: Vec<Label>,
    /// Those of `labels` that are protected. Their text would change with no approval of their own.
    protected_labels: Vec<Label>,
    /// A unified diff of its text with references expanded, up to 16 KiB. Null where it would break.
    diff: Option<String>,
    /// Why it would no longer resolve.
    error: Option<String>,
}

impl<'a> Downstream<'a> {
    pub fn of(catalog: &'a Catalog, rules: &'a Rules, sight: &'a Sight, prompt: &'a Arc<Prompt>) -> Self {
        let others = catalog.dependents([prompt]).into_iter().filter(|other| other.id != prompt.id);
        let (mut known, hidden): (Vec<_>, _) = others.partition(|other| sight.may_know_of(other));
        known.sort_unstable_by(|a, b| (&a.name, &a.project).cmp(&(&b.name, &b.project)));
        Self { catalog, rules, sight, prompt, known, hidden }
    }

    pub fn dependents(&self, after: Option<(Name, Project)>) -> impl Iterator<Item = Dependent> {
        let is_later = move |other: &&Arc<Prompt>| {
            after.as_ref().is_none_or(|(name, project)| (&other.name, &other.project) > (name, project))
        };
        self.known.iter().filter(is_later).filter_map(|other| self.dependent(other))
    }

    /// How many prompts that the caller cannot see use this one.
    pub fn hidden_dependents(&self) -> usize {
        self.hidden.iter().filter_map(|other| self.dependent(other)).count()
    }

    /// The catalog as it would be with `label` on `version`, or with no such label.
    pub fn with_label(&self, label: &Label, version: Option<u32>) -> Catalog {
        let (mut prompt, mut catalog) = (Prompt::clone(self.prompt), self.catalog.clone());
        match version {
            Some(version) => prompt
                .labels
                .insert(label.clone(), Pointer { place: Place::at(version), event_id: Uuid::nil() }),
            None => prompt.labels.remove(label),
        };
        catalog.insert(Arc::new(prompt));
        catalog
    }

    /// The labelled versions whose text would be another in `changed`.
    pub fn affected(
        &self,
        changed: &Catalog,
        after: Option<(Name, Project, u32)>,
    ) -> impl Iterator<Item = Affected> {
        let differ = Differ::default();
        let is_later = move |used: &Used| {
            let own = (&used.prompt.name, &used.prompt.project, used.version.number);
            after.as_ref().is_none_or(|(name, project, number)| own > (name, project, *number))
        };
        labelled(&self.known).filter(is_later).filter_map(move |used| {
            let (old, new) = self.texts(changed, &used)?;
            let (prompt, labels) = (&used.prompt, used.prompt.labels_of(used.version.number));
            Some(Affected {
                id: prompt.id,
                name: prompt.name.clone(),
                project: prompt.project.clone(),
                version: used.version.number,
                protected_labels: labels
                    .iter()
                    .filter(|label| prompt.protected.contains(*label))
                    .cloned()
                    .collect(),
                labels,
                diff: new.as_ref().ok().map(|new| shortened(differ.unified(&old, new))),
                error: new.err().map(|error| error.message),
            })
        })
    }

    /// How many such versions the caller cannot see.
    pub fn hidden_affected(&self, changed: &Catalog) -> usize {
        labelled(&self.hidden).filter_map(|used| self.texts(changed, &used)).count()
    }

    /// Before and after, where they differ. What does not resolve today has no text.
    fn texts(&self, changed: &Catalog, used: &Used) -> Option<(String, Result<String>)> {
        let text = |catalog| self.resolver(catalog).render(used).map(|rendered| rendered.readable());
        match (text(self.catalog), text(changed)) {
            (Err(_), Err(_)) => None,
            (Ok(old), Ok(new)) if old == new => None,
            (old, new) => Some((old.unwrap_or_default(), new)),
        }
    }

    fn dependent(&self, other: &Arc<Prompt>) -> Option<Dependent> {
        let active = other.versions.iter().rev().filter(|version| version.is_active);
        let versions: Vec<_> = active.filter_map(|version| self.dependent_version(other, version)).collect();
        let (id, name, project) = (other.id, other.name.clone(), other.project.clone());
        (!versions.is_empty()).then_some(Dependent { id, name, project, versions })
    }

    fn dependent_version(&self, other: &Arc<Prompt>, version: &Arc<Version>) -> Option<DependentVersion> {
        let own = Some(version.references()).filter(|references| !references.is_empty())?;
        let leads_here = |name: &Name| {
            self.catalog.by_name(&other.project, name).is_some_and(|named| named.id == self.prompt.id)
        };
        let references: Vec<_> = own
            .into_iter()
            .filter(|reference| leads_here(&reference.name))
            .map(ToString::to_string)
            .collect();
        let mut resolver = self.resolver(self.catalog);
        // One that is broken further on still uses what it reached.
        let _ = resolver.render(&Used::of(other, version));
        let reached = resolver.finish().used.into_iter().filter(|used| used.prompt.id == self.prompt.id);
        let uses: BTreeSet<u32> = reached.map(|used| used.version.number).collect();
        let (version, labels) = (version.number, other.labels_of(version.number));
        (!references.is_empty() || !uses.is_empty()).then_some(DependentVersion {
            version,
            labels,
            references,
            uses,
        })
    }

    fn resolver<'c>(&'c self, catalog: &'c Catalog) -> Resolver<'c> {
        Resolver::in_bulk(catalog, self.rules, self.sight)
    }
}

fn shortened(diff: String) -> String {
    if diff.len() <= MAX_DIFF_BYTES {
        return diff;
    }
    format!("{}\n@@ the rest is left out @@\n", &diff[..diff.floor_char_boundary(MAX_DIFF_BYTES)])
}

fn labelled(prompts: &[Arc<Prompt>]) -> impl Iterator<Item = Used> {
    prompts.iter().flat_map(|prompt| {
        let versions = prompt.labelled_versions().into_iter().filter_map(|number| prompt.version(number));
        versions.map(|version| Used::of(prompt, version))
    })
}

/// The references, at any depth below a label, that follow a label which anyone may move.
pub fn unprotected_references(
    catalog: &Catalog,
    rules: &Rules,
    sight: &Sight,
    prompt: &Arc<Prompt>,
    label: &Label,
) -> Vec<String> {
    let mut resolver = Resolver::new(catalog, rules, sight, None, false);
    let _ =
        Used::select(prompt, &Selector::Label(label.clone()), label).and_then(|used| resolver.render(&used));
    let mut found = BTreeSet::new();
    for used in resolver.finish().used {
        for reference in used.version.references() {
            let Some(followed) = reference.selector.label(&rules.default_label) else { continue };
            let target = catalog.by_name(&used.prompt.project, &reference.name);
            if target.is_none_or(|target| !target.protected.contains(followed)) {
                found.insert(reference.to_string());
            }
        }
    }
    Vec::from_iter(found)
}
