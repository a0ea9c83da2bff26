//! Gateway keys, and the projects that keys and prompts have made.

use sqlx::types::Json;

use super::{Store, Transaction};
use crate::access::Key;
use crate::prompt::Project;
use crate::time::Time;

impl Store {
    pub async fn load_keys(&self) -> sqlx::Result<Vec<Key>> {
        sqlx::query_as("SELECT * FROM keys").fetch_all(&self.readers).await
    }

    /// By name, each with the time of its first use.
    pub async fn projects(
        &self,
        only: Option<&Project>,
        after: &str,
        limit: u32,
    ) -> sqlx::Result<Vec<(Project, Time)>> {
        let query = sqlx::query_as(
            "SELECT name, created_at FROM projects WHERE ($1 IS NULL OR name = $1) AND name > $2
             ORDER BY name LIMIT $3",
        );
        query.bind(only).bind(after).bind(limit).fetch_all(&self.readers).await
    }
}

pub(super) async fn save(transaction: &mut Transaction, key: &Key) -> sqlx::Result<()> {
    sqlx::query(
        "INSERT INTO keys (id, name, project, scope, role, prompts, expand, strict, hash, hint, previous_hash,
                           previous_expires_at, expires_at, revoked_at, created_by, created_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)
         ON CONFLICT (id) DO UPDATE SET name = $2, prompts = $6, expand = $7, strict = $8, hash = $9,
             hint = $10, previous_hash = $11, previous_expires_at = $12, expires_at = $13, revoked_at = $14",
    )
    .bind(key.id)
    .bind(&key.name)
    .bind(&key.project)
    .bind(key.scope)
    .bind(key.role)
    .bind(Json(&key.prompts))
    .bind(key.expand)
    .bind(key.strict)
    .bind(key.hash.to_string())
    .bind(&key.hint)
    .bind(&key.previous_hash)
    .bind(key.previous_expires_at)
    .bind(key.expires_at)
    .bind(key.revoked_at)
    .bind(&key.created_by)
    .bind(key.created_at)
    .execute(&mut **transaction)
    .await
    .map(drop)
}
