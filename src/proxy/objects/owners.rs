//! Who made each object. The recent ones are in memory, and the others in the database.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::domain::call::ObjectOwner;
use crate::record::Journal;
use crate::store::{Store, unavailable};
use crate::util::error::Result;
use crate::util::recent::RecentMap;

const GENERATION_SIZE: usize = 114_688;
/// Added to the replicas' usual lag, because a miss may show an object to another project.
const LAG_MARGIN: Duration = Duration::from_millis(330);
const POLL_PERIOD: Duration = Duration::from_millis(40);
const QUERY_TIMEOUT: Duration = Duration::from_millis(750);
/// An object that was made outside the gateway is looked for again after this.
const UNKNOWN_FOR: Duration = Duration::from_secs(60);

pub struct Owners {
    store: Store,
    journal: Arc<Journal>,
    recent: Mutex<RecentMap<Entry>>,
}

#[derive(Clone, Copy)]
enum Entry {
    Known(ObjectOwner),
    UnknownSince(Instant),
}

/// What a call knows about objects while it runs.
#[derive(Default)]
pub struct ObjectUse {
    /// Hashes of the IDs that the request names. A reply that repeats one has not made it.
    pub named: Vec<i64>,
    pub key_hash: Option<i64>,
    /// How many of the reply's IDs this replica knows of already.
    pub announced: usize,
}

impl Owners {
    pub fn new(store: Store, journal: Arc<Journal>) -> Self {
        Self { store, journal, recent: Mutex::new(RecentMap::new(GENERATION_SIZE)) }
    }

    pub fn insert(&self, id: i64, owner: ObjectOwner) {
        self.recent().insert(id.cast_unsigned(), Entry::Known(owner));
    }

    /// The owner of each ID, if it has one. With `is_strict`, an ID that was unknown before is looked up again.
    pub async fn find(&self, ids: &[i64], is_strict: bool) -> Result<Vec<Option<ObjectOwner>>> {
        let entry = |id: &i64| self.recent().get(id.cast_unsigned());
        let is_missing = |id: &i64| match entry(id) {
            Some(Entry::Known(_)) => false,
            Some(Entry::UnknownSince(time)) => is_strict || time.elapsed() > UNKNOWN_FOR,
            None => true,
        };
        let missing = Vec::from_iter(ids.iter().copied().filter(is_missing));
        if !missing.is_empty() {
            let may_be_new = missing.iter().any(|id| entry(id).is_none());
            let loaded = timeout(self.max_lag() + QUERY_TIMEOUT, self.load(missing, may_be_new))
                .await
                .ok()
                .and_then(Result::ok);
            loaded.ok_or_else(|| {
                unavailable("the gateway cannot tell which project this request's objects belong to")
            })?;
        }
        Ok(ids
            .iter()
            .map(|id| if let Some(Entry::Known(owner)) = entry(id) { Some(owner) } else { None })
            .collect())
    }

    async fn load(&self, mut ids: Vec<i64>, may_be_new: bool) -> sqlx::Result<()> {
        let deadline = Instant::now() + self.max_lag();
        // After a restart, the journal may have calls that the database has not.
        self.journal.wait_briefly_for_writer().await;
        loop {
            for (id, owner) in self.store.object_owners(&ids).await? {
                self.insert(id, owner);
                ids.retain(|other| *other != id);
            }
            if ids.is_empty() || !(may_be_new && self.store.is_shared()) || Instant::now() >= deadline {
                break;
            }
            sleep(POLL_PERIOD).await;
        }
        let mut recent = self.recent();
        for id in ids.into_iter().map(i64::cast_unsigned) {
            if !matches!(recent.get(id), Some(Entry::Known(_))) {
                recent.insert(id, Entry::UnknownSince(Instant::now()));
            }
        }
        Ok(())
    }

    fn max_lag(&self) -> Duration {
        self.store.batch_policy().replica_lag() + LAG_MARGIN
    }

    fn recent(&self) -> MutexGuard<'_, RecentMap<Entry>> {
        self.recent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
