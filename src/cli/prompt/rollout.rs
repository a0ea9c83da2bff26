//! `promptgate prompt rollout`.

use http::Method;
use serde::Serialize;

use super::args::{Force, PromptArg};
use super::labels::report;
use crate::admin::api::views::{LabelReply, Promote, Reason, Rollout, SetLabel, VersionDiff, VersionNumber};
use crate::cli::client::{ApiClient, UrlPath, field};
use crate::cli::failure::Failure;
use crate::cli::output::{Column, plain, table};
use crate::domain::prompt::{Evidence, Guard, Label, Metric, VersionStats};
use crate::util::text::name_of;

const EVIDENCE: &[Column<Evidence>] = &[
    ("METRIC", |row| plain(&row.metric)),
    ("BASELINE", |row| describe_stats(&row.metric, row.baseline)),
    ("CANDIDATE", |row| describe_stats(&row.metric, row.candidate)),
    ("WORSE BY", describe_interval),
    ("TOLERANCE", |row| plain(&row.tolerance)),
    ("VERDICT", |row| name_of(&row.verdict).replace('_', " ")),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Give a candidate a share of a label's calls, or change its share
    Start(Start),
    /// Show how the candidates compare with their baselines
    Status {
        /// Only this prompt's
        name: Option<String>,
        /// Only this label's
        label: Option<String>,
    },
    /// Give the candidate every call
    Promote {
        #[command(flatten)]
        target: Target,
        /// The candidate to promote, if there are several
        #[arg(long, short)]
        version: Option<String>,
    },
    /// Withdraw the candidate. It needs no approval
    Abort(Target),
}

#[derive(clap::Args)]
pub struct Target {
    #[command(flatten)]
    prompt: PromptArg,
    /// Such as production
    label: String,
    /// Why, for the history
    #[arg(long, short)]
    reason: Option<String>,
    #[command(flatten)]
    force: Force,
}

#[derive(clap::Args)]
pub struct Start {
    #[command(flatten)]
    target: Target,
    /// A version's number, or another label
    #[arg(default_value = "latest")]
    candidate: String,
    /// The candidate's percentage of the calls
    #[arg(long, short, default_value_t = 10.0, value_name = "PERCENT")]
    weight: f64,
    /// Withdraw it if this is worse: error_rate, latency, cost or score:NAME [default: the running guard, or error_rate]
    #[arg(long, short, value_name = "METRIC")]
    guard: Option<String>,
    /// Only split, and never move the label
    #[arg(long, conflicts_with_all = ["guard", "tolerance", "direction", "min_calls", "steps"])]
    no_guard: bool,
    /// How much worse it may be [default: 0.01 for error_rate, 0.05 for a score, 0.1 of latency or cost]
    #[arg(long)]
    tolerance: Option<f64>,
    /// Which scores are better [default: higher]
    #[arg(long, value_parser = ["higher", "lower"])]
    direction: Option<String>,
    /// The calls that each version needs before the guard acts [default: 30]
    #[arg(long, value_name = "N")]
    min_calls: Option<u32>,
    /// Percentages to raise it to on good evidence, before promoting it, such as 25,50,100
    #[arg(long, value_delimiter = ',', value_name = "PERCENTS")]
    steps: Option<Vec<f64>>,
}

impl Command {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        match self {
            Self::Start(start) => start.run(client),
            Self::Status { name, label } => status(client, name, label),
            Self::Promote { target, version } => {
                let body = Promote { version: field("version", version)?, reason: target.reason.clone() };
                target.send(client, Method::POST, &["promote"], &body)
            }
            Self::Abort(target) => {
                target.send(client, Method::POST, &["abort"], &Reason { reason: target.reason.clone() })
            }
        }
    }
}

impl Target {
    fn send(
        &self,
        client: &ApiClient,
        method: Method,
        rest: &[&str],
        body: &impl Serialize,
    ) -> anyhow::Result<()> {
        let route = self.prompt.route(&[&["labels", &self.label], rest].concat()).forced(self.force.force);
        let reply = client.send(method, route, body)?;
        let LabelReply::Moved(moved) = &reply.view else { return report(client, &self.prompt, &reply) };
        client.out.warn(&moved.warnings);
        let (name, label) = (&self.prompt.name, &self.label);
        let ending = if rest.is_empty() {
            format!("; {}", describe_guard(&moved.split.guard))
        } else {
            " gets every call".to_owned()
        };
        client.out.show(&reply, || format!("'{name}' {label}: {}{ending}", moved.split.target(moved.version)))
    }
}

impl Start {
    fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        if !(self.weight > 0.0 && self.weight < 100.0) {
            return Err(Failure::Usage("--weight is a percentage between 0 and 100. For either end, use `rollout abort` or `rollout promote`.".to_owned()).into());
        }
        if self.steps.iter().any(|steps| steps.iter().all(|step| *step <= self.weight)) {
            return Err(Failure::Usage(
                "--steps needs one above --weight. 100 alone promotes at once on good evidence.".to_owned(),
            )
            .into());
        }
        let Target { prompt, label, .. } = &self.target;
        Label::parse(label)?.require_movable()?;
        let diff = client.get::<VersionDiff>(
            prompt.route(&["diff"]).with("from", Some(label)).with("to", Some(&self.candidate)),
        )?;
        let (baseline, candidate) = (diff.from.version, diff.to.version);
        if baseline == candidate {
            return Err(
                Failure::Usage(format!("{label} is on v{baseline} already. Name another version.")).into()
            );
        }
        let running = client.list::<Rollout>(rollouts(Some(&prompt.name), Some(label)), None)?.pop();
        let split =
            running.as_ref().map(|running| &running.split).filter(|split| split.arms[1].version == candidate);
        let guard = self.guard_over(split.and_then(|split| split.guard.clone()))?;
        let body = SetLabel {
            guard: Some(guard).filter(|_| !self.no_guard),
            reason: self.target.reason.clone(),
            ..SetLabel::splitting(VersionNumber(baseline), VersionNumber(candidate), self.weight)
        };
        self.target.send(client, Method::PUT, &[], &body)
    }

    /// The flags override the running guard. A new metric keeps only the steps, which mean the same for any metric.
    fn guard_over(&self, running: Option<Guard>) -> Result<Guard, Failure> {
        let running = running.unwrap_or(Guard::on(Metric::ErrorRate));
        let base = match &self.guard {
            Some(metric) => Guard { steps: running.steps, ..Guard::on(field("guard.metric", metric)?) },
            None => running,
        };
        Ok(Guard {
            metric: base.metric,
            tolerance: self.tolerance.or(base.tolerance),
            direction: field::<Option<_>>("guard.direction", &self.direction)?.or(base.direction),
            min_calls: self.min_calls.or(base.min_calls),
            steps: field::<Option<_>>("guard.steps", &self.steps)?.unwrap_or(base.steps),
        })
    }
}

fn describe_guard(guard: &Option<Guard>) -> String {
    let Some(Guard { metric, steps, .. }) = guard else { return "no guard".to_owned() };
    match steps.is_empty() {
        true => format!("guarded on {}; you raise its share yourself", plain(metric)),
        false => format!("guarded on {}, with the steps {}", plain(metric), plain(steps)),
    }
}

fn rollouts(name: Option<&String>, label: Option<&String>) -> UrlPath {
    UrlPath::to(&["rollouts"]).with("prompt", name).with("label", label)
}

fn status(client: &ApiClient, name: Option<String>, label: Option<String>) -> anyhow::Result<()> {
    let running = client.list::<Rollout>(rollouts(name.as_ref(), label.as_ref()), None)?;
    if running.is_empty() && !client.out.is_json {
        client.out.note("No rollout is running. `promptgate prompt history` says how earlier ones ended.");
        return Ok(());
    }
    client
        .out
        .show(&running, || running.iter().map(|rollout| describe(rollout)).collect::<Vec<_>>().join("\n\n"))
}

fn describe(Rollout { prompt_name, label, since, split, evidence, .. }: &Rollout) -> String {
    let has_no_calls = |evidence: &Evidence| evidence.baseline.count == 0 && evidence.candidate.count == 0;
    let hint = match !evidence.is_empty() && evidence.iter().all(has_no_calls) {
        true => {
            "\nNo call has named this label since then. One that only has the prompt's text does not follow it."
        }
        false => "",
    };
    let (target, guard) = (split.target(), describe_guard(&split.guard));
    format!("'{prompt_name}' {label}: {target} since {since}; {guard}\n{}{hint}", table(evidence, EVIDENCE))
}

fn describe_stats(metric: &Metric, stats: VersionStats) -> String {
    let value = stats.value.map_or("-".to_owned(), |value| metric.format_value(value));
    format!("v{}: {value} in {}", stats.version, stats.describe_size())
}

fn describe_interval(evidence: &Evidence) -> String {
    match (evidence.worse_by_at_least, evidence.worse_by_at_most) {
        (Some(low), Some(high)) => format!("{low:.3} to {high:.3}"),
        (Some(low), None) => format!("at least {low:.3}"),
        (None, Some(high)) => format!("at most {high:.3}"),
        (None, None) => "too few calls".to_owned(),
    }
}
