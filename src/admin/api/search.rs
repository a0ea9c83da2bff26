//! Searches calls by their words. There is no index, so the writer pays nothing: it reads the bodies, newest first.

use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use super::page::{Cursor, Limit, Page};
use super::views::Searched;
use crate::domain::call::{Bodies, Call};
use crate::domain::prompt::Project;
use crate::net::body::block_if_large;
use crate::record::{BLOCK_MS, BodyReader};
use crate::store::{CallFilter, Store};
use crate::util::error::{Error, Result};
use crate::util::time::Time;
use crate::wire::search::Words;

/// One request searches for this long, and then gives a cursor.
const MAX_TIME: Duration = Duration::from_secs(2);
const PAGE_CALLS: u32 = 500;

/// One search at a time takes at most one core and one connection.
static TURN: Semaphore = Semaphore::const_new(1);

pub async fn search(
    store: &Store,
    project: &Project,
    mut filter: CallFilter,
    words: &Words,
    limit: Limit,
) -> Result<(Page<Call>, Searched)> {
    let _turn = TURN.acquire().await.map_err(Error::internal)?;
    let (started, mut reader) = (Instant::now(), BodyReader::new(store));
    let (mut data, mut searched) = (Vec::new(), Searched::default());
    // Older calls have no bodies.
    let oldest = store.oldest_body_block().await?.map_or(Time::now(), Time::of_id);
    filter.from = filter.from.max(Some(Time(oldest.0 - BLOCK_MS)));
    loop {
        let calls = store.calls(project, &filter, PAGE_CALLS).await?;
        let is_last = calls.len() < PAGE_CALLS as usize;
        for call in calls {
            if searched.call_count > 0 && started.elapsed() > MAX_TIME || data.len() == limit.get() as usize {
                return Ok((Page { data, next_cursor: filter.before_id.as_ref().map(Cursor::at) }, searched));
            }
            (filter.before_id, searched.back_to) = (Some(call.id), Some(call.started_at()));
            searched.call_count += 1;
            if reader.read(&call).await?.is_some_and(|bodies| has_words(&bodies, words)) {
                data.push(call);
            }
            tokio::task::coop::consume_budget().await;
        }
        if is_last {
            return Ok((Page { data, next_cursor: None }, Searched { complete: true, ..searched }));
        }
    }
}

fn has_words(bodies: &Bodies, words: &Words) -> bool {
    block_if_large(bodies.size(), || {
        let forwarded =
            bodies.forwarded().map(|body| body.start).filter(|body| *body != bodies.request.start);
        words.are_in(
            &[&bodies.request.start, &forwarded.unwrap_or_default()],
            &bodies.header_variables,
            &bodies.reply.start,
        )
    })
}
