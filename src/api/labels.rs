//! Labels, their protection, their history and rollback.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::State;
use super::extract::{Body, Force, Nothing, Path, Query, VersionNumber, Writer};
use super::page::{Cursor, Limit, Page};
use crate::access::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Approval, Arm, Guard, Label, LabelEvent, Place, Prompt, Split};
use crate::registry::impact::unprotected_references;
use crate::registry::{Change, LabelChange, LabelMove, LabelOutcome};
use crate::text::quoted;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SetLabel {
    version: Option<VersionNumber>,
    version_id: Option<Uuid>,
    from_label: Option<Label>,
    /// Weighted versions, the baseline first.
    split: Option<Vec<WantedArm>>,
    guard: Option<Guard>,
    reason: Option<String>,
    /// Where the caller believes that the label is; 0 for nowhere.
    expected_version: Option<VersionNumber>,
    /// Only check it.
    dry_run: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct WantedArm {
    version: VersionNumber,
    weight: f64,
}

impl SetLabel {
    fn target(&self, prompt: &Prompt) -> Result<Place> {
        match (self.version, self.version_id, &self.from_label, &self.split) {
            (.., None) if self.guard.is_some() => Err(Error::invalid("A `guard` needs a `split`.")),
            (Some(number), None, None, None) => Ok(Place::at(number.0)),
            (None, Some(id), None, None) => Ok(Place::at(prompt.find_version_id(id)?.number)),
            (None, None, Some(label), None) => Ok(Place::at(prompt.find_labelled(label)?.number)),
            (None, None, None, Some(arms)) => {
                let arms = arms.iter().map(|arm| Arm { version: arm.version.0, weight: arm.weight });
                Split::place(arms.collect(), self.guard.clone())
            }
            _ => {
                Err(Error::invalid("Give exactly one of `version`, `version_id`, `from_label` and `split`."))
            }
        }
    }

    fn check_expected(&self, prompt: &Prompt, label: &Label) -> Result<()> {
        let current = prompt.labels.get(label).map(|pointer| pointer.place.version);
        if self.expected_version.is_none_or(|expected| expected.0 == current.unwrap_or(0)) {
            return Ok(());
        }
        let place = current.map_or("does not exist".to_owned(), |version| format!("is on version {version}"));
        let message = format!(
            "The label '{label}' {place}, which is not `expected_version`. Look at its history, and try again."
        );
        Err(Error::conflict("label_conflict", message).with_detail("current_version", current))
    }
}

#[derive(Serialize, ToSchema)]
pub struct Waiting {
    approval_id: Uuid,
    #[serde(flatten)]
    approval: Approval,
}

impl IntoResponse for LabelOutcome {
    fn into_response(self) -> Response {
        match self {
            Self::Moved(moved) => Json(moved).into_response(),
            Self::Done => StatusCode::NO_CONTENT.into_response(),
            Self::Waiting(approval) => {
                (StatusCode::ACCEPTED, Json(Waiting { approval_id: approval.id, approval: *approval }))
                    .into_response()
            }
        }
    }
}

/// Points a label at a version, or at several by weight. The next call uses it.
#[utoipa::path(put, path = "/prompts/{prompt}/labels/{label}", params(Force), request_body = SetLabel, responses((status = 200, body = LabelMove), (status = 204, description = "A dry run found nothing wrong"), (status = 202, body = Waiting, description = "It is protected, and waits for approval")))]
pub async fn set_label(
    services: State,
    writer: Writer,
    Path((key, label)): Path<(String, String)>,
    Body(mut body): Body<SetLabel>,
) -> Result<LabelOutcome> {
    let label = Label::parse(&label)?;
    let wanted = LabelChange {
        prompt: &key,
        label: label.clone(),
        reason: body.reason.take(),
        is_dry_run: body.dry_run == Some(true),
    };
    let target = |prompt: &Prompt| {
        let place = body.target(prompt)?;
        body.check_expected(prompt, &label).map(|()| Some(place))
    };
    services.registry.change_label(writer.change(), wanted, target).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Reason {
    pub reason: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DeleteLabel {
    reason: Option<String>,
    /// Only check it.
    dry_run: Option<bool>,
}

/// Deletes a label. Calls that name it then fail.
#[utoipa::path(delete, path = "/prompts/{prompt}/labels/{label}", params(Force), request_body = Option<DeleteLabel>, responses((status = 204), (status = 202, body = Waiting, description = "It is protected, and waits for approval")))]
pub async fn delete_label(
    services: State,
    writer: Writer,
    Path((key, label)): Path<(String, String)>,
    Body(body): Body<DeleteLabel>,
) -> Result<LabelOutcome> {
    let wanted = LabelChange {
        prompt: &key,
        label: Label::parse(&label)?,
        reason: body.reason,
        is_dry_run: body.dry_run == Some(true),
    };
    services.registry.change_label(writer.change(), wanted, |_| Ok(None)).await
}

#[derive(Serialize, ToSchema)]
pub struct Protection {
    label: Label,
    protected: bool,
    /// Null where the label does not exist yet.
    version: Option<u32>,
    /// References through which its text can still change with no approval.
    unprotected_references: Vec<String>,
}

/// Makes every change to a label wait for a second key.
#[utoipa::path(put, path = "/prompts/{prompt}/labels/{label}/protection", responses((status = 200, body = Protection)))]
pub async fn protect_label(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path((key, label)): Path<(String, String)>,
) -> Result<Json<Protection>> {
    let (registry, label) = (&services.registry, Label::parse(&label)?);
    let (prompt, ()) =
        registry.edit(Change::by(&caller), &key, |draft| draft.protect(label.clone(), true)).await?;
    Ok(Json(Protection {
        protected: true,
        version: prompt.labels.get(&label).map(|pointer| pointer.place.version),
        unprotected_references: unprotected_references(
            &registry.snapshot(),
            &registry.rules,
            &caller.sight,
            &prompt,
            &label,
        ),
        label,
    }))
}

/// Lets a label be changed at once again.
#[utoipa::path(delete, path = "/prompts/{prompt}/labels/{label}/protection", responses((status = 204)))]
pub async fn unprotect_label(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path((key, label)): Path<(String, String)>,
) -> Result<StatusCode> {
    let label = Label::parse(&label)?;
    services.registry.edit(Change::by(&caller), &key, |draft| draft.protect(label, false)).await?;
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
    let prompt_id = services.registry.snapshot().find(&caller.sight, &key)?.id;
    let events = services
        .store
        .label_history(prompt_id, filter.label.as_ref(), filter.cursor.key()?, filter.limit.and_one_more())
        .await?;
    Ok(Json(Page::of(events, filter.limit, |(position, _)| *position).map(|(_, event)| event)))
}

#[derive(Serialize, ToSchema)]
pub struct RolledBack {
    #[serde(flatten)]
    moved: LabelMove,
    rolled_back_from_event_id: Uuid,
}

/// Puts a label back where it was before an event, as a new event.
#[utoipa::path(post, path = "/prompts/{prompt}/label-history/{event}/rollback", params(Force), request_body = Option<Reason>, responses((status = 200, body = RolledBack)))]
pub async fn roll_back_label(
    services: State,
    writer: Writer,
    Path((key, event)): Path<(String, String)>,
    Body(body): Body<Reason>,
) -> Result<Json<RolledBack>> {
    let prompt = services.registry.snapshot().find(&writer.change().caller.sight, &key)?.clone();
    let unknown = || {
        Error::not_found(
            "event_not_found",
            format!("The label history of '{}' has no event {}.", prompt.name, quoted(&event)),
        )
    };
    let id = event.parse().map_err(|_| unknown())?;
    let event = services.store.label_event(prompt.id, id).await?.ok_or_else(unknown)?;
    let (_, moved) = services
        .registry
        .edit(writer.change(), &prompt.id.to_string(), |draft| draft.roll_back(event, body.reason))
        .await?;
    Ok(Json(RolledBack { moved, rolled_back_from_event_id: id }))
}
