//! Refuses a change that would reuse a name, or leave a labelled version unable to resolve.

use std::collections::BTreeSet;
use std::sync::Arc;

use http::StatusCode;

use crate::domain::key::Caller;
use crate::domain::prompt::{
    AccessScope, Assignment, Catalog, Prompt, Resolver, ResolverRules, Scope, SelectedVersion, VersionChoice,
};
use crate::util::error::{Error, Result};

pub const FORCE: &str = "Add ?force=true to go ahead all the same.";

pub struct Checker<'a> {
    pub before: &'a Catalog,
    pub after: &'a Catalog,
    pub rules: &'a ResolverRules,
    pub access: &'a AccessScope,
}

impl Checker<'_> {
    /// `touched` are the versions of `prompt` that the change saves or labels.
    pub fn check_change(&self, prompt: &Arc<Prompt>, touched: &BTreeSet<u32>) -> Result<()> {
        let old = self.before.by_id(prompt.id);
        if let Some(old) = old.filter(|old| old.name != prompt.name) {
            self.check_unreferenced(old)?;
        }
        let latest = |prompt: &Prompt| prompt.latest().map(|version| version.number);
        let new_latest = latest(prompt).filter(|number| Some(*number) != old.and_then(|old| latest(old)));
        let touched = touched.iter().copied().chain(new_latest).filter_map(|number| prompt.version(number));
        for version in touched.filter(|version| version.is_active && !version.references().is_empty()) {
            let resolver = || Resolver::new(self.after, self.rules, self.access, None, false);
            reached_by_any_arm(resolver, &SelectedVersion::of(prompt, version)).map_err(
                |error| match error.status {
                    StatusCode::NOT_FOUND => {
                        Error::bad_request("dangling_reference", format!("{error} {FORCE}"))
                    }
                    _ => Error { message: format!("{error} {FORCE}"), ..error },
                },
            )?;
        }
        Ok(())
    }

    /// A reference is only a name. Giving that name to another prompt would change the text even of a pinned reference.
    pub fn check_protected_references(&self, dependent: &Prompt) -> Result<()> {
        let Some(old) = self.before.by_id(dependent.id) else { return Ok(()) };
        let protected =
            old.protected.iter().chain(old.gates.keys()).filter_map(|label| old.labels.get(label));
        for number in protected.flat_map(|state| state.target.versions()) {
            let Ok(before) = self.resolve(self.before, old, number) else { continue };
            let replaces_one = |selected: &SelectedVersion| {
                self.before
                    .by_id(selected.prompt.id)
                    .is_none_or(|earlier| earlier.name != selected.prompt.name)
                    && before.iter().any(|earlier| earlier.prompt.name == selected.prompt.name)
            };
            let after = self.resolve(self.after, old, number);
            if !after.is_ok_and(|after| !after.iter().any(replaces_one)) {
                let message = format!(
                    "This would take away or replace a prompt that is part of a protected or gated label of {}, which \
                     only an admin may do.",
                    self.describe(old)
                );
                return Err(Error::new(StatusCode::FORBIDDEN, "label_protected", message));
            }
        }
        Ok(())
    }

    pub fn check_unreferenced(&self, prompt: &Prompt) -> Result<()> {
        let (known, hidden): (Vec<_>, Vec<_>) =
            self.before.referrers(prompt).partition(|selected| self.access.may_know_of(&selected.prompt));
        if known.is_empty() && hidden.is_empty() {
            return Ok(());
        }
        let names: BTreeSet<String> = known.iter().map(|selected| selected.prompt.name.to_string()).collect();
        let mut shown: Vec<_> = names.iter().take(10).map(|name| format!("'{name}'")).collect();
        shown.extend((!hidden.is_empty()).then(|| "some that this key cannot see".to_owned()));
        let message =
            format!("Other prompts have references to '{}': {}. {FORCE}", prompt.name, shown.join(", "));
        Err(Error::conflict("prompt_in_use", message).with_detail("referenced_by", Vec::from_iter(names)))
    }

    pub fn check_still_works(&self, dependent: &Arc<Prompt>) -> Result<()> {
        for number in dependent.labelled_versions() {
            let Err(error) = self.resolve(self.after, dependent, number) else { continue };
            // The change is not to blame for a version that was already broken.
            let old = self.before.by_id(dependent.id);
            if old.is_none_or(|old| self.resolve(self.before, old, number).is_err()) {
                continue;
            }
            let cause = if self.access.may_know_of(dependent) {
                format!(" v{number}. {error}")
            } else {
                ".".to_owned()
            };
            let message = format!("This would break {}{cause} {FORCE}", self.describe(dependent));
            return Err(match error.status {
                StatusCode::NOT_FOUND => Error::conflict("prompt_in_use", message),
                _ => Error { message, ..error },
            });
        }
        Ok(())
    }

    fn describe(&self, prompt: &Prompt) -> String {
        if self.access.may_know_of(prompt) {
            format!("'{}'", prompt.name)
        } else {
            "a prompt that this key cannot see".to_owned()
        }
    }

    /// Returns the versions that it reaches.
    fn resolve(&self, catalog: &Catalog, prompt: &Arc<Prompt>, number: u32) -> Result<Vec<SelectedVersion>> {
        let version = prompt.version(number).filter(|version| !version.references().is_empty());
        let resolver = || Resolver::without_suggestions(catalog, self.rules, self.access);
        version.map_or(Ok(Vec::new()), |version| {
            reached_by_any_arm(resolver, &SelectedVersion::of(prompt, version))
        })
    }
}

/// Resolves the version with the baseline of every nested split, then with every first candidate, and so on.
fn reached_by_any_arm<'a>(
    resolver: impl Fn() -> Resolver<'a>,
    selected: &SelectedVersion,
) -> Result<Vec<SelectedVersion>> {
    let (mut reached, mut arm, mut widest) = (Vec::new(), 0, 1);
    while arm < widest {
        let mut resolver =
            resolver().with_choice(VersionChoice { assignment: Assignment::Arm(arm), pins: &[] });
        resolver.render(selected)?;
        let expansion = resolver.finish();
        (arm, widest) = (arm + 1, widest.max(expansion.max_split_arms));
        reached.extend(expansion.versions);
    }
    Ok(reached)
}

/// For a prompt that is new or renamed.
pub fn check_name(catalog: &Catalog, prompt: &Prompt, caller: &Caller) -> Result<()> {
    let name = &prompt.name;
    if !caller.access.allows(name) {
        return Err(Error::forbidden(format!(
            "A prompt cannot be named '{name}'. {}",
            caller.access.describe_limits()
        )));
    }
    for other in catalog.named(name).filter(|other| other.id != prompt.id) {
        let is_shared = other.scope == Scope::Organization;
        if other.project == prompt.project || is_shared && prompt.scope == Scope::Organization {
            let message =
                format!("The prompt '{name}' exists already. Choose another name, or add a version to it.");
            return Err(Error::conflict("prompt_exists", message));
        }
        // The project's calls would get the new prompt, which has the same effect as moving a protected label.
        if is_shared && !caller.is_admin() {
            other.require_no_protection("hidden by a project's own, except by an admin")?;
            other.require_no_gate("hide it with a project's own")?;
        }
    }
    Ok(())
}
