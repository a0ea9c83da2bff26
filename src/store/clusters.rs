//! Clusters as people see them, with their children's calls counted in, and which of them are ignored.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::calls::EACH_GENERATION;
use super::db::{Columns, Database, Lane, Row, Session, Sql, args, columns};
use super::learning::padded;
use super::totals::sums;
use super::{Cluster, Store};
use crate::call::{Totals, as_key};
use crate::prompt::Project;
use crate::time::Time;

/// In the words of the partial index, so that it can serve.
const IS_RECURRING: &str = "(clusters.call_count > 1 OR standing <> 'new' OR parent IS NOT NULL)";
/// Each ignored fingerprint of the project `$1`, and that of the cluster that it is now.
const IGNORED: &str =
    "SELECT fingerprint, expires_at, CASE WHEN standing = 'merged' THEN parent ELSE fingerprint END AS heir
     FROM ignored_clusters LEFT JOIN clusters USING (project, fingerprint) WHERE project = $1";

#[derive(Debug, Default)]
pub struct ClusterFilter {
    pub since: Time,
    pub agent: Option<String>,
    pub min_calls: u32,
    pub order: ClusterOrder,
    /// The rank and the fingerprint of the last one on the page before.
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
pub struct ClusterFigures {
    /// Its calls or its cost.
    pub rank: i64,
    pub totals: Totals,
    pub first_seen: Time,
    pub last_seen: Time,
    /// In both, the one with the most calls comes first.
    pub agents: Vec<String>,
    pub models: Vec<String>,
}

#[derive(Debug, Clone, Serialize, utoipa::ToSchema)]
pub struct Ignored {
    pub fingerprint: String,
    pub note: Option<String>,
    pub ignored_by: String,
    pub ignored_at: Time,
    /// None for good.
    pub expires_at: Option<Time>,
}

columns!(Ignored { fingerprint, note, ignored_by, ignored_at, expires_at });

impl Store {
    /// Those that are neither ignored nor being registered, highest rank first.
    pub async fn clusters(
        &self,
        project: &Project,
        filter: &ClusterFilter,
        limit: u32,
    ) -> sqlx::Result<Vec<(Cluster, ClusterFigures)>> {
        let rank = if matches!(filter.order, ClusterOrder::Calls) { "call_count" } else { "cost" };
        let (after_rank, after_name) =
            filter.after.as_ref().map_or((i64::MAX, ""), |(rank, name)| (*rank, name));
        let members = match (&*self.db, filter.min_calls > 1) {
            (Database::Sqlite(_), true) => format!("INDEXED BY recurring_clusters WHERE {IS_RECURRING} AND"),
            (Database::Postgres(_), true) => format!("WHERE {IS_RECURRING} AND"),
            (_, false) => "WHERE".to_owned(),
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
        let sql = Sql::new(
            format!("SELECT figures.*, {rank} AS rank FROM ({}", figures(&format!("{members} project = $1"))),
            args,
        );
        let sql = sql.and("agent =", filter.agent.as_deref().map(as_key)).push(format_args!(
            "GROUP BY root) AS figures WHERE call_count >= $3 AND ({rank} < $4 OR {rank} = $4 AND root > $5)
             AND root NOT IN (SELECT heir FROM ({IGNORED}) AS ignored WHERE expires_at IS NULL OR expires_at > $6)
             AND root NOT IN (SELECT fingerprint FROM clusters WHERE project = $1 AND adoption IS NOT NULL)
             AND ($3 <> 2 OR call_count > 2 OR NOT EXISTS (SELECT 1 FROM clusters WHERE project = $1 AND fingerprint = root
                 AND standing = 'proven' AND first_call IS NOT NULL))
             ORDER BY {rank} DESC, root LIMIT $7"
        ));
        let mut session = self.db.read(Lane::Slow).await?;
        let rows = session.fetch(sql).await?;
        let page = complete(&mut session, project, filter, rows).await?;
        session.commit().await.map(|()| page)
    }

    /// The one that has, or has had, this fingerprint or a call with it. Its figures are for all time.
    pub async fn cluster(
        &self,
        project: &Project,
        fingerprint: &str,
    ) -> sqlx::Result<Option<(Cluster, ClusterFigures)>> {
        let mut session = self.db.read(Lane::Slow).await?;
        let (root, mut found) = (root(&mut session, project, fingerprint).await?, None);
        if let Some(root) = root {
            let members = members(&mut session, project, &root).await?;
            let own = Sql::new("", args![project, Time(0)]).among(padded(&members));
            let rows = session
                .fetch(own.within(|list| {
                    format!(
                        "SELECT figures.*, call_count AS rank FROM ({} GROUP BY root) AS figures",
                        figures(&format!("WHERE project = $1 AND fingerprint {list}"))
                    )
                }))
                .await?;
            found = complete(&mut session, project, &ClusterFilter::default(), rows).await?.pop();
        }
        session.commit().await.map(|()| found)
    }

    /// What the `cluster` of its calls may be. It is empty for a fingerprint that is not known.
    pub async fn cluster_members(&self, project: &Project, fingerprint: &str) -> sqlx::Result<Vec<String>> {
        let mut session = self.db.read(Lane::Slow).await?;
        let members = match root(&mut session, project, fingerprint).await? {
            Some(root) => members(&mut session, project, &root).await?,
            None => Vec::new(),
        };
        session.commit().await.map(|()| members)
    }

    /// Those still in force, by fingerprint.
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

    /// The fingerprints under which a cluster is ignored. It has several if ignored ones have merged.
    pub async fn ignored_as(&self, project: &Project, fingerprint: &str) -> sqlx::Result<Vec<String>> {
        let mut session = self.db.read(Lane::Quick).await?;
        let root = root(&mut session, project, fingerprint).await?;
        let sql =
            format!("SELECT fingerprint FROM ({IGNORED}) AS ignored WHERE fingerprint = $2 OR heir = $3");
        let names = fingerprints(session.fetch(Sql::new(sql, args![project, fingerprint, root])).await?)?;
        session.commit().await.map(|()| names)
    }
}

/// The rollups, from the hour `$2` on, of the clusters that `which` picks. Each has its `root`.
fn rollups(which: &str) -> String {
    format!(
        "FROM (SELECT fingerprint AS member, coalesce(parent, fingerprint) AS root, first_seen, last_seen FROM clusters {which}) AS members
         CROSS JOIN cluster_rollups WHERE project = $1 AND fingerprint = member AND hour >= $2"
    )
}

fn figures(which: &str) -> String {
    format!(
        "SELECT root, min(first_seen) AS first_seen, max(last_seen) AS last_seen, {} {}",
        sums(),
        rollups(which)
    )
}

/// Adds to each row of figures its cluster, agents and models.
async fn complete(
    session: &mut Session,
    project: &Project,
    filter: &ClusterFilter,
    rows: Vec<Row>,
) -> sqlx::Result<Vec<(Cluster, ClusterFigures)>> {
    let mut page = indexmap::IndexMap::<String, _>::new();
    for mut row in rows {
        let (rank, first_seen, last_seen) =
            (row.take("rank")?, row.take("first_seen")?, row.take("last_seen")?);
        page.insert(
            row.take("root")?,
            ClusterFigures { rank, first_seen, last_seen, totals: row.read()?, ..ClusterFigures::default() },
        );
    }
    let roots: Vec<String> = page.keys().cloned().collect();
    for (column, is_agent) in [("agent", true), ("model", false)] {
        let which = |list: &str| {
            let family = format!(
                "WHERE project = $1 AND fingerprint IN (SELECT fingerprint FROM clusters WHERE project = $1 AND fingerprint {list} UNION ALL SELECT fingerprint FROM clusters WHERE project = $1 AND parent {list})"
            );
            format!("SELECT root, {column} AS name {} AND {column} <> ''", rollups(&family))
        };
        let sql = Sql::new("", args![project, filter.since.hour()]).among(padded(&roots)).within(which);
        let sql = sql
            .and("agent =", filter.agent.as_deref().map(as_key))
            .push(format_args!("GROUP BY root, {column} ORDER BY sum(call_count) DESC, name"));
        for mut row in session.fetch(sql).await? {
            let Some(own) = page.get_mut(&row.take::<String>("root")?) else { continue };
            if is_agent { &mut own.agents } else { &mut own.models }.push(row.take("name")?);
        }
    }
    let sql = Sql::new("SELECT * FROM clusters WHERE project = $1 AND fingerprint", args![project])
        .among(padded(&roots));
    let mut clusters: HashMap<_, _> =
        session.list::<Cluster>(sql).await?.into_iter().map(|own| (own.fingerprint.clone(), own)).collect();
    Ok(page.into_iter().filter_map(|(root, figures)| Some((clusters.remove(&root)?, figures))).collect())
}

async fn root(session: &mut Session, project: &Project, fingerprint: &str) -> sqlx::Result<Option<String>> {
    let select = "SELECT coalesce(parent, fingerprint) AS fingerprint FROM clusters WHERE project = $1 AND fingerprint =";
    let place = match session {
        Session::Sqlite(_) => format!("INDEXED BY varying_calls_by_fingerprint WHERE {EACH_GENERATION} AND"),
        Session::Postgres(_) => "WHERE".to_owned(),
    };
    for which in [
        "$2".to_owned(),
        format!("(SELECT cluster FROM calls {place} fingerprint = $2 AND project = $1 LIMIT 1)"),
    ] {
        if let Some(root) = fingerprints(
            session.fetch(Sql::new(format!("{select} {which}"), args![project, fingerprint])).await?,
        )?
        .pop()
        {
            return Ok(Some(root));
        }
    }
    Ok(None)
}

/// A cluster and its children.
pub(super) async fn members(
    session: &mut Session,
    project: &Project,
    root: &str,
) -> sqlx::Result<Vec<String>> {
    let sql = "SELECT fingerprint FROM clusters WHERE project = $1 AND parent = $2 LIMIT 16000";
    Ok([vec![root.to_owned()], fingerprints(session.fetch(Sql::new(sql, args![project, root])).await?)?]
        .concat())
}

fn fingerprints(rows: Vec<Row>) -> sqlx::Result<Vec<String>> {
    rows.into_iter().map(|mut row| row.take("fingerprint")).collect()
}

pub(super) async fn ignore(session: &mut Session, project: &Project, ignored: &Ignored) -> sqlx::Result<()> {
    let row = [args![project], ignored.values()].concat();
    session.upsert("ignored_clusters", &[&["project"], Ignored::NAMES].concat(), 2, vec![row]).await
}

pub(super) async fn unignore(
    session: &mut Session,
    project: &Project,
    fingerprint: &str,
) -> sqlx::Result<()> {
    let sql = "DELETE FROM ignored_clusters WHERE project = $1 AND fingerprint = $2";
    session.execute(Sql::new(sql, args![project, fingerprint])).await.map(drop)
}
