//! Runs the calls that the gateway makes in the background: for replays, experiments and live scoring.

mod cost_cap;
mod estimate;
mod sender;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
pub use cost_cap::CostCap;
pub use estimate::estimate_cost;
use futures_util::future::BoxFuture;
pub use sender::{Sender, Stop};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use uuid::Uuid;

use crate::auth::{Authenticator, ProviderKeys};
use crate::discovery::Discovery;
use crate::domain::call::RunStatus;
use crate::domain::key::Caller;
use crate::domain::prompt::Project;
use crate::proxy::{Proxy, Upstreams};
use crate::record::Journal;
use crate::registry::Registry;
use crate::store::Store;
use crate::telemetry::metrics::Metrics;
use crate::util::error::{Error, Result};

/// Low, so that a run uses little of the rate limits that production needs.
pub const DEFAULT_CONCURRENCY: usize = 4;
/// How many replays run at once on one replica, and how many experiments.
pub const CONCURRENT_RUNS: usize = 8;
/// How often the progress is saved, which is also when a cancellation is seen.
const SAVE_PERIOD: Duration = Duration::from_millis(250);
/// A run that cannot be saved cannot be cancelled either, so it stops. This is shorter than a lease.
const MAX_UNSAVED_TIME: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Runner {
    pub proxy: Arc<Proxy>,
    pub authenticator: Arc<Authenticator>,
    pub discovery: Arc<Discovery>,
    pub registry: Arc<Registry>,
    pub upstreams: Arc<ArcSwap<Upstreams>>,
    pub journal: Arc<Journal>,
    pub metrics: Arc<Metrics>,
    pub store: Store,
    pub records_bodies: bool,
    /// Shutdown waits for these.
    pub tasks: TaskTracker,
    /// Interrupts the runs.
    pub stop: CancellationToken,
    pub replay_slots: Slots,
    pub experiment_slots: Slots,
}

/// Limits how many runs are active at once.
#[derive(Clone)]
pub struct Slots(Arc<Semaphore>);

impl Default for Slots {
    fn default() -> Self {
        Self(Semaphore::new(CONCURRENT_RUNS).into())
    }
}

impl Slots {
    pub(super) fn take(&self) -> Option<OwnedSemaphorePermit> {
        self.0.clone().try_acquire_owned().ok()
    }
}

/// The tasks of one run.
pub(super) trait Workload: Send {
    type Output: Send + 'static;
    /// How long a shutdown waits for open calls. Work that resumes would otherwise pay for them twice.
    const SHUTDOWN_GRACE: Duration;

    /// None when there are no more. A task must end soon after `sender` is aborted.
    fn next(
        &mut self,
        sender: Arc<Sender>,
    ) -> impl Future<Output = sqlx::Result<Option<BoxFuture<'static, Self::Output>>>> + Send;

    fn record(&mut self, output: Self::Output);

    /// Saves the progress, and returns the status that is stored. `end` is None until the last save.
    fn save(&mut self, end: Option<&Stop>) -> impl Future<Output = sqlx::Result<RunStatus>> + Send;
}

impl Runner {
    pub(super) fn sender(
        &self,
        caller: Caller,
        provider_keys: ProviderKeys,
        cap: CostCap,
        concurrency: usize,
    ) -> Arc<Sender> {
        Sender::new(self.proxy.clone(), self.upstreams.clone(), caller, provider_keys, cap, concurrency)
            .into()
    }

    pub(super) async fn run<W: Workload>(&self, sender: Arc<Sender>, work: &mut W) {
        let (mut open, mut has_more, mut is_first, mut abort_at) = (JoinSet::new(), true, true, None);
        let (mut saved_at, mut next_save) = (Instant::now(), Instant::now() + SAVE_PERIOD);
        loop {
            // Under a cap the first task runs alone, to learn what each of its calls costs.
            let concurrency = if is_first && sender.has_cap() { 1 } else { sender.concurrency() };
            while has_more && sender.stopped().is_none() && open.len() < concurrency {
                match work.next(sender.clone()).await {
                    Ok(Some(task)) => _ = open.spawn(task),
                    Ok(None) => has_more = false,
                    Err(_) => sender.stop(RunStatus::Interrupted, None),
                }
            }
            tokio::select! {
                biased;
                () = self.stop.cancelled(), if abort_at.is_none() => {
                    sender.stop(RunStatus::Interrupted, None);
                    (abort_at, next_save) = (Some(Instant::now() + W::SHUTDOWN_GRACE), Instant::now());
                }
                () = sleep_until(next_save) => {
                    if abort_at.is_some_and(|time| time <= Instant::now()) {
                        sender.aborted.cancel();
                    }
                    match tokio::time::timeout(MAX_UNSAVED_TIME, work.save(None)).await {
                        Ok(Ok(RunStatus::Running)) => saved_at = Instant::now(),
                        Ok(Ok(other)) => sender.abort(other, None),
                        _ if saved_at.elapsed() > MAX_UNSAVED_TIME => sender.abort(RunStatus::Interrupted, None),
                        _ => {}
                    }
                    if let Err(error) = self.caller_with_key(sender.caller.key_id(), sender.caller.project()) {
                        sender.abort(RunStatus::Cancelled, Some(error.message));
                    }
                    next_save = Instant::now() + SAVE_PERIOD;
                }
                ended = open.join_next() => match ended {
                    None => break,
                    Some(Ok(output)) => {
                        is_first = false;
                        work.record(output);
                    }
                    Some(Err(cause)) => sender.abort(RunStatus::Interrupted, Some(Error::internal(cause).message)),
                },
            }
        }
        let end = sender.stopped().cloned().unwrap_or(Stop { status: RunStatus::Done, error: None });
        while work.save(Some(&end)).await.is_err()
            && self.stop.run_until_cancelled(sleep(MAX_UNSAVED_TIME)).await.is_some()
        {}
    }

    /// The caller for work that a key has started. It fails if the key is no longer valid.
    pub(super) fn caller_with_key(&self, key_id: Uuid, project: &Project) -> Result<Caller> {
        let (keyring, admin_key) = (self.registry.keyring(), self.authenticator.admin_key());
        let key = keyring.get(key_id).and_then(|key| keyring.authenticate(key.hash).ok());
        let key = key.or((key_id == admin_key.id).then_some(&admin_key));
        let key =
            key.ok_or_else(|| Error::forbidden("The key that started this has expired or been revoked."))?;
        Caller::new(Some(key.clone()), Some(project.clone()))
    }

    /// Keys never reach a record.
    pub(super) fn mask<'a>(&self, sender: &Sender, texts: impl Iterator<Item = &'a mut String>) {
        let (upstreams, callers) = (self.upstreams.load(), sender.secrets());
        for text in texts {
            upstreams.secrets.mask_string(text);
            callers.mask_string(text);
        }
    }
}
