//! Anthropic's batches. Its SDKs follow a batch's `results_url` with their key, so that URL must be the gateway's.

use axum::body::Body;
use http::Response;
use http::header::{CONTENT_LENGTH, HOST};
use percent_encoding::utf8_percent_encode;

use super::attempt::Outbound;
use super::relay::Reply;
use super::{Proxy, headers};
use crate::util::error::Result;
use crate::util::text::RESERVED;
use crate::wire::job::replace_results_urls;

impl Proxy {
    pub(super) async fn with_own_results_urls(
        &self,
        outbound: &Outbound<'_>,
        mut response: Response<Body>,
    ) -> Result<Reply> {
        if !response.status().is_success() {
            return Ok(Reply::of(response));
        }
        let body = self.read_whole(&mut response).await?;
        let mut head = response.into_parts().0;
        let origin = self.origin_of(outbound);
        let url =
            |id: &str| format!("{origin}/v1/messages/batches/{}/results", utf8_percent_encode(id, RESERVED));
        let body = replace_results_urls(&body, url).unwrap_or_default().apply(&body).concat();
        head.headers.insert(CONTENT_LENGTH, body.len().into());
        Ok(Reply::of(Response::from_parts(head, body.into())))
    }

    /// Where the client reached the gateway. If that is not known, the SDKs add their base URL to the bare path.
    fn origin_of(&self, outbound: &Outbound<'_>) -> String {
        // Each proxy on the way may add a value, and the first is the client's.
        let first = |name: &str| {
            Some(headers::text(&outbound.head.headers, name)?.split(',').next()?.trim().to_owned())
        };
        let is_secure = self.is_tls || first("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
        let host = first("x-forwarded-host").or_else(|| first(HOST.as_str()));
        host.map(|host| format!("{}://{host}", if is_secure { "https" } else { "http" })).unwrap_or_default()
    }
}
