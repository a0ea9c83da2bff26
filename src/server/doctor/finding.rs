//! The result of one check.

use std::fmt::Display;

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    /// There was nothing to check it with.
    Skipped,
    Warning,
    Error,
}

#[derive(Serialize)]
pub struct Finding {
    /// Such as `database`, or `provider openai`.
    pub check: String,
    pub status: Status,
    pub message: String,
    /// Every warning and error has one.
    pub fix: Option<String>,
}

/// The name of a check, from which its findings are made.
#[derive(Clone, Copy)]
pub struct Check<'a>(pub &'a str);

impl Check<'_> {
    pub fn ok(self, message: impl Display) -> Finding {
        self.finding(Status::Ok, message, None)
    }

    pub fn skipped(self, message: impl Display) -> Finding {
        self.finding(Status::Skipped, message, None)
    }

    pub fn warning(self, message: impl Display, fix: impl Display) -> Finding {
        self.finding(Status::Warning, message, Some(fix.to_string()))
    }

    pub fn error(self, message: impl Display, fix: impl Display) -> Finding {
        self.finding(Status::Error, message, Some(fix.to_string()))
    }

    fn finding(self, status: Status, message: impl Display, fix: Option<String>) -> Finding {
        Finding { check: self.0.to_owned(), status, message: format!("{message:#}"), fix }
    }
}

pub fn has_error(findings: &[Finding]) -> bool {
    findings.iter().any(|finding| finding.status == Status::Error)
}
