//! ClickHouse's errors, in the form that the other databases' have.

use std::error::Error as StdError;
use std::fmt;

use http::StatusCode;
use sqlx::error::{DatabaseError, ErrorKind};

pub const UNKNOWN_TABLE: u32 = 60;
pub const UNKNOWN_DATABASE: u32 = 81;
/// Not one of ClickHouse's codes. It has no unique keys, so the gateway looks for duplicates itself.
pub const DUPLICATE: u32 = u32::MAX;
const MAX_MESSAGE_CHARS: usize = 400;

#[derive(Debug)]
pub struct Error {
    pub code: u32,
    message: String,
}

impl Error {
    pub fn with_code(code: u32, message: &str) -> sqlx::Error {
        sqlx::Error::Database(Box::new(Self { code, message: format!("ClickHouse: {message}") }))
    }

    /// The body is like `Code: 60. DB::Exception: ...`, unless something else answered.
    pub(super) fn in_reply(status: StatusCode, body: &[u8]) -> sqlx::Error {
        let body = String::from_utf8_lossy(body);
        let message = body.find("Code: ").map_or(&*body, |start| &body[start..]);
        let code = message.strip_prefix("Code: ").and_then(|rest| rest.split('.').next()?.parse().ok());
        let line =
            crate::util::text::first_chars(message.lines().next().unwrap_or_default(), MAX_MESSAGE_CHARS);
        match code {
            Some(code) => Self::with_code(code, line),
            None => Self::with_code(0, &format!("an unexpected reply, with the status {status}: {line}")),
        }
    }

    pub fn of(error: &sqlx::Error) -> Option<&Self> {
        error.as_database_error()?.try_downcast_ref()
    }

    /// The user, the password, the rights or the cluster's name are wrong.
    pub fn is_misconfigured(&self) -> bool {
        // READONLY, UNKNOWN_USER to REQUIRED_PASSWORD, ACCESS_DENIED, AUTHENTICATION_FAILED and CLUSTER_DOESNT_EXIST.
        matches!(self.code, 164 | 192..=194 | 497 | 516 | 701)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl StdError for Error {}

impl DatabaseError for Error {
    fn message(&self) -> &str {
        &self.message
    }

    fn as_error(&self) -> &(dyn StdError + Send + Sync + 'static) {
        self
    }

    fn as_error_mut(&mut self) -> &mut (dyn StdError + Send + Sync + 'static) {
        self
    }

    fn into_error(self: Box<Self>) -> Box<dyn StdError + Send + Sync + 'static> {
        self
    }

    fn kind(&self) -> ErrorKind {
        ErrorKind::Other
    }
}
