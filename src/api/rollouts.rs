//! The labels that have splits, and ending a split by hand.

use axum::Json;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::State;
use super::extract::{Body, Force, Path, Query, VersionNumber, Writer};
use super::labels::{Reason, Waiting};
use super::page::{Cursor, Limit, Page};
use crate::access::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Label, Name, Place, Prompt, Split};
use crate::registry::{LabelChange, LabelMove, LabelOutcome};
use crate::rollout::Rollout;

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    prompt: Option<String>,
    label: Option<Label>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists the labels that have a split, each with how its candidates compare with its baseline.
#[utoipa::path(get, path = "/rollouts", params(Filter), responses((status = 200, body = Page<Rollout>)))]
pub async fn list_rollouts(
    services: State,
    caller: Caller,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<Rollout>>> {
    let (catalog, after): (_, Option<(Name, Label)>) = (services.registry.snapshot(), filter.cursor.key()?);
    let prompts = match &filter.prompt {
        Some(key) => vec![catalog.find(&caller.sight, key)?],
        None => catalog.visible(&caller.sight).collect(),
    };
    let place = |rollout: &Rollout| (rollout.prompt_name.clone(), rollout.label.clone());
    let mut rollouts: Vec<_> = prompts.into_iter().flat_map(|prompt| Rollout::all_of(prompt)).collect();
    rollouts.retain(|own| {
        filter.label.as_ref().is_none_or(|label| own.label == *label) && Some(place(own)) > after
    });
    rollouts.sort_by_key(place);
    rollouts.truncate(filter.limit.and_one_more() as usize);
    services.journal.settle().await;
    Rollout::weigh(&mut rollouts, &services.store).await?;
    Ok(Json(Page::of(rollouts, filter.limit, place)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Promote {
    /// Needed where the split has several candidates.
    version: Option<VersionNumber>,
    reason: Option<String>,
}

/// Ends a split by giving its candidate every call.
#[utoipa::path(post, path = "/prompts/{prompt}/labels/{label}/promote", params(Force), request_body = Option<Promote>, responses((status = 200, body = LabelMove), (status = 202, body = Waiting, description = "It is protected, and waits for approval")))]
pub async fn promote_candidate(
    services: State,
    writer: Writer,
    Path(path): Path<(String, String)>,
    Body(body): Body<Promote>,
) -> Result<LabelOutcome> {
    let pick = |split: &Split| match (&split.arms[1..], body.version) {
        ([only], None) => Ok(only.version),
        (candidates, Some(wanted)) if candidates.iter().any(|arm| arm.version == wanted.0) => Ok(wanted.0),
        (candidates, _) => {
            let numbers: Vec<_> = candidates.iter().map(|arm| arm.version.to_string()).collect();
            Err(Error::invalid(format!(
                "`version` must be a candidate of the split: {}.",
                numbers.join(", ")
            )))
        }
    };
    end_split(services, writer, path, body.reason, pick).await
}

/// Ends a split by giving its baseline every call. It needs no approval.
#[utoipa::path(post, path = "/prompts/{prompt}/labels/{label}/abort", params(Force), request_body = Option<Reason>, responses((status = 200, body = LabelMove)))]
pub async fn abort_rollout(
    services: State,
    writer: Writer,
    Path(path): Path<(String, String)>,
    Body(body): Body<Reason>,
) -> Result<LabelOutcome> {
    end_split(services, writer, path, body.reason, |split| Ok(split.arms[0].version)).await
}

async fn end_split(
    services: State,
    writer: Writer,
    (key, label): (String, String),
    reason: Option<String>,
    pick: impl FnOnce(&Split) -> Result<u32>,
) -> Result<LabelOutcome> {
    let label = Label::parse(&label)?;
    let wanted = LabelChange { prompt: &key, label: label.clone(), reason, is_dry_run: false };
    let target = |prompt: &Prompt| {
        let number = prompt.find_labelled(&label)?.number;
        let split = prompt.labels.get(&label).and_then(|pointer| pointer.place.split.as_deref()).ok_or_else(|| {
            let message = format!("The label '{label}' has no split, and is on version {number}. Its history says how it got there.");
            Error::conflict("no_rollout", message)
        })?;
        pick(split).map(|version| Some(Place::at(version)))
    };
    services.registry.change_label(writer.change(), wanted, target).await
}
