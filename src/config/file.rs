//! Reads the config file, and explains what is wrong with it.

use std::path::Path;

use anyhow::{Context, anyhow};

use super::{Config, sqlite_path};
use crate::text::nearest;

pub fn read(path: &Path) -> anyhow::Result<Config> {
    let text = crate::files::read_text(path)
        .with_context(|| format!("cannot read the config file {}", path.display()))?;
    let mut config: Config = toml::from_str(&text).map_err(|error: toml::de::Error| {
        // The parser's own report quotes the line, which may hold a key that was put there by mistake.
        let line = 1 + text
            .bytes()
            .take(error.span().map_or(0, |span| span.start))
            .filter(|byte| *byte == b'\n')
            .count();
        anyhow!("{}, line {line}: {}", path.display(), explain(error.message()))
    })?;
    let folder = path.parent().unwrap_or(Path::new(""));
    for setting in [&mut config.data_dir, &mut config.extra_ca_file].into_iter().flatten() {
        *setting = folder.join(&setting);
    }
    if let Some(database) =
        config.database_url.as_deref().and_then(sqlite_path).filter(|path| !["", ":memory:"].contains(path))
    {
        config.database_url = Some(format!("sqlite://{}", folder.join(database).display()));
    }
    Ok(config)
}

fn explain(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown field")
        && let Some(key) = names.next()
        && let Some((valid, _)) = nearest(key, names.clone())
    {
        return format!(
            "unknown key `{key}`; did you mean `{valid}`? The keys here are: {}",
            names.collect::<Vec<_>>().join(", ")
        );
    }
    match message.strip_prefix("invalid type: string \"").and_then(|rest| rest.rsplit_once("\", expected ")) {
        Some((_, expected)) if expected.starts_with("struct ") || expected == "a map" => {
            "expected a table, not text".to_owned()
        }
        Some((_, expected)) if expected.starts_with('u') => {
            "expected a whole number, not text in quotes".to_owned()
        }
        Some((_, "f64")) => "expected a number, not text in quotes".to_owned(),
        Some((_, expected)) => format!("expected {expected}, not text in quotes"),
        None => message.to_owned(),
    }
}
