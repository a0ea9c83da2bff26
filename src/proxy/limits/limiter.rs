//! Enforces each key's rate limits and budgets in memory, so that no call waits for the database.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use http::StatusCode;
use uuid::Uuid;

use crate::domain::call::{Call, dollars};
use crate::domain::key::Key;
use crate::registry::Registry;
use crate::store::Store;
use crate::util::error::Error;
use crate::util::time::Time;

const REFRESH_PERIOD: Duration = Duration::from_millis(500);
const WARNING_PERIOD: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Limiter {
    usage_by_key: DashMap<Uuid, KeyUsage>,
}

pub struct LimitExceeded {
    pub error: Error,
    /// None if waiting a little will not help.
    pub wait: Option<Duration>,
}

#[derive(Default)]
struct KeyUsage {
    requests: LeakyBucket,
    tokens: LeakyBucket,
    /// For the day and for the month.
    spent: [PeriodSpend; 2],
    has_budget: bool,
    /// When the log last warned that one of the key's calls had no price.
    warned_at: Option<Instant>,
}

/// Usage that has not drained away yet. It drains at the limit's rate.
#[derive(Default)]
struct LeakyBucket {
    used: f64,
    at: Option<Instant>,
}

#[derive(Default, Clone, Copy)]
struct PeriodSpend {
    since: Time,
    cost: i64,
}

impl LeakyBucket {
    /// How long until one more unit is allowed.
    fn wait(&mut self, per_minute: Option<u32>) -> Duration {
        let (now, limit) = (Instant::now(), per_minute.map_or(f64::INFINITY, f64::from));
        let minutes = self.at.replace(now).map_or(0.0, |at| (now - at).as_secs_f64() / 60.0);
        self.used = if limit.is_finite() { (self.used - minutes * limit).max(0.0) } else { 0.0 };
        Duration::try_from_secs_f64((self.used + 1.0 - limit) / limit * 60.0).unwrap_or_default()
    }
}

impl PeriodSpend {
    /// The cost in the period that begins at `since`, or None if that period is over.
    fn of(&mut self, since: Time) -> Option<&mut i64> {
        if since > self.since {
            *self = Self { since, cost: 0 };
        }
        (since == self.since).then_some(&mut self.cost)
    }
}

fn periods(time: Time) -> [Time; 2] {
    [time.day(), time.month()]
}

impl Limiter {
    /// Counts the request and its estimated `tokens`, which `record_usage` later corrects. A free request has no
    /// tokens.
    pub fn check_and_count(&self, key: &Key, tokens: Option<u32>) -> Result<(), LimitExceeded> {
        let (limits, mut key_usage) = (&key.limits, self.usage_by_key.entry(key.id).or_default());
        key_usage.has_budget = limits.has_budget();
        let budgets = [("daily", limits.daily_budget), ("monthly", limits.monthly_budget)];
        for (((name, budget), spent), since) in
            budgets.into_iter().zip(&mut key_usage.spent).zip(periods(Time::now()))
        {
            let spent = dollars(spent.of(since).map_or(0, |cost| *cost));
            if let Some(budget) = budget.filter(|budget| tokens.is_some() && spent >= *budget) {
                let message = format!(
                    "This key has spent ${spent} of its {name} budget of ${budget}. An admin can raise it."
                );
                return Err(LimitExceeded {
                    error: Error::new(StatusCode::TOO_MANY_REQUESTS, "insufficient_quota", message),
                    wait: None,
                });
            }
        }
        let waits = [
            (key_usage.requests.wait(limits.requests_per_minute), "requests", limits.requests_per_minute),
            (key_usage.tokens.wait(limits.tokens_per_minute), "tokens", limits.tokens_per_minute),
        ];
        if let Some((wait, name, Some(limit))) = waits.into_iter().max().filter(|(wait, ..)| !wait.is_zero())
        {
            let message = format!(
                "This key may use {limit} {name} a minute. Try again in {:.1} s.",
                wait.as_secs_f64()
            );
            return Err(LimitExceeded {
                error: Error::new(StatusCode::TOO_MANY_REQUESTS, "rate_limit_exceeded", message),
                wait: Some(wait),
            });
        }
        key_usage.requests.used += 1.0;
        key_usage.tokens.used += f64::from(tokens.unwrap_or(0));
        Ok(())
    }

    /// Call this before the call is journalled. Otherwise `refresh` might count the call, and this would count it
    /// again.
    pub fn record_usage(&self, key_id: Uuid, call: &Call, estimate: u32) {
        let mut key_usage = self.usage_by_key.entry(key_id).or_default();
        let tokens = call
            .usage
            .filter(|_| !call.cached)
            .map_or(0.0, |usage| f64::from(usage.input) + f64::from(usage.output));
        key_usage.tokens.used = (key_usage.tokens.used + tokens - f64::from(estimate)).max(0.0);
        let is_uncharged = key_usage.has_budget && call.cost.is_none() && tokens > 0.0;
        if is_uncharged && key_usage.warned_at.is_none_or(|at| at.elapsed() > WARNING_PERIOD) {
            key_usage.warned_at = Some(Instant::now());
            let (key, provider, model) =
                (call.key.as_deref(), call.provider.as_deref(), call.model.as_deref());
            tracing::warn!(
                key,
                provider,
                model,
                "this model has no price, so the key's budget does not count its calls"
            );
        }
        for (spent, since) in key_usage.spent.iter_mut().zip(periods(call.started_at())) {
            if let Some(cost) = spent.of(since) {
                *cost = cost.saturating_add(call.cost.unwrap_or(0));
            }
        }
    }

    /// Reads the spend from the database, which includes other replicas' calls and calls before a restart. Either total
    /// can only be too low, so the higher one wins.
    pub async fn refresh(&self, registry: &Registry, store: &Store) -> sqlx::Result<()> {
        let keyring = Arc::clone(&registry.keyring());
        if !keyring.all().any(|key| key.limits.has_budget() && key.revoked_at.is_none()) {
            return Ok(());
        }
        let starts = periods(Time::now());
        for (key_id, costs) in store.key_spend(starts).await? {
            let mut key_usage = self.usage_by_key.entry(key_id).or_default();
            for ((spent, since), stored) in key_usage.spent.iter_mut().zip(starts).zip(costs) {
                if let Some(cost) = spent.of(since) {
                    *cost = stored.max(*cost);
                }
            }
        }
        Ok(())
    }

    /// Runs until it is dropped. The registry's follower reports a database that is down.
    pub async fn run_refresh(self: Arc<Self>, registry: Arc<Registry>, store: Store) {
        let mut changes = registry.published.subscribe();
        loop {
            let _ = self.refresh(&registry, &store).await;
            let _ = tokio::time::timeout(REFRESH_PERIOD, changes.changed()).await;
        }
    }
}
