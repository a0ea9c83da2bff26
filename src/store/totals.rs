//! Sums over calls, read from the rollups where possible.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Store;
use super::db::{Columns, Row, Sql, args, columns, padded};
use super::user_rollups::USER_TABLES;
use crate::domain::call::{ANY_VERSION, Call, Source, Timing, Totals};
use crate::domain::prompt::Project;
use crate::util::time::{DAY_MS, HOUR_MS, Time};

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
            Self::Day => &format!("CAST({time_column} - {time_column} % {DAY_MS} AS TEXT)"),
            Self::Hour => &format!("CAST({time_column} - {time_column} % {HOUR_MS} AS TEXT)"),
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

    pub fn format_value(self, value: String) -> Option<String> {
        let time = || value.parse().map(|time| Time(time).to_string()).ok();
        match self {
            Self::Day => Some(time()?.split_once('T')?.0.to_owned()),
            Self::Hour => Some(time()?.replace(".000", "")),
            _ => Some(value).filter(|value| !value.is_empty()),
        }
    }
}

#[derive(Clone, Copy, Default, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum UsageOrder {
    #[default]
    Calls,
    Cost,
}

#[derive(Clone)]
pub struct UsageFilter {
    pub source: Source,
    pub from: Time,
    pub to: Time,
    pub order: UsageOrder,
    /// Only the groups that have one of these as their first value.
    pub first_values: Option<Vec<String>>,
}

#[derive(Debug)]
pub struct UsageGroup {
    /// One for each dimension, for `Dimension::format_value`.
    pub values: Vec<String>,
    pub totals: Totals,
}

columns!(Totals {
    call_count,
    error_count,
    input_tokens,
    output_tokens,
    cached_input_tokens,
    cache_write_tokens,
    reasoning_tokens,
    priced_count,
    cost
});

/// The columns of `Totals` for one row of `calls`.
pub(super) const TOTALS_OF_A_CALL: &str = "1 AS call_count,
    CASE WHEN outcome IN ('ok', 'cancelled') THEN 0 ELSE 1 END AS error_count, input_tokens, output_tokens,
    cached_input_tokens, cache_write_tokens, reasoning_tokens,
    CASE WHEN cost IS NULL THEN 0 ELSE 1 END AS priced_count, cost";

pub(super) fn sums() -> String {
    sums_of(Totals::NAMES)
}

/// The columns of `Totals`. Those that are not `wanted` are zero.
fn sums_of(wanted: &[&str]) -> String {
    let sum = |column: &&str| match wanted.contains(column) {
        true => format!("CAST(coalesce(sum({column}), 0) AS BIGINT) AS {column}"),
        false => format!("CAST(0 AS BIGINT) AS {column}"),
    };
    Vec::from_iter(Totals::NAMES.iter().map(sum)).join(", ")
}

const DAILY_USAGE: &str = "daily_usage_rollups";

/// The tables that hold usage, and the milliseconds that a row of each covers.
const TIERS: [(&str, i64); 3] = [(DAILY_USAGE, DAY_MS), ("usage_rollups", HOUR_MS), ("calls", 1)];

/// There are too many users to roll them up by the hour, or with other dimensions.
const USER_TIERS: [(&str, i64); 3] = [USER_TABLES[0], USER_TABLES[1], TIERS[2]];

fn tiers_for(dimensions: &[Dimension], has_user_rollups: bool) -> &'static [(&'static str, i64)] {
    let has = |dimension| dimensions.contains(&dimension);
    match has(Dimension::User) {
        true if has_user_rollups
            && dimensions.iter().all(|dimension| matches!(dimension, Dimension::User | Dimension::Day)) =>
        {
            &USER_TIERS[usize::from(has(Dimension::Day))..]
        }
        false if !has(Dimension::Session) => &TIERS[usize::from(has(Dimension::Hour))..],
        _ => &TIERS[2..],
    }
}

/// Covers a period with the coarsest of `tiers` that fit.
fn cover(from: i64, to: i64, tiers: &[(&'static str, i64)]) -> Vec<(&'static str, Time, Time)> {
    let Some((&(table, size), finer)) = tiers.split_first().filter(|_| from < to) else { return Vec::new() };
    let (first, last) = ((from + size - 1).div_euclid(size) * size, to.div_euclid(size) * size);
    if first >= last {
        return cover(from, to, finer);
    }
    [vec![(table, Time(first), Time(last))], cover(from, first, finer), cover(last, to, finer)].concat()
}

impl Store {
    /// The first `limit` groups. Whole days and hours come from the rollups, and the remaining minutes at each end from the calls.
    pub async fn usage(
        &self,
        project: &Project,
        filter: &UsageFilter,
        dimensions: &[Dimension],
        limit: u32,
    ) -> sqlx::Result<Vec<UsageGroup>> {
        self.usage_groups(project, filter, dimensions, Totals::NAMES, limit).await
    }

    /// The values of the first `limit` groups. It sums only what they are sorted by, which is several times as quick.
    pub async fn top_values(
        &self,
        project: &Project,
        filter: &UsageFilter,
        dimension: Dimension,
        limit: u32,
    ) -> sqlx::Result<Vec<String>> {
        let groups = self.usage_groups(project, filter, &[dimension], &["call_count", "cost"], limit).await?;
        Ok(groups.into_iter().flat_map(|group| group.values).collect())
    }

    async fn usage_groups(
        &self,
        project: &Project,
        filter: &UsageFilter,
        dimensions: &[Dimension],
        wanted: &[&str],
        limit: u32,
    ) -> sqlx::Result<Vec<UsageGroup>> {
        let names: String = (0..dimensions.len()).map(|index| format!("key{index}, ")).collect();
        let keys = |table: &str| -> String {
            let key = |(index, dimension): (usize, &Dimension)| match (dimension, table) {
                (Dimension::User, DAILY_USAGE) => format!("'' AS key{index}, "),
                (_, "calls") => format!("{} AS key{index}, ", dimension.sql("started_at")),
                _ => format!("{} AS key{index}, ", dimension.sql("hour")),
            };
            dimensions.iter().enumerate().map(key).collect()
        };
        let user_table = |table: &str| USER_TABLES.into_iter().find(|(name, _)| *name == table);
        let mut parts = cover(filter.from.0, filter.to.0, tiers_for(dimensions, self.clickhouse.is_none()));
        let of_users = parts.iter().filter(|(table, ..)| user_table(table).is_some());
        let without_user = Vec::from_iter(of_users.map(|(_, from, to)| (DAILY_USAGE, *from, *to)));
        parts.extend(without_user);
        if parts.is_empty() {
            return Ok(Vec::new());
        }
        let users = filter.first_values.as_ref().filter(|_| dimensions.first() == Some(&Dimension::User));
        let mut sql =
            Sql::new(format!("SELECT {names}{} FROM (", sums_of(wanted)), args![project, filter.source]);
        for (index, (table, from, to)) in parts.into_iter().enumerate() {
            let columns = keys(table)
                + &if table == "calls" { TOTALS_OF_A_CALL.into() } else { Totals::NAMES.join(", ") };
            sql = sql
                .push(if index > 0 { "UNION ALL" } else { "" })
                .push(format_args!("SELECT {columns} FROM {table} WHERE project = $1 AND source = $2"));
            let in_period = |sql: Sql| sql.and("hour >=", Some(from)).and("hour <", Some(to));
            sql = match (user_table(table), users) {
                _ if table == "calls" => {
                    sql.and("id >=", Some(Call::first_id_at(from))).and("id <", Some(Call::first_id_at(to)))
                }
                // With a list of periods, each user's rows are looked up. With a range, everyone's would be read.
                (Some((_, size)), Some(users)) => {
                    let periods = format!(
                        "AND hour IN (SELECT hour - hour % {size} FROM {DAILY_USAGE} WHERE project = $1 AND source = $2"
                    );
                    in_period(sql.push(periods)).push(") AND end_user").in_list(padded(users))
                }
                _ => in_period(sql),
            };
        }
        let sql = sql.push(") AS parts");
        let sql = filter
            .first_values
            .iter()
            .fold(sql, |sql, values| sql.push("WHERE key0").in_list(padded(values)));
        let order =
            if matches!(filter.order, UsageOrder::Cost) { "coalesce(sum(cost), 0) DESC, " } else { "" };
        let grouping = names.strip_suffix(", ").map(|names| {
            format!(
                "GROUP BY {names} HAVING sum(call_count) > 0 ORDER BY {order}sum(call_count) DESC, {names}"
            )
        });
        let group = |mut row: Row| {
            let values = (0..dimensions.len()).map(|index| row.take(&format!("key{index}")));
            Ok(UsageGroup { values: values.collect::<sqlx::Result<_>>()?, totals: row.read()? })
        };
        self.scan_calls(sql.push(grouping.unwrap_or_default()).push("LIMIT").bind(limit))
            .await?
            .into_iter()
            .map(group)
            .collect()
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
        let rows = self.scan_calls(Sql::new(sql, args![prompt_id, project, since.hour()])).await?;
        rows.into_iter().map(|mut row| Ok((row.take("version")?, row.read()?))).collect()
    }

    /// The totals of those of the prompts that have calls, from the hour that `since` is in.
    pub async fn prompt_totals(
        &self,
        project: &Project,
        ids: &[Uuid],
        since: Time,
    ) -> sqlx::Result<HashMap<Uuid, Totals>> {
        let sql = format!(
            "SELECT prompt_id, {} FROM version_rollups WHERE project = $1 AND hour >= $2 AND version = $3 AND prompt_id",
            sums()
        );
        let sql = Sql::new(sql, args![project, since.hour(), ANY_VERSION])
            .in_list(padded(ids))
            .push("GROUP BY prompt_id");
        self.scan_calls(sql)
            .await?
            .into_iter()
            .map(|mut row| Ok((row.take("prompt_id")?, row.read()?)))
            .collect()
    }

    /// Version number, timing, histogram bucket and count.
    pub async fn version_timings(
        &self,
        project: &Project,
        prompt_id: Uuid,
        since: Time,
    ) -> sqlx::Result<Vec<(u32, Timing, i64, i64)>> {
        let sql = "SELECT version, timing, bucket, CAST(sum(call_count) AS BIGINT) AS call_count FROM (
                 SELECT * FROM version_timings WHERE prompt_id = $1 AND project = $2 AND hour >= $3 AND hour < $4
                 UNION ALL SELECT * FROM daily_version_timings WHERE prompt_id = $1 AND project = $2 AND hour >= $4
             ) AS parts GROUP BY version, timing, bucket";
        let rows = self
            .scan_calls(Sql::new(sql, args![prompt_id, project, since.hour(), since.day().plus_days(1)]))
            .await?;
        let count = |mut row: Row| {
            Ok((row.take("version")?, row.take("timing")?, row.take("bucket")?, row.take("call_count")?))
        };
        rows.into_iter().map(count).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn a_period_is_covered_once_by_whole_rows(from in -DAY_MS..4 * DAY_MS, length in 0..4 * DAY_MS, step in prop::sample::select(vec![1, HOUR_MS])) {
            let (from, to) = (from / step * step, (from + length) / step * step);
            let mut parts = cover(from, to, &TIERS);
            parts.sort_by_key(|(_, start, _)| *start);
            let mut reached = from;
            for (table, start, end) in parts {
                let size = TIERS.iter().find(|(name, _)| *name == table).unwrap().1;
                prop_assert!(start.0 == reached && start.0 % size == 0 && end.0 % size == 0);
                prop_assert!(table != "calls" || end.0 - start.0 < 2 * HOUR_MS);
                reached = end.0;
            }
            prop_assert_eq!(reached, to);
        }
    }
}
