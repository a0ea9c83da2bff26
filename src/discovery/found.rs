//! A cluster as the API shows it: its template, examples and drift.

use indexmap::{IndexMap, IndexSet};
use serde::Serialize;
use serde_json::{Map, Value};
use tokio::task::block_in_place;
use utoipa::ToSchema;
use uuid::Uuid;

use super::Discovery;
use super::linker::Form;
use crate::call::{CUT_MARK, ShownTotals};
use crate::error::{Error, Result};
use crate::pattern::{Named, Pattern, name_gaps};
use crate::prompt::{Differ, Hash, Name, Project};
use crate::store::{Cluster, ClusterFigures, ClusterFilter, Store};
use crate::text::{first_chars, quoted};
use crate::time::Time;
use crate::wire::request::Author;

const PREVIEW_CHARS: usize = 200;

#[derive(Serialize, ToSchema)]
pub struct Found {
    pub fingerprint: String,
    preview: Option<String>,
    /// Null where the text was not kept, or not all of it.
    pub(super) template: Option<String>,
    pub(super) variables: IndexSet<String>,
    /// Up to three calls' values. Each gives that call's text exactly.
    pub(super) examples: Vec<IndexMap<String, String>>,
    /// Whose message has the text.
    pub(super) role: Author,
    /// The model and the parameters of a recent call.
    #[schema(value_type = Object)]
    pub(super) config: Map<String, Value>,
    /// The registered version that it seems to be an edited copy of.
    drift: Option<Drift>,
    /// Of its text, or of its first where they differ.
    prompt_hash: String,
    /// The one with the most calls first.
    pub(super) agents: Vec<String>,
    models: Vec<String>,
    #[serde(flatten)]
    pub totals: ShownTotals,
    first_seen: Time,
    last_seen: Time,
    /// What the list is sorted by.
    #[serde(skip)]
    pub rank: i64,
    #[serde(skip)]
    pub(super) pattern: Option<Pattern>,
    /// Whether its calls are now linked.
    #[serde(skip)]
    is_taken: bool,
    /// The size of the most specific registered version that fits them.
    #[serde(skip)]
    pub(super) covered_by: Option<usize>,
}

#[derive(Serialize, ToSchema)]
struct Drift {
    prompt_id: Uuid,
    prompt_name: Name,
    version: u32,
    /// The share of text that they have in common.
    similarity: f64,
    /// A unified diff from that version to the template.
    diff: String,
}

/// Up to `limit` of the clusters that are still unregistered.
pub async fn list(
    discovery: &Discovery,
    store: &Store,
    project: &Project,
    mut filter: ClusterFilter,
    limit: u32,
) -> Result<Vec<Found>> {
    let (mut found, differ) = (Vec::new(), Differ::default());
    loop {
        let clusters = store.clusters(project, &filter, limit).await?;
        let is_last_page = clusters.len() < limit as usize;
        filter.after = clusters.last().map(|(cluster, figures)| (figures.rank, cluster.fingerprint.clone()));
        let shown =
            clusters.into_iter().map(|(cluster, figures)| Found::new(discovery, cluster, figures, &differ));
        block_in_place(|| found.extend(shown.filter(|own| !own.is_taken)));
        if is_last_page || found.len() >= limit as usize {
            found.truncate(limit as usize);
            return Ok(found);
        }
    }
}

/// By any fingerprint that it, or one of its calls, has had. Its figures are for all time.
pub async fn find(
    discovery: &Discovery,
    store: &Store,
    project: &Project,
    fingerprint: &str,
) -> Result<Found> {
    let Some((cluster, figures)) = store.cluster(project, &fingerprint.to_ascii_lowercase()).await? else {
        let message = format!(
            "No call has had the fingerprint {}. GET /api/v1/prompts/discover lists them.",
            quoted(fingerprint)
        );
        return Err(Error::not_found("cluster_not_found", message));
    };
    Ok(block_in_place(|| Found::new(discovery, cluster, figures, &Differ::default())))
}

impl Found {
    fn new(discovery: &Discovery, cluster: Cluster, figures: ClusterFigures, differ: &Differ) -> Self {
        let (catalog, project) = (discovery.registry.snapshot(), &cluster.project);
        let is_same = |hash| catalog.with_instruction(project, hash).next().is_some();
        let is_one_text = cluster.pattern.as_ref().is_none_or(|pattern| !pattern.has_gaps());
        let is_taken = is_one_text && Hash::parse(&cluster.prompt_hash).is_some_and(is_same);
        let mut found = Self {
            is_taken,
            covered_by: is_taken.then_some(usize::MAX),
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
            pattern: None,
            agents: figures.agents,
            models: figures.models,
            totals: figures.totals.into(),
            rank: figures.rank,
            first_seen: figures.first_seen,
            last_seen: figures.last_seen,
        };
        if let Some(pattern) = &cluster.pattern {
            found.describe(discovery, &cluster, pattern, differ);
        }
        found
    }

    fn describe(&mut self, discovery: &Discovery, cluster: &Cluster, pattern: &Pattern, differ: &Differ) {
        // The day's own date is a variable, though it will not vary until tomorrow.
        let opened = pattern.without(self.last_seen.to_string().split('T').next().unwrap_or_default());
        let examples: Vec<_> =
            cluster.examples_under(&opened).into_iter().map(|example| example.values).collect();
        let example = examples
            .first()
            .map_or_else(|| pattern.fill(std::iter::repeat("?")), |values| opened.fill(values));
        let named = discovery.with_linker(|linker| {
            let cover = linker
                .fitting(&cluster.project, pattern.bytes())
                .first()
                .map(|form| form.named.pattern.size());
            self.covered_by = self.covered_by.or(cover);
            self.is_taken |= cover.is_some() && linker.link(&cluster.project, example.as_bytes()).is_some();
            let nearest = (!self.is_taken).then(|| linker.nearest(&cluster.project, &opened)).flatten();
            let named = name_gaps(opened.clone(), &examples, nearest.map(|(form, _)| &form.named));
            self.drift = nearest.map(|(form, similarity)| Drift::new(form, similarity, &named, differ));
            named
        });
        let template = named.template();
        self.preview = Some(first_chars(template.trim(), PREVIEW_CHARS).to_owned());
        // A text that was cut, or had a key masked, is not what the app sends.
        let is_whole = if pattern.has_gaps() {
            !template.contains(CUT_MARK)
        } else {
            Hash::of(pattern.bytes()).to_string() == cluster.prompt_hash
        };
        self.template = is_whole.then_some(template);
        let shown = examples.into_iter().filter(|values| !values.is_empty());
        self.examples = shown.map(|values| named.names.iter().cloned().zip(values).collect()).collect();
        (self.variables, self.pattern) = (named.names.into_iter().collect(), Some(named.pattern));
    }
}

impl Drift {
    fn new(form: &Form, similarity: f64, named: &Named, differ: &Differ) -> Self {
        let used = &form.used[0];
        Self {
            prompt_id: used.prompt.id,
            prompt_name: used.prompt.name.clone(),
            version: used.version.number,
            similarity: (similarity * 100.0).floor() / 100.0,
            diff: differ.unified(&form.named.template(), &named.template()),
        }
    }
}
