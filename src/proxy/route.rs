//! The allow-list of routes. A catch-all would offer the provider's account routes with our key.

use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;

use crate::error::{Error, Result};
use crate::text::quoted;
use crate::wire::dialect::Dialect::{self, Chat, Completions, Messages, Responses};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Expanded, and its usage recorded.
    Generate(Dialect),
    /// Expanded, and free.
    Count(Dialect),
    /// Routed by its model, and its usage recorded.
    Metered,
    /// Passed on as it arrives. Any usage in the reply is an earlier call's.
    Stored,
}

#[derive(Debug)]
pub struct Route {
    methods: &'static [&'static str],
    /// `{id}` stands for one segment, and a closing `{model}` for the rest.
    pub template: &'static str,
    pub kind: Kind,
}

const fn route(methods: &'static [&'static str], template: &'static str, kind: Kind) -> Route {
    Route { methods, template, kind }
}

/// The first match wins.
const ROUTES: &[Route] = &[
    route(&["POST"], "/v1/chat/completions", Kind::Generate(Chat)),
    route(&["POST"], "/v1/responses", Kind::Generate(Responses)),
    route(&["POST"], "/v1/messages", Kind::Generate(Messages)),
    route(&["POST"], "/v1/completions", Kind::Generate(Completions)),
    route(&["POST"], "/v1/responses/input_tokens", Kind::Count(Responses)),
    route(&["POST"], "/v1/messages/count_tokens", Kind::Count(Messages)),
    route(&["POST"], "/v1/embeddings", Kind::Metered),
    route(&["POST"], "/v1/moderations", Kind::Metered),
    route(&["POST"], "/v1/responses/compact", Kind::Metered),
    route(&["POST"], "/v1/audio/speech", Kind::Metered),
    route(&["POST"], "/v1/audio/transcriptions", Kind::Metered),
    route(&["POST"], "/v1/audio/translations", Kind::Metered),
    route(&["POST"], "/v1/images/generations", Kind::Metered),
    route(&["POST"], "/v1/images/edits", Kind::Metered),
    route(&["POST"], "/v1/images/variations", Kind::Metered),
    route(&["GET"], "/v1/models", Kind::Stored),
    route(&["GET"], "/v1/models/{model}", Kind::Stored),
    route(&["GET", "POST"], "/v1/files", Kind::Stored),
    route(&["GET", "DELETE"], "/v1/files/{id}", Kind::Stored),
    route(&["GET"], "/v1/files/{id}/content", Kind::Stored),
    route(&["POST"], "/v1/uploads", Kind::Stored),
    route(&["POST"], "/v1/uploads/{id}/parts", Kind::Stored),
    route(&["POST"], "/v1/uploads/{id}/complete", Kind::Stored),
    route(&["POST"], "/v1/uploads/{id}/cancel", Kind::Stored),
    route(&["GET", "POST"], "/v1/batches", Kind::Stored),
    route(&["GET"], "/v1/batches/{id}", Kind::Stored),
    route(&["POST"], "/v1/batches/{id}/cancel", Kind::Stored),
    route(&["GET", "POST"], "/v1/messages/batches", Kind::Stored),
    route(&["GET", "DELETE"], "/v1/messages/batches/{id}", Kind::Stored),
    route(&["POST"], "/v1/messages/batches/{id}/cancel", Kind::Stored),
    route(&["GET"], "/v1/messages/batches/{id}/results", Kind::Stored),
    route(&["GET", "DELETE"], "/v1/responses/{id}", Kind::Stored),
    route(&["POST"], "/v1/responses/{id}/cancel", Kind::Stored),
    route(&["GET"], "/v1/responses/{id}/input_items", Kind::Stored),
    route(&["GET"], "/v1/chat/completions", Kind::Stored),
    route(&["GET", "POST", "DELETE"], "/v1/chat/completions/{id}", Kind::Stored),
    route(&["GET"], "/v1/chat/completions/{id}/messages", Kind::Stored),
];

impl Route {
    pub const CHAT: &'static Self = &ROUTES[0];

    pub fn find(method: &Method, path: &str) -> Result<&'static Self> {
        if let Some(route) = ROUTES.iter().find(|route| {
            route.template == path && !path.contains('{') && route.methods.contains(&method.as_str())
        }) {
            return Ok(route);
        }
        let mut matching = Self::matching(path);
        if let Some(route) = matching.clone().find(|route| route.methods.contains(&method.as_str())) {
            return Ok(route);
        }
        if let Some(route) = matching.next() {
            let message = format!("{} takes {}.", route.template, route.methods.join(" or "));
            return Err(Error::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message));
        }
        let advice = if path.starts_with("/v1/v1/") {
            "This client adds /v1 itself, so leave it out of the base URL."
        } else if path.ends_with("/completions")
            || has_route(&format!("/v1{}", path.trim_start_matches("/api/v1")))
        {
            "An OpenAI client's base URL must end in /v1, with no other path."
        } else {
            "Call the provider directly for it. The admin API is under /api/v1."
        };
        Err(Error::not_found(
            "unknown_route",
            format!("Promptgate does not relay {}. {advice}", quoted(path)),
        ))
    }

    pub fn dialect(&self) -> Option<Dialect> {
        match self.kind {
            Kind::Generate(dialect) | Kind::Count(dialect) => Some(dialect),
            Kind::Metered | Kind::Stored => None,
        }
    }

    pub fn is_metered(&self) -> bool {
        matches!(self.kind, Kind::Generate(_) | Kind::Metered)
    }

    fn matching(path: &str) -> impl Iterator<Item = &'static Self> + Clone {
        let path = path.strip_suffix('/').unwrap_or(path);
        ROUTES.iter().filter(move |route| route.matches(path))
    }

    fn matches(&self, path: &str) -> bool {
        let mut segments = path.split('/');
        let fits = |expected: &str| match (expected, segments.next()) {
            ("{model}", Some(first)) => is_safe(first) && segments.by_ref().all(is_safe),
            ("{id}", Some(segment)) => is_safe(segment),
            (_, segment) => segment == Some(expected),
        };
        self.template.split('/').all(fits) && segments.next().is_none()
    }
}

pub fn has_route(path: &str) -> bool {
    Route::matching(path).next().is_some()
}

/// Whether no server, however it decodes the segment, could take it for a way out of the route.
fn is_safe(segment: &str) -> bool {
    let decoded = percent_decode_str(segment).decode_utf8_lossy();
    !decoded.contains(['\\', '%'])
        && decoded.split('/').all(|part| !part.is_empty() && part != "." && !part.starts_with(".."))
}
