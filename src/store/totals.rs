//! Sums over calls, read from the rollups wherever they can answer.

use serde::{Deserialize, Serialize};
use sqlx::{AssertSqlSafe, FromRow, Row};
use uuid::Uuid;

use super::Store;
use crate::call::{Call, Source, Timing, Totals};
use crate::prompt::Project;
use crate::time::{HOUR_MS, Time};

/// What usage can be grouped by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dimension {
    Model,
    Provider,
    Endpoint,
    Outcome,
    Agent,
    Key,
    Prompt,
    Version,
    Day,
    Hour,
    User,
    Session,
}

impl Dimension {
    /// An expression that gives text, or an empty string for none.
    fn sql(self, time_column: &str) -> String {
        let column = match self {
            Self::Day => return format!("strftime('%Y-%m-%d', {time_column} / 1000, 'unixepoch')"),
            Self::Hour => {
                return format!("strftime('%Y-%m-%dT%H:00:00Z', {time_column} / 1000, 'unixepoch')");
            }
            Self::Model => "model",
            Self::Provider => "provider",
            Self::Endpoint => "endpoint",
            Self::Outcome => "outcome",
            Self::Agent => "agent",
            Self::Key => "key_name",
            Self::Prompt => "prompt_name",
            Self::Version => "CAST(nullif(prompt_version, 0) AS TEXT)",
            Self::User => "end_user",
            Self::Session => "session",
        };
        format!("coalesce({column}, '')")
    }

    /// Users and sessions are too many to roll up.
    fn is_rolled_up(self) -> bool {
        !matches!(self, Self::User | Self::Session)
    }
}

#[derive(Debug)]
pub struct UsageGroup {
    /// One for each dimension.
    pub values: Vec<Option<String>>,
    pub totals: Totals,
}

/// `Totals::COLUMNS` for one row of `calls`.
const TOTALS_OF_A_CALL: &str =
    "1, outcome NOT IN ('ok', 'cancelled'), input_tokens, output_tokens, cached_input_tokens,
    cache_write_tokens, reasoning_tokens, cost IS NOT NULL, cost";

pub(super) fn sums() -> String {
    Totals::COLUMNS.map(|column| format!("coalesce(sum({column}), 0) AS {column}")).join(", ")
}

impl Store {
    /// The `limit` busiest groups of the calls from `from` until before `to`. Whole hours come from
    /// the rollups, and the odd minutes at each end from the calls themselves.
    pub async fn usage(
        &self,
        project: &Project,
        source: Source,
        dimensions: &[Dimension],
        from: Time,
        to: Time,
        limit: u32,
    ) -> sqlx::Result<Vec<UsageGroup>> {
        let (first_hour, last_hour) = (Time(from.0 + HOUR_MS - 1).hour(), to.hour());
        let uses_rollups =
            first_hour < last_hour && dimensions.iter().all(|dimension| dimension.is_rolled_up());
        let (rolled_from, rolled_to) = if uses_rollups { (first_hour, last_hour) } else { (to, to) };

        let keys = |time_column: &str| -> String {
            let key = |dimension: &Dimension| {
                if time_column == "hour" && !uses_rollups {
                    "''".to_owned()
                } else {
                    dimension.sql(time_column)
                }
            };
            dimensions
                .iter()
                .enumerate()
                .map(|(index, dimension)| format!("{} AS key{index}, ", key(dimension)))
                .collect()
        };
        let names: String = (0..dimensions.len()).map(|index| format!("key{index}, ")).collect();
        let grouping = names
            .strip_suffix(", ")
            .map(|names| format!("GROUP BY {names} ORDER BY call_count DESC, {names}"))
            .unwrap_or_default();
        let (sums, columns, of_hours, of_calls) =
            (sums(), Totals::COLUMNS.join(", "), keys("hour"), keys("started_at"));
        let own = "project = $1 AND source = $9";
        let sql = format!(
            "SELECT {names}{sums} FROM (
                SELECT {of_hours}{columns} FROM usage_rollups WHERE {own} AND hour >= $2 AND hour < $3
                UNION ALL SELECT {of_calls}{TOTALS_OF_A_CALL} FROM calls WHERE {own} AND id >= $4 AND id < $5
                UNION ALL SELECT {of_calls}{TOTALS_OF_A_CALL} FROM calls WHERE {own} AND id >= $6 AND id < $7
             ) AS parts {grouping} LIMIT $8"
        );
        let mut query = sqlx::query(AssertSqlSafe(sql)).bind(project).bind(rolled_from).bind(rolled_to);
        for time in [from, rolled_from, rolled_to, to] {
            query = query.bind(Call::first_id_at(time));
        }
        let rows = query.bind(limit).bind(source).fetch_all(&self.readers).await?;
        let group = |row| {
            let values = (0..dimensions.len()).map(|index| {
                Row::try_get(row, index).map(|value: String| Some(value).filter(|value| !value.is_empty()))
            });
            Ok(UsageGroup { values: values.collect::<sqlx::Result<_>>()?, totals: Totals::from_row(row)? })
        };
        rows.iter().map(group).collect()
    }

    /// By version number, from the hour that `since` is in.
    pub async fn version_totals(
        &self,
        project: &Project,
        prompt_id: Uuid,
        since: Time,
    ) -> sqlx::Result<Vec<(u32, Totals)>> {
        let sql = format!(
            "SELECT version, {} FROM version_rollups WHERE prompt_id = $1 AND project = $2 AND hour >= $3
             GROUP BY version",
            sums()
        );
        let rows = sqlx::query(AssertSqlSafe(sql))
            .bind(prompt_id)
            .bind(project)
            .bind(since.hour())
            .fetch_all(&self.readers)
            .await?;
        rows.iter().map(|row| Ok((row.try_get("version")?, Totals::from_row(row)?))).collect()
    }

    /// Version number, timing, histogram bucket and count.
    pub async fn version_timings(
        &self,
        project: &Project,
        prompt_id: Uuid,
        since: Time,
    ) -> sqlx::Result<Vec<(u32, Timing, i64, i64)>> {
        sqlx::query_as(
            "SELECT version, timing, bucket, sum(call_count) FROM version_timings
             WHERE prompt_id = $1 AND project = $2 AND hour >= $3 GROUP BY version, timing, bucket",
        )
        .bind(prompt_id)
        .bind(project)
        .bind(since.hour())
        .fetch_all(&self.readers)
        .await
    }
}
