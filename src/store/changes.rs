//! Every admin write: its rows, its audit entries and its webhook deliveries, in one transaction.

use std::sync::Arc;

use uuid::Uuid;

use super::db::{DbTransaction, Lock, Sql, args};
use super::{
    Checkpoint, Ignored, Store, Update, audit, backfill, clusters, datasets, experiments, live_scoring,
    prompts, unavailable, updates, webhooks,
};
use crate::domain::audit::{AuditEntry, Webhook};
use crate::domain::call::Erasure;
use crate::domain::cluster::Backfill;
use crate::domain::dataset::{Dataset, Item};
use crate::domain::evaluation::{Evaluator, Experiment};
use crate::domain::key::Key;
use crate::domain::prompt::{Approval, LabelEvent, Project, Prompt, ScoringKey, Version};
use crate::util::error::Result;
use crate::util::time::Time;

pub enum Write {
    /// A prompt, its new or changed versions, and its new label events.
    Prompt(Arc<Prompt>, Vec<Arc<Version>>, Vec<LabelEvent>),
    DeletePrompt(Uuid),
    Approval(Approval),
    Key(Arc<Key>),
    Webhook(Webhook),
    DeleteWebhook(Uuid),
    DisableWebhook(Uuid),
    RetryDelivery {
        webhook_id: Uuid,
        event_id: Uuid,
    },
    Dataset(Dataset),
    DeleteDataset(Uuid),
    /// New or changed items.
    Items(Vec<Item>),
    DeleteItem(Uuid),
    Evaluator(Box<Evaluator>),
    DeleteEvaluator(Uuid),
    AddExperiment(Box<Experiment>),
    ResumeExperiment(Box<Experiment>),
    CancelExperiment(Uuid),
    DeleteExperiment(Box<Experiment>),
    ClearScoringQueue(ScoringKey),
    Erasure(Erasure),
    Ignore(Project, Ignored),
    Unignore(Project, String),
    /// Starts linking a cluster's calls to a prompt.
    Backfill(Project, String, Backfill),
}

/// While this exists, no other replica can make an admin write.
pub struct WriteLock(DbTransaction);

impl Store {
    /// Also returns what other replicas have written since `checkpoint`.
    pub async fn lock_for_write(
        &self,
        checkpoint: Option<Checkpoint>,
    ) -> sqlx::Result<(WriteLock, Option<Update>)> {
        let mut transaction = self.db.write().await?;
        transaction.lock(Lock::Registry).await?;
        let update = updates::since(&mut transaction, checkpoint).await?;
        Ok((WriteLock(transaction), update))
    }
}

impl WriteLock {
    /// `checkpoint` is the audit log's last entry. Returns the new last entry.
    pub async fn commit(
        self,
        checkpoint: Checkpoint,
        writes: &[Write],
        entries: &[AuditEntry],
    ) -> Result<Checkpoint> {
        let Self(mut transaction) = self;
        apply(&mut transaction, writes).await?;
        let checkpoint = audit::append(&mut transaction, checkpoint, entries).await?;
        webhooks::enqueue(&mut transaction, entries).await?;
        updates::notify(&mut transaction).await?;
        transaction.commit().await.map(|()| checkpoint).map_err(|cause| {
            tracing::error!(%cause, "a commit was not confirmed");
            unavailable("it is not known whether the change was made")
        })
    }
}

pub(super) async fn apply(transaction: &mut DbTransaction, writes: &[Write]) -> sqlx::Result<()> {
    let (mut changed, mut projects) = (Vec::new(), Vec::new());
    for write in writes {
        match write {
            Write::Prompt(prompt, versions, events) => {
                projects.push(&prompt.project);
                changed.push((&**prompt, &versions[..], &events[..]));
            }
            Write::Key(key) => projects.push(&key.project),
            Write::Dataset(dataset) => projects.push(&dataset.project),
            Write::Evaluator(evaluator) => projects.push(&evaluator.project),
            _ => {}
        }
    }
    projects.dedup();
    let rows = projects.into_iter().map(|project| args![project, Time::now()]).collect();
    transaction.insert("projects", &["name", "created_at"], rows, "ON CONFLICT DO NOTHING").await?;
    for write in writes {
        match write {
            Write::Prompt(..) => {}
            Write::DeletePrompt(id) => delete(transaction, "prompts", *id).await?,
            Write::Approval(approval) => transaction.save("approvals", approval).await?,
            Write::Key(key) => transaction.save("keys", &**key).await?,
            Write::Webhook(webhook) => transaction.save("webhooks", webhook).await?,
            Write::DeleteWebhook(id) => delete(transaction, "webhooks", *id).await?,
            Write::DisableWebhook(id) => webhooks::disable(transaction, *id).await?,
            Write::RetryDelivery { webhook_id, event_id } => {
                webhooks::retry(transaction, *webhook_id, *event_id).await?
            }
            Write::Dataset(dataset) => transaction.save("datasets", dataset).await?,
            Write::DeleteDataset(id) => delete(transaction, "datasets", *id).await?,
            Write::Items(items) => datasets::save_items(transaction, items).await?,
            Write::DeleteItem(id) => delete(transaction, "dataset_items", *id).await?,
            Write::Evaluator(evaluator) => transaction.save("evaluators", &**evaluator).await?,
            Write::DeleteEvaluator(id) => delete(transaction, "evaluators", *id).await?,
            Write::AddExperiment(experiment) => experiments::add(transaction, experiment).await?,
            Write::ResumeExperiment(experiment) => transaction.save("experiments", &**experiment).await?,
            Write::CancelExperiment(id) => experiments::cancel(transaction, *id).await?,
            Write::DeleteExperiment(experiment) => experiments::delete(transaction, experiment).await?,
            Write::ClearScoringQueue(key) => live_scoring::clear_queue(transaction, *key).await?,
            Write::Backfill(project, fingerprint, backfill) => {
                backfill::begin(transaction, project, fingerprint, backfill).await?
            }
            Write::Erasure(erasure) => transaction.save("erasures", erasure).await?,
            Write::Ignore(project, ignored) => clusters::ignore(transaction, project, ignored).await?,
            Write::Unignore(project, fingerprint) => {
                clusters::unignore(transaction, project, fingerprint).await?
            }
        }
    }
    for chunk in changed.chunks(prompts::BATCH_SIZE) {
        prompts::save(transaction, chunk).await?;
    }
    Ok(())
}

async fn delete(transaction: &mut DbTransaction, table: &str, id: Uuid) -> sqlx::Result<()> {
    transaction.execute(Sql::new(format!("DELETE FROM {table} WHERE id = $1"), args![id])).await.map(drop)
}
