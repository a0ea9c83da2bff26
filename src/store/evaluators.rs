//! Evaluators, and their scores beside other scores of the same calls.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::Store;
use super::db::{Sql, args, columns};
use crate::domain::evaluation::Evaluator;
use crate::domain::prompt::Project;
use crate::domain::statistics::Sample;

/// How many of an evaluator's newest scores are searched for pairs.
const SEARCHED_SCORES: u32 = 100_000;

columns!(Evaluator { id, project, name, description, check as "settings", revision, secret, created_by, created_at, updated_at });

impl Store {
    /// In order of name.
    pub async fn evaluators(
        &self,
        project: &Project,
        after: Option<&str>,
        limit: u32,
    ) -> sqlx::Result<Vec<Evaluator>> {
        self.list_by_name("evaluators", project, after, limit).await
    }

    /// `key` is a name or a UUID.
    pub async fn evaluator(&self, project: &Project, key: &str) -> sqlx::Result<Option<Evaluator>> {
        self.find_by_key("evaluators", project, key).await
    }

    /// By the name of a score that no evaluator gave: each call's ID, the evaluator's score and that score. Newest first.
    pub async fn score_pairs(
        &self,
        evaluator: &Evaluator,
    ) -> sqlx::Result<BTreeMap<String, Vec<(Uuid, [f64; 2])>>> {
        let sql = "SELECT judged.call_id AS call_id, judged.millionths AS own_score, other.name AS name, other.millionths AS other_score
             FROM (SELECT call_id, millionths FROM scores WHERE evaluator_id = $1 ORDER BY call_id DESC LIMIT $3) AS judged
             CROSS JOIN scores AS other
             WHERE other.call_id = judged.call_id AND other.project = $2 AND other.evaluator_id IS NULL
             ORDER BY judged.call_id DESC LIMIT $3";
        let mut pairs = BTreeMap::<String, Vec<_>>::new();
        for mut row in
            self.scan_calls(Sql::new(sql, args![evaluator.id, evaluator.project, SEARCHED_SCORES])).await?
        {
            let scores: [Sample; 2] = [row.take("own_score")?, row.take("other_score")?];
            pairs
                .entry(row.take("name")?)
                .or_default()
                .push((row.take("call_id")?, scores.map(Sample::value)));
        }
        Ok(pairs)
    }
}
