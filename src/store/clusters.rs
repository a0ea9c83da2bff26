//! Instruction texts that matched no prompt.

use serde::Serialize;

use super::Store;
use super::db::{Columns, Database, Row, Session, Sql, args, columns};
use super::totals::sums;
use crate::call::Totals;
use crate::prompt::Project;
use crate::time::Time;

#[derive(Debug)]
pub struct Cluster {
    pub fingerprint: String,
    pub prompt_hash: String,
    pub sample: Option<Vec<u8>>,
    pub first_seen: Time,
    pub last_seen: Time,
    pub agents: Vec<String>,
    pub models: Vec<String>,
    pub totals: Totals,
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

columns!(Cluster { fingerprint, prompt_hash, sample, first_seen, last_seen, agents, models; totals });
columns!(Ignored { fingerprint, note, ignored_by, ignored_at, expires_at });

impl Store {
    /// Those seen since `since` and not ignored, busiest first, from just after the call count and
    /// fingerprint in `after`.
    pub async fn clusters(
        &self,
        project: &Project,
        since: Time,
        after: Option<&(i64, String)>,
        limit: u32,
    ) -> sqlx::Result<Vec<Cluster>> {
        let sql = format!(
            "SELECT * FROM (
                 SELECT * FROM ({} GROUP BY fingerprint) AS figures
                 WHERE (call_count < $3 OR call_count = $3 AND fingerprint > $4) AND fingerprint NOT IN
                     (SELECT fingerprint FROM ignored_clusters WHERE project = $1
                      AND (expires_at IS NULL OR expires_at > $5))
                 ORDER BY call_count DESC, fingerprint LIMIT $6
             ) AS page JOIN clusters USING (fingerprint) WHERE project = $1 ORDER BY call_count DESC, fingerprint",
            self.cluster_figures()
        );
        let (count, fingerprint) = after.map_or((i64::MAX, ""), |(count, fingerprint)| (*count, fingerprint));
        let sql = Sql::new(sql, args![project, since.hour(), count, fingerprint, Time::now(), limit]);
        self.db.scan(sql).await?.into_iter().map(cluster).collect()
    }

    /// With its figures for all time.
    pub async fn cluster(&self, project: &Project, fingerprint: &str) -> sqlx::Result<Option<Cluster>> {
        let sql = format!(
            "SELECT * FROM ({} AND fingerprint = $3 GROUP BY fingerprint) AS figures
             JOIN clusters USING (fingerprint) WHERE project = $1",
            self.cluster_figures()
        );
        self.db
            .scan(Sql::new(sql, args![project, Time(0), fingerprint]))
            .await?
            .pop()
            .map(cluster)
            .transpose()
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

    pub async fn is_ignored(&self, project: &Project, fingerprint: &str) -> sqlx::Result<bool> {
        let sql = "SELECT fingerprint FROM ignored_clusters WHERE project = $1 AND fingerprint = $2";
        Ok(!self.db.fetch(Sql::new(sql, args![project, fingerprint])).await?.is_empty())
    }

    /// `$1` is the project and `$2` the first hour.
    fn cluster_figures(&self) -> String {
        let list = if matches!(*self.db, Database::Sqlite(_)) { "json_group_array" } else { "json_agg" };
        let [agents, models] = ["agent", "model"].map(|column| {
            format!("coalesce(CAST({list}(DISTINCT {column}) FILTER (WHERE {column} <> '') AS TEXT), '[]') AS {column}s")
        });
        format!(
            "SELECT fingerprint, {agents}, {models}, {} FROM cluster_rollups WHERE project = $1 AND hour >= $2",
            sums()
        )
    }
}

fn cluster(mut row: Row) -> sqlx::Result<Cluster> {
    Ok(Cluster { totals: Totals::from_row(&mut row)?, ..row.read()? })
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
