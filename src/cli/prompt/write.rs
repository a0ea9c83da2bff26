//! The commands that change a prompt or its versions.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use http::Method;
use serde_json::{Map, Value, json};

use super::args::{Force, PromptArg, key_and_value, read_input};
use crate::admin::api::views::{
    CreatePrompt, CreateVersion, PromptView, UpdatePrompt, VersionNumber, VersionView,
};
use crate::cli::client::{ApiClient, UrlPath, Yes, field};
use crate::cli::convert::detect::advice;
use crate::cli::failure::Failure;
use crate::cli::output::plain;
use crate::cli::parsed::Parsed;
use crate::domain::prompt::{Definition, Scope};

#[derive(clap::Args)]
struct Source {
    /// The prompt's text
    #[arg(long, group = "content", allow_hyphen_values = true)]
    text: Option<String>,
    /// A text file, a prompt file, a JSON list of messages, or - for standard input
    #[arg(long, short, group = "content")]
    file: Option<PathBuf>,
    /// Take the file as text, whatever it looks like
    #[arg(long, requires = "file")]
    plain: bool,
    /// plain fills in only {{name}}. jinja has loops, conditions and filters too
    #[arg(long, value_name = "FORMAT", value_parser = ["plain", "jinja"])]
    template_format: Option<String>,
    /// A key of the config, such as model=gpt-4o or temperature=0.2. The value is JSON, or else text
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
    /// A label for the version
    #[arg(long = "label", short, value_name = "LABEL")]
    labels: Vec<String>,
    /// The version's commit message
    #[arg(long, short)]
    message: Option<String>,
    /// What the prompt is for
    #[arg(long, short)]
    description: Option<String>,
    /// A tag for the prompt. Together they replace those that it has
    #[arg(long = "tag", short, value_name = "TAG", value_delimiter = ',')]
    tags: Option<Vec<String>>,
    #[command(flatten)]
    force: Force,
}

impl Source {
    /// What `--text` or `--file` gives, with the description and tags from the flags if they are given. Whatever is
    /// empty is left unset.
    fn read(&self) -> anyhow::Result<CreatePrompt> {
        let mut prompt = match &self.file {
            Some(path) => self.read_file(path)?,
            None => CreatePrompt { content: json!(self.text), ..CreatePrompt::default() },
        };
        prompt.description = self.description.clone().or(prompt.description);
        prompt.template_format =
            field::<Option<_>>("template_format", &self.template_format)?.or(prompt.template_format);
        prompt.tags = self.tags.clone().or(prompt.tags);
        Ok(prompt)
    }

    fn read_file(&self, path: &Path) -> anyhow::Result<CreatePrompt> {
        let (text, shown) = (read_input(path)?, path.display());
        let only = |content: Value| CreatePrompt { content, ..CreatePrompt::default() };
        if self.plain {
            return Ok(only(text.strip_suffix('\n').unwrap_or(&text).into()));
        }
        if let Some(advice) = advice(path, &text) {
            bail!("{shown}: {advice}. With --plain, all of it is the text");
        }
        let messages = serde_json::from_str::<Vec<Map<String, Value>>>(&text);
        let is_message = |item: &Map<String, Value>| item.contains_key("role") || item.contains_key("type");
        if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"))
            || messages.as_ref().is_ok_and(|list| list.iter().any(is_message))
        {
            return Ok(only(
                messages.with_context(|| format!("{shown} is not a JSON list of messages"))?.into(),
            ));
        }
        let file = Definition::from_file(&text, Some("unnamed"))
            .map_err(|cause| anyhow!("{shown}: {cause}. With --plain, all of it is the text"))?;
        Ok(CreatePrompt {
            prompt_type: file.prompt_type,
            template_format: file.template_format,
            scope: Some(file.scope),
            labels: Some(file.labels.iter().map(ToString::to_string).collect()),
            config: Some(file.config).filter(|config| !config.is_empty()),
            description: Some(file.description).filter(|text| !text.is_empty()),
            tags: Some(file.tags).filter(|tags| !tags.is_empty()),
            ..only(file.content)
        })
    }

    fn config_over(&self, base: Option<Map<String, Value>>) -> Map<String, Value> {
        let mut config = base.unwrap_or_default();
        let read = |text: &String| serde_json::from_str(text).unwrap_or_else(|_| text.as_str().into());
        config.extend(self.set.iter().map(|(key, value)| (key.clone(), read(value))));
        config
    }
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("first_content").args(["text", "file"]).required(true))]
pub struct Create {
    /// Letters, digits, spaces and _ - . /
    name: String,
    #[command(flatten)]
    source: Source,
    /// Make it visible in every project
    #[arg(long)]
    all_projects: bool,
}

impl Create {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let (source, given) = (&self.source, self.source.read()?);
        let body = CreatePrompt {
            name: self.name,
            commit_message: source.message.clone(),
            config: Some(source.config_over(given.config)),
            labels: Some(source.labels.clone()).filter(|labels| !labels.is_empty()).or(given.labels),
            scope: self.all_projects.then_some(Scope::Organization).or(given.scope),
            ..given
        };
        let route = UrlPath::to(&["prompts"]).forced(source.force.force);
        let prompt = client.send::<PromptView>(Method::POST, route, &body)?;
        client.out.warn(prompt.warnings.as_deref().unwrap_or_default());
        let first = prompt.versions.iter().flatten().next();
        client.out.show(&prompt, || format!("Created {}.", first.map(version_line).unwrap_or_default()))
    }
}

#[derive(clap::Args)]
pub struct Update {
    #[command(flatten)]
    prompt: PromptArg,
    #[command(flatten)]
    source: Source,
    /// A key to take out of the config
    #[arg(long, value_name = "KEY")]
    unset: Vec<String>,
    /// Fail unless this is still the latest version
    #[arg(long, value_name = "N")]
    base_version: Option<String>,
    /// A new name
    #[arg(long, value_name = "NAME")]
    rename: Option<String>,
}

impl Update {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let (source, mut given) = (&self.source, self.source.read()?);
        let (description, tags) = (given.description.take(), given.tags.take());
        let has_version = !(given.content.is_null()
            && given.template_format.is_none()
            && source.set.is_empty()
            && self.unset.is_empty());
        let has_details = description.is_some() || tags.is_some() || self.rename.is_some();
        if !has_version && (!has_details || !source.labels.is_empty()) {
            let advice = "give --text, --file or --set for a new version, or --rename, --description or --tag. \
                          To move a label alone, use `promptgate prompt label`";
            return Err(Failure::Usage(advice.to_owned()).into());
        }
        let (mut last_reply, mut done, mut prompt) =
            (Value::Null, Vec::new(), PromptArg { name: self.prompt.name.clone() });
        // The version comes last, so that no label has moved when the command fails.
        if has_details {
            let body =
                UpdatePrompt { name: self.rename.clone(), description, tags, ..UpdatePrompt::default() };
            let updated = client.send::<PromptView>(
                Method::PUT,
                prompt.route(&[]).forced(source.force.force),
                &body,
            )?;
            (prompt.name, last_reply) = (updated.name.to_string(), updated.json);
            done.push(format!("Saved the name, description and tags of '{}'.", prompt.name));
        }
        if has_version {
            let adding = self.add_version(client, &prompt, given);
            let (version, is_new) =
                adding.inspect_err(|_| done.iter().for_each(|line| client.out.note(line)))?;
            client.out.warn(version.warnings.as_deref().unwrap_or_default());
            let verb = if is_new { "Created" } else { "The content and config are already those of" };
            done.push(format!("{verb} {}.", version_line(&version)));
            last_reply = version.json;
        }
        client.out.show(&last_reply, || done.join("\n"))
    }

    /// Also returns whether the version is new.
    fn add_version(
        &self,
        client: &ApiClient,
        prompt: &PromptArg,
        given: CreatePrompt,
    ) -> anyhow::Result<(Parsed<VersionView>, bool)> {
        let versions = prompt.route(&["versions"]);
        let latest = client.list::<VersionView>(versions.clone().with("active", Some(true)), Some(1))?.pop();
        let latest_number = latest.as_ref().map(|latest| latest.version);
        let (latest_content, latest_config) =
            latest.map(|latest| (latest.content.to_value(), latest.config.to_map())).unzip();
        let mut config = self.source.config_over(given.config.or(latest_config));
        for key in &self.unset {
            config.shift_remove(key).with_context(|| format!("the config has no key '{key}'"))?;
        }
        let body = CreateVersion {
            content: if given.content.is_null() { latest_content.unwrap_or_default() } else { given.content },
            template_format: given.template_format,
            config: Some(config),
            commit_message: self.source.message.clone(),
            labels: Some(self.source.labels.clone()),
            // What was not given comes from the latest version, which must not change meanwhile.
            base_version: field::<Option<_>>("base_version", &self.base_version)?
                .or(latest_number.map(VersionNumber)),
            ..CreateVersion::default()
        };
        let version =
            client.send::<VersionView>(Method::POST, versions.forced(self.source.force.force), &body)?;
        let is_new = Some(version.version) != latest_number;
        Ok((version, is_new))
    }
}

#[derive(clap::Args)]
pub struct Tag {
    #[command(flatten)]
    prompt: PromptArg,
    /// The version's number
    version: String,
    /// The tag to add or remove
    tag: String,
    /// Take the tag off
    #[arg(long)]
    delete: bool,
}

impl Tag {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let method = if self.delete { Method::DELETE } else { Method::PUT };
        client.execute(method, self.prompt.route(&["versions", &self.version, "tags", &self.tag]), &())?;
        let version = client.get::<VersionView>(self.prompt.route(&["versions", &self.version]))?;
        client
            .out
            .show(&version, || format!("The tags of {}: {}", version_line(&version), plain(&version.tags)))
    }
}

#[derive(clap::Args)]
pub struct Deactivate {
    #[command(flatten)]
    target: Reactivate,
    #[command(flatten)]
    yes: Yes,
}

impl Deactivate {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let route = self.target.prompt.route(&["versions", &self.target.version]);
        let line =
            format!("'{}' v{}", self.target.prompt.name, client.get::<VersionView>(route.clone())?.version);
        let consequence = format!("Calls that name {line} will always fail; only a copy can be made active.");
        client.out.confirm(self.yes.yes, &consequence)?;
        client.execute(Method::DELETE, route.clone().forced(self.target.force.force), &())?;
        client.out.show(&client.get::<VersionView>(route)?, || format!("Deactivated {line}."))
    }
}

#[derive(clap::Args)]
pub struct Reactivate {
    #[command(flatten)]
    prompt: PromptArg,
    /// The version's number
    version: String,
    #[command(flatten)]
    force: Force,
}

impl Reactivate {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let route = self.prompt.route(&["versions", &self.version, "reactivate"]).forced(self.force.force);
        let version = client.send::<VersionView>(Method::POST, route, &())?;
        client.out.show(&version, || format!("Created {}.", version_line(&version)))
    }
}

#[derive(clap::Args)]
pub struct Delete {
    #[command(flatten)]
    prompt: PromptArg,
    #[command(flatten)]
    force: Force,
    #[command(flatten)]
    yes: Yes,
}

impl Delete {
    pub fn run(self, client: &ApiClient) -> anyhow::Result<()> {
        let prompt = client.get::<PromptView>(self.prompt.route(&[]))?;
        let (id, name) = (prompt.id.to_string(), &prompt.name);
        client.out.confirm(
            self.yes.yes,
            &format!("'{name}' will be deleted permanently, with its versions and label history."),
        )?;
        client.execute(Method::DELETE, UrlPath::to(&["prompts", &id]).forced(self.force.force), &())?;
        client.out.show(&json!({"id": id, "name": name, "deleted": true}), || format!("Deleted '{name}'."))
    }
}

fn version_line(version: &VersionView) -> String {
    let labels =
        if version.labels.is_empty() { String::new() } else { format!(" ({})", plain(&version.labels)) };
    format!("'{}' v{}{labels}", version.name, version.version)
}
