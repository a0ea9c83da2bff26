//! Which headers cross the gateway, and the ones that it reads and adds.

use std::borrow::Cow;

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::prompt::{Expansion, Steering};
use crate::text::{RESERVED, column};

pub const CALL_ID: HeaderName = HeaderName::from_static("x-promptgate-call-id");
pub const VARIABLES: &str = "x-promptgate-variables";
const IDENTITY: HeaderValue = HeaderValue::from_static("identity");
const WARNING: HeaderName = HeaderName::from_static("x-promptgate-warning");

/// In a warning.
const UNPRINTED: &AsciiSet = &CONTROLS.add(b';');
/// Proxies in front commonly refuse a reply with more than 4 KiB of headers.
const MAX_LIST_BYTES: usize = 800;

/// Trimmed; None where it is absent or empty.
pub fn text(headers: &HeaderMap, name: impl AsRef<str>) -> Option<Cow<'_, str>> {
    // Among so few, comparing lengths is quicker than parsing and hashing the name.
    let (_, value) = headers.iter().find(|(own, _)| own.as_str() == name.as_ref())?;
    Some(value)
        .map(|value| String::from_utf8_lossy(value.as_bytes().trim_ascii()))
        .filter(|text| !text.is_empty())
}

/// Whom a request is made for, as its headers tell.
pub struct Person {
    pub session: Option<String>,
    pub user: Option<String>,
}

impl Person {
    pub fn of(headers: &HeaderMap) -> Self {
        let header = |name| text(headers, name).as_deref().map(column);
        Self {
            session: header("x-promptgate-session").or_else(|| header("x-claude-code-session-id")),
            user: header("x-promptgate-user"),
        }
    }

    pub fn steering(&self) -> Steering<'_> {
        Steering::for_person(self.session.as_deref(), self.user.as_deref())
    }
}

/// What a provider gets of a client's headers. The keys have been taken out already.
pub fn for_provider(client: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(client.len() + 4);
    for (name, value) in client {
        if !(matches!(name.as_str(), "host" | "content-length" | "expect" | "accept-encoding" | "cookie")
            || stops_here(name, client))
        {
            headers.append(name, value.clone());
        }
    }
    // A compressed reply would have to be unpacked to be read.
    headers.insert(header::ACCEPT_ENCODING, IDENTITY);
    headers
}

/// A client does not get those of a provider's headers that would be taken to describe our host.
pub fn adapt_for_client(headers: &mut HeaderMap) {
    let is_dropped = |name: &&HeaderName| {
        matches!(name.as_str(), "set-cookie" | "alt-svc" | "strict-transport-security")
            || stops_here(name, headers)
    };
    for name in Vec::from_iter(headers.keys().filter(is_dropped).cloned()) {
        headers.remove(name);
    }
}

/// Whether it is for one hop, or is the gateway's own.
fn stops_here(name: &HeaderName, headers: &HeaderMap) -> bool {
    let name = name.as_str();
    let is_listed = |list: &HeaderValue| {
        list.len() >= name.len()
            && list
                .as_bytes()
                .split(|byte| *byte == b',')
                .any(|own| own.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))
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
        || headers.get_all(header::CONNECTION).iter().any(is_listed)
}

/// Tells the client which prompt its call used, and what was amiss.
pub fn describe_expansion(reply: &mut HeaderMap, expansion: &Expansion, unsent_parameters: &[&str]) {
    let mut add = |name: HeaderName, text: String| {
        _ = HeaderValue::try_from(text).map(|value| reply.insert(name, value))
    };
    let Some(used) = expansion.used.first() else { return };
    add(const { HeaderName::from_static("x-promptgate-prompt-hash") }, used.version.content_hash.to_string());
    add(const { HeaderName::from_static("x-promptgate-prompt-name") }, encoded(&used.prompt.name));
    add(const { HeaderName::from_static("x-promptgate-prompt-version") }, used.version.number.to_string());
    if !expansion.missing.is_empty() {
        add(
            const { HeaderName::from_static("x-promptgate-missing-variables") },
            list(expansion.missing.iter().map(|name| encoded(name)), ","),
        );
    }
    let fallbacks = expansion.fallbacks.iter().map(|(used, label)| {
        format!("{} has no label {label} and fell back to latest", encoded(&used.prompt.name))
    });
    let unsent = unsent_parameters
        .iter()
        .map(|name| format!("config.{name} has no counterpart on this route and was not sent"));
    if !(expansion.fallbacks.is_empty() && unsent_parameters.is_empty()) {
        warn(reply, fallbacks.chain(unsent));
    }
}

/// Adds to the warnings that are there.
pub fn warn(reply: &mut HeaderMap, warnings: impl IntoIterator<Item = impl AsRef<str>>) {
    let new = warnings.into_iter().map(|text| utf8_percent_encode(text.as_ref(), UNPRINTED).to_string());
    let all = list(text(reply, WARNING.as_str()).map(String::from).into_iter().chain(new), "; ");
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
