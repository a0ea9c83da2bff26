//! Every admin write: its rows, its audit entries and its webhook deliveries, in one transaction.

use std::sync::Arc;

use uuid::Uuid;

use super::{Ignored, Store, Transaction, approvals, audit, clusters, keys, prompts, webhooks};
use crate::access::Key;
use crate::audit::{AuditEntry, Webhook};
use crate::prompt::{Approval, LabelEvent, Project, Prompt, Version};
use crate::time::Time;

pub enum Write {
    /// With those of its versions that are new or changed, and its new label events.
    Prompt(Arc<Prompt>, Vec<Arc<Version>>, Vec<LabelEvent>),
    DeletePrompt(Uuid),
    Approval(Approval),
    Key(Arc<Key>),
    Webhook(Webhook),
    DeleteWebhook(Uuid),
    RetryDelivery {
        webhook_id: Uuid,
        event_id: Uuid,
    },
    Ignore(Project, Ignored),
    Unignore(Project, String),
}

impl Store {
    pub async fn commit(&self, writes: &[Write], entries: &[AuditEntry]) -> sqlx::Result<()> {
        let mut transaction = self.begin().await?;
        for write in writes {
            apply(&mut transaction, write).await?;
        }
        audit::append(&mut transaction, entries).await?;
        webhooks::enqueue(&mut transaction, entries).await?;
        transaction.commit().await
    }
}

async fn apply(transaction: &mut Transaction, write: &Write) -> sqlx::Result<()> {
    match write {
        Write::Prompt(prompt, versions, events) => {
            note_project(transaction, &prompt.project).await?;
            prompts::save(transaction, prompt, versions, events).await
        }
        Write::DeletePrompt(id) => prompts::delete(transaction, *id).await,
        Write::Approval(approval) => approvals::save(transaction, approval).await,
        Write::Key(key) => {
            note_project(transaction, &key.project).await?;
            keys::save(transaction, key).await
        }
        Write::Webhook(webhook) => webhooks::save(transaction, webhook).await,
        Write::DeleteWebhook(id) => webhooks::delete(transaction, *id).await,
        Write::RetryDelivery { webhook_id, event_id } => {
            webhooks::retry(transaction, *webhook_id, *event_id).await
        }
        Write::Ignore(project, ignored) => clusters::ignore(transaction, project, ignored).await,
        Write::Unignore(project, fingerprint) => clusters::unignore(transaction, project, fingerprint).await,
    }
}

async fn note_project(transaction: &mut Transaction, project: &Project) -> sqlx::Result<()> {
    let query = sqlx::query("INSERT INTO projects VALUES ($1, $2) ON CONFLICT DO NOTHING");
    query.bind(project).bind(Time::now()).execute(&mut **transaction).await.map(drop)
}
