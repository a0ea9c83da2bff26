//! Making and deleting webhooks.

mod client;
mod delivery;

pub use delivery::Outbox;
use http::Uri;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Registry, Subject, WriteContext};
use crate::config::BaseUrl;
use crate::domain::audit::{Action, Webhook};
use crate::domain::key::Caller;
use crate::domain::prompt::Scope;
use crate::store::{DeliveryFilter, Write};
use crate::util::error::{Error, Result};
use crate::util::glob::Glob;
use crate::util::text::quoted;
use crate::util::time::Time;

/// Every write checks every webhook, so their number is limited.
const MAX_WEBHOOKS: usize = 100;
const DEFAULT_EVENTS: [&str; 3] = ["version.created", "label.*", "approval.*"];

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWebhook {
    pub url: String,
    /// The audit log's actions to send. By default `version.created`, `label.*` and `approval.*`.
    pub events: Option<Vec<Glob>>,
    pub scope: Option<Scope>,
}

impl Registry {
    pub async fn create_webhook(&self, caller: &Caller, new: NewWebhook) -> Result<Webhook> {
        let webhook = Webhook {
            id: Uuid::now_v7(),
            project: caller.project().clone(),
            scope: new.scope.unwrap_or_default(),
            url: self.allowed_url(new.url.trim())?,
            events: known_events(new.events.unwrap_or_else(|| DEFAULT_EVENTS.map(Glob::new).into()))?,
            secret: new_secret()?,
            created_by: caller.actor().to_owned(),
            created_at: Time::now(),
            disabled_at: None,
        };
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        if self.store.webhooks().await?.len() >= MAX_WEBHOOKS {
            let message = format!("A gateway may have {MAX_WEBHOOKS} webhooks. Delete one first.");
            return Err(Error::conflict("too_many_webhooks", message));
        }
        let details = json!({"events": webhook.events, "scope": webhook.scope});
        transaction.audit(Action::WebhookCreated, subject(&webhook, &webhook.origin()), details);
        transaction.write(Write::Webhook(webhook.clone()));
        transaction.commit().await.map(|()| webhook)
    }

    pub async fn delete_webhook(&self, caller: &Caller, id: Uuid) -> Result<()> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let webhook = self.find_webhook(caller, id).await?;
        transaction.audit(Action::WebhookDeleted, subject(&webhook, &webhook.origin()), json!({}));
        transaction.write(Write::DeleteWebhook(id));
        transaction.commit().await
    }

    /// For a webhook whose receiver has answered 410 Gone.
    async fn disable_webhook(&self, webhook: &Webhook) -> Result<()> {
        let caller = Caller::internal("gateway", webhook.project.clone());
        let mut transaction = self.begin(WriteContext::by(&caller)).await?;
        transaction.audit(Action::WebhookDisabled, subject(webhook, &webhook.origin()), json!({}));
        transaction.write(Write::DisableWebhook(webhook.id));
        transaction.commit().await
    }

    /// Makes a delivery due now, whatever its earlier result, and enables its webhook.
    pub async fn retry_delivery(&self, caller: &Caller, webhook_id: Uuid, event_id: Uuid) -> Result<()> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let webhook = self.find_webhook(caller, webhook_id).await?;
        let filter = DeliveryFilter { event_id: Some(event_id), ..DeliveryFilter::default() };
        if self.store.deliveries(webhook_id, &filter, 1).await?.is_empty() {
            let message = format!("That webhook has no delivery of the event {event_id}.");
            return Err(Error::not_found("event_not_found", message));
        }
        let details = json!({"event_id": event_id});
        transaction.audit(Action::WebhookRetried, subject(&webhook, &webhook.origin()), details);
        transaction.write(Write::RetryDelivery { webhook_id, event_id });
        transaction.commit().await
    }

    pub async fn find_webhook(&self, caller: &Caller, id: Uuid) -> Result<Webhook> {
        let mut all = self.store.webhooks().await?.into_iter();
        all.find(|webhook| webhook.id == id && caller.manages(&webhook.project)).ok_or_else(|| {
            let message = format!("There is no webhook {id}. GET /api/v1/webhooks lists them.");
            Error::not_found("webhook_not_found", message)
        })
    }

    /// No message repeats the URL, which may hold a token.
    pub(super) fn allowed_url(&self, url: &str) -> Result<String> {
        BaseUrl::try_from(url.to_owned()).map_err(|_| {
            Error::invalid("`url` must start with http:// or https://, and have a host and no password.")
        })?;
        let uri: Uri = url.to_ascii_lowercase().parse().unwrap_or_default();
        let (host, with_port) =
            (uri.host().unwrap_or_default(), uri.authority().map_or("", |authority| authority.as_str()));
        let is_listed =
            |hosts: &Vec<Glob>| Glob::any_matches(hosts, host) || Glob::any_matches(hosts, with_port);
        if !self.webhook_hosts.as_ref().is_none_or(is_listed) {
            return Err(Error::invalid(format!(
                "The host {} is not one of webhook_hosts.",
                quoted(with_port)
            )));
        }
        Ok(url.to_owned())
    }
}

pub(super) fn new_secret() -> Result<Vec<u8>> {
    let mut secret = vec![0; 32];
    getrandom::fill(&mut secret).map(|()| secret).map_err(Error::internal)
}

fn subject<'a>(webhook: &'a Webhook, origin: &'a str) -> Subject<'a> {
    Subject { project: &webhook.project, name: origin, id: Some(webhook.id) }
}

/// A mistyped event name would otherwise match nothing, silently.
fn known_events(events: Vec<Glob>) -> Result<Vec<Glob>> {
    if !(1..=Action::NAMES.len()).contains(&events.len()) {
        return Err(Error::invalid(format!("`events` must have 1 to {} entries.", Action::NAMES.len())));
    }
    events.iter().try_for_each(|glob| Action::matching(glob).map(drop)).map(|()| events)
}
