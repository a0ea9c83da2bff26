//! `promptgate calls`.

use std::collections::HashSet;
use std::time::Duration;

use super::client::{ApiClient, UrlPath};
use super::failure::Failure;
use super::output::{Column, fields, padded, plain, time};
use super::time_args::time_back;
use crate::admin::api::views::{BodiesView, CallDetail, CallView, Feed, Preview, ScoreView};
use crate::domain::call::PromptUse;
use crate::util::time::Time;

const POLL_PERIOD: Duration = Duration::from_millis(300);

const COLUMNS: &[Column<CallView>] = &[
    ("STARTED", |row| time(row.started_at)),
    ("ID", |row| plain(&row.id)),
    ("OUTCOME", |row| plain(&row.outcome)),
    ("MS", |row| plain(&row.latency_ms.round())),
    ("IN", |row| plain(&row.input_tokens)),
    ("OUT", |row| plain(&row.output_tokens)),
    ("COST", |row| plain(&row.cost)),
    ("MODEL", |row| plain(&row.model)),
    ("PROMPT", |row| plain(&row.prompt.as_ref().map(name_and_version))),
];
const SEARCH_COLUMNS: &[Column<CallView>] = &[
    COLUMNS[0],
    COLUMNS[1],
    ("ASKED", |row| plain(&row.preview.as_ref().map(Preview::asked))),
    ("ANSWERED", |row| plain(&row.preview.as_ref().map(|preview| preview.reply.readable()))),
];
/// `tail` cannot wait to see how wide the rows are.
const TAIL_WIDTHS: [usize; 9] = [20, 36, 9, 6, 6, 5, 10, 20, 0];

const FIELDS: &[Column<CallDetail>] = &[
    ("Call", |row| plain(&row.call.id)),
    ("Started", |row| time(row.call.started_at)),
    ("Endpoint", |row| plain(&row.call.endpoint)),
    ("Outcome", |row| plain(&row.call.outcome)),
    ("Status", |row| plain(&row.call.status)),
    ("Error", |row| plain(&row.call.error_code)),
    ("Provider", |row| plain(&row.call.provider)),
    ("Model", |row| plain(&row.call.model)),
    ("Attempts", |row| plain(&row.call.attempts)),
    ("Prompts", |row| plain(&Vec::from_iter(row.call.prompts.iter().map(name_and_version)))),
    ("Prompt hash", |row| plain(&row.call.prompt_hash)),
    ("Fingerprint", |row| plain(&row.call.fingerprint)),
    ("Key", |row| plain(&row.call.key)),
    ("Agent", |row| plain(&row.call.agent)),
    ("User", |row| plain(&row.call.user)),
    ("Session", |row| plain(&row.call.session)),
    ("Latency, ms", |row| plain(&row.call.latency_ms.round())),
    ("First token, ms", |row| plain(&row.call.ttft_ms)),
    ("Tokens in", |row| plain(&row.call.input_tokens)),
    ("Tokens out", |row| plain(&row.call.output_tokens)),
    ("Counted by", |row| plain(&row.call.usage_source)),
    ("Cost, USD", |row| plain(&row.call.cost)),
    ("From the cache", |row| plain(&row.call.cached.then_some("yes"))),
    ("Erased", |row| plain(&row.call.erased.then_some("yes"))),
    ("Scores", |row| plain(&Vec::from_iter(row.scores.iter().map(name_and_value)))),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// List calls, newest first
    List {
        #[command(flatten)]
        filter: Filter,
        #[command(flatten)]
        period: Period,
        /// The most to list
        #[arg(long, short = 'n', default_value_t = 20)]
        limit: usize,
    },
    /// Find calls by the words in their messages or reply, newest first
    Search {
        /// All must be there, in any letter case. Put a phrase in double quotes, as in '"order 12"'
        #[arg(required = true)]
        words: Vec<String>,
        #[command(flatten)]
        filter: Filter,
        #[command(flatten)]
        period: Period,
        /// Stop at this many
        #[arg(long, short = 'n', default_value_t = 20)]
        limit: usize,
    },
    /// Write every call that matches to standard output, newest first
    Export {
        #[command(flatten)]
        filter: Filter,
        #[command(flatten)]
        period: Period,
        /// The file's format
        #[arg(long, default_value = "jsonl", value_parser = ["jsonl", "csv"])]
        format: String,
    },
    /// Show a call with its request and reply
    Show {
        /// The call's ID
        id: String,
    },
    /// Print calls as they end. With --json, one object a line
    Tail {
        #[command(flatten)]
        filter: Filter,
        /// How many earlier calls to start with
        #[arg(long, short = 'n', default_value_t = 10)]
        last: usize,
    },
}

#[derive(clap::Args)]
pub struct Period {
    /// A time, or a duration such as 2h
    #[arg(long, value_name = "WHEN", value_parser = time_back)]
    since: Option<Time>,
    /// A time, or a duration such as 2h
    #[arg(long, value_name = "WHEN", value_parser = time_back)]
    until: Option<Time>,
}

impl Period {
    pub fn of(&self, route: UrlPath) -> UrlPath {
        route.with("from", self.since).with("to", self.until)
    }
}

#[derive(clap::Args)]
pub struct Filter {
    /// Those that used this prompt, at any depth
    #[arg(long)]
    prompt: Option<String>,
    /// That prompt's version
    #[arg(long, requires = "prompt")]
    version: Option<String>,
    /// Only calls that ended this way
    #[arg(long, value_parser = ["ok", "error", "cancelled", "truncated", "rejected"])]
    outcome: Option<String>,
    /// The model name that was sent to the provider
    #[arg(long)]
    model: Option<String>,
    /// A gateway key's name
    #[arg(long)]
    key: Option<String>,
    /// From x-promptgate-agent
    #[arg(long)]
    agent: Option<String>,
    /// From x-promptgate-user, or the request's own field
    #[arg(long)]
    user: Option<String>,
    /// From x-promptgate-session
    #[arg(long)]
    session: Option<String>,
    /// Tests and playground runs, instead of apps' calls
    #[arg(long)]
    playground: bool,
    /// Replays, instead of apps' calls
    #[arg(long, conflicts_with = "playground")]
    replays: bool,
    /// The calls of experiments or of judges, instead of apps' calls
    #[arg(long, value_parser = ["proxy", "playground", "replay", "experiment", "judge"], conflicts_with_all = ["playground", "replays"])]
    source: Option<String>,
}

impl Filter {
    pub fn on(&self, segments: &[&str]) -> UrlPath {
        let given = [
            ("source", &self.source),
            ("prompt", &self.prompt),
            ("version", &self.version),
            ("outcome", &self.outcome),
            ("model", &self.model),
            ("key", &self.key),
            ("agent", &self.agent),
            ("user", &self.user),
            ("session", &self.session),
        ];
        let route = UrlPath::to(segments)
            .with("source", self.playground.then_some("playground").or(self.replays.then_some("replay")));
        given.into_iter().fold(route, |route, (name, value)| route.with(name, value.as_ref()))
    }
}

pub fn run(command: Command, client: &ApiClient) -> anyhow::Result<()> {
    match command {
        Command::List { filter, period, limit } => {
            let calls = client.list(period.of(filter.on(&["calls"])), Some(limit))?;
            client.out.list(&calls, COLUMNS, "No call matches.")
        }
        Command::Search { words, filter, period, limit } => {
            let route = period
                .of(filter.on(&["calls"]))
                .with("search", Some(words.join(" ")))
                .with("preview", Some(true));
            client.out.list(
                &client.list(route, Some(limit))?,
                SEARCH_COLUMNS,
                "No recorded call contains all these words.",
            )
        }
        Command::Export { filter, period, format } => {
            client.download(period.of(filter.on(&["calls", "export", &format])), std::io::stdout())
        }
        Command::Show { id } => {
            let call = client.get::<CallDetail>(UrlPath::to(&["calls", &id]))?;
            client.out.show(&call, || describe(&call))
        }
        Command::Tail { filter, last } => tail(client, &filter, last),
    }
}

/// Runs until it is interrupted, and waits out a restart of the gateway.
fn tail(client: &ApiClient, filter: &Filter, last: usize) -> anyhow::Result<()> {
    let (out, feed) = (client.out, filter.on(&["calls", "feed"]));
    let line = |cells: Vec<String>| {
        let cells: String =
            cells.iter().zip(TAIL_WIDTHS).map(|(text, width)| padded(text, width) + "  ").collect();
        out.line(cells.trim_end())
    };
    let print = |call: &CallView| {
        if out.is_json {
            return out.exact(&(serde_json::to_string(call)? + "\n"));
        }
        line(COLUMNS.iter().map(|(_, cell)| cell(call)).collect())
    };
    // The cursor comes first, so that no call falls between the list and the feed.
    let mut cursor = client.get::<Feed>(feed.clone())?.view.next_cursor;
    let earlier = client.list::<CallView>(filter.on(&["calls"]), Some(last))?;
    if !out.is_json {
        line(COLUMNS.iter().map(|(heading, _)| (*heading).to_owned()).collect())?;
    }
    earlier.iter().rev().try_for_each(|call| print(&call.view))?;
    let (printed, mut was_reached): (HashSet<_>, _) = (earlier.iter().map(|call| call.id).collect(), true);
    loop {
        let page =
            match client.get::<Feed>(feed.clone().with("cursor", Some(&cursor)).with("limit", Some(1000))) {
                Err(error) if Failure::is_outage(&error) => {
                    if std::mem::take(&mut was_reached) {
                        out.note("The gateway cannot be reached. Waiting for it.");
                    }
                    std::thread::sleep(POLL_PERIOD);
                    continue;
                }
                page => page?.view,
            };
        was_reached = true;
        if page.skipped {
            out.note("Some calls were skipped. `promptgate calls list` has them.");
        }
        page.data.iter().filter(|call| !printed.contains(&call.id)).try_for_each(print)?;
        let before = std::mem::replace(&mut cursor, page.next_cursor);
        // If the cursor moved, more calls may be waiting, so there is no pause.
        if cursor == before {
            std::thread::sleep(POLL_PERIOD);
        }
    }
}

fn name_and_version(prompt: &PromptUse) -> String {
    format!("{} v{}", prompt.name, prompt.version)
}

fn name_and_value(score: &ScoreView) -> String {
    format!("{}={}", score.name, plain(&score.value))
}

fn describe(call: &CallDetail) -> String {
    let mut text = fields(call, FIELDS);
    let Some(BodiesView { request, forwarded, reply, .. }) = &call.bodies else { return text };
    let changed = forwarded.as_ref().filter(|_| forwarded != request);
    for (heading, body) in [("Request", request.as_ref()), ("Forwarded", changed), ("Reply", reply.as_ref())]
    {
        if let Some(body) = body {
            let cut = if body.truncated { " (its start)" } else { "" };
            text += &format!("\n\n{heading}{cut}:\n{}", body.pretty().trim_end());
        }
    }
    text
}
