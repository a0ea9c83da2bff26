//! `promptgate doctor`.

use serde_json::json;

use super::output::{Output, padded};
use crate::config::Flags;
use crate::server::doctor::{Finding, Status, examine};
use crate::util::tasks::block_on;
use crate::util::text::{counted, name_of};

const CHECK_WIDTH: usize = "provider openrouter".len();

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
        let mut findings = Vec::new();
        block_on(examine(self.flags, &self.call, |finding| {
            if !out.is_json {
                // If the output is closed, the last line reports that.
                let _ = out.line(&describe(&finding));
            }
            findings.push(finding);
        }))?;
        let [errors, warnings] = [Status::Error, Status::Warning]
            .map(|status| findings.iter().filter(|finding| finding.status == status).count());
        if out.is_json {
            out.show(&json!({"ok": errors == 0, "findings": findings}), String::new)?;
        }
        let summary = format!("found {} and {}", counted(errors, "error"), counted(warnings, "warning"));
        anyhow::ensure!(errors == 0, "doctor {summary}");
        if out.is_json { Ok(()) } else { out.line(&format!("\nDoctor {summary}.")) }
    }
}

fn describe(finding: &Finding) -> String {
    let line = |status: &str, check: &str, text: &str| {
        format!("{}  {}  {}", padded(status, 7), padded(check, CHECK_WIDTH), text.replace('\n', " "))
    };
    let fix = finding.fix.as_ref().map(|fix| format!("\n{}", line("", "", &format!("Fix: {fix}"))));
    line(&name_of(&finding.status), &finding.check, &finding.message) + &fix.unwrap_or_default()
}
