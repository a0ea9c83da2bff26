//! Delivers webhooks from the database, at least once each.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use http::StatusCode;
use serde_json::json;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::JoinMap;
use uuid::Uuid;

use crate::domain::audit::{AuditEntry, Delivery, DeliveryStatus, Webhook};
use crate::registry::Registry;
use crate::store::Store;
use crate::util::tasks::resume_panic;
use crate::util::time::Time;

const TIMEOUT: Duration = Duration::from_secs(10);
/// An attempt with no result after this long was lost with its process, and is made again.
const LEASE: Duration = Duration::from_secs(15);
/// The waits after each failure, which add up to nearly two days.
const RETRY_SECONDS: &[u64] = &[1, 3, 10, 30, 120, 600, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600, 24 * 3600];
/// A change wakes the outbox at once, so polling only covers a failed database or replica.
const POLL_PERIOD: Duration = Duration::from_secs(5);

pub struct Outbox {
    store: Store,
    registry: Arc<Registry>,
}

impl Outbox {
    pub fn new(store: Store, registry: Arc<Registry>) -> Self {
        Self { store, registry }
    }

    /// Runs until `stop`. Each webhook has one attempt at a time, so a slow receiver delays no other.
    pub async fn run(self, stop: CancellationToken) {
        let mut running = JoinMap::new();
        stop.run_until_cancelled(Arc::new(self).dispatch(&mut running)).await;
        running.shutdown().await;
    }

    async fn dispatch(self: Arc<Self>, running: &mut JoinMap<Uuid, ()>) {
        let mut changes = self.registry.published.subscribe();
        loop {
            let mut pause = POLL_PERIOD;
            for (delivery, due) in self.store.next_deliveries().await.unwrap_or_default() {
                match due.time_left() {
                    _ if running.contains_key(&delivery.webhook_id) => {}
                    Duration::ZERO => running.spawn(delivery.webhook_id, self.clone().deliver(delivery)),
                    wait => pause = pause.min(wait),
                }
            }
            tokio::select! {
                Some((_, result)) = running.join_next() => drop(resume_panic(result)),
                _ = changes.changed() => {}
                () = sleep(pause) => {}
            }
        }
    }

    async fn deliver(self: Arc<Self>, delivery: Delivery) {
        if let Err(cause) = self.attempt(delivery).await {
            tracing::warn!(%cause, "cannot keep track of a webhook delivery");
            sleep(POLL_PERIOD).await;
        }
    }

    async fn attempt(&self, mut delivery: Delivery) -> sqlx::Result<()> {
        let (lease, was_due) = (Time::now().plus(LEASE), delivery.next_attempt_at);
        let Some((webhook, entry)) = self.store.claim_delivery(&delivery, lease).await? else {
            return Ok(());
        };
        let result = timeout(TIMEOUT, self.send(&webhook, &entry))
            .await
            .unwrap_or_else(|_| Err(anyhow!("no reply within {TIMEOUT:?}")));
        let is_gone = matches!(result, Ok(StatusCode::GONE));
        let retry = RETRY_SECONDS
            .get(delivery.attempts as usize)
            .copied()
            .map(Duration::from_secs)
            .filter(|_| !is_gone);
        (delivery.status, delivery.next_attempt_at) = match (&result, retry) {
            (Ok(status), _) if status.is_success() => (DeliveryStatus::Delivered, None),
            (_, Some(wait)) => (DeliveryStatus::Pending, Some(Time::now().plus(wait))),
            (_, None) => (DeliveryStatus::Failed, None),
        };
        let result = result.map_or_else(|cause| format!("{cause:#}"), |status| status.to_string());
        delivery.attempts += 1;
        if delivery.status != DeliveryStatus::Delivered {
            let (to, attempts, will_retry) = (webhook.origin(), delivery.attempts, retry.is_some());
            tracing::warn!(to, event = %entry.id, attempts, result, will_retry, "a webhook was not delivered");
        }
        (delivery.last_attempt_at, delivery.last_result) = (Some(Time::now()), Some(result));
        self.store.finish_attempt(&delivery, was_due, lease).await?;
        if is_gone && self.registry.disable_webhook(&webhook).await.is_ok() {
            tracing::warn!(
                to = webhook.origin(),
                "a webhook was disabled, because its receiver answered 410"
            );
        }
        Ok(())
    }

    /// The reply's body is not read.
    async fn send(&self, webhook: &Webhook, entry: &AuditEntry) -> anyhow::Result<StatusCode> {
        let body = json!({"type": entry.action, "timestamp": entry.created_at, "data": entry}).to_string();
        self.registry
            .post_signed(&webhook.url, &webhook.secret, entry.id, body)
            .await
            .map(|reply| reply.status())
    }
}
