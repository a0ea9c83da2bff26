//! What people do with a cluster: register it, or ignore it.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Discovery, Found, find};
use crate::access::Caller;
use crate::audit::Action;
use crate::call::{Link, PromptUse};
use crate::error::{Error, Result};
use crate::pattern::Named;
use crate::prompt::{Config, Content, Label, Name, Resolver, Scope, Used, reference};
use crate::registry::{Change, NewPrompt, NewVersion, Registry, Subject};
use crate::store::{Adoption, Ignored, Store, Write};
use crate::text::{first_chars, quoted};
use crate::wire::request::Author;

pub async fn ignore(registry: &Registry, caller: &Caller, ignored: &Ignored) -> Result<()> {
    let mut revision = registry.revise(Change::by(caller)).await?;
    let subject = Subject { project: caller.project(), name: &ignored.fingerprint, id: None };
    revision.note(
        Action::DiscoveryIgnored,
        subject,
        json!({"note": ignored.note, "expires_at": ignored.expires_at}),
    );
    revision.write(Write::Ignore(caller.project().clone(), ignored.clone()));
    revision.commit().await
}

pub async fn unignore(registry: &Registry, store: &Store, caller: &Caller, fingerprint: &str) -> Result<()> {
    let (mut revision, project) = (registry.revise(Change::by(caller)).await?, caller.project());
    let names = store.ignored_as(project, &fingerprint.to_ascii_lowercase()).await?;
    if names.is_empty() {
        let message = format!("The fingerprint {} is not being ignored.", quoted(fingerprint));
        return Err(Error::not_found("cluster_not_found", message));
    }
    for name in names {
        revision.note(Action::DiscoveryUnignored, Subject { project, name: &name, id: None }, json!({}));
        revision.write(Write::Unignore(project.clone(), name));
    }
    revision.commit().await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Item {
    pub fingerprint: String,
    name: Option<String>,
    /// In place of the inferred one.
    template: Option<String>,
    /// Laid over the model and the parameters that were seen.
    #[schema(value_type = Option<Object>)]
    config: Option<Map<String, Value>>,
}

#[derive(Serialize, ToSchema)]
pub struct Registered {
    fingerprint: String,
    name: Name,
    /// None in a dry run.
    prompt_id: Option<Uuid>,
    version: u32,
    template: String,
    config: Config,
    /// The past calls that join its figures.
    call_count: i64,
    /// A Chat Completions request that stands in for the hard-coded text.
    #[schema(value_type = Object)]
    request: Value,
    warnings: Vec<&'static str>,
}

/// Registers the items of one batch.
pub struct Registrar<'a> {
    pub store: &'a Store,
    pub discovery: &'a Discovery,
    pub change: Change<'a>,
    pub label: Option<Label>,
    pub tags: Vec<String>,
    pub is_dry_run: bool,
    /// What a dry run would have taken so far: names and fingerprints.
    pub claimed: (HashSet<Name>, HashSet<String>),
}

impl Registrar<'_> {
    pub async fn register(&mut self, item: &Item) -> Result<Registered> {
        let (registry, caller) = (&self.discovery.registry, self.change.caller);
        // Its turn comes first, so that two who register one cluster at once cannot both succeed.
        let mut revision = registry.revise(self.change).await?;
        let found = find(self.discovery, self.store, caller.project(), &item.fingerprint).await?;
        let is_covered =
            found.covered_by.is_some_and(|size| found.pattern.as_ref().is_none_or(|own| size >= own.size()));
        if is_covered || found.totals.call_count == 0 || self.claimed.1.contains(&found.fingerprint) {
            return Err(Error::conflict("already_registered", "A prompt has this text already."));
        }
        let (template, name) = (template(item, &found)?, self.name(item, &found)?);
        let config = Config::new(&found.config)?.overlaid(item.config.clone().unwrap_or_default())?;
        let version = NewVersion {
            commit_message: format!("Registered from traffic, fingerprint {}", found.fingerprint),
            labels: self.label.iter().cloned().collect(),
            config: Some(config.clone()),
            ..NewVersion::of(Content::new(template.clone().into())?)
        };
        let prompt = NewPrompt {
            name: name.clone(),
            scope: Scope::Project,
            description: String::new(),
            tags: self.tags.clone(),
        };
        let mut draft = revision.create(prompt, version.content.prompt_type())?;
        draft.add_version(version)?;
        let prompt = revision.keep(draft)?;
        let (catalog, used) = (registry.snapshot(), Used::of(&prompt, prompt.find_version(1)?));
        let named = Resolver::new(&catalog, &registry.rules, &caller.sight, None, false)
            .render(&used)?
            .instruction_pattern()
            .unwrap_or_default();
        let link = if named.names.is_empty() { Link::Content } else { Link::Template };
        let adoption = Adoption {
            prompt: PromptUse::new(&used, link),
            hash: used.version.content_hash.to_string(),
            after: Uuid::nil(),
        };
        revision.write(Write::Adopt(caller.project().clone(), found.fingerprint.clone(), adoption));
        if !self.is_dry_run {
            revision.commit().await?;
        }
        self.claimed.0.insert(name.clone());
        self.claimed.1.insert(found.fingerprint.clone());
        let (request, warnings) = self.replacement(&name, &named, &found);
        let (prompt_id, call_count) = ((!self.is_dry_run).then_some(prompt.id), found.totals.call_count);
        Ok(Registered {
            fingerprint: found.fingerprint,
            name,
            prompt_id,
            version: 1,
            template,
            config,
            call_count,
            request,
            warnings,
        })
    }

    fn name(&self, item: &Item, found: &Found) -> Result<Name> {
        let (catalog, project) = (self.discovery.registry.snapshot(), self.change.caller.project());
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

    fn replacement(&self, name: &Name, named: &Named, found: &Found) -> (Value, Vec<&'static str>) {
        // The gaps of a cluster with no examples stay gaps, and its own variables' names stand in for the values.
        let example = found.examples.first();
        let written = found.template.iter().map(|template| {
            let fill = |text: String, name: &String| {
                text.replace(&format!("{{{{{name}}}}}"), example.map_or("...", |own| &own[name]))
            };
            found.variables.iter().take(100).fold(template.clone(), fill)
        });
        let sample: String = written.collect();
        let values = named.pattern.values(sample.as_bytes());
        let value = |gap: usize| values.as_ref().map_or("...", |values| &sample[values[gap].clone()]);
        let variables: Map<_, _> =
            named.names.iter().enumerate().map(|(gap, name)| (name.clone(), value(gap).into())).collect();

        let label = self.label.as_ref().map(|label| format!("|{label}")).unwrap_or_default();
        let mut messages =
            vec![json!({"role": found.role, "content": format!("@@@prompt:{name}{label}@@@")})];
        messages.extend((found.role == Author::System).then(|| json!({"role": "user", "content": "..."})));
        let mut request = Value::Object(found.config.clone());
        request["messages"] = messages.into();
        if !variables.is_empty() {
            request["prompt_variables"] = variables.into();
        }
        let warnings = [
            (
                values.is_none() && !sample.is_empty(),
                "The template does not fit the cluster's text, so later calls with that text will not be linked.",
            ),
            (
                !named.names.is_empty() && !named.pattern.is_telling(sample.len()),
                "The template is nearly all variables, so calls that do not name it will not be linked.",
            ),
        ];
        (request, warnings.into_iter().filter_map(|(applies, warning)| applies.then_some(warning)).collect())
    }
}

fn template(item: &Item, found: &Found) -> Result<String> {
    match (&item.template, &found.template) {
        (Some(edited), _) if edited.trim().is_empty() => Err(Error::invalid("`template` is empty.")),
        (Some(edited), _) => Ok(edited.clone()),
        (None, None) => Err(Error::conflict(
            "text_not_kept",
            "Its whole text was not kept. Give it as the item's `template`.",
        )),
        (None, Some(own)) if reference::find_all(own).next().is_some() => Err(Error::invalid(
            "Its text has references, which a stored prompt would expand. Give the text that you mean as the item's `template`.",
        )),
        (None, Some(own)) => Ok(own.clone()),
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
