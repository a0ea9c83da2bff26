//! `promptgate prompt replay`.

use anyhow::bail;
use serde::Serialize;

use super::args::{PromptArg, version_or_label};
use crate::admin::api::views::{Pair, ReplaySide, ReplayTotalsView, ReplayView, StartReplay, VersionNumber};
use crate::cli::client::{ApiClient, UrlPath, Yes, field};
use crate::cli::output::{Column, plain, side_by_side, table};
use crate::cli::parsed::Parsed;
use crate::cli::progress::follow;
use crate::domain::call::RunStatus;

#[derive(clap::Args)]
pub struct Replay {
    #[command(flatten)]
    prompt: PromptArg,
    /// The candidate: a version's number, or a label
    #[arg(long, default_value = "latest", value_name = "VERSION")]
    against: String,
    /// How many of the newest calls
    #[arg(long, short = 'n', default_value_t = 20, value_name = "N")]
    last: u32,
    /// Only the calls that used this version
    #[arg(long, value_name = "VERSION")]
    from: Option<String>,
    /// Start no call that is likely to take the spending over this. With it, nothing is asked
    #[arg(long, value_name = "USD")]
    max_cost: Option<f64>,
    /// Only state the likely cost
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    yes: Yes,
}

impl Replay {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let (version, label) = version_or_label(&self.against)?;
        let estimate = StartReplay {
            prompt: self.prompt.name,
            version,
            label,
            last: Some(self.last),
            from_version: field("from_version", self.from)?,
            max_cost: self.max_cost,
            dry_run: Some(true),
        };
        let (out, plan) = (client.out, client.post_slow::<ReplayView>(UrlPath::to(&["replays"]), &estimate)?);
        for (reason, count) in &plan.skipped {
            out.note(&format!("Left out: {count}, since {reason}."));
        }
        if !plan.missing_variables.is_empty() {
            out.note(&format!("warning: the calls have no value for {}.", plain(&plan.missing_variables)));
        }
        let cost = plan.estimated_cost;
        let price = cost
            .map_or("will cost an unknown amount, since a model has no price".to_owned(), |cost| {
                format!("is likely to cost ${cost}")
            });
        let statement = format!("Replaying {} calls with v{} {price}.", plan.call_count, plan.version);
        if self.dry_run {
            return out.show(&plan, || statement);
        }
        if self.yes.yes || self.max_cost.is_some() || cost == Some(0.0) {
            out.note(&statement);
        } else {
            out.confirm(false, &statement)?;
        }
        // The label may move meanwhile, so the replay names the version that was estimated.
        let body = StartReplay {
            version: Some(VersionNumber(plan.version)),
            label: None,
            dry_run: Some(false),
            ..estimate
        };
        let id = plain(&client.post_slow::<ReplayView>(UrlPath::to(&["replays"]), &body)?.id);
        let progress =
            |view: &ReplayView| (view.status, view.done_count.unsigned_abs(), view.call_count.into());
        let replay = follow(client, ["replays", &id], progress)?;
        let results = client.list(UrlPath::to(&["replays", &id, "results"]), None)?;
        out.show(&Report { replay: &replay, results: &results }, || describe(&replay, &results))?;
        match replay.status {
            RunStatus::Done => {}
            RunStatus::Capped => {
                out.note("It stopped there, since the next call might have gone over --max-cost.")
            }
            status => bail!("the replay was {}", plain(&status)),
        }
        Ok(())
    }
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    replay: &'a Parsed<ReplayView>,
    results: &'a [Parsed<Pair>],
}

fn describe(replay: &ReplayView, results: &[Parsed<Pair>]) -> String {
    let columns: &[Column<(&str, &ReplayTotalsView)>] = &[
        ("", |row| row.0.to_owned()),
        ("ERRORS", |row| plain(&row.1.error_count)),
        ("TOKENS IN", |row| plain(&row.1.input_tokens)),
        ("TOKENS OUT", |row| plain(&row.1.output_tokens)),
        ("COST", |row| plain(&row.1.total_cost)),
        ("MEAN MS", |row| plain(&row.1.mean_latency_ms)),
    ];
    let describe_pair = |pair: &Parsed<Pair>| {
        let id = plain(&pair.recorded.as_ref().map(|call| call.call_id));
        let [recorded, replayed] = [&pair.recorded, &pair.replayed]
            .map(|call| call.as_ref().map_or("This call is not in the database.".to_owned(), describe_call));
        format!("--- call {id}\n{}\n\n", side_by_side(&recorded, &replayed))
    };
    let totals = [("recorded", &replay.recorded), ("replayed", &replay.replayed)];
    results.iter().map(describe_pair).collect::<String>() + &table(&totals, columns)
}

fn describe_call(call: &ReplaySide) -> String {
    let [version, input, output] =
        [call.version, call.input_tokens, call.output_tokens].map(|number| plain(&number));
    let summary =
        format!("v{version}: {input} in, {output} out, ${}, {} ms", plain(&call.cost), call.latency_ms);
    let reply = &call.output;
    let text = Some(reply.text.clone()).filter(|text| !text.is_empty());
    let tool_calls =
        reply.tool_calls.iter().map(|tool| format!("{}({})", plain(&tool.name), plain(&tool.arguments)));
    let error = reply.error.as_ref().map(|message| format!("error: {message}"));
    [summary].into_iter().chain(text).chain(tool_calls).chain(error).collect::<Vec<_>>().join("\n")
}
