//! Exports calls as a file. It reads one page at a time, so memory does not grow with the number of calls.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt};
use http::header::CONTENT_TYPE;
use serde::Deserialize;
use serde_json::json;
use utoipa::ToSchema;

use super::calls::Filter;
use super::extract::{Path, Query};
use super::services::State;
use super::views::CallView;
use crate::domain::call::Call;
use crate::domain::key::Caller;
use crate::store::CallFilter;
use crate::util::csv::cell;
use crate::util::error::{Error, Result};

const PAGE_CALLS: u32 = 1000;
/// The members of a call, with `/` for one inside another. New ones go at the end.
const COLUMNS: &str = "id started_at project source key agent user session endpoint provider model stream status outcome \
    error_code attempts latency_ms ttft_ms input_tokens output_tokens cached_input_tokens cache_write_tokens \
    reasoning_tokens usage_source cost prompt_hash fingerprint cluster prompt/id prompt/name prompt/version prompt/label prompt/link \
    cached";

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Jsonl,
    Csv,
}

impl Format {
    pub fn response(self, pieces: impl Stream<Item = Result<String>> + Send + 'static) -> Response {
        let kind = if self == Self::Csv { "text/csv; charset=utf-8" } else { "application/jsonl" };
        ([(CONTENT_TYPE, kind)], Body::from_stream(pieces.boxed())).into_response()
    }
}

/// Streams every call that matches, newest first, as `jsonl` or `csv`.
///
/// If the database fails on the way, the reply breaks off.
#[utoipa::path(get, path = "/calls/export/{format}", params(Filter), responses((status = 200, content((String = "application/jsonl"), (String = "text/csv")))))]
pub async fn export_calls(
    services: State,
    caller: Caller,
    Path(format): Path<Format>,
    Query(query): Query<Filter>,
) -> Result<Response> {
    services.journal.wait_briefly_for_writer().await;
    let filter =
        CallFilter { before_id: query.cursor.key()?, ..query.to_store_filter(&services, &caller).await? };
    let (store, project) = (services.store.clone(), caller.project().clone());
    let first = store.calls(&project, &filter, PAGE_CALLS).await?;
    let pages = futures_util::stream::try_unfold((filter, Some(first)), move |(filter, first)| {
        let (store, project) = (store.clone(), project.clone());
        async move {
            let is_first = first.is_some();
            let calls = match first {
                Some(calls) => calls,
                None => store.calls(&project, &filter, PAGE_CALLS).await?,
            };
            if calls.is_empty() && !is_first {
                return Ok::<_, Error>(None);
            }
            let before_id = Some(calls.last().map_or(uuid::Uuid::nil(), |last| last.id));
            Ok(Some((write(format, calls, is_first), (CallFilter { before_id, ..filter }, None))))
        }
    });
    Ok(format.response(pages))
}

fn write(format: Format, calls: Vec<Call>, is_first: bool) -> String {
    let calls = calls.into_iter().map(|call| json!(CallView::from(call)));
    if format == Format::Jsonl {
        return calls.map(|call| format!("{call}\n")).collect();
    }
    let line = |cells: Vec<String>| cells.join(",") + "\n";
    let heading = is_first.then(|| COLUMNS.split(' ').map(|name| name.replace('/', "_")).collect());
    let rows = calls.map(|call| {
        COLUMNS
            .split(' ')
            .map(|name| cell(name.split('/').fold(&call, |value, member| &value[member])))
            .collect()
    });
    heading.into_iter().chain(rows).map(line).collect()
}
