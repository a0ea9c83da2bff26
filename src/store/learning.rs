//! Clusters, as discovery's learner reads and writes them.

use std::collections::BTreeMap;

use super::Store;
use super::db::{Columns, DbTransaction, Lock, Sql, args, columns, padded};
use crate::domain::cluster::Cluster;
use crate::domain::prompt::Project;
use crate::util::time::Time;

/// For each kind of cluster. It is more than the cache can hold.
const MAX_ROWS_READ: u32 = 40_000;

columns!(Cluster {
    project,
    fingerprint,
    prompt_hash,
    status as "standing",
    parent,
    children,
    pattern,
    examples,
    author,
    parameters,
    endpoint,
    conversations,
    first_call,
    turns,
    sampled_at as "noted_at",
    first_seen,
    last_seen;
    toolset
});

/// While this exists, no other replica can change a cluster.
pub struct ClusterLock(DbTransaction);

impl Store {
    pub async fn lock_clusters(&self) -> sqlx::Result<ClusterLock> {
        let mut transaction = self.db.write().await?;
        transaction.lock(Lock::Rollups).await?;
        Ok(ClusterLock(transaction))
    }
}

impl ClusterLock {
    /// Visits the clusters that changed after a revision, newest first. Returns the latest revision.
    pub async fn for_each_changed(
        &mut self,
        after: Option<i64>,
        mut visit: impl FnMut(Cluster),
    ) -> sqlx::Result<i64> {
        let latest = latest_revision(&mut self.0).await?;
        if after != Some(latest) {
            for kind in ["standing <> 'new'", "standing = 'new'"] {
                let sql = Sql::new(
                    format!("SELECT * FROM clusters WHERE {kind} AND revision > $1"),
                    args![after.unwrap_or(-1)],
                );
                self.0
                    .for_each_row(sql.newest_first("revision", MAX_ROWS_READ), |row| {
                        row.read().map(Cluster::loaded).map(&mut visit)
                    })
                    .await?;
            }
        }
        Ok(latest)
    }

    pub async fn named(&mut self, names: Vec<(&Project, &str)>) -> sqlx::Result<Vec<Cluster>> {
        let (mut by_project, mut clusters) = (BTreeMap::<&str, Vec<&str>>::new(), Vec::new());
        names.into_iter().for_each(|(project, name)| by_project.entry(project).or_default().push(name));
        for (project, names) in by_project {
            for chunk in names.chunks(500) {
                let sql =
                    Sql::new("SELECT * FROM clusters WHERE project = $1 AND fingerprint", args![project]);
                clusters
                    .extend(self.0.list(sql.in_list(padded(chunk))).await?.into_iter().map(Cluster::loaded));
            }
        }
        Ok(clusters)
    }

    /// `merged` must be in the order of merging. Returns the new revision.
    pub async fn commit(self, latest: i64, changed: Vec<Cluster>, merged: &[Cluster]) -> sqlx::Result<i64> {
        let Self(mut transaction) = self;
        let revision = if changed.is_empty() { latest } else { next_revision(latest) };
        let row = |cluster: Cluster| {
            [cluster.values(), args![cluster.examples.iter().map(|example| example.at).min(), revision]]
                .concat()
        };
        let names = [Cluster::NAMES, &["oldest_example_at", "revision"]].concat();
        let replaced = names[2..]
            .iter()
            .filter(|name| !name.ends_with("_seen"))
            .map(|name| format!("{name} = excluded.{name}"));
        let clause =
            format!("{}, {}", upsert_seen_clause(&transaction), replaced.collect::<Vec<_>>().join(", "));
        transaction.insert("clusters", &names, changed.into_iter().map(row).collect(), &clause).await?;
        for Cluster { project, fingerprint, parent, .. } in merged {
            let sql = "UPDATE clusters SET parent = $3, revision = $4 WHERE project = $1 AND parent = $2";
            transaction.execute(Sql::new(sql, args![project, fingerprint, parent, revision])).await?;
        }
        transaction.commit().await.map(|()| revision)
    }
}

/// The start of the `ON CONFLICT` clause for a cluster. It widens `first_seen` and `last_seen`.
pub(super) fn upsert_seen_clause(transaction: &DbTransaction) -> String {
    let (least, greatest) = transaction.least_and_greatest();
    format!(
        "ON CONFLICT (project, fingerprint) DO UPDATE SET first_seen = {least}(clusters.first_seen, excluded.first_seen),
         last_seen = {greatest}(clusters.last_seen, excluded.last_seen)"
    )
}

pub(super) async fn latest_revision(transaction: &mut DbTransaction) -> sqlx::Result<i64> {
    let sql = "SELECT coalesce(max(revision), 0) FROM (SELECT max(revision) AS revision FROM clusters WHERE standing = 'new'
         UNION ALL SELECT max(revision) FROM clusters WHERE standing <> 'new') AS kinds";
    transaction.scalar(sql).await
}

/// A revision is also a timestamp, so that it still increases after retention deletes the latest row.
pub(super) fn next_revision(revision: i64) -> i64 {
    Time::now().0.max(revision + 1)
}
