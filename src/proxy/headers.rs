//! Which headers cross the gateway, and the ones that it reads and adds.

use std::borrow::Cow;

use http::header::{self, GetAll, HeaderName};
use http::{HeaderMap, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use uuid::Uuid;

use crate::domain::prompt::{Expansion, VersionChoice};
use crate::util::text::{RESERVED, truncate_for_storage};
use crate::wire::dialect::Vendor;

pub const CALL_ID: HeaderName = HeaderName::from_static("x-promptgate-call-id");
pub const VARIABLES: &str = "x-promptgate-variables";
pub const EXPAND: &str = "x-promptgate-expand";
pub const PROVIDER: &str = "x-promptgate-provider";
const IDENTITY: HeaderValue = HeaderValue::from_static("identity");
const WARNING: HeaderName = HeaderName::from_static("x-promptgate-warning");

/// The characters that are percent-encoded in a warning.
const UNPRINTED: &AsciiSet = &CONTROLS.add(b';');
/// Proxies in front commonly refuse a reply with more than 4 KiB of headers.
const MAX_LIST_BYTES: usize = 800;

/// Most headers that are looked for are absent. Comparing names shows that sooner than parsing and hashing one.
pub fn value<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a HeaderValue> {
    headers.get(headers.keys().find(|header| header.as_str() == name)?)
}

/// Trimmed; None where it is absent or empty.
pub fn text(headers: &HeaderMap, name: impl AsRef<str>) -> Option<Cow<'_, str>> {
    value(headers, name.as_ref())
        .map(|value| String::from_utf8_lossy(value.as_bytes().trim_ascii()))
        .filter(|text| !text.is_empty())
}

/// The session and user that a request is made for, from its headers.
pub struct EndUser {
    pub session: Option<String>,
    pub user: Option<String>,
}

impl EndUser {
    pub fn of(headers: &HeaderMap) -> Self {
        let header = |name| text(headers, name).as_deref().map(truncate_for_storage);
        Self {
            session: header("x-promptgate-session").or_else(|| header("x-claude-code-session-id")),
            user: header("x-promptgate-user"),
        }
    }

    pub fn choice(&self) -> VersionChoice<'_> {
        VersionChoice::for_end_user(self.session.as_deref(), self.user.as_deref())
    }
}

/// The headers that the gateway adds to a reply. A `HeaderMap` would hash each name once more.
pub struct ReplyHeaders(Vec<(HeaderName, HeaderValue)>);

impl ReplyHeaders {
    pub fn new(call_id: Uuid) -> Self {
        let id = HeaderValue::from_str(call_id.hyphenated().encode_lower(&mut Uuid::encode_buffer()));
        let mut headers = Vec::with_capacity(4);
        headers.extend(id.ok().map(|id| (CALL_ID, id)));
        Self(headers)
    }

    /// If a name is inserted twice, the reply gets the later value.
    pub fn insert(&mut self, name: HeaderName, value: HeaderValue) {
        self.0.push((name, value));
    }

    pub fn move_to(&mut self, reply: &mut HeaderMap) {
        for (name, value) in std::mem::take(&mut self.0) {
            reply.insert(name, value);
        }
    }
}

/// The client's headers that are sent to a provider. The keys have already been removed.
pub fn for_provider(client: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(client.len() + 4);
    let listed = client.get_all(header::CONNECTION);
    for (name, value) in client {
        if !(matches!(name.as_str(), "host" | "content-length" | "expect" | "accept-encoding" | "cookie")
            || is_not_forwarded(name, &listed))
        {
            headers.append(name, value.clone());
        }
    }
    // A compressed reply would have to be unpacked to be read.
    headers.insert(header::ACCEPT_ENCODING, IDENTITY);
    headers
}

/// Removes the headers that are meant for a vendor other than `target`.
pub fn remove_vendor_headers(headers: &mut HeaderMap, target: Vendor) {
    let prefix = if target == Vendor::Anthropic { "openai-" } else { "anthropic-" };
    for name in Vec::from_iter(headers.keys().filter(|name| name.as_str().starts_with(prefix)).cloned()) {
        headers.remove(name);
    }
}

/// Removes the provider's headers that a client would take to describe the gateway's host.
pub fn adapt_for_client(headers: &mut HeaderMap) {
    let listed = headers.get_all(header::CONNECTION);
    let is_dropped = |name: &&HeaderName| {
        matches!(name.as_str(), "set-cookie" | "alt-svc" | "strict-transport-security")
            || is_not_forwarded(name, &listed)
    };
    for name in Vec::from_iter(headers.keys().filter(is_dropped).cloned()) {
        headers.remove(name);
    }
}

/// Whether the header is hop-by-hop, or the gateway's own. `connection` has the values of that header.
fn is_not_forwarded(name: &HeaderName, connection: &GetAll<'_, HeaderValue>) -> bool {
    let name = name.as_str();
    let is_listed = |list: &HeaderValue| {
        list.len() >= name.len()
            && list
                .as_bytes()
                .split(|byte| *byte == b',')
                .any(|listed| listed.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))
    };
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    ) || name.starts_with("x-promptgate-")
        || connection.iter().any(is_listed)
}

/// Tells the client which prompt its call used, and adds any warnings.
pub fn describe_expansion(reply: &mut ReplyHeaders, expansion: &Expansion, unsent_parameters: &[&str]) {
    let mut add = |name: HeaderName, text: String| {
        _ = HeaderValue::try_from(text).map(|value| reply.insert(name, value))
    };
    let Some(selected) = expansion.versions.first() else { return };
    add(
        const { HeaderName::from_static("x-promptgate-prompt-hash") },
        selected.version.content_hash.to_string(),
    );
    add(const { HeaderName::from_static("x-promptgate-prompt-name") }, encoded(&selected.prompt.name));
    add(
        const { HeaderName::from_static("x-promptgate-prompt-version") },
        selected.version.number.to_string(),
    );
    if !expansion.missing.is_empty() {
        add(
            const { HeaderName::from_static("x-promptgate-missing-variables") },
            list(expansion.missing.iter().map(|name| encoded(name)), ","),
        );
    }
    let fallbacks = expansion.fallbacks.iter().map(|(selected, label)| {
        format!("{} has no label {label} and fell back to latest", encoded(&selected.prompt.name))
    });
    let unsent = unsent_parameters
        .iter()
        .map(|name| format!("config.{name} has no counterpart on this route and was not sent"));
    if !(expansion.fallbacks.is_empty() && unsent_parameters.is_empty()) {
        warn(reply, fallbacks.chain(unsent));
    }
}

/// Adds to the warnings that are there.
pub fn warn(reply: &mut ReplyHeaders, warnings: impl IntoIterator<Item = impl AsRef<str>>) {
    let new = warnings.into_iter().map(|text| utf8_percent_encode(text.as_ref(), UNPRINTED).to_string());
    let earlier = reply.0.iter().rfind(|(name, _)| name == WARNING).and_then(|(_, all)| all.to_str().ok());
    let all = list(earlier.map(String::from).into_iter().chain(new), "; ");
    if let Some(all) = HeaderValue::try_from(all).ok().filter(|all| !all.is_empty()) {
        reply.insert(WARNING, all);
    }
}

fn encoded(text: &str) -> String {
    Cow::from(utf8_percent_encode(text, RESERVED)).into_owned()
}

/// As many items as fit, and then `...`.
fn list(items: impl Iterator<Item = String>, separator: &str) -> String {
    let mut list = String::new();
    for item in items {
        list.push_str(if list.is_empty() { "" } else { separator });
        if list.len() + item.len() > MAX_LIST_BYTES {
            return list + "...";
        }
        list.push_str(&item);
    }
    list
}
