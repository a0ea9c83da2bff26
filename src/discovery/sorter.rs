//! The writer's step for calls that name no prompt: each gets a version or a cluster.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::task::block_in_place;

use super::Discovery;
use super::learner::{Learner, Seen};
use crate::call::{Record, Sighting, Source};
use crate::config;
use crate::prompt::Catalog;
use crate::store::{Cluster, Standing, Store, is_about_the_data};
use crate::time::{HOUR_MS, Time};
use crate::wire::request::Author;

/// After this long in one batch, texts are no longer aligned. Otherwise a flood of large ones would hold up
/// every record, and the other replicas too.
const ALIGNING_TIME: Duration = Duration::from_millis(500);

pub struct Sorter {
    discovery: Arc<Discovery>,
    settings: config::Record,
    learner: Learner,
    /// The latest change to a cluster that the learner has. None before it has read any.
    revision: Option<i64>,
    /// The prompts as they were then. Registering a cluster changes both.
    catalog: Weak<Catalog>,
}

impl Sorter {
    pub fn new(discovery: Arc<Discovery>, settings: config::Record) -> Self {
        let learner = Learner { keeps_examples: settings.bodies, ..Learner::default() };
        Self { discovery, settings, learner, revision: None, catalog: Weak::new() }
    }

    pub async fn sort(&mut self, store: &Store, records: &mut [Record]) -> sqlx::Result<()> {
        let mut open: Vec<_> = records
            .iter_mut()
            .filter(|own| own.call.source == Source::Proxy && own.call.fingerprint.is_some())
            .collect();
        if open.is_empty() {
            return Ok(());
        }
        block_in_place(|| {
            self.link(&mut open);
            self.recognise(&mut open);
        });
        if open.is_empty() {
            return Ok(());
        }
        let result = self.learn(store, &mut open).await;
        match result.inspect_err(|_| *self = Self::new(self.discovery.clone(), self.settings)) {
            Err(cause) if is_about_the_data(&cause) => {
                tracing::error!(%cause, "the database refused some clusters; their calls are grouped by fingerprint");
                open.iter_mut().for_each(|record| record.call.cluster.clone_from(&record.call.fingerprint));
                Ok(())
            }
            result => result,
        }
    }

    /// Leaves those that may be clustered.
    fn link(&self, open: &mut Vec<&mut Record>) {
        self.discovery.with_linker(|linker| {
            open.retain_mut(|Record { call, sample, .. }| {
                let is_users = call.sighting.get_or_insert_with(Sighting::default).author == Author::User;
                if let Some((prompts, hash)) = linker.link(&call.project, sample).map(|form| form.uses()) {
                    (call.prompts, call.prompt_hash, call.fingerprint) =
                        (prompts, Some(hash.to_string()), None);
                    return false;
                }
                call.cluster.clone_from(&call.fingerprint);
                !sample.is_empty() && self.settings.discovery_text && (self.settings.bodies || !is_users)
            });
        });
    }

    /// Leaves those that change a cluster, or start one.
    fn recognise(&mut self, open: &mut Vec<&mut Record>) {
        if self.catalog.as_ptr() == Arc::as_ptr(&self.discovery.registry.snapshot()) {
            open.retain_mut(|record| {
                record.call.cluster = seen(record).and_then(|seen| self.learner.recognise(seen));
                record.call.cluster.is_none()
            });
        }
    }

    /// Replicas take turns, and each first reads what the others have learnt, so they all have the same clusters.
    async fn learn(&mut self, store: &Store, open: &mut [&mut Record]) -> sqlx::Result<()> {
        self.catalog = Arc::downgrade(&self.discovery.registry.snapshot());
        let mut turn = store.take_cluster_turn().await?;
        let (known, is_first) = (&mut self.learner.known, self.revision.is_none());
        let load = |cluster: Cluster| {
            if known.has_room_for(&cluster) || !is_first {
                known.load(cluster);
                known.trim();
            }
        };
        let latest = turn.each_changed(self.revision, load).await?;
        let names = open
            .iter()
            .filter_map(|record| Some((&record.call.project, record.call.fingerprint.as_deref()?)));
        let unknown: Vec<_> =
            names.filter(|(project, name)| known.get(known.key(project, name)).is_none()).collect();
        turn.named(unknown).await?.into_iter().for_each(|cluster| _ = known.load(cluster));

        let started = Instant::now();
        let mut changed = block_in_place(|| {
            for record in open {
                record.call.cluster =
                    seen(record).map(|seen| self.learner.learn(seen, started.elapsed() < ALIGNING_TIME));
            }
            self.learner.known.take_changed()
        });
        changed.iter_mut().for_each(|cluster| self.withhold(cluster));
        self.learner.known.trim();
        self.revision = Some(turn.commit(latest, changed, &std::mem::take(&mut self.learner.merged)).await?);
        Ok(())
    }

    /// Takes out what may not be stored.
    fn withhold(&self, cluster: &mut Cluster) {
        if !self.settings.bodies {
            cluster.examples.clear();
            // Until a text has come again, any of it may be a value.
            let is_unproven = cluster.standing == Standing::New
                || cluster.first_call.is_some()
                || cluster.author == Author::User;
            let is_young = cluster.noted_at.0 - cluster.first_seen.0 < HOUR_MS;
            cluster.pattern.take_if(|pattern| is_unproven || is_young && pattern.may_hold_data());
        }
        if let Some(cutoff) = self.settings.text_cutoff(Time::now()) {
            cluster.examples.retain(|example| example.at >= cutoff);
        }
    }
}

fn seen(Record { call, sample, .. }: &Record) -> Option<Seen<'_>> {
    Some(Seen {
        call,
        sighting: call.sighting.as_ref()?,
        fingerprint: call.fingerprint.as_deref()?,
        text: sample,
    })
}
