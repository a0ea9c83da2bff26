//! `/replays`.

use std::collections::BTreeMap;

use axum::{Extension, Json};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::extract::{Body, Nothing, Path, Query, VersionNumber};
use super::page::{Cursor, Limit, Page, Paging};
use super::render::selector;
use super::{Services, State};
use crate::access::Caller;
use crate::auth::ProviderKeys;
use crate::call::{Outcome, Replay, ReplayStatus, Source, Sums, dollars, milliseconds};
use crate::error::{Error, Result};
use crate::prompt::{Label, Name, Used};
use crate::record::unpack;
use crate::rollout::Wanted;
use crate::store::ReplayFilter;
use crate::time::Time;
use crate::wire::output::Output;

const DEFAULT_CALLS: u32 = 20;
const MAX_CALLS: u32 = 1000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct StartReplay {
    /// A name or UUID.
    prompt: String,
    /// The candidate, or else its `label`; by default the latest.
    version: Option<VersionNumber>,
    label: Option<Label>,
    /// How many of the prompt's newest calls; 20 by default.
    #[schema(minimum = 1, maximum = 1000)]
    last: Option<u32>,
    /// Only the calls that used this version.
    from_version: Option<VersionNumber>,
    /// In US dollars.
    max_cost: Option<f64>,
    /// Only give the likely cost.
    dry_run: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub struct ReplayView {
    /// Null in a dry run.
    id: Option<Uuid>,
    prompt_id: Uuid,
    prompt_name: Name,
    version: u32,
    status: ReplayStatus,
    call_count: u32,
    done_count: i64,
    /// How many other calls cannot be rerun, by reason.
    skipped: BTreeMap<String, u32>,
    /// The candidate's new variables, for which the calls have no value.
    missing_variables: Vec<String>,
    /// Null where a model has no price.
    estimated_cost: Option<f64>,
    max_cost: Option<f64>,
    /// This and the next are of the calls that are done.
    recorded: SumsView,
    replayed: SumsView,
    created_by: String,
    created_at: Time,
}

#[derive(Serialize, ToSchema)]
struct SumsView {
    error_count: i64,
    input_tokens: i64,
    output_tokens: i64,
    total_cost: Option<f64>,
    mean_latency_ms: Option<f64>,
}

impl From<Replay> for ReplayView {
    fn from(replay: Replay) -> Self {
        let view = |sums: Sums| SumsView {
            error_count: sums.error_count,
            input_tokens: sums.input_tokens,
            output_tokens: sums.output_tokens,
            total_cost: sums.cost.map(dollars),
            mean_latency_ms: sums.latency_us.checked_div(sums.timed_count).map(milliseconds),
        };
        Self {
            id: (replay.status != ReplayStatus::Planned).then_some(replay.id),
            status: replay.status(),
            prompt_id: replay.prompt_id,
            prompt_name: replay.prompt_name,
            version: replay.version,
            call_count: replay.call_count,
            done_count: replay.progress.replayed.call_count,
            skipped: replay.skipped,
            missing_variables: replay.missing_variables,
            estimated_cost: replay.estimated_cost.map(dollars),
            max_cost: replay.max_cost.map(dollars),
            recorded: view(replay.progress.recorded),
            replayed: view(replay.progress.replayed),
            created_by: replay.created_by,
            created_at: Time::of_id(replay.id),
        }
    }
}

/// Reruns a prompt's newest calls with another version and the same variables, apart from production figures.
#[utoipa::path(post, path = "/replays", request_body = StartReplay, responses((status = 202, body = ReplayView), (status = 200, body = ReplayView, description = "A dry run")))]
pub async fn start_replay(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Extension(provider_keys): Extension<ProviderKeys>,
    Body(body): Body<StartReplay>,
) -> Result<(StatusCode, Json<ReplayView>)> {
    let (last, catalog) = (body.last.unwrap_or(DEFAULT_CALLS), services.registry.snapshot());
    if !(1..=MAX_CALLS).contains(&last) {
        return Err(Error::invalid("`last` must be from 1 to 1,000."));
    }
    if body.max_cost.is_some_and(|cap| !(0.0..=1e6).contains(&cap)) {
        return Err(Error::invalid("`max_cost` must be from 0 to 1,000,000 US dollars."));
    }
    let prompt = catalog.find(&caller.sight, &body.prompt)?;
    let wanted = Wanted {
        candidate: Used::select(prompt, &selector(body.label, body.version), &Label::latest())?,
        last,
        from_version: body.from_version.map(|number| number.0),
        max_cost: body.max_cost.map(|cap| (cap * 1e9).round() as i64),
    };
    let plan = services.replayer.plan(&caller, wanted).await?;
    if body.dry_run == Some(true) {
        return Ok((StatusCode::OK, Json(plan.replay.into())));
    }
    Ok((StatusCode::ACCEPTED, Json(services.replayer.start(caller, provider_keys, plan).await?.into())))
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
    let replays = services.store.replays(caller.project(), &filter, query.limit.and_one_more()).await?;
    Ok(Json(Page::of(replays, query.limit, |replay| replay.id).map(ReplayView::from)))
}

/// Shows how far a replay has come, and the totals of both sides.
#[utoipa::path(get, path = "/replays/{id}", responses((status = 200, body = ReplayView)))]
pub async fn get_replay(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(id): Path<Uuid>,
) -> Result<Json<ReplayView>> {
    find(&services, &caller, id).await.map(|replay| Json(replay.into()))
}

/// Stops a replay and its open calls. One that has ended stays as it is.
#[utoipa::path(post, path = "/replays/{id}/cancel", responses((status = 200, body = ReplayView)))]
pub async fn cancel_replay(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(id): Path<Uuid>,
) -> Result<Json<ReplayView>> {
    services.store.cancel_replay(find(&services, &caller, id).await?.id).await?;
    find(&services, &caller, id).await.map(|replay| Json(replay.into()))
}

/// A side is null where its call is not in the database: not yet, or no longer.
#[derive(Serialize, ToSchema)]
pub struct Pair {
    recorded: Option<Side>,
    replayed: Option<Side>,
}

#[derive(Serialize, ToSchema)]
struct Side {
    call_id: Uuid,
    version: Option<u32>,
    model: Option<String>,
    outcome: Outcome,
    #[serde(flatten)]
    output: Output,
    input_tokens: Option<u32>,
    output_tokens: Option<u32>,
    cost: Option<f64>,
    latency_ms: f64,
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
    let ids = services.store.replay_pairs(id, paging.cursor.key()?, paging.limit.and_one_more()).await?;
    services.journal.settle().await;
    let (page, mut pairs) = (Page::of(ids, paging.limit, |(recorded, _)| *recorded), Vec::new());
    for (recorded, replayed) in page.items() {
        pairs.push(Pair {
            recorded: side(&services, &replay, *recorded).await?,
            replayed: side(&services, &replay, *replayed).await?,
        });
    }
    Ok(Json(page.with(pairs)))
}

async fn side(services: &Services, replay: &Replay, id: Uuid) -> Result<Option<Side>> {
    let Some((call, packed)) = services.store.call(&replay.project, id).await? else { return Ok(None) };
    let output = block_in_place(|| Some(Output::of(&unpack(&packed?, id)?.reply.start)));
    let own = call.prompts.iter().find(|own| own.id == replay.prompt_id).map(|own| own.version);
    Ok(Some(Side {
        call_id: id,
        version: own.or((call.source == Source::Replay).then_some(replay.version)),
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
