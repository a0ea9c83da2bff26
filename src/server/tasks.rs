//! The background tasks.

use std::path::PathBuf;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::supervisor::Supervisor;
use crate::admin::api::Services;
use crate::auth::admin_key;
use crate::config::Config;
use crate::discovery::{Clusterer, run_backfill};
use crate::record::{Journal, retention, writer};
use crate::registry::Outbox;
use crate::rollout::{resume_experiments, run_guards, run_live_scoring};
use crate::telemetry::metrics::Metrics;
use crate::util::tasks::{blocking, on_own_thread};
use crate::util::time::Time;

pub struct Tasks {
    pub supervisor: Arc<Supervisor>,
    pub background: TaskTracker,
    stop_background: CancellationToken,
    /// Calls with no client, such as those of replays and experiments. They end first, so that the writer can store their records.
    pub detached_calls: TaskTracker,
    pub stop_runs: CancellationToken,
}

impl Tasks {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self {
            supervisor: Supervisor::new(metrics).into(),
            background: TaskTracker::new(),
            stop_background: CancellationToken::new(),
            detached_calls: TaskTracker::new(),
            stop_runs: CancellationToken::new(),
        }
    }

    /// For a task that shutdown may drop at any `await`. `start` is called again, with a copy of `state`, if the task fails.
    pub fn spawn<S, F>(&self, name: &'static str, state: &S, start: fn(S) -> F)
    where
        S: Clone + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        self.spawn_graceful(name, state, move |state, stop| {
            stop.run_until_cancelled_owned(start(state)).map(drop)
        });
    }

    /// For a task that has work to finish. It is told to stop, and shutdown waits for it.
    pub fn spawn_graceful<S, F>(
        &self,
        name: &'static str,
        state: &S,
        start: impl Fn(S, CancellationToken) -> F + Send + 'static,
    ) where
        S: Clone + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let (state, stop) = (state.clone(), self.stop_background.clone());
        let start = Box::new(move || start(state.clone(), stop.clone()).boxed());
        self.background.spawn(self.supervisor.clone().run(name, start, self.stop_background.clone()));
    }

    pub fn start_all(&self, config: &Config, services: &Services, started: Time) {
        let record = config.record;
        let Services { store, journal, .. } = services;
        self.spawn_graceful("writer", services, move |Services { journal, store, discovery, .. }, stop| {
            on_own_thread(writer::run(journal, store, Clusterer::new(discovery, record), stop))
        });
        self.spawn_graceful("open_calls", journal, writer::run_open_calls_writer);
        self.spawn_graceful("webhooks", services, |Services { store, registry, .. }, stop| {
            Outbox::new(store, registry).run(stop)
        });
        self.spawn("journal_flush", journal, Journal::run_flushes);
        self.spawn("journal_sync", journal, writer::run_sync);
        self.spawn("backfill", store, run_backfill);
        self.spawn("write_check", services, |Services { store, metrics, .. }| {
            writer::run_write_check(store, metrics)
        });
        self.spawn("budgets", services, |Services { limiter, registry, store, .. }| {
            limiter.run_refresh(registry, store)
        });
        self.spawn("guard", services, |Services { registry, store, .. }| run_guards(registry, store));
        self.spawn("experiments", &(services.runner.clone(), started), |(runner, started)| async move {
            // With SQLite, the process that held an older lease has ended.
            if !runner.store.is_shared() {
                let _ = runner.store.expire_leases(started).await;
            }
            resume_experiments(runner).await;
        });
        self.spawn("live_scoring", &services.runner, run_live_scoring);
        self.spawn("cache_erasures", services, |Services { proxy, store, .. }| proxy.follow_erasures(store));
        self.spawn("follower", services, |Services { registry, metrics, .. }| registry.follow(metrics));
        self.spawn("retention", &(services.clone(), record, started), |(services, record, started)| {
            retention::run(services.store, services.journal, record, started)
        });
    }

    pub async fn stop_detached_calls(&self) {
        self.stop_runs.cancel();
        self.detached_calls.close();
        self.detached_calls.wait().await;
    }

    pub async fn stop_background(&self) {
        self.stop_background.cancel();
        self.background.close();
        self.background.wait().await;
    }
}

/// Starts to accept a key that `admin-key --replace` has written, with no restart.
pub async fn follow_admin_key((services, data_dir): (Services, PathBuf)) {
    loop {
        tokio::time::sleep(admin_key::REREAD_PERIOD).await;
        let data_dir = data_dir.clone();
        if let Ok(Some(key)) = blocking(move || admin_key::read(&data_dir)).await
            && let Some(admin) = services.authenticator.replace_admin_key(&key.secret)
            && services.registry.audit_new_admin_key(&admin).await.is_err()
        {
            tracing::warn!("the admin key was replaced, but the audit log could not be told");
        }
    }
}
