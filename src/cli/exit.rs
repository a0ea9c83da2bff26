//! How a command fails, and the status that tells a script why.

use std::fmt;
use std::io::{self, Write};
use std::process::ExitCode;

use serde_json::{Value, json};

use super::output::{Output, harmless};

pub const HELP: &str = "\
Exit status:
  0  Done                        4  The key is unknown, or may not do this
  1  Refused, or failed          5  A conflict with what is there
  2  Wrong usage, or no --yes    6  The gateway cannot be reached
  3  Not found                   7  Asked for, and waiting for approval";

/// The API's advice, in the command line's words.
const WORDING: &[(&str, &str)] = &[
    ("?force=true", "--force"),
    ("`expected_version`", "what --expect says"),
    ("send base_version", "give --base-version"),
    ("use `revert`", "add --revert"),
    ("with POST /api/v1/prompts.", "with `promptgate prompt create`."),
    ("GET /api/v1/approvals", "`promptgate approvals list --all`"),
    ("GET /api/v1/prompts/discover", "`promptgate prompt discover`"),
    ("as the item's `template`", "with `promptgate prompt register --file`"),
    ("GET /api/v1/keys", "`promptgate keys list`"),
    ("GET /api/v1/webhooks", "`promptgate webhooks list`"),
    ("set this one with PUT", "set this one with `promptgate prompt label` or PUT"),
    (
        "says where its admin key is.",
        "says where its admin key is. Give its --data-dir, or set PROMPTGATE_API_KEY.",
    ),
];

pub fn in_cli_terms(message: &str) -> String {
    WORDING.iter().fold(message.to_owned(), |message, (api, own)| message.replace(api, own))
}

#[derive(Debug)]
pub enum Failure {
    /// The gateway's status and error object.
    Refused(u16, Value),
    Usage(String),
    Unreachable(String),
    /// It has been reported already.
    Waiting,
}

impl Failure {
    pub fn not_found(code: &str, message: String) -> Self {
        Self::Refused(404, json!({"code": code, "message": message}))
    }

    /// The gateway's error object, if that is what `error` is.
    pub fn refusal_in(error: &anyhow::Error) -> &Value {
        match error.downcast_ref() {
            Some(Self::Refused(_, refusal)) => refusal,
            _ => &Value::Null,
        }
    }

    pub fn is_outage(error: &anyhow::Error) -> bool {
        matches!(error.downcast_ref(), Some(Self::Unreachable(_) | Self::Refused(503, _)))
    }

    fn code(&self) -> &'static str {
        if matches!(self, Self::Usage(_)) { "wrong_usage" } else { "gateway_unreachable" }
    }

    fn status(&self) -> u8 {
        match self {
            Self::Usage(_) => 2,
            Self::Refused(404, _) => 3,
            Self::Refused(401 | 403, _) => 4,
            Self::Refused(409 | 410, _) => 5,
            Self::Unreachable(_) | Self::Refused(503, _) => 6,
            Self::Waiting => 7,
            Self::Refused(..) => 1,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(_, error) => {
                f.write_str(&in_cli_terms(error["message"].as_str().unwrap_or_default()))
            }
            Self::Usage(message) | Self::Unreachable(message) => f.write_str(message),
            Self::Waiting => f.write_str("it waits for approval"),
        }
    }
}

impl std::error::Error for Failure {}

pub fn report(error: &anyhow::Error, out: Output) -> ExitCode {
    // Whoever was reading, such as `head`, has all that it wants.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let (failure, message) = (error.downcast_ref::<Failure>(), format!("{error:#}"));
    let _ = match failure {
        Some(Failure::Waiting) => Ok(()),
        _ if out.is_json => {
            let own = Some(Failure::refusal_in(error).clone()).filter(Value::is_object);
            let mut object =
                own.unwrap_or_else(|| json!({"code": failure.map_or("command_failed", Failure::code)}));
            object["message"] = message.into();
            writeln!(io::stderr(), "{}", json!({"error": object}))
        }
        _ => writeln!(io::stderr(), "error: {}", harmless(&message)),
    };
    failure.map_or(1, Failure::status).into()
}
