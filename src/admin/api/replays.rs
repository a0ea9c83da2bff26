//! `/replays`: starting, watching and cancelling replays.

use axum::{Extension, Json};
use http::StatusCode;
use serde::Deserialize;
use tokio::task::block_in_place;
use utoipa::IntoParams;
use uuid::Uuid;

use super::extract::{Body, NoParams, Path, Query};
use super::page::{Cursor, Limit, Page, Paging};
use super::render::selector;
use super::services::{Services, State};
use super::views::{Pair, ReplaySide, ReplayView, StartReplay};
use crate::auth::ProviderKeys;
use crate::domain::call::{Replay, Source, cost_limit, dollars, milliseconds};
use crate::domain::key::Caller;
use crate::domain::prompt::{Label, SelectedVersion};
use crate::record::call_with_bodies;
use crate::rollout::ReplayRequest;
use crate::store::ReplayFilter;
use crate::util::error::{Error, Result};
use crate::wire::output::Output;

const DEFAULT_CALLS: u32 = 20;
const MAX_CALLS: u32 = 1000;

/// Reruns a prompt's newest calls with another version and the same variables, apart from production metrics.
#[utoipa::path(post, path = "/replays", request_body = StartReplay, responses((status = 202, body = ReplayView), (status = 200, body = ReplayView, description = "A dry run")))]
pub async fn start_replay(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Extension(provider_keys): Extension<ProviderKeys>,
    Body(body): Body<StartReplay>,
) -> Result<(StatusCode, Json<ReplayView>)> {
    let (last, catalog) = (body.last.unwrap_or(DEFAULT_CALLS), services.registry.catalog());
    if !(1..=MAX_CALLS).contains(&last) {
        return Err(Error::invalid("`last` must be from 1 to 1,000."));
    }
    let prompt = catalog.find(&caller.access, &body.prompt)?;
    let request = ReplayRequest {
        candidate: SelectedVersion::select(prompt, &selector(body.label, body.version), &Label::latest())?,
        last,
        from_version: body.from_version.map(|number| number.0),
        max_cost: cost_limit("max_cost", body.max_cost)?,
    };
    let plan = services.runner.plan_replay(&caller, request).await?;
    if body.dry_run == Some(true) {
        return Ok((StatusCode::OK, Json(plan.replay.into())));
    }
    Ok((StatusCode::ACCEPTED, Json(services.runner.start_replay(caller, provider_keys, plan).await?.into())))
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    prompt: Option<String>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists replays, newest first.
#[utoipa::path(get, path = "/replays", params(Filter), responses((status = 200, body = Page<ReplayView>)))]
pub async fn list_replays(
    services: State,
    caller: Caller,
    Query(query): Query<Filter>,
) -> Result<Json<Page<ReplayView>>> {
    let prompt_id = query.prompt.map(|key| services.prompt_id(&caller, &key)).transpose()?;
    let filter = ReplayFilter { prompt_id, before_id: query.cursor.key()?, id: None };
    let replays = services.store.replays(caller.project(), &filter, query.limit.plus_one()).await?;
    Ok(Json(Page::of(replays, query.limit, |replay| replay.id).map(ReplayView::from)))
}

/// Shows how far a replay has come, and the totals of both sides.
#[utoipa::path(get, path = "/replays/{id}", responses((status = 200, body = ReplayView)))]
pub async fn get_replay(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
) -> Result<Json<ReplayView>> {
    find(&services, &caller, id).await.map(|replay| Json(replay.into()))
}

/// Stops a replay and its open calls. One that has ended stays as it is.
#[utoipa::path(post, path = "/replays/{id}/cancel", responses((status = 200, body = ReplayView)))]
pub async fn cancel_replay(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
) -> Result<Json<ReplayView>> {
    services.store.cancel_replay(find(&services, &caller, id).await?.id).await?;
    find(&services, &caller, id).await.map(|replay| Json(replay.into()))
}

/// Lists each recorded call beside its rerun, newest first.
#[utoipa::path(get, path = "/replays/{id}/results", params(Paging), responses((status = 200, body = Page<Pair>)))]
pub async fn list_replay_results(
    services: State,
    caller: Caller,
    Path(id): Path<Uuid>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Pair>>> {
    let replay = find(&services, &caller, id).await?;
    let ids = services.store.replay_pairs(id, paging.cursor.key()?, paging.limit.plus_one()).await?;
    services.journal.wait_briefly_for_writer().await;
    let (page, mut pairs) = (Page::of(ids, paging.limit, |(recorded, _)| *recorded), Vec::new());
    for (recorded, replayed) in page.items() {
        pairs.push(Pair {
            recorded: paired_call(&services, &replay, *recorded).await?,
            replayed: paired_call(&services, &replay, *replayed).await?,
        });
    }
    Ok(Json(page.with_items(pairs)))
}

async fn paired_call(services: &Services, replay: &Replay, id: Uuid) -> Result<Option<ReplaySide>> {
    let Some((call, bodies)) = call_with_bodies(&services.store, &replay.project, id).await? else {
        return Ok(None);
    };
    let output = block_in_place(|| Some(Output::of(&bodies?.reply.start)));
    let version =
        call.prompts.iter().find(|prompt| prompt.id == replay.prompt_id).map(|prompt| prompt.version);
    Ok(Some(ReplaySide {
        call_id: id,
        version: version.or((call.source == Source::Replay).then_some(replay.version)),
        outcome: call.outcome,
        output: output.unwrap_or_default(),
        input_tokens: call.usage.map(|usage| usage.input),
        output_tokens: call.usage.map(|usage| usage.output),
        cost: call.cost.map(dollars),
        latency_ms: milliseconds(call.latency_us),
        model: call.model,
    }))
}

async fn find(services: &Services, caller: &Caller, id: Uuid) -> Result<Replay> {
    let filter = ReplayFilter { id: Some(id), ..ReplayFilter::default() };
    services.store.replays(caller.project(), &filter, 1).await?.pop().ok_or_else(|| {
        Error::not_found("replay_not_found", format!("Project '{}' has no replay {id}.", caller.project()))
    })
}
