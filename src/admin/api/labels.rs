//! Labels, their protection, their history and rollback.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::{Body, Force, NoParams, Path, Query, WriteRequest};
use super::page::{Cursor, Limit, Page};
use super::services::{Services, State};
use super::views::{DeleteLabel, PendingApproval, Protection, Reason, RolledBack, SetLabel};
use super::warnings::Release;
use crate::domain::key::Caller;
use crate::domain::prompt::{Label, LabelEvent, Prompt};
use crate::registry::impact::unprotected_references;
use crate::registry::{LabelChange, LabelMove, LabelOutcome, WriteContext};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;

/// The reply to a label change, with its warnings.
pub async fn respond(services: &Services, caller: &Caller, prompt: &str, outcome: LabelOutcome) -> Response {
    match outcome {
        LabelOutcome::Moved(moved) => {
            Json(with_warnings(services, caller, prompt, moved).await).into_response()
        }
        LabelOutcome::Done => StatusCode::NO_CONTENT.into_response(),
        LabelOutcome::Waiting(approval) => {
            let to = approval.versions_to_review().into_iter().flatten().collect();
            let release = Release { prompt, label: &approval.label, from: approval.from_version, to };
            let warnings = services.warnings(caller, release).await;
            let pending = PendingApproval { approval_id: approval.id, approval: *approval, warnings };
            (StatusCode::ACCEPTED, Json(pending)).into_response()
        }
    }
}

async fn with_warnings(services: &Services, caller: &Caller, prompt: &str, moved: LabelMove) -> LabelMove {
    let is_unchanged_baseline =
        |number: &u32| moved.split.split.is_some() && Some(*number) == moved.prior_version;
    let to = moved
        .split
        .target(moved.version)
        .versions()
        .filter(|number| !is_unchanged_baseline(number))
        .collect();
    let release = Release { prompt, label: &moved.label, from: moved.prior_version, to };
    LabelMove { warnings: services.warnings(caller, release).await, ..moved }
}

/// Points a label at a version, or at several by weight. The next call uses it.
#[utoipa::path(put, path = "/prompts/{prompt}/labels/{label}", params(Force), request_body = SetLabel, responses((status = 200, body = LabelMove), (status = 204, description = "A dry run found nothing wrong"), (status = 202, body = PendingApproval, description = "It is protected, and waits for approval")))]
pub async fn set_label(
    services: State,
    write: WriteRequest,
    Path((key, label)): Path<(String, String)>,
    Body(mut body): Body<SetLabel>,
) -> Result<Response> {
    let label = Label::parse(&label)?;
    let label_change = LabelChange {
        prompt: &key,
        label: label.clone(),
        reason: body.reason.take(),
        is_dry_run: body.dry_run == Some(true),
    };
    let target = |prompt: &Prompt| {
        let target = body.target(prompt)?;
        body.check_expected(prompt, &label).map(|()| Some(target))
    };
    let outcome = services.registry.change_label(write.context(), label_change, target).await?;
    Ok(respond(&services, write.context().caller, &key, outcome).await)
}

/// Deletes a label. Calls that name it then fail.
#[utoipa::path(delete, path = "/prompts/{prompt}/labels/{label}", params(Force), request_body = Option<DeleteLabel>, responses((status = 204), (status = 202, body = PendingApproval, description = "It is protected, and waits for approval")))]
pub async fn delete_label(
    services: State,
    write: WriteRequest,
    Path((key, label)): Path<(String, String)>,
    Body(body): Body<DeleteLabel>,
) -> Result<Response> {
    let label_change = LabelChange {
        prompt: &key,
        label: Label::parse(&label)?,
        reason: body.reason,
        is_dry_run: body.dry_run == Some(true),
    };
    let outcome = services.registry.change_label(write.context(), label_change, |_| Ok(None)).await?;
    Ok(respond(&services, write.context().caller, &key, outcome).await)
}

/// Makes every change to a label wait for a second key.
#[utoipa::path(put, path = "/prompts/{prompt}/labels/{label}/protection", responses((status = 200, body = Protection)))]
pub async fn protect_label(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((key, label)): Path<(String, String)>,
) -> Result<Json<Protection>> {
    let (registry, label) = (&services.registry, Label::parse(&label)?);
    let (prompt, ()) =
        registry.edit(WriteContext::by(&caller), &key, |draft| draft.protect(label.clone(), true)).await?;
    Ok(Json(Protection {
        protected: true,
        version: prompt.labels.get(&label).map(|state| state.target.version),
        unprotected_references: unprotected_references(
            &registry.catalog(),
            &registry.rules,
            &caller.access,
            &prompt,
            &label,
        ),
        label,
    }))
}

/// Lets a label be changed without approval again.
#[utoipa::path(delete, path = "/prompts/{prompt}/labels/{label}/protection", responses((status = 204)))]
pub async fn unprotect_label(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((key, label)): Path<(String, String)>,
) -> Result<StatusCode> {
    let label = Label::parse(&label)?;
    services.registry.edit(WriteContext::by(&caller), &key, |draft| draft.protect(label, false)).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    label: Option<Label>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists the changes to a prompt's labels, newest first.
#[utoipa::path(get, path = "/prompts/{prompt}/label-history", params(Filter), responses((status = 200, body = Page<LabelEvent>)))]
pub async fn list_label_history(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<LabelEvent>>> {
    let prompt_id = services.registry.catalog().find(&caller.access, &key)?.id;
    let events = services
        .store
        .label_history(prompt_id, filter.label.as_ref(), filter.cursor.key()?, filter.limit.plus_one())
        .await?;
    Ok(Json(Page::of(events, filter.limit, |(position, _)| *position).map(|(_, event)| event)))
}

/// Puts a label back where it was before an event, as a new event.
#[utoipa::path(post, path = "/prompts/{prompt}/label-history/{event}/rollback", params(Force), request_body = Option<Reason>, responses((status = 200, body = RolledBack)))]
pub async fn roll_back_label(
    services: State,
    write: WriteRequest,
    Path((key, event)): Path<(String, String)>,
    Body(body): Body<Reason>,
) -> Result<Json<RolledBack>> {
    let prompt = services.registry.catalog().find(&write.context().caller.access, &key)?.clone();
    let unknown = || {
        Error::not_found(
            "event_not_found",
            format!("The label history of '{}' has no event {}.", prompt.name, quoted(&event)),
        )
    };
    let id = event.parse().map_err(|_| unknown())?;
    let event = services.store.label_event(prompt.id, id).await?.ok_or_else(unknown)?;
    let warning = event.withdrawal_warning();
    let (_, moved) = services
        .registry
        .edit(write.context(), &prompt.id.to_string(), |draft| draft.roll_back(event, body.reason))
        .await?;
    let mut moved = with_warnings(&services, write.context().caller, &key, moved).await;
    moved.warnings.extend(warning);
    Ok(Json(RolledBack { moved, rolled_back_from_event_id: id }))
}
