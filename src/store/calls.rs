//! Reading calls back.

use uuid::Uuid;

use super::Store;
use super::call_store::Engine;
use super::db::clickhouse::Revisions;
use super::db::{Row, Sql, args, padded};
use super::rows::call;
use crate::domain::call::{Call, Outcome, Source, rollup_key_text};
use crate::domain::prompt::Project;
use crate::util::text::first_chars;
use crate::util::time::{DAY_MS, HOUR_MS, Time};

/// Lists the generations. SQLite has no statistics here, so it cannot skip through the index by itself.
pub(super) const EACH_GENERATION: &str = "generation IS NOT NULL AND generation IN (
    WITH RECURSIVE later(number) AS (SELECT -1 UNION ALL SELECT (SELECT generation FROM calls INDEXED BY varying_calls_by_fingerprint
        WHERE generation IS NOT NULL AND generation > number ORDER BY generation LIMIT 1) FROM later WHERE number IS NOT NULL)
    SELECT number FROM later)";

#[derive(Debug, Clone, Default)]
pub struct CallFilter {
    pub source: Source,
    /// Only the calls with these IDs.
    pub ids: Option<Vec<Uuid>>,
    /// Calls that used this prompt at any depth.
    pub prompt_id: Option<Uuid>,
    pub version: Option<u32>,
    pub prompt_hash: Option<String>,
    /// A cluster's members.
    pub clusters: Option<Vec<String>>,
    pub agent: Option<String>,
    pub key: Option<String>,
    pub user: Option<String>,
    pub session: Option<String>,
    /// Only the calls that have a session.
    pub has_session: bool,
    pub model: Option<String>,
    pub outcome: Option<Outcome>,
    pub from: Option<Time>,
    pub to: Option<Time>,
    pub before_id: Option<Uuid>,
}

impl CallFilter {
    /// Each filter's column, index and value, with the most selective filters first.
    fn indexed(&self) -> [(&'static str, &'static str, Option<&str>); 8] {
        [
            ("session", "calls_by_session", self.session.as_deref()),
            ("end_user", "calls_by_user", self.user.as_deref()),
            ("cluster", "calls_by_cluster", self.clusters.as_ref().map(|_| "")),
            (
                "outcome",
                "calls_by_outcome",
                self.outcome.filter(|outcome| *outcome != Outcome::Ok).map(Outcome::name),
            ),
            ("prompt_hash", "calls_by_prompt_hash", self.prompt_hash.as_deref()),
            ("agent", "calls_by_agent", self.agent.as_deref()),
            ("key_name", "calls_by_key", self.key.as_deref()),
            ("model", "calls_by_model", self.model.as_deref()),
        ]
    }
}

impl Store {
    /// Newest first.
    pub async fn calls(&self, project: &Project, filter: &CallFilter, limit: u32) -> sqlx::Result<Vec<Call>> {
        let mut filter = filter.clone();
        self.narrow(project, &mut filter).await?;
        let mut calls = self.page(project, filter.clone(), false, limit).await?;
        if filter.prompt_hash.is_some() && self.call_engine() == Engine::Sqlite {
            calls.append(&mut self.page(project, filter, true, limit).await?);
            calls.sort_unstable_by_key(|call| std::cmp::Reverse(call.id));
            calls.truncate(limit as usize);
        }
        Ok(calls)
    }

    /// On SQLite, a `prompt_hash` is in one of two indexes. `varies` selects the one for calls whose texts vary.
    async fn page(
        &self,
        project: &Project,
        mut filter: CallFilter,
        varies: bool,
        limit: u32,
    ) -> sqlx::Result<Vec<Call>> {
        let mut calls = Vec::new();
        // A call may appear twice or no longer match, so a page may need more rows.
        loop {
            let (rows, last_id) = self.page_rows(project, &filter, varies, limit).await?;
            for row in rows {
                calls.push(call(row)?);
            }
            calls.dedup_by_key(|call| call.id);
            if last_id.is_none() || calls.len() >= limit as usize {
                calls.truncate(limit as usize);
                return Ok(calls);
            }
            filter.before_id = last_id;
        }
    }

    /// Also returns the ID to go on from, if there may be more.
    async fn page_rows(
        &self,
        project: &Project,
        filter: &CallFilter,
        varies: bool,
        limit: u32,
    ) -> sqlx::Result<(Vec<Row>, Option<Uuid>)> {
        let select =
            |columns, filter: &CallFilter| self.select_calls(columns, project, filter, varies, limit);
        let last_id =
            |rows: &[Row]| rows.get(limit.max(1) as usize - 1).map(|row| row.clone().take("id")).transpose();
        let Some(clickhouse) = &self.clickhouse else {
            let rows = self.scan_calls(select("calls.*", filter)).await?;
            return last_id(&rows).map(|id| (rows, id));
        };
        // Picking each call's latest revision would read the whole table. So that is done only for a page's candidates.
        let candidates = clickhouse.scan(select("id", filter), Revisions::Any).await?;
        let last_id = last_id(&candidates)?;
        let ids =
            candidates.into_iter().map(|mut row| row.take("id")).collect::<sqlx::Result<Vec<Uuid>>>()?;
        if ids.is_empty() {
            return Ok((Vec::new(), None));
        }
        Ok((self.scan_calls(select("*", &CallFilter { ids: Some(ids), ..filter.clone() })).await?, last_id))
    }

    pub async fn call(&self, project: &Project, id: Uuid) -> sqlx::Result<Option<Call>> {
        let sql = Sql::new("SELECT * FROM calls WHERE id = $1 AND project = $2", args![id, project]);
        self.scan_calls(sql).await?.pop().map(call).transpose()
    }

    /// Blocks or chunks, each with its ID.
    pub async fn packed_bodies(&self, ids: &[Uuid]) -> sqlx::Result<Vec<(Uuid, Vec<u8>)>> {
        let mut found = Vec::new();
        for ids in ids.chunks(512) {
            for mut row in self
                .scan_calls(Sql::from("SELECT * FROM call_bodies WHERE call_id").in_list(padded(ids)))
                .await?
            {
                found.push((row.take("call_id")?, row.take("packed")?));
            }
        }
        Ok(found)
    }

    pub async fn oldest_body_block(&self) -> sqlx::Result<Option<Uuid>> {
        let row = self.scan_calls("SELECT call_id FROM call_bodies ORDER BY call_id LIMIT 1").await?.pop();
        row.map(|mut row| row.take("call_id")).transpose()
    }

    /// Narrows the time range. An index serves only one filter, but the rollups know when an old version was in use,
    /// and when several filters matched at once.
    async fn narrow(&self, project: &Project, filter: &mut CallFilter) -> sqlx::Result<()> {
        let select = |table: &str, size: i64| {
            let ends = format!("coalesce(min(hour), 0) AS first, coalesce(max(hour) + {size}, 0) AS last");
            Sql::new(format!("SELECT {ends} FROM {table} WHERE project = $1"), args![project])
        };
        let mut periods = Vec::new();
        if let (Some(_), Some(_), Source::Proxy) = (filter.prompt_id, filter.version, filter.source) {
            periods.push(
                select("version_rollups", HOUR_MS)
                    .and("prompt_id =", filter.prompt_id)
                    .and("version =", filter.version),
            );
        }
        let [agent, key, model] =
            [&filter.agent, &filter.key, &filter.model].map(|text| text.as_deref().map(rollup_key_text));
        let given = [agent.is_some(), key.is_some(), model.is_some(), filter.outcome.is_some()];
        if given.into_iter().filter(|is_given| *is_given).count() > 1 {
            let sql = select("daily_usage_rollups", DAY_MS).and("source =", Some(filter.source));
            periods.push(
                sql.and("agent =", agent)
                    .and("key_name =", key)
                    .and("model =", model)
                    .and("outcome =", filter.outcome),
            );
        }
        for period in periods {
            for mut row in self.scan_calls(period).await? {
                let (first, last): (Time, Time) = (row.take("first")?, row.take("last")?);
                (filter.from, filter.to) =
                    (filter.from.max(Some(first)), Some(filter.to.map_or(last, |to| to.min(last))));
            }
        }
        Ok(())
    }

    fn select_calls(
        &self,
        columns: &str,
        project: &Project,
        filter: &CallFilter,
        varies: bool,
        limit: u32,
    ) -> Sql {
        let indexed = filter.indexed();
        let best = indexed.iter().position(|(.., value)| value.is_some());
        let (engine, mut prompt_id, mut version) = (self.call_engine(), filter.prompt_id, filter.version);
        // ClickHouse has no `call_prompts`. Each call lists what it used.
        let used = prompt_id.take_if(|_| engine == Engine::ClickHouse);
        let used = used.map(|id| version.take().map_or(id.to_string(), |version| format!("{id}:{version}")));
        // The filters up to `outcome` are more selective than a prompt.
        let is_led_by_prompt = prompt_id.is_some()
            && filter.ids.is_none()
            && filter.source == Source::Proxy
            && best.is_none_or(|best| best > 3);
        // SQLite has no statistics here, so the query names the index and the join order. The `+` stops it from
        // scanning a project's calls when a few IDs are given. PostgreSQL is only stopped from using a merge join.
        let index = best
            .filter(|_| filter.source == Source::Proxy)
            .map_or(if filter.has_session { "calls_in_sessions" } else { "calls_by_project" }, |best| {
                indexed[best].1
            });
        let index = if varies { "varying_calls_by_prompt_hash" } else { index };
        let (calls, plus) = match (engine, is_led_by_prompt || filter.ids.is_some()) {
            (Engine::Sqlite, true) => ("calls".to_owned(), "+"),
            (Engine::Sqlite, false) => (format!("calls INDEXED BY {index}"), ""),
            _ if is_led_by_prompt => {
                ("LATERAL (SELECT * FROM calls WHERE id = call_id OFFSET 0) AS calls".to_owned(), "")
            }
            _ => ("calls".to_owned(), ""),
        };
        let (tables, ids, version_test): (_, &[&str], _) = match (prompt_id, is_led_by_prompt) {
            (Some(_), true) => {
                (format!("call_prompts CROSS JOIN {calls} WHERE id = call_id"), &["call_id"], "version =")
            }
            (Some(_), false) => (
                format!("{calls} CROSS JOIN call_prompts WHERE id = call_id"),
                &["id", "call_id"],
                "version =",
            ),
            (None, _) => (format!("{calls} WHERE TRUE"), &["id"], "prompt_version ="),
        };
        let end = filter.to.map(Call::first_id_at).into_iter().chain(filter.before_id).min();
        let sql = Sql::new(
            format!("SELECT {columns} FROM {tables} AND {plus}project = $1 AND source = $2"),
            args![project, filter.source],
        )
        .and("prompt_id =", prompt_id)
        .and(version_test, version);
        let sql = used.into_iter().fold(sql, |sql, used| sql.push("AND has(used,").bind(used).push(")"));
        let sql = ids.iter().fold(sql, |sql, id| {
            sql.and(&format!("{id} >="), filter.from.map(Call::first_id_at)).and(&format!("{id} <"), end)
        });
        let sql = indexed.iter().fold(sql, |sql, (column, _, value)| match &filter.clusters {
            Some(members) if *column == "cluster" => {
                sql.push("AND cluster IS NOT NULL AND cluster").in_list(padded(members))
            }
            _ => sql.and(&format!("{column} ="), *value),
        });
        let sql = match filter.prompt_hash.as_deref().filter(|_| self.call_engine() == Engine::Sqlite) {
            Some(hash) if varies => sql
                .push("AND")
                .push(EACH_GENERATION)
                .and("substr(prompt_hash, 1, 8) =", Some(first_chars(hash, 8))),
            Some(_) => sql.push("AND generation IS NULL"),
            None => sql,
        };
        let sql = if filter.has_session { sql.push("AND session IS NOT NULL") } else { sql };
        // Written exactly as in the partial index, so that the index can be used.
        let sql = match filter.outcome {
            Some(Outcome::Ok) => sql.push("AND outcome = 'ok'"),
            Some(_) => sql.push("AND outcome <> 'ok'"),
            None => sql,
        };
        match &filter.ids {
            Some(ids) => sql.push("AND id").in_list(ids),
            None => sql,
        }
        .newest_first(ids[0], limit)
    }
}
