//! ClickHouse, through its HTTP interface. Every value travels as a parameter or in a row.

pub mod error;
mod schema;
mod text;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use bytes::Bytes;
use error::Error;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Request};
use http_body_util::BodyExt;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use text::Statement;
pub use text::write_row;
use tokio::sync::{Mutex, OnceCell, RwLock, Semaphore};
use uuid::Uuid;

use super::{Row, Sql, with_timeout};
use crate::config::ClickHouseUrl;
use crate::net::client::{Client, FailureStage, Payload, Reuse, tls_config};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Shorter than the least time for which ClickHouse keeps a connection open.
const POOL_IDLE: Duration = Duration::from_secs(2);
/// ClickHouse ends a query a little sooner itself.
const TIMEOUT: Duration = Duration::from_secs(35);
/// A read waits no longer than this for a change that is on its way.
const DELIVERY_WAIT: Duration = Duration::from_secs(2);
const MAX_SCANS: usize = 8;
/// Longer parameters go in a form.
const MAX_URL_BYTES: usize = 32 << 10;
/// These make the SQL that was written for the other databases mean the same here.
const READ_SETTINGS: &str =
    "prefer_column_name_to_alias = 1, cast_keep_nullable = 1, max_execution_time = 30,
    do_not_merge_across_partitions_select_final = 1";
const INSERT_SETTINGS: &str =
    "async_insert = 0, max_partitions_per_insert_block = 0, input_format_tsv_detect_header = 0";

/// It creates its tables on first use, so a gateway can start while ClickHouse is down.
pub struct ClickHouse {
    pub url: ClickHouseUrl,
    /// Held by the task that is changing it.
    pub writer: Arc<Mutex<()>>,
    /// Held for writing while the database has committed a change that ClickHouse does not have yet.
    pub delivery: RwLock<()>,
    client: Client,
    authorization: HeaderValue,
    scans: Semaphore,
    migrated: OnceCell<()>,
}

/// Which revisions of a changed row a query sees.
#[derive(Clone, Copy, PartialEq)]
pub enum Revisions {
    Latest,
    /// Whichever have not been merged away. This is much cheaper for a query that can stop early.
    Any,
}

impl ClickHouse {
    pub fn new(url: ClickHouseUrl, extra_ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let login =
            base64::engine::general_purpose::STANDARD.encode(format!("{}:{}", url.user, url.password));
        let mut authorization = HeaderValue::try_from(format!("Basic {login}"))?;
        authorization.set_sensitive(true);
        Ok(Self {
            client: Client::new(
                tls_config(url.server.is_https(), extra_ca_file)?,
                CONNECT_TIMEOUT,
                POOL_IDLE,
            ),
            writer: Arc::default(),
            delivery: RwLock::default(),
            authorization,
            scans: Semaphore::new(MAX_SCANS),
            migrated: OnceCell::new(),
            url,
        })
    }

    /// For a query that may be slow. Only a few run at once, so that they cannot crowd out the writer.
    pub async fn scan(&self, sql: Sql, revisions: Revisions) -> sqlx::Result<Vec<Row>> {
        self.wait_for_delivery().await;
        let queueing = async { self.scans.acquire().await.map_err(|_| sqlx::Error::PoolClosed) };
        let _permit = with_timeout(TIMEOUT, queueing).await?;
        self.fetch(sql, revisions).await
    }

    /// So that a reader who has seen a change in the database also sees it here.
    pub async fn wait_for_delivery(&self) {
        let _ = tokio::time::timeout(DELIVERY_WAIT, self.delivery.read()).await;
    }

    pub async fn fetch(&self, sql: impl Into<Sql>, revisions: Revisions) -> sqlx::Result<Vec<Row>> {
        self.migrate().await?;
        self.select(sql.into(), revisions).await
    }

    pub async fn execute(&self, sql: impl Into<Sql>) -> sqlx::Result<()> {
        self.migrate().await?;
        self.send(Statement::of(&sql.into()), None, true).await.map(drop)
    }

    /// `target` is a table and its columns. ClickHouse ignores rows that it has had before with the same token.
    pub async fn insert(&self, target: &str, rows: Vec<u8>, token: Uuid) -> sqlx::Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        self.migrate().await?;
        let quorum = if self.url.cluster.is_some() {
            ", insert_quorum = 'auto', insert_quorum_parallel = 0"
        } else {
            ""
        };
        let text = format!(
            "INSERT INTO {target} SETTINGS {INSERT_SETTINGS}{quorum}, insert_deduplication_token = '{token}' FORMAT TabSeparated"
        );
        self.send(Statement { text, parameters: Vec::new() }, Some(rows), true).await.map(drop)
    }

    async fn select(&self, sql: Sql, revisions: Revisions) -> sqlx::Result<Vec<Row>> {
        let (is_final, is_replicated) =
            (u8::from(revisions == Revisions::Latest), u8::from(self.url.cluster.is_some()));
        let sql = sql.push(format_args!(
            "SETTINGS {READ_SETTINGS}, final = {is_final}, select_sequential_consistency = {is_replicated} \
             FORMAT TabSeparatedWithNamesAndTypes"
        ));
        let reply = self.send(Statement::of(&sql), None, true).await?;
        text::read_rows(&reply).ok_or_else(|| Error::with_code(0, "its reply is not a table; check the URL"))
    }

    /// Every statement is safe to send twice.
    async fn send(
        &self,
        statement: Statement,
        rows: Option<Vec<u8>>,
        has_database: bool,
    ) -> sqlx::Result<Bytes> {
        let (query, content_type, body) = encode(statement, rows);
        let database = if has_database { format!("&database={}", self.url.database) } else { String::new() };
        // Without the wait, an error could come after a 200.
        let url = format!("{}/?wait_end_of_query=1{database}{query}", self.url.server);
        let exchange = async {
            let mut reuse = Reuse::Pooled;
            let reply = loop {
                let request = Request::post(&url)
                    .header(AUTHORIZATION, &self.authorization)
                    .header(CONTENT_TYPE, &content_type)
                    .body(Payload::from_pieces(std::slice::from_ref(&body)));
                match self.client.send(request.map_err(|cause| self.unreachable(cause))?, reuse).await {
                    Err(error) if error.stage == FailureStage::Stale => reuse = Reuse::Fresh,
                    reply => break reply.map_err(|error| self.unreachable(error.root_cause()))?,
                }
            };
            let status = reply.status();
            let body = reply.into_body().collect().await.map_err(|cause| self.unreachable(cause))?.to_bytes();
            if status.is_success() { Ok(body) } else { Err(Error::in_reply(status, &body)) }
        };
        self.within(TIMEOUT, exchange).await
    }

    pub async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        let silent = |_| self.unreachable(format_args!("no answer within {limit:?}"));
        tokio::time::timeout(limit, work).await.map_err(silent)?
    }

    fn unreachable(&self, cause: impl std::fmt::Display) -> sqlx::Error {
        std::io::Error::other(format!("ClickHouse at {}: {cause}", self.url.server)).into()
    }
}

/// The rest of the URL's query, the content type and the body.
fn encode(Statement { text, mut parameters }: Statement, rows: Option<Vec<u8>>) -> (String, String, Bytes) {
    let in_url = |fields: &[(String, Vec<u8>)]| -> String {
        fields
            .iter()
            .map(|(name, value)| format!("&{name}={}", percent_encode(value, NON_ALPHANUMERIC)))
            .collect()
    };
    let (query, plain) = (in_url(&parameters), "text/plain".to_owned());
    if rows.is_none() && query.len() <= MAX_URL_BYTES {
        return (query, plain, text.into());
    }
    parameters.push(("query".to_owned(), text.into()));
    if let Some(rows) = rows {
        return (in_url(&parameters), plain, rows.into());
    }
    let (boundary, mut form) = (Uuid::new_v4().simple(), Vec::new());
    for (name, value) in parameters {
        form.extend(
            format!("--{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n").bytes(),
        );
        form.extend(value.into_iter().chain(*b"\r\n"));
    }
    form.extend(format!("--{boundary}--\r\n").bytes());
    (String::new(), format!("multipart/form-data; boundary={boundary}"), form.into())
}
