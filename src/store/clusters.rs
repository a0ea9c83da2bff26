//! Instruction texts that matched no prompt.

use serde::Serialize;
use sqlx::AssertSqlSafe;

use super::totals::sums;
use super::{Store, Transaction};
use crate::call::Totals;
use crate::prompt::Project;
use crate::time::Time;

#[derive(Debug, sqlx::FromRow)]
pub struct Cluster {
    pub fingerprint: String,
    pub prompt_hash: String,
    pub sample: Option<Vec<u8>>,
    pub first_seen: Time,
    pub last_seen: Time,
    #[sqlx(json)]
    pub agents: Vec<String>,
    #[sqlx(json)]
    pub models: Vec<String>,
    #[sqlx(flatten)]
    pub totals: Totals,
}

#[derive(Debug, Clone, Serialize, utoipa::ToSchema, sqlx::FromRow)]
pub struct Ignored {
    pub fingerprint: String,
    pub note: Option<String>,
    pub ignored_by: String,
    pub ignored_at: Time,
    /// None for good.
    pub expires_at: Option<Time>,
}

/// A cluster's figures; `$1` is the project and `$2` the first hour.
fn figures() -> String {
    let distinct = |column: &str| {
        format!("json_group_array(DISTINCT {column}) FILTER (WHERE {column} <> '') AS {column}s")
    };
    format!(
        "SELECT fingerprint, {}, {}, {} FROM cluster_rollups WHERE project = $1 AND hour >= $2",
        distinct("agent"),
        distinct("model"),
        sums()
    )
}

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
            figures()
        );
        let (count, fingerprint) = after.map_or((i64::MAX, ""), |(count, fingerprint)| (*count, fingerprint));
        let query =
            sqlx::query_as(AssertSqlSafe(sql)).bind(project).bind(since.hour()).bind(count).bind(fingerprint);
        query.bind(Time::now()).bind(limit).fetch_all(&self.readers).await
    }

    /// With its figures for all time.
    pub async fn cluster(&self, project: &Project, fingerprint: &str) -> sqlx::Result<Option<Cluster>> {
        let sql = format!(
            "SELECT * FROM ({} AND fingerprint = $3 GROUP BY fingerprint) AS figures
             JOIN clusters USING (fingerprint) WHERE project = $1",
            figures()
        );
        sqlx::query_as(AssertSqlSafe(sql))
            .bind(project)
            .bind(Time(0))
            .bind(fingerprint)
            .fetch_optional(&self.readers)
            .await
    }

    /// Those still in force, by fingerprint.
    pub async fn ignored_clusters(
        &self,
        project: &Project,
        after: &str,
        limit: u32,
    ) -> sqlx::Result<Vec<Ignored>> {
        sqlx::query_as(
            "SELECT * FROM ignored_clusters WHERE project = $1 AND fingerprint > $2
             AND (expires_at IS NULL OR expires_at > $3) ORDER BY fingerprint LIMIT $4",
        )
        .bind(project)
        .bind(after)
        .bind(Time::now())
        .bind(limit)
        .fetch_all(&self.readers)
        .await
    }

    pub async fn is_ignored(&self, project: &Project, fingerprint: &str) -> sqlx::Result<bool> {
        let query = sqlx::query("SELECT 1 FROM ignored_clusters WHERE project = $1 AND fingerprint = $2");
        Ok(query.bind(project).bind(fingerprint).fetch_optional(&self.readers).await?.is_some())
    }
}

pub(super) async fn ignore(
    transaction: &mut Transaction,
    project: &Project,
    ignored: &Ignored,
) -> sqlx::Result<()> {
    sqlx::query(
        "INSERT INTO ignored_clusters (project, fingerprint, note, ignored_by, ignored_at, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6)
         ON CONFLICT (project, fingerprint)
         DO UPDATE SET note = $3, ignored_by = $4, ignored_at = $5, expires_at = $6",
    )
    .bind(project)
    .bind(&ignored.fingerprint)
    .bind(&ignored.note)
    .bind(&ignored.ignored_by)
    .bind(ignored.ignored_at)
    .bind(ignored.expires_at)
    .execute(&mut **transaction)
    .await
    .map(drop)
}

pub(super) async fn unignore(
    transaction: &mut Transaction,
    project: &Project,
    fingerprint: &str,
) -> sqlx::Result<()> {
    let query = sqlx::query("DELETE FROM ignored_clusters WHERE project = $1 AND fingerprint = $2");
    query.bind(project).bind(fingerprint).execute(&mut **transaction).await.map(drop)
}
