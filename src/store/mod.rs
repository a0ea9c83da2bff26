//! All SQL, for SQLite, PostgreSQL and ClickHouse.

mod approvals;
mod audit;
mod backfill;
mod call_feed;
mod call_sessions;
mod call_store;
mod calls;
mod changes;
mod clusters;
mod datasets;
mod db;
mod erasures;
mod evaluators;
mod experiments;
mod ingest;
mod inspection;
mod keys;
mod learning;
mod leases;
mod live_scoring;
mod partitions;
mod prompts;
mod provider_jobs;
mod provider_objects;
mod replays;
mod retention;
mod rollups;
mod rows;
mod samples;
mod series;
mod sessions;
mod snapshot;
mod splits;
mod totals;
pub mod transfer;
mod updates;
mod user_rollups;
mod webhooks;

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

pub use approvals::ApprovalFilter;
pub use audit::AuditFilter;
pub use call_sessions::SessionSummary;
pub use call_store::{BatchPolicy, Cutoffs, PackedBodies, copy_to_clickhouse};
pub use calls::CallFilter;
pub use changes::{Write, WriteLock};
pub use clusters::{ClusterFilter, ClusterOrder, ClusterStats, Ignored};
use dashmap::DashSet;
use db::Database;
use db::clickhouse::ClickHouse;
pub use db::{is_data_error, is_misconfigured, is_unknown_schema};
pub use erasures::Repacked;
pub use experiments::ExperimentFilter;
pub use inspection::{DatabaseProblem, Inspection};
pub use leases::Lease;
pub use live_scoring::ScoringDay;
pub use provider_jobs::Settlement;
pub use replays::ReplayFilter;
pub use samples::ScoreRollup;
pub use series::{SeriesRange, Slot};
pub use snapshot::Snapshot;
pub use splits::SplitSamples;
pub use totals::{Dimension, UsageFilter, UsageGroup, UsageOrder};
pub use updates::{Checkpoint, Notifications, Update};
pub use webhooks::DeliveryFilter;

use crate::config::{Config, DatabaseUrl};
use crate::util::error::Error;
use crate::util::time::Time;

/// A generation's part of each index is then about fifty pages, which limits how many pages a batch touches.
const GENERATION_CALLS: i64 = 4096;

#[derive(Clone)]
pub struct Store {
    db: Arc<Database>,
    clickhouse: Option<Arc<ClickHouse>>,
    /// The days whose partitions are known to exist.
    partitions: Arc<DashSet<Time>>,
    /// It starts from the current time, so that each run has its own generations.
    varying_calls: Arc<AtomicI64>,
}

impl Store {
    /// It connects on first use.
    pub fn new(url: &DatabaseUrl) -> Self {
        Self {
            db: Arc::new(Database::new(url)),
            clickhouse: None,
            partitions: Arc::default(),
            varying_calls: AtomicI64::new(Time::now().0 / 1000 * GENERATION_CALLS).into(),
        }
    }

    /// With ClickHouse, if the config names it.
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let server = config
            .clickhouse()?
            .map(|url| ClickHouse::new(url, config.extra_ca_file.as_deref()))
            .transpose()?;
        Ok(Self { clickhouse: server.map(Arc::new), ..Self::new(&config.database()?) })
    }

    /// Fails if the database is read-only or locked, or ClickHouse is down. It also delivers what a lost replica left
    /// in the outbox.
    pub async fn check_writable(&self) -> sqlx::Result<()> {
        self.db.execute("DELETE FROM jobs WHERE name IS NULL").await?;
        self.ping_clickhouse().await?;
        self.deliver_outbox().await
    }

    /// Whether other replicas may write to it.
    pub fn is_shared(&self) -> bool {
        matches!(*self.db, Database::Postgres(_))
    }

    /// SQLite has no statistics here, so a query names its index.
    fn index_hint(&self, index: &str) -> String {
        if self.is_shared() { String::new() } else { format!("INDEXED BY {index}") }
    }

    pub async fn close(&self) {
        self.db.close().await;
    }
}

impl From<sqlx::Error> for Error {
    fn from(cause: sqlx::Error) -> Self {
        tracing::error!(%cause, "a database query failed");
        unavailable("nothing was changed")
    }
}

pub fn unavailable(consequence: &str) -> Error {
    let message = format!(
        "The database is not available, and {consequence}. Calls to models go on. Try again shortly; \
         Promptgate's log has the cause."
    );
    Error::new(http::StatusCode::SERVICE_UNAVAILABLE, "database_unavailable", message)
}
