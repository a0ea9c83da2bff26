//! The records that are waiting to be written, and the calls that are waiting for them.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::sync::oneshot;
use uuid::Uuid;

use crate::util::buffer::SplicedBuffer;

const MAX_QUEUED_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Queue {
    pub records: Vec<Queued>,
    pub bytes: usize,
    pub is_slow: bool,
    /// How many records have ever been queued, and how many of those have been written or dropped.
    pub count: u64,
    pub done: u64,
    /// Each waiter is released when `done` reaches its number.
    pub waiters: VecDeque<(u64, oneshot::Sender<()>)>,
    pub is_skipping_waits: bool,
}

pub(super) struct Queued {
    pub id: Uuid,
    pub entry: SplicedBuffer,
    pub is_marked_open: bool,
}

/// Is ready when a record will outlive the process, or when that is no longer worth waiting for.
#[derive(Default)]
pub struct Written(Option<oneshot::Receiver<()>>);

impl Future for Written {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if let Some(release) = &mut self.0 {
            let _ = ready!(Pin::new(release).poll(context));
            self.0 = None;
        }
        Poll::Ready(())
    }
}

impl Queue {
    /// While the disk keeps up, calls wait for their records, so the limit on their memory also bounds the queue.
    pub fn is_full(&self) -> bool {
        self.is_slow && self.bytes >= MAX_QUEUED_BYTES
    }

    pub fn wait(&mut self) -> Written {
        let (sender, receiver) = oneshot::channel();
        self.waiters.push_back((self.count, sender));
        Written(Some(receiver))
    }
}
