//! Scores, and the running sums behind their intervals. Every writer holds the rollups' lock, so
//! a score is counted with its call exactly once, whichever arrives first.

use std::collections::{BTreeMap, HashMap};

use uuid::Uuid;

use super::db::{Columns, DbTransaction, Lock, Sql, Value, args, columns};
use super::learning::padded;
use super::{Store, rows, splits};
use crate::domain::call::{ALL_TIME, Call, Samples, Score, VersionKey};
use crate::domain::prompt::Project;
use crate::domain::statistics::Moments;
use crate::util::time::Time;

const SCORE_KEY: &[&str] = &["prompt_id", "project", "hour", "version", "name"];

columns!(Score { call_id, project, name, value as "millionths", is_boolean, created_by, created_at, is_counted, evaluator_id, reason });
columns!(ScoreRollup { prompt_id, project, hour, version, name, moments });

pub struct ScoreRollup {
    pub prompt_id: Uuid,
    pub project: Project,
    pub hour: Time,
    pub version: u32,
    pub name: String,
    pub moments: Moments,
}

/// An open transaction for saving a score, with what the database has for the call.
pub struct ScoreTransaction {
    pub(super) transaction: DbTransaction,
    /// The call may belong to any project.
    pub call: Option<Call>,
    pub earlier: Vec<Score>,
}

impl Store {
    pub async fn begin_scoring(&self, project: &Project, call_id: Uuid) -> sqlx::Result<ScoreTransaction> {
        let mut transaction = self.db.write().await?;
        transaction.lock(Lock::Rollups).await?;
        let call =
            transaction.fetch(Sql::new("SELECT * FROM calls WHERE id = $1", args![call_id])).await?.pop();
        let earlier = transaction.list(scores_of(project, call_id)).await?;
        Ok(ScoreTransaction { transaction, call: call.map(rows::call).transpose()?, earlier })
    }

    pub async fn scores(&self, project: &Project, call_id: Uuid) -> sqlx::Result<Vec<Score>> {
        self.db.list(scores_of(project, call_id)).await
    }

    /// The scores of the calls that used a prompt.
    pub async fn scores_since(
        &self,
        project: &Project,
        prompt_id: Uuid,
        since: Time,
    ) -> sqlx::Result<Vec<Score>> {
        let sql = "SELECT * FROM scores WHERE project = $1 AND call_id IN (SELECT call_id FROM call_prompts WHERE prompt_id = $2 AND call_id >= $3)";
        self.db
            .scan(Sql::new(sql, args![project, prompt_id, Call::first_id_at(since)]))
            .await?
            .into_iter()
            .map(|row| row.read())
            .collect()
    }

    /// From the hour that `since` is in.
    pub async fn score_rollups(
        &self,
        project: &Project,
        prompt_id: Uuid,
        since: Time,
    ) -> sqlx::Result<Vec<ScoreRollup>> {
        let sql =
            "SELECT * FROM score_rollups WHERE prompt_id = $1 AND project = $2 AND hour >= $3 AND hour <> $4";
        let rows = self.db.scan(Sql::new(sql, args![prompt_id, project, since.hour(), ALL_TIME])).await?;
        rows.into_iter().map(|row| row.read()).collect()
    }

    /// The all-time scores of every prompt.
    pub async fn score_totals(&self) -> sqlx::Result<Vec<ScoreRollup>> {
        self.db.list(Sql::from("SELECT * FROM score_rollups WHERE hour =").push(ALL_TIME.0)).await
    }
}

impl ScoreTransaction {
    /// How many scores from the same key's name are waiting for their calls.
    pub async fn waiting_like(&mut self, score: &Score) -> sqlx::Result<i64> {
        let sql = "SELECT count(*) FROM scores WHERE NOT is_counted AND project = $1 AND created_by = $2";
        self.transaction.scalar(Sql::new(sql, args![score.project, score.created_by])).await
    }

    /// It replaces the call's score of that name.
    pub async fn save(mut self, mut score: Score) -> sqlx::Result<()> {
        score.is_counted = self.call.is_some();
        self.transaction.upsert("scores", Score::NAMES, 3, vec![score.values()]).await?;
        if let Some(call) = &self.call {
            let (mut change, mut samples) = (Moments::of(score.value), Samples::default());
            if let Some(old) = self.earlier.iter().find(|old| old.name == score.name && old.is_counted) {
                change.add(Moments::of(old.value).negated());
            }
            samples.add_score(call, &score.name, change);
            add(&mut self.transaction, &samples).await?;
        }
        self.transaction.commit().await
    }
}

fn scores_of(project: &Project, call_id: Uuid) -> Sql {
    Sql::new(
        "SELECT * FROM scores WHERE call_id = $1 AND project = $2 ORDER BY name",
        args![call_id, project],
    )
}

/// Counts new calls in their splits, with any scores that arrived before them.
pub(super) async fn count_new(transaction: &mut DbTransaction, calls: &[&Call]) -> sqlx::Result<()> {
    let ids = || calls.iter().map(|call| call.id);
    let sql = "SELECT * FROM scores WHERE NOT is_counted AND call_id >= $1 AND call_id <= $2";
    let waiting: Vec<Score> = transaction.list(Sql::new(sql, args![ids().min(), ids().max()])).await?;
    let mut samples = Samples::default();
    calls.iter().for_each(|call| samples.add_call(call));
    let counted = add_scores(&mut samples, calls.iter().copied(), &waiting);
    transaction.upsert("scores", Score::NAMES, 3, counted.iter().map(Score::values).collect()).await?;
    add(transaction, &samples).await
}

/// Counts the scores of stored calls that have just been linked to a prompt.
pub(super) async fn count_linked(transaction: &mut DbTransaction, calls: &[Call]) -> sqlx::Result<()> {
    let ids = Vec::from_iter(calls.iter().map(|call| call.id));
    let scores: Vec<Score> =
        transaction.list(Sql::from("SELECT * FROM scores WHERE call_id").in_list(padded(&ids))).await?;
    let mut samples = Samples::default();
    add_scores(&mut samples, calls.iter(), &scores);
    add(transaction, &samples).await
}

/// Returns the scores that belong to one of the calls.
fn add_scores<'a>(
    samples: &mut Samples<'a>,
    calls: impl Iterator<Item = &'a Call>,
    scores: &'a [Score],
) -> Vec<Score> {
    let calls: HashMap<_, _> =
        calls.take_while(|_| !scores.is_empty()).map(|call| ((call.id, &call.project), call)).collect();
    let count = |score: &'a Score| {
        samples.add_score(
            calls.get(&(score.call_id, &score.project))?,
            &score.name,
            Moments::of(score.value),
        );
        Some(Score { is_counted: true, ..score.clone() })
    };
    scores.iter().filter_map(count).collect()
}

async fn add(transaction: &mut DbTransaction, samples: &Samples<'_>) -> sqlx::Result<()> {
    splits::add(transaction, &samples.splits).await?;
    let scores =
        samples.scores.iter().map(|((VersionKey { prompt_id, project, hour, version }, name), moments)| {
            (args![prompt_id, project, hour, version, name], *moments)
        });
    add_to_score_rollups(transaction, scores.collect()).await
}

/// Neither database has 128-bit integers, so the sums are added here.
async fn add_to_score_rollups(
    transaction: &mut DbTransaction,
    changes: BTreeMap<Vec<Value>, Moments>,
) -> sqlx::Result<()> {
    let tests: Vec<_> =
        SCORE_KEY.iter().zip(1..).map(|(column, number)| format!("{column} = ${number}")).collect();
    let (select, mut rows) =
        (format!("SELECT moments FROM score_rollups WHERE {}", tests.join(" AND ")), Vec::new());
    for (values, mut moments) in changes {
        for mut row in transaction.fetch(Sql::new(&select, values.clone())).await? {
            moments.add(row.take("moments")?);
        }
        rows.push([values, args![moments]].concat());
    }
    transaction.upsert("score_rollups", &[SCORE_KEY, &["moments"]].concat(), SCORE_KEY.len(), rows).await
}
