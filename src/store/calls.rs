//! Reading calls back.

use sqlx::Row;
use sqlx::sqlite::SqliteRow;
use sqlx::types::Json;
use uuid::Uuid;

use super::{Query, Store, and};
use crate::call::{Call, Outcome, Source};
use crate::prompt::Project;
use crate::time::Time;
use crate::wire::usage::Usage;

#[derive(Debug, Default)]
pub struct CallFilter {
    pub source: Source,
    /// Only these, of which there is at least one.
    pub ids: Option<Vec<Uuid>>,
    /// Calls that used this prompt at any depth.
    pub prompt_id: Option<Uuid>,
    pub version: Option<u32>,
    pub prompt_hash: Option<String>,
    pub fingerprint: Option<String>,
    pub agent: Option<String>,
    pub key: Option<String>,
    pub user: Option<String>,
    pub session: Option<String>,
    pub model: Option<String>,
    pub outcome: Option<Outcome>,
    pub from: Option<Time>,
    pub to: Option<Time>,
    pub before_id: Option<Uuid>,
}

impl Store {
    /// Newest first.
    pub async fn calls(&self, project: &Project, filter: &CallFilter, limit: u32) -> sqlx::Result<Vec<Call>> {
        let mut query = Query::new("SELECT calls.* FROM ");
        let id = match filter.prompt_id {
            Some(prompt_id) => {
                query
                    .push("call_prompts JOIN calls ON id = call_id WHERE prompt_id = ")
                    .push_bind(prompt_id)
                    .push(" AND ");
                "call_id"
            }
            None => {
                query.push("calls WHERE ");
                "id"
            }
        };
        query.push("project = ").push_bind(project);
        query.push(" AND source = ").push_bind(filter.source);
        if filter.source != Source::Proxy {
            // In the words of the partial index, so that it is used.
            query.push(" AND source <> 'proxy'");
        }
        and(
            &mut query,
            if filter.prompt_id.is_some() { "version =" } else { "prompt_version =" },
            filter.version,
        );
        and(&mut query, "outcome =", filter.outcome);
        for (test, value) in [
            ("prompt_hash =", &filter.prompt_hash),
            ("fingerprint =", &filter.fingerprint),
            ("key_name =", &filter.key),
            ("agent =", &filter.agent),
            ("end_user =", &filter.user),
            ("session =", &filter.session),
            ("model =", &filter.model),
        ] {
            and(&mut query, test, value.as_ref());
        }
        let end = filter.to.map(Call::first_id_at).into_iter().chain(filter.before_id).min();
        and(&mut query, &format!("{id} >="), filter.from.map(Call::first_id_at));
        and(&mut query, &format!("{id} <"), end);
        if let Some(ids) = &filter.ids {
            let mut list = query.push(format_args!(" AND {id} IN (")).separated(", ");
            for id in ids {
                list.push_bind(id);
            }
            query.push(")");
        }
        // A call may use two versions of one prompt.
        query.push(format_args!(" GROUP BY {id} ORDER BY {id} DESC LIMIT ")).push_bind(limit);
        query
            .build()
            .persistent(filter.ids.is_none())
            .fetch_all(&self.readers)
            .await?
            .iter()
            .map(call)
            .collect()
    }

    /// A call, and its packed bodies if they are kept.
    pub async fn call(&self, project: &Project, id: Uuid) -> sqlx::Result<Option<(Call, Option<Vec<u8>>)>> {
        let row = sqlx::query(
            "SELECT * FROM calls LEFT JOIN call_bodies ON call_id = id WHERE id = $1 AND project = $2",
        )
        .bind(id)
        .bind(project)
        .fetch_optional(&self.readers)
        .await?;
        row.map(|row| Ok((call(&row)?, row.try_get("packed")?))).transpose()
    }
}

fn call(row: &SqliteRow) -> sqlx::Result<Call> {
    let usage = |input| -> sqlx::Result<Usage> {
        Ok(Usage {
            input,
            output: row.try_get("output_tokens")?,
            cached_input: row.try_get("cached_input_tokens")?,
            cache_write: row.try_get("cache_write_tokens")?,
            reasoning: row.try_get("reasoning_tokens")?,
        })
    };
    Ok(Call {
        id: row.try_get("id")?,
        source: row.try_get("source")?,
        project: row.try_get("project")?,
        key: row.try_get("key_name")?,
        agent: row.try_get("agent")?,
        user: row.try_get("end_user")?,
        session: row.try_get("session")?,
        endpoint: row.try_get("endpoint")?,
        provider: row.try_get("provider")?,
        model: row.try_get("model")?,
        stream: row.try_get("stream")?,
        status: row.try_get("status")?,
        outcome: row.try_get("outcome")?,
        error_code: row.try_get("error_code")?,
        attempts: row.try_get::<Json<_>, _>("attempts")?.0,
        latency_us: row.try_get("latency_us")?,
        ttft_us: row.try_get("ttft_us")?,
        usage: row.try_get::<Option<u32>, _>("input_tokens")?.map(usage).transpose()?,
        usage_source: row.try_get("usage_source")?,
        cost: row.try_get("cost")?,
        prompt_hash: row.try_get("prompt_hash")?,
        fingerprint: row.try_get("fingerprint")?,
        prompts: row.try_get::<Json<_>, _>("prompts")?.0,
    })
}
