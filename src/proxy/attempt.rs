//! One attempt: a request on its way to one provider, translated if necessary.

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, VIA};
use http::request::Parts;
use http::{HeaderValue, Request, Response};
use hyper::body::Body as _;
use percent_encoding::utf8_percent_encode;

use super::headers;
use super::recording::Recording;
use super::route::RouteKind;
use crate::auth::{API_KEY, ProviderKeys};
use crate::net::client::{Payload, Reuse};
use crate::provider::{Provider, STALE};
use crate::util::error::{Error, Result};
use crate::util::text::RESERVED;
use crate::wire::dialect::Vendor;
use crate::wire::translate::{Translator, UNTRANSLATABLE};

/// What every attempt shares.
pub struct Outbound<'a> {
    pub head: &'a Parts,
    pub vendor: Vendor,
    pub provider_keys: ProviderKeys,
}

#[derive(Clone, Copy)]
pub struct Attempt<'a> {
    pub outbound: &'a Outbound<'a>,
    pub provider: &'a Provider,
    pub model: Option<&'a str>,
    /// Whether the provider may be sent the caller's key.
    pub gets_caller_key: bool,
    pub translator: Option<&'static dyn Translator>,
    /// A value to add to `anthropic-beta`.
    pub beta: Option<&'static str>,
}

impl<'a> Attempt<'a> {
    pub fn new(outbound: &'a Outbound<'a>, provider: &'a Provider, gets_caller_key: bool) -> Self {
        Self { outbound, provider, model: None, gets_caller_key, translator: None, beta: None }
    }

    /// Sends again on a new connection if the pooled one was stale. Some servers, such as llama.cpp, close connections
    /// without warning.
    pub async fn send(&self, recording: &mut Recording, pieces: &[Bytes]) -> Result<Response<Body>> {
        match self.send_once(recording, Payload::from_pieces(pieces), Reuse::Pooled).await {
            Err(error) if error.code == STALE => {}
            result => return result,
        }
        self.send_once(recording, Payload::from_pieces(pieces), Reuse::Fresh).await
    }

    pub async fn send_once(
        &self,
        recording: &mut Recording,
        payload: Payload,
        reuse: Reuse,
    ) -> Result<Response<Body>> {
        let is_empty = payload.is_end_stream() && self.outbound.head.headers.contains_key(CONTENT_LENGTH);
        let mut request = self.request(recording, payload)?;
        if is_empty {
            request.headers_mut().insert(CONTENT_LENGTH, 0.into());
        }
        recording.begin_attempt(&self.provider.name, self.model);
        let result = self.provider.send(request, reuse, || recording.mark_open()).await;
        let result = result.map(|reply| reply.map(Body::new));
        recording.end_attempt(&result);
        result
    }

    /// A client of Messages that brings Anthropic's key expects Anthropic, and no other vendor may see that key.
    fn check_key_is_not_anthropics(&self, vendor: Vendor) -> Result<()> {
        let Self { provider, outbound, .. } = self;
        let is_other_vendor =
            vendor != outbound.vendor && vendor == Vendor::OpenAi && provider.base_url.is_https();
        if is_other_vendor && outbound.provider_keys.has_anthropics() {
            let message = format!(
                "This request has an Anthropic key, but its model goes to the provider '{}'. Add [providers.anthropic] to the \
                 config, and name the model as anthropic/MODEL.",
                provider.name
            );
            return Err(Error::bad_request(UNTRANSLATABLE, message));
        }
        Ok(())
    }

    pub fn request<B>(&self, recording: &Recording, body: B) -> Result<Request<B>> {
        let (Outbound { head, provider_keys, .. }, route) = (self.outbound, recording.route);
        let translated_to = self.translator.map(Translator::target);
        let vendor = translated_to.map_or(self.outbound.vendor, |dialect| dialect.vendor());
        let mut headers = headers::for_provider(&head.headers);
        headers.append(VIA, recording.proxy.via.clone());
        if translated_to.is_some() {
            headers::remove_vendor_headers(&mut headers, vendor);
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        if self.gets_caller_key && !self.provider.has_key() {
            self.check_key_is_not_anthropics(vendor)?;
            // Azure's clients send `api-key`, which only Azure reads.
            let is_misplaced = matches!(&provider_keys.0[..], [(name, _)] if name == API_KEY);
            match vendor != self.outbound.vendor || is_misplaced && recording.has_azure_path {
                true => headers.extend(provider_keys.in_header(self.provider.key_header(vendor))),
                false => headers.extend(provider_keys.0.iter().cloned()),
            }
        }
        self.provider.add_headers(&mut headers, vendor, self.beta);
        let url = match (translated_to, route.kind) {
            (Some(_), RouteKind::Count(_)) => {
                self.provider.url("/v1/messages/count_tokens", None, self.model)
            }
            (Some(dialect), _) => self.provider.url(dialect.path(), None, self.model),
            _ if route.has_model_in_path() => {
                let model = utf8_percent_encode(
                    self.model.unwrap_or_default().trim_start_matches("models/"),
                    RESERVED,
                );
                self.provider.url(
                    &route.template.replace("{model}", &model.to_string()),
                    head.uri.query(),
                    None,
                )
            }
            _ => self.provider.url(head.uri.path().trim_end_matches('/'), head.uri.query(), self.model),
        }?;
        let mut request = Request::new(body);
        *request.uri_mut() =
            url.try_into().map_err(|_| Error::invalid("The path and query are too long for a URL."))?;
        (*request.method_mut(), *request.headers_mut()) = (head.method.clone(), headers);
        Ok(request)
    }
}
