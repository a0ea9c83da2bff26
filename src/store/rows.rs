//! Calls as rows. Most columns are the same for many calls in a batch, and are then converted and sent once.

use foldhash::HashMap;
use uuid::Uuid;

use super::db::{Columns, Row, Session, Value, args, columns};
use crate::call::Call;
use crate::wire::usage::Usage;

/// With fewer alike than this, a statement of their own would cost more than it saves.
const LEAST_ALIKE: usize = 16;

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
];
const OWN: &[&str] = &[
    "id",
    "started_at",
    "end_user",
    "session",
    "latency_us",
    "ttft_us",
    "cost",
    "prompt_hash",
    "fingerprint",
    "bodies_in",
    "input_tokens",
    "output_tokens",
    "cached_input_tokens",
    "cache_write_tokens",
    "reasoning_tokens",
];

columns!(Call {
    id, source, project, key as "key_name", agent, user as "end_user", session, endpoint, provider, model, stream,
    status, outcome, error_code, attempts, latency_us, ttft_us, usage_source, cost, prompt_hash, fingerprint,
    cluster, prompts; usage, key_id, sighting, bodies_in
});
columns!(Usage {
    input as "input_tokens", output as "output_tokens", cached_input as "cached_input_tokens",
    cache_write as "cache_write_tokens", reasoning as "reasoning_tokens"
});

pub(super) fn call(mut row: Row) -> sqlx::Result<Call> {
    // A call with no usage has nulls there, which no count can be read from.
    Ok(Call { usage: Usage::from_row(&mut row).ok(), ..row.read()? })
}

/// It fails if one is there already.
pub(super) async fn insert_calls(
    session: &mut Session,
    calls: &[&Call],
    generation: i64,
) -> sqlx::Result<()> {
    let mut groups = HashMap::<_, Vec<&Call>>::default();
    for call in calls {
        let route = (&call.endpoint, &call.provider, &call.model, call.stream, &call.attempts);
        let end = (call.status, call.outcome, &call.error_code, call.usage_source);
        let text = (&call.prompts, &call.cluster, varies(call));
        groups
            .entry((call.source, &call.project, &call.key, &call.agent, route, end, text))
            .or_default()
            .push(call);
    }
    let (names, mut others) = ([SHARED, OWN].concat(), Vec::new());
    for group in groups.into_values() {
        if group.len() < LEAST_ALIKE {
            others.extend(group);
        } else {
            let rows = group.iter().flat_map(|call| own(call));
            session.insert_alike("calls", &names, shared(group[0], generation), rows).await?;
        }
    }
    others.sort_unstable_by_key(|call| call.id);
    let rows = others.iter().flat_map(|call| shared(call, generation).into_iter().chain(own(call)));
    session.insert_alike("calls", &names, Vec::new(), rows).await?;
    insert_uses(
        session,
        calls.iter().flat_map(|call| call.prompts.iter().map(|own| (own.id, own.version, call.id))).collect(),
    )
    .await
}

/// Each is a prompt, a version and a call.
pub(super) async fn insert_uses(session: &mut Session, mut uses: Vec<(Uuid, u32, Uuid)>) -> sqlx::Result<()> {
    uses.sort_unstable();
    uses.dedup();
    let rows = uses.into_iter().flat_map(|(prompt, version, call)| {
        [Value::Uuid(prompt), Value::Int(version.into()), Value::Uuid(call)]
    });
    session.insert_alike("call_prompts", &["prompt_id", "version", "call_id"], Vec::new(), rows).await
}

/// Whether its text is not the one that its cluster is named for.
pub(super) fn varies(call: &Call) -> bool {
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
        prompt.map(|own| &own.name),
        prompt.map(|own| own.version),
        call.cluster,
        varies(call).then_some(generation)
    ]
}

fn own(call: &Call) -> [Value; OWN.len()] {
    use super::db::ToValue;
    let count = |pick: fn(Usage) -> u32| call.usage.map(pick).to_value();
    [
        call.id.to_value(),
        call.started_at().to_value(),
        call.user.to_value(),
        call.session.to_value(),
        call.latency_us.to_value(),
        call.ttft_us.to_value(),
        call.cost.to_value(),
        call.prompt_hash.to_value(),
        call.fingerprint.to_value(),
        call.bodies_in.to_value(),
        count(|own| own.input),
        count(|own| own.output),
        count(|own| own.cached_input),
        count(|own| own.cache_write),
        count(|own| own.reasoning),
    ]
}
