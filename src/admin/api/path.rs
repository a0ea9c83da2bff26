//! Normalizes a request's path and query before routing.

use http::Uri;
use percent_encoding::percent_decode_str;

use crate::domain::prompt::{AccessScope, Catalog};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;

pub const PREFIX: &str = "/api/v1";
const PROMPTS: &str = "/api/v1/prompts/";

/// What may follow a prompt's name.
const SUBROUTES: &[&str] = &[
    "versions",
    "labels",
    "label-history",
    "resolve",
    "compile",
    "test",
    "diff",
    "dependents",
    "metrics",
    "intercept",
    "evaluators",
];
/// Routes under `/prompts` that have no prompt in them.
const FIXED: &[&str] = &["discover/register-batch", "discover/ignored", "playground/compare"];
/// The other things whose names may have slashes, and what may follow a name.
const NAMED: [(&str, &[&str]); 3] = [
    ("/api/v1/datasets/", &["items", "export"]),
    ("/api/v1/evaluators/", &["agreement"]),
    ("/api/v1/sessions/", &[]),
];

/// Drops a trailing slash, and encodes the slashes in a name: proxies in front often
/// decode `%2F`, and people do not type it.
pub fn canonical(uri: &Uri, catalog: &Catalog, access: &AccessScope) -> Result<Uri> {
    let mut path = uri.path().trim_end_matches('/').to_owned();
    if let Some(rest) = path.strip_prefix(PROMPTS).filter(|rest| {
        !FIXED.iter().any(|fixed| {
            rest.strip_prefix(fixed).is_some_and(|more| more.is_empty() || more.starts_with('/'))
        })
    }) {
        let is_subroute =
            |at: &usize| rest[at + 1..].split('/').next().is_some_and(|segment| SUBROUTES.contains(&segment));
        let slashes = rest.match_indices('/').map(|(at, _)| at).take(255);
        let mut ends = slashes.clone().filter(is_subroute).chain([rest.len()]);
        let exists = |end: &usize| {
            catalog.get(access, &percent_decode_str(&rest[..*end]).decode_utf8_lossy()).is_some()
        };
        // A name can end like a route, as `team/metrics` does. An existing prompt with that name wins.
        let known = ends.clone().find(exists);
        let end = known.or_else(|| ends.next()).unwrap_or(rest.len());
        if known.is_none()
            && let Some(parent) = slashes.clone().find(exists)
        {
            let [name, parent] =
                [end, parent].map(|end| quoted(&percent_decode_str(&rest[..end]).decode_utf8_lossy()));
            let message = format!(
                "There is no prompt {name}, and {parent} has no such route. Its routes are: {}.",
                SUBROUTES.join(", ")
            );
            return Err(Error::not_found("prompt_not_found", message));
        }
        path = format!("{PROMPTS}{}{}", rest[..end].replace('/', "%2F"), &rest[end..]);
    }
    for (prefix, subroutes) in NAMED {
        let Some(rest) = path.strip_prefix(prefix) else { continue };
        let is_subroute =
            |at: &usize| rest[at + 1..].split('/').next().is_some_and(|segment| subroutes.contains(&segment));
        let end = rest.match_indices('/').map(|(at, _)| at).find(is_subroute).unwrap_or(rest.len());
        path = format!("{prefix}{}{}", rest[..end].replace('/', "%2F"), &rest[end..]);
    }
    // Empty parameters, as in `?label=&version=`, are dropped.
    let parameters: Vec<_> = uri
        .query()
        .unwrap_or_default()
        .split('&')
        .filter(|pair| pair.split_once('=').is_none_or(|(_, value)| !value.is_empty()))
        .collect();
    format!("{path}?{}", parameters.join("&")).try_into().map_err(|_| Error::invalid("The path is too long."))
}
