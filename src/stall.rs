//! Notices a peer that has kept us waiting too long.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

/// A timer that costs nothing until something has to wait.
pub struct Stall {
    patience: Duration,
    waiting_since: Option<Instant>,
    sleep: Option<Pin<Box<Sleep>>>,
}

impl Stall {
    pub fn new(patience: Duration) -> Self {
        Self { patience, waiting_since: None, sleep: None }
    }

    /// The peer has made progress.
    pub fn reset(&mut self) {
        self.waiting_since = None;
    }

    /// When patience runs out. The wait counts from the first call since the last progress.
    pub fn deadline(&mut self) -> Instant {
        *self.waiting_since.get_or_insert_with(Instant::now) + self.patience
    }

    pub fn poll_expired(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let deadline = self.deadline();
        self.poll_until(deadline, context)
    }

    /// For something that falls due before the deadline.
    pub fn poll_until(&mut self, time: Instant, context: &mut Context<'_>) -> Poll<()> {
        let sleep = self.sleep.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(time)));
        if sleep.deadline() != time {
            sleep.as_mut().reset(time);
        }
        sleep.as_mut().poll(context)
    }
}
