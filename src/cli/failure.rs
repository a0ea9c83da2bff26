//! Why a command failed.

use std::fmt;

use crate::admin::api::views::ErrorView;
use crate::util::error::Error;

/// Rewrites the advice in the API's errors for the command line.
const WORDING: &[(&str, &str)] = &[
    ("?force=true", "--force"),
    ("`expected_version`", "what --expect says"),
    ("send base_version", "give --base-version"),
    ("use `revert`", "add --revert"),
    ("with POST /api/v1/prompts.", "with `promptgate prompt create`."),
    ("GET /api/v1/approvals", "`promptgate approvals list --all`"),
    ("GET /api/v1/prompts/discover", "`promptgate prompt discover`"),
    ("as the item's `template`", "with `promptgate prompt register --file`"),
    ("GET /api/v1/datasets", "`promptgate dataset list`"),
    ("GET /api/v1/evaluators", "`promptgate evaluator list`"),
    ("Give the experiment a `model`", "Give --model"),
    ("needs `url`", "needs --endpoint"),
    ("GET /api/v1/keys", "`promptgate keys list`"),
    ("GET /api/v1/webhooks", "`promptgate webhooks list`"),
    ("set this one with PUT", "set this one with `promptgate prompt label` or PUT"),
    (
        "says where its admin key is.",
        "says where its admin key is. Give its --data-dir, or set PROMPTGATE_API_KEY.",
    ),
];

pub fn in_cli_terms(message: &str) -> String {
    WORDING.iter().fold(message.to_owned(), |message, (api, cli)| message.replace(api, cli))
}

#[derive(Debug)]
pub enum Failure {
    /// The gateway's status and error object.
    Refused(u16, ErrorView),
    Usage(String),
    Unreachable(String),
    /// The change waits for approval. The command has said so already.
    PendingApproval,
    VersionIsWorse(String),
}

impl Failure {
    /// A refusal that the command makes itself, in the same form as the gateway's.
    pub fn refused(status: u16, code: &str, message: String) -> Self {
        Self::Refused(status, ErrorView { code: code.to_owned(), message, details: Default::default() })
    }

    pub fn not_found(code: &str, message: String) -> Self {
        Self::refused(404, code, message)
    }

    /// The gateway's error object, if that is what `error` is.
    pub fn refusal_in(error: &anyhow::Error) -> Option<&ErrorView> {
        match error.downcast_ref() {
            Some(Self::Refused(_, refusal)) => Some(refusal),
            _ => None,
        }
    }

    pub fn is_outage(error: &anyhow::Error) -> bool {
        matches!(error.downcast_ref(), Some(Self::Unreachable(_) | Self::Refused(503, _)))
    }

    pub fn code(&self) -> &'static str {
        match self {
            Self::Usage(_) => "wrong_usage",
            Self::VersionIsWorse(_) => "version_is_worse",
            _ => "gateway_unreachable",
        }
    }

    pub fn status(&self) -> u8 {
        match self {
            Self::Usage(_) => 2,
            Self::Refused(404, _) => 3,
            Self::Refused(401 | 403, _) => 4,
            Self::Refused(409 | 410, _) => 5,
            Self::Unreachable(_) | Self::Refused(503, _) => 6,
            Self::PendingApproval => 7,
            Self::VersionIsWorse(_) => 8,
            Self::Refused(..) => 1,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(_, error) => f.write_str(&in_cli_terms(&error.message)),
            Self::Usage(message) | Self::Unreachable(message) | Self::VersionIsWorse(message) => {
                f.write_str(message)
            }
            Self::PendingApproval => f.write_str("it waits for approval"),
        }
    }
}

impl std::error::Error for Failure {}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error.status.as_u16(), error.into())
    }
}
