//! The commands for prompts that were found in traffic.

use std::path::PathBuf;

use anyhow::Context;
use http::Method;
use indexmap::IndexMap;
use serde_json::json;

use super::args::read_input;
use crate::admin::api::views::{
    self, DiscoveredCluster, Drift, Ignored, NameRequest, Registered, Registration, RegistrationItem,
    RegistrationResult, Skipped, SuggestedNames,
};
use crate::cli::client::{ApiClient, UrlPath, field};
use crate::cli::failure::Failure;
use crate::cli::output::{Column, fields, plain, table, time};

const COLUMNS: &[Column<DiscoveredCluster>] = &[
    ("FINGERPRINT", |row| plain(&row.fingerprint)),
    ("CALLS", |row| plain(&row.totals.call_count)),
    ("COST", |row| plain(&row.totals.total_cost)),
    ("AGENTS", |row| plain(&row.agents)),
    ("EDITED COPY OF", |row| plain(&row.drift.as_ref().map(|drift| &drift.prompt_name))),
    ("TEMPLATE", |row| plain(&row.preview)),
];
const FIELDS: &[Column<DiscoveredCluster>] = &[
    ("Fingerprint", |row| plain(&row.fingerprint)),
    ("Role", |row| plain(&row.role)),
    ("Calls", |row| plain(&row.totals.call_count)),
    ("Cost", |row| plain(&row.totals.total_cost)),
    ("Agents", |row| plain(&row.agents)),
    ("Config", |row| plain(&row.config)),
    ("First seen", |row| plain(&row.first_seen)),
    ("Last seen", |row| plain(&row.last_seen)),
];
const IGNORED: &[Column<Ignored>] = &[
    ("FINGERPRINT", |row| plain(&row.fingerprint)),
    ("BY", |row| plain(&row.ignored_by)),
    ("UNTIL", |row| time(row.expires_at)),
    ("NOTE", |row| plain(&row.note)),
];
const REGISTERED: &[Column<Registered>] = &[
    ("NAME", |row| plain(&row.name)),
    ("FINGERPRINT", |row| plain(&row.fingerprint)),
    ("CALLS", |row| plain(&row.call_count)),
    ("TEMPLATE", |row| plain(&row.template)),
];

#[derive(clap::Args)]
struct Filter {
    /// Count the calls of this many days [default: 30]
    #[arg(long)]
    days: Option<u32>,
    /// Count only this agent's calls
    #[arg(long)]
    agent: Option<String>,
    /// Leave out those with fewer calls; 1 shows one-off texts [default: 2]
    #[arg(long, value_name = "N")]
    min_calls: Option<u32>,
}

impl Filter {
    fn route(&self) -> UrlPath {
        route(&[])
            .with("days", self.days)
            .with("agent", self.agent.as_ref())
            .with("min_calls", self.min_calls)
    }
}

#[derive(clap::Args)]
pub struct Discover {
    /// Show this one's template, examples and drift
    #[arg(conflicts_with_all = ["days", "agent", "min_calls", "sort", "ignored"])]
    fingerprint: Option<String>,
    #[command(flatten)]
    filter: Filter,
    /// Which come first [default: calls]
    #[arg(long, value_parser = ["calls", "cost"])]
    sort: Option<String>,
    /// The most to list
    #[arg(long, short = 'n', default_value_t = 100)]
    limit: usize,
    /// List those that are hidden instead
    #[arg(long, conflicts_with_all = ["days", "agent", "min_calls", "sort"])]
    ignored: bool,
}

impl Discover {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        if self.ignored {
            return client.out.list(
                &client.list(route(&["ignored"]), Some(self.limit))?,
                IGNORED,
                "Nothing is being ignored.",
            );
        }
        let Some(fingerprint) = self.fingerprint else {
            let clusters = client.list(self.filter.route().with("sort", self.sort), Some(self.limit))?;
            return client.out.list(
                &clusters,
                COLUMNS,
                "No unregistered prompt has been seen that often. --min-calls 1 shows one-off texts.",
            );
        };
        let cluster = client.get::<DiscoveredCluster>(UrlPath::to(&["clusters", &fingerprint]))?;
        client.out.show(&cluster, || {
            let text = cluster.template.as_deref().unwrap_or("Its whole text was not kept.");
            let examples =
                cluster.examples.iter().map(|example| format!("\n\nExample: {:#}", json!(example)));
            format!("{}\n\n{text}{}", fields(&cluster.view, FIELDS), examples.take(1).collect::<String>())
        })?;
        let Some(Drift { prompt_name, version, diff, intercepted, .. }) =
            cluster.drift.as_ref().filter(|_| !client.out.is_json)
        else {
            return Ok(());
        };

        if *intercepted {
            client.out.line(&format!(
                "\nThese calls match no version of '{prompt_name}', so they are not intercepted."
            ))?;
        }
        client.out.line(&format!("\nIt looks like an edited copy of '{prompt_name}' v{version}:"))?;
        client.out.diff(diff)
    }
}

#[derive(clap::Args)]
struct Options {
    /// A label for the first version
    #[arg(long, short)]
    label: Option<String>,
    /// A tag for the prompt; repeat it or use commas
    #[arg(long = "tag", short, value_name = "TAG", value_delimiter = ',')]
    tags: Vec<String>,
    /// Say what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Options {
    fn send(&self, client: &ApiClient, items: Vec<RegistrationItem>) -> anyhow::Result<RegistrationResult> {
        let batch = Registration {
            items,
            default_label: field("default_label", &self.label)?,
            default_tags: Some(self.tags.clone()),
            dry_run: Some(self.dry_run),
        };
        Ok(client.send(Method::POST, route(&["register-batch"]), &batch)?.view)
    }

    fn verb(&self) -> &'static str {
        if self.dry_run { "Would register" } else { "Registered" }
    }
}

#[derive(clap::Args)]
pub struct Register {
    /// As `prompt discover` lists it
    fingerprint: String,
    /// The prompt's name [default: AGENT_system]
    #[arg(long)]
    name: Option<String>,
    /// An edited template, in place of the inferred one
    #[arg(long, conflicts_with = "file", allow_hyphen_values = true)]
    text: Option<String>,
    /// The same from a file, less its last line break, or - for standard input
    #[arg(long, short)]
    file: Option<PathBuf>,
    /// Give a variable another name; repeat it or use commas
    #[arg(long, value_name = "OLD=NEW", value_delimiter = ',', value_parser = parse_renaming, conflicts_with_all = ["text", "file"])]
    rename: Vec<(String, String)>,
    /// Ask a model for the names. It is sent the template and example values [default model: the config's naming_model]
    #[arg(long, value_name = "MODEL", require_equals = true, conflicts_with_all = ["text", "file"])]
    suggest_names: Option<Option<String>>,
    #[command(flatten)]
    options: Options,
}

impl Register {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let from_file = self.file.as_deref().map(read_input).transpose()?;
        let template =
            from_file.map(|text| text.strip_suffix('\n').unwrap_or(&text).to_owned()).or(self.text);
        let (mut name, mut variables) = (self.name, IndexMap::new());
        if let Some(model) = self.suggest_names {
            let route = UrlPath::to(&["clusters", &self.fingerprint, "suggest-names"]);
            let suggested = client.post_slow::<SuggestedNames>(route, &NameRequest { model })?.view;
            (name, variables) = (name.or(suggested.name.map(|name| name.to_string())), suggested.variables);
        }
        variables.extend(self.rename);
        let variables = Some(variables).filter(|variables| !variables.is_empty());
        let item = RegistrationItem {
            fingerprint: self.fingerprint,
            name,
            template: template.map(Into::into),
            variables,
            config: None,
        };
        let mut result = self.options.send(client, vec![item])?;
        if let Some(Skipped { code, reason, .. }) = result.skipped.pop() {
            let status = match code.as_str() {
                "cluster_not_found" => 404,
                "already_registered" | "prompt_exists" => 409,
                _ => 400,
            };
            return Err(Failure::refused(status, &code, reason).into());
        }
        let registered =
            result.registered.first().context("the gateway registered nothing, and gave no reason")?;
        let Registered { name, call_count, template, endpoint, request, warnings, .. } = registered;
        warnings.iter().for_each(|warning| client.out.note(&plain(warning)));
        client.out.show(registered, || {
            let verb = self.options.verb();
            let label = self.options.label.as_deref().unwrap_or("latest");
            format!(
                "{verb} '{name}', with {call_count} past calls:\n\n{template}\n\n\
                 To let the app follow a label with no change to its code, run:\n\n    promptgate prompt intercept '{name}' {label}\n\n\
                 Or have the app send this to {endpoint}, in place of the hard-coded text:\n\n{request:#}"
            )
        })
    }
}

#[derive(clap::Args)]
pub struct RegisterAll {
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    options: Options,
}

impl RegisterAll {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let mut total = RegistrationResult { dry_run: self.options.dry_run, ..RegistrationResult::default() };
        let mut fingerprints = Vec::new();
        for cluster in client.list::<DiscoveredCluster>(self.filter.route(), None)? {
            let DiscoveredCluster { fingerprint, drift, .. } = cluster.view;
            let Some(Drift { prompt_name, .. }) = drift else {
                fingerprints.push(fingerprint);
                continue;
            };
            let reason = format!(
                "It looks like an edited copy of '{prompt_name}'. Update that, or register it by its fingerprint."
            );
            total.skipped.push(Skipped { fingerprint, code: "drifted".to_owned(), reason });
        }
        for batch in fingerprints.chunks(1000) {
            let item = |fingerprint: &String| RegistrationItem {
                fingerprint: fingerprint.clone(),
                ..RegistrationItem::default()
            };
            let result = self.options.send(client, batch.iter().map(item).collect())?;
            total.registered.extend(result.registered);
            total.skipped.extend(result.skipped);
        }
        let RegistrationResult { registered, skipped, .. } = &total;
        client.out.show(&total, || {
            let rows = (!registered.is_empty()).then(|| table(registered, REGISTERED));
            let reasons =
                skipped.iter().map(|item| format!("Skipped {}: {}", item.fingerprint, plain(&item.reason)));
            let summary =
                format!("{} {}, and skipped {}.", self.options.verb(), registered.len(), skipped.len());
            rows.into_iter().chain(reasons).chain([summary]).collect::<Vec<_>>().join("\n")
        })
    }
}

#[derive(clap::Args)]
pub struct Ignore {
    /// As `prompt discover` lists it
    fingerprint: String,
    /// For how long [default: until `prompt unignore`]
    #[arg(long)]
    days: Option<u32>,
    /// Why
    #[arg(long)]
    note: Option<String>,
}

impl Ignore {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let body =
            views::Ignore { fingerprint: self.fingerprint, days: field("days", self.days)?, note: self.note };
        let ignored = client.send::<Ignored>(Method::POST, route(&["ignored"]), &body)?;
        let period = self.days.map_or("good".to_owned(), |days| format!("{days} days"));
        client.out.show(&ignored, || format!("Ignoring {} for {period}.", ignored.fingerprint))
    }
}

#[derive(clap::Args)]
pub struct Unignore {
    /// As `prompt discover` lists it
    fingerprint: String,
}

impl Unignore {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        client.execute(Method::DELETE, route(&["ignored", &self.fingerprint]), &())?;
        client.out.show(&json!({}), || format!("No longer ignoring {}.", self.fingerprint))
    }
}

fn parse_renaming(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(old, new)| (old.to_owned(), new.to_owned())).ok_or("expected OLD=NEW")
}

fn route(rest: &[&str]) -> UrlPath {
    UrlPath::to(&[&["prompts", "discover"], rest].concat())
}
