//! Which prompts use one, and what a label move would change in them.

use std::sync::Arc;

use axum::Json;
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;
use utoipa::{IntoParams, ToSchema};

use super::State;
use super::diff::side;
use super::extract::{Flag, Path, Query};
use super::page::{Cursor, Limit, Page, Paging};
use crate::access::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Label, Split};
use crate::registry::impact::{Affected, Dependent, Downstream};

#[derive(Serialize, ToSchema)]
pub struct Dependents {
    #[serde(flatten)]
    page: Page<Dependent>,
    /// How many more there are that this key cannot see.
    hidden_count: usize,
}

/// Lists the prompts that use this one, at any depth.
#[utoipa::path(get, path = "/prompts/{prompt}/dependents", params(Paging), responses((status = 200, body = Dependents)))]
pub async fn list_dependents(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Dependents>> {
    let (catalog, after) = (services.registry.snapshot(), paging.cursor.key()?);
    let prompt = catalog.find(&caller.sight, &key)?;
    Ok(Json(block_in_place(|| {
        let downstream = Downstream::of(&catalog, &services.registry.rules, &caller.sight, prompt);
        let place = |dependent: &Dependent| (dependent.name.clone(), dependent.project.clone());
        let page = Page::of(downstream.dependents(after), paging.limit, place);
        Dependents { page, hidden_count: downstream.hidden_dependents() }
    })))
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Proposal {
    /// Where the label would go: a version number, or another label.
    version: Option<String>,
    /// Instead of `version`.
    delete: Flag,
    limit: Limit,
    cursor: Cursor,
}

#[derive(Serialize, ToSchema)]
pub struct Impact {
    label: Label,
    from_version: Option<u32>,
    /// The split that the move would end.
    from_split: Option<Arc<Split>>,
    to_version: Option<u32>,
    /// Whether the move would need approval.
    protected: bool,
    #[serde(flatten)]
    page: Page<Affected>,
    /// How many more there are that this key cannot see.
    hidden_count: usize,
}

/// Lists the labelled versions of other prompts that a label move would change or break.
#[utoipa::path(
    get, path = "/prompts/{prompt}/labels/{label}/impact", params(Proposal),
    responses((status = 200, body = Impact))
)]
pub async fn preview_label_move(
    services: State,
    caller: Caller,
    Path((key, label)): Path<(String, String)>,
    Query(proposal): Query<Proposal>,
) -> Result<Json<Impact>> {
    let (catalog, label, after) =
        (services.registry.snapshot(), Label::parse(&label)?, proposal.cursor.key()?);
    let prompt = catalog.find(&caller.sight, &key)?;
    label.require_movable()?;
    let to_version = match (&proposal.version, proposal.delete.0) {
        (Some(selector), false) => Some(side(prompt, selector)?.number),
        (None, true) => None,
        _ => return Err(Error::invalid("Give either `version` or `delete=true`.")),
    };
    Ok(Json(block_in_place(|| {
        let downstream = Downstream::of(&catalog, &services.registry.rules, &caller.sight, prompt);
        let changed = downstream.with_label(&label, to_version);
        let place = |affected: &Affected| (affected.name.clone(), affected.project.clone(), affected.version);
        Impact {
            from_version: prompt.labels.get(&label).map(|pointer| pointer.place.version),
            from_split: prompt.labels.get(&label).and_then(|pointer| pointer.place.split.clone()),
            to_version,
            protected: prompt.protected.contains(&label),
            label,
            page: Page::of(downstream.affected(&changed, after), proposal.limit, place),
            hidden_count: downstream.hidden_affected(&changed),
        }
    })))
}
