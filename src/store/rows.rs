//! Calls as rows. Many calls in a batch share most columns, which are then converted and sent once.

use std::hash::Hash;
use std::ops::Range;

use foldhash::HashMap;
use uuid::Uuid;

use super::db::{Columns, DbTransaction, Row, ToValue, Value, args, columns};
use crate::domain::call::Call;
use crate::wire::usage::Usage;

/// For a smaller group, a separate statement would cost more than it saves.
const MIN_GROUP_SIZE: usize = 64;

/// The columns in the order in which calls stop sharing them.
const ROUTE: &[&str] = &[
    "source",
    "project",
    "key_name",
    "agent",
    "endpoint",
    "provider",
    "model",
    "stream",
    "status",
    "outcome",
    "error_code",
    "attempts",
    "usage_source",
];
const PROMPT: &[&str] = &["prompts", "prompt_name", "prompt_version", "cluster", "generation", "variables"];
const TEXTS: &[&str] = &["end_user", "session", "prompt_hash", "fingerprint"];
const PER_CALL: &[&str] = &[
    "id",
    "started_at",
    "latency_us",
    "ttft_us",
    "cost",
    "input_tokens",
    "output_tokens",
    "cached_input_tokens",
    "cache_write_tokens",
    "reasoning_tokens",
    "bodies_in",
];

const COLUMN_SETS: usize = 4;

columns!(Call {
    id, source, project, key as "key_name", agent, user as "end_user", session, endpoint, provider, model, stream,
    status, outcome, error_code, attempts, latency_us, ttft_us, usage_source, cost, prompt_hash, fingerprint,
    cluster, prompts, variables, conversation, cached, body_block_id as "bodies_in"; usage, key_id, unlinked, job, created_objects
});
columns!(Usage {
    input as "input_tokens", output as "output_tokens", cached_input as "cached_input_tokens",
    cache_write as "cache_write_tokens", reasoning as "reasoning_tokens"
});

pub(super) fn call(mut row: Row) -> sqlx::Result<Call> {
    // A call with no usage has nulls in those columns, so reading them fails.
    Ok(Call { usage: Usage::from_row(&mut row).ok(), ..row.read()? })
}

/// Fails if any of the calls is already stored.
pub(super) async fn insert_calls(
    transaction: &mut DbTransaction,
    calls: &[&Call],
    generation: i64,
) -> sqlx::Result<()> {
    let (names, mut others) = ([ROUTE, PROMPT, TEXTS, PER_CALL].concat(), Vec::new());
    let mut insert = async |group: &[&Call], shared_sets: usize| {
        let mut shared = Vec::new();
        group.iter().take(1).for_each(|call| push_values(&mut shared, call, generation, 0..shared_sets));
        let mut rows = Vec::with_capacity(group.len() * (names.len() - shared.len()));
        group.iter().for_each(|call| push_values(&mut rows, call, generation, shared_sets..COLUMN_SETS));
        transaction.insert_with_shared("calls", &names, shared, rows.into_iter()).await
    };
    for same_route in
        large_groups(calls.iter().copied().filter(|call| !has_rare_column(call)), route, &mut others)
    {
        let mut other_prompts = Vec::new();
        for group in large_groups(same_route.into_iter(), prompt, &mut other_prompts) {
            insert(&group, if group.iter().all(|call| texts(call) == texts(group[0])) { 3 } else { 2 })
                .await?;
        }
        insert(&other_prompts, 1).await?;
    }
    insert(&others, 0).await?;
    // These are inserted separately, so that other calls do not pay for the columns.
    let mut rows = Vec::new();
    for call in calls.iter().filter(|call| has_rare_column(call)) {
        push_values(&mut rows, call, generation, 0..COLUMN_SETS);
        rows.extend(args![call.conversation, call.cached]);
    }
    transaction
        .insert_with_shared(
            "calls",
            &[&names[..], &["conversation", "cached"]].concat(),
            Vec::new(),
            rows.into_iter(),
        )
        .await?;
    insert_uses(
        transaction,
        calls
            .iter()
            .flat_map(|call| call.prompts.iter().map(|prompt| (prompt.id, prompt.version, call.id)))
            .collect(),
    )
    .await
}

/// Groups calls by `key`. Those in small groups go to `rest`, in the order of their IDs.
fn large_groups<'a, K: Hash + Eq>(
    calls: impl Iterator<Item = &'a Call>,
    key: impl Fn(&'a Call) -> K,
    rest: &mut Vec<&'a Call>,
) -> Vec<Vec<&'a Call>> {
    let (calls, mut groups) = (Vec::from_iter(calls), HashMap::<K, Vec<&Call>>::default());
    // Comparing with the neighbour is cheaper than hashing.
    for run in calls.chunk_by(|a, b| key(a) == key(b)) {
        groups.entry(key(run[0])).or_default().extend(run);
    }
    let (large, small): (Vec<_>, Vec<_>) =
        groups.into_values().partition(|group| group.len() >= MIN_GROUP_SIZE);
    rest.extend(small.into_iter().flatten());
    rest.sort_unstable_by_key(|call| call.id);
    large
}

fn route(call: &Call) -> impl Hash + Eq + use<'_> {
    let target = (&call.endpoint, &call.provider, &call.model, call.stream, &call.attempts);
    (
        call.source,
        &call.project,
        &call.key,
        &call.agent,
        target,
        call.status,
        call.outcome,
        &call.error_code,
        call.usage_source,
    )
}

fn prompt(call: &Call) -> impl Hash + Eq + use<'_> {
    (&call.prompts, &call.variables, &call.cluster, differs_from_cluster(call))
}

fn texts(call: &Call) -> [&Option<String>; TEXTS.len()] {
    [&call.user, &call.session, &call.prompt_hash, &call.fingerprint]
}

fn has_rare_column(call: &Call) -> bool {
    call.conversation.is_some() || call.cached
}

/// Each tuple is a prompt's ID, a version number and a call's ID.
pub(super) async fn insert_uses(
    transaction: &mut DbTransaction,
    mut uses: Vec<(Uuid, u32, Uuid)>,
) -> sqlx::Result<()> {
    uses.sort_unstable();
    uses.dedup();
    let (names, mut others) = (["prompt_id", "version", "call_id"], Vec::new());
    for group in uses.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
        if group.len() < MIN_GROUP_SIZE {
            others.extend(group.iter().flat_map(|(prompt, version, call)| args![prompt, version, call]));
        } else {
            let calls = group.iter().map(|(.., call)| Value::Uuid(*call));
            transaction
                .insert_with_shared("call_prompts", &names, args![group[0].0, group[0].1], calls)
                .await?;
        }
    }
    transaction.insert_with_shared("call_prompts", &names, Vec::new(), others.into_iter()).await
}

/// Whether the call's text differs from the text that its cluster is named after.
pub(super) fn differs_from_cluster(call: &Call) -> bool {
    call.cluster != call.fingerprint
}

/// `sets` counts from `ROUTE` to `PER_CALL`.
fn push_values(row: &mut Vec<Value>, call: &Call, generation: i64, sets: Range<usize>) {
    let first = call.prompts.first();
    for set in sets {
        match set {
            0 => row.extend(args![
                call.source,
                call.project,
                call.key,
                call.agent,
                call.endpoint,
                call.provider,
                call.model,
                call.stream,
                call.status,
                call.outcome,
                call.error_code,
                call.attempts,
                call.usage_source
            ]),
            1 => row.extend(args![
                call.prompts,
                first.map(|prompt| &prompt.name),
                first.map(|prompt| prompt.version),
                call.cluster,
                differs_from_cluster(call).then_some(generation),
                call.variables
            ]),
            2 => row.extend(texts(call).map(ToValue::to_value)),
            _ => row.extend(per_call(call)),
        }
    }
}

fn per_call(call: &Call) -> [Value; PER_CALL.len()] {
    let [input, output, cached_input, cache_write, reasoning] = token_counts(call);
    [
        call.id.to_value(),
        call.started_at().to_value(),
        call.latency_us.to_value(),
        call.ttft_us.to_value(),
        call.cost.to_value(),
        input,
        output,
        cached_input,
        cache_write,
        reasoning,
        call.body_block_id.to_value(),
    ]
}

pub(super) fn token_counts(call: &Call) -> [Value; 5] {
    let Some(Usage { input, output, cached_input, cache_write, reasoning }) = call.usage else {
        return std::array::from_fn(|_| None::<u32>.to_value());
    };
    [input, output, cached_input, cache_write, reasoning].map(|count| count.to_value())
}
