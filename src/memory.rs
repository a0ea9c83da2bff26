//! The bytes that all requests in flight may hold between them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use http::StatusCode;

use crate::error::{Error, Result};
use crate::text::byte_size;

/// Requests up to this size may use the last eighth, so that large ones cannot shut them out.
const SMALL: usize = 256 << 10;

pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

/// One request's part of it, which is given back when this is dropped.
pub struct Share {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    pub fn share(self: &Arc<Self>) -> Share {
        Share { budget: self.clone(), bytes: 0 }
    }

    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }
}

impl Share {
    /// For what can still be refused.
    pub fn grow(&mut self, more: usize) -> Result<()> {
        let (wanted, whole) = (self.bytes.saturating_add(more), self.budget.limit);
        let limit = if wanted <= SMALL { whole } else { whole - whole / 8 };
        if wanted > limit {
            let message = format!(
                "The request needs more memory than {} allows (limits.in_flight_bytes).",
                byte_size(whole)
            );
            return Err(Error::too_large("request_too_large", message));
        }
        let fits = |used: usize| Some(used + more).filter(|total| *total <= limit);
        if self.budget.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, fits).is_err() {
            let message = "The requests in flight hold all the memory that they may (limits.in_flight_bytes). Try again shortly.";
            return Err(Error::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", message));
        }
        self.bytes = wanted;
        Ok(())
    }

    /// For what is held already. It may pass the limit, and then it is new requests that are refused.
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            // Adding the wrapped difference also subtracts.
            self.budget.used.fetch_add(bytes.wrapping_sub(self.bytes), Ordering::Relaxed);
            self.bytes = bytes;
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}
