//! The commands that fill a prompt in, and run it.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use http::Method;
use serde_json::{Map, Value, json};

use super::args::{PromptArg, Selection, key_and_value, read_input, version_or_label};
use crate::admin::api::views::{
    Compared, Comparison, Compile, PlaygroundResult, RenderedView, Variant, VariantResult,
};
use crate::cli::client::{ApiClient, UrlPath, field};
use crate::cli::output::{Column, plain, table};
use crate::domain::prompt::transcript;

const COLUMNS: &[Column<PlaygroundResult>] = &[
    ("VERSION", |row| plain(&row.version)),
    ("MODEL", |row| plain(&row.model)),
    ("IN", |row| plain(&row.tokens_in)),
    ("OUT", |row| plain(&row.tokens_out)),
    ("COST", |row| plain(&row.cost)),
    ("MS", |row| plain(&row.latency_ms)),
    ("FINISH", |row| plain(&row.finish_reason)),
    ("CALL", |row| plain(&row.call_id)),
];

#[derive(clap::Args)]
struct Values {
    /// A variable's text
    #[arg(long = "var", value_name = "NAME=VALUE", value_parser = key_and_value)]
    pairs: Vec<(String, String)>,
    /// A JSON object of variables, or - for standard input. Placeholders need this form
    #[arg(long = "vars", value_name = "FILE")]
    file: Option<PathBuf>,
}

impl Values {
    fn read(self) -> anyhow::Result<Map<String, Value>> {
        let mut values = Map::new();
        if let Some(path) = self.file {
            let not_json = || format!("{} is not a JSON object", path.display());
            values = serde_json::from_str(&read_input(&path)?).with_context(not_json)?;
        }
        values.extend(self.pairs.into_iter().map(|(name, value)| (name, value.into())));
        Ok(values)
    }
}

#[derive(clap::Args)]
pub struct Render {
    #[command(flatten)]
    prompt: PromptArg,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    values: Values,
    /// Fail if a variable has no value
    #[arg(long)]
    strict: bool,
}

impl Render {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let body = Compile {
            variables: field("variables", self.values.read()?)?,
            label: field("label", self.selection.label)?,
            version: field("version", self.selection.version)?,
            ..Compile::default()
        };
        let rendered = client.send::<RenderedView>(Method::POST, self.prompt.route(&["compile"]), &body)?;
        let missing = rendered.missing_variables.as_deref().unwrap_or_default();
        ensure!(!self.strict || missing.is_empty(), "these variables have no value: {}", plain(&missing));
        if client.out.is_json {
            return client.out.show(&rendered, String::new);
        }
        warn(client, missing, &rendered.warnings);
        client.out.exact(&(transcript::write(&serde_json::from_str(rendered.content.get())?) + "\n"))
    }
}

#[derive(clap::Args)]
struct Input {
    #[command(flatten)]
    values: Values,
    /// A user's message, to go after the prompt
    #[arg(long, short, value_name = "TEXT")]
    input: Option<String>,
}

impl Input {
    fn read(self) -> anyhow::Result<Variant> {
        let messages = self.input.map(|text| json!([{"role": "user", "content": text}]));
        let variables = field("variables", self.values.read()?)?;
        Ok(Variant { variables, messages: field("messages", messages)?, ..Variant::default() })
    }
}

#[derive(clap::Args)]
pub struct Test {
    #[command(flatten)]
    prompt: PromptArg,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    input: Input,
    /// The model; echo needs no provider [default: the config's]
    #[arg(long, short)]
    model: Option<String>,
}

impl Test {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let body = Variant {
            label: field("label", self.selection.label)?,
            version: field("version", self.selection.version)?,
            model: self.model,
            ..self.input.read()?
        };
        let result = client.post_slow::<PlaygroundResult>(self.prompt.route(&["test"]), &body)?;
        client.out.show(&result, || answer(&result))?;
        if !client.out.is_json {
            warn(client, &result.missing_variables, &result.warnings);
            client.out.note(&format!("\n{}", table([&result.view], COLUMNS)));
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Compare {
    #[command(flatten)]
    prompt: PromptArg,
    /// Version numbers or labels
    #[arg(default_value = "latest")]
    versions: Vec<String>,
    #[command(flatten)]
    input: Input,
    /// A model to run each version on; repeat it for several [default: each config's]
    #[arg(long = "model", short, value_name = "MODEL")]
    models: Vec<String>,
}

impl Compare {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let (mut variants, mut headings) = (Vec::new(), Vec::new());
        for selector in &self.versions {
            let (version, label) = version_or_label(selector)?;
            for model in self.models.iter().map(Some).chain(self.models.is_empty().then_some(None)) {
                variants.push(Variant {
                    prompt: Some(self.prompt.name.clone()),
                    version,
                    label: label.clone(),
                    model: model.cloned(),
                    ..Variant::default()
                });
                headings.push(
                    model
                        .filter(|_| self.models.len() > 1)
                        .map_or(selector.clone(), |model| format!("{selector} on {model}")),
                );
            }
        }
        let Variant { variables, messages, .. } = self.input.read()?;
        let body = Comparison { variants, variables, messages, model: None };
        let compared =
            client.post_slow::<Compared>(UrlPath::to(&["prompts", "playground", "compare"]), &body)?;
        let (results, mut ran, mut text) = (&compared.results, Vec::new(), String::new());
        for (heading, result) in headings.iter().zip(results) {
            let answer = match result {
                VariantResult::Ran(run) => {
                    ran.push(&**run);
                    answer(run)
                }
                VariantResult::Failed { error } => format!("error: {}", plain(&error.message)),
            };
            text += &format!("--- {heading}\n{answer}\n\n");
        }
        client.out.show(&compared, || {
            ran.iter().for_each(|run| warn(client, &run.missing_variables, &run.warnings));
            text + &table(ran.iter().copied(), COLUMNS)
        })?;
        ensure!(ran.len() == results.len(), "{} of {} failed", results.len() - ran.len(), results.len());
        Ok(())
    }
}

fn answer(result: &PlaygroundResult) -> String {
    let text = Some(result.output.clone()).filter(|text| !text.is_empty());
    let tool_calls = result.tool_calls.iter().map(|call| format!("{call:#}"));
    text.into_iter().chain(tool_calls).collect::<Vec<_>>().join("\n")
}

fn warn(client: &ApiClient, missing_variables: &[String], warnings: &[String]) {
    if !missing_variables.is_empty() {
        client.out.note(&format!("warning: these variables have no value: {}", plain(&missing_variables)));
    }
    client.out.warn(warnings);
}
