//! The routes that name no model, such as those for files and conversations.

use axum::body::Body;
use bytes::Bytes;
use http::header::CONTENT_ENCODING;
use http::request::Parts;
use http::{Method, Response};
use hyper::body::{Body as _, Incoming};

use super::attempt::{Attempt, Outbound};
use super::errors::truncated_reply;
use super::forward::targets;
use super::recording::Recording;
use super::relay::Reply;
use super::route::JobKind;
use super::{Proxy, headers, objects};
use crate::net::body::{BodyLimits, ClientBody};
use crate::net::client::{Payload, Reuse};
use crate::util::error::{Error, Result};
use crate::wire::encoding::{Decoder, is_identity};
use crate::wire::json::Reader;
use crate::wire::multipart::Form;
use crate::wire::object_ids;

/// Unless projects are isolated, a larger body is not searched for IDs.
const MAX_SEARCHED_BYTES: u64 = 1 << 20;

/// A page of a thousand batches has about half a megabyte.
const MAX_REPLY_BYTES: usize = 16 << 20;

pub enum Upload {
    Streamed(Box<ClientBody>),
    /// It has been read, because it may name objects.
    Whole(Bytes),
}

impl Proxy {
    pub(super) async fn read_upload(
        &self,
        recording: &mut Recording,
        head: &mut Parts,
        incoming: Incoming,
    ) -> Result<Upload> {
        let timeout = self.timeouts.client_seconds.0;
        let limits = BodyLimits { bytes: self.limits.upload_bytes, setting: "limits.upload_bytes", timeout };
        let (providers, template) = (&recording.upstreams.providers, recording.route.template);
        let is_searched = providers.tracks_objects()
            && !(template == "/v1/files" || template.ends_with("/parts"))
            && (providers.isolates_projects || incoming.size_hint().lower() <= MAX_SEARCHED_BYTES);
        Ok(if incoming.is_end_stream() || is_searched {
            Upload::Whole(
                ClientBody::read(&mut head.headers, incoming, limits, &mut recording.reservation).await?,
            )
        } else {
            Upload::Streamed(ClientBody::new(&head.headers, incoming, limits).await?.into())
        })
    }

    pub(super) async fn pass_through(
        &self,
        recording: &mut Recording,
        outbound: &Outbound<'_>,
        upload: Upload,
    ) -> Result<Reply> {
        let (upstreams, route, path) =
            (recording.upstreams.clone(), recording.route, outbound.head.uri.path());
        recording.expect_job(path);
        recording.check_upload(outbound)?;
        let (mut targets, mut is_known) = (targets(&upstreams, recording, outbound, None)?, false);
        if upstreams.providers.tracks_objects() {
            let mut ids = route.ids_in(path);
            if let Upload::Whole(body) = &upload {
                let content_type = headers::text(&outbound.head.headers, "content-type").unwrap_or_default();
                match named_in(body, &content_type) {
                    None if upstreams.providers.isolates_projects => return Err(objects::unreadable_body()),
                    named => ids.extend(named.unwrap_or_default()),
                }
            }
            is_known = self.follow_objects(&upstreams, recording, outbound, None, &ids, &mut targets).await?;
        }
        recording.count_against_limits()?;
        let target = targets.first().and_then(|target| Some((target.provider?, target.gets_caller_key)));
        let (provider, gets_caller_key) = target.ok_or_else(|| Error::internal("no default provider"))?;
        let attempt = Attempt::new(outbound, provider, gets_caller_key);
        recording.expect_objects_on_route(&attempt, is_known);
        let mut response: Response<Body> = match upload {
            Upload::Whole(body) if body.is_empty() => attempt.send(recording, &[]).await,
            // A request that makes something must not be sent twice, so it does not risk a stale connection.
            Upload::Whole(body) => {
                attempt.send_once(recording, Payload::from_pieces(&[body]), Reuse::Fresh).await
            }
            Upload::Streamed(body) => {
                attempt.send_once(recording, Payload::Streamed(body), Reuse::Fresh).await
            }
        }?;
        if provider.isolates_projects && outbound.head.method == Method::GET && route.is_collection() {
            response = self.own_objects_only(recording, attempt, response).await?;
        }
        if route.template.starts_with("/v1/messages/batches") && route.job != Some(JobKind::BatchResults) {
            return self.with_own_results_urls(outbound, response).await;
        }
        Ok(Reply::of(response))
    }

    /// Takes the body of a reply that the gateway must change, and decompresses it.
    pub(super) async fn read_whole(&self, response: &mut Response<Body>) -> Result<Bytes> {
        let reading = axum::body::to_bytes(std::mem::take(response.body_mut()), MAX_REPLY_BYTES);
        let body = tokio::time::timeout(self.timeouts.idle_seconds.0, reading).await;
        let body = body.ok().and_then(Result::ok).ok_or_else(|| truncated_reply("it ended early"))?;
        match response
            .headers_mut()
            .remove(CONTENT_ENCODING)
            .filter(|encoding| !is_identity(encoding.as_bytes()))
        {
            Some(encoding) => Decoder::new(encoding.as_bytes(), MAX_REPLY_BYTES)
                .and_then(|mut decoder| decoder.decode(&body).ok())
                .ok_or_else(|| truncated_reply("it cannot be unpacked")),
            None => Ok(body),
        }
    }
}

/// None if the body is neither JSON nor a form.
fn named_in(body: &[u8], content_type: &str) -> Option<Vec<String>> {
    let Some(form) = Form::read(body, content_type) else {
        let is_readable = body.is_empty() || Reader::document(&String::from_utf8_lossy(body)).is_ok();
        return is_readable.then(|| object_ids::named_in(body));
    };
    let fields = form.fields.into_iter().filter(|(name, _)| name.contains("file_id"));
    Some(fields.map(|(_, span)| String::from_utf8_lossy(&body[span]).into_owned()).collect())
}
