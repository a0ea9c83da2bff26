//! `/evaluators`, and the live scoring of a prompt's calls.

use axum::Json;
use http::StatusCode;
use serde_json::{Map, Value, json};

use super::extract::{Body, NoParams, Path, Query};
use super::page::{Page, Paging};
use super::services::{Services, State};
use super::views::{EvaluatorChanges, EvaluatorView, LiveScoringView, NewEvaluator, SetLiveScoring};
use crate::domain::audit::origin;
use crate::domain::call::cost_limit;
use crate::domain::evaluation::{Agreement, Evaluator};
use crate::domain::key::Caller;
use crate::domain::prompt::{LiveScoring, Prompt, ScoringKey};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;

/// Lists the project's evaluators by name.
#[utoipa::path(get, path = "/evaluators", params(Paging), responses((status = 200, body = Page<EvaluatorView>)))]
pub async fn list_evaluators(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<EvaluatorView>>> {
    let after: Option<String> = paging.cursor.key()?;
    let evaluators =
        services.store.evaluators(caller.project(), after.as_deref(), paging.limit.plus_one()).await?;
    let page = Page::of(evaluators, paging.limit, |evaluator| evaluator.name.clone());
    Ok(Json(page.map(|evaluator| EvaluatorView::of(evaluator, false))))
}

/// Makes an evaluator. Only an admin can make one of the kind `http`.
///
/// A judge's `prompt` may be a built-in one, such as `judges/correctness`, which is then added to the registry.
#[utoipa::path(post, path = "/evaluators", request_body = NewEvaluator, responses((status = 201, body = EvaluatorView)))]
pub async fn create_evaluator(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Body(members): Body<Map<String, Value>>,
) -> Result<(StatusCode, Json<EvaluatorView>)> {
    let NewEvaluator { name, description, check } = read(members)?;
    let evaluator =
        services.registry.create_evaluator(&caller, &name, description.unwrap_or_default(), check).await?;
    Ok((StatusCode::CREATED, Json(EvaluatorView::of(evaluator, true))))
}

/// Shows an evaluator, by its name or UUID.
#[utoipa::path(get, path = "/evaluators/{evaluator}", responses((status = 200, body = EvaluatorView)))]
pub async fn get_evaluator(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(key): Path<String>,
) -> Result<Json<EvaluatorView>> {
    Ok(Json(EvaluatorView::of(services.registry.find_evaluator(&caller, &key).await?, false)))
}

/// Changes an evaluator. Experiments with its earlier settings no longer pass a gate.
#[utoipa::path(put, path = "/evaluators/{evaluator}", request_body = EvaluatorChanges, responses((status = 200, body = EvaluatorView)))]
pub async fn update_evaluator(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(key): Path<String>,
    Body(EvaluatorChanges(changes)): Body<EvaluatorChanges>,
) -> Result<Json<EvaluatorView>> {
    let change = |old: &Evaluator| {
        let kept = if changes.contains_key("kind") { json!({}) } else { json!(old.check) };
        let mut members = kept.as_object().cloned().unwrap_or_default();
        members.extend([
            ("name".to_owned(), json!(old.name)),
            ("description".to_owned(), json!(old.description)),
        ]);
        members.extend(changes);
        let mut new = read(members)?;
        // A client may send back the shortened URL that it was shown.
        if new.check.url.is_some() && new.check.url == old.check.url.as_deref().map(origin) {
            new.check.url.clone_from(&old.check.url);
        }
        if new.name != *old.name {
            return Err(Error::invalid(
                "An evaluator cannot be renamed, because its scores have its name. Make a new one.",
            ));
        }
        Ok((new.description.unwrap_or_default(), new.check))
    };
    let (evaluator, is_secret_new) = services.registry.update_evaluator(&caller, &key, change).await?;
    Ok(Json(EvaluatorView::of(evaluator, is_secret_new)))
}

/// serde cannot refuse unknown members of a struct that has a flattened field.
fn read(mut members: Map<String, Value>) -> Result<NewEvaluator> {
    members.retain(|_, value| !value.is_null());
    let new: NewEvaluator = serde_json::from_value(members.clone().into()).map_err(|cause| {
        Error::invalid(format!("The request body is not valid: {}.", cause.to_string().trim_end_matches('.')))
    })?;
    let known = json!(new);
    match members.keys().find(|name| known.get(name).is_none() && *name != "tool_name") {
        Some(name) => Err(Error::invalid(format!("An evaluator has no setting {}.", quoted(name)))),
        None => Ok(new),
    }
}

/// Deletes an evaluator. Its scores stay.
#[utoipa::path(delete, path = "/evaluators/{evaluator}", responses((status = 204)))]
pub async fn delete_evaluator(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(key): Path<String>,
) -> Result<StatusCode> {
    services.registry.delete_evaluator(&caller, &key).await.map(|()| StatusCode::NO_CONTENT)
}

/// Compares an evaluator's live scores with each score that people or apps gave the same calls.
#[utoipa::path(get, path = "/evaluators/{evaluator}/agreement", responses((status = 200, body = Page<Agreement>)))]
pub async fn get_agreement(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(key): Path<String>,
) -> Result<Json<Page<Agreement>>> {
    let pairs = services.store.score_pairs(&services.registry.find_evaluator(&caller, &key).await?).await?;
    let data = pairs.into_iter().map(|(score, pairs)| Agreement::of(score, &pairs)).collect();
    Ok(Json(Page { data, next_cursor: None }))
}

/// Lists the evaluators that score the prompt's live calls, with today's counts.
#[utoipa::path(get, path = "/prompts/{prompt}/evaluators", responses((status = 200, body = Page<LiveScoringView>)))]
pub async fn list_live_scoring(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(key): Path<String>,
) -> Result<Json<Page<LiveScoringView>>> {
    let (prompt, mut data) = (services.registry.catalog().find(&caller.access, &key)?.clone(), Vec::new());
    for setting in prompt.live_scoring.iter().filter(|setting| setting.project == *caller.project()) {
        data.push(live_view(&services, &prompt, setting).await?);
    }
    data.sort_by(|a, b| a.evaluator.cmp(&b.evaluator));
    Ok(Json(Page { data, next_cursor: None }))
}

/// Scores a share of the prompt's live calls, after they have ended. The scores have the evaluator's name.
#[utoipa::path(put, path = "/prompts/{prompt}/evaluators/{evaluator}", request_body = SetLiveScoring, responses((status = 200, body = LiveScoringView)))]
pub async fn set_live_scoring(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((prompt, evaluator)): Path<(String, String)>,
    Body(body): Body<SetLiveScoring>,
) -> Result<Json<LiveScoringView>> {
    if !(0.0..=1.0).contains(&body.sample) {
        return Err(Error::invalid("`sample` must be from 0 to 1: 0.1 scores one call in ten."));
    }
    let (registry, budget) = (&services.registry, cost_limit("daily_budget", body.daily_budget)?);
    registry.catalog().find(&caller.access, &prompt)?;
    let evaluator = registry.find_evaluator(&caller, &evaluator).await?;
    let (id, warnings) =
        (evaluator.id, services.runner.check_live_scoring(&caller, evaluator, budget.is_some())?);
    let prompt =
        registry.set_live_scoring(&caller, &prompt, &id.to_string(), Some((body.sample, budget))).await?;
    let setting = prompt.live_scoring.iter().find(|setting| setting.evaluator_id == id);
    let setting = setting.ok_or_else(|| Error::internal("a setting was not saved"))?;
    Ok(Json(LiveScoringView { warnings, ..live_view(&services, &prompt, setting).await? }))
}

/// Stops scoring the prompt's live calls with the evaluator. Its scores stay.
#[utoipa::path(delete, path = "/prompts/{prompt}/evaluators/{evaluator}", responses((status = 204)))]
pub async fn delete_live_scoring(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((prompt, evaluator)): Path<(String, String)>,
) -> Result<StatusCode> {
    services
        .registry
        .set_live_scoring(&caller, &prompt, &evaluator, None)
        .await
        .map(|_| StatusCode::NO_CONTENT)
}

async fn live_view(services: &Services, prompt: &Prompt, setting: &LiveScoring) -> Result<LiveScoringView> {
    let key = ScoringKey { prompt_id: prompt.id, evaluator_id: setting.evaluator_id };
    Ok(LiveScoringView::new(setting, services.store.scoring_today(key).await?))
}
