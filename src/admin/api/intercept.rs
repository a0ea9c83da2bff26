//! `/prompts/{prompt}/intercept`: lets a hard-coded prompt follow a label.

use std::sync::Arc;

use axum::Json;
use http::StatusCode;
use tokio::task::block_in_place;

use super::extract::{Body, NoParams, Path, Query};
use super::services::{Services, State};
use super::views::{DriftedText, InterceptView, SetIntercept};
use crate::discovery::{self, DiscoveredCluster};
use crate::domain::key::{Caller, Permission};
use crate::domain::prompt::{InterceptRule, Prompt, Version, is_block_name};
use crate::registry::check_intercept_rule;
use crate::store::ClusterFilter;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::util::time::Time;

const DRIFT_DAYS: i64 = 7;
/// How many of the busiest clusters are searched for edited copies.
const SEARCHED_CLUSTERS: u32 = 200;

/// Shows whether the prompt's hard-coded text follows a label, and any edited copies that no longer do.
#[utoipa::path(get, path = "/prompts/{prompt}/intercept", responses((status = 200, body = InterceptView)))]
pub async fn get_intercept(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(key): Path<String>,
) -> Result<Json<InterceptView>> {
    let prompt = services.registry.catalog().find(&caller.access, &key)?.clone();
    let view = services.intercept_view(&caller, &prompt, prompt.intercept_rule(caller.project()));
    Ok(Json(InterceptView { drift: services.drifted_texts(&caller, &prompt).await, ..view }))
}

/// Sends the label's version in place of the prompt's hard-coded text.
///
/// A call is intercepted if it names no prompt, and its text is an active version with the variables filled in.
#[utoipa::path(put, path = "/prompts/{prompt}/intercept", request_body = SetIntercept, responses((status = 200, body = InterceptView)))]
pub async fn set_intercept(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(key): Path<String>,
    Body(body): Body<SetIntercept>,
) -> Result<Json<InterceptView>> {
    let rule = body.rule();
    if body.dry_run == Some(true) {
        let prompt = services.registry.catalog().find(&caller.access, &key)?.clone();
        caller.require(Permission::ReadCalls)?;
        check_intercept_rule(&prompt, &rule)?;
        let version = body
            .version
            .map(|number| prompt.find_version(number.0).map(|version| version.number))
            .transpose()?;
        let dry_run = Some(services.preview_intercept(&caller, &prompt, &rule, version).await?);
        return Ok(Json(InterceptView { dry_run, ..services.intercept_view(&caller, &prompt, Some(&rule)) }));
    }
    if body.version.is_some() {
        return Err(Error::invalid("`version` is only for a dry run. Move the label to choose the version."));
    }
    // The first intercepted call should not have to wait for the index.
    block_in_place(|| services.discovery.with_linker(|_| {}));
    let prompt = services.registry.set_intercept(&caller, &key, Some(rule.clone())).await?;
    Ok(Json(services.intercept_view(&caller, &prompt, Some(&rule))))
}

/// Lets the prompt's hard-coded text through unchanged again.
#[utoipa::path(delete, path = "/prompts/{prompt}/intercept", responses((status = 204)))]
pub async fn delete_intercept(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(key): Path<String>,
) -> Result<StatusCode> {
    services.registry.set_intercept(&caller, &key, None).await.map(|_| StatusCode::NO_CONTENT)
}

impl Services {
    fn intercept_view(
        &self,
        caller: &Caller,
        prompt: &Prompt,
        rule: Option<&InterceptRule>,
    ) -> InterceptView {
        let stored = prompt.intercepts.get(caller.project());
        InterceptView {
            enabled: stored.is_some_and(|intercept| intercept.is_on),
            label: rule.map(|rule| rule.label.clone()),
            agents: rule.and_then(|rule| rule.agents.clone()),
            keys: rule.and_then(|rule| rule.keys.clone()),
            override_config: rule.is_some_and(|rule| rule.override_config),
            updated_by: stored.map(|intercept| intercept.updated_by.clone()),
            updated_at: stored.map(|intercept| intercept.updated_at),
            drift: Vec::new(),
            warnings: rule.map(|rule| self.intercept_warnings(caller, prompt, rule)).unwrap_or_default(),
            dry_run: None,
        }
    }

    fn intercept_warnings(&self, caller: &Caller, prompt: &Prompt, rule: &InterceptRule) -> Vec<String> {
        let is_vague = |version: &&Arc<Version>| {
            self.discovery.with_linker(|linker| {
                linker
                    .pattern(caller.project(), prompt.id, version.number)
                    .is_some_and(|pattern| pattern.is_vague())
            })
        };
        let vague =
            prompt.versions.iter().filter(|_| rule.agents.is_none() && rule.keys.is_none()).find(is_vague);
        let vague = vague.map(|version| {
            format!("v{} has very little fixed text, so it may match other apps' calls, or none. Narrow the intercept with `agents` or `keys`.", version.number)
        });
        let no_label = prompt.find_labelled(&rule.label).is_err();
        let no_label = no_label
            .then(|| format!("The label {} does not exist, so calls are passed on unchanged.", rule.label));
        let target = prompt.labels.get(&rule.label).map(|state| Vec::from_iter(state.target.versions()));
        let missing = self.missing_value_warning(
            caller,
            prompt,
            &target.unwrap_or_else(|| Vec::from_iter(prompt.latest().map(|latest| latest.number))),
        );
        let keyring = self.registry.keyring();
        let has_key = keyring.all().any(|key| {
            InterceptRule { agents: None, ..rule.clone() }.covers(None, Some((&key.name, key.id)))
        });
        // Only admins may know which keys exist.
        let no_key = (rule.keys.is_some() && !has_key && caller.is_admin())
            .then(|| "`keys` matches no key that has been created.".to_owned());
        [vague, no_label, missing, no_key].into_iter().flatten().collect()
    }

    /// Says so if calls with the text of some version cannot fill one of `targets`.
    pub(super) fn missing_value_warning(
        &self,
        caller: &Caller,
        prompt: &Prompt,
        targets: &[u32],
    ) -> Option<String> {
        self.discovery.with_linker(|linker| {
            let names = |version: &Version| {
                Some(&linker.pattern(caller.project(), prompt.id, version.number)?.text.named.names)
            };
            let mut pairs = targets
                .iter()
                .filter_map(|number| prompt.version(*number))
                .flat_map(|new| prompt.versions.iter().map(move |old| (old, new)));
            pairs.find_map(|(old, new)| {
                let known = names(old)?;
                let name = names(new)?.iter().find(|name| !known.contains(name))?;
                let need = if is_block_name(name) {
                    "has Jinja logic".to_owned()
                } else {
                    format!("needs the variable {}", quoted(name))
                };
                Some(format!(
                    "v{} {need}, which v{} lacks. Calls with that text are not intercepted.",
                    new.number, old.number
                ))
            })
        })
    }

    /// Empty if the caller may not read calls, or the database is down.
    async fn drifted_texts(&self, caller: &Caller, prompt: &Prompt) -> Vec<DriftedText> {
        if caller.require(Permission::ReadCalls).is_err() {
            return Vec::new();
        }
        self.journal.wait_briefly_for_writer().await;
        let filter = ClusterFilter {
            since: Time::now().plus_days(-DRIFT_DAYS),
            min_calls: 2,
            ..ClusterFilter::default()
        };
        let clusters =
            discovery::list(&self.discovery, &self.store, caller.project(), filter, SEARCHED_CLUSTERS).await;
        let drifted = |DiscoveredCluster { fingerprint, drift, totals, last_seen, .. }| {
            let drift = drift.filter(|drift| drift.prompt_id == prompt.id)?;
            Some(DriftedText {
                fingerprint,
                version: drift.version,
                diff: drift.diff,
                call_count: totals.call_count,
                last_seen,
            })
        };
        clusters.unwrap_or_default().into_iter().filter_map(drifted).collect()
    }
}
