//! Datasets and their items.

use std::collections::HashSet;

use uuid::Uuid;

use super::Store;
use super::db::{Columns, DbTransaction, Row, Sql, args, columns};
use crate::domain::dataset::{Dataset, Item};
use crate::domain::prompt::Project;

/// Bounds the memory that a page of large items takes.
pub(super) const PAGE_BYTES: u32 = 8 << 20;
const INSERT_ROWS: usize = 1000;

columns!(Dataset { id, project, name, description, item_count, created_by, created_at, updated_at });
columns!(Item { id, dataset_id, call_id, user as "end_user", created_at, size, content });

impl Store {
    /// In order of name.
    pub async fn datasets(
        &self,
        project: &Project,
        after: Option<&str>,
        limit: u32,
    ) -> sqlx::Result<Vec<Dataset>> {
        self.list_by_name("datasets", project, after, limit).await
    }

    pub(super) async fn list_by_name<T: Columns>(
        &self,
        table: &str,
        project: &Project,
        after: Option<&str>,
        limit: u32,
    ) -> sqlx::Result<Vec<T>> {
        let sql = Sql::new(format!("SELECT * FROM {table} WHERE project = $1"), args![project])
            .and("name >", after);
        self.db.list(sql.push("ORDER BY name LIMIT").bind(limit)).await
    }

    /// `key` is a name or a UUID.
    pub async fn dataset(&self, project: &Project, key: &str) -> sqlx::Result<Option<Dataset>> {
        self.find_by_key("datasets", project, key).await
    }

    pub(super) async fn find_by_key<T: Columns>(
        &self,
        table: &str,
        project: &Project,
        key: &str,
    ) -> sqlx::Result<Option<T>> {
        let (sql, id) = (
            Sql::new(format!("SELECT * FROM {table} WHERE project = $1"), args![project]),
            key.parse::<Uuid>().ok(),
        );
        Ok(self.db.list(sql.and("id =", id).and("name =", id.is_none().then_some(key))).await?.pop())
    }

    /// Oldest first, and the `after` of the next page if there is one. Large items give fewer than `limit`.
    pub async fn dataset_items(
        &self,
        dataset_id: Uuid,
        after: Uuid,
        limit: u32,
    ) -> sqlx::Result<(Vec<Item>, Option<Uuid>)> {
        self.page_of_items("dataset_items", dataset_id, after, limit).await
    }

    pub(super) async fn page_of_items(
        &self,
        table: &str,
        dataset_id: Uuid,
        after: Uuid,
        limit: u32,
    ) -> sqlx::Result<(Vec<Item>, Option<Uuid>)> {
        // With `dataset_id = $1`, PostgreSQL sorts all the items for each page until it has statistics about them.
        let sql = format!(
            "SELECT dataset_id, id, size FROM {table} WHERE (dataset_id, id) > ($1, $2) ORDER BY dataset_id, id LIMIT $3"
        );
        let (mut last, mut next, mut bytes) = (after, None, 0);
        for (mut row, count) in
            self.db.scan(Sql::new(sql, args![dataset_id, after, limit + 1])).await?.into_iter().zip(0..)
        {
            if row.take::<Uuid>("dataset_id")? != dataset_id {
                break;
            }
            if count == limit || bytes >= PAGE_BYTES {
                next = Some(last);
                break;
            }
            (last, bytes) = (row.take("id")?, bytes + row.take::<u32>("size")?);
        }
        let sql = format!("SELECT * FROM {table} WHERE dataset_id = $1 AND id > $2 AND id <= $3 ORDER BY id");
        let items =
            self.db.scan(Sql::new(sql, args![dataset_id, after, last])).await?.into_iter().map(Row::read);
        Ok((items.collect::<sqlx::Result<_>>()?, next))
    }

    pub async fn dataset_item(&self, dataset_id: Uuid, id: Uuid) -> sqlx::Result<Option<Item>> {
        let sql =
            Sql::new("SELECT * FROM dataset_items WHERE dataset_id = $1 AND id = $2", args![dataset_id, id]);
        Ok(self.db.list(sql).await?.pop())
    }

    /// Those of `call_ids` that the dataset has an item for.
    pub async fn calls_in_dataset(&self, dataset_id: Uuid, call_ids: &[Uuid]) -> sqlx::Result<HashSet<Uuid>> {
        if call_ids.is_empty() {
            return Ok(HashSet::new());
        }
        let sql = Sql::from("SELECT call_id, dataset_id FROM dataset_items WHERE call_id").in_list(call_ids);
        let mut found = HashSet::new();
        // Without statistics, a test of the dataset in SQL could make the database scan all its items.
        for mut row in self.db.fetch(sql).await? {
            if row.take::<Uuid>("dataset_id")? == dataset_id {
                found.insert(row.take("call_id")?);
            }
        }
        Ok(found)
    }
}

pub(super) async fn save_items(transaction: &mut DbTransaction, items: &[Item]) -> sqlx::Result<()> {
    for chunk in items.chunks(INSERT_ROWS) {
        transaction.upsert("dataset_items", Item::NAMES, 1, chunk.iter().map(Item::values).collect()).await?;
    }
    Ok(())
}
