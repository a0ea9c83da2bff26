//! Webhooks and their deliveries. Signatures follow the Standard Webhooks specification.

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use http::Uri;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use utoipa::ToSchema;
use uuid::Uuid;

use super::AuditEntry;
use crate::domain::prompt::{Project, Scope};
use crate::util::glob::Glob;
use crate::util::time::Time;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Webhook {
    pub id: Uuid,
    pub project: Project,
    /// `organization` for the events of every project.
    pub scope: Scope,
    /// Replies show only the scheme and host, because the rest of the URL often holds a token.
    #[serde(serialize_with = "serialize_origin")]
    pub url: String,
    pub events: Vec<Glob>,
    #[serde(skip)]
    pub secret: Vec<u8>,
    pub created_by: String,
    pub created_at: Time,
    /// Set if the receiver answered 410 Gone. Nothing is sent until a delivery is retried.
    pub disabled_at: Option<Time>,
}

impl Webhook {
    pub fn subscribes_to(&self, entry: &AuditEntry) -> bool {
        self.disabled_at.is_none()
            && (self.scope == Scope::Organization || self.project == entry.project)
            && Glob::any_matches(&self.events, &entry.action)
    }

    /// The part of the URL that may be shown and logged.
    pub fn origin(&self) -> String {
        origin(&self.url)
    }
}

/// A secret in the form that receivers' libraries expect.
pub fn encoded_secret(secret: &[u8]) -> String {
    format!("whsec_{}", BASE64_STANDARD.encode(secret))
}

pub fn signature(secret: &[u8], id: Uuid, seconds: i64, body: &str) -> Option<String> {
    let mac = Hmac::<Sha256>::new_from_slice(secret).ok()?;
    let signed = mac.chain_update(format!("{id}.{seconds}.")).chain_update(body).finalize();
    Some(format!("v1,{}", BASE64_STANDARD.encode(signed.into_bytes())))
}

pub fn origin(url: &str) -> String {
    let uri = url.parse::<Uri>().unwrap_or_default();
    uri.scheme().zip(uri.authority()).map(|(scheme, host)| format!("{scheme}://{host}")).unwrap_or_default()
}

fn serialize_origin<S: serde::Serializer>(url: &str, serializer: S) -> Result<S::Ok, S::Error> {
    origin(url).serialize(serializer)
}

/// One event on its way to one webhook.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Delivery {
    pub webhook_id: Uuid,
    /// The audit entry's ID, which is also the `webhook-id` header.
    pub event_id: Uuid,
    pub action: String,
    pub status: DeliveryStatus,
    pub attempts: u32,
    pub next_attempt_at: Option<Time>,
    pub last_attempt_at: Option<Time>,
    /// The receiver's HTTP status, or why there was no reply.
    pub last_result: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum DeliveryStatus {
    Pending,
    Delivered,
    Failed,
}
