//! The config file's tables, and their defaults.

use serde::Deserialize;

use super::values::{Rate, Seconds, WhenFull};
use crate::util::time::Time;

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Price {
    /// A million input tokens. Without it, the model needs `characters`, `audio_hour` or `image`.
    pub input: Option<Rate>,
    /// A million output tokens, reasoning included. Without it, only calls that generate nothing have a cost.
    pub output: Option<Rate>,
    /// A million tokens read from the prompt cache. [default: `input`]
    pub cached_input: Option<Rate>,
    /// A million tokens written to the prompt cache. [default: `input`]
    pub cache_write: Option<Rate>,
    /// A million tokens written to a cache that lasts an hour. [default: `cache_write`]
    pub cache_write_1h: Option<Rate>,
    /// A million tokens written to a cache that lasts 12 hours. [default: `cache_write_1h`]
    pub cache_write_12h: Option<Rate>,
    /// A million input tokens of audio. [default: `input`]
    pub audio_input: Option<Rate>,
    /// A million output tokens of audio. [default: `output`]
    pub audio_output: Option<Rate>,
    /// A million input tokens of images. [default: `input`]
    pub image_input: Option<Rate>,
    /// A million output tokens of images. [default: `output`]
    pub image_output: Option<Rate>,
    /// A million characters turned into speech.
    pub characters: Option<Rate>,
    /// An hour of transcribed audio.
    pub audio_hour: Option<Rate>,
    /// One generated image.
    pub image: Option<Rate>,
    /// One search. [default: The list's price]
    pub web_search: Option<Rate>,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RecordSettings {
    /// Keeps requests and replies.
    pub bodies: bool,
    /// How much of each body is kept, up to 64 MiB. A request that was cut cannot be replayed or added to a dataset.
    pub body_bytes: usize,
    /// Keeps [the text of unregistered prompts](../concepts/discovery.md#what-is-kept).
    pub discovery_text: bool,
    /// For bodies and discovery's texts. 0 is for ever.
    pub retention_days: u32,
    /// For the calls themselves. 0 is for ever.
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
    /// Of one request, after decompression.
    pub request_bytes: usize,
    /// Of [all requests at once](operations.md#sizing).
    pub in_flight_bytes: usize,
    /// For the routes that are passed on as they arrive.
    pub upload_bytes: usize,
    /// Of a version's content, and of its config. Each may be nested 100 levels deep.
    pub version_bytes: usize,
    /// In one request. Nested and escaped ones count, and so does each item of a Completions batch that gets a named
    /// prompt.
    pub references: usize,
    /// Of text that prompts add to one request.
    pub expanded_bytes: usize,
    /// For the [Jinja](templates.md#missing-variables-and-errors) of one request. A step takes one, and so do 64 bytes.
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
    /// For the name lookup, TCP and TLS together.
    pub connect_seconds: Seconds,
    /// From sending a request to its reply's headers.
    pub header_seconds: Seconds,
    /// The longest silence within a reply.
    pub idle_seconds: Seconds,
    /// Between comments on a quiet stream.
    pub heartbeat_seconds: Seconds,
    /// For a client to send its next headers or more of its body, or to read more of its reply.
    pub client_seconds: Seconds,
    /// For open calls after SIGTERM.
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
    /// How much may wait for the database.
    pub max_bytes: u64,
    /// [What happens](../concepts/guarantees.md#when-there-is-no-room) at that size or on a full disk: `drop` or
    /// `refuse`.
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
    /// For one call. With 1, only an alias's other targets are tried.
    pub attempts: usize,
    /// The most that one call waits between its attempts, in all.
    pub max_wait_seconds: Seconds,
    /// How long a failing target of an alias is tried last.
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
    /// Its size, on each replica.
    pub max_bytes: usize,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self { max_bytes: 64 << 20 }
    }
}
