//! `/keys` and `/projects`.

use std::time::Duration;

use axum::Json;
use http::StatusCode;
use uuid::Uuid;

use super::extract::{Body, NoParams, Path, Query};
use super::page::{Page, Paging};
use super::services::State;
use super::views::{KeyView, ProjectView, Rotation, Spent};
use crate::domain::call::dollars;
use crate::domain::key::Caller;
use crate::registry::{KeyChanges, NewKey};
use crate::util::error::{Error, Result};
use crate::util::time::Time;

const MAX_GRACE_SECONDS: u32 = 30 * 24 * 3600;

/// Lists keys, oldest first.
///
/// It lists the keys of every project, unless the request chooses a project.
#[utoipa::path(get, path = "/keys", params(Paging), responses((status = 200, body = Page<KeyView>)))]
pub async fn list_keys(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<KeyView>>> {
    let (keyring, after) = (services.registry.keyring(), paging.cursor.key::<Uuid>()?.unwrap_or_default());
    let keys = keyring.keys().filter(|key| key.id > after && caller.manages(&key.project));
    Ok(Json(Page::of(keys, paging.limit, |key| key.id).map(|key| KeyView::new(key, None))))
}

/// Makes a key. Its secret is shown this once.
#[utoipa::path(post, path = "/keys", request_body = NewKey, responses((status = 201, body = KeyView)))]
pub async fn create_key(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Body(new): Body<NewKey>,
) -> Result<(StatusCode, Json<KeyView>)> {
    let (key, secret) = services.registry.create_key(&caller, new).await?;
    Ok((StatusCode::CREATED, Json(KeyView::new(&key, Some(secret)))))
}

/// Shows a key, and what it has spent unless the database is down.
#[utoipa::path(get, path = "/keys/{id}", responses((status = 200, body = KeyView)))]
pub async fn get_key(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
) -> Result<Json<KeyView>> {
    let (key, now) = (services.registry.find_key(&caller, id)?, Time::now());
    services.journal.wait_briefly_for_writer().await;
    let spent = services.store.key_spend([now.day(), now.month()]).await.ok().map(|all| {
        let [today, this_month] =
            all.iter().find(|(key_id, _)| *key_id == id).map_or([0; 2], |(_, costs)| *costs).map(dollars);
        Spent { today, this_month }
    });
    Ok(Json(KeyView { spent, ..KeyView::new(&key, None) }))
}

/// Changes a key's name, prompts, expiry or settings.
#[utoipa::path(put, path = "/keys/{id}", request_body = KeyChanges, responses((status = 200, body = KeyView)))]
pub async fn update_key(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
    Body(changes): Body<KeyChanges>,
) -> Result<Json<KeyView>> {
    services.registry.update_key(&caller, id, changes).await.map(|key| Json(KeyView::new(&key, None)))
}

/// Revokes a key permanently. It stays in the list.
#[utoipa::path(delete, path = "/keys/{id}", responses((status = 204)))]
pub async fn revoke_key(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
) -> Result<StatusCode> {
    services.registry.revoke_key(&caller, id).await.map(|()| StatusCode::NO_CONTENT)
}

/// Gives a key a new secret.
#[utoipa::path(post, path = "/keys/{id}/rotate", request_body = Option<Rotation>, responses((status = 200, body = KeyView)))]
pub async fn rotate_key(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
    Body(body): Body<Rotation>,
) -> Result<Json<KeyView>> {
    if body.grace_seconds > MAX_GRACE_SECONDS {
        return Err(Error::invalid(format!(
            "`grace_seconds` may be up to {MAX_GRACE_SECONDS}, which is 30 days."
        )));
    }
    let (key, secret) =
        services.registry.rotate_key(&caller, id, Duration::from_secs(body.grace_seconds.into())).await?;
    Ok(Json(KeyView::new(&key, Some(secret))))
}

/// Lists the projects that this key can reach, of those that have had a prompt or a key.
#[utoipa::path(get, path = "/projects", params(Paging), responses((status = 200, body = Page<ProjectView>)))]
pub async fn list_projects(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ProjectView>>> {
    let after: String = paging.cursor.key()?.unwrap_or_default();
    let only: Option<Vec<_>> = match caller.key.as_ref().and_then(|key| key.person.as_ref()) {
        Some(person) => person.grants.iter().map(|grant| grant.project.clone()).collect(),
        None => caller.project_filter().map(|project| vec![project.clone()]),
    };
    let projects = services.store.projects(only.as_deref(), &after, paging.limit.plus_one()).await?;
    let page = Page::of(projects, paging.limit, |(name, _)| name.clone());
    Ok(Json(page.map(|(name, created_at)| ProjectView { name, created_at })))
}
