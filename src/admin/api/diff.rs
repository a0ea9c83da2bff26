//! How two versions differ.

use std::sync::Arc;

use axum::Json;
use indexmap::IndexSet;
use serde::Deserialize;
use serde_json::Value;
use utoipa::IntoParams;

use super::extract::{Path, Query};
use super::services::State;
use super::views::{ConfigChange, VersionDiff, VersionView};
use crate::domain::key::Caller;
use crate::domain::prompt::{Differ, Label, Prompt, PromptConfig, Selector, Version};
use crate::util::error::Result;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DiffQuery {
    /// A version number or a label. By default the version before `to`.
    from: Option<String>,
    /// By default `latest`.
    to: Option<String>,
}

/// Compares the content and config of two versions.
#[utoipa::path(get, path = "/prompts/{prompt}/diff", params(DiffQuery), responses((status = 200, body = VersionDiff)))]
pub async fn diff_versions(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(query): Query<DiffQuery>,
) -> Result<Json<VersionDiff>> {
    let catalog = services.registry.catalog();
    let prompt = catalog.find(&caller.access, &key)?;
    let to = find_version_by_selector(prompt, query.to.as_deref().unwrap_or("latest"))?;
    let from = match &query.from {
        Some(from) => find_version_by_selector(prompt, from)?,
        None => prompt.versions.iter().rev().find(|version| version.number < to.number).unwrap_or(to),
    };
    let config_diff = config_changes(&from.config, &to.config);
    Ok(Json(VersionDiff {
        from: VersionView::new(prompt, from),
        to: VersionView::new(prompt, to),
        content_changed: (from.content_hash, from.template_format) != (to.content_hash, to.template_format),
        config_changed: !config_diff.is_empty(),
        content_diff: tokio::task::block_in_place(|| {
            Differ::default().unified(&from.content.readable(), &to.content.readable())
        }),
        config_diff,
    }))
}

/// Finds a version by number or label, even if it is deactivated.
pub fn find_version_by_selector<'a>(prompt: &'a Prompt, selector: &str) -> Result<&'a Arc<Version>> {
    prompt.find_selected(&Selector::parse(selector)?, &Label::latest())
}

fn config_changes(from: &PromptConfig, to: &PromptConfig) -> Vec<ConfigChange> {
    let (from, to) = (from.to_map(), to.to_map());
    let keys: IndexSet<&String> = from.keys().chain(to.keys()).collect();
    // Compared as text, because the order of keys inside a value matters.
    let differs = |key: &&String| from.get(*key).map(Value::to_string) != to.get(*key).map(Value::to_string);
    let change = |key: &String| ConfigChange {
        key: key.clone(),
        from: from.get(key).cloned(),
        to: to.get(key).cloned(),
    };
    keys.into_iter().filter(differs).map(change).collect()
}
