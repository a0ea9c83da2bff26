//! `/calls`: listing, following and showing recorded calls.

use std::collections::HashMap;

use axum::Json;
use serde::Deserialize;
use utoipa::IntoParams;
use uuid::Uuid;

use super::extract::{NoParams, Path, Query};
use super::page::{Cursor, Limit, Page};
use super::search::search;
use super::services::{Services, State};
use super::views::{BodiesView, CallDetail, CallList, CallView, Feed, Preview, ScoreView, VersionNumber};
use crate::domain::call::{Call, Outcome, Source};
use crate::domain::key::Caller;
use crate::net::body::block_if_large;
use crate::record::{BodyReader, call_with_bodies};
use crate::store::{CallFilter, Store};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::util::time::Time;
use crate::wire::output::Output;
use crate::wire::search::Words;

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
    /// Words that must all be in the call's messages or reply, in any letter case. Put a phrase in double quotes. Only for the list.
    search: Option<String>,
    /// Add what was asked and answered. Only for the list.
    preview: bool,
    limit: Limit,
    pub cursor: Cursor,
}

impl Filter {
    pub async fn to_store_filter(&self, services: &Services, caller: &Caller) -> Result<CallFilter> {
        if self.search.is_some() || self.preview {
            return Err(Error::invalid("Only GET /api/v1/calls takes `search` and `preview`."));
        }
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
///
/// A search stops after two seconds, so its page may have fewer than `limit`, and still have a `next_cursor`.
#[utoipa::path(get, path = "/calls", params(Filter), responses((status = 200, body = CallList)))]
pub async fn list_calls(
    services: State,
    caller: Caller,
    Query(mut query): Query<Filter>,
) -> Result<Json<CallList>> {
    let (words, has_previews) =
        (query.search.take().as_deref().and_then(Words::parse), std::mem::take(&mut query.preview));
    services.journal.wait_briefly_for_writer().await;
    let filter =
        CallFilter { before_id: query.cursor.key()?, ..query.to_store_filter(&services, &caller).await? };
    let (store, project) = (&services.store, caller.project());
    let (Page { data, next_cursor }, searched) = match words {
        Some(words) => search(store, project, filter, &words, query.limit)
            .await
            .map(|(page, searched)| (page, Some(searched)))?,
        None => (
            Page::of(store.calls(project, &filter, query.limit.plus_one()).await?, query.limit, |call| {
                call.id
            }),
            None,
        ),
    };
    let data = if has_previews {
        with_previews(store, data).await?
    } else {
        data.into_iter().map(CallView::from).collect()
    };
    Ok(Json(CallList { page: Page { data, next_cursor }, searched }))
}

pub async fn with_previews(store: &Store, calls: Vec<Call>) -> Result<Vec<CallView>> {
    let (mut reader, mut views) = (BodyReader::new(store), Vec::new());
    for call in calls {
        let preview =
            reader.read(&call).await?.map(|bodies| block_if_large(bodies.size(), || Preview::of(&bodies)));
        views.push(CallView { preview, ..call.into() });
    }
    Ok(views)
}

/// Lists the calls that have ended since `cursor`, in the order in which they were stored.
///
/// Without a cursor it returns no calls, and a cursor for the present. A page may go over `limit`.
#[utoipa::path(get, path = "/calls/feed", params(Filter), responses((status = 200, body = Feed)))]
pub async fn follow_calls(
    services: State,
    caller: Caller,
    Query(query): Query<Filter>,
) -> Result<Json<Feed>> {
    let filter = query.to_store_filter(&services, &caller).await?;
    let arrivals = services.store.call_feed(query.cursor.key()?, query.limit.plus_one() as usize).await?;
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
    _: Query<NoParams>,
    Path(id): Path<String>,
) -> Result<Json<CallDetail>> {
    call_detail(&services, &caller, &id).await.map(Json)
}

pub async fn call_detail(services: &Services, caller: &Caller, id: &str) -> Result<CallDetail> {
    let unknown = || unknown_call(caller, id);
    let id = id.parse().map_err(|_| unknown())?;
    let mut found = call_with_bodies(&services.store, caller.project(), id).await?;
    if found.is_none() {
        services.journal.wait_briefly_for_writer().await;
        found = call_with_bodies(&services.store, caller.project(), id).await?;
    }
    let (call, bodies) = found.ok_or_else(unknown)?;
    Ok(CallDetail {
        call: call.into(),
        reply: bodies.as_ref().map(|bodies| Output::of(&bodies.reply.start)),
        bodies: bodies.map(BodiesView::from),
        scores: services.store.scores(caller.project(), id).await?.into_iter().map(ScoreView::from).collect(),
    })
}

pub fn unknown_call(caller: &Caller, id: &str) -> Error {
    let message = format!(
        "Project '{}' has no call {}. A call is recorded when it ends, under the ID in its reply's x-promptgate-call-id header.",
        caller.project(),
        quoted(id)
    );
    Error::not_found("call_not_found", message)
}
