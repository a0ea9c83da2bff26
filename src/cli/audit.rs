//! `promptgate audit`.

use super::client::{ApiClient, ConnectionArgs, UrlPath};
use super::output::{Column, Output, plain, time};
use super::time_args::time_back;
use crate::domain::audit::AuditEntry;
use crate::util::time::Time;

const COLUMNS: &[Column<AuditEntry>] = &[
    ("TIME", |row| time(row.created_at)),
    ("ACTOR", |row| plain(&row.actor)),
    ("ACTION", |row| plain(&row.action)),
    ("PROJECT", |row| plain(&row.project)),
    ("SUBJECT", |row| plain(&row.subject)),
    ("DETAILS", brief_details),
];

/// The details that fit in a table.
const BRIEF: &[&str] =
    &["label", "version", "from_version", "to_version", "role", "reason", "commit_message"];

#[derive(clap::Args)]
pub struct Command {
    /// Such as label.moved or 'key.*'
    #[arg(long)]
    action: Option<String>,
    /// A prompt's name, or the ID of any prompt, key or webhook
    #[arg(long, alias = "prompt")]
    subject: Option<String>,
    /// A key's or a person's name
    #[arg(long)]
    actor: Option<String>,
    /// A time, or a duration such as 7d
    #[arg(long, value_name = "WHEN", value_parser = time_back)]
    since: Option<Time>,
    /// The most to list
    #[arg(long, short = 'n', default_value_t = 50)]
    limit: usize,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Command {
    pub fn run(self, out: Output) -> anyhow::Result<()> {
        let route = UrlPath::to(&["audit"]).with("action", self.action).with("subject", self.subject);
        let route = route.with("actor", self.actor).with("from", self.since);
        let entries = ApiClient::open(self.connection, out)?.list(route, Some(self.limit))?;
        out.list(&entries, COLUMNS, "No change matches.")
    }
}

fn brief_details(entry: &AuditEntry) -> String {
    let details = BRIEF.iter().map(|name| (name.trim_end_matches("_version"), plain(&entry.details[name])));
    let given = details.filter(|(_, value)| value != "-").map(|(name, value)| format!("{name} {value}"));
    plain(&Vec::from_iter(given.chain(entry.forced.then(|| "forced".to_owned()))))
}
