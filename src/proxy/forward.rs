//! Sends a request to its targets in turn, until one gives an answer worth passing on.

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, VIA};
use http::request::Parts;
use http::{HeaderValue, Response};
use hyper::body::Body as _;

use super::prepare::Prepared;
use super::recording::Recording;
use super::relay::Reply;
use super::retry::{self, Attempts, Next};
use super::route::Kind;
use super::{Proxy, headers};
use crate::auth::ProviderKeys;
use crate::body::{ClientBody, in_proportion};
use crate::client::{Connection, Payload};
use crate::error::{Error, Result};
use crate::provider::{Provider, STALE, Target};
use crate::wire::dialect::{Dialect, Vendor};
use crate::wire::echo::Echo;
use crate::wire::json::Reader;

/// What every attempt shares.
pub struct Outbound<'a> {
    pub head: &'a Parts,
    pub vendor: Vendor,
    pub provider_keys: ProviderKeys,
}

impl Proxy {
    pub(super) async fn forward(
        &self,
        recording: &mut Recording,
        outbound: &Outbound<'_>,
        prepared: &Prepared<'_>,
    ) -> Result<Reply> {
        let targets = self.targets(outbound, prepared.model.as_deref())?;

        let (mut index, mut attempts) = (0, None);
        loop {
            let target = *targets.get(index).ok_or_else(|| Error::internal("a model has no target"))?;
            let result = try_target(recording, outbound, prepared, target).await;
            let outcome = result.as_ref().map(|reply| &reply.response);
            if retry::is_final(outcome) {
                return result;
            }
            let wait = match attempts
                .get_or_insert_with(|| Attempts::new(self.retry, targets.len()))
                .after(index, outcome)
            {
                Next::Try(next, wait) => {
                    index = next;
                    wait
                }
                Next::Stop => return result,
                Next::Spent => {
                    recording.reply_headers.insert(retry::SHOULD_RETRY, retry::NO);
                    return result;
                }
            };
            drop(result);
            if !wait.is_zero() {
                tokio::time::sleep(wait).await;
            }
        }
    }

    pub(super) async fn forward_upload(
        &self,
        recording: &mut Recording,
        outbound: &Outbound<'_>,
        upload: ClientBody,
    ) -> Result<Reply> {
        let provider = self
            .targets(outbound, None)?
            .first()
            .and_then(|target| target.provider)
            .ok_or_else(|| Error::internal("no default provider"))?;
        let leg = Leg { outbound, provider, model: None, is_addressed: true };
        let response = if upload.is_end_stream() {
            leg.send(recording, Vec::new()).await
        } else {
            // An upload cannot be sent twice, so it does not risk a stale connection.
            leg.attempt(recording, Payload::Streamed(Box::new(upload)), Connection::Fresh).await
        };
        Ok(Reply { response: response?, hides_usage: false })
    }

    fn targets<'a>(&'a self, outbound: &Outbound<'_>, model: Option<&'a str>) -> Result<Vec<Target<'a>>> {
        self.providers.route(
            model,
            headers::text(&outbound.head.headers, "x-promptgate-provider").as_deref(),
            outbound.vendor,
        )
    }
}

async fn try_target(
    recording: &mut Recording,
    outbound: &Outbound<'_>,
    prepared: &Prepared<'_>,
    target: Target<'_>,
) -> Result<Reply> {
    if target.provider.is_none() && recording.route.dialect().is_none() {
        return Err(Error::bad_request(
            "unsupported_endpoint",
            "The model echo answers chat completions, responses, completions and messages only.",
        ));
    }
    let takes_usage_option =
        matches!(recording.route.kind, Kind::Generate(Dialect::Chat | Dialect::Completions));
    let wants_usage = recording.call.stream
        && takes_usage_option
        && target.provider.is_none_or(|provider| provider.include_usage);
    let (pieces, hides_usage) = recording.as_overhead(|recording| {
        let (edits, hides_usage) = prepared.edits_for(target.model, wants_usage);
        let pieces = edits.apply(prepared.body);
        if prepared.is_json() {
            recording.keep_forwarded(edits, &pieces);
        }
        (pieces, hides_usage)
    });
    let response = match target.provider {
        Some(provider) => {
            Leg { outbound, provider, model: target.model, is_addressed: target.is_addressed }
                .send(recording, pieces)
                .await
        }
        None => {
            recording.begin_attempt(target.provider_name(), target.model);
            let result = in_proportion(prepared.body.len(), || echo(recording, &pieces));
            recording.end_attempt(&result);
            result
        }
    };
    Ok(Reply { response: response?, hides_usage })
}

/// A request on its way to one provider.
struct Leg<'a> {
    outbound: &'a Outbound<'a>,
    provider: &'a Provider,
    model: Option<&'a str>,
    /// Whether it may have the caller's key.
    is_addressed: bool,
}

impl Leg<'_> {
    /// Some servers, llama.cpp among them, close a connection without saying that they will.
    async fn send(&self, recording: &mut Recording, pieces: Vec<Bytes>) -> Result<Response<Body>> {
        match self.attempt(recording, Payload::from_pieces(&pieces), Connection::Pooled).await {
            Err(error) if error.code == STALE => {}
            result => return result,
        }
        self.attempt(recording, Payload::from_pieces(&pieces), Connection::Fresh).await
    }

    async fn attempt(
        &self,
        recording: &mut Recording,
        payload: Payload,
        connection: Connection,
    ) -> Result<Response<Body>> {
        let head = self.outbound.head;
        let mut headers = headers::for_provider(&head.headers);
        headers.append(VIA, recording.proxy.via.clone());
        if self.is_addressed && !self.provider.has_key() {
            headers.extend(self.outbound.provider_keys.0.iter().cloned());
        }
        if payload.is_end_stream() && head.headers.contains_key(CONTENT_LENGTH) {
            headers.insert(CONTENT_LENGTH, 0.into());
        }
        let path = head.uri.path().trim_end_matches('/').strip_prefix("/v1").unwrap_or_default();
        recording.begin_attempt(&self.provider.name, self.model);
        let sending =
            self.provider.send(head.method.clone(), path, head.uri.query(), headers, payload, connection);
        let result = sending.await.map(|reply| reply.map(Body::new));
        recording.end_attempt(&result);
        result
    }
}

fn echo(recording: &Recording, pieces: &[Bytes]) -> Result<Response<Body>> {
    let (call, body) = (&recording.call, String::from_utf8(pieces.concat()).map_err(Error::internal)?);
    let request = Reader::document(&body)
        .map_err(|error| Error::bad_request("invalid_json", format!("The expanded request has {error}.")))?;
    let dialect = recording.route.dialect().unwrap_or(Dialect::Chat);
    let echo = Echo::new(dialect, request, call.id.simple().to_string(), call.started_at().0 / 1000);
    let (content_type, text) = match recording.route.kind {
        Kind::Count(_) => ("application/json", echo.token_count().to_string()),
        _ if call.stream => ("text/event-stream", echo.stream()),
        _ => ("application/json", echo.document().to_string()),
    };
    let mut response = Response::new(Body::empty());
    response.headers_mut().extend([
        (CONTENT_TYPE, HeaderValue::from_static(content_type)),
        (CONTENT_LENGTH, text.len().into()),
    ]);
    Ok(response.map(|_| Body::from(text)))
}
