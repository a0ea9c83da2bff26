//! `@@@prompt:NAME|LABEL@@@`: finding references in text, and reading them.

use std::fmt;
use std::ops::Range;
use std::sync::LazyLock;

use memchr::memmem::Finder;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::name::{Label, Name, version_digits};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;

const MARK: &str = "@@@";
static FIND_MARK: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(MARK));
static FIND_ESCAPED_AT: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("\\u0040"));

/// Which messages have their references expanded. The order is from narrowest to widest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Expand {
    None,
    System,
    /// System text, and user text that is nothing but a reference.
    Standalone,
    #[default]
    All,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Selector {
    /// The configured default label.
    #[default]
    Default,
    Label(Label),
    Version(u32),
    VersionId(Uuid),
}

impl Selector {
    /// `3` or `v3` is a version; anything else, a label.
    pub fn parse(text: &str) -> Result<Self> {
        if version_digits(text).is_some() { Self::version(text) } else { Label::parse(text).map(Self::Label) }
    }

    pub fn version(text: &str) -> Result<Self> {
        version_number(text).map(Self::Version)
    }

    /// The label that the selector follows, or None if it pins a version.
    pub fn label<'a>(&'a self, default: &'a Label) -> Option<&'a Label> {
        match self {
            Self::Default => Some(default),
            Self::Label(label) => Some(label),
            Self::Version(_) | Self::VersionId(_) => None,
        }
    }

    /// The more specific of the two: a version ID, then a version number, then a label. `self` wins a tie.
    pub fn or(self, other: Self) -> Self {
        let rank = |selector: &Self| match selector {
            Self::Default => 0,
            Self::Label(_) => 1,
            Self::Version(_) => 2,
            Self::VersionId(_) => 3,
        };
        if rank(&other) > rank(&self) { other } else { self }
    }
}

/// Reads `3` or `v3`.
pub fn version_number(text: &str) -> Result<u32> {
    let number = version_digits(text).and_then(|digits| digits.parse().ok());
    number.ok_or_else(|| Error::invalid(format!("{} is not a version number.", quoted(text))))
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reference {
    pub name: Name,
    pub selector: Selector,
}

impl Reference {
    fn parse(inside: &str) -> Result<Self> {
        let (name, selector) = parse_locator(inside)?;
        Ok(Self { name: Name::parse(name)?, selector })
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.selector {
            Selector::Label(label) => write!(f, "{MARK}prompt:{}|{label}{MARK}", self.name),
            Selector::Version(number) => write!(f, "{MARK}prompt:{}|v{number}{MARK}", self.name),
            Selector::Default | Selector::VersionId(_) => write!(f, "{MARK}prompt:{}{MARK}", self.name),
        }
    }
}

/// Reads `NAME`, `NAME|LABEL`, `NAME|v3` or their `name=`, `label=` and `version=` forms.
pub fn parse_locator(text: &str) -> Result<(&str, Selector)> {
    let (mut name, mut selector) = (None, None);
    for (position, part) in text.split('|').enumerate() {
        let (key, value) =
            part.split_once('=').map_or((None, part.trim()), |(key, value)| (Some(key.trim()), value.trim()));
        let is_repeat = match (key, position) {
            (Some("name"), _) | (None, 0) => name.replace(value).is_some(),
            (Some("label"), _) => selector.replace(Selector::Label(Label::parse(value)?)).is_some(),
            (Some("version"), _) => selector.replace(Selector::version(value)?).is_some(),
            (None, _) => selector.replace(Selector::parse(value)?).is_some(),
            (Some(key), _) => {
                return Err(Error::invalid(format!(
                    "{} is not one of name, label and version.",
                    quoted(key)
                )));
            }
        };
        if is_repeat {
            return Err(Error::invalid("Give one name, and at most one label or version."));
        }
    }
    let name = name.filter(|name| !name.is_empty()).ok_or_else(|| Error::invalid("The name is missing."))?;
    Ok((name, selector.unwrap_or_default()))
}

/// A span of text to replace.
#[derive(Debug, PartialEq, Eq)]
pub struct ReferenceMatch {
    pub span: Range<usize>,
    /// None if the span is a backslash that escapes a reference. The backslash is then removed.
    pub reference: Option<Reference>,
}

pub(super) fn has_mark(text: &str) -> bool {
    FIND_MARK.find(text.as_bytes()).is_some()
}

/// A quick test on JSON-escaped text. It can give false positives, but no false negatives.
pub fn may_be_in(escaped: &str) -> bool {
    has_mark(escaped) || FIND_ESCAPED_AT.find(escaped.as_bytes()).is_some()
}

pub fn find_all(text: &str) -> impl Iterator<Item = Result<ReferenceMatch>> {
    let find_mark = |from: usize| FIND_MARK.find(&text.as_bytes()[from..]).map(|at| from + at);
    let mut from = 0;
    std::iter::from_fn(move || {
        loop {
            let start = find_mark(from)?;
            from = start + 1;
            let rest = &text[start + MARK.len()..];
            let Some(rest) = rest.strip_prefix("prompt:").or_else(|| rest.strip_prefix("langfusePrompt:"))
            else {
                continue;
            };
            let inside_start = text.len() - rest.len();
            let inside = &text[inside_start..find_mark(inside_start)?];
            if inside.contains(['\n', '\r']) {
                continue;
            }
            from = inside_start + inside.len() + MARK.len();
            if text[..start].ends_with('\\') {
                return Some(Ok(ReferenceMatch { span: start - 1..start, reference: None }));
            }
            let found = Reference::parse(inside)
                .map(|reference| ReferenceMatch { span: start..from, reference: Some(reference) });
            return Some(found.map_err(|cause| invalid(&text[start..from], &cause)));
        }
    })
}

fn invalid(written: &str, cause: &Error) -> Error {
    let message = format!(
        "The reference {} is not valid. {cause} Write @@@prompt:NAME|LABEL@@@, or put a backslash before \
         it to keep it as text.",
        quoted(written)
    );
    Error::bad_request("invalid_reference", message)
}

/// Whether the text is one reference and nothing else, apart from white space. The reference may be escaped or invalid.
pub fn is_standalone(text: &str) -> bool {
    let text = text.trim();
    let inside =
        text.strip_prefix('\\').unwrap_or(text).strip_prefix(MARK).and_then(|rest| rest.strip_suffix(MARK));
    inside.is_some_and(|inside| !inside.contains(MARK) && !inside.contains('\n'))
}

/// Whether the text is one reference to this prompt, white space aside.
pub fn is_only(text: &str, name: &Name) -> bool {
    let text = text.trim();
    find_all(text).flatten().any(|found| {
        found.span.len() == text.len() && found.reference.is_some_and(|reference| reference.name == *name)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The text with each reference as `<NAME|SELECTOR>`, or the error's code.
    fn marked(text: &str) -> String {
        let (mut marked, mut copied) = (String::new(), 0);
        for found in find_all(text) {
            let Ok(found) = found else { return found.unwrap_err().code.to_owned() };
            marked.push_str(&text[copied..found.span.start]);
            marked.extend(
                found
                    .reference
                    .map(|reference| format!("<{}>", &reference.to_string().trim_matches('@')[7..])),
            );
            copied = found.span.end;
        }
        marked + &text[copied..]
    }

    #[test]
    fn every_form_is_read() {
        for (text, expected) in [
            ("@@@prompt:a@@@", "<a>"),
            ("x@@@prompt:a|Production@@@y", "x<a|production>y"),
            ("@@@prompt:a|v3@@@@@@prompt:b|4@@@", "<a|v3><b|v4>"),
            ("@@@prompt:name=team/a b|label=x@@@", "<team/a b|x>"),
            ("@@@prompt: name = a | version = 3 @@@", "<a|v3>"),
            ("@@@langfusePrompt:label=x|name=हिन्दी@@@", "<हिन्दी|x>"),
            ("@@@@prompt:a@@@@", "@<a>@"),
            (r"\@@@prompt:a@@@ \@@@prompt:|||@@@", "@@@prompt:a@@@ @@@prompt:|||@@@"),
            (r"\\@@@prompt:a@@@", r"\@@@prompt:a@@@"),
            (r"\@@@prompt:a", r"\@@@prompt:a"),
            ("@@@prompt:a\n@@@ and @@@prompt:b@@@", "@@@prompt:a\n@@@ and <b>"),
            ("@@@prompt:a\r\n@@@prompt:b@@@", "@@@prompt:a\r\n<b>"),
            ("@@@ -1,2 +1,2 @@@ a@b.c", "@@@ -1,2 +1,2 @@@ a@b.c"),
        ] {
            assert_eq!(marked(text), expected);
        }
    }

    #[test]
    fn one_that_closes_but_does_not_parse_is_an_error() {
        for inside in [
            "",
            "|x",
            "a|",
            "a|x|y",
            "a|b c",
            "a|version=x",
            "a|label=3",
            "a|tag=x",
            "label=x",
            "a?",
            "a|v99999999999",
        ] {
            assert_eq!(marked(&format!("@@@prompt:{inside}@@@")), "invalid_reference", "{inside}");
        }
    }
}
