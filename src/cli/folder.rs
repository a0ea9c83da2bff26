//! A folder of prompt files: reading all of it, and choosing where a new file goes.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::convert::detect::advice;
use crate::domain::prompt::{Definition, Hash, Name};
use crate::util::{encoding, files};

pub const EXTENSION: &str = "prompt";
/// File systems allow 255 bytes, and the extension and a hash may follow.
const MAX_SEGMENT_BYTES: usize = 200;

#[derive(Default)]
pub struct Folder {
    root: PathBuf,
    pub files: BTreeMap<Name, (PathBuf, Definition)>,
    /// Each names its file and the cause.
    problems: Vec<String>,
    /// Other tools' prompt files, which are passed over. Each says what to do.
    pub foreign: Vec<String>,
    /// Paths from the root in lower case, since some file systems cannot tell cases apart.
    taken: HashSet<String>,
}

impl Folder {
    pub fn empty(root: &Path) -> Self {
        Self { root: root.to_owned(), ..Self::default() }
    }

    pub fn read(root: &Path) -> anyhow::Result<Self> {
        if root.is_file() {
            let ours = "it is a file; give its folder, or use `promptgate prompt update --file`";
            bail!("{}: {}", root.display(), foreign_advice(root).as_deref().unwrap_or(ours));
        }
        let mut folder = Self::empty(root);
        folder.walk(root)?;
        Ok(folder)
    }

    pub fn require_all_read(&self, consequence: &str) -> anyhow::Result<()> {
        ensure!(
            self.problems.is_empty(),
            "a file cannot be read; {consequence}\n{}",
            self.problems.join("\n")
        );
        Ok(())
    }

    /// Where a prompt that has no file goes: under its own name if every common system allows that.
    pub fn free_path(&mut self, name: &Name) -> PathBuf {
        let stem = name.split('/').map(sanitize_segment).collect::<Vec<_>>().join("/");
        let hash = Hash::of(&**name).to_string();
        let plain = (stem == **name).then(|| format!("{stem}.{EXTENSION}"));
        let marked = (1..).map(|count| format!("{stem}~{}{}.{EXTENSION}", &hash[..8], "~".repeat(count - 1)));
        let free = plain.into_iter().chain(marked).find(|path| self.taken.insert(path.to_lowercase()));
        self.root.join(free.unwrap_or_default())
    }

    /// Hidden entries, such as `.git` and editors' copies, and links to folders are passed over.
    fn walk(&mut self, dir: &Path) -> anyhow::Result<()> {
        let entries = std::fs::read_dir(dir).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let mut entries = entries.with_context(|| format!("cannot read the folder {}", dir.display()))?;
        entries.sort_by_key(std::fs::DirEntry::file_name);
        for entry in entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b".")) {
            let path = entry.path();
            if entry.file_type()?.is_dir() {
                self.walk(&path)?;
            } else if let Err(cause) = self.add(&path) {
                self.problems.push(format!("{}: {cause}", path.display()));
            }
        }
        Ok(())
    }

    fn add(&mut self, path: &Path) -> Result<(), String> {
        let relative = path.strip_prefix(&self.root).unwrap_or(path).to_string_lossy();
        let is_ours = |(_, extension): &(&str, &str)| extension.eq_ignore_ascii_case(EXTENSION);
        let Some((stem, _)) = relative.rsplit_once('.').filter(is_ours) else {
            // Notepad adds this, and the file would be passed over in silence.
            let is_misnamed = relative.to_lowercase().ends_with(&format!(".{EXTENSION}.txt"));
            self.foreign.extend(
                foreign_advice(path).map(|advice| format!("{} is passed over: {advice}.", path.display())),
            );
            return if is_misnamed { Err("take .txt off its name".to_owned()) } else { Ok(()) };
        };
        self.taken.insert(relative.to_lowercase());
        let text = files::read_text(path).map_err(|error| error.to_string())?;
        let definition =
            Definition::from_file(&text, Some(stem)).map_err(|cause| advice(path, &text).unwrap_or(cause))?;
        match self.files.insert(definition.name.clone(), (path.to_owned(), definition)) {
            Some((other, same)) => Err(format!("{} is also the prompt '{}'", other.display(), same.name)),
            None => Ok(()),
        }
    }
}

fn foreign_advice(path: &Path) -> Option<String> {
    let is_small = path.metadata().is_ok_and(|file| file.is_file() && file.len() < 1 << 20);
    advice(path, &encoding::decode_guessing(&is_small.then(|| std::fs::read(path).ok())??).ok()?.0)
}

/// Never empty, hidden, `..`, too long, a name that Windows reserves, or that of another prompt's file.
fn sanitize_segment(segment: &str) -> String {
    let cut = segment[..segment.floor_char_boundary(MAX_SEGMENT_BYTES)].trim_matches(['.', ' ']);
    let lower = cut.to_lowercase();
    let first = lower.split('.').next().unwrap_or_default().trim_end();
    let is_port =
        first.len() == 4 && ["com", "lpt"].contains(&first.trim_end_matches(|c: char| c.is_ascii_digit()));
    if cut.is_empty()
        || is_port
        || ["con", "prn", "aux", "nul"].contains(&first)
        || lower.ends_with(&format!(".{EXTENSION}"))
    {
        return format!("_{cut}_");
    }
    cut.to_owned()
}
