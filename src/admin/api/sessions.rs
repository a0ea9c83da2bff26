//! `/sessions`: calls by conversation or agent's run.

use std::collections::HashSet;

use axum::Json;
use serde::Deserialize;
use utoipa::IntoParams;

use super::calls::with_previews;
use super::extract::{Path, Query};
use super::page::{Cursor, Limit, Page, Paging};
use super::services::State;
use super::views::{SessionDetail, SessionView};
use crate::domain::key::Caller;
use crate::store::{CallFilter, SessionSummary};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::util::time::Time;

const PAGE_CALLS: u32 = 1000;
/// A few sessions with very many calls must not make one request read them all.
const MAX_PAGES: usize = 30;

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    user: Option<String>,
    agent: Option<String>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists sessions with their totals, the most recently active first.
///
/// A page may have fewer than `limit`, and still have a `next_cursor`.
#[utoipa::path(get, path = "/sessions", params(Filter), responses((status = 200, body = Page<SessionView>)))]
pub async fn list_sessions(
    services: State,
    caller: Caller,
    Query(query): Query<Filter>,
) -> Result<Json<Page<SessionView>>> {
    services.journal.wait_briefly_for_writer().await;
    let (store, project, after) = (&services.store, caller.project(), query.cursor.key::<(Time, String)>()?);
    let to = after.as_ref().map(|(time, _)| Time(time.0.saturating_add(1)));
    let mut filter =
        CallFilter { has_session: true, user: query.user, agent: query.agent, to, ..CallFilter::default() };
    let key = |session: &SessionSummary| (session.last_call_at, session.id.clone());
    // `reached` is the time of the oldest call that was read. Other calls of that millisecond may be unread.
    let (mut seen, mut sessions, mut reached) = (HashSet::new(), Vec::new(), None);
    for _ in 0..MAX_PAGES {
        let calls = store.calls(project, &filter, PAGE_CALLS).await?;
        let last = calls.get(PAGE_CALLS as usize - 1);
        (filter.before_id, reached) = last.map(|last| (last.id, last.started_at())).unzip();
        let mut new = Vec::from_iter(
            calls.into_iter().filter_map(|call| call.session).filter(|id| seen.insert(id.clone())),
        );
        while !new.is_empty() {
            let rest = new.split_off(new.len().min(query.limit.plus_one() as usize));
            sessions
                .extend(store.session_summaries(project, &filter, &std::mem::replace(&mut new, rest)).await?);
            // The others were on an earlier page.
            sessions.retain(|session| after.as_ref().is_none_or(|after| key(session) < *after));
            sessions.sort_by_cached_key(|session| std::cmp::Reverse(key(session)));
            let oldest = sessions.last().map(|session| session.last_call_at);
            if sessions
                .get(query.limit.get() as usize - 1)
                .is_some_and(|last| Some(last.last_call_at) > oldest)
            {
                return Ok(Json(Page::of(sessions, query.limit, key).map(SessionView::from)));
            }
        }
        if reached.is_none() {
            break;
        }
    }
    sessions.retain(|session| Some(session.last_call_at) > reached);
    let mut page = Page::of(sessions, query.limit, key).map(SessionView::from);
    page.next_cursor = page.next_cursor.or(reached.map(|time| Cursor::at(&(Time(time.0 + 1), ""))));
    Ok(Json(page))
}

/// Shows a session's totals, and its calls with their previews, oldest first.
#[utoipa::path(get, path = "/sessions/{id}", params(Paging), responses((status = 200, body = SessionDetail)))]
pub async fn get_session(
    services: State,
    caller: Caller,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<SessionDetail>> {
    services.journal.wait_briefly_for_writer().await;
    let (store, project) = (&services.store, caller.project());
    let summary = store.session_summaries(project, &CallFilter::default(), std::slice::from_ref(&id)).await?.pop().ok_or_else(|| {
        let message = format!("Project '{project}' has no session {}. An app names one with the header x-promptgate-session.", quoted(&id));
        Error::not_found("session_not_found", message)
    })?;
    let calls = store.session_calls(project, &id, paging.cursor.key()?, paging.limit.plus_one()).await?;
    let Page { data, next_cursor } = Page::of(calls, paging.limit, |call| call.id);
    Ok(Json(SessionDetail { session: summary.into(), calls: with_previews(store, data).await?, next_cursor }))
}
