//! Sends a run's calls through the proxy, within the run's cap and the providers' rate limits.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::cost_cap::CostCap;
use super::estimate::worst_cost;
use crate::auth::{ProviderKeys, Secrets};
use crate::domain::call::{Call, Outcome, RunStatus};
use crate::domain::key::Caller;
use crate::net::backoff::{backoff, retry_after};
use crate::proxy::{InternalCall, InternalReply, Proxy, RETRY_AFTER_MS, Upstreams};
use crate::util::error::Result;
use crate::wire::output::Output;

/// How often one call is sent while it gets 429s.
const MAX_TRIES: u32 = 8;
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
/// A 429 that asks for a longer wait is not waited for.
const MAX_WAIT: Duration = Duration::from_secs(600);
/// After a 429 the concurrency is halved. It rises by one after this many calls without a 429.
const CALLS_TO_RECOVER: u32 = 10;
/// The code of a 429 that waiting does not cure.
const OUT_OF_BUDGET: &str = "insufficient_quota";

pub struct Sender {
    proxy: Arc<Proxy>,
    upstreams: Arc<ArcSwap<Upstreams>>,
    pub caller: Caller,
    provider_keys: ProviderKeys,
    max_concurrency: usize,
    state: watch::Sender<State>,
    stop: OnceLock<Stop>,
    /// No call starts after this.
    closed: CancellationToken,
    /// Open calls are dropped after this.
    pub aborted: CancellationToken,
}

struct State {
    cap: CostCap,
    open: usize,
    concurrency: usize,
    calls_since_limited: u32,
    paused_until: Instant,
}

/// Why a run ends before its work is done.
#[derive(Clone)]
pub struct Stop {
    pub status: RunStatus,
    /// An interruption without one is temporary, such as a shutdown or an outage of the database.
    pub error: Option<String>,
}

pub struct Sent {
    pub call: Call,
    reply: Result<InternalReply>,
}

impl Sender {
    pub fn new(
        proxy: Arc<Proxy>,
        upstreams: Arc<ArcSwap<Upstreams>>,
        caller: Caller,
        provider_keys: ProviderKeys,
        cap: CostCap,
        concurrency: usize,
    ) -> Self {
        let state = State { cap, open: 0, concurrency, calls_since_limited: 0, paused_until: Instant::now() };
        let aborted = CancellationToken::new();
        Self {
            proxy,
            upstreams,
            caller,
            provider_keys,
            max_concurrency: concurrency,
            state: watch::Sender::new(state),
            stop: OnceLock::new(),
            closed: aborted.child_token(),
            aborted,
        }
    }

    pub fn has_cap(&self) -> bool {
        self.state.borrow().cap.is_set()
    }

    pub(super) fn concurrency(&self) -> usize {
        self.state.borrow().allowed()
    }

    pub fn secrets(&self) -> Secrets {
        Secrets::new(self.provider_keys.secrets())
    }

    /// Lets the open calls end. The first reason is kept.
    pub fn stop(&self, status: RunStatus, error: Option<String>) {
        self.stop.get_or_init(|| Stop { status, error });
        self.closed.cancel();
    }

    pub fn abort(&self, status: RunStatus, error: Option<String>) {
        self.stop(status, error);
        self.aborted.cancel();
    }

    pub(super) fn stopped(&self) -> Option<&Stop> {
        self.stop.get()
    }

    /// None if the run has stopped.
    pub async fn send(&self, request: &InternalCall, likely_cost: i64) -> Option<Sent> {
        let mut tries = 0;
        loop {
            let reserved = self.closed.run_until_cancelled(self.start_call(likely_cost)).await??;
            let sending = self.proxy.send_internal(&self.caller, &self.provider_keys, request.clone());
            let Ok((call, reply)) = self.aborted.run_until_cancelled(sending).await? else {
                self.stop(RunStatus::Interrupted, None);
                return None;
            };
            tries += 1;
            let sent = Sent { call, reply };
            let wait = sent.wait(tries).filter(|wait| *wait <= MAX_WAIT);
            self.end_call(&sent.call, reserved, wait);
            if wait.is_none() || tries == MAX_TRIES {
                return Some(sent);
            }
        }
    }

    /// Like `send`, but the run stops if a budget or a quota is spent, since every later call would fail.
    pub async fn send_within_budget(&self, request: &InternalCall, likely_cost: i64) -> Option<Sent> {
        let sent = self.send(request, likely_cost).await?;
        let cause = match sent.wait(1) {
            Some(wait) if wait > MAX_WAIT => {
                format!("A rate limit asks to wait {} minutes.", wait.as_secs().div_ceil(60))
            }
            _ if sent.call.error_code.as_deref() != Some(OUT_OF_BUDGET) => return Some(sent),
            _ => match sent.reply {
                Err(error) => error.message,
                Ok(_) => "The provider says that its quota is spent.".to_owned(),
            },
        };
        self.stop(RunStatus::Capped, Some(cause));
        None
    }

    /// Waits for the call's turn. Returns the amount that is reserved for it, or None at the cap.
    async fn start_call(&self, likely_cost: i64) -> Option<i64> {
        let mut changes = self.state.subscribe();
        loop {
            let paused_until =
                changes.wait_for(|state| state.open < state.allowed()).await.ok()?.paused_until;
            if paused_until > Instant::now() {
                sleep_until(paused_until).await;
            }
            let mut turn = None;
            self.state.send_if_modified(|state| {
                if state.open < state.allowed() && state.paused_until <= Instant::now() {
                    let reserved = turn.insert(state.cap.reserve(likely_cost));
                    state.open += usize::from(reserved.is_some());
                }
                false
            });
            match turn {
                Some(None) => break self.stop(RunStatus::Capped, None),
                Some(reserved) => return reserved,
                None => {}
            }
        }
        None
    }

    fn end_call(&self, call: &Call, reserved: i64, wait: Option<Duration>) {
        let was_limited = wait.is_some() || call.attempts.iter().any(|attempt| attempt.status == Some(429));
        self.state.send_modify(|state| {
            state.open -= 1;
            state.cap.record_cost(reserved, call.cost, worst_cost(&self.upstreams.load(), call));
            state.paused_until = state.paused_until.max(Instant::now() + wait.unwrap_or_default());
            state.calls_since_limited = if was_limited { 0 } else { state.calls_since_limited + 1 };
            if was_limited {
                state.concurrency = state.concurrency.div_ceil(2);
            } else if state.calls_since_limited.is_multiple_of(CALLS_TO_RECOVER) {
                state.concurrency = self.max_concurrency.min(state.concurrency + 1);
            }
        });
    }
}

impl State {
    fn allowed(&self) -> usize {
        self.cap.concurrency(self.concurrency)
    }
}

impl Sent {
    /// What the model said. It has an `error` if the call failed.
    pub fn output(&self) -> Output {
        let mut output = match &self.reply {
            Ok(reply) => Output::of(&reply.body),
            Err(error) => Output { error: Some(error.message.clone()), ..Output::default() },
        };
        let has_choice = |reply: &InternalReply| {
            serde_json::from_slice::<Value>(&reply.body).is_ok_and(|reply| reply["choices"][0].is_object())
        };
        if self.call.outcome != Outcome::Ok {
            output.error.get_or_insert_with(|| format!("The provider answered {}.", self.call.status));
        } else if output == Output::default() && !self.reply.as_ref().is_ok_and(has_choice) {
            output.error = Some("The provider's reply has no answer in it. Check its base_url.".to_owned());
        }
        output
    }

    /// How long to pause before the call is sent again. None if it should not be.
    fn wait(&self, tries: u32) -> Option<Duration> {
        if self.call.status != 429 || self.call.error_code.as_deref() == Some(OUT_OF_BUDGET) {
            return None;
        }
        let asked = match &self.reply {
            Ok(reply) => retry_after(&reply.headers),
            Err(error) => error
                .details
                .as_ref()
                .and_then(|details| details.get(RETRY_AFTER_MS)?.as_u64())
                .map(Duration::from_millis),
        };
        Some(asked.unwrap_or_else(|| backoff(FIRST_BACKOFF, tries)))
    }
}
