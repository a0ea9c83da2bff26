//! Labels, their history and rollback.

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::State;
use super::extract::{Body, Path, Query, VersionNumber, Writer};
use super::page::{Cursor, Limit, Page};
use crate::auth::Caller;
use crate::error::{Error, Result};
use crate::prompt::{Label, LabelEvent, Prompt};
use crate::registry::LabelMove;
use crate::text::quoted;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SetLabel {
    version: Option<VersionNumber>,
    version_id: Option<Uuid>,
    from_label: Option<Label>,
    reason: Option<String>,
    /// Where the caller believes that the label is; 0 for nowhere.
    expected_version: Option<VersionNumber>,
}

impl SetLabel {
    fn target(&self, prompt: &Prompt) -> Result<u32> {
        match (self.version, self.version_id, &self.from_label) {
            (Some(number), None, None) => Ok(number.0),
            (None, Some(id), None) => Ok(prompt.find_version_id(id)?.number),
            (None, None, Some(label)) => Ok(prompt.find_labelled(label)?.number),
            _ => Err(Error::invalid("Give exactly one of `version`, `version_id` and `from_label`.")),
        }
    }

    fn check_expected(&self, prompt: &Prompt, label: &Label) -> Result<()> {
        let current = prompt.labels.get(label).map(|pointer| pointer.version);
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

/// Points a label at a version. The next call uses it.
pub async fn set(
    services: State,
    writer: Writer,
    Path((key, label)): Path<(String, String)>,
    Body(body): Body<SetLabel>,
) -> Result<Json<LabelMove>> {
    let label = Label::parse(&label)?;
    let edit = services.registry.edit(writer.change(), &key, |draft| {
        let version = body.target(&draft.prompt)?;
        body.check_expected(&draft.prompt, &label)?;
        draft.set_label(label, version, body.reason)
    });
    Ok(Json(edit.await?.1))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reason {
    reason: Option<String>,
}

/// Deletes a label. Calls that name it then fail.
pub async fn delete(
    services: State,
    writer: Writer,
    Path((key, label)): Path<(String, String)>,
    Body(body): Body<Reason>,
) -> Result<StatusCode> {
    let label = Label::parse(&label)?;
    services
        .registry
        .edit(writer.change(), &key, |draft| draft.delete_label(label, body.reason))
        .await
        .map(|_| StatusCode::NO_CONTENT)
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    label: Option<Label>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists the changes to a prompt's labels, newest first.
pub async fn history(
    services: State,
    caller: Caller,
    Path(key): Path<String>,
    Query(filter): Query<Filter>,
) -> Result<Json<Page<LabelEvent>>> {
    let prompt_id = services.registry.snapshot().find(&caller.project, &key)?.id;
    let events = services
        .store
        .label_history(prompt_id, filter.label.as_ref(), filter.cursor.key()?, filter.limit.and_one_more())
        .await?;
    Ok(Json(Page::of(events, filter.limit, |(position, _)| *position).map(|(_, event)| event)))
}

#[derive(Serialize)]
pub struct RolledBack {
    #[serde(flatten)]
    moved: LabelMove,
    rolled_back_from_event_id: Uuid,
}

/// Puts a label back where it was before an event, as a new event.
pub async fn roll_back(
    services: State,
    writer: Writer,
    Path((key, event)): Path<(String, String)>,
    Body(body): Body<Reason>,
) -> Result<Json<RolledBack>> {
    let prompt = services.registry.snapshot().find(&writer.change().caller.project, &key)?.clone();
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
