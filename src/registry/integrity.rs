//! Refuses a change that would leave a labelled version unable to resolve.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use http::StatusCode;

use crate::error::{Error, Result};
use crate::prompt::{Catalog, Prompt, Resolver, Rules, Used};

const FORCE: &str = "Add ?force=true to go ahead all the same.";

/// `touched` are the versions of `prompt` that the change saves or labels.
pub fn check_change(
    before: &Catalog,
    after: &Catalog,
    prompt: &Arc<Prompt>,
    touched: &BTreeSet<u32>,
    rules: &Rules,
) -> Result<()> {
    if let Some(old) = before.by_id(prompt.id).filter(|old| old.name != prompt.name) {
        check_unreferenced(before, old)?;
    }
    let latest = |catalog: &Catalog| Some(catalog.by_id(prompt.id)?.latest()?.number);
    let new_latest = latest(after).filter(|number| Some(*number) != latest(before));
    for number in touched.iter().copied().chain(new_latest) {
        resolve(after, prompt, number, rules).map_err(|error| match error.status {
            StatusCode::NOT_FOUND => Error::bad_request("dangling_reference", format!("{error} {FORCE}")),
            _ => error,
        })?;
    }
    for dependent in dependents(after, prompt) {
        let numbers: BTreeSet<u32> = dependent.all_labels().map(|(_, number)| number).collect();
        for number in numbers {
            // What was broken already is not this change's doing.
            let worked =
                || before.by_id(dependent.id).is_some_and(|old| resolve(before, old, number, rules).is_ok());
            if let Err(error) = resolve(after, &dependent, number, rules)
                && worked()
            {
                let message = format!("This would break '{}' v{number}. {error} {FORCE}", dependent.name);
                return Err(if error.status == StatusCode::NOT_FOUND {
                    Error::conflict("prompt_in_use", message)
                } else {
                    Error { message, ..error }
                });
            }
        }
    }
    Ok(())
}

pub fn check_unreferenced(catalog: &Catalog, prompt: &Prompt) -> Result<()> {
    let names: BTreeSet<String> =
        catalog.referrers(prompt).map(|used| used.prompt.name.to_string()).collect();
    if names.is_empty() {
        return Ok(());
    }
    let shown = names.iter().take(10).map(|name| format!("'{name}'")).collect::<Vec<_>>().join(", ");
    let error = Error::conflict(
        "prompt_in_use",
        format!("Other prompts have references to '{}': {shown}. {FORCE}", prompt.name),
    );
    Err(error.with_detail("referenced_by", Vec::from_iter(names)))
}

/// `prompt`, and every prompt that leads to it through references.
fn dependents(catalog: &Catalog, prompt: &Arc<Prompt>) -> Vec<Arc<Prompt>> {
    let (mut found, mut seen, mut visited) = (vec![prompt.clone()], HashSet::from([prompt.id]), 0);
    while let Some(next) = found.get(visited).cloned() {
        found.extend(
            catalog.referrers(&next).map(|used| used.prompt).filter(|referrer| seen.insert(referrer.id)),
        );
        visited += 1;
    }
    found
}

fn resolve(catalog: &Catalog, prompt: &Arc<Prompt>, number: u32, rules: &Rules) -> Result<()> {
    let Some(version) =
        prompt.version(number).filter(|version| version.is_active && !version.references().is_empty())
    else {
        return Ok(());
    };
    let used = Used { prompt: prompt.clone(), version: version.clone(), label: None };
    Resolver::new(catalog, rules, None, false).render(&used).map(drop)
}
