//! ClickHouse has no transactions. So a change commits its rows to an outbox in the database, together with what it
//! changes there. Any replica then delivers them, as often as it takes, and ClickHouse ignores the repeats.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::sync::OwnedMutexGuard;
use tokio::task::block_in_place;
use uuid::Uuid;

use crate::store::Store;
use crate::store::db::clickhouse::{ClickHouse, Revisions};
use crate::store::db::{Columns, DbTransaction, Lock, Sql, args, columns};
use crate::util::time::Time;

/// The row of `jobs` that holds the latest revision.
const REVISION: &str = "clickhouse revision";
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);
/// On SQLite, a change holds up admin writes while it waits for ClickHouse. This is shorter than they can wait.
pub(super) const LOCKED_READ_TIMEOUT: Duration = Duration::from_secs(5);

/// One insert.
pub(super) struct OutboxInsert {
    position: u32,
    token: Uuid,
    target: String,
    packed: Vec<u8>,
}

columns!(OutboxInsert { position, token, target, packed });

/// While this exists, no other task or replica changes ClickHouse, and ClickHouse has all that was committed before.
pub(super) struct ClickHouseLock {
    pub store: Store,
    clickhouse: Arc<ClickHouse>,
    /// Higher than that of every row so far.
    pub revision: i64,
    /// Holds PostgreSQL's lock. Only one process can use SQLite.
    among_replicas: Option<DbTransaction>,
    _in_process: OwnedMutexGuard<()>,
}

impl Store {
    /// None without ClickHouse. It fails if ClickHouse does not answer, before anything else has to wait for that.
    pub(super) async fn lock_clickhouse(&self) -> sqlx::Result<Option<ClickHouseLock>> {
        let Some(clickhouse) = self.clickhouse.clone() else { return Ok(None) };
        let queueing = async { Ok(clickhouse.writer.clone().lock_owned().await) };
        let (in_process, mut among_replicas) = (clickhouse.within(LOCK_TIMEOUT, queueing).await?, None);
        self.ping_clickhouse().await?;
        if self.is_shared() {
            among_replicas.insert(self.db.write().await?).lock(Lock::ClickHouse).await?;
        }
        let revision = self.job_time(REVISION).await?.map_or(0, |latest| latest.0 + 1).max(Time::now().0);
        let lock = ClickHouseLock {
            store: self.clone(),
            clickhouse,
            revision,
            among_replicas,
            _in_process: in_process,
        };
        lock.deliver(self.db.list("SELECT * FROM clickhouse_outbox ORDER BY position").await?).await?;
        Ok(Some(lock))
    }

    /// Returns when ClickHouse has all that the database says it has.
    pub(in crate::store) async fn deliver_outbox(&self) -> sqlx::Result<()> {
        if self.clickhouse.is_some()
            && self.first_in_outbox().await?.is_some()
            && let Some(lock) = self.lock_clickhouse().await?
        {
            lock.release().await;
        }
        Ok(())
    }

    /// The token of the insert that ClickHouse is to be sent next.
    pub async fn first_in_outbox(&self) -> sqlx::Result<Option<Uuid>> {
        let row = self.db.fetch("SELECT token FROM clickhouse_outbox ORDER BY position LIMIT 1").await?.pop();
        row.map(|mut row| row.take("token")).transpose()
    }

    pub async fn ping_clickhouse(&self) -> sqlx::Result<()> {
        let Some(server) = self.clickhouse.as_deref() else { return Ok(()) };
        server.within(LOCKED_READ_TIMEOUT, server.fetch("SELECT 1", Revisions::Any)).await.map(drop)
    }

    /// Whether any gateway has written this database's calls to ClickHouse.
    pub async fn has_used_clickhouse(&self) -> sqlx::Result<bool> {
        Ok(self.job_time(REVISION).await?.is_some())
    }
}

impl ClickHouseLock {
    pub fn server(&self) -> &ClickHouse {
        &self.clickhouse
    }

    /// Commits `transaction` with the inserts, each a target and its rows, and then delivers them.
    pub async fn commit(
        &mut self,
        mut transaction: DbTransaction,
        inserts: Vec<(String, Vec<u8>)>,
    ) -> sqlx::Result<()> {
        let pack = |((target, rows), position): ((String, Vec<u8>), u32)| {
            Ok(OutboxInsert {
                position,
                token: Uuid::new_v4(),
                target,
                packed: zstd::bulk::compress(&rows, 1)?,
            })
        };
        let deliveries =
            block_in_place(|| inserts.into_iter().zip(0..).map(pack).collect::<sqlx::Result<Vec<_>>>())?;
        let rows = deliveries.iter().map(OutboxInsert::values).collect();
        transaction.insert("clickhouse_outbox", OutboxInsert::NAMES, rows, "").await?;
        transaction.upsert("jobs", &["name", "started_at"], 1, vec![args![REVISION, self.revision]]).await?;
        // PostgreSQL takes the lock from a replica that has been silent for too long.
        if let Some(lock) = &mut self.among_replicas {
            lock.execute("SELECT 1").await?;
        }
        let _delivering = self.clickhouse.delivery.write().await;
        transaction.commit().await?;
        // The change stands. If it cannot be delivered now, the next writer or the write check delivers it.
        let _ = self.deliver(deliveries).await;
        Ok(())
    }

    /// Inserts the calls before the totals, so that every call in a total can be read.
    async fn deliver(&self, deliveries: Vec<OutboxInsert>) -> sqlx::Result<()> {
        let Some((first, others)) = deliveries.split_first() else { return Ok(()) };
        self.insert(first).await?;
        try_join_all(others.iter().map(|delivery| self.insert(delivery)).collect::<Vec<_>>()).await?;
        let tokens = deliveries.iter().map(|delivery| delivery.token).collect::<Vec<_>>();
        self.store
            .db
            .execute(Sql::from("DELETE FROM clickhouse_outbox WHERE token").in_list(tokens))
            .await
            .map(drop)
    }

    async fn insert(&self, OutboxInsert { token, target, packed, .. }: &OutboxInsert) -> sqlx::Result<()> {
        self.server().insert(target, zstd::decode_all(&packed[..])?, *token).await
    }

    /// Dropping it releases it too, but closes a connection to PostgreSQL.
    pub async fn release(self) {
        if let Some(lock) = self.among_replicas {
            let _ = lock.commit().await;
        }
    }
}
