//! Copies the database's calls, bodies, scores and totals to ClickHouse. Gateways may be writing there meanwhile: copied
//! rows have the lowest revision, and copied totals have a partition of their own. So any step can be repeated.

use anyhow::{Context, ensure};
use futures_util::TryStreamExt;
use uuid::Uuid;

use super::transaction::{call_row, calls_target, target};
use crate::domain::call::{Score, Totals};
use crate::store::db::clickhouse::{ClickHouse, Revisions, write_row};
use crate::store::db::{Columns, DbTransaction, ReadPool, Row, Sql, Value, args};
use crate::store::rollups::{TIMING_KEY, USAGE_KEY, VERSION_KEY};
use crate::store::samples::{SCORE_KEY, SCORE_SUMS, score_sums};
use crate::store::{ScoreRollup, Store, rows};

/// The most in one insert.
const PAGE_ROWS: u32 = 20_000;
const PAGE_BYTES: i64 = 16 << 20;
/// In `copy_progress`, the name that says that everything was copied.
const ALL_TABLES: &str = "*";

type ToRow = fn(Row) -> sqlx::Result<Vec<Value>>;

struct Copier<'a, R> {
    from: &'a Store,
    to: &'a ClickHouse,
    /// How many calls the database has ever had. Progress counts only while this stays the same.
    source_calls: i64,
    report: R,
}

/// `report` gets a table's name, the rows done and its total rows.
pub async fn copy_to_clickhouse(store: &Store, report: impl FnMut(&str, i64, i64)) -> anyhow::Result<()> {
    let to = store.clickhouse.as_deref().context("the target must be a ClickHouse URL")?;
    let mut copy = Copier { from: store, to, source_calls: store.earlier_call_count().await?, report };
    let bodies: ToRow = |mut row| Ok(args![row.take::<Uuid>("call_id")?, row.take::<Vec<u8>>("packed")?]);
    copy.by_id("call_bodies", "call_id", target("call_bodies", &[&["call_id", "packed"]]), bodies).await?;
    copy.by_id("calls", "id", calls_target(), |row| Ok(call_row(&rows::call(row)?, 0).collect())).await?;
    copy.by_id("scores", "call_id", target("scores", &[Score::NAMES]), |row| {
        Ok(row.read::<Score>()?.values())
    })
    .await?;
    if copy.progress(ALL_TABLES).await?.is_some() {
        return Ok(());
    }
    for (table, key, counts) in [
        ("usage_rollups", USAGE_KEY, Totals::NAMES),
        ("daily_usage_rollups", USAGE_KEY, Totals::NAMES),
        ("version_rollups", VERSION_KEY, Totals::NAMES),
        ("version_timings", TIMING_KEY, &["call_count"]),
        ("daily_version_timings", TIMING_KEY, &["call_count"]),
    ] {
        let names = [key, counts].concat();
        copy.totals(table, &names.join(", "), table, &names, |row| Ok(row.values)).await?;
    }
    let to_sums: ToRow = |row| {
        let ScoreRollup { prompt_id, project, hour, version, name, moments } = row.read()?;
        Ok([args![prompt_id, project, hour, version, name], score_sums(moments)].concat())
    };
    copy.totals("score_rollups", "*", "score_sums", &[SCORE_KEY, SCORE_SUMS].concat(), to_sums).await?;
    ensure!(
        store.earlier_call_count().await? == copy.source_calls,
        "a gateway stored more calls in the database meanwhile. Restart every gateway with --clickhouse-url, and run this again"
    );
    Ok(copy.save_progress(ALL_TABLES, Uuid::nil(), 0).await?)
}

impl<R: FnMut(&str, i64, i64)> Copier<'_, R> {
    async fn by_id(
        &mut self,
        table: &str,
        column: &str,
        target: String,
        to_row: ToRow,
    ) -> anyhow::Result<()> {
        let total = self.count(table).await?;
        let (mut last, mut done) =
            self.progress(table).await?.map_or((None, 0), |(id, done)| (Some(id), done));
        // The first pages are small, so that a fault shows at once.
        let mut limit = 16;
        loop {
            let select = |columns: &str, limit: u32| {
                let sql = Sql::from(&*format!("SELECT {columns} FROM {table} WHERE TRUE"));
                sql.and(&format!("{column} >"), last)
                    .push(format_args!("ORDER BY {column} LIMIT"))
                    .bind(limit)
            };
            if table == "call_bodies" {
                // Large blocks may follow thousands of small chunks.
                let sizes =
                    self.from.db.scan(select("CAST(length(packed) AS BIGINT) AS bytes", limit)).await?;
                limit = rows_that_fit(sizes)?;
            }
            let mut page = self.from.db.scan(select("*", limit)).await?;
            let id_of = |row: &Row| row.clone().take::<Uuid>(column);
            let Some(id) = page.last().map(id_of).transpose()? else { break };
            if table == "scores" {
                // The page may have ended among one call's scores.
                page.retain(|row| id_of(row).ok() != Some(id));
                page.extend(
                    self.from.db.scan(Sql::new("SELECT * FROM scores WHERE call_id = $1", args![id])).await?,
                );
            }
            let (count, mut rows) = (page.len(), Vec::new());
            for row in page {
                write_row(&mut rows, to_row(row)?);
            }
            limit = PAGE_ROWS.min(4 * limit);
            self.to
                .insert(&target, rows, Uuid::new_v4())
                .await
                .with_context(|| format!("cannot copy the table {table}"))?;
            (last, done) = (Some(id), done + count as i64);
            self.save_progress(table, id, done).await?;
            (self.report)(table, done.min(total - 1).max(0), total);
        }
        (self.report)(table, total, total);
        Ok(())
    }

    async fn totals(
        &mut self,
        table: &str,
        columns: &str,
        into: &str,
        names: &[&str],
        to_row: ToRow,
    ) -> anyhow::Result<()> {
        let (total, target) = (self.count(table).await?, target(into, &[names, &["is_copied"]]));
        self.to.execute(&*format!("ALTER TABLE {into} DROP PARTITION ID '1'")).await?;
        let mut source = self.source().await?;
        let (mut pages, mut done) =
            (source.stream(&*format!("SELECT {columns} FROM {table}")).try_chunks(PAGE_ROWS as usize), 0);
        while let Some(page) = pages.try_next().await.map_err(|error| error.1)? {
            let mut rows = Vec::new();
            done += page.len() as i64;
            for mut row in page {
                // SQLite gives an ID as bytes.
                if let Ok(id) = row.clone().take::<Uuid>("prompt_id") {
                    row.values[0] = Value::Uuid(id);
                }
                write_row(&mut rows, to_row(row)?.into_iter().chain(args![true]));
            }
            self.to
                .insert(&target, rows, Uuid::new_v4())
                .await
                .with_context(|| format!("cannot copy the table {table}"))?;
            (self.report)(table, done, total);
        }
        Ok(())
    }

    async fn count(&self, table: &str) -> sqlx::Result<i64> {
        let mut source = self.source().await?;
        let rows: Vec<Row> =
            source.stream(&*format!("SELECT count(*) AS count FROM {table}")).try_collect().await?;
        rows.into_iter().next().map_or(Ok(0), |mut row| row.take("count"))
    }

    /// For a query that may take long.
    async fn source(&self) -> sqlx::Result<DbTransaction> {
        let mut source = self.from.db.read(ReadPool::Slow).await?;
        if let DbTransaction::Postgres(transaction) = &mut source {
            transaction.lift_timeouts().await?;
        }
        Ok(source)
    }

    async fn progress(&self, table: &str) -> sqlx::Result<Option<(Uuid, i64)>> {
        progress(self.to, self.source_calls, table).await
    }

    async fn save_progress(&self, table: &str, last_id: Uuid, done: i64) -> sqlx::Result<()> {
        let mut row = Vec::new();
        write_row(&mut row, args![self.source_calls, table, last_id, done]);
        self.to
            .insert("copy_progress (source_calls, table_name, last_id, row_count)", row, Uuid::new_v4())
            .await
    }
}

/// At least one.
fn rows_that_fit(sizes: Vec<Row>) -> sqlx::Result<u32> {
    let (mut count, mut bytes) = (0, 0);
    for mut row in sizes {
        bytes += row.take::<i64>("bytes")?;
        count += u32::from(bytes <= PAGE_BYTES);
    }
    Ok(count.max(1))
}

/// The last ID that was copied, and how many rows.
async fn progress(server: &ClickHouse, source_calls: i64, table: &str) -> sqlx::Result<Option<(Uuid, i64)>> {
    let sql = Sql::new(
        "SELECT * FROM copy_progress WHERE source_calls = $1 AND table_name = $2",
        args![source_calls, table],
    );
    let row = server.fetch(sql, Revisions::Latest).await?.pop();
    row.map(|mut row| Ok((row.take("last_id")?, row.take("row_count")?))).transpose()
}

impl Store {
    /// Whether the database has calls that ClickHouse should have too.
    pub async fn has_uncopied_calls(&self) -> sqlx::Result<bool> {
        let Some(clickhouse) = &self.clickhouse else { return Ok(false) };
        let count = self.earlier_call_count().await?;
        Ok(count > 0 && progress(clickhouse, count, ALL_TABLES).await?.is_none())
    }

    async fn earlier_call_count(&self) -> sqlx::Result<i64> {
        let sql = "SELECT CAST(coalesce(sum(call_count), 0) AS BIGINT) AS count FROM daily_usage_rollups";
        self.db.scan(sql).await?.pop().map_or(Ok(0), |mut row| row.take("count"))
    }
}
