//! `/prompts/{prompt}/labels/{label}/gate`.

use std::sync::Arc;

use axum::Json;
use http::StatusCode;

use super::extract::{Body, NoParams, Path, Query};
use super::services::{Services, State};
use super::views::{GateView, NewGate};
use crate::domain::key::Caller;
use crate::domain::prompt::{Label, Prompt};
use crate::registry::impact::unprotected_references;
use crate::util::error::{Error, Result};

/// Shows a label's gate.
#[utoipa::path(get, path = "/prompts/{prompt}/labels/{label}/gate", responses((status = 200, body = GateView)))]
pub async fn get_gate(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((key, label)): Path<(String, String)>,
) -> Result<Json<GateView>> {
    let prompt = services.registry.catalog().find(&caller.access, &key)?.clone();
    view(&services, &caller, &prompt, Label::parse(&label)?).await
}

/// Lets a version behind the label only after a finished experiment on the dataset's current items gave it the mean `min`.
///
/// Going back to a version that the label has had is always allowed.
#[utoipa::path(put, path = "/prompts/{prompt}/labels/{label}/gate", request_body = NewGate, responses((status = 200, body = GateView)))]
pub async fn set_gate(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((key, label)): Path<(String, String)>,
    Body(gate): Body<NewGate>,
) -> Result<Json<GateView>> {
    let label = Label::parse(&label)?;
    let prompt = services.registry.set_gate(&caller, &key, label.clone(), Some(gate)).await?;
    view(&services, &caller, &prompt, label).await
}

/// Removes a label's gate.
#[utoipa::path(delete, path = "/prompts/{prompt}/labels/{label}/gate", responses((status = 204)))]
pub async fn delete_gate(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((key, label)): Path<(String, String)>,
) -> Result<StatusCode> {
    services
        .registry
        .set_gate(&caller, &key, Label::parse(&label)?, None)
        .await
        .map(|_| StatusCode::NO_CONTENT)
}

async fn view(
    services: &Services,
    caller: &Caller,
    prompt: &Arc<Prompt>,
    label: Label,
) -> Result<Json<GateView>> {
    let no_gate = || {
        Error::not_found("gate_not_found", format!("The label '{label}' of '{}' has no gate.", prompt.name))
    };
    let gate = prompt.gates.get(&label).ok_or_else(no_gate)?.clone();
    let (catalog, rules) = (services.registry.catalog(), &services.registry.rules);
    let references = unprotected_references(&catalog, rules, &caller.access, prompt, &label);
    let mut warnings = Vec::from_iter(references.iter().map(|reference| {
        format!("{reference} follows a label that is not protected, so that part of the text can change without passing the gate.")
    }));
    let evaluator = services.store.evaluator(&gate.project, &gate.evaluator_id.to_string()).await?;
    let judge = evaluator.and_then(|evaluator| {
        evaluator.check.judge_version(&catalog, &caller.access, &rules.default_label).ok()?
    });
    if let Some((judge, label)) = judge.as_ref().and_then(|judge| Some((judge, judge.label.as_ref()?))) {
        let references = unprotected_references(&catalog, rules, &caller.access, &judge.prompt, label);
        warnings.extend(references.iter().map(|reference| {
            format!("The judge has {reference}, which follows a label that is not protected, so any editor can change that part of it.")
        }));
    }
    if let Some(judge) =
        judge.filter(|judge| judge.label.as_ref().is_none_or(|label| !judge.prompt.protected.contains(label)))
    {
        warnings.push(format!(
            "Any editor can change the judge '{}'. Have the evaluator follow a protected label of it.",
            judge.prompt.name
        ));
    }
    Ok(Json(GateView { label, gate, warnings }))
}
