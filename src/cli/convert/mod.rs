//! `prompt convert`: writes other tools' prompt files as `.prompt` files.

mod converted;
pub(super) mod detect;
mod dotprompt;
mod file;
mod format_string;
mod handlebars;
mod handlebars_scope;
mod handlebars_tags;
mod jinja;
mod langchain;
mod langchain_model;
mod message_list;
mod messages;
mod picoschema;
mod prompty;
mod prompty_settings;
mod semantic_kernel;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use detect::Format;
use file::SourceFile;
use serde::Serialize;

use super::client::Yes;
use super::folder::Folder;
use super::output::Output;
use crate::domain::prompt::{Definition, Name};

#[derive(clap::Args)]
pub struct Convert {
    /// Files of Dotprompt, Prompty, LangChain, Semantic Kernel or GitHub Models, or bare templates
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The folder for the .prompt files, which is made if need be
    #[arg(long, short, value_name = "DIR")]
    out: PathBuf,
    /// The files' format [default: told from each file's name and text]
    #[arg(long, value_enum, value_name = "FORMAT")]
    from: Option<Format>,
    #[command(flatten)]
    yes: Yes,
}

#[derive(Serialize)]
struct Outcome {
    file: String,
    name: Option<Name>,
    /// None if the file has errors, or is only a part of other files.
    written: Option<String>,
    warnings: Vec<String>,
    errors: Vec<String>,
}

impl Convert {
    pub fn run(self, out: Output) -> anyhow::Result<()> {
        let (mut folder, mut sources) = (Folder::empty(&self.out), HashMap::new());
        let (mut outcomes, mut writes) = (Vec::new(), Vec::new());
        let inputs = Vec::from_iter(self.files.iter().filter_map(|path| path.canonicalize().ok()));
        // `a.prompt` has the first claim to its name, before a variant such as `a.short.prompt`.
        let mut paths = Vec::from_iter(&self.files);
        paths.sort_by_key(|path| path.file_name().unwrap_or_default().to_string_lossy().matches('.').count());
        for path in paths {
            let (mut definition, mut outcome) = convert(path, self.from);
            if let Some(Definition { name, .. }) =
                definition.as_mut().filter(|taken| sources.contains_key(&taken.name))
                && let Some(longer) = longer_name(path, name)
            {
                outcome.warnings.push(format!(
                    "{}: Another file is the prompt '{name}', so this is '{longer}'.",
                    outcome.file
                ));
                *name = longer;
            }
            if let Some(Definition { name, .. }) = &definition {
                let target = folder.free_path(name);
                let problem = match sources.insert(name.clone(), path) {
                    Some(other) => Some(format!(
                        "{} is also the prompt '{name}'. Give one of them a `name`",
                        other.display()
                    )),
                    None => (target.canonicalize().is_ok_and(|target| inputs.contains(&target))).then(|| {
                        format!("{} would be overwritten. Give another folder as --out", target.display())
                    }),
                };
                outcome.errors.extend(problem.map(|problem| format!("{}: {problem}.", outcome.file)));
                if outcome.errors.is_empty() {
                    (outcome.name, outcome.written) =
                        (Some(name.clone()), Some(target.display().to_string()));
                    writes.extend(definition.map(|definition| (target, definition.to_file())));
                }
            }
            outcomes.push(outcome);
        }
        self.write(&writes, out)?;
        outcomes.iter().filter(|_| !out.is_json).for_each(|outcome| out.warn(&outcome.warnings));
        out.show(&serde_json::json!({"results": outcomes}), || {
            let lines =
                outcomes.iter().filter_map(|outcome| Some(format!("Wrote {}\n", outcome.written.as_ref()?)));
            format!("{}{} of {} converted.", String::from_iter(lines), writes.len(), outcomes.len())
        })?;
        let errors = Vec::from_iter(outcomes.iter().flat_map(|outcome| outcome.errors.clone()));
        ensure!(errors.is_empty(), "these files were not converted:\n{}", errors.join("\n"));
        Ok(())
    }

    fn write(&self, files: &[(PathBuf, String)], out: Output) -> anyhow::Result<()> {
        let differing =
            files.iter().filter(|(path, new)| std::fs::read(path).is_ok_and(|old| old != new.as_bytes()));
        let differing = Vec::from_iter(differing.map(|(path, _)| path.display().to_string()));
        if !differing.is_empty() {
            out.confirm(
                self.yes.yes,
                &format!("These files will be overwritten: {}.", differing.join(", ")),
            )?;
        }
        files.iter().try_for_each(|(path, text)| {
            let written = std::fs::create_dir_all(path.parent().unwrap_or(&self.out))
                .and_then(|()| std::fs::write(path, text));
            written.with_context(|| format!("cannot write {}", path.display()))
        })
    }
}

/// For a file that states no name: its name with its dots, or else with its folder's.
fn longer_name(path: &Path, name: &Name) -> Option<Name> {
    let stem = path.file_stem()?.to_str().filter(|stem| stem.split('.').next() == Some(name))?;
    let in_folder = || Some(format!("{}/{stem}", path.parent()?.file_name()?.to_str()?));
    Name::parse(&if stem.contains('.') { stem.to_owned() } else { in_folder()? }).ok()
}

fn convert(path: &Path, format: Option<Format>) -> (Option<Definition>, Outcome) {
    let mut outcome = Outcome {
        file: path.display().to_string(),
        name: None,
        written: None,
        warnings: Vec::new(),
        errors: Vec::new(),
    };
    let file = match SourceFile::read(path) {
        Ok(file) => file,
        Err(cause) => {
            let cause =
                if path.is_dir() { "it is a folder; give its files".to_owned() } else { cause.to_string() };
            outcome.errors.push(format!("{}: {cause}.", outcome.file));
            return (None, outcome);
        }
    };
    let converted = format.or_else(|| Format::of(&file)).and_then(|format| format.convert(&file));
    let definition = converted.and_then(|converted| converted.into_definition(&file));
    (outcome.warnings, outcome.errors) = file.into_findings();
    (definition, outcome)
}
