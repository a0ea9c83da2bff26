//! Gateway keys, and the projects that keys and prompts have made.

use uuid::Uuid;

use super::Store;
use super::db::{Sql, args, columns};
use crate::domain::key::Key;
use crate::domain::prompt::Project;
use crate::util::time::Time;

columns!(Key {
    id,
    name,
    project,
    scope,
    role,
    prompts,
    expand,
    strict,
    limits,
    hash,
    hint,
    previous_hash,
    previous_expires_at,
    expires_at,
    revoked_at,
    created_by,
    created_at,
    person,
    owners
});

impl Store {
    /// What each key has spent since the start of the day, and since that of the month.
    pub async fn key_spend(&self, [day, month]: [Time; 2]) -> sqlx::Result<Vec<(Uuid, [i64; 2])>> {
        let sql = "SELECT key_id, CAST(sum(CASE WHEN day >= $1 THEN cost ELSE 0 END) AS BIGINT) AS daily,
             CAST(sum(cost) AS BIGINT) AS monthly FROM key_spend WHERE day >= $2 GROUP BY key_id";
        let rows = self.db.fetch(Sql::new(sql, args![day, month])).await?;
        rows.into_iter()
            .map(|mut row| Ok((row.take("key_id")?, [row.take("daily")?, row.take("monthly")?])))
            .collect()
    }

    /// By name, each with the time of its first use.
    pub async fn projects(
        &self,
        only: Option<&[Project]>,
        after: &str,
        limit: u32,
    ) -> sqlx::Result<Vec<(Project, Time)>> {
        let sql = Sql::new("SELECT * FROM projects WHERE name > $1", args![after]);
        let sql = only.into_iter().fold(sql, |sql, names| sql.push("AND name").in_list(names));
        let rows = self.db.fetch(sql.push("ORDER BY name LIMIT").bind(limit)).await?;
        rows.into_iter().map(|mut row| Ok((row.take("name")?, row.take("created_at")?))).collect()
    }
}
