//! Reports a failure, and chooses the exit status.

use std::io::{self, Write};
use std::process::ExitCode;

use serde_json::json;

use super::failure::Failure;
use super::output::{Output, escape_controls};
use crate::admin::api::views::ErrorView;

pub const HELP: &str = "\
Exit status:
  0  Done                        4  The key is unknown, or may not do this
  1  Refused, or failed          5  A conflict with what is there
  2  Wrong usage, or no --yes    6  The gateway cannot be reached
  3  Not found                   7  Asked for, and waiting for approval
                                 8  `eval run` shows the version to be worse";

pub fn report(error: &anyhow::Error, out: Output) -> ExitCode {
    // A reader such as `head` has closed the pipe, which is not an error.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let (failure, message) = (error.downcast_ref::<Failure>(), format!("{error:#}"));
    let _ = match failure {
        Some(Failure::PendingApproval) => Ok(()),
        _ if out.is_json => {
            let object = match Failure::refusal_in(error) {
                Some(refusal) => ErrorView { message, ..refusal.clone() },
                None => ErrorView {
                    code: failure.map_or("command_failed", Failure::code).to_owned(),
                    message,
                    details: Default::default(),
                },
            };
            writeln!(io::stderr(), "{}", json!({"error": object}))
        }
        _ => writeln!(io::stderr(), "error: {}", escape_controls(&message)),
    };
    failure.map_or(1, Failure::status).into()
}
