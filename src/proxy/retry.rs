//! Decides which target to try next, and when. Retries and fallbacks share one budget of attempts.

use std::time::Duration;

use axum::body::Body;
use http::{HeaderName, HeaderValue, Response};
use tokio::time::Instant;

use crate::config::RetrySettings;
use crate::net::backoff::{backoff, retry_after};
use crate::provider::UNREACHABLE;
use crate::util::error::Error;
use crate::wire::failure::Cause;
use crate::wire::translate::UNTRANSLATABLE;

/// The official SDKs obey this header.
pub const SHOULD_RETRY: HeaderName = HeaderName::from_static("x-should-retry");
pub const NO: HeaderValue = HeaderValue::from_static("false");
/// The code of the error for a target that `first_byte_seconds` has cancelled.
pub const FIRST_BYTE_TIMEOUT: &str = "first_byte_timeout";
const FIRST_BACKOFF: Duration = Duration::from_millis(250);

pub struct RetryState {
    /// For each target, its number of tries and when it may be tried again.
    targets: Vec<(u32, Option<Instant>)>,
    attempts_left: usize,
    wait_budget: Duration,
}

pub enum NextStep {
    /// Try the target at this index after this delay.
    Try(usize, Duration),
    /// Relay the last result.
    Stop,
    /// Relay the last result, and tell the client not to retry.
    Exhausted,
}

/// Whether a result is worth retrying.
pub enum Retryability {
    Final,
    /// Only another target is worth trying.
    OtherTarget,
    /// Retry after the delay that the provider asked for, or else after a backoff.
    Retry(Option<Duration>),
}

impl RetryState {
    /// Every target gets a try, however small the budget.
    pub fn new(settings: RetrySettings, targets: usize) -> Self {
        Self {
            targets: vec![(0, Some(Instant::now())); targets],
            attempts_left: settings.attempts.max(targets),
            wait_budget: settings.max_wait_seconds.0,
        }
    }

    pub fn has_untried_besides(&self, target: usize) -> bool {
        self.targets.iter().enumerate().any(|(index, (tries, _))| index != target && *tries == 0)
    }

    pub fn after(&mut self, target: usize, retryability: Retryability) -> NextStep {
        let (now, tries) = (Instant::now(), self.targets[target].0 + 1);
        let wait = match retryability {
            Retryability::Final => return NextStep::Stop,
            Retryability::OtherTarget => None,
            Retryability::Retry(asked) => Some(asked.unwrap_or_else(|| backoff(FIRST_BACKOFF, tries))),
        };
        self.targets[target] = (tries, wait.and_then(|wait| now.checked_add(wait)));
        self.attempts_left -= 1;
        if self.attempts_left == 0 {
            let was_retried = self.targets.iter().map(|(tries, _)| tries).sum::<u32>() > 1;
            return if was_retried { NextStep::Exhausted } else { NextStep::Stop };
        }
        let waits = self
            .targets
            .iter()
            .enumerate()
            .filter_map(|(index, (_, due))| Some((due.as_ref()?.saturating_duration_since(now), index)));
        let soonest = waits.min_by_key(|(wait, index)| (self.targets[*index].0 > 0, *wait));
        match soonest.and_then(|(wait, index)| Some((index, wait, self.wait_budget.checked_sub(wait)?))) {
            Some((index, wait, wait_budget)) => {
                self.wait_budget = wait_budget;
                NextStep::Try(index, wait)
            }
            None => NextStep::Stop,
        }
    }
}

impl Retryability {
    /// After a timeout or a broken connection the call may have been billed, so it is not retried. `status` is the one that
    /// the reply stands for, and `cause` is known only if there is another target.
    pub fn of(
        result: Result<&Response<Body>, &Error>,
        status: Option<u16>,
        cause: Option<Cause>,
        has_callers_key: bool,
    ) -> Self {
        match (result, status, cause) {
            (Err(error), ..) if error.code == UNREACHABLE => Self::Retry(None),
            (Err(error), ..) if [UNTRANSLATABLE, FIRST_BYTE_TIMEOUT].contains(&error.code) => {
                Self::OtherTarget
            }
            // The gateway does not pay elsewhere for a caller whose own key is at fault.
            (_, _, Some(Cause::KeyRefused | Cause::NoCredit)) if has_callers_key => Self::Final,
            (_, _, Some(Cause::KeyRefused | Cause::NoCredit | Cause::ContextTooLong)) => Self::OtherTarget,
            (Ok(reply), Some(429 | 500 | 502 | 503 | 529), _)
                if reply.headers().get(SHOULD_RETRY) != Some(&NO) =>
            {
                Self::Retry(retry_after(reply.headers()))
            }
            (_, _, Some(Cause::Unavailable)) | (_, Some(429 | 500..), None) => Self::OtherTarget,
            _ => Self::Final,
        }
    }
}
