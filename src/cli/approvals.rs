//! `promptgate approvals`.

use http::Method;

use super::client::{ApiClient, UrlPath};
use super::output::{Column, fields, plain, time};
use super::prompt;
use crate::admin::api::views::Reason;
use crate::domain::prompt::{Approval, ApprovalStatus, LabelTarget};

const COLUMNS: &[Column<Approval>] = &[
    ("ID", |row| plain(&row.id)),
    ("PROJECT", |row| plain(&row.project)),
    ("PROMPT", |row| plain(&row.prompt_name)),
    ("LABEL", |row| plain(&row.label)),
    ("FROM", |row| plain(&row.from_version)),
    ("TO", |row| prompt::version_or_split(row.to_version, &row.to_split)),
    ("STATUS", |row| plain(&row.status)),
    ("BY", |row| plain(&row.requested_by)),
    ("REASON", |row| plain(&row.reason)),
];

const FIELDS: &[Column<Approval>] = &[
    ("Status", |row| plain(&row.status)),
    ("Project", |row| plain(&row.project)),
    ("Asked by", |row| plain(&row.requested_by)),
    ("Asked at", |row| time(row.created_at)),
    ("Reason", |row| plain(&row.reason)),
    ("Forced", |row| plain(&row.force)),
    ("Guard", |row| plain(&row.to_split.as_ref().map(|split| &split.guard))),
    ("Decided by", |row| plain(&row.decided_by)),
    ("Decided at", |row| time(row.decided_at)),
    ("Because", |row| plain(&row.decision_reason)),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the requests that wait
    List {
        /// Also list closed requests
        #[arg(long)]
        all: bool,
    },
    /// Show a request, with its diff and what it would change downstream
    Show {
        /// The request's ID, from `approvals list`
        id: String,
    },
    /// Make the change. It takes an admin key other than the one that asked
    Approve(Decision),
    /// Reject a request
    Reject(Decision),
    /// Take back your own request
    Withdraw(Decision),
}

#[derive(clap::Args)]
pub struct Decision {
    /// The request's ID, from `approvals list`
    id: String,
    /// Why, for the audit log
    #[arg(long, short)]
    reason: Option<String>,
}

pub fn run(command: Command, client: &ApiClient) -> anyhow::Result<()> {
    let (verb, decision) = match command {
        Command::List { all } => {
            let route = UrlPath::to(&["approvals"]).with("status", (!all).then_some("pending"));
            return client.out.list(&client.list(route, None)?, COLUMNS, "No request is waiting.");
        }
        Command::Show { id } => return show(client, &id),
        Command::Approve(decision) => ("approve", decision),
        Command::Reject(decision) => ("reject", decision),
        Command::Withdraw(decision) => ("withdraw", decision),
    };
    let route = UrlPath::to(&["approvals", &decision.id, verb]);
    let approval = client.send::<Approval>(Method::POST, route, &Reason { reason: decision.reason })?;
    client.out.show(&approval, || format!("{}: {}.", summary(&approval), plain(&approval.status)))
}

fn show(client: &ApiClient, id: &str) -> anyhow::Result<()> {
    let approval = client.get::<Approval>(UrlPath::to(&["approvals", id]))?;
    client
        .out
        .show(&approval, || format!("{}\n\n{}\n", summary(&approval), fields(&approval.view, FIELDS)))?;
    if client.out.is_json || approval.status != ApprovalStatus::Pending {
        return Ok(());
    }
    let (client, prompt) = (client.in_project(&approval.project)?, approval.prompt_id.to_string());
    for to in approval.versions_to_review() {
        prompt::preview_move(
            &client,
            &prompt,
            &approval.label,
            to.map(|number| number.to_string()).as_deref(),
        )?;
    }
    Ok(())
}

fn summary(approval: &Approval) -> String {
    let from = LabelTarget::describe(approval.from_version, &None);
    let to = LabelTarget::describe(approval.to_version, &approval.to_split);
    format!("'{}' {}, {from} -> {to}", approval.prompt_name, approval.label)
}
