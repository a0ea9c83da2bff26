//! The flags, and their environment variables.

use std::path::PathBuf;

use super::values::LogFormat;

/// Where the settings are. Every command that needs the data directory takes these.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct Location {
    /// A TOML config file
    #[arg(long, env = "PROMPTGATE_CONFIG", value_name = "FILE", global = true)]
    pub config: Option<PathBuf>,
    /// Where the database, the journal and the admin key are kept [default: the platform's data directory]
    #[arg(long, env = "PROMPTGATE_DATA_DIR", value_name = "DIR", global = true)]
    pub data_dir: Option<PathBuf>,
}

#[derive(Debug, Clone, Default, clap::Args)]
pub struct Flags {
    #[command(flatten)]
    pub location: Location,
    /// The address to listen on [default: 127.0.0.1:4400]
    #[arg(long, env = "PROMPTGATE_LISTEN", value_name = "ADDR")]
    pub listen: Option<String>,
    /// Where people reach the gateway, such as https://tools.example.com/llm, if a proxy is in front
    #[arg(long, env = "PROMPTGATE_PUBLIC_URL", value_name = "URL")]
    pub public_url: Option<String>,
    /// The database, as sqlite:PATH or postgres://USER@HOST/DATABASE [default: promptgate.db in the data directory]
    #[arg(long, env = "PROMPTGATE_DATABASE_URL", value_name = "URL", hide_env_values = true)]
    pub database_url: Option<String>,
    /// Keep calls, bodies, scores and their totals in ClickHouse, such as http://USER@HOST:8123/DATABASE
    #[arg(long, env = "PROMPTGATE_CLICKHOUSE_URL", value_name = "URL", hide_env_values = true)]
    pub clickhouse_url: Option<String>,
    /// Send every call to this server, such as http://127.0.0.1:11434/v1
    #[arg(long, env = "PROMPTGATE_UPSTREAM", value_name = "URL", hide_env_values = true)]
    pub upstream: Option<String>,
    /// PEM certificates to trust for providers, beside the system's
    #[arg(long, env = "PROMPTGATE_EXTRA_CA_FILE", value_name = "FILE")]
    pub extra_ca_file: Option<PathBuf>,
    /// A PEM certificate chain, to serve HTTPS
    #[arg(long, env = "PROMPTGATE_TLS_CERT_FILE", value_name = "FILE")]
    pub tls_cert_file: Option<PathBuf>,
    /// That certificate's PEM private key
    #[arg(long, env = "PROMPTGATE_TLS_KEY_FILE", value_name = "FILE")]
    pub tls_key_file: Option<PathBuf>,
    /// Send a span for each call to this OTLP/HTTP collector, such as http://127.0.0.1:4318
    #[arg(long, env = "PROMPTGATE_OTLP_ENDPOINT", value_name = "URL", hide_env_values = true)]
    pub otlp_endpoint: Option<String>,
    /// How logs are written to standard error [default: text]
    #[arg(long, env = "PROMPTGATE_LOG_FORMAT", value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
    /// error, warn, info, or debug for a line about every call [default: info]
    #[arg(long, env = "PROMPTGATE_LOG_LEVEL", value_name = "LEVEL")]
    pub log_level: Option<String>,
}
