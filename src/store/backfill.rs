//! Links a registered cluster's past calls, and their totals, to its prompt. The column `adoption` holds the progress.

use super::call_store::CallTransaction;
use super::db::{DbTransaction, Lock, Sql, args, padded};
use super::learning::{latest_revision, next_revision};
use super::rollups::{add_rollups, delete_empty_usage};
use super::{Store, clusters, rows, samples};
use crate::domain::call::{Call, Rollups};
use crate::domain::cluster::Backfill;
use crate::domain::prompt::Project;

const BATCH: u32 = 1000;
const PENDING: &str =
    "SELECT project, fingerprint, adoption FROM clusters WHERE adoption IS NOT NULL LIMIT 1";

/// Runs in the transaction that creates the prompt.
pub(super) async fn begin(
    transaction: &mut DbTransaction,
    project: &Project,
    fingerprint: &str,
    backfill: &Backfill,
) -> sqlx::Result<()> {
    transaction.lock(Lock::Rollups).await?;
    let revision = next_revision(latest_revision(transaction).await?);
    let set = "UPDATE clusters SET standing = 'registered', revision = $3";
    transaction
        .execute(Sql::new(
            format!("{set} WHERE project = $1 AND parent = $2 AND standing = 'new'"),
            args![project, fingerprint, revision],
        ))
        .await?;
    let sql = format!("{set}, adoption = $4 WHERE project = $1 AND fingerprint = $2");
    transaction.execute(Sql::new(sql, args![project, fingerprint, revision, backfill])).await.map(drop)
}

impl Store {
    /// Links one batch. Returns whether there may be more.
    pub async fn backfill_batch(&self) -> sqlx::Result<bool> {
        if self.db.fetch(PENDING).await?.is_empty() {
            return Ok(false);
        }
        let mut transaction = self.write_calls().await?;
        transaction.db.lock(Lock::Rollups).await?;
        if let Some(mut row) = transaction.db.fetch(PENDING).await?.pop() {
            let (project, fingerprint): (Project, String) = (row.take("project")?, row.take("fingerprint")?);
            let (backfill, members): (Backfill, _) = (
                row.take("adoption")?,
                clusters::members(&mut transaction.db, &project, &fingerprint).await?,
            );
            let index = self.call_index_hint("calls_by_cluster");
            let sql = format!(
                "SELECT * FROM calls {index} WHERE project = $1 AND id > $2 AND prompt_name IS NULL AND cluster IS NOT NULL AND cluster"
            );
            let sql = Sql::new(sql, args![project, backfill.after])
                .in_list(padded(&members))
                .push("ORDER BY id LIMIT")
                .bind(BATCH);
            let calls = transaction
                .fetch(sql)
                .await?
                .into_iter()
                .map(rows::call)
                .collect::<sqlx::Result<Vec<_>>>()?;
            relink(&mut transaction, &calls, &backfill).await?;
            let rest = calls.get(BATCH as usize - 1).map(|last| Backfill { after: last.id, ..backfill });
            let sql = "UPDATE clusters SET adoption = $3 WHERE project = $1 AND fingerprint = $2";
            transaction.db.execute(Sql::new(sql, args![project, fingerprint, rest])).await?;
        }
        transaction.commit().await.map(|()| true)
    }
}

/// `calls` must belong to one project, oldest first.
async fn relink(
    transaction: &mut CallTransaction,
    calls: &[Call],
    Backfill { prompt, hash, .. }: &Backfill,
) -> sqlx::Result<()> {
    let Some((first, last)) = calls.first().zip(calls.last()) else { return Ok(()) };
    let (prompts, ids) = (vec![prompt.clone()], Vec::from_iter(calls.iter().map(|call| call.id)));
    let sql = "UPDATE calls SET prompts = $1, prompt_name = $2, prompt_version = $3, prompt_hash = $4, generation = NULL WHERE id";
    let link =
        |call: &Call| Call { prompts: prompts.clone(), prompt_hash: Some(hash.to_string()), ..call.clone() };
    let linked = Vec::from_iter(calls.iter().map(link));
    let update = Sql::new(sql, args![prompts, prompt.name, prompt.version, hash]).in_list(padded(&ids));
    transaction.update_calls(update, &linked).await?;
    if !transaction.is_clickhouse() {
        rows::insert_uses(
            &mut transaction.db,
            ids.iter().map(|id| (prompt.id, prompt.version, *id)).collect(),
        )
        .await?;
    }

    let mut rollups = Rollups::default();
    calls.iter().for_each(|call| rollups.subtract(call));
    linked.iter().for_each(|call| rollups.add(call));
    add_rollups(transaction, &rollups).await?;
    samples::count_linked(transaction, &linked).await?;
    delete_empty_usage(transaction, first, last).await
}
