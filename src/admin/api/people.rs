//! `/people`: those who have signed in through the identity provider.

use axum::Json;
use http::StatusCode;
use uuid::Uuid;

use super::extract::{NoParams, Path, Query};
use super::page::{Page, Paging};
use super::services::State;
use super::views::PersonView;
use crate::domain::key::Caller;
use crate::util::error::Result;

/// Lists the people who have signed in with single sign-on, in the order of their first sign-in.
#[utoipa::path(get, path = "/people", params(Paging), responses((status = 200, body = Page<PersonView>)))]
pub async fn list_people(services: State, Query(paging): Query<Paging>) -> Result<Json<Page<PersonView>>> {
    let (keyring, after) = (services.registry.keyring(), paging.cursor.key::<Uuid>()?.unwrap_or_default());
    let page = Page::of(keyring.people().filter(|(key, _)| key.id > after), paging.limit, |(key, _)| key.id);
    Ok(Json(page.map(|(key, person)| {
        PersonView {
            id: key.id,
            name: key.name.clone(),
            email: person.email.clone(),
            subject: person.subject.clone(),
            roles: person.grants.clone(),
            key_ids: keyring
                .keys()
                .filter(|made| made.revoked_at.is_none() && made.owners.contains(&key.id))
                .map(|made| made.id)
                .collect(),
            signed_in_at: person.signed_in_at,
            created_at: key.created_at,
        }
    })))
}

/// Ends all of a person's console sessions. The keys that they have made keep working.
#[utoipa::path(delete, path = "/people/{id}/sessions", responses((status = 204)))]
pub async fn end_sessions(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<Uuid>,
) -> Result<StatusCode> {
    services.registry.end_sessions(&caller, id).await.map(|()| StatusCode::NO_CONTENT)
}
