//! A change to the call store, and to the database with it. It commits whole or not at all.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use uuid::Uuid;

use super::deletions;
use super::outbox::{ClickHouseLock, LOCKED_READ_TIMEOUT};
use crate::domain::call::{Call, Score};
use crate::store::db::clickhouse::error::{DUPLICATE, Error};
use crate::store::db::clickhouse::{Revisions, write_row};
use crate::store::db::{Columns, DbTransaction, Row, Sql, Value, args, padded};
use crate::store::{Store, rows};

const BODIES: &str = "call_bodies (call_id, packed, revision)";

/// Rows of `call_bodies`.
pub struct PackedBodies {
    pub blocks: Vec<(Uuid, Vec<u8>)>,
    /// Another replica may be inserting the same ones.
    pub chunks: Vec<(Uuid, Vec<u8>)>,
}

pub struct CallTransaction {
    /// For the tables that are never in ClickHouse.
    pub db: DbTransaction,
    pending: Option<Box<Pending>>,
}

/// What ClickHouse is sent after the commit.
struct Pending {
    lock: ClickHouseLock,
    /// New and changed calls.
    calls: BTreeMap<Uuid, Call>,
    /// Tab-separated rows, by their table and its columns.
    inserts: IndexMap<String, Vec<u8>>,
}

impl Store {
    pub(in crate::store) async fn write_calls(&self) -> sqlx::Result<CallTransaction> {
        self.begin(self.lock_clickhouse().await?).await
    }

    /// Begins a transaction that has the calls and their bodies. A call that is stored already is a data error.
    pub(in crate::store) async fn write_new_calls(
        &self,
        calls: &[&Call],
        bodies: PackedBodies,
    ) -> sqlx::Result<CallTransaction> {
        let Some(mut lock) = self.lock_clickhouse().await? else {
            return Ok(CallTransaction {
                db: self.insert_calls_and_bodies(calls, bodies).await?,
                pending: None,
            });
        };
        if !self.stored_calls(&Vec::from_iter(calls.iter().map(|call| call.id))).await?.is_empty() {
            return Err(Error::with_code(DUPLICATE, "a call is stored already"));
        }
        // Bodies are most of the bytes, so they do not pass through the outbox. No erasure could find a block whose calls
        // were never committed, so it is marked for deletion until they are.
        let blocks = Vec::from_iter(bodies.blocks.iter().map(|(id, _)| *id));
        if !blocks.is_empty() {
            let mut transaction = self.db.write().await?;
            deletions::add(&mut transaction, "call_bodies", &blocks, lock.revision + 1).await?;
            lock.commit(transaction, Vec::new()).await?;
            let mut rows = Vec::new();
            for (id, packed) in bodies.blocks.into_iter().chain(bodies.chunks) {
                write_row(&mut rows, [Value::Uuid(id), Value::Blob(packed), Value::Int(lock.revision)]);
            }
            lock.server().insert(BODIES, rows, Uuid::new_v4()).await?;
        }
        let mut transaction = self.begin(Some(lock)).await?;
        deletions::remove(&mut transaction.db, "call_bodies", &blocks).await?;
        transaction.pending.iter_mut().for_each(|pending| pending.put_calls(calls.iter().copied()));
        Ok(transaction)
    }

    async fn begin(&self, lock: Option<ClickHouseLock>) -> sqlx::Result<CallTransaction> {
        let pending =
            lock.map(|lock| Pending { lock, calls: BTreeMap::new(), inserts: IndexMap::new() }.into());
        Ok(CallTransaction { db: self.db.write().await?, pending })
    }
}

impl CallTransaction {
    pub fn is_clickhouse(&self) -> bool {
        self.pending.is_some()
    }

    /// Reads the call store. It may not see what this transaction has written.
    pub async fn fetch(&mut self, sql: Sql) -> sqlx::Result<Vec<Row>> {
        let Some(server) = self.pending.as_ref().map(|pending| pending.lock.server()) else {
            return self.db.fetch(sql).await;
        };
        server.within(LOCKED_READ_TIMEOUT, server.fetch(sql, Revisions::Latest)).await
    }

    /// As this transaction has left it. The call may belong to any project.
    pub async fn call(&mut self, id: Uuid) -> sqlx::Result<Option<Call>> {
        if let Some(call) = self.pending.as_ref().and_then(|pending| pending.calls.get(&id)) {
            return Ok(Some(call.clone()));
        }
        self.fetch(Sql::new("SELECT * FROM calls WHERE id = $1", args![id]))
            .await?
            .pop()
            .map(rows::call)
            .transpose()
    }

    /// `update` makes the calls' rows what `changed` are. ClickHouse gets whole rows instead.
    pub async fn update_calls(&mut self, update: Sql, changed: &[Call]) -> sqlx::Result<()> {
        match &mut self.pending {
            Some(pending) => pending.put_calls(changed),
            None => _ = self.db.execute(update).await?,
        }
        Ok(())
    }

    /// With None, the block or chunk is deleted.
    pub async fn replace_bodies(&mut self, ids: &[Uuid], packed: Option<Vec<u8>>) -> sqlx::Result<()> {
        if let Some(pending) = &mut self.pending {
            let (packed, revision) = (packed.unwrap_or_default(), pending.lock.revision);
            pending.push(BODIES.to_owned(), ids.iter().map(|id| args![id, packed, revision]));
            return self.delete_earlier_revisions("call_bodies", ids).await;
        }
        for ids in ids.chunks(512) {
            let sql = match &packed {
                Some(packed) => Sql::new("UPDATE call_bodies SET packed = $1", args![packed]),
                None => Sql::from("DELETE FROM call_bodies"),
            };
            self.db.execute(sql.push("WHERE call_id").in_list(padded(ids))).await?;
        }
        Ok(())
    }

    /// Each replaces its call's score of that name.
    pub async fn save_scores(&mut self, scores: &[Score]) -> sqlx::Result<()> {
        let rows = scores.iter().map(Score::values);
        let Some(pending) = &mut self.pending else {
            return self.db.upsert("scores", Score::NAMES, 3, rows.collect()).await;
        };
        let (target, revision) = (target("scores", &[Score::NAMES, &["revision"]]), pending.lock.revision);
        pending.push(target, rows.map(|row| [row, args![revision]].concat()));
        Ok(())
    }

    /// Adds each row's `counts` to those of the row with its `key`.
    pub async fn add(
        &mut self,
        table: &str,
        key: &[&str],
        counts: &[&str],
        rows: Vec<Vec<Value>>,
    ) -> sqlx::Result<()> {
        match &mut self.pending {
            Some(pending) => pending.push(target(table, &[key, counts]), rows),
            None => self.db.add(table, key, counts, rows).await?,
        }
        Ok(())
    }

    /// For changed rows that had erased text. `purge_erased_rows` does the work.
    pub async fn delete_earlier_revisions(&mut self, table: &str, ids: &[Uuid]) -> sqlx::Result<()> {
        let Some(pending) = &self.pending else { return Ok(()) };
        deletions::add(&mut self.db, table, ids, pending.lock.revision).await
    }

    pub async fn commit(self) -> sqlx::Result<()> {
        let Some(pending) = self.pending else { return self.db.commit().await };
        let (Pending { mut lock, calls, inserts }, mut rows) = (*pending, Vec::new());
        calls.values().for_each(|call| write_row(&mut rows, call_row(call, lock.revision)));
        let inserts =
            [(calls_target(), rows)].into_iter().chain(inserts).filter(|(_, rows)| !rows.is_empty());
        lock.commit(self.db, inserts.collect()).await?;
        lock.release().await;
        Ok(())
    }
}

impl Pending {
    fn put_calls<'a>(&mut self, calls: impl IntoIterator<Item = &'a Call>) {
        self.calls.extend(calls.into_iter().map(|call| (call.id, call.clone())));
    }

    fn push(&mut self, target: String, rows: impl IntoIterator<Item = Vec<Value>>) {
        let out = self.inserts.entry(target).or_default();
        rows.into_iter().for_each(|row| write_row(out, row));
    }
}

pub(super) fn target(table: &str, columns: &[&[&str]]) -> String {
    format!("{table} ({})", columns.concat().join(", "))
}

pub(super) fn calls_target() -> String {
    let more = ["started_at", "prompt_name", "prompt_version", "revision"];
    target("calls", &[Call::NAMES, crate::wire::usage::Usage::NAMES, &more])
}

pub(super) fn call_row(call: &Call, revision: i64) -> impl Iterator<Item = Value> + use<> {
    let prompt = call.prompts.first();
    let more =
        args![call.started_at(), prompt.map(|used| &used.name), prompt.map(|used| used.version), revision];
    call.values().into_iter().chain(rows::token_counts(call)).chain(more)
}
