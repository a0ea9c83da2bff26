//! How two versions differ.

use std::sync::Arc;

use axum::Json;
use indexmap::IndexSet;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::State;
use super::extract::{Path, Query};
use super::versions::VersionView;
use crate::access::Caller;
use crate::error::Result;
use crate::prompt::{Config, Differ, Label, Prompt, Selector, Version};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Sides {
    /// A version number or a label. By default the version before `to`.
    from: Option<String>,
    /// By default `latest`.
    to: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct VersionDiff {
    from: VersionView,
    to: VersionView,
    content_changed: bool,
    config_changed: bool,
    /// A unified diff of the content as it is written.
    content_diff: String,
    config_diff: Vec<ConfigChange>,
}

#[derive(Serialize, ToSchema)]
struct ConfigChange {
    key: String,
    /// Absent where the key is new.
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<Value>,
    /// Absent where the key is gone.
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<Value>,
}

/// Compares the content and config of two versions.
#[utoipa::path(get, path = "/prompts/{prompt}/diff", params(Sides), responses((status = 200, body = VersionDiff)))]
pub async fn diff_versions(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(sides): Query<Sides>,
) -> Result<Json<VersionDiff>> {
    let catalog = services.registry.snapshot();
    let prompt = catalog.find(&caller.sight, &key)?;
    let to = side(prompt, sides.to.as_deref().unwrap_or("latest"))?;
    let from = match &sides.from {
        Some(from) => side(prompt, from)?,
        None => prompt.versions.iter().rev().find(|version| version.number < to.number).unwrap_or(to),
    };
    let config_diff = config_changes(&from.config, &to.config);
    Ok(Json(VersionDiff {
        from: VersionView::new(prompt, from),
        to: VersionView::new(prompt, to),
        content_changed: from.content_hash != to.content_hash,
        config_changed: !config_diff.is_empty(),
        content_diff: tokio::task::block_in_place(|| {
            Differ::default().unified(&from.content.readable(), &to.content.readable())
        }),
        config_diff,
    }))
}

/// Active or not.
pub fn side<'a>(prompt: &'a Prompt, selector: &str) -> Result<&'a Arc<Version>> {
    prompt.find_selected(&Selector::parse(selector)?, &Label::latest())
}

fn config_changes(from: &Config, to: &Config) -> Vec<ConfigChange> {
    let (from, to) = (from.to_map(), to.to_map());
    let keys: IndexSet<&String> = from.keys().chain(to.keys()).collect();
    // As text, since the order inside a value counts.
    let differs = |key: &&String| from.get(*key).map(Value::to_string) != to.get(*key).map(Value::to_string);
    let change = |key: &String| ConfigChange {
        key: key.clone(),
        from: from.get(key).cloned(),
        to: to.get(key).cloned(),
    };
    keys.into_iter().filter(differs).map(change).collect()
}
