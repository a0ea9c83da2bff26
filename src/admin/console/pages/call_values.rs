//! The values that a recorded call gave its prompt.

use serde_json::{Map, Value};
use uuid::Uuid;

use crate::admin::api::call_input;
use crate::admin::api::views::{CallView, Page};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::prompt::Prompt;
use crate::net::url_path::UrlPath;

/// How many of a prompt's newest calls are tried. Some have no values, or no recorded body.
const TRIED_CALLS: u32 = 5;

/// The newest call that has values. None also if the caller may not read calls.
pub async fn recent(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Option<(Uuid, Map<String, Value>)> {
    let route = UrlPath::to(&["calls"]).with("prompt", Some(prompt.id)).with("limit", Some(TRIED_CALLS));
    for call in request.get::<Page<CallView>>(route).await.ok()?.data {
        let detail = request.get(UrlPath::to(&["calls", &call.id.to_string()])).await.ok()?;
        let values = call_input::variables(request.services(), &request.caller, &detail);
        if !values.is_empty() {
            return Some((call.id, values));
        }
    }
    None
}
