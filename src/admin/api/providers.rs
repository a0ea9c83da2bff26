//! `/providers`: how each provider has been doing.

use axum::Json;

use super::extract::Query;
use super::page::{Page, Paging};
use super::services::State;
use super::views::{CoolDown, ProviderError, ProviderStatus, ProviderView};
use crate::domain::call::{AttemptRecord, Call, Outcome};
use crate::domain::key::Caller;
use crate::provider::{Provider, STALE};
use crate::store::CallFilter;
use crate::util::error::Result;
use crate::util::time::{HOUR_MS, Time};

const MAX_CALLS: u32 = 5000;
const MAX_FAILED_CALLS: u32 = 500;
const MAX_ERRORS: usize = 10;
/// The status comes from this many of the newest attempts, so that it soon shows an outage and its end.
const STATUS_ATTEMPTS: usize = 20;
const FAILING_ATTEMPTS: usize = 3;

/// Lists the providers with their health, cool-downs and recent errors.
///
/// The counts are of the project's newest 5,000 calls in the last hour. Cool-downs are those of the replica that answers.
#[utoipa::path(get, path = "/providers", params(Paging), responses((status = 200, body = Page<ProviderView>)))]
pub async fn list_providers(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ProviderView>>> {
    services.journal.wait_briefly_for_writer().await;
    let (now, upstreams) = (Time::now(), services.upstreams.load_full());
    let filter = CallFilter { from: Some(Time(now.0 - HOUR_MS)), ..CallFilter::default() };
    let calls = services.store.calls(caller.project(), &filter, MAX_CALLS).await?;
    let before_id = calls.last().map(|call| call.id);
    let filter =
        CallFilter { outcome: Some(Outcome::Error), from: Some(now.plus_days(-1)), before_id, ..filter };
    let earlier = services.store.calls(caller.project(), &filter, MAX_FAILED_CALLS).await?;

    let view = |provider: &Provider| {
        let name = &*provider.name;
        let failures = Vec::from_iter(attempts(&calls, name).map(|(_, attempt)| is_providers_fault(attempt)));
        let errors =
            attempts(&calls, name).chain(attempts(&earlier, name)).filter(|(_, attempt)| is_error(attempt));
        let error = |(call, attempt): (&Call, &AttemptRecord)| ProviderError {
            call_id: call.id,
            started_at: call.started_at(),
            model: attempt.model.clone(),
            status: attempt.status,
            // The provider's own code is kept only for a call's last attempt.
            error_code: attempt
                .error_code
                .clone()
                .or(call.error_code.clone().filter(|_| call.attempts.last() == Some(attempt))),
        };
        let cool_downs = upstreams.providers.cool_downs(name).map(|(alias, target, until)| CoolDown {
            alias: alias.to_owned(),
            target: target.to_owned(),
            until,
        });
        ProviderView {
            name: name.to_owned(),
            base_url: caller.is_admin().then(|| provider.base_url.to_string()),
            is_default: name == upstreams.providers.default,
            has_key: provider.has_key(),
            status: status(&failures),
            attempt_count: failures.len(),
            failure_count: failures.iter().filter(|has_failed| **has_failed).count(),
            cool_downs: cool_downs.collect(),
            recent_errors: errors.take(MAX_ERRORS).map(error).collect(),
        }
    };
    let after: String = paging.cursor.key()?.unwrap_or_default();
    let providers = upstreams.providers.all().filter(|provider| provider.name > after);
    Ok(Json(Page::of(providers, paging.limit, |provider| provider.name.clone()).map(view)))
}

/// Newest first. An attempt that the client gave up on, or that met a closed connection, says nothing about the provider.
fn attempts<'a>(calls: &'a [Call], provider: &'a str) -> impl Iterator<Item = (&'a Call, &'a AttemptRecord)> {
    let all = calls.iter().flat_map(|call| call.attempts.iter().rev().map(move |attempt| (call, attempt)));
    all.filter(move |(_, attempt)| {
        attempt.provider == provider
            && (attempt.status.is_some() || attempt.error_code.as_ref().is_some_and(|code| code != STALE))
    })
}

fn is_error(attempt: &AttemptRecord) -> bool {
    attempt.status.is_none_or(|status| status >= 400) || attempt.error_code.is_some()
}

/// Other errors, such as a 400, are faults of the request.
fn is_providers_fault(attempt: &AttemptRecord) -> bool {
    is_error(attempt)
        && attempt
            .status
            .is_none_or(|status| !(400..500).contains(&status) || [401, 402, 403, 408, 429].contains(&status))
}

/// `failures` has an entry for each attempt, newest first.
fn status(failures: &[bool]) -> ProviderStatus {
    let newest = || failures.iter().take(STATUS_ATTEMPTS);
    match newest().filter(|has_failed| **has_failed).count() {
        _ if failures.is_empty() => ProviderStatus::Idle,
        _ if failures.starts_with(&[true; FAILING_ATTEMPTS]) => ProviderStatus::Failing,
        0 | 1 if !failures[0] => ProviderStatus::Healthy,
        _ => ProviderStatus::Degraded,
    }
}
