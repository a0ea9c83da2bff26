//! Who is signed in to the console.

use super::Store;
use super::db::{Sql, args};
use crate::domain::prompt::Hash;
use crate::util::time::Time;

impl Store {
    /// Returns false if it exists already. Also deletes expired sessions.
    pub async fn add_session(&self, id: Hash, expires_at: Time) -> sqlx::Result<bool> {
        let mut transaction = self.db.write().await?;
        transaction
            .execute(Sql::new("DELETE FROM sessions WHERE expires_at < $1", args![Time::now()]))
            .await?;
        let sql = "INSERT INTO sessions VALUES ($1, $2) ON CONFLICT DO NOTHING";
        let is_new = transaction.execute(Sql::new(sql, args![id, expires_at])).await?;
        transaction.commit().await.map(|()| is_new)
    }

    pub async fn has_session(&self, id: Hash) -> sqlx::Result<bool> {
        let sql =
            Sql::new("SELECT id FROM sessions WHERE id = $1 AND expires_at > $2", args![id, Time::now()]);
        self.db.fetch(sql).await.map(|rows| !rows.is_empty())
    }

    pub async fn end_session(&self, id: Hash) -> sqlx::Result<bool> {
        self.db.execute(Sql::new("DELETE FROM sessions WHERE id = $1", args![id])).await
    }
}
