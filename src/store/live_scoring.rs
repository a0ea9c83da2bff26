//! The queue of live calls that wait for an evaluator, and each day's counts. The writer adds a call to the queue in the
//! transaction that stores the call, and its score removes it. So a call is scored once.

use uuid::Uuid;

use super::Store;
use super::db::{Columns, DbTransaction, Sql, args, columns};
use crate::domain::call::{Call, Outcome, Score, Source};
use crate::domain::prompt::{Catalog, Project, ScoringKey};
use crate::util::time::Time;

const OF_KEY: &str = "scoring_queue WHERE prompt_id = $1 AND evaluator_id = $2";

columns!(ScoringKey { prompt_id, evaluator_id });
columns!(ScoringDay { scored_count, failed_count, skipped_count, cost, highest_cost, last_error });

#[derive(Debug, Default)]
pub struct ScoringDay {
    pub scored_count: i64,
    /// The evaluator gave no score.
    pub failed_count: i64,
    /// Not tried, because the budget was spent or the queue was full.
    pub skipped_count: i64,
    pub cost: i64,
    pub highest_cost: i64,
    pub last_error: Option<String>,
}

impl Store {
    pub async fn keys_with_queued_calls(&self) -> sqlx::Result<Vec<ScoringKey>> {
        self.db.list("SELECT DISTINCT prompt_id, evaluator_id FROM scoring_queue").await
    }

    /// Oldest first.
    pub async fn queued_calls(&self, key: ScoringKey, limit: u32) -> sqlx::Result<Vec<Uuid>> {
        let sql = format!("SELECT call_id FROM {OF_KEY} ORDER BY call_id LIMIT $3");
        let rows = self.db.fetch(Sql::new(sql, args![key.prompt_id, key.evaluator_id, limit])).await?;
        self.deliver_outbox().await?;
        rows.into_iter().map(|mut row| row.take("call_id")).collect()
    }

    /// Removes all but the newest `kept` calls from the queue. Returns how many it removed.
    pub async fn skip_queued_calls(&self, key: ScoringKey, kept: u32, cause: &str) -> sqlx::Result<i64> {
        let mut transaction = self.db.write().await?;
        let sql = format!(
            "DELETE FROM {OF_KEY} AND call_id <= (SELECT call_id FROM {OF_KEY} ORDER BY call_id DESC LIMIT 1 OFFSET $3)
             RETURNING call_id"
        );
        let skipped_count =
            transaction.fetch(Sql::new(sql, args![key.prompt_id, key.evaluator_id, kept])).await?.len()
                as i64;
        if skipped_count > 0 {
            let counts =
                ScoringDay { skipped_count, last_error: Some(cause.to_owned()), ..ScoringDay::default() };
            add_to_today(&mut transaction, key, &counts).await?;
        }
        transaction.commit().await.map(|()| skipped_count)
    }

    /// Takes the call out of the queue, and saves its score or why it has none.
    pub async fn finish_queued_call(
        &self,
        key: ScoringKey,
        (project, call_id): (&Project, Uuid),
        score: Result<Score, String>,
        cost: i64,
    ) -> sqlx::Result<()> {
        let mut scoring = self.begin_scoring(project, call_id).await?;
        let sql = Sql::new(
            format!("DELETE FROM {OF_KEY} AND call_id = $3"),
            args![key.prompt_id, key.evaluator_id, call_id],
        );
        let was_queued = scoring.transaction.db.execute(sql).await?;
        let counts = ScoringDay {
            scored_count: (was_queued && score.is_ok()).into(),
            failed_count: (was_queued && score.is_err()).into(),
            skipped_count: 0,
            cost,
            highest_cost: cost,
            last_error: score.as_ref().err().cloned(),
        };
        add_to_today(&mut scoring.transaction.db, key, &counts).await?;
        match score {
            Ok(score) if was_queued => scoring.save(score).await,
            _ => scoring.transaction.commit().await,
        }
    }

    pub async fn scoring_today(&self, key: ScoringKey) -> sqlx::Result<ScoringDay> {
        let sql = "SELECT * FROM scoring_days WHERE prompt_id = $1 AND evaluator_id = $2 AND day = $3";
        let sql = Sql::new(sql, args![key.prompt_id, key.evaluator_id, Time::now().day()]);
        Ok(self.db.list(sql).await?.pop().unwrap_or_default())
    }

    /// Old days' counts, and queued calls whose setting has been removed.
    pub async fn expire_live_scoring(&self, before: Time) -> sqlx::Result<()> {
        self.db.execute(Sql::new("DELETE FROM scoring_days WHERE day < $1", args![before])).await?;
        let sql = Sql::new("DELETE FROM scoring_queue WHERE call_id < $1", args![Call::first_id_at(before)]);
        self.db.execute(sql).await.map(drop)
    }
}

/// Queues the calls that are sampled. A call that uses two prompts with one evaluator is queued once.
pub(super) async fn enqueue(
    transaction: &mut DbTransaction,
    calls: &[&Call],
    catalog: &Catalog,
) -> sqlx::Result<()> {
    if !catalog.has_live_scoring() {
        return Ok(());
    }
    let mut rows = Vec::new();
    let has_output =
        |call: &&&Call| call.source == Source::Proxy && call.outcome == Outcome::Ok && !call.is_token_count();
    for call in calls.iter().filter(has_output) {
        let mut evaluators = Vec::new();
        for prompt in call.prompts.iter().filter_map(|used| catalog.by_id(used.id)) {
            for scoring in prompt.live_scoring.iter().filter(|scoring| scoring.project == call.project) {
                if !evaluators.contains(&scoring.evaluator_id) && scoring.samples(call.id) {
                    evaluators.push(scoring.evaluator_id);
                    rows.push(args![prompt.id, scoring.evaluator_id, call.id]);
                }
            }
        }
    }
    transaction
        .insert("scoring_queue", &["prompt_id", "evaluator_id", "call_id"], rows, "ON CONFLICT DO NOTHING")
        .await
        .map(drop)
}

pub(super) async fn clear_queue(transaction: &mut DbTransaction, key: ScoringKey) -> sqlx::Result<()> {
    transaction
        .execute(Sql::new(format!("DELETE FROM {OF_KEY}"), args![key.prompt_id, key.evaluator_id]))
        .await
        .map(drop)
}

async fn add_to_today(
    transaction: &mut DbTransaction,
    key: ScoringKey,
    counts: &ScoringDay,
) -> sqlx::Result<()> {
    let sums = ["scored_count", "failed_count", "skipped_count", "cost"];
    let sums = sums.map(|name| format!("{name} = scoring_days.{name} + excluded.{name}")).join(", ");
    let clause = format!(
        "ON CONFLICT (prompt_id, evaluator_id, day) DO UPDATE SET {sums},
         highest_cost = CASE WHEN excluded.cost > scoring_days.highest_cost THEN excluded.cost ELSE scoring_days.highest_cost END,
         last_error = coalesce(excluded.last_error, scoring_days.last_error)"
    );
    let columns = [ScoringKey::NAMES, &["day"], ScoringDay::NAMES].concat();
    let row = [key.values(), args![Time::now().day()], counts.values()].concat();
    transaction.insert("scoring_days", &columns, vec![row], &clause).await.map(drop)
}
