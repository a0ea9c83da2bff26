//! Prompts that calls carry and nobody has registered, grouped by their exact fingerprint.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::access::Caller;
use crate::audit::Action;
use crate::call::ShownTotals;
use crate::error::{Error, Result};
use crate::prompt::{Catalog, Content, Hash, Label, Name, Project, Scope, reference};
use crate::registry::{Change, NewPrompt, NewVersion, Registry, Subject};
use crate::store::{Cluster, Ignored, Store, Write};
use crate::text::{first_chars, quoted};
use crate::time::Time;

const PREVIEW_CHARS: usize = 200;

#[derive(Serialize, ToSchema)]
pub struct Found {
    pub fingerprint: String,
    preview: Option<String>,
    /// The text, where all of it was kept.
    template: Option<String>,
    /// Always empty: calls that share a fingerprint have the same words.
    variables: Vec<String>,
    prompt_hash: String,
    agents: Vec<String>,
    models: Vec<String>,
    #[serde(flatten)]
    pub totals: ShownTotals,
    first_seen: Time,
    last_seen: Time,
}

impl From<Cluster> for Found {
    fn from(mut cluster: Cluster) -> Self {
        cluster.agents.sort_unstable();
        cluster.models.sort_unstable();
        let sample = cluster.sample.map(|sample| String::from_utf8_lossy(&sample).into_owned());
        Self {
            preview: sample.as_deref().map(|text| first_chars(text.trim(), PREVIEW_CHARS).to_owned()),
            // A sample that was cut, or had a key masked, is not what the app sends.
            template: sample.filter(|text| Hash::of(text).to_string() == cluster.prompt_hash),
            variables: Vec::new(),
            fingerprint: cluster.fingerprint,
            prompt_hash: cluster.prompt_hash,
            agents: cluster.agents,
            models: cluster.models,
            totals: cluster.totals.into(),
            first_seen: cluster.first_seen,
            last_seen: cluster.last_seen,
        }
    }
}

/// Up to `limit` of the texts that are still unregistered, busiest first.
pub async fn list(
    store: &Store,
    catalog: &Catalog,
    project: &Project,
    since: Time,
    mut after: Option<(i64, String)>,
    limit: u32,
) -> Result<Vec<Found>> {
    let mut found = Vec::new();
    loop {
        let clusters = store.clusters(project, since, after.as_ref(), limit).await?;
        let is_last_page = clusters.len() < limit as usize;
        after = clusters.last().map(|last| (last.totals.call_count, last.fingerprint.clone()));
        found.extend(
            clusters
                .into_iter()
                .filter(|cluster| !is_registered(catalog, project, &cluster.prompt_hash))
                .map(Found::from),
        );
        if is_last_page || found.len() >= limit as usize {
            found.truncate(limit as usize);
            return Ok(found);
        }
    }
}

pub async fn find(store: &Store, project: &Project, fingerprint: &str) -> Result<Found> {
    let unknown = || {
        Error::not_found(
            "cluster_not_found",
            format!(
                "No call has had the fingerprint {}. GET /api/v1/prompts/discover lists them.",
                quoted(fingerprint)
            ),
        )
    };
    store.cluster(project, fingerprint).await?.map(Found::from).ok_or_else(unknown)
}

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
    if !store.is_ignored(project, fingerprint).await? {
        let message = format!("The fingerprint {} is not being ignored.", quoted(fingerprint));
        return Err(Error::not_found("cluster_not_found", message));
    }
    revision.note(Action::DiscoveryUnignored, Subject { project, name: fingerprint, id: None }, json!({}));
    revision.write(Write::Unignore(project.clone(), fingerprint.to_owned()));
    revision.commit().await
}

fn is_registered(catalog: &Catalog, project: &Project, prompt_hash: &str) -> bool {
    Hash::parse(prompt_hash).is_some_and(|hash| catalog.with_instruction(project, hash).next().is_some())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Item {
    pub fingerprint: String,
    pub name: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Registered {
    fingerprint: String,
    name: Name,
    /// None in a dry run.
    prompt_id: Option<Uuid>,
    version: u32,
}

/// Registers the items of one batch.
pub struct Registrar<'a> {
    pub store: &'a Store,
    pub registry: &'a Registry,
    pub change: Change<'a>,
    pub label: Option<Label>,
    pub tags: Vec<String>,
    pub is_dry_run: bool,
    /// What a dry run would have taken so far: names and fingerprints.
    pub claimed: (HashSet<Name>, HashSet<String>),
}

impl Registrar<'_> {
    pub async fn register(&mut self, item: &Item) -> Result<Registered> {
        let (catalog, project) = (self.registry.snapshot(), self.change.caller.project());
        let found = find(self.store, project, &item.fingerprint).await?;
        if is_registered(&catalog, project, &found.prompt_hash) || self.claimed.1.contains(&found.fingerprint)
        {
            return Err(Error::conflict("already_registered", "A prompt has this text already."));
        }
        let text = found.template.ok_or_else(|| {
            Error::conflict(
                "text_not_kept",
                "Its whole text was not kept. Create the prompt with POST /api/v1/prompts.",
            )
        })?;
        if reference::find_all(&text).next().is_some() {
            return Err(Error::invalid(
                "Its text has references, which a stored prompt would expand. Create the prompt with POST \
                 /api/v1/prompts.",
            ));
        }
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
        let prompt = NewPrompt {
            name: name.clone(),
            scope: Scope::Project,
            description: String::new(),
            tags: self.tags.clone(),
        };
        let commit_message = format!("Registered from traffic, fingerprint {}", found.fingerprint);
        let version = NewVersion {
            commit_message,
            labels: self.label.iter().cloned().collect(),
            ..NewVersion::of(Content::Text(text))
        };
        let prompt_id = if self.is_dry_run {
            None
        } else {
            Some(self.registry.create(self.change, prompt, version).await?.id)
        };
        self.claimed.0.insert(name.clone());
        self.claimed.1.insert(found.fingerprint.clone());
        Ok(Registered { fingerprint: found.fingerprint, name, prompt_id, version: 1 })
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
