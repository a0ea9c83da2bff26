//! Gateway keys, and the projects that keys and prompts have made.

use super::Store;
use super::db::{Sql, args, columns};
use crate::access::Key;
use crate::prompt::Project;
use crate::time::Time;

columns!(Key {
    id,
    name,
    project,
    scope,
    role,
    prompts,
    expand,
    strict,
    hash,
    hint,
    previous_hash,
    previous_expires_at,
    expires_at,
    revoked_at,
    created_by,
    created_at
});

impl Store {
    /// By name, each with the time of its first use.
    pub async fn projects(
        &self,
        only: Option<&Project>,
        after: &str,
        limit: u32,
    ) -> sqlx::Result<Vec<(Project, Time)>> {
        let sql = Sql::new("SELECT * FROM projects WHERE name > $1", args![after]).and("name =", only);
        let rows = self.db.fetch(sql.push("ORDER BY name LIMIT").bind(limit)).await?;
        rows.into_iter().map(|mut row| Ok((row.take("name")?, row.take("created_at")?))).collect()
    }
}
