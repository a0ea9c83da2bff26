//! `/webhooks`: managing webhooks and their deliveries.

use axum::Json;
use http::StatusCode;
use serde::Deserialize;
use utoipa::IntoParams;
use uuid::Uuid;

use super::extract::{Body, NoParams, Path, Query};
use super::page::{Cursor, Limit, Page, Paging};
use super::services::State;
use super::views::CreatedWebhook;
use crate::domain::audit::{Delivery, DeliveryStatus, Webhook, encoded_secret};
use crate::domain::key::Caller;
use crate::registry::NewWebhook;
use crate::store::DeliveryFilter;
use crate::util::error::Result;

/// Lists webhooks, oldest first.
///
/// It lists the webhooks of every project, unless the request chooses a project.
#[utoipa::path(get, path = "/webhooks", params(Paging), responses((status = 200, body = Page<Webhook>)))]
pub async fn list_webhooks(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Webhook>>> {
    let after: Uuid = paging.cursor.key()?.unwrap_or_default();
    let all = services.store.webhooks().await?.into_iter();
    let webhooks = all.filter(|webhook| webhook.id > after && caller.manages(&webhook.project));
    Ok(Json(Page::of(webhooks, paging.limit, |webhook| webhook.id)))
}

/// Makes a webhook. Its signing secret is shown this once.
#[utoipa::path(post, path = "/webhooks", request_body = NewWebhook, responses((status = 201, body = CreatedWebhook)))]
pub async fn create_webhook(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Body(new): Body<NewWebhook>,
) -> Result<(StatusCode, Json<CreatedWebhook>)> {
    let webhook = services.registry.create_webhook(&caller, new).await?;
    Ok((StatusCode::CREATED, Json(CreatedWebhook { secret: encoded_secret(&webhook.secret), webhook })))
}

/// Deletes a webhook and its pending deliveries.
#[utoipa::path(delete, path = "/webhooks/{id}", responses((status = 204)))]
pub async fn delete_webhook(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
) -> Result<StatusCode> {
    services.registry.delete_webhook(&caller, id).await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    status: Option<DeliveryStatus>,
    limit: Limit,
    cursor: Cursor,
}

/// Lists a webhook's deliveries, newest first.
#[utoipa::path(get, path = "/webhooks/{id}/deliveries", params(Filter), responses((status = 200, body = Page<Delivery>)))]
pub async fn list_deliveries(
    services: State,
    caller: Caller,
    Path(id): Path<Uuid>,
    Query(query): Query<Filter>,
) -> Result<Json<Page<Delivery>>> {
    services.registry.find_webhook(&caller, id).await?;
    let filter = DeliveryFilter { event_id: None, status: query.status, before_event: query.cursor.key()? };
    let deliveries = services.store.deliveries(id, &filter, query.limit.plus_one()).await?;
    Ok(Json(Page::of(deliveries, query.limit, |delivery| delivery.event_id)))
}

/// Sends an event again now, and enables the webhook if it was disabled.
#[utoipa::path(post, path = "/webhooks/{id}/deliveries/{event}/retry", responses((status = 204)))]
pub async fn retry_delivery(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((id, event)): Path<(Uuid, Uuid)>,
) -> Result<StatusCode> {
    services.registry.retry_delivery(&caller, id, event).await.map(|()| StatusCode::NO_CONTENT)
}
