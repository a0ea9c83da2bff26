//! `/calls`.

use std::collections::HashMap;

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::extract::{Nothing, Path, Query, VersionNumber};
use super::page::{Cursor, Limit, Page};
use super::scores::ScoreView;
use super::{Services, State};
use crate::access::Caller;
use crate::call::{
    Attempt, Bodies, Call, Capture, Outcome, PromptUse, Source, UsageSource, dollars, milliseconds,
};
use crate::error::{Error, Result};
use crate::prompt::Project;
use crate::record::unpack;
use crate::store::CallFilter;
use crate::text::quoted;
use crate::time::Time;
use crate::wire::output::Output;

#[derive(Serialize, ToSchema)]
pub struct CallView {
    id: Uuid,
    source: Source,
    started_at: Time,
    project: Project,
    key: Option<String>,
    agent: Option<String>,
    user: Option<String>,
    session: Option<String>,
    endpoint: String,
    provider: Option<String>,
    model: Option<String>,
    stream: bool,
    status: u16,
    outcome: Outcome,
    error_code: Option<String>,
    attempts: usize,
    attempt_log: Vec<Attempt>,
    latency_ms: f64,
    ttft_ms: Option<f64>,
    input_tokens: Option<u32>,
    output_tokens: Option<u32>,
    cached_input_tokens: Option<u32>,
    cache_write_tokens: Option<u32>,
    reasoning_tokens: Option<u32>,
    usage_source: UsageSource,
    cost: Option<f64>,
    prompt_hash: Option<String>,
    fingerprint: Option<String>,
    /// A fingerprint of the cluster that it was put in.
    cluster: Option<String>,
    prompt: Option<PromptUse>,
    prompts: Vec<PromptUse>,
}

impl From<Call> for CallView {
    fn from(call: Call) -> Self {
        Self {
            id: call.id,
            source: call.source,
            started_at: call.started_at(),
            project: call.project,
            key: call.key,
            agent: call.agent,
            user: call.user,
            session: call.session,
            endpoint: call.endpoint,
            provider: call.provider,
            model: call.model,
            stream: call.stream,
            status: call.status,
            outcome: call.outcome,
            error_code: call.error_code,
            attempts: call.attempts.len(),
            attempt_log: call.attempts,
            latency_ms: milliseconds(call.latency_us),
            ttft_ms: call.ttft_us.map(milliseconds),
            input_tokens: call.usage.map(|usage| usage.input),
            output_tokens: call.usage.map(|usage| usage.output),
            cached_input_tokens: call.usage.map(|usage| usage.cached_input),
            cache_write_tokens: call.usage.map(|usage| usage.cache_write),
            reasoning_tokens: call.usage.map(|usage| usage.reasoning),
            usage_source: call.usage_source,
            cost: call.cost.map(dollars),
            prompt_hash: call.prompt_hash,
            fingerprint: call.fingerprint,
            cluster: call.cluster,
            prompt: call.prompts.first().cloned(),
            prompts: call.prompts,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct CallDetail {
    #[serde(flatten)]
    call: CallView,
    /// None where they were not recorded, or have expired.
    bodies: Option<BodiesView>,
    /// What the model said, read from the reply.
    reply: Option<Output>,
    scores: Vec<ScoreView>,
}

#[derive(Serialize, ToSchema)]
struct BodiesView {
    request: Option<BodyView>,
    header_variables: Option<String>,
    forwarded: Option<BodyView>,
    reply: Option<BodyView>,
}

#[derive(Serialize, ToSchema)]
struct BodyView {
    text: String,
    /// The size of the whole body.
    bytes: u64,
    truncated: bool,
}

impl From<Bodies> for BodiesView {
    fn from(bodies: Bodies) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let view = |body: &Capture| {
            (body.size > 0).then(|| BodyView {
                text: text(&body.start),
                bytes: body.size,
                truncated: body.is_cut(),
            })
        };
        Self {
            request: view(&bodies.request),
            header_variables: Some(text(&bodies.header_variables)).filter(|text| !text.is_empty()),
            forwarded: bodies.forwarded().as_ref().and_then(view),
            reply: view(&bodies.reply),
        }
    }
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// `proxy` by default.
    source: Source,
    /// A name or UUID. It finds the calls that used the prompt at any depth.
    prompt: Option<String>,
    version: Option<VersionNumber>,
    prompt_hash: Option<String>,
    /// Any fingerprint of a cluster, or of one of its calls.
    #[serde(alias = "fingerprint")]
    cluster: Option<String>,
    /// A gateway key's name.
    key: Option<String>,
    agent: Option<String>,
    user: Option<String>,
    session: Option<String>,
    model: Option<String>,
    outcome: Option<Outcome>,
    from: Option<Time>,
    to: Option<Time>,
    limit: Limit,
    pub cursor: Cursor,
}

impl Filter {
    pub async fn for_store(&self, services: &Services, caller: &Caller) -> Result<CallFilter> {
        let clusters = match &self.cluster {
            Some(name) => {
                Some(services.store.cluster_members(caller.project(), &name.to_ascii_lowercase()).await?)
            }
            None => None,
        };
        Ok(CallFilter {
            source: self.source,
            prompt_id: self.prompt.as_ref().map(|key| services.prompt_id(caller, key)).transpose()?,
            version: self.version.map(|number| number.0),
            prompt_hash: self.prompt_hash.as_deref().map(str::to_ascii_lowercase),
            clusters,
            key: self.key.clone(),
            agent: self.agent.clone(),
            user: self.user.clone(),
            session: self.session.clone(),
            model: self.model.clone(),
            outcome: self.outcome,
            from: self.from,
            to: self.to,
            ..CallFilter::default()
        })
    }
}

/// Lists calls, newest first.
#[utoipa::path(get, path = "/calls", params(Filter), responses((status = 200, body = Page<CallView>)))]
pub async fn list_calls(
    services: State,
    caller: Caller,
    Query(query): Query<Filter>,
) -> Result<Json<Page<CallView>>> {
    services.journal.settle().await;
    let filter = CallFilter { before_id: query.cursor.key()?, ..query.for_store(&services, &caller).await? };
    let calls = services.store.calls(caller.project(), &filter, query.limit.and_one_more()).await?;
    Ok(Json(Page::of(calls, query.limit, |call| call.id).map(CallView::from)))
}

#[derive(Serialize, ToSchema)]
pub struct Feed {
    data: Vec<CallView>,
    /// Never null, since more may always come.
    next_cursor: String,
    /// Whether calls were passed over, because the cursor was more than a minute old.
    skipped: bool,
}

/// Gives the calls that have ended since `cursor`, in the order in which they were stored.
///
/// With no cursor it gives none, and a cursor for now. A page may go over `limit`.
#[utoipa::path(get, path = "/calls/feed", params(Filter), responses((status = 200, body = Feed)))]
pub async fn follow_calls(
    services: State,
    caller: Caller,
    Query(query): Query<Filter>,
) -> Result<Json<Feed>> {
    let filter = query.for_store(&services, &caller).await?;
    let arrivals = services.store.arrivals(query.cursor.key()?, query.limit.and_one_more() as usize).await?;
    let order: HashMap<Uuid, usize> = arrivals.call_ids.iter().copied().zip(0..).collect();
    let mut calls = Vec::new();
    for ids in arrivals.call_ids.chunks(500) {
        let filter = CallFilter { ids: Some(ids.to_vec()), ..filter.clone() };
        calls.append(&mut services.store.calls(caller.project(), &filter, u32::MAX).await?);
    }
    calls.sort_unstable_by_key(|call| order.get(&call.id));
    Ok(Json(Feed {
        data: calls.into_iter().map(CallView::from).collect(),
        next_cursor: Cursor::at(&arrivals.position),
        skipped: arrivals.has_gap,
    }))
}

/// Shows a call with its bodies and scores.
#[utoipa::path(get, path = "/calls/{id}", responses((status = 200, body = CallDetail)))]
pub async fn get_call(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(id): Path<String>,
) -> Result<Json<CallDetail>> {
    let unknown = || unknown_call(&caller, &id);
    let id = id.parse().map_err(|_| unknown())?;
    let mut found = services.store.call(caller.project(), id).await?;
    if found.is_none() {
        services.journal.settle().await;
        found = services.store.call(caller.project(), id).await?;
    }
    let (call, packed) = found.ok_or_else(unknown)?;
    let bodies = packed.and_then(|packed| unpack(&packed, id));
    Ok(Json(CallDetail {
        call: call.into(),
        reply: bodies.as_ref().map(|bodies| Output::of(&bodies.reply.start)),
        bodies: bodies.map(BodiesView::from),
        scores: services.store.scores(caller.project(), id).await?.into_iter().map(ScoreView::from).collect(),
    }))
}

pub fn unknown_call(caller: &Caller, id: &str) -> Error {
    let message = format!(
        "Project '{}' has no call {}. A call is recorded when it ends, under the ID in its reply's x-promptgate-call-id header.",
        caller.project(),
        quoted(id)
    );
    Error::not_found("call_not_found", message)
}
