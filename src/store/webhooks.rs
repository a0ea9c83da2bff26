//! Webhooks and their outbox.

use sqlx::types::Json;
use uuid::Uuid;

use super::{Query, Store, Transaction, and, insert};
use crate::audit::{AuditEntry, Delivery, DeliveryStatus, Webhook};
use crate::time::Time;

const DELIVERIES: &str = "SELECT deliveries.*, action FROM deliveries JOIN audit_log ON id = event_id";

#[derive(Debug, Default)]
pub struct DeliveryFilter {
    pub event_id: Option<Uuid>,
    pub status: Option<DeliveryStatus>,
    pub before_event: Option<Uuid>,
}

impl Store {
    /// Oldest first. There are few, since making one is an admin's act.
    pub async fn webhooks(&self) -> sqlx::Result<Vec<Webhook>> {
        sqlx::query_as("SELECT * FROM webhooks ORDER BY id").fetch_all(&self.readers).await
    }

    /// Newest first.
    pub async fn deliveries(
        &self,
        webhook_id: Uuid,
        filter: &DeliveryFilter,
        limit: u32,
    ) -> sqlx::Result<Vec<Delivery>> {
        let mut query = Query::new(DELIVERIES);
        query.push(" WHERE webhook_id = ").push_bind(webhook_id);
        and(&mut query, "event_id =", filter.event_id);
        and(&mut query, "status =", filter.status);
        and(&mut query, "event_id <", filter.before_event);
        query.push(" ORDER BY event_id DESC LIMIT ").push_bind(limit);
        query.build_query_as().fetch_all(&self.readers).await
    }

    /// For each webhook, the delivery that is due first.
    pub async fn next_deliveries(&self) -> sqlx::Result<Vec<Delivery>> {
        let mut query = Query::new(DELIVERIES);
        query.push(
            " WHERE (webhook_id, event_id) IN (SELECT hook.id, (
                 SELECT event_id FROM deliveries WHERE webhook_id = hook.id AND next_attempt_at IS NOT NULL
                 ORDER BY next_attempt_at, event_id LIMIT 1
             ) FROM webhooks AS hook)",
        );
        query.build_query_as().fetch_all(&self.readers).await
    }

    /// Puts the delivery off until `lease`, and gives what to send. None where it has changed since it was read.
    pub async fn claim_delivery(
        &self,
        delivery: &Delivery,
        lease: Time,
    ) -> sqlx::Result<Option<(Webhook, AuditEntry)>> {
        let mut transaction = self.begin().await?;
        let claim = sqlx::query(
            "UPDATE deliveries SET next_attempt_at = $4
             WHERE webhook_id = $1 AND event_id = $2 AND next_attempt_at = $3",
        );
        let claim = claim.bind(delivery.webhook_id).bind(delivery.event_id).bind(delivery.next_attempt_at);
        if claim.bind(lease).execute(&mut *transaction).await?.rows_affected() == 0 {
            return Ok(None);
        }
        let webhook = sqlx::query_as("SELECT * FROM webhooks WHERE id = $1").bind(delivery.webhook_id);
        let entry = sqlx::query_as("SELECT * FROM audit_log WHERE id = $1").bind(delivery.event_id);
        let found = (webhook.fetch_one(&mut *transaction).await?, entry.fetch_one(&mut *transaction).await?);
        transaction.commit().await.map(|()| Some(found))
    }

    /// Does nothing where the delivery has been taken from the holder of `lease`.
    pub async fn finish_attempt(&self, delivery: &Delivery, lease: Time) -> sqlx::Result<()> {
        sqlx::query(
            "UPDATE deliveries
             SET status = $4, attempts = $5, next_attempt_at = $6, last_attempt_at = $7, last_result = $8
             WHERE webhook_id = $1 AND event_id = $2 AND next_attempt_at = $3",
        )
        .bind(delivery.webhook_id)
        .bind(delivery.event_id)
        .bind(lease)
        .bind(delivery.status)
        .bind(delivery.attempts)
        .bind(delivery.next_attempt_at)
        .bind(delivery.last_attempt_at)
        .bind(&delivery.last_result)
        .execute(&self.writer)
        .await
        .map(drop)
    }
}

pub(super) async fn enqueue(transaction: &mut Transaction, entries: &[AuditEntry]) -> sqlx::Result<()> {
    let webhooks: Vec<Webhook> =
        sqlx::query_as("SELECT * FROM webhooks").fetch_all(&mut **transaction).await?;
    let wanted = webhooks.iter().flat_map(|webhook| {
        entries.iter().filter(|entry| webhook.wants(entry)).map(|entry| (webhook.id, entry))
    });
    let table = "deliveries (webhook_id, event_id, status, attempts, next_attempt_at)";
    let inserting = insert(transaction, table, "", wanted, |row, (webhook_id, entry)| {
        row.push_bind(webhook_id).push_bind(entry.id).push("'pending'").push("0").push_bind(entry.created_at);
    });
    inserting.await.map(drop)
}

pub(super) async fn save(transaction: &mut Transaction, webhook: &Webhook) -> sqlx::Result<()> {
    sqlx::query(
        "INSERT INTO webhooks (id, project, scope, url, events, secret, created_by, created_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
    )
    .bind(webhook.id)
    .bind(&webhook.project)
    .bind(webhook.scope)
    .bind(&webhook.url)
    .bind(Json(&webhook.events))
    .bind(&webhook.secret)
    .bind(&webhook.created_by)
    .bind(webhook.created_at)
    .execute(&mut **transaction)
    .await
    .map(drop)
}

pub(super) async fn delete(transaction: &mut Transaction, id: Uuid) -> sqlx::Result<()> {
    sqlx::query("DELETE FROM webhooks WHERE id = $1").bind(id).execute(&mut **transaction).await.map(drop)
}

pub(super) async fn retry(
    transaction: &mut Transaction,
    webhook_id: Uuid,
    event_id: Uuid,
) -> sqlx::Result<()> {
    let query = sqlx::query(
        "UPDATE deliveries SET status = 'pending', next_attempt_at = $3 WHERE webhook_id = $1 AND event_id = $2",
    );
    query.bind(webhook_id).bind(event_id).bind(Time::now()).execute(&mut **transaction).await.map(drop)
}
