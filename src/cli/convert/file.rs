//! A file that is being converted, and what has been found at its lines.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use fancy_regex::Regex;
use indexmap::IndexSet;
use serde_json::{Map, Value};

use crate::util::encoding;
pub use crate::util::json::{items, text as text_of};
use crate::util::text::quoted;
use crate::wire::json::escape;

pub struct SourceFile {
    pub path: PathBuf,
    pub text: String,
    warnings: RefCell<IndexSet<String>>,
    errors: RefCell<IndexSet<String>>,
}

impl SourceFile {
    pub fn read(path: &Path) -> std::io::Result<Self> {
        let (text, guessed) = encoding::decode_guessing(&std::fs::read(path)?)?;
        let file = Self::new(path, text);
        if let (Some(encoding), Some(at)) = (guessed, file.text.find(|character: char| !character.is_ascii()))
        {
            let line = file.text[at..].lines().next().unwrap_or_default();
            file.warn(line, &format!("It is not UTF-8, and was read as {encoding}. Check {}", quoted(line)));
        }
        Ok(file)
    }

    pub fn new(path: &Path, text: String) -> Self {
        Self { path: path.to_owned(), text, warnings: RefCell::default(), errors: RefCell::default() }
    }

    /// In lower case.
    pub fn file_name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
    }

    /// The prompt is converted, and differs in this way. `at` is a piece of the file's text.
    pub fn warn(&self, at: &str, message: &str) {
        self.warnings.borrow_mut().insert(self.located(at, message));
    }

    /// The prompt cannot be converted. It returns None so that a caller can stop here.
    pub fn refuse<T>(&self, at: &str, message: &str) -> Option<T> {
        self.errors.borrow_mut().insert(self.located(at, message));
        None
    }

    pub fn fail(&self, at: &str, message: &str) {
        self.refuse::<()>(at, message);
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.borrow().is_empty()
    }

    /// The warnings and the errors.
    pub fn into_findings(self) -> (Vec<String>, Vec<String>) {
        (Vec::from_iter(self.warnings.into_inner()), Vec::from_iter(self.errors.into_inner()))
    }

    /// Runs `convert` on a file that this one names, relative to its folder.
    pub fn include<T>(&self, at: &str, name: &str, convert: impl FnOnce(&Self) -> Option<T>) -> Option<T> {
        let path = self.path.with_file_name(name);
        let other = match Self::read(&path) {
            Ok(other) => other,
            Err(cause) => return self.refuse(at, &format!("{} cannot be read: {cause}", path.display())),
        };
        let result = convert(&other);
        self.warnings.borrow_mut().extend(other.warnings.into_inner());
        self.errors.borrow_mut().extend(other.errors.into_inner());
        result
    }

    /// Where a key of YAML or JSON is first written.
    pub fn key(&self, name: &str) -> &str {
        let pattern =
            Regex::new(&format!(r#"(?m)(?:^[ -]*|[{{,] *)["']?({})["']? *:"#, fancy_regex::escape(name)));
        let found = pattern.ok().and_then(|pattern| pattern.captures(&self.text).ok()??.get(1));
        found.map_or(&self.text, |found| found.as_str())
    }

    /// Warns of each key that has a value and is not among `known`, which are separated by spaces.
    pub fn warn_of_others(&self, object: &Value, known: &str) {
        let is_empty = |value: &Value| {
            [Value::Null, "".into(), Value::Array(Vec::new()), Map::new().into()].contains(value)
        };
        for (name, value) in object.as_object().into_iter().flatten() {
            if !is_empty(value) && !known.split_whitespace().any(|known| known == name) {
                self.warn(self.key(name), &format!("`{name}` is left out"));
            }
        }
    }

    /// Reads JSON or YAML. `text` starts at the file's first line.
    pub fn data(&self, text: &str) -> Option<Value> {
        parse_data(text)
            .map_or_else(|cause| self.refuse("", &format!("It is not valid JSON or YAML: {cause}")), Some)
    }

    /// The YAML between two lines of `---`, and the text below. None if the YAML is not valid.
    pub fn front_matter(&self) -> Option<(Value, &str)> {
        match split_front_matter(&self.text) {
            Some((front, body)) => Some((self.data(front)?, body)),
            None if self.text.starts_with("---") => {
                self.refuse(&self.text, "The front matter has no closing --- line")
            }
            None => Some((Value::Null, &self.text)),
        }
    }

    fn located(&self, at: &str, message: &str) -> String {
        let inside = at
            .as_ptr()
            .addr()
            .checked_sub(self.text.as_ptr().addr())
            .filter(|start| *start <= self.text.len() && !self.text.is_empty());
        // A text from JSON or YAML has been unescaped, and may have been folded.
        let first = at.trim().lines().next().unwrap_or_default();
        let spellings = [first, &escape(first), first.split(['"', '\'', ' ']).next().unwrap_or_default()];
        let start = inside.or_else(|| {
            spellings.iter().filter(|text| !text.is_empty()).find_map(|text| self.text.find(text))
        });
        let line = start.map(|start| format!(": line {}", 1 + self.text[..start].matches('\n').count()));
        format!("{}{}: {}.", self.path.display(), line.unwrap_or_default(), message.trim_end_matches('.'))
    }
}

pub fn parse_data(text: &str) -> Result<Value, String> {
    if text.trim().is_empty() {
        return Ok(Value::Null);
    }
    let options = serde_saphyr::options! { strict_booleans: true, with_snippet: false };
    serde_json::from_str(text)
        .or_else(|_| serde_saphyr::from_str_with_options(text, options))
        .map_err(|cause| cause.to_string())
}

/// Comments and blank lines may come before it. The front matter includes them, so that its lines have the file's numbers.
pub fn split_front_matter(text: &str) -> Option<(&str, &str)> {
    let mut lines =
        text.split_inclusive('\n').skip_while(|line| line.trim().is_empty() || line.starts_with('#'));
    let is_fence = |line: &&str| line.trim_end() == "---";
    let closing = lines.next().filter(is_fence).and_then(|_| lines.find(is_fence))?;
    let end = closing.as_ptr().addr() - text.as_ptr().addr();
    Some((&text[..end], &text[end + closing.len()..]))
}

/// Compiles a pattern that is written in this program.
#[allow(clippy::expect_used, reason = "the tests run every pattern")]
pub fn pattern(source: &str) -> Regex {
    Regex::new(source).expect("a valid pattern")
}
