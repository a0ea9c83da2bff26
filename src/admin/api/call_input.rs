//! A recorded call's values, and the call as a dataset's item.

use serde_json::{Map, Value, json};

use super::services::Services;
use super::views::CallDetail;
use crate::domain::call::Outcome;
use crate::domain::dataset::ItemContent;
use crate::domain::key::Caller;
use crate::rollout::call_input::RecordedRequest;

pub fn variables(services: &Services, caller: &Caller, detail: &CallDetail) -> Map<String, Value> {
    recorded(detail).map(|request| request.variables(&services.runner, caller)).unwrap_or_default()
}

/// The call as a dataset's item, or why it cannot be one.
pub fn item(services: &Services, caller: &Caller, detail: &CallDetail) -> Result<ItemContent, String> {
    let CallDetail { call, bodies, reply, .. } = detail;
    let request = recorded(detail).ok_or("its bodies were not recorded, or have expired")?;
    if bodies.iter().flat_map(|bodies| &bodies.request).any(|body| body.truncated) {
        return Err("its request was too large to be recorded whole".into());
    }
    let is_whole = call.outcome == Outcome::Ok
        && bodies.iter().flat_map(|bodies| &bodies.reply).all(|body| !body.truncated);
    let expected =
        reply.as_ref().filter(|reply| is_whole && !reply.text.is_empty()).map(|reply| json!(reply.text));
    let mut metadata = Map::from_iter(call.model.iter().map(|model| ("model".to_owned(), json!(model))));
    if let Some(used) = &call.prompt {
        metadata
            .extend([("prompt".to_owned(), json!(used.name)), ("version".to_owned(), json!(used.version))]);
    }
    Ok(ItemContent { expected, metadata: Some(metadata), ..request.input(&services.runner, caller)? })
}

fn recorded(CallDetail { call, bodies, .. }: &CallDetail) -> Option<RecordedRequest<'_>> {
    let bodies = bodies.as_ref()?;
    Some(RecordedRequest {
        endpoint: &call.endpoint,
        prompt: call.prompt.as_ref(),
        body: &bodies.request.as_ref()?.text,
        header_variables: bodies.header_variables.as_deref().unwrap_or_default(),
    })
}
