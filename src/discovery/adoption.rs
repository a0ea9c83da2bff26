//! Gives a registered cluster's past calls to its prompt, a batch at a time.

use std::time::{Duration, Instant};

use crate::store::Store;

const LOOK_AGAIN: Duration = Duration::from_secs(5);
/// Between batches, so that new calls get the database too.
const PAUSE: Duration = Duration::from_millis(20);

/// What is left after that long, or after a failure, is for `keep_adopting`.
pub async fn adopt_for(store: &Store, time: Duration) {
    let started = Instant::now();
    while started.elapsed() < time && store.adopt_some_calls().await.unwrap_or(false) {}
}

/// Runs until it is dropped. The registry's follower reports a database that is down.
pub async fn keep_adopting(store: Store) {
    loop {
        let has_more = store.adopt_some_calls().await.unwrap_or(false);
        tokio::time::sleep(if has_more { PAUSE } else { LOOK_AGAIN }).await;
    }
}
