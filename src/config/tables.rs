//! The config file's tables, and their defaults.

use serde::Deserialize;

use super::values::{Rate, Seconds, WhenFull};
use crate::util::time::Time;

/// In US dollars. The prices of tokens and characters are for a million.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Price {
    pub input: Option<Rate>,
    pub output: Option<Rate>,
    pub cached_input: Option<Rate>,
    pub cache_write: Option<Rate>,
    pub cache_write_1h: Option<Rate>,
    pub cache_write_12h: Option<Rate>,
    pub audio_input: Option<Rate>,
    pub audio_output: Option<Rate>,
    pub image_input: Option<Rate>,
    pub image_output: Option<Rate>,
    pub characters: Option<Rate>,
    pub audio_hour: Option<Rate>,
    pub image: Option<Rate>,
    pub web_search: Option<Rate>,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RecordSettings {
    pub bodies: bool,
    pub body_bytes: usize,
    pub discovery_text: bool,
    pub retention_days: u32,
    pub call_retention_days: u32,
}

impl RecordSettings {
    /// Calls older than this are deleted. None if they are kept forever.
    pub fn call_cutoff(self, now: Time) -> Option<Time> {
        (self.call_retention_days > 0).then(|| now.plus_days(-i64::from(self.call_retention_days)))
    }

    /// Bodies and discovery's texts older than this are deleted.
    pub fn text_cutoff(self, now: Time) -> Option<Time> {
        (self.retention_days > 0)
            .then(|| now.plus_days(-i64::from(self.retention_days)))
            .max(self.call_cutoff(now))
    }
}

impl Default for RecordSettings {
    fn default() -> Self {
        Self {
            bodies: true,
            body_bytes: 8 << 20,
            discovery_text: true,
            retention_days: 30,
            call_retention_days: 400,
        }
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SizeLimits {
    pub request_bytes: usize,
    pub in_flight_bytes: usize,
    pub upload_bytes: usize,
    pub version_bytes: usize,
    pub references: usize,
    pub expanded_bytes: usize,
    pub template_fuel: u64,
}

impl Default for SizeLimits {
    fn default() -> Self {
        Self {
            request_bytes: 64 << 20,
            in_flight_bytes: 512 << 20,
            upload_bytes: 1 << 30,
            version_bytes: 1 << 20,
            references: 1000,
            expanded_bytes: 8 << 20,
            template_fuel: 1_000_000,
        }
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    pub connect_seconds: Seconds,
    pub header_seconds: Seconds,
    pub idle_seconds: Seconds,
    pub heartbeat_seconds: Seconds,
    pub client_seconds: Seconds,
    pub shutdown_seconds: Seconds,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            connect_seconds: Seconds::whole(10),
            // A model may think for ten minutes before its first byte, or between two events.
            header_seconds: Seconds::whole(900),
            idle_seconds: Seconds::whole(900),
            heartbeat_seconds: Seconds::whole(15),
            // Longer than a load balancer's usual 60 seconds, so that the load balancer closes an idle connection
            // first.
            client_seconds: Seconds::whole(75),
            shutdown_seconds: Seconds::whole(900),
        }
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct JournalSettings {
    pub max_bytes: u64,
    pub when_full: WhenFull,
}

impl Default for JournalSettings {
    fn default() -> Self {
        Self { max_bytes: 4 << 30, when_full: WhenFull::Drop }
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RetrySettings {
    pub attempts: usize,
    pub max_wait_seconds: Seconds,
    pub cool_down_seconds: Seconds,
}

impl Default for RetrySettings {
    fn default() -> Self {
        Self { attempts: 3, max_wait_seconds: Seconds::whole(5), cool_down_seconds: Seconds::whole(30) }
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CacheSettings {
    pub max_bytes: usize,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self { max_bytes: 64 << 20 }
    }
}
