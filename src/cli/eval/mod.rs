//! `promptgate eval`.

mod checks;
mod files;
mod report;

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Context;
use checks::Check;
use http::Method;
use report::Report;
use serde_json::json;

use super::client::{ApiClient, UrlPath, Yes};
use super::output::{Column, plain, time};
use super::parsed::Parsed;
use super::progress::follow;
use crate::admin::api::views::{
    ExperimentView, PromptView, ResumeExperiment, StartExperiment, VersionOrLabel,
};
use crate::domain::prompt::{Label, Selector};

/// On a terminal, a run with no cap asks first if it may cost more than this many dollars.
const UNASKED_COST: f64 = 1.0;
const FEW_ITEMS: u32 = 30;

const COLUMNS: &[Column<ExperimentView>] = &[
    ("ID", |row| plain(&row.id)),
    ("STARTED", |row| time(row.created_at)),
    ("PROMPT", |row| plain(&row.prompt_name)),
    ("VERSIONS", |row| plain(&Vec::from_iter(row.versions.iter().map(|version| version.version)))),
    ("DATASET", |row| plain(&row.dataset_name)),
    ("STATUS", |row| plain(&row.status)),
    ("CALLS", |row| format!("{} of {}", row.done_count, row.call_count)),
    ("COST", |row| plain(&row.total_cost)),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a version over a dataset, and score its outputs
    ///
    /// The exit status is 8 if the version is below --min, or clearly worse than --against. It is 1 if the run did not
    /// finish, or if too many scores are missing.
    Run(Run),
    /// List experiments, newest first
    List {
        /// Only this prompt's
        prompt: Option<String>,
        /// The most to list
        #[arg(long, short = 'n', default_value_t = 20)]
        limit: usize,
    },
    /// Show an experiment's scores, and its worst items
    Show {
        /// The experiment's ID
        id: String,
        #[command(flatten)]
        report: ReportArgs,
    },
    /// Stop an experiment
    Cancel {
        /// The experiment's ID
        id: String,
    },
    /// Go on with an experiment that stopped early, or try its failed calls again. Finished calls are not made again
    Resume {
        /// The experiment's ID
        id: String,
        /// A new cap for the whole experiment
        #[arg(long, value_name = "USD")]
        max_cost: Option<f64>,
        #[command(flatten)]
        report: ReportArgs,
    },
    /// Delete an experiment and its outputs
    Delete {
        /// The experiment's ID
        id: String,
        #[command(flatten)]
        yes: Yes,
    },
}

#[derive(clap::Args)]
pub struct Run {
    /// The prompt's name or UUID
    prompt: String,
    /// The version to test: a number or a label
    #[arg(long, short, default_value = "latest")]
    version: String,
    /// The dataset to run it on
    #[arg(long, short)]
    dataset: String,
    /// Repeat it or use commas
    #[arg(long = "evaluator", short, value_name = "NAME", required = true, num_args = 1.., value_delimiter = ',')]
    evaluators: Vec<String>,
    /// Also run this version or label, and compare the two item by item
    #[arg(long, value_name = "LABEL")]
    against: Option<String>,
    /// Have the tested version's references follow this label, where the referenced prompt has it
    #[arg(long, value_name = "LABEL")]
    references: Option<String>,
    /// Use this model in place of the versions' own
    #[arg(long, short)]
    model: Option<String>,
    /// Run each item this many times
    #[arg(long, value_name = "N")]
    repeats: Option<u32>,
    /// How many calls run at once [default: 4]
    #[arg(long, value_name = "N")]
    concurrency: Option<u32>,
    /// Start no call that is likely to take the spending over this
    #[arg(long, value_name = "USD")]
    max_cost: Option<f64>,
    /// Only state the likely cost
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    report: ReportArgs,
    #[command(flatten)]
    yes: Yes,
}

#[derive(clap::Args)]
pub struct ReportArgs {
    /// The lowest mean score that passes, for each evaluator
    #[arg(long, value_name = "SCORE", allow_negative_numbers = true, value_parser = finite)]
    min: Option<f64>,
    /// Write the result as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write the result as Markdown, such as for a pull request
    #[arg(long, value_name = "FILE")]
    markdown: Option<PathBuf>,
    /// How many of the worst items to show
    #[arg(long, value_name = "N", default_value_t = 5)]
    items: usize,
}

fn finite(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|number: &f64| number.is_finite()).ok_or("expected a number, such as 0.9")
}

pub fn run(command: Command, client: &ApiClient) -> anyhow::Result<()> {
    let out = client.out;
    match command {
        Command::Run(command) => command.run(client),
        Command::List { prompt, limit } => {
            let experiments =
                client.list(UrlPath::to(&["experiments"]).with("prompt", prompt), Some(limit))?;
            out.list(&experiments, COLUMNS, "There are no experiments. `promptgate eval run` starts one.")
        }
        Command::Show { id, report } => {
            report.show(client, &client.get(UrlPath::to(&["experiments", &id]))?).map(drop)
        }
        Command::Cancel { id } => {
            let experiment = client.send::<ExperimentView>(
                Method::POST,
                UrlPath::to(&["experiments", &id, "cancel"]),
                &(),
            )?;
            out.show(&experiment, || format!("The experiment is {}.", plain(&experiment.status)))
        }
        Command::Resume { id, max_cost, report } => {
            report.reset_files()?;
            client.execute(
                Method::POST,
                UrlPath::to(&["experiments", &id, "resume"]),
                &ResumeExperiment { max_cost },
            )?;
            report.wait_for(client, &id)
        }
        Command::Delete { id, yes } => {
            out.confirm(yes.yes, "The experiment and its outputs will be deleted.")?;
            client.execute(Method::DELETE, UrlPath::to(&["experiments", &id]), &())?;
            out.show(&json!({"id": id, "deleted": true}), || "Deleted the experiment.".to_owned())
        }
    }
}

impl Run {
    fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let (out, route) = (client.out, UrlPath::to(&["experiments"]));
        if !self.dry_run {
            self.report.reset_files()?;
        }
        let prompt = client.get::<PromptView>(UrlPath::to(&["prompts", &self.prompt]))?;
        // Labels are read once, since they may move meanwhile. The gateway explains a label that does not exist.
        let pinned = |text: &String| -> anyhow::Result<_> {
            let labelled = prompt.labels.iter().find(|view| text.eq_ignore_ascii_case(&view.label));
            Ok(match Selector::parse(text)? {
                Selector::Version(number) => VersionOrLabel::Number(number),
                _ => labelled
                    .map_or(VersionOrLabel::Text(text.clone()), |view| VersionOrLabel::Number(view.version)),
            })
        };
        let mut versions =
            self.against.iter().chain([&self.version]).map(pinned).collect::<anyhow::Result<Vec<_>>>()?;
        if let [VersionOrLabel::Number(baseline), VersionOrLabel::Number(candidate)] = versions[..]
            && baseline == candidate
        {
            out.note(&format!("--against is also v{candidate}, so there is nothing to compare."));
            versions.pop();
        }
        let estimate = StartExperiment {
            prompt: prompt.id.to_string(),
            versions,
            reference_label: self.references.as_deref().map(Label::parse).transpose()?,
            dataset: self.dataset,
            evaluators: self.evaluators,
            model: self.model,
            repeats: self.repeats,
            concurrency: self.concurrency,
            max_cost: self.max_cost,
            dry_run: Some(true),
        };
        let plan = client.post_slow::<ExperimentView>(route.clone(), &estimate)?;
        out.warn(&plan.warnings);
        if plan.versions.len() > 1 && plan.item_count < FEW_ITEMS {
            out.note(&format!("With fewer than {FEW_ITEMS} items, even a much worse version may show no clear difference. Add items, or set --min."));
        }
        let statement = plan.estimate();
        if self.dry_run {
            return out.show(&plan, || statement);
        }
        let is_bounded =
            self.max_cost.is_some() || plan.estimated_cost.is_some_and(|cost| cost <= UNASKED_COST);
        if self.yes.yes || is_bounded || !std::io::stdin().is_terminal() {
            out.note(&statement);
        } else {
            out.confirm(false, &statement)?;
        }
        let id = plain(
            &client.post_slow::<ExperimentView>(route, &StartExperiment { dry_run: None, ..estimate })?.id,
        );
        out.note(&format!("Experiment {id}"));
        self.report.wait_for(client, &id)
    }
}

impl ReportArgs {
    /// A wrong path is then found before anything is spent, and an earlier run's result cannot be mistaken for this one's.
    fn reset_files(&self) -> anyhow::Result<()> {
        write(&self.junit, files::junit_without_result)?;
        write(&self.markdown, String::new)
    }

    fn wait_for(&self, client: &ApiClient, id: &str) -> anyhow::Result<()> {
        let progress = |view: &ExperimentView| (view.status, view.done_count.unsigned_abs(), view.call_count);
        checks::conclude(&self.show(client, &follow(client, ["experiments", id], progress)?)?)
    }

    fn show(&self, client: &ApiClient, experiment: &Parsed<ExperimentView>) -> anyhow::Result<Vec<Check>> {
        let results = client
            .list(UrlPath::to(&["experiments", &plain(&experiment.id), "results"]), Some(self.items))?;
        let report = Report { experiment, checks: checks::all(experiment, self.min), results };
        // The files come first, because a reader such as `head` may close the pipe.
        write(&self.junit, || files::junit(&report))?;
        write(&self.markdown, || files::markdown(&report))?;
        match client.out.show(&report, || report.describe()) {
            Err(error) if !error.is::<std::io::Error>() => Err(error),
            _ => Ok(report.checks),
        }
    }
}

fn write(path: &Option<PathBuf>, text: impl FnOnce() -> String) -> anyhow::Result<()> {
    let Some(path) = path else { return Ok(()) };
    let folder = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    folder
        .and_then(|()| std::fs::write(path, text()))
        .with_context(|| format!("cannot write {}", path.display()))
}
