//! Sends a request to each of its targets in turn, until one gives a reply that should be relayed.

use std::time::Duration;

use uuid::Uuid;

use super::attempt::Outbound;
use super::failover;
use super::prepared::{BodyKind, Prepared};
use super::recording::Recording;
use super::relay::Reply;
use super::retry::{self, FIRST_BYTE_TIMEOUT, NextStep, RetryState, Retryability};
use super::target::try_target;
use super::{Proxy, Upstreams, headers};
use crate::provider::{Target, choose_first};
use crate::util::digest::short_hash;
use crate::util::error::{Error, Result};
use crate::wire::failure::{Cause, Failure};
use crate::wire::history::History;
use crate::wire::translate::UNTRANSLATABLE;

impl Proxy {
    pub(super) async fn forward(
        &self,
        recording: &mut Recording,
        outbound: &Outbound<'_>,
        prepared: &Prepared<'_>,
    ) -> Result<Reply> {
        let (upstreams, model) = (recording.upstreams.clone(), prepared.model.as_deref());
        recording.check_model(outbound, prepared)?;
        recording.read_cache_header(&outbound.head.headers, || prepared.has_effects())?;
        let mut targets = targets(&upstreams, recording, outbound, model)?;
        if upstreams.providers.tracks_objects() {
            if upstreams.providers.isolates_projects && matches!(prepared.kind, BodyKind::Opaque) {
                return Err(super::objects::unreadable_body());
            }
            let ids = prepared.named_objects(upstreams.providers.isolates_projects);
            if !ids.is_empty() {
                Box::pin(self.follow_objects(&upstreams, recording, outbound, model, &ids, &mut targets))
                    .await?;
            }
        }
        if targets.len() > 1 && targets.iter().any(|target| target.weight() > 0.0) {
            choose_first(&mut targets, self.conversation_hash(recording, prepared));
        }
        recording.check_request(prepared, &targets)?;
        recording.count_against_limits()?;
        recording.read_billing(prepared);

        let (mut index, mut retries, mut earlier) = (0, None::<RetryState>, None);
        loop {
            let target = *targets.get(index).ok_or_else(|| Error::internal("a model has no target"))?;
            let (result, failure) = if targets.len() == 1 {
                (try_target(recording, outbound, prepared, target).await, None)
            } else {
                let has_next = retries.as_ref().is_none_or(|retries| retries.has_untried_besides(index));
                Box::pin(self.try_one_of_several(recording, outbound, prepared, target, has_next)).await
            };
            let outcome = result.as_ref().map(|reply| &reply.response);
            let has_callers_key =
                target.gets_caller_key && target.provider.is_some_and(|provider| !provider.has_key());
            let status = failure
                .as_ref()
                .map(|failure| failure.status)
                .or(outcome.ok().map(|reply| reply.status().as_u16()));
            let cause = failure.map(|failure| failure.cause);
            if !recording.call.cached {
                self.record_health(target, status.ok_or(outcome.err()), cause);
            }
            let retryability = match Retryability::of(outcome, status, cause, has_callers_key) {
                // A run's sender does the waiting, so that all its calls pause.
                Retryability::Retry(_) if status == Some(429) && recording.call.source.is_run() => {
                    Retryability::OtherTarget
                }
                retryability => retryability,
            };
            if matches!(retryability, Retryability::Final) {
                return result;
            }
            let next = retries
                .get_or_insert_with(|| RetryState::new(self.retry, targets.len()))
                .after(index, retryability);
            let result = match result {
                // An earlier provider's error is more useful than a fallback's failure to translate.
                Err(error) if error.code == UNTRANSLATABLE && targets.len() > 1 => {
                    recording.record_skipped(target.provider_name(), target.model, &error);
                    earlier.take().unwrap_or(Err(error))
                }
                result => result,
            };
            match next {
                NextStep::Try(next, wait) => {
                    (index, earlier) = (next, Some(result));
                    if !wait.is_zero() {
                        tokio::time::sleep(wait).await;
                    }
                }
                NextStep::Stop => return result,
                NextStep::Exhausted => {
                    recording.reply_headers.insert(retry::SHOULD_RETRY, retry::NO);
                    return result;
                }
            }
        }
    }

    /// Also returns what the reply says went wrong. The last target is never cancelled for being slow.
    async fn try_one_of_several(
        &self,
        recording: &mut Recording,
        outbound: &Outbound<'_>,
        prepared: &Prepared<'_>,
        target: Target<'_>,
        has_next: bool,
    ) -> (Result<Reply>, Option<Failure>) {
        // The provider goes on with a background response, so it must not be started twice.
        let is_repeatable = !prepared.is_background();
        let timeout =
            target.alias.and_then(|alias| alias.first_byte_timeout).filter(|_| has_next && is_repeatable);
        // The client gets no headers and no heartbeats meanwhile.
        let wait =
            timeout.map_or(self.timeouts.heartbeat_seconds.0, |timeout| timeout + Duration::from_secs(1));
        let attempt = async {
            let mut reply = try_target(recording, outbound, prepared, target).await?;
            let is_read = !reply.response.status().is_success() || has_next && is_repeatable;
            let failure = if is_read {
                failover::read_failure(recording, &mut reply.response, wait).await
            } else {
                None
            };
            Ok((reply, failure))
        };
        let result = match timeout {
            Some(timeout) => {
                let result = tokio::time::timeout(timeout, attempt).await;
                result.unwrap_or_else(|_| Err(failover::first_byte_timeout(target, timeout)))
            }
            None => attempt.await,
        };
        let code = match &result {
            Ok((reply, Some(failure))) => {
                failure.cause.code().or(reply.response.status().is_success().then_some("error_in_reply"))
            }
            Err(error) if error.code == FIRST_BYTE_TIMEOUT => Some(error.code),
            _ => None,
        };
        if let (Some(attempt), Some(code)) = (recording.call.attempts.last_mut(), code) {
            attempt.error_code.get_or_insert_with(|| code.to_owned());
        }
        result.map_or_else(|error| (Err(error), None), |(reply, failure)| (Ok(reply), failure))
    }

    /// The same for every call of a session or a conversation.
    fn conversation_hash(&self, recording: &mut Recording, prepared: &Prepared<'_>) -> u64 {
        let alias = prepared.model.as_deref().unwrap_or_default().as_bytes();
        if let Some(session) = &recording.call.session {
            return short_hash(&[alias, session.as_bytes()]);
        }
        if let (None, Some((root, dialect))) =
            (&recording.conversation, prepared.root().zip(recording.route.dialect()))
        {
            let scope = Uuid::from_u64_pair(0, short_hash(&[alias]));
            recording.conversation =
                Some(self.conversations.identify(&recording.call, scope, History::of(root, dialect)).into());
        }
        let id = recording.conversation.as_mut().map_or(recording.call.id.as_u64_pair().1, |conversation| {
            conversation.chooses_target = true;
            conversation.id
        });
        if recording.call.is_token_count() {
            recording.conversation = None;
        }
        short_hash(&[alias, &id.to_le_bytes()])
    }

    /// Only the provider's own failures count. A client's mistake or a rate limit on the client's key does not.
    fn record_health(&self, target: Target<'_>, status: Result<u16, Option<&Error>>, cause: Option<Cause>) {
        let (Some(alias), Some(provider)) = (target.alias, target.provider) else { return };
        let has_failed = match (status, cause) {
            (Ok(429), _) | (_, Some(Cause::KeyRefused | Cause::NoCredit)) => provider.has_key(),
            (_, Some(cause)) => cause == Cause::Unavailable,
            (Ok(status), None) => status >= 500,
            (Err(Some(error)), None) if matches!(error.status.as_u16(), 502 | 504) => true,
            (Err(_), None) => return,
        };
        if alias.health.record_result(has_failed, self.retry.cool_down_seconds.0) {
            tracing::warn!(
                provider = provider.name,
                model = target.model,
                "a target keeps failing, and is tried last for a while"
            );
        }
    }
}

pub fn targets<'a>(
    upstreams: &'a Upstreams,
    recording: &Recording,
    outbound: &Outbound<'_>,
    model: Option<&'a str>,
) -> Result<Vec<Target<'a>>> {
    let chosen = headers::text(&outbound.head.headers, headers::PROVIDER);
    upstreams.providers.route(model, chosen.as_deref(), recording.route.requirements(outbound.vendor))
}
