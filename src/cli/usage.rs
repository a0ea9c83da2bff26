//! `promptgate usage` and `promptgate providers`.

use super::client::{ApiClient, ConnectionArgs, UrlPath};
use super::output::{Column, Output, aligned, plain, table, time};
use super::time_args::time_back;
use crate::admin::api::views::{Dimension, ProviderView, Usage};
use crate::domain::call::TotalsView;
use crate::util::text::name_of;
use crate::util::time::Time;

const TOTALS: &[Column<TotalsView>] = &[
    ("CALLS", |row| plain(&row.call_count)),
    ("ERRORS", |row| plain(&row.error_count)),
    ("IN", |row| plain(&row.input_tokens)),
    ("OUT", |row| plain(&row.output_tokens)),
    ("COST", |row| plain(&row.total_cost)),
];

const PROVIDER_COLUMNS: &[Column<ProviderView>] = &[
    ("NAME", |row| plain(&row.name)),
    ("STATUS", |row| plain(&row.status)),
    ("ATTEMPTS", |row| plain(&row.attempt_count)),
    ("FAILURES", |row| plain(&row.failure_count)),
    ("COOLING DOWN", |row| plain(&Vec::from_iter(row.cool_downs.iter().map(|cool_down| &cool_down.target)))),
    ("LAST ERROR", |row| {
        let last = row.recent_errors.first();
        plain(&last.map(|error| {
            format!("{} {} {}", time(error.started_at), plain(&error.status), plain(&error.error_code))
        }))
    }),
];

#[derive(clap::Args)]
pub struct Command {
    /// Any of model, provider, endpoint, outcome, agent, key, prompt, version, user, session, day and hour
    #[arg(long, value_name = "NAME,...", default_value = "model", value_parser = dimensions)]
    by: String,
    /// A time, or a duration such as 7d [default: the start of the month, in UTC]
    #[arg(long, value_name = "WHEN", value_parser = time_back)]
    since: Option<Time>,
    /// A time, or a duration such as 1d
    #[arg(long, value_name = "WHEN", value_parser = time_back)]
    until: Option<Time>,
    /// Other calls than the apps'
    #[arg(long, value_parser = ["proxy", "playground", "replay", "experiment", "judge"])]
    source: Option<String>,
    /// Print CSV, for a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    connection: ConnectionArgs,
}

fn dimensions(names: &str) -> Result<String, String> {
    let is_known = |name: &&str| serde_json::from_value::<Dimension>(name.trim().into()).is_ok();
    match names.split(',').filter(|name| !name.is_empty()).find(|name| !is_known(name)) {
        Some(name) => Err(format!("cannot group by '{name}'; --help lists the names")),
        None => Ok(names.to_owned()),
    }
}

impl Command {
    pub fn run(self, out: Output) -> anyhow::Result<()> {
        let (client, from) =
            (ApiClient::open(self.connection, out)?, self.since.unwrap_or_else(|| Time::now().month()));
        let route = UrlPath::to(if self.csv { &["usage", "export", "csv"] } else { &["usage"] });
        let route =
            route.with("group_by", Some(self.by)).with("sort", Some("cost")).with("source", self.source);
        let route = route.with("from", Some(from)).with("to", self.until);
        if self.csv {
            return client.download(route, std::io::stdout());
        }
        let usage = client.get::<Usage>(route)?;
        if usage.truncated {
            out.note("Only the groups that cost most are listed. --csv has them all.");
        }
        out.show(&usage, || describe(&usage, from))
    }
}

fn describe(usage: &Usage, from: Time) -> String {
    let Some(first) = usage.groups.first() else {
        return if usage.totals.call_count == 0 {
            format!("There are no calls since {}.", time(from))
        } else {
            table([&usage.totals], TOTALS)
        };
    };
    let cells = |names: Vec<String>, totals: &TotalsView| {
        names.into_iter().chain(TOTALS.iter().map(|(_, cell)| cell(totals))).collect()
    };
    let headings = first
        .values
        .keys()
        .map(|name| name_of(name).to_uppercase())
        .chain(TOTALS.iter().map(|(name, _)| (*name).to_owned()));
    let rows =
        usage.groups.iter().map(|group| cells(group.values.values().map(plain).collect(), &group.totals));
    let mut total = vec![String::new(); first.values.len()];
    total[0] = "Total".to_owned();
    aligned([headings.collect()].into_iter().chain(rows).chain([cells(total, &usage.totals)]).collect())
}

pub fn list_providers(client: &ApiClient) -> anyhow::Result<()> {
    client.out.list(
        &client.list(UrlPath::to(&["providers"]), None)?,
        PROVIDER_COLUMNS,
        "There are no providers.",
    )
}
