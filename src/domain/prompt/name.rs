//! Names of prompts, labels and projects, checked once where they enter.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::util::error::{Error, Result};
use crate::util::text::quoted;

macro_rules! checked_text {
    ($type:ident, $example:literal) => {
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        #[derive(utoipa::ToSchema)]
        #[schema(value_type = String, min_length = 1, examples($example))]
        pub struct $type(Arc<str>);

        impl $type {
            /// Skips validation, so that a stricter rule in a later release cannot lock out a stored name.
            pub fn from_stored(text: &str) -> Self {
                Self(text.into())
            }
        }

        impl Deref for $type {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $type {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }

        impl TryFrom<String> for $type {
            type Error = Error;

            fn try_from(text: String) -> Result<Self> {
                Self::parse(&text)
            }
        }
    };
}

checked_text!(Name, "support/greeting");
checked_text!(Label, "production");
checked_text!(Project, "default");

/// Letters and digits of any script, including the combining marks that many scripts need.
pub(super) fn is_word_character(character: char) -> bool {
    unicode_ident::is_xid_continue(character) || character.is_alphanumeric() || matches!(character, '-' | '.')
}

impl Name {
    pub fn parse(text: &str) -> Result<Self> {
        Self::parse_for("prompt", text)
    }

    /// `noun` is what it names, for the error.
    pub fn parse_for(noun: &str, text: &str) -> Result<Self> {
        let problem = if text.is_empty() {
            "it is empty".to_owned()
        } else if text.chars().count() > 255 {
            "it is longer than 255 characters".to_owned()
        } else if let Some(bad) = text.chars().find(|&c| !Self::allows(c)) {
            format!(
                "it has {bad:?}; use letters, digits, inner spaces, underscores, hyphens, dots and slashes"
            )
        } else if text.trim() != text {
            "it starts or ends with a space".to_owned()
        } else if Uuid::try_parse(text).is_ok() {
            "it would be taken for a UUID".to_owned()
        } else if noun == "prompt" && matches!(text, "discover" | "playground") {
            "the API reserves it".to_owned()
        } else {
            return Ok(Self(text.into()));
        };
        Err(Error::bad_request("invalid_name", format!("{} cannot name a {noun}: {problem}.", quoted(text))))
    }

    /// The name of content that is run but not saved.
    pub fn playground() -> Self {
        Self("playground".into())
    }

    pub fn allows(character: char) -> bool {
        is_word_character(character) || matches!(character, ' ' | '/')
    }
}

impl Label {
    const LATEST: &str = "latest";

    pub fn parse(text: &str) -> Result<Self> {
        let folded = text.to_ascii_lowercase();
        let problem = if !is_slug(&folded) {
            "it must be 1 to 64 letters (a-z), digits, underscores, hyphens or dots"
        } else if version_digits(&folded).is_some() {
            "it would be taken for a version number"
        } else {
            return Ok(Self(folded.into()));
        };
        Err(Error::bad_request("invalid_label", format!("{} cannot be a label: {problem}.", quoted(text))))
    }

    pub fn latest() -> Self {
        Self(Self::LATEST.into())
    }

    pub fn require_movable(&self) -> Result<()> {
        if self.is_latest() {
            return Err(Error::bad_request(
                "invalid_label",
                "'latest' always points at the newest active version, and cannot be moved, deleted or protected.",
            ));
        }
        Ok(())
    }

    pub fn is_latest(&self) -> bool {
        &**self == Self::LATEST
    }
}

impl Project {
    pub fn parse(text: &str) -> Result<Self> {
        let folded = text.to_ascii_lowercase();
        if !is_slug(&folded) {
            let message = format!(
                "{} cannot name a project: it must be 1 to 64 letters (a-z), digits, underscores, hyphens \
                 or dots.",
                quoted(text)
            );
            return Err(Error::bad_request("invalid_project", message));
        }
        Ok(Self(folded.into()))
    }
}

impl Default for Project {
    fn default() -> Self {
        Self("default".into())
    }
}

fn is_slug(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' | b'.'))
}

/// The digits of `3` or `v3`.
pub(super) fn version_digits(text: &str) -> Option<&str> {
    let digits = text.strip_prefix(['v', 'V']).unwrap_or(text);
    (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())).then_some(digits)
}
