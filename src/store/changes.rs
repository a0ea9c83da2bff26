//! Every admin write: its rows, its audit entries and its webhook deliveries, in one transaction.

use std::sync::Arc;

use uuid::Uuid;

use super::db::{Lock, Session, Sql, args};
use super::{
    Adoption, Ignored, Mark, Store, Update, adoption, audit, clusters, prompts, unavailable, updates,
    webhooks,
};
use crate::access::Key;
use crate::audit::{AuditEntry, Webhook};
use crate::error::Result;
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
    /// A cluster's calls go to a prompt.
    Adopt(Project, String, Adoption),
}

/// While one of these exists, no replica makes an admin write.
pub struct Turn(Session);

impl Store {
    /// Also gives what other replicas have written since `mark`.
    pub async fn take_turn(&self, mark: Option<Mark>) -> sqlx::Result<(Turn, Option<Update>)> {
        let mut session = self.db.write().await?;
        session.lock(Lock::Registry).await?;
        let update = updates::since(&mut session, mark).await?;
        Ok((Turn(session), update))
    }
}

impl Turn {
    /// `mark` is the log's last entry. Gives the new last one.
    pub async fn commit(self, mark: Mark, writes: &[Write], entries: &[AuditEntry]) -> Result<Mark> {
        let Self(mut session) = self;
        apply(&mut session, writes).await?;
        let mark = audit::append(&mut session, mark, entries).await?;
        webhooks::enqueue(&mut session, entries).await?;
        updates::announce(&mut session).await?;
        session.commit().await.map(|()| mark).map_err(|cause| {
            tracing::error!(%cause, "a commit was not confirmed");
            unavailable("it is not known whether the change was made")
        })
    }
}

pub(super) async fn apply(session: &mut Session, writes: &[Write]) -> sqlx::Result<()> {
    let (mut changed, mut projects) = (Vec::new(), Vec::new());
    for write in writes {
        match write {
            Write::Prompt(prompt, versions, events) => {
                projects.push(&prompt.project);
                changed.push((&**prompt, &versions[..], &events[..]));
            }
            Write::Key(key) => projects.push(&key.project),
            _ => {}
        }
    }
    projects.dedup();
    let rows = projects.into_iter().map(|project| args![project, Time::now()]).collect();
    session.insert("projects", &["name", "created_at"], rows, "ON CONFLICT DO NOTHING").await?;
    for write in writes {
        match write {
            Write::Prompt(..) => {}
            Write::DeletePrompt(id) => delete(session, "prompts", *id).await?,
            Write::Approval(approval) => session.save("approvals", approval).await?,
            Write::Key(key) => session.save("keys", &**key).await?,
            Write::Webhook(webhook) => session.save("webhooks", webhook).await?,
            Write::DeleteWebhook(id) => delete(session, "webhooks", *id).await?,
            Write::RetryDelivery { webhook_id, event_id } => {
                webhooks::retry(session, *webhook_id, *event_id).await?
            }
            Write::Adopt(project, fingerprint, own) => {
                adoption::begin(session, project, fingerprint, own).await?
            }
            Write::Ignore(project, ignored) => clusters::ignore(session, project, ignored).await?,
            Write::Unignore(project, fingerprint) => {
                clusters::unignore(session, project, fingerprint).await?
            }
        }
    }
    for some in changed.chunks(prompts::AT_ONCE) {
        prompts::save(session, some).await?;
    }
    Ok(())
}

async fn delete(session: &mut Session, table: &str, id: Uuid) -> sqlx::Result<()> {
    session.execute(Sql::new(format!("DELETE FROM {table} WHERE id = $1"), args![id])).await.map(drop)
}
