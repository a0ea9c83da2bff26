//! Which provider keeps each stored response, file or other object, and which project made it.

use foldhash::HashMap;

use super::Store;
use super::db::{DbTransaction, Sql, args, columns, padded};
use crate::domain::call::{Call, ObjectOwner};
use crate::util::time::Time;

/// Providers keep a response for about 30 days, but longer if it is in a conversation.
const EXPIRY_DAYS: i64 = 400;

columns!(ObjectOwner { provider, project, key_hash });

pub(super) async fn save(transaction: &mut DbTransaction, calls: &[&Call]) -> sqlx::Result<()> {
    let mut rows = HashMap::default();
    for (call, created) in calls.iter().filter_map(|call| Some((call, call.created_objects.as_ref()?))) {
        let ObjectOwner { provider, project, key_hash } = ObjectOwner::of(call, created.key_hash);
        let expires_at = created.expires.then(|| call.started_at().plus_days(EXPIRY_DAYS));
        rows.extend(created.ids.iter().map(|id| (id, args![id, provider, project, key_hash, expires_at])));
    }
    let names = ["id", "provider", "project", "key_hash", "expires_at"];
    transaction.upsert("provider_objects", &names, 1, rows.into_values().collect()).await
}

impl Store {
    /// `ids` are hashes. Those that are not known are left out.
    pub async fn object_owners(&self, ids: &[i64]) -> sqlx::Result<Vec<(i64, ObjectOwner)>> {
        let rows =
            self.db.fetch(Sql::from("SELECT * FROM provider_objects WHERE id").in_list(padded(ids))).await?;
        rows.into_iter().map(|mut row| Ok((row.take("id")?, row.read()?))).collect()
    }

    pub async fn expire_provider_objects(&self, now: Time) -> sqlx::Result<bool> {
        let sql = "DELETE FROM provider_objects WHERE id IN (SELECT id FROM provider_objects WHERE expires_at < $1 LIMIT 500)";
        self.db.execute(Sql::new(sql, args![now])).await
    }
}
