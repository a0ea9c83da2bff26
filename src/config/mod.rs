//! Settings. Flags override the environment, which overrides the file.

mod clickhouse;
mod database;
mod env;
mod file;
mod flags;
mod load;
mod presets;
mod providers;
#[cfg(test)]
mod reference;
mod settings;
mod sso;
mod tables;
mod values;

pub use clickhouse::ClickHouseUrl;
pub use database::DatabaseUrl;
pub use env::env_value;
pub use flags::{Flags, Location};
pub use load::UPSTREAM_KEY_ENV;
pub use presets::{Endpoint, Preset, PresetInfo, ProviderKind};
pub use providers::{Alias, ProviderConfig};
pub use settings::Config;
pub use sso::SsoSettings;
pub use tables::{
    CacheSettings, JournalSettings, Price, RecordSettings, RetrySettings, SizeLimits, Timeouts,
};
pub use values::{BaseUrl, LogFormat, Origin, PublicUrl, WhenFull};
