//! Compares this machine's clock with those of the servers that the other checks have reached.

use super::finding::{Check, Finding};

const CLOCK: Check<'_> = Check("clock");
/// Receivers refuse a webhook whose signature is older than this.
const MAX_OFFSET_MS: i64 = 300_000;

#[derive(Default)]
pub struct Clocks(Vec<ClockOffset>);

struct ClockOffset {
    server: String,
    offset_ms: i64,
    tolerance_ms: i64,
}

impl Clocks {
    /// The offset is how far this machine is ahead of the server.
    pub fn add(&mut self, server: &str, offset_ms: Option<i64>, tolerance_ms: i64) {
        self.0.extend(offset_ms.map(|offset_ms| ClockOffset {
            server: server.to_owned(),
            offset_ms,
            tolerance_ms,
        }));
    }

    pub fn check(self) -> Vec<Finding> {
        let findings = Vec::from_iter(self.0.iter().filter_map(ClockOffset::fault));
        let servers = Vec::from_iter(self.0.iter().map(|offset| &*offset.server)).join(", ");
        match (self.0.is_empty(), findings.is_empty()) {
            (true, _) => vec![CLOCK.skipped("No server reported its time, so the clock was not checked.")],
            (_, true) => vec![CLOCK.ok(format!("The clock agrees with {servers}."))],
            _ => findings,
        }
    }
}

impl ClockOffset {
    fn fault(&self) -> Option<Finding> {
        let (offset, direction) =
            (self.offset_ms.abs(), if self.offset_ms > 0 { "ahead of" } else { "behind" });
        let message =
            format!("This machine is {:.0} seconds {direction} {}.", offset as f64 / 1000.0, self.server);
        let fix = "Turn on time synchronization on both machines, as with `timedatectl set-ntp true`. Budgets, retention, \
                   sign-ins and webhook signatures depend on the time.";
        match offset {
            _ if offset <= self.tolerance_ms => None,
            ..=MAX_OFFSET_MS => Some(CLOCK.warning(message, fix)),
            _ => Some(CLOCK.error(message, fix)),
        }
    }
}
