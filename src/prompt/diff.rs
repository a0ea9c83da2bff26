//! How two texts differ, line by line.

use std::time::{Duration, Instant};

use similar::TextDiff;

/// One serves one request. When its time is up, diffs are still right but no longer the shortest.
pub struct Differ {
    deadline: Instant,
}

impl Default for Differ {
    fn default() -> Self {
        Self { deadline: Instant::now() + Duration::from_secs(1) }
    }
}

impl Differ {
    /// Empty where they are the same.
    pub fn unified(&self, old: &str, new: &str) -> String {
        // Most prompts end with no line break. Adding one to both keeps that from being remarked on.
        let (old, new) = (format!("{old}\n"), format!("{new}\n"));
        TextDiff::configure().deadline(self.deadline).diff_lines(&old, &new).unified_diff().to_string()
    }
}
