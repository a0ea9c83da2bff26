//! `promptgate evaluator`.

use std::path::PathBuf;

use anyhow::Context;
use http::Method;
use serde_json::{Map, Value, json};

use super::client::{ApiClient, UrlPath, Yes};
use super::output::{Column, fields, plain, table, time};
use super::parsed::Parsed;
use crate::admin::api::views::{EvaluatorView, Page};
use crate::domain::evaluation::{Agreement, decimal, judge};
use crate::domain::prompt::Definition;
use crate::util::files;

const KINDS: [&str; 7] = ["equals", "contains", "regex", "json", "tool_call", "judge", "http"];

const COLUMNS: &[Column<EvaluatorView>] = &[
    ("NAME", |row| plain(&row.name)),
    ("KIND", |row| plain(&row.check.kind)),
    ("SETTINGS", |row| plain(&row.settings())),
    ("DESCRIPTION", |row| plain(&row.description)),
];

const FIELDS: &[Column<EvaluatorView>] = &[
    ("Name", |row| plain(&row.name)),
    ("Description", |row| plain(&row.description)),
    ("Kind", |row| plain(&row.check.kind)),
    ("Settings", |row| plain(&row.settings())),
    ("Revision", |row| plain(&row.revision)),
    ("Updated", |row| time(row.updated_at)),
];

const AGREEMENT_COLUMNS: &[Column<Agreement>] = &[
    ("SCORE", |row| plain(&row.score)),
    ("CALLS", |row| plain(&row.count)),
    ("AGREEMENT", |row| plain(&row.agreement.map(decimal))),
    ("KAPPA", |row| plain(&row.kappa.map(decimal))),
    ("CORRELATION", |row| plain(&row.correlation.map(decimal))),
    ("TOO LENIENT", |row| plain(&row.too_lenient)),
    ("TOO STRICT", |row| plain(&row.too_strict)),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// List evaluators
    List,
    /// Show an evaluator
    Show {
        /// The evaluator's name
        name: String,
    },
    /// Make an evaluator
    Create {
        /// It is also the name of its scores
        name: String,
        /// How it scores an output
        #[arg(long, short, value_parser = KINDS)]
        kind: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Change an evaluator. With --kind, the settings that are not given are removed
    Update {
        /// The evaluator's name
        name: String,
        /// How it scores an output
        #[arg(long, short, value_parser = KINDS)]
        kind: Option<String>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Show how well its live scores agree with people's scores of the same calls
    Agreement {
        /// The evaluator's name
        name: String,
    },
    /// List the built-in judges' prompts
    Judges,
    /// Delete an evaluator. Its scores stay
    Delete {
        /// The evaluator's name
        name: String,
        #[command(flatten)]
        yes: Yes,
    },
}

#[derive(clap::Args)]
pub struct Settings {
    /// What the evaluator is for
    #[arg(long)]
    description: Option<String>,
    /// equals, contains: compare with this text, and not with each item's `expected`
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    value: Option<String>,
    /// equals, contains, regex: ignore letter case
    #[arg(long)]
    ignore_case: bool,
    /// regex: it may match anywhere in the output
    #[arg(long, allow_hyphen_values = true)]
    pattern: Option<String>,
    /// json: a JSON Schema that the output must fit
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    /// tool_call: the tool that must be called
    #[arg(long, value_name = "NAME")]
    tool: Option<String>,
    /// judge: the judge's prompt, such as judges/correctness
    #[arg(long, value_name = "NAME")]
    prompt: Option<String>,
    /// judge: the label of that prompt to follow
    #[arg(long)]
    label: Option<String>,
    /// judge: its model
    #[arg(long, short)]
    model: Option<String>,
    /// judge: the top of its scale, which starts at 0 [default: 1]
    #[arg(long, value_name = "SCORE")]
    max_score: Option<f64>,
    /// http: the service that gives the score
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
}

impl Settings {
    /// Only what was given, so that an update keeps the rest.
    fn members(self, name: Option<&str>, kind: Option<String>) -> anyhow::Result<Map<String, Value>> {
        let read = |path: &PathBuf| {
            let json = files::read_text(path)
                .map_err(anyhow::Error::from)
                .and_then(|text| Ok(serde_json::from_str::<Value>(&text)?));
            json.with_context(|| format!("cannot read {} as JSON", path.display()))
        };
        let all = json!({
            "name": name, "kind": kind, "description": self.description, "value": self.value,
            "ignore_case": self.ignore_case.then_some(true), "pattern": self.pattern,
            "schema": self.schema.as_ref().map(read).transpose()?, "tool": self.tool, "prompt": self.prompt,
            "label": self.label, "model": self.model, "max_score": self.max_score, "url": self.endpoint,
        });
        Ok(all.as_object().cloned().into_iter().flatten().filter(|(_, value)| !value.is_null()).collect())
    }
}

pub fn run(command: Command, client: &ApiClient) -> anyhow::Result<()> {
    let (out, route) = (client.out, |name: &str| UrlPath::to(&["evaluators", name]));
    let saved = |verb: &str, evaluator: Parsed<EvaluatorView>| {
        let message = format!("{verb} the evaluator {}.", evaluator.name);
        if evaluator.secret.is_some() {
            out.note(&format!("{message} Its signing secret is shown only now."));
        }
        out.show(&evaluator, || evaluator.secret.clone().unwrap_or(message))
    };
    match command {
        Command::List => {
            let advice = "There are no evaluators. `promptgate evaluator create` makes one.";
            out.list(&client.list(UrlPath::to(&["evaluators"]), None)?, COLUMNS, advice)
        }
        Command::Show { name } => {
            let evaluator = client.get::<EvaluatorView>(route(&name))?;
            out.show(&evaluator, || fields(&evaluator.view, FIELDS))
        }
        Command::Create { name, kind, settings } => saved(
            "Created",
            client.send(
                Method::POST,
                UrlPath::to(&["evaluators"]),
                &settings.members(Some(&name), Some(kind))?,
            )?,
        ),
        Command::Update { name, kind, settings } => {
            saved("Saved", client.send(Method::PUT, route(&name), &settings.members(None, kind)?)?)
        }
        Command::Agreement { name } => {
            let page = client.get::<Page<_>>(UrlPath::to(&["evaluators", &name, "agreement"]))?;
            out.list(
                &page.data,
                AGREEMENT_COLUMNS,
                "No call has both a score from this evaluator and one from a person or an app.",
            )
        }
        Command::Judges => {
            let columns: &[Column<Definition>] =
                &[("PROMPT", |row| plain(&row.name)), ("IT SCORES", |row| plain(&row.description))];
            let judges = Vec::from_iter(judge::built_in());
            out.show(&judges, || table(&judges, columns))
        }
        Command::Delete { name, yes } => {
            let evaluator = client.get::<EvaluatorView>(route(&name))?;
            out.confirm(yes.yes, &format!("The evaluator {} will be deleted.", evaluator.name))?;
            client.execute(Method::DELETE, route(&evaluator.id.to_string()), &())?;
            out.show(&json!({"name": evaluator.name, "deleted": true}), || {
                "Deleted the evaluator.".to_owned()
            })
        }
    }
}
