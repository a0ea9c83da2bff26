//! The running sums that guards read. Writers hold the rollups' lock.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use uuid::Uuid;

use super::Store;
use super::db::{DbTransaction, Row, Sql, args, padded};
use crate::domain::call::SplitUnit;
use crate::domain::prompt::Metric;
use crate::domain::statistics::{GroupedSample, Moments, UnitSums, UnitTotal};
use crate::util::time::Time;

/// By the split's label event, the metric and the version.
pub type SplitSamples = HashMap<(Uuid, Metric, u32), GroupedSample>;

impl Store {
    pub async fn split_samples(&self, wanted: Vec<(Uuid, Metric)>) -> sqlx::Result<SplitSamples> {
        let mut samples = HashMap::new();
        for chunk in wanted.chunks(256) {
            read_samples(self.db.fetch(select_samples(chunk)).await?, &mut samples)?;
        }
        Ok(samples)
    }
}

fn select_samples(wanted: &[(Uuid, Metric)]) -> Sql {
    let sql =
        Sql::from("SELECT * FROM split_rollups WHERE event_id").in_list(padded(wanted).map(|key| key.0));
    sql.push("AND metric").in_list(padded(wanted).map(|key| key.1))
}

fn read_samples(rows: Vec<Row>, samples: &mut SplitSamples) -> sqlx::Result<()> {
    for mut row in rows {
        let values: Moments = row.take("moments")?;
        let units = row.take::<Option<_>>("unit_sums")?.unwrap_or(UnitSums::of_single_values(values));
        samples.insert(
            (row.take("event_id")?, row.take("metric")?, row.take("version")?),
            GroupedSample { values, units },
        );
    }
    Ok(())
}

/// Neither database has 128-bit integers, so the sums are added here.
pub(super) async fn add(
    transaction: &mut DbTransaction,
    changes: &BTreeMap<SplitUnit, BTreeMap<Metric, Moments>>,
) -> sqlx::Result<()> {
    let wanted: BTreeSet<_> = changes
        .iter()
        .flat_map(|(unit, metrics)| metrics.keys().map(|metric| (unit.event_id, metric.clone())))
        .collect();
    let mut samples = SplitSamples::new();
    for chunk in Vec::from_iter(wanted).chunks(256) {
        read_samples(transaction.fetch(select_samples(chunk)).await?, &mut samples)?;
    }
    let (mut stored, mut unit_rows, now) =
        (unit_totals(transaction, changes.keys().copied().collect()).await?, Vec::new(), Time::now());
    for (unit, metrics) in changes {
        let mut totals = stored.remove(unit).unwrap_or_default();
        for (metric, change) in metrics {
            let sample = samples.entry((unit.event_id, metric.clone(), unit.version)).or_default();
            sample.add(totals.entry(metric.clone()).or_default(), *change);
        }
        unit_rows.push(args![unit.event_id, unit.unit, unit.version, totals, now]);
    }
    transaction
        .upsert("split_units", &["event_id", "unit", "version", "totals", "updated_at"], 3, unit_rows)
        .await?;
    let rows = samples.iter().map(|((event_id, metric, version), sample)| {
        args![event_id, metric, version, sample.values, sample.units]
    });
    transaction
        .upsert(
            "split_rollups",
            &["event_id", "metric", "version", "moments", "unit_sums"],
            3,
            rows.collect(),
        )
        .await
}

/// `units` is sorted.
async fn unit_totals(
    transaction: &mut DbTransaction,
    units: Vec<SplitUnit>,
) -> sqlx::Result<BTreeMap<SplitUnit, BTreeMap<Metric, UnitTotal>>> {
    let mut totals = BTreeMap::new();
    let chunks: Vec<_> =
        units.chunk_by(|a, b| a.event_id == b.event_id).flat_map(|units| units.chunks(512)).collect();
    for chunk in chunks {
        let event_id = chunk[0].event_id;
        let sql = Sql::new(
            "SELECT unit, version, totals FROM split_units WHERE event_id = $1 AND unit",
            args![event_id],
        );
        for mut row in transaction.fetch(sql.in_list(padded(chunk).map(|unit| unit.unit))).await? {
            totals.insert(
                SplitUnit { event_id, unit: row.take("unit")?, version: row.take("version")? },
                row.take("totals")?,
            );
        }
    }
    Ok(totals)
}
