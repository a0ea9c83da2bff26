//! The requests with which `promptgate doctor` tests a provider.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, DATE};
use http::request::Builder;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde::de::IgnoredAny;
use serde_json::json;

use super::{DISCONNECTED, KEY_HEADERS, Provider, TIMEOUT};
use crate::auth::Secrets;
use crate::config::Preset;
use crate::net::client::{Payload, Reuse};
use crate::util::error::{Error, Result};
use crate::util::time::Time;
use crate::wire::capabilities::{Capabilities, TokenLimit};
use crate::wire::dialect::Dialect;
use crate::wire::failure::is_error;

const PROBE_TIMEOUT: Duration = Duration::from_secs(15);
/// A local server may have to load the model first.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REPLY_BYTES: usize = 16 << 20;
/// The least that the Responses API takes.
const MAX_TOKENS: u32 = 16;

pub struct ProbeReply {
    pub status: StatusCode,
    pub body: Bytes,
    /// How far this machine's clock is ahead of the reply's `Date`.
    pub clock_offset_ms: Option<i64>,
}

impl ProbeReply {
    pub fn is_json(&self) -> bool {
        serde_json::from_slice::<IgnoredAny>(&self.body).is_ok()
    }

    pub fn is_answer(&self) -> bool {
        self.status.is_success() && serde_json::from_slice(&self.body).is_ok_and(|reply| !is_error(&reply))
    }
}

impl Provider {
    /// Lists the models, which is free.
    pub async fn probe(&self, sends_key: bool) -> Result<ProbeReply> {
        // OpenRouter's list is public.
        let path =
            if self.preset == Some(Preset::OpenRouter) && self.has_key() { "/v1/key" } else { "/v1/models" };
        let mut request = self.request(Request::get(self.url(path, None, None)?), &[])?;
        if !sends_key {
            KEY_HEADERS.iter().for_each(|name| drop(request.headers_mut().remove(name)));
        }
        self.exchange(request, PROBE_TIMEOUT).await
    }

    /// Asks the model for a few tokens.
    pub async fn call(&self, model: &str, capabilities: &Capabilities) -> Result<ProbeReply> {
        let (path, input, limit) = if self.speaks(Dialect::Chat) {
            let is_renamed = capabilities.token_limit == Some(TokenLimit::MaxCompletionTokens);
            (
                "/v1/chat/completions",
                "messages",
                if is_renamed { "max_completion_tokens" } else { "max_tokens" },
            )
        } else if self.speaks(Dialect::Messages) {
            ("/v1/messages", "messages", "max_tokens")
        } else {
            ("/v1/responses", "input", "max_output_tokens")
        };
        let body =
            json!({"model": model, input: [{"role": "user", "content": "Say OK."}], limit: MAX_TOKENS});
        let head = Request::post(self.url(path, None, Some(model))?).header(CONTENT_TYPE, "application/json");
        self.exchange(self.request(head, &[body.to_string().into()])?, CALL_TIMEOUT).await
    }

    fn request(&self, head: Builder, body: &[Bytes]) -> Result<Request<Payload>> {
        let mut request = head.body(Payload::from_pieces(body)).map_err(Error::internal)?;
        self.add_headers(request.headers_mut(), self.vendor(), None);
        Ok(request)
    }

    async fn exchange(&self, request: Request<Payload>, limit: Duration) -> Result<ProbeReply> {
        let failed = |code, cause: String| {
            Error::new(
                StatusCode::BAD_GATEWAY,
                code,
                format!("The provider '{}' at {}: {cause}.", self.name, self.base_url),
            )
        };
        let exchange = async {
            let (head, body) = self.send(request, Reuse::Fresh, || ()).await?.into_parts();
            let date = head.headers.get(DATE).and_then(|date| {
                jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date.as_bytes()).ok()
            });
            let clock_offset_ms = date.map(|date| Time::now().0 - date.as_millisecond());
            let body = Limited::new(body, MAX_REPLY_BYTES).collect().await;
            let body = body.map_err(|cause| failed(DISCONNECTED, cause.to_string()))?.to_bytes();
            // An error may quote the key.
            let body = Secrets::new(self.secrets()).masked(body);
            Ok(ProbeReply { status: head.status, body, clock_offset_ms })
        };
        tokio::time::timeout(limit, exchange)
            .await
            .map_err(|_| failed(TIMEOUT, format!("no reply within {limit:?}")))?
    }
}
