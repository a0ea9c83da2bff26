//! A target of an alias that keeps failing goes to the back of the line for a while.

use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use crate::time::Time;

const FAILURES_IN_A_ROW: u32 = 3;

#[derive(Default)]
pub struct Health {
    failures: AtomicU32,
    cool_until: AtomicI64,
}

impl Health {
    pub fn is_cooling(&self) -> bool {
        self.failures.load(Relaxed) >= FAILURES_IN_A_ROW && Time::now().0 < self.cool_until.load(Relaxed)
    }

    /// Says whether this starts a cool-down. After one, a single failure starts the next.
    pub fn note(&self, has_failed: bool, cool_down: Duration) -> bool {
        if !has_failed {
            self.failures.store(0, Relaxed);
            return false;
        }
        let was_cooling = self.is_cooling();
        let failures = self.failures.fetch_add(1, Relaxed).saturating_add(1);
        let starts = failures >= FAILURES_IN_A_ROW && !was_cooling;
        if starts {
            self.cool_until.store(Time::now().plus(cool_down).0, Relaxed);
        }
        starts
    }
}
