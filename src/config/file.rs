//! Reads the config file, and explains what is wrong with it.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};

use super::Config;
use super::database::sqlite_path;
use crate::util::text::nearest;

pub fn read(path: &Path) -> anyhow::Result<Config> {
    let text = crate::util::files::read_text(path)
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
    let Config { data_dir, extra_ca_file, tls_cert_file, tls_key_file, price_file, .. } = &mut config;
    for setting in [data_dir, extra_ca_file, tls_cert_file, tls_key_file, price_file].into_iter().flatten() {
        *setting = resolve_path(setting, folder);
    }
    if let Some(database) =
        config.database_url.as_deref().and_then(sqlite_path).filter(|path| !["", ":memory:"].contains(path))
    {
        config.database_url =
            Some(format!("sqlite://{}", resolve_path(Path::new(database), folder).display()));
    }
    Ok(config)
}

/// Makes a path relative to the config file's folder, and expands `~`.
fn resolve_path(path: &Path, folder: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => folder.join(path),
    }
}

/// The key that serde did not know, and those that it expected.
fn unknown_key(message: &str) -> Option<(&str, Vec<&str>)> {
    let mut names = message.strip_prefix("unknown field")?.split('`').skip(1).step_by(2);
    Some((names.next()?, names.collect()))
}

/// The table in which a misplaced key belongs.
fn table_of(key: &str) -> Option<String> {
    let is_known_under = |table: &&str| {
        let error = toml::from_str::<Config>(&format!("{table}\n'?' = 0")).err();
        error.is_some_and(|error| unknown_key(error.message()).is_some_and(|(_, valid)| valid.contains(&key)))
    };
    let tables = [
        "",
        "[record]",
        "[journal]",
        "[retry]",
        "[cache]",
        "[limits]",
        "[timeouts]",
        "[sso]",
        "[providers.NAME]",
        "[models.NAME]",
        "[prices.MODEL]",
    ];
    tables.into_iter().find(is_known_under).map(|table| {
        if table.is_empty() { "above the first [table]".to_owned() } else { format!("under {table}") }
    })
}

fn explain(message: &str) -> String {
    if let Some((key, valid)) = unknown_key(message) {
        let advice = match table_of(key) {
            Some(home) => format!("it belongs {home}."),
            None if key.starts_with(|first: char| first.is_ascii_digit()) => {
                r#"a name with a dot needs quotes, as in [prices."gpt-4.1"]."#.to_owned()
            }
            None if key == "admin_key" => "the admin key is set with PROMPTGATE_ADMIN_KEY.".to_owned(),
            None => format!(
                "did you mean `{}`?",
                nearest(key, valid.iter().copied()).map_or("", |(nearest, _)| nearest)
            ),
        };
        return format!("unknown key `{key}`; {advice} The keys here are: {}", valid.join(", "));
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
        None if message.contains("unicode value") || message.contains("escape") => {
            format!("{message}; put a path with backslashes in 'single quotes'")
        }
        None => message.to_owned(),
    }
}
