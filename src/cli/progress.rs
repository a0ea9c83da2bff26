//! Follows a replay or an experiment until it ends.

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use http::Method;
use serde::de::DeserializeOwned;

use super::client::{ApiClient, UrlPath};
use super::failure::Failure;
use super::parsed::Parsed;
use crate::domain::call::RunStatus;

const POLL_PERIOD: Duration = Duration::from_millis(200);
/// An experiment goes on after its gateway restarts, so the command waits for that.
const MAX_OUTAGE: Duration = Duration::from_secs(60);
const BAR_WIDTH: u64 = 30;

/// `progress` gives the status, the calls that are done, and all calls. Ctrl-C cancels the run.
pub fn follow<T: DeserializeOwned>(
    client: &ApiClient,
    [kind, id]: [&str; 2],
    progress: fn(&T) -> (RunStatus, u64, u64),
) -> anyhow::Result<Parsed<T>> {
    let (mut interrupts, is_terminal) = (client.interrupts()?, std::io::stderr().is_terminal());
    let (mut shown_tenth, mut answered_at) = (None, Instant::now());
    loop {
        match client.get::<T>(UrlPath::to(&[kind, id])) {
            Err(error) if Failure::is_outage(&error) && answered_at.elapsed() < MAX_OUTAGE => {}
            reply => {
                let run = reply?;
                let (status, done, all) = progress(&run);
                let (is_last, text) = (status != RunStatus::Running, format!("{done} of {all} calls"));
                let share = |steps: u64| (done * steps).checked_div(all).unwrap_or(0).min(steps);
                if is_terminal {
                    let [full, empty] =
                        [share(BAR_WIDTH), BAR_WIDTH - share(BAR_WIDTH)].map(|width| width as usize);
                    let end = if is_last { "\n" } else { "" };
                    write!(std::io::stderr(), "\r{}{} {text}{end}", "█".repeat(full), "░".repeat(empty))?;
                } else if shown_tenth.replace(share(10)) != shown_tenth || is_last {
                    client.out.note(&text);
                }
                if is_last {
                    return Ok(run);
                }
                answered_at = Instant::now();
            }
        }
        if client.is_interrupted_within(&mut interrupts, POLL_PERIOD) {
            client.execute(Method::POST, UrlPath::to(&[kind, id, "cancel"]), &())?;
        }
    }
}
