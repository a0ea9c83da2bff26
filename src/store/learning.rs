//! Clusters as discovery's learner reads and writes them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Store;
use super::db::{Columns, Lock, Session, Sql, args, columns};
use crate::pattern::Pattern;
use crate::prompt::Project;
use crate::time::Time;
use crate::wire::request::Author;

/// More than memory would hold, of each kind.
const MOST_READ: u32 = 40_000;

#[derive(Debug, Clone)]
pub struct Cluster {
    pub project: Project,
    pub fingerprint: String,
    /// Of the first text.
    pub prompt_hash: String,
    pub standing: Standing,
    /// The cluster whose calls its own count as. A parent has none itself.
    pub parent: Option<String>,
    /// How many `New` clusters have it as their parent.
    pub children: u32,
    /// None where it has expired, or may not be kept.
    pub pattern: Option<Pattern>,
    /// Newest first.
    pub examples: Vec<Example>,
    pub author: Author,
    pub parameters: Option<String>,
    /// The call that made it, until another has borne it out; and the messages in that call.
    pub first_call: Option<Uuid>,
    pub turns: u32,
    /// When it last took a call's values and parameters.
    pub noted_at: Time,
    pub first_seen: Time,
    pub last_seen: Time,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    /// Seen in one conversation only.
    New,
    Proven,
    /// Its parent has taken it in for good.
    Merged,
    /// It no longer grows, so that an edited copy of the prompt starts a cluster of its own.
    Registered,
}

/// One call's value for each gap.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Example {
    pub at: Time,
    pub values: Vec<String>,
}

columns!(Cluster {
    project,
    fingerprint,
    prompt_hash,
    standing,
    parent,
    children,
    pattern,
    examples,
    author,
    parameters,
    first_call,
    turns,
    noted_at,
    first_seen,
    last_seen
});

impl Cluster {
    pub fn is_open(&self) -> bool {
        matches!(self.standing, Standing::New | Standing::Proven)
    }

    /// Its examples as a wider pattern would have them. A pattern with no gaps is its own example.
    pub fn examples_under(&self, wider: &Pattern) -> Vec<Example> {
        let Some(own) = &self.pattern else { return Vec::new() };
        let itself =
            (!own.has_gaps()).then(|| Example { at: self.noted_at.max(self.first_seen), values: Vec::new() });
        let examples = self.examples.iter().chain(&itself);
        examples
            .filter_map(|example| Example::of(wider, own.fill(&example.values).as_bytes(), example.at))
            .collect()
    }
}

impl Example {
    pub fn of(pattern: &Pattern, text: &[u8], at: Time) -> Option<Self> {
        let values =
            pattern.values(text)?.into_iter().map(|value| String::from_utf8_lossy(&text[value]).into_owned());
        Some(Self { at, values: values.collect() })
    }
}

/// While one of these exists, no replica changes a cluster.
pub struct ClusterTurn(Session);

impl Store {
    pub async fn take_cluster_turn(&self) -> sqlx::Result<ClusterTurn> {
        let mut session = self.db.write().await?;
        session.lock(Lock::Rollups).await?;
        Ok(ClusterTurn(session))
    }
}

impl ClusterTurn {
    /// Visits those changed after a revision, the latest first, and gives the latest revision.
    pub async fn each_changed(
        &mut self,
        after: Option<i64>,
        mut visit: impl FnMut(Cluster),
    ) -> sqlx::Result<i64> {
        let latest = latest_revision(&mut self.0).await?;
        if after != Some(latest) {
            for kind in ["standing <> 'new'", "standing = 'new'"] {
                let sql = Sql::new(
                    format!("SELECT * FROM clusters WHERE {kind} AND revision > $1"),
                    args![after.unwrap_or(-1)],
                );
                self.0
                    .each(sql.newest_first("revision", MOST_READ), |row| row.read().map(&mut visit))
                    .await?;
            }
        }
        Ok(latest)
    }

    pub async fn named(&mut self, names: Vec<(&Project, &str)>) -> sqlx::Result<Vec<Cluster>> {
        let (mut by_project, mut clusters) = (BTreeMap::<&str, Vec<&str>>::new(), Vec::new());
        names.into_iter().for_each(|(project, name)| by_project.entry(project).or_default().push(name));
        for (project, names) in by_project {
            for some in names.chunks(500) {
                let sql =
                    Sql::new("SELECT * FROM clusters WHERE project = $1 AND fingerprint", args![project]);
                clusters.append(&mut self.0.list(sql.among(padded(some))).await?);
            }
        }
        Ok(clusters)
    }

    /// `merged` are in the order of their merging. Gives the new revision.
    pub async fn commit(self, latest: i64, changed: Vec<Cluster>, merged: &[Cluster]) -> sqlx::Result<i64> {
        let Self(mut session) = self;
        let revision = if changed.is_empty() { latest } else { after(latest) };
        let row = |cluster: Cluster| {
            [cluster.values(), args![cluster.examples.iter().map(|own| own.at).min(), revision]].concat()
        };
        let names = [Cluster::NAMES, &["oldest_example_at", "revision"]].concat();
        let replaced = names[2..]
            .iter()
            .filter(|name| !name.ends_with("_seen"))
            .map(|name| format!("{name} = excluded.{name}"));
        let clause = format!("{}, {}", keeping_span(&session), replaced.collect::<Vec<_>>().join(", "));
        session.insert("clusters", &names, changed.into_iter().map(row).collect(), &clause).await?;
        for Cluster { project, fingerprint, parent, .. } in merged {
            let sql = "UPDATE clusters SET parent = $3, revision = $4 WHERE project = $1 AND parent = $2";
            session.execute(Sql::new(sql, args![project, fingerprint, parent, revision])).await?;
        }
        session.commit().await.map(|()| revision)
    }
}

/// To a power of two by repeating the first, so that a few prepared statements serve every length.
pub(super) fn padded<T: Clone>(items: &[T]) -> impl Iterator<Item = T> {
    items.iter().chain(items.first().into_iter().cycle()).take(items.len().next_power_of_two()).cloned()
}

/// The start of the clause for a cluster that is there already.
pub(super) fn keeping_span(session: &Session) -> String {
    let (least, greatest) =
        if matches!(session, Session::Sqlite(_)) { ("min", "max") } else { ("least", "greatest") };
    format!(
        "ON CONFLICT (project, fingerprint) DO UPDATE SET first_seen = {least}(clusters.first_seen, excluded.first_seen),
         last_seen = {greatest}(clusters.last_seen, excluded.last_seen)"
    )
}

pub(super) async fn latest_revision(session: &mut Session) -> sqlx::Result<i64> {
    let sql = "SELECT coalesce(max(revision), 0) FROM (SELECT max(revision) AS revision FROM clusters WHERE standing = 'new'
         UNION ALL SELECT max(revision) FROM clusters WHERE standing <> 'new') AS kinds";
    session.scalar(sql).await
}

/// It is a time as well, so that it still rises after retention has taken the latest row.
pub(super) fn after(revision: i64) -> i64 {
    Time::now().0.max(revision + 1)
}
