//! The response cache. It keeps the provider's own reply, which a hit relays and translates like a new one.

pub mod entries;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use entries::CacheRequest;
use http::header::{AGE, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use sha2::{Digest, Sha256};

use super::attempt::Attempt;
use super::recording::Recording;
use super::{Proxy, headers};
use crate::domain::call::{Erasure, Outcome};
use crate::store::Store;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::util::time::Time;
use crate::wire::json::Reader;

const HEADER: HeaderName = HeaderName::from_static("x-promptgate-cache");
/// Parts of the names of headers that can change a reply or who may see it.
const KEYED_HEADERS: &[&str] = &[
    "anthropic-",
    "openai-",
    "chatgpt-",
    "x-goog-user-project",
    "content-type",
    "key",
    "auth",
    "token",
    "secret",
    "cookie",
];
/// One reply may take this share of the cache at most.
const MAX_SHARE: usize = 4;
/// An erasure is committed after its time, and by another clock.
const ERASURE_OVERLAP_MS: i64 = 300_000;
const ERASURE_POLL_PERIOD: Duration = Duration::from_millis(200);

impl Recording {
    /// A request that `has_effects` at the provider is always sent.
    pub(super) fn read_cache_header(
        &mut self,
        headers: &HeaderMap,
        has_effects: impl FnOnce() -> bool,
    ) -> Result<()> {
        let Some(text) = headers::text(headers, "x-promptgate-cache") else { return Ok(()) };
        let max_age = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let max_age = max_age.ok_or_else(|| {
            Error::invalid(format!(
                "{HEADER} is {}; give the greatest age of a cached reply in seconds, such as 300.",
                quoted(&text)
            ))
        })?;
        self.reply_headers.insert(HEADER, HeaderValue::from_static("miss"));
        self.cache = (!has_effects())
            .then(|| Box::new(CacheRequest { max_age, key: None, content_type: None, body: Vec::new() }));
        Ok(())
    }

    /// On a miss, prepares to store the reply to this attempt.
    pub(super) fn cached_reply(&mut self, attempt: &Attempt<'_>, pieces: &[Bytes]) -> Option<Response<Body>> {
        let max_age = self.cache.as_ref()?.max_age;
        let (request, mut hasher) = (attempt.request(self, ()).ok()?, Sha256::new());
        let is_keyed = |(name, value): &(&HeaderName, &HeaderValue)| {
            let has_word = KEYED_HEADERS.iter().any(|word| name.as_str().contains(word));
            value.is_sensitive() || has_word && !name.as_str().contains("idempotency")
        };
        let mut keyed = Vec::from_iter(
            request.headers().iter().filter(is_keyed).map(|(name, value)| [name.as_ref(), value.as_bytes()]),
        );
        keyed.sort_unstable();
        let url = request.uri().to_string();
        let names = [&*self.call.project, &attempt.provider.name, &url].map(str::as_bytes);
        for part in names.into_iter().chain(keyed.into_iter().flatten()) {
            hasher.update(part.len().to_le_bytes());
            hasher.update(part);
        }
        pieces.iter().for_each(|piece| hasher.update(piece));
        let key = hasher.finalize().into();
        let entry = self.proxy.cache.get(key, max_age, self.user_hash());
        self.cache.as_mut()?.key = entry.is_none().then_some(key);
        let entry = entry?;
        self.set_target(&attempt.provider.name, attempt.model);
        self.call.cached = true;
        self.reply_headers.insert(HEADER, HeaderValue::from_static("hit"));
        let mut response = Response::new(Body::empty());
        response.headers_mut().extend([
            (AGE, entry.stored.elapsed().as_secs().into()),
            (CONTENT_LENGTH, entry.body.len().into()),
        ]);
        response.headers_mut().extend(entry.content_type.map(|value| (CONTENT_TYPE, value)));
        Some(response.map(|_| entry.body.into()))
    }

    /// `is_plain` says whether the reply's bytes will come uncompressed.
    pub(super) fn begin_caching(&mut self, headers: &HeaderMap, is_plain: bool) {
        let Some(request) = &mut self.cache else { return };
        request.key = request.key.filter(|_| is_plain && self.call.status == 200);
        // A copy, because a header's value keeps its connection's whole buffer alive.
        request.content_type = headers.get(CONTENT_TYPE).and_then(|value| value.as_bytes().try_into().ok());
    }

    pub(super) fn add_to_cached_reply(&mut self, bytes: &[u8]) {
        let Some(request) = self.cache.as_mut().filter(|request| request.key.is_some()) else { return };
        if request.body.len() + bytes.len() > self.proxy.cache.max_bytes / MAX_SHARE {
            self.cache = None;
        } else {
            request.body.extend(bytes);
        }
    }

    /// Stores the reply of a call that has ended well.
    pub(super) fn finish_caching(&mut self) {
        let Some(request) = self.cache.take() else { return };
        self.proxy.metrics.observe_cache(&self.call);
        let CacheRequest { key, content_type, body, .. } = *request;
        if let Some(key) = key.filter(|_| self.call.outcome == Outcome::Ok && is_good(&body)) {
            self.proxy.cache.insert(key, body, content_type, self.user_hash(), self.call.started_at());
        }
    }

    fn user_hash(&self) -> Option<i64> {
        self.call.user.as_ref().map(|user| Erasure::hash(&self.call.project, user))
    }
}

impl Proxy {
    pub fn erase_cached(&self, erasure: Erasure) {
        self.cache.erase(erasure);
    }

    /// Applies other replicas' erasures to this one's cache. Runs until it is dropped.
    pub async fn follow_erasures(self: Arc<Self>, store: Store) {
        let (mut changes, mut since) = (self.registry.published.subscribe(), Time::now());
        while changes.changed().await.is_ok() {
            let now = Time::now();
            match store.erasures_since(Time(since.0 - ERASURE_OVERLAP_MS)).await {
                Ok(erasures) => {
                    erasures.into_iter().for_each(|erasure| self.cache.erase(erasure));
                    since = now;
                }
                Err(_) => changes.mark_changed(),
            }
            tokio::time::sleep(ERASURE_POLL_PERIOD).await;
        }
    }
}

/// A 200 can be a proxy's page, a document that was cut short, or an error in one of its choices.
fn is_good(body: &[u8]) -> bool {
    const ERROR: &[u8] = b"\"error\"";
    let is_null = |rest: &[u8]| {
        rest.trim_ascii_start()
            .strip_prefix(b":")
            .is_some_and(|value| value.trim_ascii_start().starts_with(b"null"))
    };
    let is_whole = match body.trim_ascii_start().first() {
        None | Some(b'<') => false,
        Some(b'{' | b'[') => Reader::document(&String::from_utf8_lossy(body)).is_ok(),
        Some(_) => true,
    };
    is_whole && memchr::memmem::find_iter(body, ERROR).all(|at| is_null(&body[at + ERROR.len()..]))
}
