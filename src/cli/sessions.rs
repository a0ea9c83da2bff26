//! `promptgate sessions`.

use super::client::{ApiClient, UrlPath};
use super::output::{Column, fields, plain, time};
use crate::admin::api::views::{CallView, SessionDetail, SessionView};

const COLUMNS: &[Column<SessionView>] = &[
    ("SESSION", |row| plain(&row.id)),
    ("USER", |row| plain(&row.describe_callers()[0])),
    ("AGENT", |row| plain(&row.describe_callers()[1])),
    ("LAST CALL", |row| time(row.last_call_at)),
    ("CALLS", |row| plain(&row.totals.call_count)),
    ("ERRORS", |row| plain(&row.totals.error_count)),
    ("TOKENS", |row| plain(&row.totals.total_tokens)),
    ("COST", |row| plain(&row.totals.total_cost)),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// List sessions, the most recently active first
    List {
        /// Only this user's
        #[arg(long)]
        user: Option<String>,
        /// Only this agent's
        #[arg(long)]
        agent: Option<String>,
        /// The most to list
        #[arg(long, short = 'n', default_value_t = 20)]
        limit: usize,
    },
    /// Show a session's calls in order, with what was asked and answered
    Show {
        /// The session's ID
        id: String,
        /// The most calls to show, up to 1,000
        #[arg(long, short = 'n', default_value_t = 100)]
        limit: usize,
    },
}

pub fn run(command: Command, client: &ApiClient) -> anyhow::Result<()> {
    match command {
        Command::List { user, agent, limit } => {
            let sessions = client
                .list(UrlPath::to(&["sessions"]).with("user", user).with("agent", agent), Some(limit))?;
            client.out.list(
                &sessions,
                COLUMNS,
                "No session matches. An app names one with the header x-promptgate-session.",
            )
        }
        Command::Show { id, limit } => {
            let detail =
                client.get::<SessionDetail>(UrlPath::to(&["sessions", &id]).with("limit", Some(limit)))?;
            client.out.show(&detail, || {
                fields(&detail.session, COLUMNS) + &String::from_iter(detail.calls.iter().map(describe))
            })?;
            if detail.next_cursor.is_some() {
                client
                    .out
                    .note("There are more calls. Raise --limit, or use `promptgate calls export --session`.");
            }
            Ok(())
        }
    }
}

fn describe(call: &CallView) -> String {
    let prompt = call
        .prompt
        .as_ref()
        .map(|prompt| format!("  {} v{}", prompt.name, prompt.version))
        .unwrap_or_default();
    let mut text = format!(
        "\n\n{}  {}  {}{prompt}  cost {}",
        time(call.started_at),
        call.id,
        plain(&call.model),
        plain(&call.cost)
    );
    if let Some(preview) = &call.preview {
        preview
            .messages
            .iter()
            .for_each(|message| text += &format!("\n  {}: {}", message.role, message.text));
        text += &format!("\n  assistant: {}", preview.reply.readable());
    }
    text
}
