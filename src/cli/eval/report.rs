//! An experiment's result as tables and lines of text.

use serde::Serialize;

use super::checks::Check;
use crate::admin::api::views::{ExperimentOutput, ExperimentView, ItemResultView};
use crate::cli::output::{aligned, plain};
use crate::cli::parsed::Parsed;
use crate::domain::evaluation::decimal;
use crate::util::text::first_chars;

const SHOWN_CHARS: usize = 200;

#[derive(Serialize)]
pub struct Report<'a> {
    #[serde(flatten)]
    pub experiment: &'a Parsed<ExperimentView>,
    pub checks: Vec<Check>,
    /// The worst items.
    pub results: Vec<Parsed<ItemResultView>>,
}

impl Report<'_> {
    pub fn describe(&self) -> String {
        let items =
            self.worst_items().into_iter().map(|lines| aligned(lines.into_iter().map(Vec::from).collect()));
        let mut sections = Vec::from_iter(items);
        if let Some(first) = sections.first_mut() {
            first.insert_str(0, &format!("{}:\n\n", self.items_title()));
        }
        let upper = |mut rows: Vec<Vec<String>>| {
            rows[0].iter_mut().for_each(|heading| *heading = heading.to_uppercase());
            aligned(rows)
        };
        sections.extend(self.tables().map(upper));
        let comparisons =
            Vec::from_iter(self.experiment.comparisons.iter().map(|comparison| comparison.sentence()));
        sections.extend((!comparisons.is_empty()).then(|| comparisons.join("\n")));
        sections.join("\n\n")
    }

    /// The scores and the totals. Each table's first row has its headings.
    pub fn tables(&self) -> [Vec<Vec<String>>; 2] {
        let headings = |names: &[&str]| vec![Vec::from_iter(names.iter().map(|name| (*name).to_owned()))];
        let mut scores = headings(&["Evaluator", "Version", "Mean", "95% interval", "Scores", "Missing"]);
        let mut totals = headings(&[
            "Version",
            "Calls",
            "Errors",
            "Tokens in",
            "Tokens out",
            "Cost",
            "Judges' cost",
            "Mean ms",
        ]);
        for evaluator in &self.experiment.evaluators {
            for version in &self.experiment.versions {
                let Some(summary) = version.scores.get(&*evaluator.name) else { continue };
                let (name, mean) = (plain(&evaluator.name), plain(&summary.mean.map(decimal)));
                scores.push(vec![
                    name,
                    format!("v{}", version.version),
                    mean,
                    plain(&summary.interval()),
                    plain(&summary.count),
                    plain(&summary.missing),
                ]);
            }
        }
        for version in &self.experiment.versions {
            let sums = &version.totals;
            let counts = [version.call_count, sums.error_count, sums.input_tokens, sums.output_tokens]
                .map(|count| count.to_string());
            let numbers = [sums.total_cost, Some(version.judge_cost), sums.mean_latency_ms.map(f64::round)]
                .map(|number| plain(&number));
            totals.push([format!("v{}", version.version)].into_iter().chain(counts).chain(numbers).collect());
        }
        [scores, totals]
    }

    pub fn items_title(&self) -> &'static str {
        if self.experiment.versions.len() > 1 {
            "Items that got worse, or have no score"
        } else {
            "Items with the lowest scores"
        }
    }

    /// For each item, lines of a name and a text.
    pub fn worst_items(&self) -> Vec<Vec<[String; 2]>> {
        let is_bad = |result: &&Parsed<ItemResultView>| {
            let mut scores = result.outputs.iter().flat_map(|output| output.scores.values());
            let is_low = |value: f64| self.experiment.versions.len() == 1 && value != 1.0;
            result.change.is_some_and(|change| change < 0.0)
                || scores.any(|score| score.value.is_none_or(is_low))
        };
        let lines = |result: &Parsed<ItemResultView>| {
            let item = &result.item;
            let values = item.variables.iter().take(8).map(|(name, value)| [shown(name), shown(value)]);
            let last_message = item
                .messages
                .iter()
                .flatten()
                .next_back()
                .map(|message| ["message".to_owned(), shown(&message.get("content"))]);
            let expected = item.expected.iter().map(|expected| ["expected".to_owned(), shown(expected)]);
            values
                .chain(last_message)
                .chain(expected)
                .chain(result.outputs.iter().flat_map(output_lines))
                .collect()
        };
        self.results.iter().filter(is_bad).map(lines).collect()
    }
}

fn output_lines(output: &ExperimentOutput) -> impl Iterator<Item = [String; 2]> {
    let scores = output.scores.iter().filter(|_| output.output.error.is_none()).map(|(evaluator, score)| {
        let (value, note) = (
            score.value.map_or("no score".to_owned(), decimal),
            score.error.as_ref().or(score.reason.as_ref()),
        );
        [format!("  {evaluator}"), note.map_or(value.clone(), |note| format!("{value}: {}", shown(note)))]
    });
    [[format!("v{}", output.version), shown(&output.output.readable())]].into_iter().chain(scores)
}

fn shown(value: &impl Serialize) -> String {
    let text = plain(value);
    let start = first_chars(&text, SHOWN_CHARS);
    format!("{start}{}", if start.len() < text.len() { "…" } else { "" })
}
