//! `promptgate doctor`.

use std::io::IsTerminal;

use serde_json::json;

use super::output::{Output, padded};
use crate::config::Flags;
use crate::server::doctor::{Finding, Status, examine};
use crate::util::text::{counted, name_of};

#[derive(clap::Args)]
#[command(
    after_help = "Run it as the gateway's user, with the flags and the environment that `serve` has. It exits with 1 if it finds an error."
)]
pub struct Command {
    /// Also send this model or alias one short message, which spends a few tokens. It may be repeated
    #[arg(long, value_name = "MODEL")]
    call: Vec<String>,
    #[command(flatten)]
    flags: Flags,
}

impl Command {
    pub fn run(self, out: Output) -> anyhow::Result<()> {
        if std::io::stderr().is_terminal() {
            out.note("Checking. A server that does not answer takes up to 15 seconds.");
        }
        let runtime = tokio::runtime::Runtime::new()?;
        let findings = runtime.block_on(examine(self.flags, &self.call));
        // A DNS lookup that hangs must not delay the exit.
        runtime.shutdown_background();
        let [errors, warnings] = [Status::Error, Status::Warning]
            .map(|status| findings.iter().filter(|finding| finding.status == status).count());
        out.show(&json!({"ok": errors == 0, "findings": findings}), || describe(&findings))?;
        let summary = format!("found {} and {}", counted(errors, "error"), counted(warnings, "warning"));
        anyhow::ensure!(errors == 0, "doctor {summary}");
        if out.is_json { Ok(()) } else { out.line(&format!("\nDoctor {summary}.")) }
    }
}

fn describe(findings: &[Finding]) -> String {
    let width = findings.iter().map(|finding| finding.check.len()).max().unwrap_or(0);
    let line = |status: &str, check: &str, text: &str| {
        format!("{}  {}  {}", padded(status, 7), padded(check, width), text.replace('\n', " "))
    };
    let lines = findings.iter().flat_map(|finding| {
        let fix = finding.fix.as_ref().map(|fix| line("", "", &format!("Fix: {fix}")));
        [line(&name_of(&finding.status), &finding.check, &finding.message)].into_iter().chain(fix)
    });
    Vec::from_iter(lines).join("\n")
}
