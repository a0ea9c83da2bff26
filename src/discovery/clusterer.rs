//! The writer's step for calls that name no prompt. It links each call to a version or puts it in a cluster.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::task::block_in_place;

use super::Discovery;
use super::learner::Learner;
use super::seen_call::{SeenCall, sample_name};
use crate::config;
use crate::domain::call::{Call, CallRecord, Source, UnlinkedCall};
use crate::domain::cluster::{Cluster, ClusterStatus};
use crate::domain::pattern::{CallText, Opening, Pattern};
use crate::domain::prompt::Catalog;
use crate::store::{Store, is_data_error};
use crate::util::time::{HOUR_MS, Time};
use crate::wire::request::Author;
use crate::wire::toolset::Toolset;
use crate::wire::turns::Role;

/// After this long in one batch, new samples wait for the next. A flood of large texts would otherwise delay every
/// record, on every replica.
const MAX_REGROUPING_TIME: Duration = Duration::from_millis(400);
/// This much is always done, so that ordinary traffic gives the same clusters on a busy machine as on an idle one.
const MIN_REGROUPED_BYTES: usize = 4 << 20;

pub struct Clusterer {
    discovery: Arc<Discovery>,
    settings: config::RecordSettings,
    learner: Learner,
    /// The latest cluster revision that the learner has read. None before the first read.
    revision: Option<i64>,
    /// The catalog at that revision. Registering a cluster changes both.
    catalog: Weak<Catalog>,
}

/// A call that is to be clustered.
struct Pending<'a> {
    call: &'a mut Call,
    text: CallText,
    name: String,
}

impl Clusterer {
    pub fn new(discovery: Arc<Discovery>, settings: config::RecordSettings) -> Self {
        let learner = Learner::new(settings.bodies);
        Self { discovery, settings, learner, revision: None, catalog: Weak::new() }
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.discovery.registry.catalog()
    }

    pub async fn assign(&mut self, store: &Store, records: &mut [CallRecord]) -> sqlx::Result<()> {
        let unlinked: Vec<_> = records
            .iter_mut()
            .filter(|record| record.call.source == Source::Proxy && record.call.fingerprint.is_some())
            .collect();
        if unlinked.is_empty() {
            return Ok(());
        }
        let mut pending = block_in_place(|| self.assign_known(unlinked));
        if pending.is_empty() {
            return Ok(());
        }
        self.learn_or_forget(store, &mut pending).await
    }

    /// Goes on with the samples that earlier batches had no time for. Returns whether more are left.
    pub async fn work_on_backlog(&mut self, store: &Store) -> bool {
        !self.learner.backlog.is_empty()
            && self.learn_or_forget(store, &mut []).await.is_ok()
            && !self.learner.backlog.is_empty()
    }

    /// If the changes cannot be saved, the clusters are read again next time.
    async fn learn_or_forget(&mut self, store: &Store, pending: &mut [Pending<'_>]) -> sqlx::Result<()> {
        let result = self.learn(store, pending).await;
        match result.inspect_err(|_| *self = Self::new(self.discovery.clone(), self.settings)) {
            Err(cause) if is_data_error(&cause) => {
                tracing::error!(%cause, "the database refused some clusters; their calls are grouped by fingerprint");
                pending
                    .iter_mut()
                    .for_each(|Pending { call, .. }| call.cluster.clone_from(&call.fingerprint));
                Ok(())
            }
            result => result,
        }
    }

    /// Links or clusters what it can. Returns the calls that change a cluster or start one.
    fn assign_known<'a>(&mut self, records: Vec<&'a mut CallRecord>) -> Vec<Pending<'a>> {
        let (discovery, mut pending) = (self.discovery.clone(), Vec::new());
        let catalog = discovery.registry.catalog();
        let is_current = self.catalog.as_ptr() == Arc::as_ptr(&catalog);
        for CallRecord { call, instruction_text, .. } in records {
            let unlinked = call.unlinked.get_or_insert_with(UnlinkedCall::default);
            let toolset = unlinked.parameters.as_deref().map(Toolset::in_config).unwrap_or_default();
            let (text, author) =
                (CallText::decode(instruction_text, unlinked.author.into(), toolset), unlinked.author);
            let link = discovery.with_linker(|linker| Some(linker.link(&call.project, &text)?.uses()));
            if let Some((prompts, hash)) = link {
                (call.prompts, call.prompt_hash, call.fingerprint) = (prompts, Some(hash.to_string()), None);
                continue;
            }
            call.cluster.clone_from(&call.fingerprint);
            let Some(text) = self.part_to_cluster(text, author) else { continue };
            let name = sample_name(&text, call.fingerprint.as_deref().unwrap_or_default());
            let next = Pending { call, text, name };
            match next.seen().filter(|_| is_current).and_then(|seen| self.learner.lookup(seen)) {
                Some(cluster) => next.call.cluster = Some(cluster),
                None => pending.push(next),
            }
        }
        pending
    }

    /// None if the config allows none of the text to be kept.
    fn part_to_cluster(&self, mut text: CallText, author: Author) -> Option<CallText> {
        if !self.settings.discovery_text || !self.settings.bodies && author == Author::User {
            return None;
        }
        if !self.settings.bodies {
            text.opening = Opening::single(Role::System, Pattern::new(text.instruction()));
        }
        // An agent's steps since the last question are no part of its prompt.
        while text.opening.0.pop_if(|turn| matches!(turn.role, Role::Assistant | Role::Other)).is_some() {}
        (text.opening.size() > 0).then_some(text)
    }

    /// Replicas learn one at a time. Each first reads what the others have learned, so they all have the same clusters.
    async fn learn(&mut self, store: &Store, pending: &mut [Pending<'_>]) -> sqlx::Result<()> {
        self.catalog = Arc::downgrade(&self.discovery.registry.catalog());
        let mut lock = store.lock_clusters().await?;
        let (cache, is_first) = (&mut self.learner.cache, self.revision.is_none());
        let load = |cluster: Cluster| {
            if cache.has_capacity_for(&cluster) || !is_first {
                cache.load(cluster);
                cache.evict();
            }
        };
        let latest = lock.for_each_changed(self.revision, load).await?;
        let names = pending.iter().filter_map(Pending::seen);
        let names =
            names.flat_map(|seen| [seen.name, seen.fingerprint].map(|name| (&seen.call.project, name)));
        let unknown: Vec<_> =
            names.filter(|(project, name)| cache.get(cache.key(project, name)).is_none()).collect();
        lock.named(unknown).await?.into_iter().for_each(|cluster| _ = cache.load(cluster));

        let (started, mut bytes) = (Instant::now(), 0);
        let has_time = |bytes| bytes < MIN_REGROUPED_BYTES || started.elapsed() < MAX_REGROUPING_TIME;
        let mut changed = block_in_place(|| {
            for record in pending {
                record.call.cluster = record.seen().map(|seen| self.learner.learn(seen));
                self.learner.regroup(&mut bytes, has_time);
            }
            self.learner.regroup(&mut bytes, has_time);
            self.learner.cache.take_changed()
        });
        changed.iter_mut().for_each(|cluster| self.redact(cluster));
        self.learner.cache.evict();
        self.revision = Some(lock.commit(latest, changed, &std::mem::take(&mut self.learner.merged)).await?);
        Ok(())
    }

    /// Removes the text that the config does not allow to be stored.
    fn redact(&self, cluster: &mut Cluster) {
        if !self.settings.bodies {
            cluster.examples.clear();
            // Until a text has recurred, any part of it may be a user's value.
            let is_unproven = cluster.status == ClusterStatus::New || cluster.author == Author::User;
            let is_young = cluster.sampled_at.0 - cluster.first_seen.0 < HOUR_MS;
            cluster.pattern.take_if(|pattern| is_unproven || is_young && pattern.joined().may_hold_data());
        }
        if let Some(cutoff) = self.settings.text_cutoff(Time::now()) {
            cluster.examples.retain(|example| example.at >= cutoff);
        }
    }
}

impl Pending<'_> {
    fn seen(&self) -> Option<SeenCall<'_>> {
        let Self { call, text, name } = self;
        Some(SeenCall {
            call,
            unlinked: call.unlinked.as_ref()?,
            fingerprint: call.fingerprint.as_deref()?,
            text,
            name,
        })
    }
}
