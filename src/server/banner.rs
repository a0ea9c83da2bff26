//! What a person sees when the gateway starts.

use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;

use crate::auth::admin_key::{self, AdminKey};
use crate::config::{Config, LogFormat};
use crate::provider::{Provider, Providers};

pub fn show(
    config: &Config,
    address: SocketAddr,
    [url, console_url]: [&str; 2],
    data_dir: &Path,
    admin_key: &AdminKey,
    providers: &Providers,
) {
    let data_dir = std::path::absolute(data_dir).unwrap_or_else(|_| data_dir.to_owned());
    let (key_location, key_command) =
        match admin_key.file.as_deref().and_then(Path::file_name).map(|name| data_dir.join(name)) {
            Some(file) => (
                file.display().to_string(),
                format!("$(cat '{}')", file.display().to_string().replace('\'', r"'\''")),
            ),
            None => (format!("the {} variable", admin_key::ENV), format!("${}", admin_key::ENV)),
        };
    if config.log_format == LogFormat::Json {
        let version = env!("CARGO_PKG_VERSION");
        tracing::info!(url, data_dir = %data_dir.display(), admin_key_in = key_location, version, "listening");
        return;
    }
    let describe = |provider: &Provider| {
        let default = if provider.name == providers.default { "default, " } else { "" };
        format!(
            "{} at {} ({default}{})",
            provider.name,
            provider.base_url,
            if provider.has_key() { "with its own key" } else { "with each caller's key" }
        )
    };
    let providers: Vec<_> = providers.all().map(describe).collect();
    let access = match (address.ip().to_canonical().is_loopback(), config.allow_anonymous) {
        (true, _) => "from this machine only; the proxy needs no key".to_owned(),
        (false, false) => format!("on {address}; every call needs a gateway key"),
        (false, true) => format!("on {address}; ANYONE who can reach it can use the proxy (allow_anonymous)"),
    };
    let recording = match (config.record.bodies, config.record.retention_days) {
        (false, _) => "every call, without request and reply bodies".to_owned(),
        (true, 0) => "every call, with request and reply bodies".to_owned(),
        (true, days) => format!("every call, with request and reply bodies for {days} days"),
    };
    let banner = format!(
        r#"Promptgate {version} is listening on {url}

  OpenAI base URL  {url}/v1
  Console          {console_url}{once}
  Access           {access}
  Admin key        in {key_location}
  Data             {data_dir}
  Database         {database}{clickhouse}
  Recording        {recording}
  Providers        {providers}

Try it in another terminal. The model "echo" needs no provider, and shows the expansion:

  AUTH="Authorization: Bearer {key_command}"
  curl {url}/api/v1/prompts -H "$AUTH" \
    -d '{{"name": "welcome", "content": "Greet {{{{user}}}} warmly.", "labels": ["production"]}}'
  curl {url}/v1/chat/completions -H "$AUTH" \
    -d '{{"model": "echo", "prompt_variables": {{"user": "Ada"}},
         "messages": [{{"role": "system", "content": "@@@prompt:welcome|production@@@"}}]}}'
  curl {url}/api/v1/calls -H "$AUTH"
"#,
        once = if console_url.contains('?') { " (signs in once, within the hour)" } else { "" },
        version = env!("CARGO_PKG_VERSION"),
        data_dir = data_dir.display(),
        database = config.database().map(|url| url.to_string()).unwrap_or_default(),
        clickhouse = config
            .clickhouse()
            .ok()
            .flatten()
            .map(|url| format!("\n  ClickHouse       {url}"))
            .unwrap_or_default(),
        providers = providers.join("\n                   "),
    );
    // Nobody may be reading, and that is no reason to stop.
    let _ = writeln!(std::io::stdout(), "{banner}");
}
