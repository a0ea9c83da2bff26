//! The admin key: from the environment, or made once and kept in the data directory.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};

use super::KEY_PREFIX;
use crate::config::env_value;
use crate::files;

pub const ENV: &str = "PROMPTGATE_ADMIN_KEY";

pub struct AdminKey {
    pub secret: String,
    /// None where it came from the environment.
    pub file: Option<PathBuf>,
}

pub fn find(data_dir: &Path) -> anyhow::Result<Option<AdminKey>> {
    if let Some(secret) = env_value(ENV) {
        return Ok(Some(AdminKey { secret, file: None }));
    }
    let file = path(data_dir);
    let secret = match files::read_text(&file) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        text => text
            .with_context(|| format!("cannot read the admin key in {}", file.display()))?
            .trim()
            .to_owned(),
    };
    ensure!(!secret.is_empty(), "{} is empty; delete it to have a new admin key made", file.display());
    Ok(Some(AdminKey { secret, file: Some(file) }))
}

pub fn find_or_create(data_dir: &Path) -> anyhow::Result<AdminKey> {
    if let Some(key) = find(data_dir)? {
        return Ok(key);
    }
    let mut random = [0; 24];
    getrandom::fill(&mut random).map_err(|error| anyhow!("cannot make an admin key: {error}"))?;
    let (secret, file) = (format!("{KEY_PREFIX}{}", hex::encode(random)), path(data_dir));
    // By way of another name, so that a crash cannot leave half a key.
    let draft = file.with_extension("new");
    let write = || {
        let mut out = files::private().write(true).create(true).truncate(true).open(&draft)?;
        writeln!(out, "{secret}")?;
        out.sync_all()?;
        std::fs::rename(&draft, &file)?;
        files::sync_dir(data_dir)
    };
    write().with_context(|| format!("cannot write the admin key to {}", file.display()))?;
    Ok(AdminKey { secret, file: Some(file) })
}

fn path(data_dir: &Path) -> PathBuf {
    data_dir.join("admin.key")
}
