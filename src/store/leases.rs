//! A lease lets one replica do a piece of work. If the replica dies, the lease expires and another takes over.

use super::Store;
use super::db::{Sql, args};
use crate::util::time::Time;

const LEASE_MS: i64 = 10_000;
const RENEWAL_MS: i64 = 1000;

/// A row of `jobs`.
pub struct Lease {
    name: String,
    renewed_at: Time,
}

impl Store {
    /// None if someone else has it.
    pub async fn take_lease(&self, work: &str) -> sqlx::Result<Option<Lease>> {
        let (name, now) = (format!("lease on {work}"), Time::now());
        Ok(self
            .claim_job_at(&name, now, Time(now.0 - LEASE_MS))
            .await?
            .then_some(Lease { name, renewed_at: now }))
    }

    /// Returns false if someone else has taken it.
    pub async fn renew_lease(&self, lease: &mut Lease) -> sqlx::Result<bool> {
        let now = Time::now();
        if now.0 - lease.renewed_at.0 < RENEWAL_MS {
            return Ok(true);
        }
        let sql = "UPDATE jobs SET started_at = $3 WHERE name = $1 AND started_at = $2";
        let is_held = self.db.execute(Sql::new(sql, args![lease.name, lease.renewed_at, now])).await?;
        if is_held {
            lease.renewed_at = now;
        }
        Ok(is_held)
    }

    /// If this fails, the lease expires by itself.
    pub async fn release_lease(&self, lease: Lease) {
        let sql = "DELETE FROM jobs WHERE name = $1 AND started_at = $2";
        let _ = self.db.execute(Sql::new(sql, args![lease.name, lease.renewed_at])).await;
    }

    /// Frees the leases that were last renewed before `time`.
    pub async fn expire_leases(&self, time: Time) -> sqlx::Result<()> {
        let sql = "DELETE FROM jobs WHERE name LIKE 'lease on %' AND started_at < $1";
        self.db.execute(Sql::new(sql, args![time])).await.map(drop)
    }
}
