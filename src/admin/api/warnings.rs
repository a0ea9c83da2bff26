//! Warns when a label moves to a version that needs variables which the label's callers do not send.

use std::time::Duration;

use super::services::Services;
use crate::domain::call::Call;
use crate::domain::key::Caller;
use crate::domain::prompt::{Expansion, Label, Resolver, SelectedVersion};
use crate::store::CallFilter;
use crate::util::text::quoted;
use crate::util::time::Time;

const RECENT_DAYS: i64 = 7;
/// How many of a prompt's newest calls are searched for those that used the label.
const SEARCHED_CALLS: u32 = 1000;
const MAX_WARNINGS: usize = 20;
/// A slow database costs the warnings, and never delays a rollback for long.
const TIMEOUT: Duration = Duration::from_secs(2);

/// A label, and the versions that it is about to serve, or has just started to.
pub struct Release<'a> {
    /// The prompt's name or UUID.
    pub prompt: &'a str,
    pub label: &'a Label,
    pub from: Option<u32>,
    pub to: Vec<u32>,
}

impl Services {
    pub(super) async fn warnings(&self, caller: &Caller, release: Release<'_>) -> Vec<String> {
        let (catalog, label) = (self.registry.catalog(), release.label);
        let Ok(prompt) = catalog.find(&caller.access, release.prompt) else { return Vec::new() };
        let mut needed = Vec::new();
        for version in release.to.iter().filter_map(|number| prompt.version(*number)) {
            let mut resolver = Resolver::without_suggestions(&catalog, &self.registry.rules, &caller.access);
            // A broken reference is reported elsewhere, and the variables before it still count.
            let _ = resolver.render(&SelectedVersion::of(prompt, version));
            let Expansion { missing, optional, .. } = resolver.finish();
            needed.extend(missing.difference(&optional).map(|name| (version.number, name.clone())));
        }
        if needed.is_empty() {
            return Vec::new();
        }
        let filter = CallFilter {
            prompt_id: Some(prompt.id),
            from: Some(Time::now().plus_days(-RECENT_DAYS)),
            ..CallFilter::default()
        };
        let reading = tokio::time::timeout(TIMEOUT, self.recent_calls(caller, filter, &release));
        let calls = reading.await.ok().and_then(Result::ok).unwrap_or_default();
        let warning = |(version, name): (u32, String)| {
            let sends =
                |call: &&Call| call.variables.iter().flat_map(|names| names.lines()).any(|sent| sent == name);
            let mut lacking = calls.iter().filter(|call| !sends(call));
            let (latest, count) = (lacking.next()?.started_at(), 1 + lacking.count());
            Some(format!(
                "v{version} needs the variable {}, which was missing from {count} of {} recent calls to {label}, last at {latest}.",
                quoted(&name),
                calls.len()
            ))
        };
        let warnings = Vec::from_iter(needed.into_iter().filter_map(warning).take(MAX_WARNINGS));
        match prompt.intercept_rule(caller.project()) {
            Some(rule) if rule.label == *label && calls.is_empty() => {
                Vec::from_iter(self.missing_value_warning(caller, prompt, &release.to))
            }
            _ => warnings,
        }
    }

    /// The calls that used the label, newest first.
    async fn recent_calls(
        &self,
        caller: &Caller,
        filter: CallFilter,
        release: &Release<'_>,
    ) -> sqlx::Result<Vec<Call>> {
        self.journal.wait_briefly_for_writer().await;
        let used_label = |call: &Call| {
            call.variables.is_some()
                && call.prompts.iter().any(|used| {
                    Some(used.id) == filter.prompt_id && used.label.as_ref() == Some(release.label)
                })
        };
        // A busy label can crowd out a quiet one, whose calls are then found by their version.
        for version in [None].into_iter().chain(release.from.map(Some)) {
            let mut calls = self
                .store
                .calls(caller.project(), &CallFilter { version, ..filter.clone() }, SEARCHED_CALLS)
                .await?;
            calls.retain(used_label);
            if !calls.is_empty() {
                return Ok(calls);
            }
        }
        Ok(Vec::new())
    }
}
