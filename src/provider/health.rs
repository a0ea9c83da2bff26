//! An alias's target that keeps failing is tried last for a while.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32};
use std::time::Duration;

use crate::util::time::Time;

const FAILURES_IN_A_ROW: u32 = 3;

#[derive(Default)]
pub struct Health {
    failures: AtomicU32,
    cool_until: AtomicI64,
}

impl Health {
    pub fn is_cooling(&self) -> bool {
        self.cooling_until().is_some()
    }

    pub fn cooling_until(&self) -> Option<Time> {
        let until = Time(self.cool_until.load(Relaxed));
        (self.failures.load(Relaxed) >= FAILURES_IN_A_ROW && Time::now() < until).then_some(until)
    }

    /// Returns whether this result starts a cool-down. After a cool-down, one more failure starts the next.
    pub fn record_result(&self, has_failed: bool, cool_down: Duration) -> bool {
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
