//! Charges each background response and batch once, to the call that started it, however often and wherever its
//! results are fetched.

use uuid::Uuid;

use super::call_store::CallTransaction;
use super::db::{Columns, Sql, args, columns};
use super::rollups::{add_rollups, delete_empty_usage};
use super::{Store, rows};
use crate::domain::call::{Call, JobLink, Precision, Rollups, UsageSource};
use crate::util::time::Time;

#[derive(Clone, Copy)]
struct Job {
    id: i64,
    call_id: Uuid,
    key_id: Option<Uuid>,
    precision: Precision,
    price_percent: u32,
}

columns!(Job { id, call_id, key_id, precision as "accuracy", price_percent });

/// A stored call, before and after it was given its job's usage.
pub struct Settlement {
    pub old: Call,
    pub new: Call,
}

/// `call` has just been inserted and counted. The transaction must hold the rollups' lock.
pub(super) async fn settle(
    transaction: &mut CallTransaction,
    call: &Call,
    link: &JobLink,
) -> sqlx::Result<Vec<Settlement>> {
    let mut known: Vec<Job> =
        transaction.db.list(Sql::from("SELECT * FROM provider_jobs WHERE id").in_list(&link.ids)).await?;
    let mut job = Job {
        id: 0,
        call_id: call.id,
        key_id: call.key_id,
        precision: link.precision,
        price_percent: link.price_percent,
    };
    let mut settlements = Vec::new();
    // A batch's output file was fetched before any reply said which batch it belongs to.
    known.sort_by_key(|job| link.ids.first() != Some(&job.id));
    if let [batch, file] = known[..]
        && batch.call_id != file.call_id
        && let Some(start) = call_of(transaction, batch).await?
        && let Some(fetch) = call_of(transaction, file).await?
    {
        remove_charge(transaction, &fetch).await?;
        if file.precision > batch.precision {
            settlements.push(move_charge(transaction, &fetch, &start, batch.price_percent).await?);
        }
        known = vec![Job { precision: batch.precision.max(file.precision), ..batch }];
    }
    if let Some(known) = known.into_iter().max_by_key(|job| job.precision) {
        let (is_better, precision) = (link.precision > known.precision, link.precision.max(known.precision));
        match call_of(transaction, known).await? {
            // A provider that gives every job the same ID must not make them all free.
            Some(earlier) if link.is_start && earlier.endpoint == call.endpoint => {}
            // The results were stored first.
            Some(earlier) if link.is_start => {
                remove_charge(transaction, &earlier).await?;
                if known.precision > link.precision {
                    settlements.push(move_charge(transaction, &earlier, call, link.price_percent).await?);
                }
                job.precision = precision;
            }
            Some(earlier) => {
                remove_charge(transaction, call).await?;
                if is_better {
                    settlements.push(move_charge(transaction, call, &earlier, known.price_percent).await?);
                }
                job = Job { precision, ..known };
            }
            // The earlier call has expired. Its cost is still in the totals.
            None if known.precision > Precision::Estimate && !link.is_start => {
                remove_charge(transaction, call).await?;
                job = known;
            }
            None => {}
        }
    }
    let rows = link.ids.iter().map(|id| Job { id: *id, ..job }.values()).collect();
    transaction.db.upsert("provider_jobs", Job::NAMES, 1, rows).await?;
    let others = "UPDATE provider_jobs SET accuracy = $2 WHERE call_id = $1";
    transaction.db.execute(Sql::new(others, args![job.call_id, job.precision])).await.map(|_| settlements)
}

/// None if the call has expired.
async fn call_of(transaction: &mut CallTransaction, job: Job) -> sqlx::Result<Option<Call>> {
    Ok(transaction.call(job.call_id).await?.map(|call| Call { key_id: job.key_id, ..call }))
}

async fn remove_charge(transaction: &mut CallTransaction, call: &Call) -> sqlx::Result<()> {
    let free = Call { usage: None, usage_source: UsageSource::None, cost: None, ..call.clone() };
    if call.usage.is_some() { update(transaction, call, &free).await } else { Ok(()) }
}

async fn move_charge(
    transaction: &mut CallTransaction,
    from: &Call,
    to: &Call,
    percent: u32,
) -> sqlx::Result<Settlement> {
    let new = Call {
        model: to.model.clone().or_else(|| from.model.clone()),
        usage: from.usage,
        usage_source: from.usage_source,
        cost: from.cost.map(|cost| cost.saturating_mul(percent.into()) / 100).or(to.cost),
        ..to.clone()
    };
    update(transaction, to, &new).await.map(|()| Settlement { old: to.clone(), new })
}

async fn update(transaction: &mut CallTransaction, old: &Call, new: &Call) -> sqlx::Result<()> {
    let sql =
        "UPDATE calls SET model = $2, usage_source = $3, cost = $4, input_tokens = $5, output_tokens = $6,
         cached_input_tokens = $7, cache_write_tokens = $8, reasoning_tokens = $9 WHERE id = $1";
    let values =
        [args![new.id, new.model, new.usage_source, new.cost], rows::token_counts(new).into()].concat();
    transaction.update_calls(Sql::new(sql, values), std::slice::from_ref(new)).await?;
    let mut rollups = Rollups::default();
    rollups.replace(old, new);
    add_rollups(transaction, &rollups).await?;
    delete_empty_usage(transaction, old, old).await
}

impl Store {
    pub async fn expire_provider_jobs(&self, before: Time) -> sqlx::Result<bool> {
        let sql = "DELETE FROM provider_jobs WHERE id IN (SELECT id FROM provider_jobs WHERE call_id < $1 LIMIT 500)";
        self.db.execute(Sql::new(sql, args![Call::first_id_at(before)])).await
    }
}
