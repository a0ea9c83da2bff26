//! `prompt pull` and `prompt push`.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use http::Method;
use serde_json::json;

use super::args::Force;
use crate::admin::api::views::{Applied, Batch, BatchOutcome, PromptView, VersionView};
use crate::cli::client::{ApiClient, UrlPath, Yes, field};
use crate::cli::failure::Failure;
use crate::cli::folder::{EXTENSION, Folder};
use crate::cli::output::{Column, plain, table};
use crate::domain::prompt::Definition;

#[derive(clap::Args)]
pub struct Pull {
    /// The folder, which is made if need be
    dir: PathBuf,
    #[command(flatten)]
    yes: Yes,
}

impl Pull {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let definitions = client.list::<Definition>(UrlPath::to(&["prompt-batch"]), None)?;
        std::fs::create_dir_all(&self.dir).with_context(|| format!("cannot make {}", self.dir.display()))?;
        let mut folder = Folder::read(&self.dir)?;
        folder.require_all_read("fix or delete it, and pull again")?;
        let (mut writes, mut unpushed) = (Vec::new(), Vec::new());
        for definition in &definitions {
            match folder.files.remove(&definition.name) {
                Some((_, file)) if file.is_same_as(definition) => {}
                Some((path, file)) => {
                    if !is_stored(client, &file, definition)? {
                        unpushed.push(path.display().to_string());
                    }
                    writes.push((path, definition));
                }
                None => writes.push((folder.free_path(&definition.name), definition)),
            }
        }
        if !unpushed.is_empty() {
            let consequence = format!(
                "Edits that may never have been pushed will be overwritten in {}.",
                unpushed.join(", ")
            );
            client.out.confirm(self.yes.yes, &consequence)?;
        }
        for (path, definition) in &writes {
            let write = || {
                std::fs::create_dir_all(path.parent().unwrap_or(&self.dir))?;
                std::fs::write(path, definition.to_file())
            };
            write().with_context(|| format!("cannot write {}", path.display()))?;
        }
        let written: Vec<_> = writes.iter().map(|(path, _)| path.display().to_string()).collect();
        let strays: Vec<_> = folder.files.values().map(|(path, _)| path.display().to_string()).collect();
        let unchanged = definitions.len() - written.len();
        client.out.show(
            &json!({"written": written, "unchanged": unchanged, "not_in_gateway": strays}),
            || {
                let wrote = written.iter().map(|path| format!("Wrote {path}\n"));
                let left = strays
                    .iter()
                    .map(|path| format!("Left {path}, whose prompt the gateway does not have\n"));
                format!(
                    "{}{} written, {unchanged} unchanged.",
                    wrote.chain(left).collect::<String>(),
                    written.len()
                )
            },
        )
    }
}

/// Whether the gateway has all that the file says, so that overwriting it loses nothing.
fn is_stored(client: &ApiClient, file: &Definition, latest: &Definition) -> anyhow::Result<bool> {
    let prompt = client.get::<PromptView>(UrlPath::to(&["prompts", &file.name]))?;
    let has_label = |label: &str| prompt.labels.iter().any(|view| *view.label == *label);
    let matches_file = |version: &VersionView| {
        version.content.to_value() == file.content
            && version.config.to_map() == file.config
            && file.template_format.is_none_or(|format| format == version.template_format)
    };
    Ok((&file.description, &file.tags) == (&latest.description, &latest.tags)
        && file.labels.iter().all(|label| has_label(label))
        && prompt.versions.iter().flatten().any(matches_file))
}

#[derive(clap::Args)]
pub struct Push {
    /// The folder, whose .prompt files are read at any depth
    dir: PathBuf,
    /// Check everything and show what would change, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// The commit message of each new version
    #[arg(long, short, default_value = "", hide_default_value = true)]
    message: String,
    /// A label to put on every file's version
    #[arg(long = "label", short, value_name = "LABEL")]
    labels: Vec<String>,
    /// Move the labels that the files list. Otherwise they are only made where they are missing
    #[arg(long)]
    move_labels: bool,
    /// Accept a file that is the same as an older version, and so undoes the later ones
    #[arg(long)]
    revert: bool,
    #[command(flatten)]
    force: Force,
}

impl Push {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let folder = Folder::read(&self.dir)?;
        folder.require_all_read("nothing was pushed")?;
        client.out.warn(&folder.foreign);
        ensure!(!folder.files.is_empty(), "{} has no .{EXTENSION} files", self.dir.display());
        let paths: HashMap<&str, _> =
            folder.files.iter().map(|(name, (path, _))| (&**name, path.display())).collect();
        let body = Batch {
            prompts: folder.files.values().map(|(_, definition)| definition.clone()).collect(),
            commit_message: self.message,
            labels: field("labels", self.labels)?,
            move_labels: self.move_labels,
            revert: self.revert,
            dry_run: self.dry_run,
        };
        let applied = match client.send::<Applied>(
            Method::POST,
            UrlPath::to(&["prompt-batch"]).forced(self.force.force),
            &body,
        ) {
            Ok(applied) => applied,
            Err(error) => match Failure::refusal_in(&error)
                .and_then(|refusal| paths.get(refusal.details.get("prompt")?.as_str()?))
            {
                Some(path) => return Err(error.context(format!("nothing was pushed, because of {path}"))),
                None => return Err(error),
            },
        };
        client.out.show(&applied, || describe(&applied.results, self.dry_run))?;
        for result in &applied.results {
            let in_file = |warning: &String| format!("{}: {warning}", paths[&*result.name]);
            client.out.warn(&Vec::from_iter(result.warnings.iter().map(in_file)));
        }
        for result in applied.results.iter().filter(|result| !result.labels_left.is_empty()) {
            let (name, labels) = (&result.name, plain(&result.labels_left));
            client
                .out
                .note(&format!("note: '{name}' keeps {labels} on another version; --move-labels moves it."));
        }
        Ok(())
    }
}

fn describe(results: &[BatchOutcome], is_dry_run: bool) -> String {
    const COLUMNS: &[Column<BatchOutcome>] = &[
        ("PROMPT", |row| plain(&row.name)),
        ("VERSION", |row| plain(&row.version)),
        ("CHANGES", |row| plain(&row.changes)),
        ("LABELS SET", |row| plain(&row.labels_set)),
        ("FOLLOWS ONE BY", |row| plain(&row.follows_author)),
    ];
    let changed: Vec<_> = results.iter().filter(|result| !result.changes.is_empty()).collect();
    let rows =
        if changed.is_empty() { String::new() } else { table(changed.iter().copied(), COLUMNS) + "\n" };
    let verb = if is_dry_run { "would change" } else { "changed" };
    format!("{rows}{} {verb}, {} unchanged.", changed.len(), results.len() - changed.len())
}
