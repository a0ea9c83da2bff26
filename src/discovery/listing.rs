//! A cluster as the API shows it: its template, examples and drift.

use indexmap::{IndexMap, IndexSet};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tokio::task::block_in_place;
use utoipa::ToSchema;
use uuid::Uuid;

use super::Discovery;
use super::content::content_of;
use super::matching::VersionPattern;
use crate::domain::call::TotalsView;
use crate::domain::cluster::Cluster;
use crate::domain::pattern::{CallText, NamedOpening, Opening, TRUNCATION_MARK, name_gaps};
use crate::domain::prompt::{Differ, Hash, Name, Project, transcript};
use crate::store::{ClusterFilter, ClusterStats, Store};
use crate::util::error::{Error, Result};
use crate::util::text::{first_chars, quoted};
use crate::util::time::Time;
use crate::wire::request::Author;

const PREVIEW_CHARS: usize = 200;

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Found)]
pub struct DiscoveredCluster {
    pub fingerprint: String,
    pub preview: Option<String>,
    /// Null if the text was not kept in full. If there are `messages`, each is written under a line such as `=== user ===`.
    pub template: Option<String>,
    /// The template as a chat prompt, if it spans several messages.
    #[schema(value_type = Option<Vec<Object>>)]
    pub messages: Option<Vec<Value>>,
    pub variables: IndexSet<String>,
    /// The values of up to three calls. Filling the template with one set gives that call's exact text.
    pub examples: Vec<IndexMap<String, String>>,
    /// The role of its first message.
    pub role: Author,
    /// The route of a recent call.
    pub endpoint: Option<String>,
    /// The model, the parameters and the tools of a recent call.
    #[schema(value_type = Object)]
    pub config: Map<String, Value>,
    /// The registered version that this cluster seems to be an edited copy of.
    pub drift: Option<Drift>,
    /// The hash of the cluster's text, or of its first text if they differ.
    pub prompt_hash: String,
    /// The agent with the most calls comes first.
    pub agents: Vec<String>,
    pub models: Vec<String>,
    #[serde(flatten)]
    pub totals: TotalsView,
    pub first_seen: Time,
    pub last_seen: Time,
    /// What the list is sorted by.
    #[serde(skip)]
    pub rank: i64,
    #[serde(skip)]
    pub named: Option<NamedOpening>,
    /// Whether its calls are now linked to a prompt.
    #[serde(skip)]
    pub is_linked: bool,
    /// The prompt whose version matches its calls most specifically, and that version's size.
    #[serde(skip)]
    pub covered_by: Option<(Name, usize)>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Drift {
    pub prompt_id: Uuid,
    pub prompt_name: Name,
    pub version: u32,
    /// The share of text that they have in common.
    pub similarity: f64,
    /// A unified diff from that version to the template.
    pub diff: String,
    /// Whether the prompt is intercepted. These calls no longer are.
    pub intercepted: bool,
}

/// Up to `limit` of the clusters that are still unregistered.
pub async fn list(
    discovery: &Discovery,
    store: &Store,
    project: &Project,
    mut filter: ClusterFilter,
    limit: u32,
) -> Result<Vec<DiscoveredCluster>> {
    let (mut found, differ) = (Vec::new(), Differ::default());
    loop {
        let clusters = store.clusters(project, &filter, limit).await?;
        let is_last_page = clusters.len() < limit as usize;
        filter.after = clusters.last().map(|(cluster, stats)| (stats.rank, cluster.fingerprint.clone()));
        let shown = clusters
            .into_iter()
            .map(|(cluster, stats)| DiscoveredCluster::new(discovery, cluster, stats, &differ));
        block_in_place(|| found.extend(shown.filter(|cluster| !cluster.is_linked)));
        if is_last_page || found.len() >= limit as usize {
            found.truncate(limit as usize);
            return Ok(found);
        }
    }
}

/// Finds a cluster by any fingerprint that it, or one of its calls, has had. Its totals are for all time.
pub async fn find(
    discovery: &Discovery,
    store: &Store,
    project: &Project,
    fingerprint: &str,
) -> Result<DiscoveredCluster> {
    let Some((cluster, stats)) = store.cluster(project, &fingerprint.to_ascii_lowercase()).await? else {
        let message = format!(
            "No call has had the fingerprint {}. GET /api/v1/prompts/discover lists them.",
            quoted(fingerprint)
        );
        return Err(Error::not_found("cluster_not_found", message));
    };
    Ok(block_in_place(|| DiscoveredCluster::new(discovery, cluster, stats, &Differ::default())))
}

impl DiscoveredCluster {
    fn new(discovery: &Discovery, cluster: Cluster, stats: ClusterStats, differ: &Differ) -> Self {
        let (catalog, project) = (discovery.registry.catalog(), &cluster.project);
        let with_same_text = |hash| {
            catalog
                .with_instruction(project, hash)
                .find(|selected| !selected.prompt.is_discovered || cluster.pattern.is_none())
        };
        let is_one_text = cluster
            .pattern
            .as_ref()
            .is_none_or(|pattern| pattern.as_text().is_some_and(|text| !text.has_gaps()));
        let same = Hash::parse(&cluster.prompt_hash).filter(|_| is_one_text).and_then(with_same_text);
        let mut found = Self {
            is_linked: same.is_some(),
            covered_by: same.map(|same| (same.prompt.name.clone(), usize::MAX)),
            config: cluster
                .parameters
                .as_ref()
                .and_then(|json| serde_json::from_str(json).ok())
                .unwrap_or_default(),
            fingerprint: cluster.fingerprint.clone(),
            prompt_hash: cluster.prompt_hash.clone(),
            role: cluster.author,
            preview: None,
            template: None,
            variables: IndexSet::new(),
            examples: Vec::new(),
            drift: None,
            named: None,
            messages: None,
            endpoint: cluster.endpoint.clone(),
            agents: stats.agents,
            models: stats.models,
            totals: stats.totals.into(),
            rank: stats.rank,
            first_seen: stats.first_seen,
            last_seen: stats.last_seen,
        };
        if let Some(pattern) = &cluster.pattern {
            found.describe(discovery, &cluster, pattern, differ);
        }
        found
    }

    fn describe(&mut self, discovery: &Discovery, cluster: &Cluster, template: &Opening, differ: &Differ) {
        // Today's date is treated as a variable, although it will not vary until tomorrow.
        let today = self.last_seen.to_string();
        let widened = template.map(|text| text.with_gaps_for(today.split('T').next().unwrap_or_default()));
        let examples: Vec<_> =
            cluster.examples_for(&widened).into_iter().map(|example| example.values).collect();
        let example = examples
            .first()
            .map_or_else(|| template.fill(std::iter::repeat("?")), |values| widened.fill(values));
        let (project, text) =
            (&cluster.project, |opening: &Opening| CallText::new(opening.clone(), cluster.toolset.clone()));
        let named = discovery.with_linker(|linker| {
            let cover = linker.matching(project, &text(template)).into_iter().find(|found| found.is_clear);
            let name_and_size =
                cover.as_ref().map(|cover| (cover.version.prompt().name.clone(), cover.size()));
            self.covered_by = self.covered_by.take().or(name_and_size);
            // A generic system text that was registered first does not hide the prompts that build on it.
            let is_covered = cover.is_some_and(|cover| {
                !cover.version.prompt().is_discovered || cover.opening().0.len() >= template.0.len()
            });
            self.is_linked |= is_covered && linker.link(project, &text(&example)).is_some();
            let nearest = (self.covered_by.is_none() || !self.is_linked && is_covered)
                .then(|| linker.nearest(project, &text(&widened)))
                .flatten();
            let named =
                name_gaps(widened.clone(), &examples, nearest.map(|(version, _)| &version.text.named));
            self.drift =
                nearest.map(|(version, similarity)| Drift::new(version, project, similarity, &named, differ));
            named
        });
        let content = content_of(&named);
        let written = transcript::write(&content);
        let joined = named.written().joined();
        self.preview =
            Some(first_chars(String::from_utf8_lossy(joined.bytes()).trim(), PREVIEW_CHARS).to_owned());
        // A text that was truncated, or had a key masked, is not what the app sends.
        let is_complete = match template.as_text().filter(|text| !text.has_gaps()) {
            Some(text) if Hash::of(text.bytes()).to_string() == cluster.prompt_hash => true,
            Some(_) if written.contains("********") => false,
            _ => !written.contains(TRUNCATION_MARK),
        };
        self.template = is_complete.then_some(written);
        self.messages = content.as_array().filter(|_| is_complete).cloned();
        let shown = examples.into_iter().filter(|values| !values.is_empty());
        self.examples = shown.map(|values| named.names.iter().cloned().zip(values).collect()).collect();
        (self.variables, self.named) = (named.names.iter().cloned().collect(), Some(named));
    }

    /// A string or a list of messages. None if the text was not kept in full.
    pub fn content(&self) -> Option<Value> {
        self.messages.clone().map(Value::Array).or_else(|| self.template.clone().map(Value::String))
    }
}

impl Drift {
    fn new(
        version: &VersionPattern,
        project: &Project,
        similarity: f64,
        named: &NamedOpening,
        differ: &Differ,
    ) -> Self {
        let registered = if named.opening.as_text().is_some() { version.least() } else { &version.text };
        let [old, new] = [&registered.named, named].map(|named| transcript::write(&content_of(named)));
        Self {
            prompt_id: version.prompt().id,
            prompt_name: version.prompt().name.clone(),
            version: version.number(),
            similarity: (similarity * 100.0).floor() / 100.0,
            diff: differ.unified(&old, &new),
            intercepted: version.prompt().intercept_rule(project).is_some(),
        }
    }
}
