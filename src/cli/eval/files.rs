//! An experiment's result as JUnit XML and as Markdown. A model wrote some of the text, so all of it is escaped.

use super::checks::{Check, CheckResult};
use super::report::Report;
use crate::cli::output::{escape_controls, plain};

/// Each check is a test case. Items are not, because one item that fails does not fail the run.
pub fn junit(report: &Report<'_>) -> String {
    let xml = |text: &str| escaped(text, "&<>\"'");
    let count = |result| report.checks.iter().filter(|check| check.result == result).count();
    let suite = xml(&format!("{} on {}", report.experiment.prompt_name, report.experiment.dataset_name));
    let case = |Check { name, result, message }: &Check| {
        let (name, message) = (xml(name), xml(message));
        let inside = match result {
            CheckResult::Passed => format!("<system-out>{message}</system-out>"),
            CheckResult::Failed => format!("<failure message=\"{message}\">{message}</failure>"),
            CheckResult::Error => format!("<error message=\"{message}\">{message}</error>"),
        };
        format!("    <testcase classname=\"{suite}\" name=\"{name}\">{inside}</testcase>\n")
    };
    let seconds = (report.experiment.updated_at.0 - report.experiment.created_at.0).max(0) as f64 / 1e3;
    let counts = format!(
        "tests=\"{}\" failures=\"{}\" errors=\"{}\" time=\"{seconds}\"",
        report.checks.len(),
        count(CheckResult::Failed),
        count(CheckResult::Error)
    );
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  <testsuite name=\"{suite}\" {counts}>\n{}    \
         <system-out>{}</system-out>\n  </testsuite>\n</testsuites>\n",
        String::from_iter(report.checks.iter().map(case)),
        xml(&report.describe())
    )
}

/// What the file has until there is a result. An empty file is not XML.
pub fn junit_without_result() -> String {
    let counts = r#"tests="1" failures="0" errors="1""#;
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  <testsuite name=\"promptgate\" {counts}>\n    \
         <testcase classname=\"promptgate\" name=\"the experiment finishes\"><error message=\"The command ended without a result. \
         Its output has the cause.\"/></testcase>\n  </testsuite>\n</testsuites>\n"
    )
}

pub fn markdown(report: &Report<'_>) -> String {
    // Inside <code>, GitHub also makes no links or mentions.
    let text = |text: &str| escaped(&text.replace('\n', " "), "&<>|\\`*_[]~@$");
    let code = |value: &str| format!("<code>{}</code>", text(value));
    let row = |cells: Vec<String>| format!("| {} |\n", cells.join(" | "));
    let table = |rows: Vec<Vec<String>>| {
        let rule = format!("{}|\n", "|---".repeat(rows[0].len()));
        let mut rows = rows.iter().map(|cells| row(cells.iter().map(|cell| text(cell)).collect()));
        rows.next().into_iter().chain([rule]).chain(rows).collect::<String>()
    };
    let check = |Check { result, message, .. }: &Check| match result {
        CheckResult::Passed => format!("- Passed: {}\n", text(message)),
        CheckResult::Failed => format!("- **Failed:** {}\n", text(message)),
        CheckResult::Error => format!("- **No result:** {}\n", code(message)),
    };
    let experiment = report.experiment;
    let mut sections = vec![
        format!("### {} on {}\n", text(&experiment.prompt_name), text(&experiment.dataset_name)),
        report.checks.iter().map(check).collect(),
    ];
    sections.extend(report.tables().map(table));
    let item = |lines: Vec<[String; 2]>| {
        let rows = lines.iter().map(|[name, value]| row(vec![code(name.trim()), code(value)]));
        format!("| | |\n|---|---|\n{}", String::from_iter(rows))
    };
    let items = Vec::from_iter(report.worst_items().into_iter().map(item));
    sections.extend((!items.is_empty()).then(|| {
        format!("<details><summary>{}</summary>\n\n{}\n</details>\n", report.items_title(), items.join("\n"))
    }));
    sections.push(format!("Experiment `{}`\n", plain(&experiment.id)));
    sections.join("\n")
}

/// Writes `special` characters as references, which XML and Markdown both read. XML has no way to write the two noncharacters.
fn escaped(text: &str, special: &str) -> String {
    let write = |character: char| match character {
        '\u{fffe}' | '\u{ffff}' => character.escape_default().to_string(),
        _ if special.contains(character) => format!("&#{};", u32::from(character)),
        _ => character.to_string(),
    };
    escape_controls(text).chars().map(write).collect()
}
