//! What a call is likely to cost, before it is sent.

use crate::domain::call::Call;
use crate::proxy::{InternalCall, Upstreams};
use crate::util::error::Result;
use crate::wire::billing::Billing;
use crate::wire::usage::Usage;

const LONG_REPLY_TOKENS: u32 = 8192;
const WORST_COST_FACTOR: i64 = 10;

/// What a call like this one would cost if it went badly: ten times as much, or with a long reply.
pub fn worst_cost(upstreams: &Upstreams, call: &Call) -> Option<i64> {
    let long = Call { usage: Some(Usage { output: LONG_REPLY_TOKENS, ..call.usage? }), ..call.clone() };
    upstreams.prices.cost(&long, &Billing::default()).max(Some(call.cost?.saturating_mul(WORST_COST_FACTOR)))
}

/// In billionths of a dollar. None if the model has no price, and an error if no provider serves it. Some prices come
/// only with a reply, such as an Azure deployment's, so the cost of an `earlier` call to the same model may stand in.
pub fn estimate_cost(
    upstreams: &Upstreams,
    request: &InternalCall,
    model: Option<&str>,
    [input, output]: [u32; 2],
    earlier: Option<&Call>,
) -> Result<Option<i64>> {
    let (chosen, wanted) = (request.provider_header(), request.route.requirements(request.vendor()));
    let targets = upstreams.providers.route(model, chosen.as_deref(), wanted)?;
    let Some(target) = targets.first() else { return Ok(None) };
    let call = Call {
        id: uuid::Uuid::now_v7(),
        provider: Some(target.provider_name().to_owned()),
        model: target.model.map(str::to_owned),
        usage: Some(Usage { input, output, ..Usage::default() }),
        ..Call::default()
    };
    let earlier =
        earlier.filter(|earlier| (&call.provider, &call.model) == (&earlier.provider, &earlier.model));
    let cost = upstreams.prices.cost(&call, &Billing::default());
    Ok(cost.or(earlier.and_then(|earlier| earlier.cost)).or(target.provider.is_none().then_some(0)))
}
