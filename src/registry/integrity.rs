//! Refuses a change that would take a name, or leave a labelled version unable to resolve.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use http::StatusCode;
use uuid::Uuid;

use crate::access::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Catalog, Prompt, Resolver, Rules, Scope, Sight, Used};

const FORCE: &str = "Add ?force=true to go ahead all the same.";

pub struct Checker<'a> {
    before: &'a Catalog,
    after: &'a Catalog,
    rules: &'a Rules,
    sight: &'a Sight,
    /// The prompts whose labelled versions have passed, which many changes of a batch may lead to.
    checked: HashSet<Uuid>,
}

impl<'a> Checker<'a> {
    pub fn new(before: &'a Catalog, after: &'a Catalog, rules: &'a Rules, sight: &'a Sight) -> Self {
        Self { before, after, rules, sight, checked: HashSet::new() }
    }

    /// `touched` are the versions of `prompt` that the change saves or labels.
    pub fn check_change(&mut self, prompt: &Arc<Prompt>, touched: &BTreeSet<u32>) -> Result<()> {
        let old = self.before.by_id(prompt.id);
        if let Some(old) = old.filter(|old| old.name != prompt.name) {
            self.check_unreferenced(old)?;
        }
        let latest = |prompt: &Prompt| prompt.latest().map(|version| version.number);
        let new_latest = latest(prompt).filter(|number| Some(*number) != old.and_then(|old| latest(old)));
        for number in touched.iter().copied().chain(new_latest) {
            self.resolve(self.after, prompt, number).map_err(|error| match error.status {
                StatusCode::NOT_FOUND => Error::bad_request("dangling_reference", format!("{error} {FORCE}")),
                _ => error,
            })?;
        }
        for dependent in self.after.dependents(prompt) {
            if self.checked.insert(dependent.id) {
                self.check_still_works(&dependent)?;
            }
        }
        Ok(())
    }

    pub fn check_unreferenced(&self, prompt: &Prompt) -> Result<()> {
        let (known, hidden): (Vec<_>, Vec<_>) =
            self.before.referrers(prompt).partition(|used| self.sight.may_know_of(&used.prompt));
        if known.is_empty() && hidden.is_empty() {
            return Ok(());
        }
        let names: BTreeSet<String> = known.iter().map(|used| used.prompt.name.to_string()).collect();
        let mut shown: Vec<_> = names.iter().take(10).map(|name| format!("'{name}'")).collect();
        shown.extend((!hidden.is_empty()).then(|| "some that this key cannot see".to_owned()));
        let message =
            format!("Other prompts have references to '{}': {}. {FORCE}", prompt.name, shown.join(", "));
        Err(Error::conflict("prompt_in_use", message).with_detail("referenced_by", Vec::from_iter(names)))
    }

    fn check_still_works(&self, dependent: &Arc<Prompt>) -> Result<()> {
        for number in dependent.labelled_versions() {
            let Err(error) = self.resolve(self.after, dependent, number) else { continue };
            // What was broken already is not this change's doing.
            let old = self.before.by_id(dependent.id);
            if old.is_none_or(|old| self.resolve(self.before, old, number).is_err()) {
                continue;
            }
            let message = if self.sight.may_know_of(dependent) {
                format!("This would break '{}' v{number}. {error} {FORCE}", dependent.name)
            } else {
                format!("This would break a prompt that this key cannot see. {FORCE}")
            };
            return Err(match error.status {
                StatusCode::NOT_FOUND => Error::conflict("prompt_in_use", message),
                _ => Error { message, ..error },
            });
        }
        Ok(())
    }

    fn resolve(&self, catalog: &Catalog, prompt: &Arc<Prompt>, number: u32) -> Result<()> {
        let version =
            prompt.version(number).filter(|version| version.is_active && !version.references().is_empty());
        let Some(version) = version else { return Ok(()) };
        let used = Used::of(prompt, version);
        Resolver::new(catalog, self.rules, self.sight, None, false).render(&used).map(drop)
    }
}

/// For a prompt that is new or renamed.
pub fn check_name(catalog: &Catalog, prompt: &Prompt, caller: &Caller) -> Result<()> {
    let name = &prompt.name;
    if !caller.sight.allows(name) {
        return Err(Error::forbidden(format!(
            "A prompt cannot be named '{name}'. {}",
            caller.sight.limits()
        )));
    }
    for other in catalog.named(name).filter(|other| other.id != prompt.id) {
        let is_shared = other.scope == Scope::Organization;
        if other.project == prompt.project || is_shared && prompt.scope == Scope::Organization {
            let message = format!(
                "The prompt '{name}' exists already. Choose another name, or add a version with POST \
                 /api/v1/prompts/{name}/versions."
            );
            return Err(Error::conflict("prompt_exists", message));
        }
        // The project's calls would get the new prompt, which is a label move by another road.
        if is_shared && !caller.is_admin() {
            other.require_no_protection("hidden by a project's own, except by an admin")?;
        }
    }
    Ok(())
}
