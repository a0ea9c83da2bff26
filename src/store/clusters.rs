//! Clusters as the API shows them, with their children's calls included, and the list of ignored clusters.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Store;
use super::call_store::Engine;
use super::calls::EACH_GENERATION;
use super::db::{Columns, DbTransaction, ReadPool, Row, Sql, args, columns, padded};
use super::totals::sums;
use crate::domain::call::{Totals, rollup_key_text};
use crate::domain::cluster::Cluster;
use crate::domain::prompt::Project;
use crate::util::time::Time;

/// If a cluster has several calls, this holds for it or for one of its children. It is written exactly as in the partial
/// index, so that the index can be used.
const IS_RECURRING: &str = "(call_count + children > 1 OR standing <> 'new')";
/// Each ignored fingerprint of project `$1`, with the fingerprint of the cluster that it now belongs to.
const IGNORED: &str =
    "SELECT fingerprint, expires_at, CASE WHEN standing = 'merged' THEN parent ELSE fingerprint END AS heir
     FROM ignored_clusters LEFT JOIN clusters USING (project, fingerprint) WHERE project = $1";

#[derive(Debug, Default)]
pub struct ClusterFilter {
    pub since: Time,
    pub agent: Option<String>,
    pub min_calls: u32,
    pub order: ClusterOrder,
    /// The rank and fingerprint of the last cluster on the previous page.
    pub after: Option<(i64, String)>,
}

#[derive(Debug, Clone, Copy, Default, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum ClusterOrder {
    #[default]
    Calls,
    Cost,
}

#[derive(Debug, Default)]
pub struct ClusterStats {
    /// The number of calls or the cost, whichever the list is sorted by.
    pub rank: i64,
    pub totals: Totals,
    pub first_seen: Time,
    pub last_seen: Time,
    /// `agents` and `models` are sorted by number of calls, highest first.
    pub agents: Vec<String>,
    pub models: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Ignored {
    pub fingerprint: String,
    pub note: Option<String>,
    pub ignored_by: String,
    pub ignored_at: Time,
    /// Null if it is ignored permanently.
    pub expires_at: Option<Time>,
}

columns!(Ignored { fingerprint, note, ignored_by, ignored_at, expires_at });

impl Store {
    /// The clusters that are neither ignored nor being registered, highest rank first.
    pub async fn clusters(
        &self,
        project: &Project,
        filter: &ClusterFilter,
        limit: u32,
    ) -> sqlx::Result<Vec<(Cluster, ClusterStats)>> {
        let rank = if matches!(filter.order, ClusterOrder::Calls) { "call_count" } else { "cost" };
        let (after_rank, after_name) =
            filter.after.as_ref().map_or((i64::MAX, ""), |(rank, name)| (*rank, name));
        let hint = self.index_hint("recurring_clusters");
        let members = match filter.min_calls > 1 {
            true => families(&format!(
                "IN (SELECT coalesce(parent, fingerprint) FROM clusters {hint} WHERE {IS_RECURRING} AND project = $1)"
            )),
            false => "WHERE project = $1".to_owned(),
        };
        let args = args![
            project,
            filter.since.hour(),
            filter.min_calls.max(1),
            after_rank,
            after_name,
            Time::now(),
            limit
        ];
        let sql = Sql::new(format!("SELECT stats.*, {rank} AS rank FROM ({}", stats(&members)), args);
        let sql = sql.and("agent =", filter.agent.as_deref().map(rollup_key_text)).push(format_args!(
            "GROUP BY root) AS stats WHERE call_count >= $3 AND ({rank} < $4 OR {rank} = $4 AND root > $5)
             AND root NOT IN (SELECT heir FROM ({IGNORED}) AS ignored WHERE expires_at IS NULL OR expires_at > $6)
             AND root NOT IN (SELECT fingerprint FROM clusters WHERE project = $1 AND adoption IS NOT NULL)
             AND ($3 <> 2 OR call_count > 2 OR NOT EXISTS (SELECT 1 FROM clusters WHERE project = $1 AND fingerprint = root
                 AND standing = 'new' AND children > 1))
             ORDER BY {rank} DESC, root LIMIT $7"
        ));
        let mut transaction = self.db.read(ReadPool::Slow).await?;
        let rows = transaction.fetch(sql).await?;
        let page = add_details(&mut transaction, project, filter, rows).await?;
        transaction.commit().await.map(|()| page)
    }

    /// Finds a cluster by its own fingerprint, an earlier one, or a call's. Its totals are for all time.
    pub async fn cluster(
        &self,
        project: &Project,
        fingerprint: &str,
    ) -> sqlx::Result<Option<(Cluster, ClusterStats)>> {
        let mut transaction = self.db.read(ReadPool::Slow).await?;
        let (root, mut found) = (root(self, &mut transaction, project, fingerprint).await?, None);
        if let Some(root) = root {
            let members = members(&mut transaction, project, &root).await?;
            let member_list = Sql::new("", args![project, Time(0)]).in_list(padded(&members));
            let rows = transaction
                .fetch(member_list.wrap(|list| {
                    format!(
                        "SELECT stats.*, call_count AS rank FROM ({} GROUP BY root) AS stats",
                        stats(&format!("WHERE project = $1 AND fingerprint {list}"))
                    )
                }))
                .await?;
            found = add_details(&mut transaction, project, &ClusterFilter::default(), rows).await?.pop();
        }
        transaction.commit().await.map(|()| found)
    }

    /// The values that `cluster` may have in this cluster's calls. Empty for an unknown fingerprint.
    pub async fn cluster_members(&self, project: &Project, fingerprint: &str) -> sqlx::Result<Vec<String>> {
        let mut transaction = self.db.read(ReadPool::Slow).await?;
        let members = match root(self, &mut transaction, project, fingerprint).await? {
            Some(root) => members(&mut transaction, project, &root).await?,
            None => Vec::new(),
        };
        transaction.commit().await.map(|()| members)
    }

    /// The entries that have not expired, sorted by fingerprint.
    pub async fn ignored_clusters(
        &self,
        project: &Project,
        after: &str,
        limit: u32,
    ) -> sqlx::Result<Vec<Ignored>> {
        let sql = "SELECT * FROM ignored_clusters WHERE project = $1 AND fingerprint > $2
             AND (expires_at IS NULL OR expires_at > $3) ORDER BY fingerprint LIMIT $4";
        self.db.list(Sql::new(sql, args![project, after, Time::now(), limit])).await
    }

    /// The fingerprints under which a cluster is ignored. There are several if ignored clusters have merged.
    pub async fn ignored_as(&self, project: &Project, fingerprint: &str) -> sqlx::Result<Vec<String>> {
        let mut transaction = self.db.read(ReadPool::Slow).await?;
        let root = root(self, &mut transaction, project, fingerprint).await?;
        let sql =
            format!("SELECT fingerprint FROM ({IGNORED}) AS ignored WHERE fingerprint = $2 OR heir = $3");
        let names = fingerprints(transaction.fetch(Sql::new(sql, args![project, fingerprint, root])).await?)?;
        transaction.commit().await.map(|()| names)
    }
}

/// SQL that selects the clusters in the `IN` list `roots`, and their children.
fn families(roots: &str) -> String {
    format!(
        "WHERE project = $1 AND fingerprint IN (SELECT fingerprint FROM clusters WHERE project = $1 AND fingerprint {roots}
         UNION ALL SELECT fingerprint FROM clusters WHERE project = $1 AND parent {roots})"
    )
}

/// SQL for the rollups, from hour `$2` on, of the clusters that `which` selects. Each row has its `root`.
fn rollups(which: &str) -> String {
    format!(
        "FROM (SELECT fingerprint AS member, coalesce(parent, fingerprint) AS root, first_seen, last_seen AS updated_at FROM clusters {which}) AS members
         CROSS JOIN cluster_rollups WHERE project = $1 AND fingerprint = member AND hour >= $2"
    )
}

fn stats(which: &str) -> String {
    format!(
        "SELECT root, min(first_seen) AS first_seen, max(CASE WHEN last_seen > updated_at THEN last_seen ELSE updated_at END) AS last_seen, {} {}",
        sums(),
        rollups(which)
    )
}

/// Adds the cluster, its agents and its models to each row of totals.
async fn add_details(
    transaction: &mut DbTransaction,
    project: &Project,
    filter: &ClusterFilter,
    rows: Vec<Row>,
) -> sqlx::Result<Vec<(Cluster, ClusterStats)>> {
    let mut page = indexmap::IndexMap::<String, _>::new();
    for mut row in rows {
        let (rank, first_seen, last_seen) =
            (row.take("rank")?, row.take("first_seen")?, row.take("last_seen")?);
        page.insert(
            row.take("root")?,
            ClusterStats { rank, first_seen, last_seen, totals: row.read()?, ..ClusterStats::default() },
        );
    }
    let roots: Vec<String> = page.keys().cloned().collect();
    for (column, is_agent) in [("agent", true), ("model", false)] {
        let which = |list: &str| {
            format!("SELECT root, {column} AS name {} AND {column} <> ''", rollups(&families(list)))
        };
        let sql = Sql::new("", args![project, filter.since.hour()]).in_list(padded(&roots)).wrap(which);
        let sql = sql
            .and("agent =", filter.agent.as_deref().map(rollup_key_text))
            .push(format_args!("GROUP BY root, {column} ORDER BY sum(call_count) DESC, name"));
        for mut row in transaction.fetch(sql).await? {
            let Some(entry) = page.get_mut(&row.take::<String>("root")?) else { continue };
            if is_agent { &mut entry.agents } else { &mut entry.models }.push(row.take("name")?);
        }
    }
    let sql = Sql::new("SELECT * FROM clusters WHERE project = $1 AND fingerprint", args![project])
        .in_list(padded(&roots));
    let mut clusters: HashMap<_, _> = transaction
        .list::<Cluster>(sql)
        .await?
        .into_iter()
        .map(|cluster| (cluster.fingerprint.clone(), cluster.loaded()))
        .collect();
    Ok(page.into_iter().filter_map(|(root, stats)| Some((clusters.remove(&root)?, stats))).collect())
}

async fn root(
    store: &Store,
    transaction: &mut DbTransaction,
    project: &Project,
    fingerprint: &str,
) -> sqlx::Result<Option<String>> {
    let mut root_of = async |fingerprint: &str, condition: &str| {
        let sql = "SELECT coalesce(parent, fingerprint) AS fingerprint FROM clusters WHERE project = $1 AND fingerprint = $2";
        let rows = transaction.fetch(Sql::new(sql, args![project, fingerprint]).push(condition)).await?;
        sqlx::Result::Ok(fingerprints(rows)?.pop())
    };
    if let Some(root) = root_of(fingerprint, "AND (standing <> 'merged' OR first_call IS NULL)").await? {
        return Ok(Some(root));
    }
    // A cluster that was merged before it had calls of its own may have been divided since. Its first call knows best.
    let index_hint = match store.call_engine() {
        Engine::Sqlite => format!("INDEXED BY varying_calls_by_fingerprint WHERE {EACH_GENERATION} AND"),
        _ => "WHERE".to_owned(),
    };
    let sql = format!("SELECT cluster FROM calls {index_hint} fingerprint = $2 AND project = $1 LIMIT 1");
    if let Some(mut row) = store.fetch_calls(Sql::new(sql, args![project, fingerprint])).await?.pop()
        && let Some(cluster) = row.take::<Option<String>>("cluster")?
        && let Some(root) = root_of(&cluster, "").await?
    {
        return Ok(Some(root));
    }
    root_of(fingerprint, "").await
}

/// A cluster and its children.
pub(super) async fn members(
    transaction: &mut DbTransaction,
    project: &Project,
    root: &str,
) -> sqlx::Result<Vec<String>> {
    let sql = "SELECT fingerprint FROM clusters WHERE project = $1 AND parent = $2 LIMIT 16000";
    Ok([vec![root.to_owned()], fingerprints(transaction.fetch(Sql::new(sql, args![project, root])).await?)?]
        .concat())
}

fn fingerprints(rows: Vec<Row>) -> sqlx::Result<Vec<String>> {
    rows.into_iter().map(|mut row| row.take("fingerprint")).collect()
}

pub(super) async fn ignore(
    transaction: &mut DbTransaction,
    project: &Project,
    ignored: &Ignored,
) -> sqlx::Result<()> {
    let row = [args![project], ignored.values()].concat();
    transaction.upsert("ignored_clusters", &[&["project"], Ignored::NAMES].concat(), 2, vec![row]).await
}

pub(super) async fn unignore(
    transaction: &mut DbTransaction,
    project: &Project,
    fingerprint: &str,
) -> sqlx::Result<()> {
    let sql = "DELETE FROM ignored_clusters WHERE project = $1 AND fingerprint = $2";
    transaction.execute(Sql::new(sql, args![project, fingerprint])).await.map(drop)
}
