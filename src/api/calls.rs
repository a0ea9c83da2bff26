//! `/calls`.

use axum::Json;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::State;
use super::extract::{Nothing, Path, Query, VersionNumber};
use super::page::{Cursor, Limit, Page};
use crate::auth::Caller;
use crate::call::{Attempt, Bodies, Call, Capture, Outcome, PromptUse, UsageSource, dollars, milliseconds};
use crate::error::{Error, Result};
use crate::prompt::Project;
use crate::record::unpack;
use crate::store::CallFilter;
use crate::text::quoted;
use crate::time::Time;

#[derive(Serialize)]
pub struct CallView {
    id: Uuid,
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
    prompt: Option<PromptUse>,
    prompts: Vec<PromptUse>,
}

impl From<Call> for CallView {
    fn from(call: Call) -> Self {
        Self {
            id: call.id,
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
            prompt: call.prompts.first().cloned(),
            prompts: call.prompts,
        }
    }
}

#[derive(Serialize)]
pub struct CallDetail {
    #[serde(flatten)]
    call: CallView,
    /// None where they were not recorded, or have expired.
    bodies: Option<BodiesView>,
}

#[derive(Serialize)]
struct BodiesView {
    request: Option<BodyView>,
    header_variables: Option<String>,
    forwarded: Option<BodyView>,
    reply: Option<BodyView>,
}

#[derive(Serialize)]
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

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    prompt: Option<String>,
    version: Option<VersionNumber>,
    prompt_hash: Option<String>,
    #[serde(alias = "fingerprint")]
    cluster: Option<String>,
    agent: Option<String>,
    user: Option<String>,
    session: Option<String>,
    model: Option<String>,
    outcome: Option<Outcome>,
    from: Option<Time>,
    to: Option<Time>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists calls, newest first.
pub async fn list(
    services: State,
    caller: Caller,
    Query(query): Query<Filter>,
) -> Result<Json<Page<CallView>>> {
    // A deleted prompt's calls can still be found by its UUID.
    let prompt_id = |key: String| {
        key.parse()
            .or_else(|_| services.registry.snapshot().find(&caller.project, &key).map(|prompt| prompt.id))
    };
    let filter = CallFilter {
        prompt_id: query.prompt.map(prompt_id).transpose()?,
        version: query.version.map(|number| number.0),
        prompt_hash: query.prompt_hash.map(|hash| hash.to_ascii_lowercase()),
        fingerprint: query.cluster.map(|fingerprint| fingerprint.to_ascii_lowercase()),
        agent: query.agent,
        user: query.user,
        session: query.session,
        model: query.model,
        outcome: query.outcome,
        from: query.from,
        to: query.to,
        before_id: query.cursor.key()?,
    };
    services.journal.settle().await;
    let calls = services.store.calls(&caller.project, &filter, query.limit.and_one_more()).await?;
    Ok(Json(Page::of(calls, query.limit, |call| call.id).map(CallView::from)))
}

/// Shows a call with its bodies.
pub async fn show(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(id): Path<String>,
) -> Result<Json<CallDetail>> {
    let unknown = || {
        Error::not_found(
            "call_not_found",
            format!(
                "Project '{}' has no call {}. A call is recorded when it ends.",
                caller.project,
                quoted(&id)
            ),
        )
    };
    let id = id.parse().map_err(|_| unknown())?;
    let mut found = services.store.call(&caller.project, id).await?;
    if found.is_none() {
        services.journal.settle().await;
        found = services.store.call(&caller.project, id).await?;
    }
    let (call, packed) = found.ok_or_else(unknown)?;
    Ok(Json(CallDetail {
        call: call.into(),
        bodies: packed.as_deref().and_then(unpack).map(BodiesView::from),
    }))
}
