//! Which headers cross the gateway, and the ones that it reads and adds.

use std::borrow::Cow;

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::prompt::Expansion;
use crate::text::RESERVED;

pub const CALL_ID: HeaderName = HeaderName::from_static("x-promptgate-call-id");
pub const VARIABLES: &str = "x-promptgate-variables";
const WARNING: HeaderName = HeaderName::from_static("x-promptgate-warning");

/// In a warning.
const UNPRINTED: &AsciiSet = &CONTROLS.add(b';');
/// Proxies in front commonly refuse a reply with more than 4 KiB of headers.
const MAX_LIST_BYTES: usize = 800;

/// Trimmed; None where it is absent or empty.
pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<Cow<'a, str>> {
    headers
        .get(name)
        .map(|value| String::from_utf8_lossy(value.as_bytes().trim_ascii()))
        .filter(|text| !text.is_empty())
}

/// What a provider gets of a client's headers. The keys have been taken out already.
pub fn for_provider(client: &HeaderMap) -> HeaderMap {
    let mut headers = without(client, |name| {
        matches!(name, "host" | "content-length" | "expect" | "accept-encoding" | "cookie")
    });
    // A compressed reply would have to be unpacked to be read.
    headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    headers
}

/// What a client gets of a provider's headers: not those that would be taken to describe our host.
pub fn for_client(provider: &HeaderMap) -> HeaderMap {
    without(provider, |name| matches!(name, "set-cookie" | "alt-svc" | "strict-transport-security"))
}

/// Also leaves out those that are for one hop, and the gateway's own.
fn without(headers: &HeaderMap, is_dropped: impl Fn(&str) -> bool) -> HeaderMap {
    let listed = || {
        headers
            .get_all(header::CONNECTION)
            .into_iter()
            .flat_map(|value| value.to_str().unwrap_or_default().split(','))
    };
    let has_list = listed().next().is_some();
    let mut kept = HeaderMap::with_capacity(headers.len() + 4);
    for (name, value) in headers {
        let text = name.as_str();
        let is_for_one_hop = matches!(
            text,
            "connection"
                | "keep-alive"
                | "proxy-authenticate"
                | "proxy-authorization"
                | "proxy-connection"
                | "te"
                | "trailer"
                | "transfer-encoding"
                | "upgrade"
        ) || has_list && listed().any(|listed| listed.trim().eq_ignore_ascii_case(text));
        if !(is_for_one_hop || text.starts_with("x-promptgate-") || is_dropped(text)) {
            kept.append(name, value.clone());
        }
    }
    kept
}

/// Tells the client which prompt its call used, and what was amiss.
pub fn describe_expansion(reply: &mut HeaderMap, expansion: &Expansion, unsent_parameters: &[&str]) {
    let mut add =
        |name: HeaderName, text: String| reply.extend(HeaderValue::try_from(text).map(|value| (name, value)));
    let Some(used) = expansion.used.first() else { return };
    add(HeaderName::from_static("x-promptgate-prompt-hash"), used.version.content_hash.to_string());
    add(HeaderName::from_static("x-promptgate-prompt-name"), encoded(&used.prompt.name));
    add(HeaderName::from_static("x-promptgate-prompt-version"), used.version.number.to_string());
    if !expansion.missing.is_empty() {
        add(
            HeaderName::from_static("x-promptgate-missing-variables"),
            list(expansion.missing.iter().map(|name| encoded(name)), ","),
        );
    }
    let fallbacks = expansion.fallbacks.iter().map(|(used, label)| {
        format!("{} has no label {label} and fell back to latest", encoded(&used.prompt.name))
    });
    let unsent = unsent_parameters
        .iter()
        .map(|name| format!("config.{name} has no counterpart on this route and was not sent"));
    warn(reply, fallbacks.chain(unsent));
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
    utf8_percent_encode(text, RESERVED).to_string()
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
