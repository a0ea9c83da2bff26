//! The commands that only look at prompts.

use serde_json::Value;

use super::args::{PromptArg, Selection};
use crate::admin::api::views::{self, Dependent, DependentVersion, PromptView, VersionDiff, VersionView};
use crate::cli::client::{ApiClient, UrlPath};
use crate::cli::failure::Failure;
use crate::cli::output::{Column, fields, plain, table, time};
use crate::cli::parsed::Parsed;
use crate::domain::prompt::{Hash, Name, Project, Scope, transcript};

const SHOWN_VERSIONS: usize = 10;

#[derive(clap::Args)]
pub struct List {
    /// Text in the name or description
    search: Option<String>,
    /// Text in a labelled version
    #[arg(long, value_name = "TEXT")]
    contains: Option<String>,
    /// Those with this tag
    #[arg(long, short)]
    tag: Option<String>,
    /// Those with this label
    #[arg(long, short)]
    label: Option<String>,
    /// The most to list [default: all]
    #[arg(long, short = 'n')]
    limit: Option<usize>,
}

impl List {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        const COLUMNS: &[Column<PromptView>] = &[
            ("NAME", name_with_owner),
            ("TYPE", |row| plain(&row.prompt_type)),
            ("LATEST", |row| plain(&row.version)),
            ("LABELS", labels),
            ("TAGS", |row| plain(&row.tags)),
            ("UPDATED", |row| time(row.updated_at)),
        ];
        let route = UrlPath::to(&["prompts"]).with("search", self.search).with("contains", self.contains);
        let prompts = client.list(route.with("tag", self.tag).with("label", self.label), self.limit)?;
        let none = "No prompt matches. `promptgate prompt create` makes one.";
        client.out.list(&prompts, COLUMNS, none)
    }
}

fn name_with_owner(prompt: &PromptView) -> String {
    match prompt.scope {
        Scope::Organization => format!("{} (shared by {})", prompt.name, prompt.project),
        Scope::Project => prompt.name.to_string(),
    }
}

fn labels(prompt: &PromptView) -> String {
    let labels = prompt.labels.iter().filter(|view| !view.label.is_latest());
    plain(&Vec::from_iter(labels.map(|view| format!("{}={}", view.label, view.split.target(view.version)))))
}

#[derive(clap::Args)]
pub struct Show {
    #[command(flatten)]
    prompt: PromptArg,
    #[command(flatten)]
    selection: Selection,
    /// Print the version's content alone, as it is stored
    #[arg(long, conflicts_with = "json")]
    raw: bool,
}

impl Show {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let (prompt, version, is_selected) = self.find(client)?;
        match version.content.to_value() {
            Value::String(text) if self.raw => client.out.exact(&text),
            messages if self.raw => client.out.exact(&format!("{messages:#}\n")),
            _ => client
                .out
                .show(if is_selected { &version.json } else { &prompt.json }, || describe(&prompt, &version)),
        }
    }

    /// Also returns whether the user chose the version, which is otherwise the latest.
    fn find(&self, client: &ApiClient) -> anyhow::Result<(Parsed<PromptView>, Parsed<VersionView>, bool)> {
        let name = &self.prompt.name;
        let prompt = match client.get::<PromptView>(self.prompt.route(&[])) {
            Err(error) if Hash::parse(name).is_some() || name.parse::<uuid::Uuid>().is_ok() => {
                let version =
                    client.get::<VersionView>(UrlPath::to(&["prompt-versions", name])).map_err(|_| error)?;
                let prompt = client.get(UrlPath::to(&["prompts", &version.prompt_id.to_string()]))?;
                return Ok((prompt, version, true));
            }
            prompt => prompt?,
        };
        let Selection { label, version } = &self.selection;
        let wanted = label.as_deref().unwrap_or("latest").to_lowercase();
        let labelled = prompt.labels.iter().find(|view| *view.label == wanted);
        let number = version.clone().or(labelled.map(|view| view.version.to_string())).ok_or_else(|| {
            Failure::not_found("label_not_found", format!("The prompt '{name}' has no label '{wanted}'."))
        })?;
        let is_selected = label.is_some() || version.is_some();
        Ok((prompt, client.get(self.prompt.route(&["versions", &number]))?, is_selected))
    }
}

fn describe(prompt: &PromptView, version: &VersionView) -> String {
    const FIELDS: &[Column<PromptView>] = &[
        ("Name", |row| plain(&row.name)),
        ("ID", |row| plain(&row.id)),
        ("Type", |row| plain(&row.prompt_type)),
        ("Project", |row| plain(&row.project)),
        ("Scope", |row| plain(&row.scope)),
        ("Description", |row| plain(&row.description)),
        ("Tags", |row| plain(&row.tags)),
        ("Labels", labels),
        ("Protected", |row| plain(&row.protected_labels)),
        ("Gated", |row| plain(&row.gated_labels)),
    ];
    const VERSIONS: &[Column<VersionView>] = &[
        ("VERSION", |row| plain(&row.version)),
        ("LABELS", |row| if row.active { plain(&row.labels) } else { "(deactivated)".to_owned() }),
        ("TAGS", |row| plain(&row.tags)),
        ("AUTHOR", |row| plain(&row.author)),
        ("CREATED", |row| time(row.created_at)),
        ("MESSAGE", |row| plain(&row.commit_message)),
    ];
    let versions = prompt.versions.as_deref().unwrap_or_default();
    let (older, config) = (versions.len().saturating_sub(SHOWN_VERSIONS), version.config.to_map());
    format!(
        "{}\n\n{}{}\n\nVersion {}, {}{}{}\n\n{}",
        fields(prompt, FIELDS),
        table(versions.iter().take(SHOWN_VERSIONS), VERSIONS),
        if older > 0 { format!("\nand {older} older") } else { String::new() },
        version.version,
        version.content_hash,
        if version.template_format.is_plain() { "" } else { "\nFormat: jinja" },
        if config.is_empty() { String::new() } else { format!("\nConfig: {}", Value::Object(config)) },
        transcript::write(&version.content.to_value()),
    )
}

#[derive(clap::Args)]
pub struct Diff {
    #[command(flatten)]
    prompt: PromptArg,
    /// A version or a label [default: the version before the latest]
    from: Option<String>,
    /// A version or a label [default: latest]
    to: Option<String>,
}

impl Diff {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        print_diff(client, &self.prompt, self.from.as_deref(), self.to.as_deref())
    }
}

pub(super) fn print_diff(
    client: &ApiClient,
    prompt: &PromptArg,
    from: Option<&str>,
    to: Option<&str>,
) -> anyhow::Result<()> {
    let diff = client.get::<VersionDiff>(prompt.route(&["diff"]).with("from", from).with("to", to))?;
    let [from, to] = [&diff.from, &diff.to].map(|version| format!("{} v{}", version.name, version.version));
    if client.out.is_json || !diff.content_changed && !diff.config_changed {
        return client.out.show(&diff, || format!("{from} and {to} have the same content and config."));
    }
    let mut text = format!("--- {from}\n+++ {to}\n{}", diff.content_diff);
    let [old, new] = [&diff.from, &diff.to].map(|version| plain(&version.template_format));
    if old != new {
        text += &format!("@@ template_format @@\n-{old}\n+{new}\n");
    }
    text += if diff.config_changed { "@@ config @@\n" } else { "" };
    for change in &diff.config_diff {
        for (mark, value) in [('-', &change.from), ('+', &change.to)] {
            text.extend(value.as_ref().map(|value| format!("{mark}{}: {value}\n", plain(&change.key))));
        }
    }
    client.out.diff(&text)
}

#[derive(clap::Args)]
pub struct Dependents {
    #[command(flatten)]
    prompt: PromptArg,
}

impl Dependents {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        const COLUMNS: &[Column<DependentRow>] = &[
            ("PROMPT", |row| plain(&row.name)),
            ("PROJECT", |row| plain(&row.project)),
            ("VERSION", |row| plain(&row.version.version)),
            ("LABELS", |row| plain(&row.version.labels)),
            ("USES", |row| plain(&row.version.uses)),
            ("OWN REFERENCES", |row| plain(&row.version.references)),
        ];
        let dependents = client.get_all_pages::<views::Dependents>(self.prompt.route(&["dependents"]))?;
        if client.out.is_json {
            return client.out.show(&dependents, String::new);
        }
        let (views::Dependents { page, hidden_count }, mut rows) = (dependents.view, Vec::new());
        for Dependent { name, project, versions, .. } in page.data {
            rows.extend(versions.into_iter().map(|version| DependentRow {
                name: name.clone(),
                project: project.clone(),
                version,
            }));
        }
        match rows.is_empty() {
            true => client.out.note("No prompt that this key can see uses it."),
            false => client.out.line(&table(&rows, COLUMNS))?,
        }
        note_hidden(client, hidden_count);
        Ok(())
    }
}

struct DependentRow {
    name: Name,
    project: Project,
    version: DependentVersion,
}

pub(super) fn note_hidden(client: &ApiClient, hidden_count: usize) {
    if hidden_count != 0 {
        client.out.note(&format!("Hidden from this key: {hidden_count} more."));
    }
}
