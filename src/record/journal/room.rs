//! Whether the journal can take more, and what happens when it cannot.

use std::io::{self, Write};
use std::sync::atomic::Ordering;

use http::StatusCode;

use super::Journal;
use crate::config::WhenFull;
use crate::error::{Error, Result};
use crate::files;

const RESERVE_FILE: &str = "reserve";
/// Disk that is given up when the rest is full, for the calls that were let in before that was known.
const RESERVE_BYTES: usize = 4 << 20;

impl Journal {
    /// Refuses a new call that could not be recorded, where the config says to.
    pub fn admit(&self) -> Result<()> {
        if self.settings.when_full == WhenFull::Drop
            || !(self.is_at_cap() || self.lacks_disk.load(Ordering::Relaxed))
        {
            return Ok(());
        }
        let message = "Promptgate cannot record calls just now, and is set to refuse them then (journal.when_full). \
                       Its log has the cause.";
        Err(Error::new(StatusCode::SERVICE_UNAVAILABLE, "journal_full", message))
    }

    /// A call that `admit` has let in is recorded whatever the cap says.
    pub(super) fn check_cap(&self) -> io::Result<()> {
        if self.settings.when_full == WhenFull::Drop && self.is_at_cap() {
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, "it has reached journal.max_bytes"));
        }
        Ok(())
    }

    pub(in crate::record) fn is_at_cap(&self) -> bool {
        self.metrics.journal_pending_bytes.get().max(0).unsigned_abs() >= self.settings.max_bytes
    }

    /// For a write that has failed. Says whether it is worth another try.
    pub(super) fn give_up_reserve(&self, cause: &io::Error) -> bool {
        if self.settings.when_full == WhenFull::Drop {
            return false;
        }
        if !self.lacks_disk.swap(true, Ordering::Relaxed) {
            tracing::error!(%cause, "cannot write the journal; calls are refused until it can be");
        }
        std::fs::remove_file(self.dir.join(RESERVE_FILE)).is_ok()
    }

    /// Having the reserve again is the proof that there is room. It blocks.
    pub(super) fn renew_reserve(&self) {
        let path = self.dir.join(RESERVE_FILE);
        if self.settings.when_full == WhenFull::Drop
            || path.exists() && !self.lacks_disk.load(Ordering::Relaxed)
        {
            return;
        }
        let write = || {
            // Some file systems would pack zeros into nothing.
            let mut block = vec![0; 64 << 10];
            getrandom::fill(&mut block).map_err(|error| io::Error::other(error.to_string()))?;
            let mut file = files::private().write(true).create(true).truncate(true).open(&path)?;
            // Twice the size, so that there is room left beside it.
            (0..2 * RESERVE_BYTES / block.len()).try_for_each(|_| file.write_all(&block))?;
            file.set_len(RESERVE_BYTES as u64)
        };
        match write() {
            Ok(()) if self.lacks_disk.swap(false, Ordering::Relaxed) => {
                tracing::info!("the journal can be written again")
            }
            Ok(()) => {}
            Err(cause) => _ = self.give_up_reserve(&cause),
        }
    }
}
