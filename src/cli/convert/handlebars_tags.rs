//! Divides Handlebars or Mustache into texts and tags, and removes the white space that those languages remove.

use super::file::{SourceFile, pattern};

pub enum Token<'a> {
    Text(&'a str),
    Tag(Tag<'a>),
}

pub struct Tag<'a> {
    pub written: &'a str,
    /// `#`, `^`, `/`, `>`, `&`, `!`, or empty. Three braces are `&`, and `else` is `^`.
    pub sigil: &'a str,
    pub inside: &'a str,
    /// What came before it on its line, if it has the line to itself.
    pub indent: &'a str,
}

pub fn tokens<'a>(file: &SourceFile, source: &'a str, is_mustache: bool) -> Vec<Token<'a>> {
    let tag = pattern(r#"(?s)\{\{~?(?:!--.*?--|!.*?|\{.*?\}|(?:"[^"\n]*"|.)*?)~?\}\}"#);
    let (mut tokens, mut copied) = (Vec::new(), 0);
    for found in tag.find_iter(source).flatten() {
        let (written, mut before) = (found.as_str(), &source[copied.min(found.start())..found.start()]);
        if let Some(text) = before.strip_suffix('\\').filter(|_| !is_mustache) {
            before = text;
            if !text.ends_with('\\') {
                tokens.extend([Token::Text(text), Token::Text(written)]);
                copied = found.end();
                continue;
            }
        }
        let (sigil, inside) = split_sigil(written[2..written.len() - 2].trim_matches('~'), is_mustache);
        let line_before = source[..found.start()].rsplit('\n').next().unwrap_or_default();
        let after = &source[found.end()..];
        let line_after = after.split_inclusive('\n').next().unwrap_or_default();
        let is_alone =
            !matches!(sigil, "" | "&") && line_before.trim().is_empty() && line_after.trim().is_empty();
        let indent = if is_alone { line_before } else { "" };
        before = if written.starts_with("{{~") {
            before.trim_end()
        } else {
            before.strip_suffix(indent).unwrap_or(before)
        };
        let skipped = if written.ends_with("~}}") {
            after.len() - after.trim_start().len()
        } else if is_alone {
            line_after.len()
        } else {
            0
        };
        copied = found.end() + skipped;
        tokens.extend([Token::Text(before), Token::Tag(Tag { written, sigil, inside, indent })]);
    }
    if let Some(open) = source[copied..].find("{{") {
        file.fail(&source[copied + open..], "This {{ is not closed");
    }
    tokens.push(Token::Text(&source[copied..]));
    tokens
}

fn split_sigil(inside: &str, is_mustache: bool) -> (&str, &str) {
    let bare = inside.trim();
    if let Some(raw) = inside.strip_prefix('{').and_then(|raw| raw.strip_suffix('}')) {
        ("&", raw.trim())
    } else if !is_mustache && bare.split_whitespace().next() == Some("else") {
        ("^", bare["else".len()..].trim())
    } else if bare.starts_with(['#', '^', '/', '>', '&', '!']) {
        (&bare[..1], bare[1..].trim())
    } else {
        ("", bare)
    }
}

/// A tag's words. A quoted text, a `[segment]` and `|names|` stay whole.
pub fn words(inside: &str) -> Vec<&str> {
    let word = pattern(r#"\|[^|]*\||(?:"[^"]*"|'[^']*'|\[[^\]]*\]|\S)+"#);
    word.find_iter(inside).flatten().map(|found| found.as_str()).collect()
}

pub fn unquoted(word: &str) -> Option<&str> {
    ['"', '\''].into_iter().find_map(|quote| word.strip_prefix(quote)?.strip_suffix(quote))
}
