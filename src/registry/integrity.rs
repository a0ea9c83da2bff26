//! Refuses a change that would take a name, or leave a labelled version unable to resolve.

use std::collections::BTreeSet;
use std::sync::Arc;

use http::StatusCode;

use crate::access::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Audience, Catalog, Prompt, Resolver, Rules, Scope, Sight, Steering, Used};

const FORCE: &str = "Add ?force=true to go ahead all the same.";

pub struct Checker<'a> {
    pub before: &'a Catalog,
    pub after: &'a Catalog,
    pub rules: &'a Rules,
    pub sight: &'a Sight,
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
            let resolver = || Resolver::new(self.after, self.rules, self.sight, None, false);
            reached_by_any_arm(resolver, &Used::of(prompt, version)).map_err(|error| match error.status {
                StatusCode::NOT_FOUND => Error::bad_request("dangling_reference", format!("{error} {FORCE}")),
                _ => Error { message: format!("{error} {FORCE}"), ..error },
            })?;
        }
        Ok(())
    }

    /// A reference is only a name, so taking that name from one prompt and giving it to another would
    /// change even a pinned one.
    pub fn check_protected_keep_their_parts(&self, dependent: &Prompt) -> Result<()> {
        let Some(old) = self.before.by_id(dependent.id) else { return Ok(()) };
        let protected = old.protected.iter().filter_map(|label| old.labels.get(label));
        for number in protected.flat_map(|pointer| pointer.place.versions()) {
            let Ok(before) = self.resolve(self.before, old, number) else { continue };
            let replaces_one = |used: &Used| {
                self.before.by_id(used.prompt.id).is_none_or(|own| own.name != used.prompt.name)
                    && before.iter().any(|own| own.prompt.name == used.prompt.name)
            };
            let after = self.resolve(self.after, old, number);
            if !after.is_ok_and(|after| !after.iter().any(replaces_one)) {
                let message = format!(
                    "This would take away or replace a prompt that is part of a protected label of {}, which \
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

    pub fn check_still_works(&self, dependent: &Arc<Prompt>) -> Result<()> {
        for number in dependent.labelled_versions() {
            let Err(error) = self.resolve(self.after, dependent, number) else { continue };
            // What was broken already is not this change's doing.
            let old = self.before.by_id(dependent.id);
            if old.is_none_or(|old| self.resolve(self.before, old, number).is_err()) {
                continue;
            }
            let cause = if self.sight.may_know_of(dependent) {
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
        if self.sight.may_know_of(prompt) {
            format!("'{}'", prompt.name)
        } else {
            "a prompt that this key cannot see".to_owned()
        }
    }

    /// Gives the versions that it reaches.
    fn resolve(&self, catalog: &Catalog, prompt: &Arc<Prompt>, number: u32) -> Result<Vec<Used>> {
        let version = prompt.version(number).filter(|version| !version.references().is_empty());
        let resolver = || Resolver::in_bulk(catalog, self.rules, self.sight);
        version.map_or(Ok(Vec::new()), |version| reached_by_any_arm(resolver, &Used::of(prompt, version)))
    }
}

/// Resolves it with the baselines of nested splits, then with their first candidates, and so on.
fn reached_by_any_arm<'a>(resolver: impl Fn() -> Resolver<'a>, used: &Used) -> Result<Vec<Used>> {
    let (mut reached, mut arm, mut widest) = (Vec::new(), 0, 1);
    while arm < widest {
        let mut resolver = resolver().steered(Steering { audience: Audience::Arm(arm), pins: &[] });
        resolver.render(used)?;
        let expansion = resolver.finish();
        (arm, widest) = (arm + 1, widest.max(expansion.widest_split));
        reached.extend(expansion.used);
    }
    Ok(reached)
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
            let message =
                format!("The prompt '{name}' exists already. Choose another name, or add a version to it.");
            return Err(Error::conflict("prompt_exists", message));
        }
        // The project's calls would get the new prompt, which is a label move by another road.
        if is_shared && !caller.is_admin() {
            other.require_no_protection("hidden by a project's own, except by an admin")?;
        }
    }
    Ok(())
}
