//! Registering and ignoring clusters.

use std::collections::HashSet;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;
use uuid::Uuid;

use super::content::renamed;
use super::matching::VersionPattern;
use super::replacement::{self, Shape};
use super::{DiscoveredCluster, Discovery, find};
use crate::domain::audit::Action;
use crate::domain::call::{LinkMethod, PromptUse};
use crate::domain::cluster::Backfill;
use crate::domain::key::Caller;
use crate::domain::pattern::CallText;
use crate::domain::prompt::{
    Content, Label, Name, PromptConfig, Resolver, Scope, SelectedVersion, reference, transcript,
};
use crate::registry::{NewPrompt, NewVersion, Registry, Subject, WriteContext};
use crate::store::{Ignored, Store, Write};
use crate::util::error::{Error, Result};
use crate::util::text::{first_chars, quoted};
use crate::wire::dialect::Dialect;
use crate::wire::turns::Role;

pub async fn ignore(registry: &Registry, caller: &Caller, ignored: &Ignored) -> Result<()> {
    let mut transaction = registry.begin(WriteContext::by(caller)).await?;
    let subject = Subject { project: caller.project(), name: &ignored.fingerprint, id: None };
    transaction.audit(
        Action::DiscoveryIgnored,
        subject,
        json!({"note": ignored.note, "expires_at": ignored.expires_at}),
    );
    transaction.write(Write::Ignore(caller.project().clone(), ignored.clone()));
    transaction.commit().await
}

pub async fn unignore(registry: &Registry, store: &Store, caller: &Caller, fingerprint: &str) -> Result<()> {
    let (mut transaction, project) = (registry.begin(WriteContext::by(caller)).await?, caller.project());
    let names = store.ignored_as(project, &fingerprint.to_ascii_lowercase()).await?;
    if names.is_empty() {
        let message = format!("The fingerprint {} is not being ignored.", quoted(fingerprint));
        return Err(Error::not_found("cluster_not_found", message));
    }
    for name in names {
        transaction.audit(Action::DiscoveryUnignored, Subject { project, name: &name, id: None }, json!({}));
        transaction.write(Write::Unignore(project.clone(), name));
    }
    transaction.commit().await
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Item)]
pub struct RegistrationItem {
    pub fingerprint: String,
    pub name: Option<String>,
    /// Replaces the inferred template: a text, or messages as a list or as the cluster's `template` writes them.
    #[schema(value_type = Option<Content>)]
    pub template: Option<Value>,
    /// New names for the inferred template's variables.
    pub variables: Option<IndexMap<String, String>>,
    /// Overrides the model and parameters that were seen.
    #[schema(value_type = Option<Object>)]
    pub config: Option<Map<String, Value>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Registered {
    pub fingerprint: String,
    pub name: Name,
    /// Null in a dry run.
    pub prompt_id: Option<Uuid>,
    pub version: u32,
    pub template: String,
    /// The messages of a chat prompt.
    #[schema(value_type = Option<Vec<Object>>)]
    pub messages: Option<Vec<Value>>,
    pub config: PromptConfig,
    /// The number of past calls that are linked to the new prompt.
    pub call_count: i64,
    /// The route that the app calls.
    pub endpoint: String,
    /// A request for that route, to use in place of the hard-coded text.
    #[schema(value_type = Object)]
    pub request: Value,
    pub warnings: Vec<String>,
}

/// Registers the items of one batch.
pub struct Registrar<'a> {
    pub store: &'a Store,
    pub discovery: &'a Discovery,
    pub change: WriteContext<'a>,
    pub label: Option<Label>,
    pub tags: Vec<String>,
    pub is_dry_run: bool,
    /// The names and fingerprints that this batch has used so far. A dry run needs them.
    pub claimed: (HashSet<Name>, HashSet<String>),
}

impl Registrar<'_> {
    pub async fn register(&mut self, item: &RegistrationItem) -> Result<Registered> {
        let (registry, caller) = (&self.discovery.registry, self.change.caller);
        // The write lock is taken first, so that two callers cannot both register the same cluster.
        let mut transaction = registry.begin(self.change).await?;
        let found = find(self.discovery, self.store, caller.project(), &item.fingerprint).await?;
        let size = found.named.as_ref().map_or(0, |named| named.opening.size());
        let cover = found.covered_by.as_ref().filter(|(_, covered)| *covered >= size);
        if cover.is_some() || found.totals.call_count == 0 || self.claimed.1.contains(&found.fingerprint) {
            let visible = cover.filter(|(name, _)| caller.access.allows(name));
            let prompt = visible.map_or("A prompt".to_owned(), |(name, _)| format!("The prompt '{name}'"));
            return Err(Error::conflict("already_registered", format!("{prompt} has this text already.")));
        }
        let (content, name) = (content(item, &found)?, self.name(item, &found)?);
        let config =
            PromptConfig::new(&found.config)?.with_overrides(item.config.clone().unwrap_or_default())?;
        let version = NewVersion {
            commit_message: format!("Registered from traffic, fingerprint {}", found.fingerprint),
            labels: self.label.iter().cloned().collect(),
            config: Some(config.clone()),
            ..NewVersion::of(Content::new(content.clone())?)
        };
        let prompt = NewPrompt {
            name: name.clone(),
            scope: Scope::Project,
            description: String::new(),
            tags: self.tags.clone(),
        };
        let mut draft = transaction.create(prompt, version.content.prompt_type())?;
        draft.prompt.is_discovered = true;
        draft.add_version(version)?;
        let prompt = transaction.stage(draft)?;
        let (catalog, selected) = (registry.catalog(), SelectedVersion::of(&prompt, prompt.find_version(1)?));
        let pattern = VersionPattern::new(
            Resolver::new(&catalog, &registry.rules, &caller.access, None, false),
            &selected,
        )?;
        let link =
            if pattern.text.named.names.is_empty() { LinkMethod::Content } else { LinkMethod::Template };
        let backfill = Backfill {
            prompt: PromptUse::new(&selected, link),
            hash: selected.version.content_hash.to_string(),
            after: Uuid::nil(),
        };
        transaction.write(Write::Backfill(caller.project().clone(), found.fingerprint.clone(), backfill));
        if !self.is_dry_run {
            transaction.commit().await?;
        }
        self.claimed.0.insert(name.clone());
        self.claimed.1.insert(found.fingerprint.clone());
        let dialect = Dialect::ALL.into_iter().find(|dialect| {
            let endpoint = found.endpoint.as_deref().unwrap_or_default();
            endpoint.replace(":streamGenerate", ":generate") == dialect.path()
        });
        let dialect = dialect.unwrap_or(Dialect::Chat);
        let (request, warnings) = self.replacement(dialect, &pattern, &content, &found);
        let (prompt_id, call_count) = ((!self.is_dry_run).then_some(prompt.id), found.totals.call_count);
        Ok(Registered {
            fingerprint: found.fingerprint,
            name,
            prompt_id,
            version: 1,
            template: transcript::write(&content),
            messages: content.as_array().cloned(),
            endpoint: dialect.path().to_owned(),
            config,
            call_count,
            request,
            warnings,
        })
    }

    fn name(&self, item: &RegistrationItem, found: &DiscoveredCluster) -> Result<Name> {
        let (catalog, project) = (self.discovery.registry.catalog(), self.change.caller.project());
        let is_taken =
            |name: &Name| catalog.by_name(project, name).is_some() || self.claimed.0.contains(name);
        let name = match &item.name {
            Some(name) => Name::parse(name)?,
            None => default_name(found.agents.first().map_or("", String::as_str), is_taken)?,
        };
        if is_taken(&name) {
            return Err(Error::conflict(
                "prompt_exists",
                format!("The prompt '{name}' exists already. Choose another name."),
            ));
        }
        Ok(name)
    }

    fn replacement(
        &self,
        dialect: Dialect,
        pattern: &VersionPattern,
        content: &Value,
        found: &DiscoveredCluster,
    ) -> (Value, Vec<String>) {
        // If the cluster has no examples, each value is shown as `...`.
        let example = |name: &String| {
            found.examples.first().and_then(|values| values.get(name)).map_or("...", String::as_str)
        };
        let sample = found
            .named
            .as_ref()
            .filter(|_| found.template.is_some())
            .map(|named| named.opening.fill(named.names.iter().map(example)));
        let (sample, named) =
            (CallText::new(sample.unwrap_or_default(), pattern.toolset.clone()), &pattern.text.named);
        let matched = pattern.find_in(&sample);
        let mut values = Vec::new();
        for (position, turn) in named.opening.turns().enumerate() {
            let Some(turns) = matched.as_ref().map(|found| &found.turns) else { break };
            let text = turns.as_ref().map_or_else(
                || sample.instruction(),
                |turns| sample.opening.0[turns[position]].text.bytes().into(),
            );
            let spans = turn.text.values(&text).unwrap_or_default();
            values.extend(spans.into_iter().map(|span| Value::from(String::from_utf8_lossy(&text[span]))));
        }
        let placeholders =
            content.as_array().into_iter().flatten().filter(|message| message["type"] == "placeholder");
        let placeholders =
            placeholders.filter_map(|message| Some((message["name"].as_str()?.to_owned(), json!([]))));
        let variables = named
            .names
            .iter()
            .cloned()
            .zip(values.into_iter().chain(std::iter::repeat(json!("..."))))
            .chain(placeholders);

        let label = self.label.as_ref().map(|label| format!("|{label}")).unwrap_or_default();
        let reference = format!("@@@prompt:{}{label}@@@", pattern.prompt().name);
        let last = named.opening.turns().rfind(|turn| turn.role != Role::System);
        let shape = match content {
            Value::Array(_) => Shape::Chat { has_question: last.is_some_and(|turn| turn.role == Role::User) },
            _ => Shape::Text(found.role.into()),
        };
        let warning = match matched {
            _ if sample.opening.0.is_empty() => None,
            None => Some(
                "The template does not fit the cluster's text, so later calls with that text will not be linked.",
            ),
            Some(found) if !found.is_clear && !named.names.is_empty() => {
                Some("The template is nearly all variables, so calls that do not name it will not be linked.")
            }
            Some(_) => None,
        };
        let request =
            replacement::request(dialect, shape, &reference, found.config.clone(), variables.collect());
        (request, Vec::from_iter(warning.map(str::to_owned)))
    }
}

fn content(item: &RegistrationItem, found: &DiscoveredCluster) -> Result<Value> {
    match (&item.template, found.content()) {
        (Some(_), _) if item.variables.is_some() => {
            Err(Error::invalid("Give `template` or `variables`, and not both."))
        }
        (Some(Value::String(edited)), _) if edited.trim().is_empty() => {
            Err(Error::invalid("`template` is empty."))
        }
        (Some(Value::String(edited)), Some(Value::Array(_))) => {
            Ok(transcript::read(edited).unwrap_or_else(|_| edited.as_str().into()))
        }
        (Some(edited), _) => Ok(edited.clone()),
        (None, None) => Err(Error::conflict(
            "text_not_kept",
            "Its whole text was not kept, has expired or was erased. Give it as the item's `template`, or with `prompt register --text`.",
        )),
        (None, Some(_))
            if found.template.iter().flat_map(|text| reference::find_all(text)).next().is_some() =>
        {
            Err(Error::invalid(
                "Its text has references, which a stored prompt would expand. Give the text that you mean as the item's `template`.",
            ))
        }
        (None, Some(inferred)) => renamed(
            inferred,
            &item.variables.clone().unwrap_or_default(),
            &Vec::from_iter(&found.variables),
            &found.examples,
        ),
    }
}

/// `AGENT_system`, then `AGENT_system_2` and so on.
fn default_name(agent: &str, is_taken: impl Fn(&Name) -> bool) -> Result<Name> {
    let agent = first_chars(agent.trim(), 200).replace(|character| !Name::allows(character), "_");
    let stem = format!("{}_system", if agent.is_empty() { "app" } else { &agent });
    let (mut name, mut number) = (Name::parse(&stem)?, 1);
    while is_taken(&name) {
        number += 1;
        name = Name::parse(&format!("{stem}_{number}"))?;
    }
    Ok(name)
}
