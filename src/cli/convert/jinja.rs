//! Jinja, which is copied as it is after it has been checked.

use serde_json::{Map, Value};

use super::converted::uses;
use super::file::{SourceFile, pattern};
use crate::config::Config;
use crate::domain::prompt::{
    AccessScope, Catalog, Content, PromptConfig, Resolver, SelectedVersion, TemplateFormat, Variables,
    Version,
};
use crate::util::error::{Error, Result};
use crate::wire::json::Reader;

/// A whole template. By default Jinja leaves out its last line break.
pub fn template(file: &SourceFile, source: &str) -> String {
    check(file, source);
    source.strip_suffix('\n').unwrap_or(source).to_owned()
}

/// Nunjucks is Jinja for JavaScript, and promptfoo uses it.
pub fn from_nunjucks(file: &SourceFile, source: &str) -> String {
    let translate = |tag: &fancy_regex::Captures<'_, str>| {
        let tag = pattern(r"\.length\b").replace_all(&tag[0], "|length");
        pattern(r"\| *dump\b(?!\()").replace_all(&tag, "|tojson(compact=true)").into_owned()
    };
    let tags = pattern(r"(?s)\{\{.*?\}\}|\{%.*?%\}");
    if let Ok(Some(first)) = tags.find(source) {
        file.warn(first.as_str(), "Texts and numbers print as before. Jinja prints true, null and lists in its own way, and an empty list is false");
    }
    let translated = tags.replace_all(source, translate).into_owned();
    check_syntax(file, &translated);
    translated
}

pub fn check(file: &SourceFile, source: &str) {
    check_syntax(file, source);
    if let Ok(Some(found)) = pattern(r"\| *tojson\b").find(source) {
        file.warn(
            found.as_str(),
            "tojson now keeps the order of keys, and does not escape <, >, & or accents",
        );
    }
}

fn check_syntax(file: &SourceFile, source: &str) {
    if let Some(error) = error_in(source) {
        let line = error.details.as_ref().and_then(|details| details.get("line")?.as_u64());
        let at = line.and_then(|line| source.split('\n').nth((line as usize).saturating_sub(1)));
        let problem = error
            .message
            .split_once(": ")
            .filter(|_| line.is_some())
            .map(|(_, problem)| format!("Jinja fails: {problem}"));
        file.fail(at.unwrap_or(source), &problem.unwrap_or(error.message));
    }
}

/// Checks a template that its role lines divide into `pieces`. Each message is a template of its own here.
pub fn check_pieces(file: &SourceFile, whole: &str, pieces: &[&str]) {
    check(file, whole);
    if !is_whole(whole) {
        return;
    }
    let (assignment, mut earlier) = (pattern(r"\{%[-+]? *(?:set|macro) +(\w+)"), Vec::<&str>::new());
    for piece in pieces {
        if !is_whole(piece) {
            return file.fail(
                &piece[piece.len()..],
                "A role cannot start inside a loop or a condition. For a list of messages, write {% for m in history %}, {{m.role}}:, {{m.content}} and {% endfor %} on four lines",
            );
        }
        let defined_here = Vec::from_iter(
            assignment.captures_iter(piece).flatten().filter_map(|found| Some(found.get(1)?.as_str())),
        );
        for name in earlier.iter().filter(|name| !defined_here.contains(name) && uses(piece, name)) {
            file.fail(name, &format!("`{name}` is set in one message and used in another. Set it in each"));
        }
        earlier.extend(defined_here);
    }
}

/// Whether it is valid by itself, with every block closed.
pub fn is_whole(source: &str) -> bool {
    error_in(source).is_none()
}

/// Fills in a template with the members of `values`, all of which it must have.
pub fn render(source: &str, values: &Value) -> Result<String> {
    let (json, mut variables) = (values.to_string(), Variables::default());
    variables.extend(Reader::document(&json).map_err(Error::internal)?, "examples")?;
    let (catalog, rules, access) = (Catalog::default(), Config::default().rules(), AccessScope::default());
    let mut resolver = Resolver::new(&catalog, &rules, &access, Some(&variables), false);
    let text = resolver.render(&SelectedVersion::unsaved(&access.project, version(source)?))?.readable();
    match resolver.finish().missing.first() {
        Some(name) => Err(Error::invalid(format!("An example has no value for {name}"))),
        None => Ok(text),
    }
}

fn error_in(source: &str) -> Option<Error> {
    version(source).and_then(|version| version.check(usize::MAX)).err()
}

fn version(source: &str) -> Result<Version> {
    Ok(Version::new(Content::Text(source.to_owned()), TemplateFormat::Jinja, PromptConfig::new(&Map::new())?))
}
