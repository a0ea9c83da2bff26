//! A run's spending cap.

use crate::util::error::{Error, Result};

/// The next call starts only if the remaining budget covers the most expensive call so far.
pub struct CostCap {
    /// None if there is no cap.
    remaining: Option<i64>,
    highest_cost: Option<i64>,
    /// The most that one call is feared to cost.
    worst_cost: Option<i64>,
}

impl CostCap {
    pub fn new(remaining: Option<i64>, highest_cost: Option<i64>) -> Self {
        Self { remaining, highest_cost, worst_cost: None }
    }

    /// Refuses a cap that could not hold, or that would allow nothing.
    pub fn check(cap: Option<i64>, estimated_cost: Option<i64>, first_cost: i64) -> Result<()> {
        match (cap, estimated_cost) {
            (Some(_), None) => Err(Error::bad_request(
                "price_unknown",
                "A model that these calls would go to has no price, so a cap could not hold. Give it one under [prices], or leave the cap out.",
            )),
            (Some(cap), _) if first_cost > cap => {
                Err(Error::invalid("The cap is less than the first call is likely to cost."))
            }
            _ => Ok(()),
        }
    }

    pub fn is_set(&self) -> bool {
        self.remaining.is_some()
    }

    /// Near the cap, calls run one at a time, so that only one call can exceed it.
    pub fn concurrency(&self, wanted: usize) -> usize {
        let is_far =
            |left: i64| self.worst_cost.is_some_and(|cost| cost.saturating_mul(wanted as i64) <= left);
        if self.remaining.is_none_or(is_far) { wanted } else { 1 }
    }

    pub fn reserve(&mut self, likely_cost: i64) -> Option<i64> {
        let amount = likely_cost.max(self.highest_cost.unwrap_or(0));
        if let Some(left) = &mut self.remaining {
            *left = Some(*left - amount).filter(|left| *left >= 0)?;
        }
        Some(amount)
    }

    /// A call that cost nothing, such as a refused one, says nothing about what the next will cost.
    pub fn record_cost(&mut self, reserved: i64, cost: Option<i64>, worst_cost: Option<i64>) {
        self.remaining = self.remaining.map(|left| left + reserved - cost.unwrap_or(0));
        self.highest_cost = self.highest_cost.max(cost);
        self.worst_cost = self.worst_cost.max(worst_cost.filter(|cost| *cost > 0));
    }
}
