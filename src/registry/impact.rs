//! Finds the prompts that use a prompt, and what a label move would do to them. It changes nothing.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::domain::prompt::{
    AccessScope, Catalog, Differ, Label, LabelState, LabelTarget, Name, Project, Prompt, Resolver,
    ResolverRules, SelectedVersion, Selector, Version,
};
use crate::util::error::Result;

/// Diffs are capped because one large prompt may be part of many others.
const MAX_DIFF_BYTES: usize = 16 << 10;

/// The prompts that reach `prompt` through references.
pub struct Downstream<'a> {
    catalog: &'a Catalog,
    rules: &'a ResolverRules,
    access: &'a AccessScope,
    prompt: &'a Arc<Prompt>,
    /// The dependents that the caller may see, sorted by name and project.
    visible: Vec<Arc<Prompt>>,
    hidden: Vec<Arc<Prompt>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Dependent {
    pub id: Uuid,
    pub name: Name,
    pub project: Project,
    /// Newest first.
    pub versions: Vec<DependentVersion>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DependentVersion {
    pub version: u32,
    pub labels: Vec<Label>,
    /// Its direct references to the prompt. Empty if it reaches the prompt only through other prompts.
    pub references: Vec<String>,
    /// The versions of the prompt that it uses now.
    pub uses: BTreeSet<u32>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Affected {
    pub id: Uuid,
    pub name: Name,
    pub project: Project,
    pub version: u32,
    pub labels: Vec<Label>,
    /// The protected labels among `labels`. Their text would change without approval.
    pub protected_labels: Vec<Label>,
    /// A unified diff of its text with references expanded, up to 16 KiB. Null where it would break.
    pub diff: Option<String>,
    /// Why it would no longer resolve.
    pub error: Option<String>,
}

impl<'a> Downstream<'a> {
    pub fn of(
        catalog: &'a Catalog,
        rules: &'a ResolverRules,
        access: &'a AccessScope,
        prompt: &'a Arc<Prompt>,
    ) -> Self {
        let others = catalog.dependents([prompt]).into_iter().filter(|other| other.id != prompt.id);
        let (mut visible, hidden): (Vec<_>, _) = others.partition(|other| access.may_know_of(other));
        visible.sort_unstable_by(|a, b| (&a.name, &a.project).cmp(&(&b.name, &b.project)));
        Self { catalog, rules, access, prompt, visible, hidden }
    }

    pub fn dependents(&self, after: Option<(Name, Project)>) -> impl Iterator<Item = Dependent> {
        let is_later = move |other: &&Arc<Prompt>| {
            after.as_ref().is_none_or(|(name, project)| (&other.name, &other.project) > (name, project))
        };
        self.visible.iter().filter(is_later).filter_map(|other| self.dependent(other))
    }

    /// How many dependents the caller cannot see.
    pub fn hidden_dependents(&self) -> usize {
        self.hidden.iter().filter_map(|other| self.dependent(other)).count()
    }

    /// The catalog as it would be with `label` on `version`, or with no such label.
    pub fn with_label(&self, label: &Label, version: Option<u32>) -> Catalog {
        let (mut prompt, mut catalog) = (Prompt::clone(self.prompt), self.catalog.clone());
        match version {
            Some(version) => prompt.labels.insert(
                label.clone(),
                LabelState { target: LabelTarget::at(version), event_id: Uuid::nil() },
            ),
            None => prompt.labels.remove(label),
        };
        catalog.insert(Arc::new(prompt));
        catalog
    }

    /// The labelled versions whose text would differ in `changed`.
    pub fn affected(
        &self,
        changed: &Catalog,
        after: Option<(Name, Project, u32)>,
    ) -> impl Iterator<Item = Affected> {
        let differ = Differ::default();
        let is_later = move |selected: &SelectedVersion| {
            let sort_key = (&selected.prompt.name, &selected.prompt.project, selected.version.number);
            after.as_ref().is_none_or(|(name, project, number)| sort_key > (name, project, *number))
        };
        labelled(&self.visible).filter(is_later).filter_map(move |selected| {
            let (old, new) = self.texts(changed, &selected)?;
            let (prompt, labels) = (&selected.prompt, selected.prompt.labels_of(selected.version.number));
            Some(Affected {
                id: prompt.id,
                name: prompt.name.clone(),
                project: prompt.project.clone(),
                version: selected.version.number,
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
        labelled(&self.hidden).filter_map(|selected| self.texts(changed, &selected)).count()
    }

    /// The text before and after, if they differ. A version that does not resolve now has an empty text before.
    fn texts(&self, changed: &Catalog, selected: &SelectedVersion) -> Option<(String, Result<String>)> {
        let text = |catalog| {
            let mut resolver = self.resolver(catalog);
            let outline = resolver.render(selected)?;
            // An outline does not show what is inside a loop or a condition.
            match resolver.finish().template_format().is_plain() {
                true => Ok(outline.readable()),
                false => {
                    self.resolver(catalog).writing_jinja().render(selected).map(|source| source.readable())
                }
            }
        };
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
        let all_references = Some(version.references()).filter(|references| !references.is_empty())?;
        let leads_here = |name: &Name| {
            self.catalog.by_name(&other.project, name).is_some_and(|named| named.id == self.prompt.id)
        };
        let references: Vec<_> = all_references
            .into_iter()
            .filter(|reference| leads_here(&reference.name))
            .map(ToString::to_string)
            .collect();
        let mut resolver = self.resolver(self.catalog);
        // A version that fails to resolve still uses the prompts that it reached first.
        let _ = resolver.render(&SelectedVersion::of(other, version));
        let reached =
            resolver.finish().versions.into_iter().filter(|selected| selected.prompt.id == self.prompt.id);
        let uses: BTreeSet<u32> = reached.map(|selected| selected.version.number).collect();
        let (version, labels) = (version.number, other.labels_of(version.number));
        (!references.is_empty() || !uses.is_empty()).then_some(DependentVersion {
            version,
            labels,
            references,
            uses,
        })
    }

    fn resolver<'c>(&'c self, catalog: &'c Catalog) -> Resolver<'c> {
        Resolver::without_suggestions(catalog, self.rules, self.access)
    }
}

fn shortened(diff: String) -> String {
    if diff.len() <= MAX_DIFF_BYTES {
        return diff;
    }
    format!("{}\n@@ the rest is left out @@\n", &diff[..diff.floor_char_boundary(MAX_DIFF_BYTES)])
}

fn labelled(prompts: &[Arc<Prompt>]) -> impl Iterator<Item = SelectedVersion> {
    prompts.iter().flat_map(|prompt| {
        let versions = prompt.labelled_versions().into_iter().filter_map(|number| prompt.version(number));
        versions.map(|version| SelectedVersion::of(prompt, version))
    })
}

/// The references below a label, at any depth, that follow an unprotected label.
pub fn unprotected_references(
    catalog: &Catalog,
    rules: &ResolverRules,
    access: &AccessScope,
    prompt: &Arc<Prompt>,
    label: &Label,
) -> Vec<String> {
    let mut resolver = Resolver::new(catalog, rules, access, None, false);
    let _ = SelectedVersion::select(prompt, &Selector::Label(label.clone()), label)
        .and_then(|selected| resolver.render(&selected));
    let mut found = BTreeSet::new();
    for selected in resolver.finish().versions {
        for reference in selected.version.references() {
            let Some(followed) = reference.selector.label(&rules.default_label) else { continue };
            let target = catalog.by_name(&selected.prompt.project, &reference.name);
            if target.is_none_or(|target| !target.protected.contains(followed)) {
                found.insert(reference.to_string());
            }
        }
    }
    Vec::from_iter(found)
}
