//! Scores, and the running sums behind their intervals. Every writer holds the rollups' lock, so
//! a score is counted with its call exactly once, whichever arrives first.

use std::collections::{BTreeMap, HashMap};

use uuid::Uuid;

use super::call_store::{CallTransaction, read_all};
use super::db::{DbTransaction, Lock, Sql, Value, args, columns, padded};
use super::{Store, splits};
use crate::domain::call::{ALL_TIME, Call, Samples, Score, VersionKey};
use crate::domain::prompt::Project;
use crate::domain::statistics::Moments;
use crate::util::time::Time;

pub(super) const SCORE_KEY: &[&str] = &["prompt_id", "project", "hour", "version", "name"];
/// ClickHouse's columns for `Moments`.
pub(super) const SCORE_SUMS: &[&str] = &["count", "sum", "squares", "others"];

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
    pub(super) transaction: CallTransaction,
    /// The call may belong to any project.
    pub call: Option<Call>,
    pub earlier: Vec<Score>,
}

impl Store {
    pub async fn begin_scoring(&self, project: &Project, call_id: Uuid) -> sqlx::Result<ScoreTransaction> {
        let mut transaction = self.write_calls().await?;
        transaction.db.lock(Lock::Rollups).await?;
        let call = transaction.call(call_id).await?;
        let earlier = read_all(transaction.fetch(scores_of(project, call_id)).await?)?;
        Ok(ScoreTransaction { transaction, call, earlier })
    }

    pub async fn scores(&self, project: &Project, call_id: Uuid) -> sqlx::Result<Vec<Score>> {
        read_all(self.fetch_calls(scores_of(project, call_id)).await?)
    }

    /// The scores of the calls that used a prompt.
    pub async fn scores_since(
        &self,
        project: &Project,
        prompt_id: Uuid,
        since: Time,
    ) -> sqlx::Result<Vec<Score>> {
        let (first, select) =
            (Call::first_id_at(since), "SELECT * FROM scores WHERE project = $1 AND call_id");
        let sql = match self.clickhouse {
            Some(_) => Sql::new(
                format!(
                    "{select} >= $3 AND call_id IN (SELECT id FROM calls WHERE has(used, $2) AND id >= $3 AND id IN (SELECT call_id FROM scores WHERE call_id >= $3))"
                ),
                args![project, prompt_id.to_string(), first],
            ),
            None => Sql::new(
                format!(
                    "{select} IN (SELECT call_id FROM call_prompts WHERE prompt_id = $2 AND call_id >= $3)"
                ),
                args![project, prompt_id, first],
            ),
        };
        read_all(self.scan_calls(sql).await?)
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
        read_all(self.scan_calls(Sql::new(sql, args![prompt_id, project, since.hour(), ALL_TIME])).await?)
    }

    /// The all-time scores of every prompt.
    pub async fn score_totals(&self) -> sqlx::Result<Vec<ScoreRollup>> {
        read_all(
            self.fetch_calls(Sql::from("SELECT * FROM score_rollups WHERE hour =").push(ALL_TIME.0)).await?,
        )
    }
}

impl ScoreTransaction {
    /// How many scores from the same key's name are waiting for their calls.
    pub async fn waiting_like(&mut self, score: &Score) -> sqlx::Result<i64> {
        let sql =
            "SELECT count(*) AS count FROM scores WHERE NOT is_counted AND project = $1 AND created_by = $2";
        let row = self.transaction.fetch(Sql::new(sql, args![score.project, score.created_by])).await?.pop();
        row.map_or(Ok(0), |mut row| row.take("count"))
    }

    /// It replaces the call's score of that name. Between a person's and an evaluator's, the person's counts. The evaluator's
    /// is kept under another name, so that the two can be compared.
    pub async fn save(mut self, mut score: Score) -> sqlx::Result<()> {
        score.is_counted = self.call.is_some();
        let is_rival = |old: &&Score| {
            old.name == score.name && old.evaluator_id.is_some() != score.evaluator_id.is_some()
        };
        if let Some(old) = self.earlier.iter().find(is_rival) {
            let overruled = if score.evaluator_id.is_some() { &score } else { old };
            self.transaction
                .save_scores(&[Score { name: format!("{} (evaluator)", score.name), ..overruled.clone() }])
                .await?;
            if score.evaluator_id.is_some() {
                return self.transaction.commit().await;
            }
        }
        self.transaction.save_scores(std::slice::from_ref(&score)).await?;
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
pub(super) async fn count_new(transaction: &mut CallTransaction, calls: &[&Call]) -> sqlx::Result<()> {
    let ids = || calls.iter().map(|call| call.id);
    let sql = "SELECT * FROM scores WHERE NOT is_counted AND call_id >= $1 AND call_id <= $2";
    let waiting: Vec<Score> =
        read_all(transaction.fetch(Sql::new(sql, args![ids().min(), ids().max()])).await?)?;
    let mut samples = Samples::default();
    calls.iter().for_each(|call| samples.add_call(call));
    let counted = add_scores(&mut samples, calls.iter().copied(), &waiting);
    transaction.save_scores(&counted).await?;
    add(transaction, &samples).await
}

/// Counts the scores of stored calls that have just been linked to a prompt.
pub(super) async fn count_linked(transaction: &mut CallTransaction, calls: &[Call]) -> sqlx::Result<()> {
    let ids = Vec::from_iter(calls.iter().map(|call| call.id));
    let scores: Vec<Score> = read_all(
        transaction.fetch(Sql::from("SELECT * FROM scores WHERE call_id").in_list(padded(&ids))).await?,
    )?;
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

async fn add(transaction: &mut CallTransaction, samples: &Samples<'_>) -> sqlx::Result<()> {
    splits::add(&mut transaction.db, &samples.splits).await?;
    let scores =
        samples.scores.iter().map(|((VersionKey { prompt_id, project, hour, version }, name), moments)| {
            (args![prompt_id, project, hour, version, name], *moments)
        });
    if transaction.is_clickhouse() {
        let rows = scores.map(|(key, moments)| [key, score_sums(moments)].concat()).collect();
        return transaction.add("score_sums", SCORE_KEY, SCORE_SUMS, rows).await;
    }
    add_to_score_rollups(&mut transaction.db, scores.collect()).await
}

pub(super) fn score_sums(moments: Moments) -> Vec<Value> {
    moments.sums().map(|sum| Value::Text(sum.to_string())).into()
}

/// SQLite and PostgreSQL have no 128-bit integers, so the sums are added here.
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
