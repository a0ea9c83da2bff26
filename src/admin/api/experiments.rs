//! `/experiments`: starting, watching, cancelling and resuming experiments.

use axum::{Extension, Json};
use http::StatusCode;
use serde::Deserialize;
use utoipa::IntoParams;
use uuid::Uuid;

use super::extract::{Body, NoParams, Path, Query};
use super::page::{Cursor, Limit, Page, Paging};
use super::services::State;
use super::views::{ExperimentView, ItemResultView, ResumeExperiment, StartExperiment, VersionOrLabel};
use crate::auth::ProviderKeys;
use crate::domain::call::cost_limit;
use crate::domain::key::Caller;
use crate::rollout::ExperimentRequest;
use crate::store::ExperimentFilter;
use crate::util::error::Result;

/// Runs versions of a prompt over a dataset and scores their outputs, apart from production metrics.
#[utoipa::path(post, path = "/experiments", request_body = StartExperiment, responses((status = 202, body = ExperimentView), (status = 200, body = ExperimentView, description = "A dry run")))]
pub async fn start_experiment(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Extension(provider_keys): Extension<ProviderKeys>,
    Body(body): Body<StartExperiment>,
) -> Result<(StatusCode, Json<ExperimentView>)> {
    let request = ExperimentRequest {
        prompt: body.prompt,
        versions: body.versions.iter().map(VersionOrLabel::selector).collect::<Result<_>>()?,
        reference_label: body.reference_label,
        dataset: body.dataset,
        evaluators: body.evaluators,
        model: body.model,
        repeats: body.repeats,
        concurrency: body.concurrency,
        max_cost: cost_limit("max_cost", body.max_cost)?,
    };
    let planned = services.runner.plan_experiment(&caller, request).await?;
    if body.dry_run == Some(true) {
        return Ok((StatusCode::OK, Json(planned.into())));
    }
    Ok((
        StatusCode::ACCEPTED,
        Json(services.runner.start_experiment(&caller, provider_keys, planned).await?.into()),
    ))
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    prompt: Option<String>,
    dataset: Option<String>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists experiments, newest first.
#[utoipa::path(get, path = "/experiments", params(Filter), responses((status = 200, body = Page<ExperimentView>)))]
pub async fn list_experiments(
    services: State,
    caller: Caller,
    Query(query): Query<Filter>,
) -> Result<Json<Page<ExperimentView>>> {
    let filter = ExperimentFilter {
        prompt_id: query.prompt.map(|key| services.prompt_id(&caller, &key)).transpose()?,
        dataset_id: match &query.dataset {
            Some(key) => Some(services.registry.find_dataset(&caller, key).await?.id),
            None => None,
        },
        before_id: query.cursor.key()?,
        ..ExperimentFilter::default()
    };
    let experiments = services.store.experiments(caller.project(), &filter, query.limit.plus_one()).await?;
    Ok(Json(Page::of(experiments, query.limit, |experiment| experiment.id).map(ExperimentView::from)))
}

/// Shows how far an experiment has come, each version's scores, and how the candidates compare with the baseline.
#[utoipa::path(get, path = "/experiments/{id}", responses((status = 200, body = ExperimentView)))]
pub async fn get_experiment(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
) -> Result<Json<ExperimentView>> {
    Ok(Json(services.registry.find_experiment(&caller, id).await?.into()))
}

/// Lists each item with its outputs and their scores, the regressions first.
///
/// A page of large results may have fewer than `limit`.
#[utoipa::path(get, path = "/experiments/{id}/results", params(Paging), responses((status = 200, body = Page<ItemResultView>)))]
pub async fn list_experiment_results(
    services: State,
    caller: Caller,
    Path(id): Path<Uuid>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ItemResultView>>> {
    let experiment = services.registry.find_experiment(&caller, id).await?;
    let (data, next) =
        services.store.experiment_results(&experiment, paging.cursor.key()?, paging.limit.get()).await?;
    let page = Page { data, next_cursor: next.as_ref().map(Cursor::at) };
    Ok(Json(page.map(|(item, result)| ItemResultView::new(&experiment.setup, item, result))))
}

/// Stops an experiment and its open calls. One that has ended stays as it is.
#[utoipa::path(post, path = "/experiments/{id}/cancel", responses((status = 200, body = ExperimentView)))]
pub async fn cancel_experiment(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
) -> Result<Json<ExperimentView>> {
    services.registry.cancel_experiment(&caller, id).await?;
    Ok(Json(services.registry.find_experiment(&caller, id).await?.into()))
}

/// Goes on with an experiment that stopped early, or tries its failed calls again. Finished calls are not made again.
#[utoipa::path(post, path = "/experiments/{id}/resume", request_body = ResumeExperiment, responses((status = 202, body = ExperimentView)))]
pub async fn resume_experiment(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Extension(provider_keys): Extension<ProviderKeys>,
    Path(id): Path<Uuid>,
    Body(body): Body<ResumeExperiment>,
) -> Result<(StatusCode, Json<ExperimentView>)> {
    let resumed = services
        .runner
        .resume_experiment(&caller, provider_keys, id, cost_limit("max_cost", body.max_cost)?)
        .await?;
    Ok((StatusCode::ACCEPTED, Json(resumed.into())))
}

/// Deletes an experiment that has ended, with its outputs and its copy of the items.
#[utoipa::path(delete, path = "/experiments/{id}", responses((status = 204)))]
pub async fn delete_experiment(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
) -> Result<StatusCode> {
    services.registry.delete_experiment(&caller, id).await.map(|()| StatusCode::NO_CONTENT)
}
