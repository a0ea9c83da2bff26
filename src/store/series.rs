//! The rollups, hour by hour or day by day.

use uuid::Uuid;

use super::Store;
use super::db::{Row, Sql, args};
use super::totals::sums;
use crate::domain::call::{ANY_PROMPT, ANY_VERSION, Timing, Totals};
use crate::domain::prompt::Project;
use crate::util::time::{DAY_MS, Time};

/// The start of a step, and a version.
pub type Slot = (Time, u32);

#[derive(Clone, Copy)]
pub struct SeriesRange<'a> {
    pub project: &'a Project,
    /// `ANY_PROMPT` for all the project's calls.
    pub prompt_id: Uuid,
    pub from: Time,
    /// An hour or a day.
    pub step_ms: i64,
}

impl SeriesRange<'_> {
    fn table(&self, hourly: &str) -> String {
        format!("{}{hourly}", if self.step_ms == DAY_MS { "daily_" } else { "" })
    }
}

impl Store {
    pub async fn totals_by_step(&self, range: SeriesRange<'_>) -> sqlx::Result<Vec<(Slot, Totals)>> {
        let (sums, step) = (sums(), range.step_ms);
        let sql = if range.prompt_id == ANY_PROMPT {
            let (table, version) =
                (range.table("usage_rollups"), format!("CAST({ANY_VERSION} AS BIGINT) AS version"));
            let sql = format!(
                "SELECT hour AS time, {version}, {sums} FROM {table} WHERE source = 'proxy' AND project = $1 AND hour >= $2 GROUP BY hour"
            );
            Sql::new(sql, args![range.project, range.from])
        } else {
            let sql = format!(
                "SELECT hour - hour % {step} AS time, version, {sums} FROM version_rollups
                 WHERE prompt_id = $3 AND project = $1 AND hour >= $2 GROUP BY 1, 2"
            );
            Sql::new(sql, args![range.project, range.from, range.prompt_id])
        };
        let read = |mut row: Row| Ok(((row.take("time")?, row.take("version")?), row.read()?));
        self.scan_calls(sql).await?.into_iter().map(read).collect()
    }

    /// Each row also has a histogram bucket and its count.
    pub async fn timings_by_step(
        &self,
        range: SeriesRange<'_>,
    ) -> sqlx::Result<Vec<(Slot, Timing, i64, i64)>> {
        let sql = format!(
            "SELECT hour, version, timing, bucket, call_count FROM {} WHERE prompt_id = $1 AND project = $2 AND hour >= $3",
            range.table("version_timings")
        );
        let read = |mut row: Row| {
            Ok((
                (row.take("hour")?, row.take("version")?),
                row.take("timing")?,
                row.take("bucket")?,
                row.take("call_count")?,
            ))
        };
        self.scan_calls(Sql::new(sql, args![range.prompt_id, range.project, range.from]))
            .await?
            .into_iter()
            .map(read)
            .collect()
    }
}
