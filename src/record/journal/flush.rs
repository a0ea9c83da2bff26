//! Queues records, and writes them on another thread. Calls that end together share one write, and a slow disk blocks
//! none of the runtime's threads.

use std::pin::pin;
use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::Duration;

use super::queue::{Queue, Queued, Written};
use super::{Journal, format};
use crate::config::WhenFull;
use crate::domain::call::Call;
use crate::telemetry::metrics::Problem;
use crate::util::buffer::SplicedBuffer;
use crate::util::tasks::blocking;

/// After a write has taken this long, calls stop waiting for their records, unless `when_full` is `refuse`.
const SLOW_WRITE: Duration = Duration::from_millis(500);
const MAX_GATHER_ROUNDS: usize = 8;

impl Journal {
    /// `is_marked_open` says whether the call was given to `mark_open`.
    pub fn queue(
        &self,
        call: &Call,
        size: usize,
        put_bodies: impl FnOnce(&mut SplicedBuffer),
        instruction_text: &[u8],
        is_marked_open: bool,
    ) -> Written {
        let entry = format::encode_entry_with(self.salt, call, size, put_bodies, instruction_text);
        let entry = entry.inspect_err(
            |cause| tracing::error!(%cause, call = %call.id, "a record does not fit the journal"),
        );
        let mut queue = self.lock_queue();
        let has_space = !queue.is_full() || self.settings.when_full == WhenFull::Refuse;
        let Some(entry) = entry.ok().filter(|_| has_space) else {
            self.metrics.records_dropped.inc();
            self.memory_texts.forget([call.id]);
            self.open.remove(call.id);
            return Written::default();
        };
        (queue.bytes, queue.count) = (queue.bytes + entry.size(), queue.count + 1);
        queue.records.push(Queued { id: call.id, entry, is_marked_open });
        if queue.records.len() == 1 {
            self.queued.notify_one();
        }
        if queue.is_skipping_waits { Written::default() } else { queue.wait() }
    }

    pub(super) fn all_written(&self) -> Written {
        let mut queue = self.lock_queue();
        if queue.done < queue.count { queue.wait() } else { Written::default() }
    }

    pub(super) fn is_queue_full(&self) -> bool {
        self.lock_queue().is_full()
    }

    /// Runs until it is dropped.
    pub async fn run_flushes(self: Arc<Self>) {
        loop {
            if !self.release_waiters() {
                self.queued.notified().await;
            }
            self.gather().await;
            let journal = self.clone();
            let mut flush = pin!(blocking(move || journal.flush()));
            let is_slow = tokio::time::timeout(SLOW_WRITE, &mut flush).await.is_err();
            self.set_slow(is_slow);
            if is_slow {
                flush.await;
                if !self.release_waiters() {
                    self.set_slow(false);
                }
            }
        }
    }

    /// Handing a write to another thread costs more than a call does, so this lets the other calls run for as long as more
    /// of them end. It never waits for time to pass.
    async fn gather(&self) {
        let mut count = 0;
        for _ in 0..MAX_GATHER_ROUNDS {
            tokio::task::yield_now().await;
            let now = self.lock_queue().records.len();
            if std::mem::replace(&mut count, now) == now {
                return;
            }
        }
    }

    /// Wakes the calls whose records are written. Returns whether there are more records to write.
    fn release_waiters(&self) -> bool {
        let mut queue = self.lock_queue();
        let released = queue.waiters.partition_point(|(number, _)| *number <= queue.done);
        queue.waiters.drain(..released);
        queue.done < queue.count
    }

    fn set_slow(&self, is_slow: bool) {
        if !self.metrics.journal_up.set(Problem::Slow, is_slow) {
            return;
        }
        let mut queue = self.lock_queue();
        queue.is_slow = is_slow;
        queue.is_skipping_waits = is_slow && self.settings.when_full == WhenFull::Drop;
        if queue.is_skipping_waits {
            queue.waiters.clear();
        }
        drop(queue);
        if is_slow {
            tracing::error!("the journal's disk is slow; records wait in memory");
        }
    }

    /// Writes all that is queued, so that it outlives this process. Blocks.
    pub fn flush(&self) {
        let mut segment = self.segment.lock().unwrap_or_else(PoisonError::into_inner);
        let (records, count) = {
            let mut queue = self.lock_queue();
            queue.bytes = 0;
            (std::mem::take(&mut queue.records), queue.count)
        };
        if let Some(first) = records.first() {
            let result = self.check_cap().and_then(|()| {
                self.write(&mut segment, &records).or_else(|cause| {
                    if self.release_reserve(&cause) { self.write(&mut segment, &records) } else { Err(cause) }
                })
            });
            records
                .iter()
                .filter(|record| record.is_marked_open)
                .for_each(|record| self.open.remove(record.id));
            if result.is_err() {
                self.metrics.records_dropped.inc_by(records.len() as u64);
                self.memory_texts.forget(records.iter().map(|record| record.id));
            }
            match (self.metrics.journal_up.set(Problem::Write, result.is_err()), result) {
                (true, Ok(())) => tracing::info!("the journal can be written again"),
                (true, Err(cause)) => {
                    tracing::error!(%cause, call = %first.id, "cannot write the journal; calls go unrecorded until it can be")
                }
                (false, _) => {}
            }
            self.appended.notify_one();
        }
        self.lock_queue().done = count;
    }

    /// For when no more calls will come. Blocks.
    pub(in crate::record) fn flush_and_seal(&self) {
        self.flush();
        let mut segment = self.segment.lock().unwrap_or_else(PoisonError::into_inner);
        if segment.is_some() {
            self.seal(&mut segment);
        }
    }

    fn lock_queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
