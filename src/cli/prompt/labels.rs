//! The commands that release, protect and roll back.

use std::sync::Arc;

use http::Method;
use serde_json::json;

use super::args::{Force, PromptArg, version_or_label};
use super::read::{note_hidden, print_diff};
use crate::admin::api::views::{self, DeleteLabel, Impact, LabelReply, Reason, SetLabel};
use crate::cli::client::{ApiClient, UrlPath, Yes, field};
use crate::cli::failure::Failure;
use crate::cli::output::{Column, plain, time};
use crate::cli::parsed::Parsed;
use crate::domain::prompt::{LabelEvent, LabelTarget, Split};

#[derive(clap::Args)]
pub struct Move {
    #[command(flatten)]
    prompt: PromptArg,
    /// Such as production
    label: String,
    /// A version's number, or another label such as staging or latest
    #[arg(required_unless_present = "delete")]
    to: Option<String>,
    /// Delete the label. Calls that name it will fail
    #[arg(long, conflicts_with_all = ["to", "expect"])]
    delete: bool,
    /// Why, for the history
    #[arg(long, short)]
    reason: Option<String>,
    /// Fail unless the label is on this version; 0 for a label that should not exist yet
    #[arg(long, value_name = "N")]
    expect: Option<String>,
    /// Show what would change, in this prompt and in those that use it
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    yes: Yes,
}

impl Move {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let (name, label) = (&self.prompt.name, &self.label);
        let target = self.to.as_deref().map(version_or_label).transpose()?;
        if self.dry_run {
            preview_move(client, name, label, self.to.as_deref())?;
        }
        let route = self.prompt.route(&["labels", label]).forced(self.force.force);
        let (reason, dry_run) = (self.reason.clone(), Some(self.dry_run));
        let Some((version, from_label)) = target else {
            return self.delete(client, route, &DeleteLabel { reason, dry_run });
        };
        let expected_version = field("expected_version", &self.expect)?;
        let body = SetLabel { version, from_label, expected_version, reason, dry_run, ..SetLabel::default() };
        if self.dry_run {
            return client.execute(Method::PUT, route, &body);
        }
        report(client, &self.prompt, &client.send(Method::PUT, route, &body)?)
    }

    fn delete(&self, client: &ApiClient, route: UrlPath, body: &DeleteLabel) -> anyhow::Result<()> {
        let (name, label) = (&self.prompt.name, &self.label);
        if self.dry_run {
            return client.execute(Method::DELETE, route, body);
        }
        client
            .out
            .confirm(self.yes.yes, &format!("Calls that name {label} of '{name}' will fail at once."))?;
        match client.send::<Option<_>>(Method::DELETE, route, body)?.view {
            Some(pending) => report(client, &self.prompt, &pending),
            None => client.out.show(&json!({"label": label, "deleted": true}), || {
                format!("Deleted the label {label} of '{name}'.")
            }),
        }
    }
}

/// Fails with `Failure::PendingApproval` if the change needs approval.
pub fn report(client: &ApiClient, prompt: &PromptArg, reply: &Parsed<LabelReply>) -> anyhow::Result<()> {
    match &reply.view {
        LabelReply::Moved(moved) => {
            client.out.warn(&moved.warnings);
            let from = LabelTarget::describe(moved.prior_version, &None);
            let to = moved.split.target(moved.version).to_string();
            let change = if from == to { format!("on {to}") } else { format!("{from} -> {to}") };
            client.out.show(reply, || format!("'{}' {}: {change}", prompt.name, moved.label))
        }
        LabelReply::Pending(pending) => {
            client.out.warn(&pending.warnings);
            let (label, id) = (&pending.approval.label, pending.approval_id);
            client.out.show(reply, || {
                format!("{label} is protected, and has not changed. Another admin key can approve this:\n\n  promptgate approvals approve {id}")
            })?;
            Err(Failure::PendingApproval.into())
        }
    }
}

/// A table's cell for where a label points.
pub fn version_or_split(version: Option<u32>, split: &Option<Arc<Split>>) -> String {
    if split.is_some() { LabelTarget::describe(version, split) } else { plain(&version) }
}

/// Shows what moving the label would change. With no `to`, it shows what deleting the label would change.
pub fn preview_move(client: &ApiClient, prompt: &str, label: &str, to: Option<&str>) -> anyhow::Result<()> {
    let (out, prompt) = (client.out, PromptArg { name: prompt.to_owned() });
    let route = prompt.route(&["labels", label, "impact"]).with("version", to);
    let impact = client.get_all_pages::<Impact>(route.with("delete", to.is_none().then_some(true)))?;
    out.show(&impact, || {
        let approval = if impact.protected { ", with approval" } else { "" };
        format!(
            "{label} would go from {} to {}{approval}.",
            LabelTarget::describe(impact.from_version, &impact.from_split),
            LabelTarget::describe(impact.to_version, &None)
        )
    })?;
    out.warn(&impact.warnings);
    if out.is_json {
        return Ok(());
    }
    if impact.from_version.is_some() && to.is_some() {
        print_diff(client, &prompt, Some(label), to)?;
    }
    for affected in &impact.page.data {
        let heading = format!("'{}' v{} ({})", affected.name, affected.version, plain(&affected.labels));
        match &affected.diff {
            Some(diff) => out.diff(&format!("\n{heading} would change:\n{diff}"))?,
            None => out.line(&format!("\n{heading} would break. {}", plain(&affected.error)))?,
        }
    }
    if impact.page.data.is_empty() && impact.hidden_count == 0 {
        out.line("No other prompt would change.")?;
    }
    note_hidden(client, impact.hidden_count);
    Ok(())
}

#[derive(clap::Args)]
pub struct History {
    #[command(flatten)]
    prompt: PromptArg,
    /// Only this label's
    label: Option<String>,
    /// The most to list
    #[arg(long, short = 'n', default_value_t = 50)]
    limit: usize,
}

impl History {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        const COLUMNS: &[Column<LabelEvent>] = &[
            ("TIME", |row| time(row.created_at)),
            ("LABEL", |row| plain(&row.label)),
            ("ACTION", |row| plain(&row.action)),
            ("FROM", |row| version_or_split(row.from_version, &row.from_split)),
            ("TO", |row| version_or_split(row.to_version, &row.to_split)),
            ("ACTOR", |row| plain(&row.actor)),
            ("APPROVED BY", |row| plain(&row.approved_by)),
            ("EVENT", |row| plain(&row.id)),
            ("REASON", |row| plain(&row.reason)),
        ];
        let events =
            client.list(self.prompt.route(&["label-history"]).with("label", self.label), Some(self.limit))?;
        client.out.list(&events, COLUMNS, "No label has been set.")?;
        // A guard's reason is too long for a cell, so it is repeated in full.
        let mut guard_decisions =
            events.iter().filter(|event| event.evidence.is_some() && !client.out.is_json);
        guard_decisions.try_for_each(|event| {
            client.out.line(&format!("\n{}: {}", time(event.created_at), plain(&event.reason)))
        })
    }
}

#[derive(clap::Args)]
pub struct Rollback {
    #[command(flatten)]
    prompt: PromptArg,
    /// Such as production
    #[arg(required_unless_present = "event")]
    label: Option<String>,
    /// Go back to before this event of the history instead
    #[arg(long, value_name = "ID")]
    event: Option<String>,
    /// Why, for the history
    #[arg(long, short)]
    reason: Option<String>,
    #[command(flatten)]
    force: Force,
}

impl Rollback {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let history = self.prompt.route(&["label-history"]).with("label", self.label);
        let events = client.list::<LabelEvent>(history, self.event.is_none().then_some(1))?;
        let event =
            events.iter().find(|event| self.event.as_ref().is_none_or(|id| event.id.to_string() == *id));
        let missing = format!("The history of '{}' has no such label or event.", self.prompt.name);
        let event = event.ok_or_else(|| Failure::not_found("event_not_found", missing))?;
        // Undoing the guard's rollback would restore the bad version, which someone who answers an alert does not want.
        if self.event.is_none() && event.withdrawal_warning().is_some() {
            let message = format!(
                "The guard has rolled it back already, to v{}. To put the split back all the same, add --event {}.",
                plain(&event.to_version),
                plain(&event.id)
            );
            return Err(Failure::Usage(message).into());
        }
        let route = self.prompt.route(&["label-history", &plain(&event.id), "rollback"]);
        let reply = match client.send(
            Method::POST,
            route.forced(self.force.force),
            &Reason { reason: self.reason.clone() },
        ) {
            // A protected label cannot be rolled back at once, so this requests approval instead.
            Err(error)
                if Failure::refusal_in(&error).is_some_and(|refusal| refusal.code == "label_protected") =>
            {
                let route = self.prompt.route(&["labels", &event.label]).forced(self.force.force);
                client.send(Method::PUT, route, &SetLabel::undoing(event, self.reason))?
            }
            reply => reply?,
        };
        report(client, &self.prompt, &reply)
    }
}

#[derive(clap::Args)]
pub struct Protection {
    #[command(flatten)]
    prompt: PromptArg,
    /// Such as production
    label: String,
}

impl Protection {
    pub fn protect(self, client: &ApiClient) -> anyhow::Result<()> {
        let (name, label) = (&self.prompt.name, &self.label);
        let reply = client.send::<views::Protection>(
            Method::PUT,
            self.prompt.route(&["labels", label, "protection"]),
            &(),
        )?;
        client.out.show(&reply, || format!("Changes to {label} of '{name}' now need approval."))?;
        if reply.version.is_none() {
            client.out.note(&format!("warning: '{name}' has no label {label} yet."));
        }
        for reference in &reply.unprotected_references {
            client.out.note(&format!("warning: its text can still change through {}.", plain(reference)));
        }
        Ok(())
    }

    pub fn unprotect(self, client: &ApiClient) -> anyhow::Result<()> {
        let (name, label) = (&self.prompt.name, &self.label);
        client.execute(Method::DELETE, self.prompt.route(&["labels", label, "protection"]), &())?;
        let reply = json!({"label": label, "protected": false});
        client.out.show(&reply, || format!("Changes to {label} of '{name}' need no approval."))
    }
}
