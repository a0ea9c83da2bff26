//! `promptgate webhooks`.

use http::Method;
use serde_json::json;

use super::client::{ApiClient, UrlPath, Yes, field};
use super::output::{Column, plain, time};
use crate::admin::api::views::{CreatedWebhook, NewWebhook};
use crate::domain::audit::{Delivery, Webhook};
use crate::domain::prompt::Scope;

const COLUMNS: &[Column<Webhook>] = &[
    ("ID", |row| plain(&row.id)),
    ("HOST", |row| plain(&row.url)),
    ("PROJECT", |row| plain(&row.project)),
    ("SCOPE", |row| plain(&row.scope)),
    ("EVENTS", |row| plain(&row.events)),
    ("DISABLED", |row| time(row.disabled_at)),
];

const DELIVERY_COLUMNS: &[Column<Delivery>] = &[
    ("EVENT", |row| plain(&row.event_id)),
    ("ACTION", |row| plain(&row.action)),
    ("STATUS", |row| plain(&row.status)),
    ("ATTEMPTS", |row| plain(&row.attempts)),
    ("LAST RESULT", |row| plain(&row.last_result)),
    ("NEXT ATTEMPT", |row| time(row.next_attempt_at)),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// List webhooks
    List,
    /// Make a webhook, and print its signing secret this once
    Create {
        /// Where events are posted
        #[arg(value_name = "URL")]
        target: String,
        /// The audit log's actions to send [default: version.created,label.*,approval.*]
        #[arg(long, value_name = "GLOB", value_delimiter = ',')]
        events: Option<Vec<String>>,
        /// Send every project's events
        #[arg(long)]
        all_projects: bool,
    },
    /// Delete a webhook, and what it has not been sent yet
    Delete {
        /// The webhook's ID
        id: String,
        #[command(flatten)]
        yes: Yes,
    },
    /// List what a webhook has been sent, newest first
    Deliveries {
        /// The webhook's ID
        id: String,
        /// Only deliveries with this status
        #[arg(long, value_parser = ["pending", "delivered", "failed"])]
        status: Option<String>,
        /// The most to list
        #[arg(long, short = 'n', default_value_t = 20)]
        limit: usize,
    },
    /// Send an event again now, and enable the webhook if it was disabled
    Retry {
        /// The webhook's ID
        id: String,
        /// The event's ID, from `webhooks deliveries`
        event: String,
    },
}

pub fn run(command: Command, client: &ApiClient) -> anyhow::Result<()> {
    let (out, webhooks) = (client.out, UrlPath::to(&["webhooks"]));
    match command {
        Command::List => out.list(&client.list(webhooks, None)?, COLUMNS, "There are no webhooks."),
        Command::Create { target, events, all_projects } => {
            let body = NewWebhook {
                url: target,
                events: field("events", events)?,
                scope: all_projects.then_some(Scope::Organization),
            };
            let created = client.send::<CreatedWebhook>(Method::POST, webhooks, &body)?;
            out.show(&created, || {
                out.note(&format!("The signing secret of {}. It is not shown again:", created.webhook.id));
                created.secret.clone()
            })
        }
        Command::Delete { id, yes } => {
            out.confirm(yes.yes, "The webhook, its secret and its waiting deliveries will be deleted.")?;
            client.execute(Method::DELETE, UrlPath::to(&["webhooks", &id]), &())?;
            out.show(&json!({"id": id, "deleted": true}), || "Deleted the webhook.".to_owned())
        }
        Command::Deliveries { id, status, limit } => {
            let route = UrlPath::to(&["webhooks", &id, "deliveries"]).with("status", status);
            out.list(&client.list(route, Some(limit))?, DELIVERY_COLUMNS, "There are no such deliveries.")
        }
        Command::Retry { id, event } => {
            client.execute(
                Method::POST,
                UrlPath::to(&["webhooks", &id, "deliveries", &event, "retry"]),
                &(),
            )?;
            out.show(&json!({"event_id": event, "status": "pending"}), || {
                "It is being sent again.".to_owned()
            })
        }
    }
}
