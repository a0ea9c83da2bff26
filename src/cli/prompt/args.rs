//! Arguments that several commands share.

use std::path::Path;

use anyhow::Context;

use crate::admin::api::views::VersionNumber;
use crate::cli::client::UrlPath;
use crate::domain::prompt::{Label, Selector};
use crate::util::{encoding, files};

#[derive(clap::Args)]
pub struct PromptArg {
    /// The prompt's name or UUID
    pub name: String,
}

impl PromptArg {
    pub fn route(&self, rest: &[&str]) -> UrlPath {
        UrlPath::to(&[&["prompts", &self.name], rest].concat())
    }
}

#[derive(clap::Args)]
pub struct Force {
    /// Go ahead even if references break
    #[arg(long)]
    pub force: bool,
}

#[derive(clap::Args)]
pub struct Selection {
    /// The version with this label
    #[arg(long, short, conflicts_with = "version")]
    pub label: Option<String>,
    /// This version
    #[arg(long, short)]
    pub version: Option<String>,
}

/// Reads a file, or standard input for `-`. A byte-order mark selects the encoding.
pub fn read_input(path: &Path) -> anyhow::Result<String> {
    if path != Path::new("-") {
        return files::read_text(path).with_context(|| format!("cannot read {}", path.display()));
    }
    files::read_stdin().and_then(|bytes| encoding::decode_text(&bytes)).context("cannot read standard input")
}

pub fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) =
        text.split_once('=').filter(|(key, _)| !key.is_empty()).ok_or("expected a name, = and a value")?;
    Ok((key.to_owned(), value.to_owned()))
}

/// Reads an argument that is either a version's number or a label.
pub fn version_or_label(text: &str) -> anyhow::Result<(Option<VersionNumber>, Option<Label>)> {
    Ok(match Selector::parse(text)? {
        Selector::Version(number) => (Some(VersionNumber(number)), None),
        _ => (None, Some(Label::parse(text)?)),
    })
}
