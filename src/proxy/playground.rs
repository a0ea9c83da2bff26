//! Runs a version for the playground.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use super::internal_call::{InternalCall, InternalReply};
use super::prepare::Overrides;
use super::route::Route;
use super::{Proxy, headers};
use crate::auth::{ProviderKeys, Secrets};
use crate::domain::call::{Call, Outcome, Source, dollars, milliseconds};
use crate::domain::key::Caller;
use crate::domain::prompt::SelectedVersion;
use crate::util::error::{Error, Result};
use crate::util::text::first_chars;

/// The admin request's headers that also apply to the call.
const PASSED_HEADERS: [&str; 5] = [
    "x-promptgate-provider",
    "x-promptgate-strict",
    "x-promptgate-agent",
    "x-promptgate-user",
    "x-promptgate-session",
];

pub struct PlaygroundRun {
    pub version: SelectedVersion,
    /// Overrides the config's model.
    pub model: Option<String>,
    pub variables: Option<Box<RawValue>>,
    pub parts: Option<Box<RawValue>>,
    /// Messages to add after the prompt.
    pub messages: Option<Box<RawValue>>,
    pub fallback_to_latest: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = TrialResult)]
pub struct PlaygroundResult {
    /// The reply's text.
    pub output: String,
    #[schema(value_type = Vec<Object>)]
    pub tool_calls: Vec<Value>,
    pub finish_reason: Option<String>,
    /// The model's name as it was sent to the provider.
    pub model: Option<String>,
    pub provider: Option<String>,
    pub tokens_in: Option<u32>,
    pub tokens_out: Option<u32>,
    /// In US dollars. Null where the model has no price.
    pub cost: Option<f64>,
    pub latency_ms: f64,
    pub call_id: Uuid,
    /// Null for content that is not saved.
    pub version: Option<u32>,
    pub missing_variables: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
struct RequestBody<'a> {
    model: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    messages: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prompt_variables: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prompt_parts: Option<&'a RawValue>,
    prompt_fallback_to_latest: bool,
}

impl Proxy {
    pub async fn run_in_playground(
        self: &Arc<Self>,
        caller: &Caller,
        provider_keys: &ProviderKeys,
        request_headers: &HeaderMap,
        run: PlaygroundRun,
    ) -> Result<PlaygroundResult> {
        let passed = request_headers.iter().filter(|(name, _)| PASSED_HEADERS.contains(&name.as_str()));
        let internal = InternalCall {
            source: Source::Playground,
            route: Route::CHAT,
            headers: passed.map(|(name, value)| (name.clone(), value.clone())).collect(),
            body: run.request()?,
            overrides: Overrides { named: Some(run.version.clone()), ..Overrides::default() },
            user: None,
        };
        let (call, answer) = self.send_internal(caller, provider_keys, internal).await?;
        let call_id = call.id.to_string();
        let InternalReply { headers, body, missing_variables } =
            answer.map_err(|error| error.with_detail("call_id", &*call_id))?;
        match serde_json::from_slice(&body) {
            Ok(document) if call.outcome == Outcome::Ok => Ok(PlaygroundResult {
                version: run.version.is_saved().then_some(run.version.version.number),
                missing_variables: Vec::from_iter(missing_variables),
                ..PlaygroundResult::new(call, &headers, &document)
            }),
            _ => Err(refusal(&call, &body, provider_keys).with_detail("call_id", call_id)),
        }
    }
}

impl PlaygroundRun {
    fn request(&self) -> Result<Bytes> {
        let defaults = self.version.version.defaults();
        let model = self.model.as_ref().or(defaults.model.as_ref()).filter(|model| !model.is_empty());
        let model = model.filter(|model| !model.starts_with("prompt:")).ok_or_else(|| {
            Error::bad_request(
                "missing_model",
                "Give a `model`, or set one in the config. echo needs no provider.",
            )
        })?;
        let body = RequestBody {
            model,
            messages: self.messages.as_deref(),
            prompt_variables: self.variables.as_deref(),
            prompt_parts: self.parts.as_deref(),
            prompt_fallback_to_latest: self.fallback_to_latest,
        };
        Ok(serde_json::to_vec(&body).map_err(Error::internal)?.into())
    }
}

impl PlaygroundResult {
    fn new(call: Call, reply_headers: &HeaderMap, reply: &Value) -> Self {
        let choice = &reply["choices"][0];
        let message = &choice["message"];
        let items = |name: &str| message[name].as_array().into_iter().flatten();
        let parts = || items("content").filter_map(|part| part["text"].as_str()).collect();
        let warnings = headers::text(reply_headers, "x-promptgate-warning");
        let warnings = warnings.iter().flat_map(|list| list.split("; "));
        Self {
            output: message["content"]
                .as_str()
                .or(message["refusal"].as_str())
                .map_or_else(parts, str::to_owned),
            tool_calls: items("tool_calls").cloned().collect(),
            finish_reason: choice["finish_reason"].as_str().map(str::to_owned),
            tokens_in: call.usage.map(|usage| usage.input),
            tokens_out: call.usage.map(|usage| usage.output),
            cost: call.cost.map(dollars),
            latency_ms: milliseconds(call.latency_us),
            call_id: call.id,
            model: call.model,
            provider: call.provider,
            version: None,
            missing_variables: Vec::new(),
            warnings: warnings
                .map(|text| percent_decode_str(text).decode_utf8_lossy().into_owned())
                .collect(),
        }
    }
}

/// The provider's status is not passed on, because its 401 would look like a bad gateway key.
fn refusal(call: &Call, body: &[u8], provider_keys: &ProviderKeys) -> Error {
    let document: Value = serde_json::from_slice(body).unwrap_or_default();
    let mut provider_message = document["error"]["message"]
        .as_str()
        .map_or_else(|| String::from_utf8_lossy(body).into(), str::to_owned);
    Secrets::new(provider_keys.secrets()).mask_string(&mut provider_message);
    let (provider, status) = (call.provider.as_deref().unwrap_or_default(), call.status);
    let gateway_status =
        if (400..500).contains(&status) { StatusCode::FAILED_DEPENDENCY } else { StatusCode::BAD_GATEWAY };
    let message = format!(
        "The provider '{provider}' answered {status}: {}",
        first_chars(provider_message.trim(), 1000)
    );
    Error::new(gateway_status, "provider_error", message).with_detail("provider_status", status)
}
