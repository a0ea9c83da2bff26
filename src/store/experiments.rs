//! Experiments, their copies of the items, and their results.

use std::collections::HashMap;

use uuid::Uuid;

use super::Store;
use super::datasets::PAGE_BYTES;
use super::db::{Columns, DbTransaction, Row, Sql, args, columns, padded};
use crate::domain::call::RunStatus;
use crate::domain::dataset::{Dataset, Item};
use crate::domain::evaluation::{Experiment, ItemResult};
use crate::domain::prompt::Project;
use crate::util::time::Time;

columns!(Experiment {
    id,
    project,
    prompt_id,
    prompt_name,
    dataset_id,
    dataset_name,
    dataset_updated_at,
    snapshot_id,
    item_count,
    setup,
    status,
    error,
    estimated_cost,
    max_cost,
    summary,
    key_id,
    has_provider_key,
    created_by,
    updated_at
});
columns!(ItemResult { experiment_id, item_id, sort_key, cost, size, generations });

/// A result's `sort_key` and its item's ID.
pub type ResultKey = (i64, Uuid);

#[derive(Debug, Default)]
pub struct ExperimentFilter {
    pub id: Option<Uuid>,
    pub prompt_id: Option<Uuid>,
    pub dataset_id: Option<Uuid>,
    pub dataset_updated_at: Option<Time>,
    pub status: Option<RunStatus>,
    pub before_id: Option<Uuid>,
}

impl ExperimentFilter {
    pub fn on_current_items(dataset: &Dataset) -> Self {
        Self { dataset_id: Some(dataset.id), dataset_updated_at: Some(dataset.updated_at), ..Self::default() }
    }
}

impl Store {
    /// Newest first.
    pub async fn experiments(
        &self,
        project: &Project,
        filter: &ExperimentFilter,
        limit: u32,
    ) -> sqlx::Result<Vec<Experiment>> {
        let sql = Sql::new("SELECT * FROM experiments WHERE project = $1", args![project])
            .and("id =", filter.id)
            .and("prompt_id =", filter.prompt_id)
            .and("dataset_id =", filter.dataset_id)
            .and("dataset_updated_at =", filter.dataset_updated_at)
            .and("status =", filter.status)
            .and("id <", filter.before_id);
        self.db.list(sql.newest_first("id", limit)).await
    }

    pub async fn experiment(&self, project: &Project, id: Uuid) -> sqlx::Result<Option<Experiment>> {
        let filter = ExperimentFilter { id: Some(id), ..ExperimentFilter::default() };
        Ok(self.experiments(project, &filter, 1).await?.pop())
    }

    /// Oldest first.
    pub async fn running_experiments(&self) -> sqlx::Result<Vec<(Project, Uuid)>> {
        let rows =
            self.db.fetch("SELECT project, id FROM experiments WHERE status = 'running' ORDER BY id").await?;
        rows.into_iter().map(|mut row| Ok((row.take("project")?, row.take("id")?))).collect()
    }

    /// Saves the summary, and returns the status. A cancelled or deleted experiment stays cancelled.
    pub async fn advance_experiment(&self, experiment: &Experiment) -> sqlx::Result<RunStatus> {
        let Experiment { id, summary, status, error, .. } = experiment;
        let sql = "UPDATE experiments SET summary = $2, updated_at = $3,
             error = CASE WHEN status = 'running' THEN $5 ELSE error END,
             status = CASE WHEN status = 'running' THEN $4 ELSE status END WHERE id = $1 RETURNING status";
        let mut transaction = self.db.write().await?;
        let row =
            transaction.fetch(Sql::new(sql, args![id, summary, Time::now(), status, error])).await?.pop();
        transaction.commit().await?;
        row.map_or(Ok(RunStatus::Cancelled), |mut row| row.take("status"))
    }

    pub async fn experiment_cost(&self, id: Uuid) -> sqlx::Result<i64> {
        let sql = "SELECT CAST(coalesce(sum(cost), 0) AS BIGINT) AS cost FROM experiment_results WHERE experiment_id = $1";
        self.db.scan(Sql::new(sql, args![id])).await?.pop().map_or(Ok(0), |mut row| row.take("cost"))
    }

    /// A page of the items in order, each with its result so far, and the `after` of the next page.
    pub async fn experiment_items(
        &self,
        experiment: &Experiment,
        after: Uuid,
        limit: u32,
    ) -> sqlx::Result<(Vec<(Item, Option<ItemResult>)>, Option<Uuid>)> {
        let (items, next) =
            self.page_of_items("snapshot_items", experiment.snapshot_id, after, limit).await?;
        let ids = Vec::from_iter(items.iter().map(|item| item.id));
        let mut results = self.results_of(experiment.id, &ids).await?;
        let with_result = |item: Item| {
            let result = results.remove(&item.id);
            (item, result)
        };
        Ok((items.into_iter().map(with_result).collect(), next))
    }

    pub async fn save_item_result(&self, result: &ItemResult) -> sqlx::Result<()> {
        let mut transaction = self.db.write().await?;
        transaction.upsert("experiment_results", ItemResult::NAMES, 2, vec![result.values()]).await?;
        transaction.commit().await
    }

    /// The worst first, and the `after` of the next page if there is one. Large results give fewer than `limit`.
    pub async fn experiment_results(
        &self,
        experiment: &Experiment,
        after: Option<ResultKey>,
        limit: u32,
    ) -> sqlx::Result<(Vec<(Item, ItemResult)>, Option<ResultKey>)> {
        let (sort_key, item_id) = after.unwrap_or((i64::MIN, Uuid::nil()));
        // The experiment is part of the row comparison for the same reason as in `page_of_items`.
        let sql = "SELECT experiment_id, sort_key, item_id, size FROM experiment_results
             WHERE (experiment_id, sort_key, item_id) > ($1, $2, $3) ORDER BY experiment_id, sort_key, item_id LIMIT $4";
        let (mut keys, mut next, mut bytes) = (Vec::<ResultKey>::new(), None, 0);
        for mut row in self.db.scan(Sql::new(sql, args![experiment.id, sort_key, item_id, limit + 1])).await?
        {
            if row.take::<Uuid>("experiment_id")? != experiment.id {
                break;
            }
            if keys.len() == limit as usize || bytes >= i64::from(PAGE_BYTES) {
                next = keys.last().copied();
                break;
            }
            keys.push((row.take("sort_key")?, row.take("item_id")?));
            bytes += row.take::<i64>("size")?;
        }
        let ids = Vec::from_iter(keys.iter().map(|(_, id)| *id));
        let mut results = self.results_of(experiment.id, &ids).await?;
        let items: Vec<Item> = self
            .rows_among("snapshot_items WHERE dataset_id = $1 AND id", experiment.snapshot_id, &ids)
            .await?;
        let mut items: HashMap<_, _> = items.into_iter().map(|item| (item.id, item)).collect();
        Ok((ids.iter().filter_map(|id| items.remove(id).zip(results.remove(id))).collect(), next))
    }

    async fn results_of(
        &self,
        experiment_id: Uuid,
        item_ids: &[Uuid],
    ) -> sqlx::Result<HashMap<Uuid, ItemResult>> {
        let results: Vec<ItemResult> = self
            .rows_among("experiment_results WHERE experiment_id = $1 AND item_id", experiment_id, item_ids)
            .await?;
        Ok(results.into_iter().map(|result| (result.item_id, result)).collect())
    }

    /// `source` ends with the column that `ids` are of.
    async fn rows_among<T: Columns>(&self, source: &str, owner: Uuid, ids: &[Uuid]) -> sqlx::Result<Vec<T>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let sql = Sql::new(format!("SELECT * FROM {source}"), args![owner]).in_list(padded(ids));
        self.db.scan(sql).await?.into_iter().map(Row::read).collect()
    }
}

/// The first experiment on a dataset's items copies them, under its own ID.
pub(super) async fn add(transaction: &mut DbTransaction, experiment: &Experiment) -> sqlx::Result<()> {
    if experiment.snapshot_id == experiment.id {
        let sql = "INSERT INTO snapshot_items SELECT id, $1, call_id, end_user, created_at, size, content
             FROM dataset_items WHERE dataset_id = $2";
        transaction.execute(Sql::new(sql, args![experiment.id, experiment.dataset_id])).await?;
    }
    transaction.save("experiments", experiment).await
}

pub(super) async fn cancel(transaction: &mut DbTransaction, id: Uuid) -> sqlx::Result<()> {
    let sql = "UPDATE experiments SET status = 'cancelled' WHERE id = $1 AND status = 'running'";
    transaction.execute(Sql::new(sql, args![id])).await.map(drop)
}

pub(super) async fn delete(transaction: &mut DbTransaction, experiment: &Experiment) -> sqlx::Result<()> {
    transaction.execute(Sql::new("DELETE FROM experiments WHERE id = $1", args![experiment.id])).await?;
    let sql = "DELETE FROM snapshot_items WHERE dataset_id = $1
         AND NOT EXISTS (SELECT 1 FROM experiments WHERE dataset_id = $2 AND snapshot_id = $1)";
    transaction.execute(Sql::new(sql, args![experiment.snapshot_id, experiment.dataset_id])).await.map(drop)
}
