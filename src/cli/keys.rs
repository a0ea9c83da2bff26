//! `promptgate keys` and `promptgate projects`.

use http::Method;
use serde_json::json;

use super::client::{ApiClient, UrlPath, Yes, field};
use super::failure::Failure;
use super::output::{Column, fields, plain, time};
use super::parsed::Parsed;
use super::time_args::{seconds, time_ahead};
use crate::admin::api::views::{KeyChanges, KeyStatus, KeyView, NewKey, ProjectView, Rotation};
use crate::domain::key::KeyLimits;
use crate::domain::prompt::Scope;
use crate::util::time::Time;

const COLUMNS: &[Column<KeyView>] = &[
    ("NAME", |row| plain(&row.name)),
    ("ROLE", |row| plain(&row.role)),
    ("PROJECT", |row| {
        format!("{}{}", row.project, if row.scope == Scope::Organization { " (or any)" } else { "" })
    }),
    ("PROMPTS", |row| row.prompts.as_ref().map_or("*".to_owned(), plain)),
    ("ENDS IN", |row| plain(&row.hint)),
    ("STATUS", |row| plain(&row.status)),
    ("EXPIRES", |row| time(row.expires_at)),
    ("ID", |row| plain(&row.id)),
    ("LIMITS", |row| describe_limits(&row.limits)),
];
const SPENT: &[Column<KeyView>] = &[
    ("USD TODAY", |row| plain(&row.spent.as_ref().map(|spent| spent.today))),
    ("USD THIS MONTH", |row| plain(&row.spent.as_ref().map(|spent| spent.this_month))),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// List keys
    List,
    /// Show a key's settings, and what it has spent
    Show {
        /// Its name or ID
        key: String,
    },
    /// Make a key, and print its secret this once. By default it has all prompts and never expires
    Create {
        /// What calls and the audit log will show
        name: String,
        /// app calls models and fetches prompts, viewer reads, editor also writes prompts
        #[arg(long, value_parser = ["app", "viewer", "editor", "admin"])]
        role: String,
        /// Let it choose any project
        #[arg(long)]
        all_projects: bool,
        #[command(flatten)]
        settings: Settings,
    },
    /// Change what a key may do. What is not given stays, and --clear takes a limit away
    Update {
        /// Its name or ID
        key: String,
        /// A new name
        #[arg(long, value_name = "NAME")]
        rename: Option<String>,
        /// Take a setting away
        #[arg(long, value_name = "SETTING", value_parser = ["prompts", "expires", "expand", "strict", "models", "requests-per-minute", "tokens-per-minute", "daily-budget", "monthly-budget", "require-price"])]
        clear: Vec<String>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Give a key a new secret, and print it this once
    Rotate {
        /// Its name or ID
        key: String,
        /// How long the old secret goes on working, such as 30m, 12h or 7d [default: not at all]
        #[arg(long, value_name = "DURATION", value_parser = seconds)]
        grace: Option<u32>,
        #[command(flatten)]
        yes: Yes,
    },
    /// Revoke a key permanently
    Revoke {
        /// Its name or ID
        key: String,
        #[command(flatten)]
        yes: Yes,
    },
}

#[derive(clap::Args)]
pub struct Settings {
    /// The prompts that it may use, such as 'support/*'; repeat it or use commas
    #[arg(long, value_name = "GLOB", value_delimiter = ',')]
    prompts: Option<Vec<String>>,
    /// When it stops working: a time, or a duration such as 90d
    #[arg(long, value_name = "WHEN", value_parser = time_ahead)]
    expires: Option<Time>,
    /// Whose text has its references expanded, in place of the config's setting
    #[arg(long, value_parser = ["all", "standalone", "system", "none"])]
    expand: Option<String>,
    /// Whether a missing variable is an error, in place of the config's setting
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    strict: Option<bool>,
    /// The models that it may ask for, such as 'gpt-*'; repeat it or use commas
    #[arg(long, value_name = "GLOB", value_delimiter = ',')]
    models: Option<Vec<String>>,
    /// On each replica
    #[arg(long, value_name = "N")]
    requests_per_minute: Option<u32>,
    /// Input and output together, on each replica
    #[arg(long, value_name = "N")]
    tokens_per_minute: Option<u32>,
    /// For each day of UTC
    #[arg(long, value_name = "USD", value_parser = dollars)]
    daily_budget: Option<f64>,
    /// For each month of UTC
    #[arg(long, value_name = "USD", value_parser = dollars)]
    monthly_budget: Option<f64>,
    /// Refuse calls to models that have no price
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    require_price: Option<bool>,
}

/// JSON writes infinity and NaN as null, which would mean no budget at all.
fn dollars(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|amount: &f64| amount.is_finite())
        .ok_or("expected US dollars, such as 25 or 0.50")
}

impl Settings {
    /// The limits that are given, and otherwise those in `current`.
    fn limits_over(&self, current: KeyLimits) -> Result<KeyLimits, Failure> {
        Ok(KeyLimits {
            models: field::<Option<_>>("limits.models", &self.models)?.or(current.models),
            requests_per_minute: self.requests_per_minute.or(current.requests_per_minute),
            tokens_per_minute: self.tokens_per_minute.or(current.tokens_per_minute),
            daily_budget: self.daily_budget.or(current.daily_budget),
            monthly_budget: self.monthly_budget.or(current.monthly_budget),
            require_price: self.require_price.unwrap_or(current.require_price),
        })
    }

    fn into_changes(
        self,
        name: Option<String>,
        current: KeyLimits,
        cleared: &[String],
    ) -> Result<KeyChanges, Failure> {
        let mut limits = self.limits_over(current)?;
        let mut changes = KeyChanges {
            name,
            prompts: field::<Option<_>>("prompts", self.prompts)?.map(Some),
            expires_at: self.expires.map(Some),
            expand: field::<Option<_>>("expand", self.expand)?.map(Some),
            strict: self.strict.map(Some),
            limits: None,
        };
        for setting in cleared {
            match setting.as_str() {
                "prompts" => changes.prompts = Some(None),
                "expires" => changes.expires_at = Some(None),
                "expand" => changes.expand = Some(None),
                "strict" => changes.strict = Some(None),
                "models" => limits.models = None,
                "requests-per-minute" => limits.requests_per_minute = None,
                "tokens-per-minute" => limits.tokens_per_minute = None,
                "daily-budget" => limits.daily_budget = None,
                "monthly-budget" => limits.monthly_budget = None,
                "require-price" => limits.require_price = false,
                other => return Err(Failure::Usage(format!("--clear does not take {other}"))),
            }
        }
        Ok(KeyChanges { limits: Some(Some(limits)), ..changes })
    }
}

pub fn run(command: Command, client: &ApiClient) -> anyhow::Result<()> {
    let (out, keys) = (client.out, UrlPath::to(&["keys"]));
    let route = |key: &KeyView, rest: &[&str]| UrlPath::to(&[&["keys", &key.id.to_string()], rest].concat());
    match command {
        Command::List => {
            let if_empty = "There are no keys but the admin key. Make one with `promptgate keys create`.";
            out.list(&client.list(keys, None)?, COLUMNS, if_empty)
        }
        Command::Show { key } => {
            let key = client.get(route(&find(client, &key)?, &[]))?;
            out.show(&key, || fields(&key.view, &[COLUMNS, SPENT].concat()))
        }
        Command::Create { name, role, all_projects, settings } => {
            let body = NewKey {
                name,
                role: field("role", role)?,
                project: None,
                scope: all_projects.then_some(Scope::Organization),
                limits: Some(settings.limits_over(KeyLimits::default())?),
                prompts: field("prompts", settings.prompts)?,
                expires_at: settings.expires,
                expand: field("expand", settings.expand)?,
                strict: settings.strict,
            };
            show_secret(client, &client.send(Method::POST, keys, &body)?)
        }
        Command::Update { key, rename, clear, settings } => {
            let key = find(client, &key)?;
            let changes = settings.into_changes(rename, key.limits.clone(), &clear)?;
            let changed = client.send::<KeyView>(Method::PUT, route(&key, &[]), &changes)?;
            out.show(&changed, || format!("Changed the key '{}'.", key.name))
        }
        Command::Rotate { key, grace, yes } => {
            let key = find(client, &key)?;
            let when = grace.map_or("now".to_owned(), |seconds| format!("in {seconds} seconds"));
            out.confirm(yes.yes, &format!("The present secret of '{}' will stop working {when}.", key.name))?;
            let body = Rotation { grace_seconds: grace.unwrap_or(0) };
            show_secret(client, &client.send(Method::POST, route(&key, &["rotate"]), &body)?)
        }
        Command::Revoke { key, yes } => {
            let key = find(client, &key)?;
            out.confirm(yes.yes, &format!("The key '{}' will stop working permanently.", key.name))?;
            client.execute(Method::DELETE, route(&key, &[]), &())?;
            out.show(&json!({"id": key.id, "status": KeyStatus::Revoked}), || {
                format!("Revoked the key '{}'.", key.name)
            })
        }
    }
}

fn describe_limits(limits: &KeyLimits) -> String {
    let limits = json!(limits);
    let given = limits.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    plain(&Vec::from_iter(given.map(|(name, value)| format!("{name}={}", plain(value)))))
}

pub fn list_projects(client: &ApiClient) -> anyhow::Result<()> {
    const COLUMNS: &[Column<ProjectView>] =
        &[("NAME", |row| plain(&row.name)), ("CREATED", |row| time(row.created_at))];
    client.out.list(&client.list(UrlPath::to(&["projects"]), None)?, COLUMNS, "There is no such project.")
}

/// The only key with this ID or name. Revoked keys count only if no other key matches.
fn find(client: &ApiClient, wanted: &str) -> anyhow::Result<KeyView> {
    let mut found = client.list::<KeyView>(UrlPath::to(&["keys"]), None)?;
    found.retain(|key| key.id.to_string() == wanted || key.name == wanted);
    if found.iter().any(|key| key.status != KeyStatus::Revoked) {
        found.retain(|key| key.status != KeyStatus::Revoked);
    }
    // It may be a secret given in place of its name, so no message repeats it.
    let failure = match found.len() {
        1 => return Ok(found.remove(0).view),
        0 => Failure::not_found(
            "key_not_found",
            "No key has that name or ID. `promptgate keys list` shows them.".to_owned(),
        ),
        _ => Failure::Usage(
            "several keys have that name; give the ID that `promptgate keys list` shows".to_owned(),
        ),
    };
    Err(failure.into())
}

/// The secret is alone on standard output, so that `KEY=$(...)` works.
fn show_secret(client: &ApiClient, key: &Parsed<KeyView>) -> anyhow::Result<()> {
    client.out.show(key, || {
        let (name, role, project) = (&key.name, plain(&key.role), &key.project);
        client
            .out
            .note(&format!("The {role} key '{name}' of the project '{project}'. It is not shown again:"));
        plain(&key.key)
    })
}
