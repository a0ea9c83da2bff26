//! The values that a recorded call gave its prompt.

use http::Method;
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::admin::api::views::{CallDetail, CallView, Page};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::LinkMethod;
use crate::domain::prompt::Prompt;
use crate::net::url_path::UrlPath;
use crate::proxy::Route;

/// How many of a prompt's newest calls are tried. Some have no values, or no recorded body.
const TRIED_CALLS: u32 = 5;

/// The newest call that has values. None also if the caller may not read calls.
pub async fn recent(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Option<(Uuid, Map<String, Value>)> {
    let route = UrlPath::to(&["calls"]).with("prompt", Some(prompt.id)).with("limit", Some(TRIED_CALLS));
    for call in request.get::<Page<CallView>>(route).await.ok()?.data {
        let detail = request.get(UrlPath::to(&["calls", &call.id.to_string()])).await.ok()?;
        let values = values(request, &detail);
        if !values.is_empty() {
            return Some((call.id, values));
        }
    }
    None
}

/// For a call that was linked by its text, the values are read back from that text.
pub fn values(
    request: &ConsoleRequest<'_>,
    CallDetail { call, bodies, .. }: &CallDetail,
) -> Map<String, Value> {
    let Some((bodies, body)) =
        bodies.as_ref().and_then(|bodies| Some((bodies, &bodies.request.as_ref()?.text)))
    else {
        return Map::new();
    };
    if let Some(used) =
        call.prompt.as_ref().filter(|used| matches!(used.link, LinkMethod::Template | LinkMethod::Intercept))
    {
        let read_back = || {
            let version = request
                .prompt(&used.id.to_string())
                .ok()?
                .version(used.matched_version.unwrap_or(used.version))?
                .id;
            let dialect = Route::find(&Method::POST, &call.endpoint).ok()?.dialect()?;
            request.services().discovery.values_in(request.caller.project(), version, body, dialect)
        };
        return read_back().unwrap_or_default();
    }
    let parsed = |json: &str| serde_json::from_str::<Value>(json).unwrap_or_default();
    let (body, header) = (parsed(body), parsed(bodies.header_variables.as_deref().unwrap_or_default()));
    let sources = [&header, &body["prompt"]["variables"], &body["inputs"], &body["prompt_variables"]];
    sources
        .into_iter()
        .filter_map(Value::as_object)
        .flatten()
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}
