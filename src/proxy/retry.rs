//! Which target to try next, and when. One budget covers retries and fallbacks alike.

use std::time::Duration;

use axum::body::Body;
use http::header::RETRY_AFTER;
use http::{HeaderValue, Response};
use tokio::time::Instant;

use super::headers;
use crate::config::Retry;
use crate::error::Error;
use crate::provider::UNREACHABLE;
use crate::time::Time;
use crate::wire::anthropic::UNTRANSLATABLE;

/// The SDKs obey it, whichever way it goes.
pub const SHOULD_RETRY: &str = "x-should-retry";
pub const NO: HeaderValue = HeaderValue::from_static("false");
const FIRST_BACKOFF: Duration = Duration::from_millis(250);

pub struct Attempts {
    /// For each target, its tries so far and when it may have another.
    targets: Vec<(u32, Option<Instant>)>,
    left: usize,
    patience: Duration,
}

pub enum Next {
    /// That target, after that long.
    Try(usize, Duration),
    /// Pass the result on.
    Stop,
    /// The same, and tell the client that it has been tried enough.
    Spent,
}

/// What a result says about trying again.
pub enum Verdict {
    Final,
    /// Only another target is worth it.
    Elsewhere,
    /// The provider says how long to wait, or else we do.
    Again(Option<Duration>),
}

impl Attempts {
    /// Every target gets a try, however small the budget.
    pub fn new(settings: Retry, targets: usize) -> Self {
        Self {
            targets: vec![(0, Some(Instant::now())); targets],
            left: settings.attempts.max(targets),
            patience: settings.max_wait_seconds.0,
        }
    }

    pub fn after(&mut self, target: usize, verdict: Verdict) -> Next {
        let (now, tries) = (Instant::now(), self.targets[target].0 + 1);
        let wait = match verdict {
            Verdict::Final => return Next::Stop,
            Verdict::Elsewhere => None,
            Verdict::Again(asked) => Some(asked.unwrap_or_else(|| backoff(tries))),
        };
        self.targets[target] = (tries, wait.and_then(|wait| now.checked_add(wait)));
        self.left -= 1;
        if self.left == 0 {
            let was_retried = self.targets.iter().map(|(tries, _)| tries).sum::<u32>() > 1;
            return if was_retried { Next::Spent } else { Next::Stop };
        }
        let waits = self
            .targets
            .iter()
            .enumerate()
            .filter_map(|(index, (_, due))| Some((due.as_ref()?.saturating_duration_since(now), index)));
        let soonest = waits.min_by_key(|(wait, index)| (self.targets[*index].0 > 0, *wait));
        match soonest.and_then(|(wait, index)| Some((index, wait, self.patience.checked_sub(wait)?))) {
            Some((index, wait, patience)) => {
                self.patience = patience;
                Next::Try(index, wait)
            }
            None => Next::Stop,
        }
    }
}

impl Verdict {
    /// After a timeout or a broken connection the call may have been billed, so it is not sent again. A fallback
    /// that `lacks_key` says nothing about the request by refusing it.
    pub fn of(result: Result<&Response<Body>, &Error>, lacks_key: bool) -> Self {
        match result.map(|reply| (reply, reply.status().as_u16())) {
            Err(error) if error.code == UNREACHABLE => Verdict::Again(None),
            Err(error) if error.code == UNTRANSLATABLE => Verdict::Elsewhere,
            Ok((reply, 429 | 500 | 502 | 503 | 529)) if reply.headers().get(SHOULD_RETRY) != Some(&NO) => {
                Verdict::Again(asked_wait(reply))
            }
            Ok((_, 401 | 403)) if lacks_key => Verdict::Elsewhere,
            Ok((_, 429 | 500..)) => Verdict::Elsewhere,
            _ => Verdict::Final,
        }
    }
}

fn asked_wait(reply: &Response<Body>) -> Option<Duration> {
    let header = |name: &str| headers::text(reply.headers(), name);
    let number =
        |name: &str, scale: f64| Duration::try_from_secs_f64(header(name)?.parse::<f64>().ok()? * scale).ok();
    let date = || jiff::fmt::rfc2822::parse(&header(RETRY_AFTER.as_str())?).ok();
    (number("retry-after-ms", 1e-3).or_else(|| number(RETRY_AFTER.as_str(), 1.0)))
        .or_else(|| date().map(|date| Time(date.timestamp().as_millisecond()).time_left()))
}

/// It doubles, and is cut by up to half so that clients which failed together do not return together.
fn backoff(tries: u32) -> Duration {
    let chance = f64::from(getrandom::u32().unwrap_or_default()) / f64::from(u32::MAX);
    (FIRST_BACKOFF * 2_u32.pow(tries.min(6) - 1)).mul_f64(1.0 - chance / 2.0)
}
