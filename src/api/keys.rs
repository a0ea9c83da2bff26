//! `/keys` and `/projects`.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::State;
use super::extract::{Body, Nothing, Path, Query};
use super::page::{Page, Paging};
use crate::access::{Caller, Key, Limits, Role};
use crate::call::dollars;
use crate::error::{Error, Result};
use crate::glob::Glob;
use crate::prompt::{Expand, Project, Scope};
use crate::registry::{KeyChanges, NewKey};
use crate::time::Time;

const MAX_GRACE_SECONDS: u32 = 30 * 24 * 3600;

#[derive(Serialize, ToSchema)]
pub struct KeyView {
    id: Uuid,
    /// The secret, which only the replies to making and rotating a key have.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    /// The secret's last four characters.
    hint: String,
    name: String,
    role: Role,
    project: Project,
    scope: Scope,
    /// Null for every prompt.
    prompts: Option<Arc<[Glob]>>,
    expand: Option<Expand>,
    strict: Option<bool>,
    limits: Limits,
    /// Only a key that is asked for by its ID has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    spent: Option<Spent>,
    /// `active`, `expired` or `revoked`.
    status: &'static str,
    expires_at: Option<Time>,
    /// When the secret from before the last rotation stops working.
    previous_expires_at: Option<Time>,
    revoked_at: Option<Time>,
    created_by: String,
    created_at: Time,
}

/// US dollars, in the day and the month of UTC.
#[derive(Serialize, ToSchema)]
#[schema(as = KeySpent)]
struct Spent {
    today: f64,
    this_month: f64,
}

impl KeyView {
    fn new(key: &Key, secret: Option<String>) -> Self {
        let status = match key.revoked_at {
            Some(_) => "revoked",
            None if key.has_expired() => "expired",
            None => "active",
        };
        let Key { id, hint, name, role, project, scope, prompts, expand, strict, created_by, .. } =
            key.clone();
        Self {
            id,
            key: secret,
            hint,
            name,
            role,
            project,
            scope,
            prompts,
            expand,
            strict,
            status,
            limits: key.limits.clone(),
            spent: None,
            expires_at: key.expires_at,
            previous_expires_at: key.previous_expires_at,
            revoked_at: key.revoked_at,
            created_by,
            created_at: key.created_at,
        }
    }
}

/// Lists keys, oldest first.
///
/// It has those of every project, unless the request chooses one.
#[utoipa::path(get, path = "/keys", params(Paging), responses((status = 200, body = Page<KeyView>)))]
pub async fn list_keys(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<KeyView>>> {
    let (keyring, after) = (services.registry.keyring(), paging.cursor.key::<Uuid>()?.unwrap_or_default());
    let keys = keyring.all().filter(|key| key.id > after && caller.manages(&key.project));
    Ok(Json(Page::of(keys, paging.limit, |key| key.id).map(|key| KeyView::new(key, None))))
}

/// Makes a key. Its secret is shown this once.
#[utoipa::path(post, path = "/keys", request_body = NewKey, responses((status = 201, body = KeyView)))]
pub async fn create_key(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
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
    _: Query<Nothing>,
    Path(id): Path<Uuid>,
) -> Result<Json<KeyView>> {
    let (key, now) = (services.registry.find_key(&caller, id)?, Time::now());
    services.journal.settle().await;
    let spent = services.store.key_spend([now.day(), now.month()]).await.ok().map(|all| {
        let [today, this_month] =
            all.iter().find(|(own, _)| *own == id).map_or([0; 2], |(_, costs)| *costs).map(dollars);
        Spent { today, this_month }
    });
    Ok(Json(KeyView { spent, ..KeyView::new(&key, None) }))
}

/// Changes a key's name, prompts, expiry or settings.
#[utoipa::path(put, path = "/keys/{id}", request_body = KeyChanges, responses((status = 200, body = KeyView)))]
pub async fn update_key(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(id): Path<Uuid>,
    Body(changes): Body<KeyChanges>,
) -> Result<Json<KeyView>> {
    services.registry.update_key(&caller, id, changes).await.map(|key| Json(KeyView::new(&key, None)))
}

/// Revokes a key for good. It stays in the list.
#[utoipa::path(delete, path = "/keys/{id}", responses((status = 204)))]
pub async fn revoke_key(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(id): Path<Uuid>,
) -> Result<StatusCode> {
    services.registry.revoke_key(&caller, id).await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rotation {
    /// How long the old secret goes on working. By default not at all.
    #[schema(maximum = 2_592_000)]
    grace_seconds: u32,
}

/// Gives a key a new secret.
#[utoipa::path(post, path = "/keys/{id}/rotate", request_body = Option<Rotation>, responses((status = 200, body = KeyView)))]
pub async fn rotate_key(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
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

#[derive(Serialize, ToSchema)]
pub struct ProjectView {
    name: Project,
    created_at: Time,
}

/// Lists the projects that this key can reach, of those that have had a prompt or a key.
#[utoipa::path(get, path = "/projects", params(Paging), responses((status = 200, body = Page<ProjectView>)))]
pub async fn list_projects(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ProjectView>>> {
    let after: String = paging.cursor.key()?.unwrap_or_default();
    let projects =
        services.store.projects(caller.only_project(), &after, paging.limit.and_one_more()).await?;
    let page = Page::of(projects, paging.limit, |(name, _)| name.clone());
    Ok(Json(page.map(|(name, created_at)| ProjectView { name, created_at })))
}
