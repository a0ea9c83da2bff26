//! `promptgate prompt gate` and `promptgate prompt score`.

use http::Method;
use serde_json::json;

use super::args::PromptArg;
use crate::admin::api::views::{GateView, LiveScoringView, NewGate, Page, SetLiveScoring};
use crate::cli::client::ApiClient;
use crate::cli::output::{Column, plain};

const SCORING_COLUMNS: &[Column<LiveScoringView>] = &[
    ("EVALUATOR", |row| plain(&row.evaluator)),
    ("SAMPLE", |row| plain(&row.sample)),
    ("DAILY BUDGET", |row| plain(&row.daily_budget)),
    ("COST TODAY", |row| plain(&row.today.cost)),
    ("SCORED", |row| plain(&row.today.scored_count)),
    ("FAILED", |row| plain(&row.today.failed_count)),
    ("SKIPPED", |row| plain(&row.today.skipped_count)),
    ("LAST ERROR", |row| plain(&row.today.last_error)),
];

#[derive(clap::Args)]
pub struct Gate {
    #[command(flatten)]
    prompt: PromptArg,
    /// Such as production. With no option, its gate is shown
    label: String,
    /// The dataset that a version must have run on
    #[arg(long, short, requires_all = ["evaluator", "min"])]
    dataset: Option<String>,
    /// The evaluator whose mean score counts
    #[arg(long, short, requires = "dataset")]
    evaluator: Option<String>,
    /// The lowest mean score that passes
    #[arg(long, value_name = "SCORE", requires = "dataset", allow_negative_numbers = true)]
    min: Option<f64>,
    /// Count only experiments that ran on this model
    #[arg(long, short, requires = "dataset")]
    model: Option<String>,
    /// Remove the gate
    #[arg(long, conflicts_with = "dataset")]
    off: bool,
}

impl Gate {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let (name, label, route) =
            (&self.prompt.name, &self.label, self.prompt.route(&["labels", &self.label, "gate"]));
        if self.off {
            client.execute(Method::DELETE, route, &())?;
            return client.out.show(&json!({"label": label, "deleted": true}), || {
                format!("{label} of '{name}' has no gate.")
            });
        }
        let view = match (self.dataset, self.evaluator, self.min) {
            (Some(dataset), Some(evaluator), Some(min)) => client.send::<GateView>(
                Method::PUT,
                route,
                &NewGate { dataset, evaluator, min, model: self.model },
            )?,
            _ => client.get(route)?,
        };
        client
            .out
            .show(&view, || format!("A new version behind {label} of '{name}' needs {}.", view.gate))?;
        client.out.warn(&view.warnings);
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Score {
    #[command(flatten)]
    prompt: PromptArg,
    /// Leave it out to list the prompt's evaluators, with today's counts
    #[arg(requires = "change")]
    evaluator: Option<String>,
    /// The share of calls to score, such as 0.1 for one in ten
    #[arg(long, value_name = "SHARE", group = "change", requires = "evaluator")]
    sample: Option<f64>,
    /// The most that a judge may spend in a day
    #[arg(long, value_name = "USD", requires = "sample")]
    daily_budget: Option<f64>,
    /// Stop scoring with this evaluator
    #[arg(long, group = "change", requires = "evaluator")]
    off: bool,
}

impl Score {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let (out, name) = (client.out, &self.prompt.name);
        let Some(evaluator) = &self.evaluator else {
            let page = client.get::<Page<_>>(self.prompt.route(&["evaluators"]))?;
            return out.list(&page.data, SCORING_COLUMNS, "No evaluator scores this prompt's calls.");
        };
        let route = self.prompt.route(&["evaluators", evaluator]);
        let Some(sample) = self.sample else {
            client.execute(Method::DELETE, route, &())?;
            return out.show(&json!({"evaluator": evaluator, "deleted": true}), || {
                format!("{evaluator} no longer scores the calls of '{name}'.")
            });
        };
        let view = client.send::<LiveScoringView>(
            Method::PUT,
            route,
            &SetLiveScoring { sample, daily_budget: self.daily_budget },
        )?;
        out.show(&view, || {
            format!(
                "{evaluator} scores {}% of the calls of '{name}'. A guard can watch score:{evaluator}.",
                (sample * 1e8).round() / 1e6
            )
        })?;
        out.warn(&view.warnings);
        Ok(())
    }
}
