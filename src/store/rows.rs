//! Calls as rows. Many calls in a batch share most columns, which are then converted and sent once.

use foldhash::HashMap;
use uuid::Uuid;

use super::db::{Columns, DbTransaction, Row, ToValue, Value, args, columns};
use crate::domain::call::Call;
use crate::wire::usage::Usage;

/// For a smaller group, a separate statement would cost more than it saves.
const MIN_GROUP_SIZE: usize = 16;

const SHARED: &[&str] = &[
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
    "prompts",
    "prompt_name",
    "prompt_version",
    "cluster",
    "generation",
    "variables",
];
/// These are the same in a whole group, unless its calls have their own texts or users.
const OFTEN_SHARED: &[&str] = &["end_user", "session", "prompt_hash", "fingerprint", "bodies_in"];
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
];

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
    let mut groups = HashMap::<_, Vec<&Call>>::default();
    for call in calls.iter().filter(|call| !has_rare_column(call)) {
        let route = (&call.endpoint, &call.provider, &call.model, call.stream, &call.attempts);
        let end = (call.status, call.outcome, &call.error_code, call.usage_source);
        let text =
            (&call.prompts, &call.variables, &call.cluster, differs_from_cluster(call), call.body_block_id);
        groups
            .entry((call.source, &call.project, &call.key, &call.agent, route, end, text))
            .or_default()
            .push(call);
    }
    let (names, mut others) = ([SHARED, OFTEN_SHARED, PER_CALL].concat(), Vec::new());
    for group in groups.into_values() {
        if group.len() < MIN_GROUP_SIZE {
            others.extend(group);
        } else if group.iter().all(|call| often_shared_texts(call) == often_shared_texts(group[0])) {
            let shared = [shared(group[0], generation), often_shared(group[0]).into()].concat();
            transaction
                .insert_with_shared("calls", &names, shared, group.iter().flat_map(|call| per_call(call)))
                .await?;
        } else {
            let rows = group.iter().flat_map(|call| often_shared(call).into_iter().chain(per_call(call)));
            transaction.insert_with_shared("calls", &names, shared(group[0], generation), rows).await?;
        }
    }
    others.sort_unstable_by_key(|call| call.id);
    let rows = others.iter().flat_map(|call| whole_row(call, generation));
    transaction.insert_with_shared("calls", &names, Vec::new(), rows).await?;
    // These are inserted separately, so that other calls do not pay for the columns.
    let rows = calls
        .iter()
        .filter(|call| has_rare_column(call))
        .flat_map(|call| whole_row(call, generation).chain(args![call.conversation, call.cached]));
    transaction
        .insert_with_shared("calls", &[&names[..], &["conversation", "cached"]].concat(), Vec::new(), rows)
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

fn shared(call: &Call, generation: i64) -> Vec<Value> {
    let prompt = call.prompts.first();
    args![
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
        call.usage_source,
        call.prompts,
        prompt.map(|prompt| &prompt.name),
        prompt.map(|prompt| prompt.version),
        call.cluster,
        differs_from_cluster(call).then_some(generation),
        call.variables
    ]
}

fn often_shared_texts(call: &Call) -> [&Option<String>; 4] {
    [&call.user, &call.session, &call.prompt_hash, &call.fingerprint]
}

fn often_shared(call: &Call) -> [Value; OFTEN_SHARED.len()] {
    let [user, session, prompt_hash, fingerprint] = often_shared_texts(call).map(ToValue::to_value);
    [user, session, prompt_hash, fingerprint, call.body_block_id.to_value()]
}

fn whole_row(call: &Call, generation: i64) -> impl Iterator<Item = Value> + use<> {
    shared(call, generation).into_iter().chain(often_shared(call)).chain(per_call(call))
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
    ]
}

pub(super) fn token_counts(call: &Call) -> [Value; 5] {
    let Some(Usage { input, output, cached_input, cache_write, reasoning }) = call.usage else {
        return std::array::from_fn(|_| None::<u32>.to_value());
    };
    [input, output, cached_input, cache_write, reasoning].map(|count| count.to_value())
}
