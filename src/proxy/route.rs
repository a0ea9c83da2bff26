//! The allow-list of routes. A catch-all would offer the provider's account routes with our key.

use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;

use crate::provider::Requirements;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::defaults::Accepted;
use crate::wire::dialect::Dialect::{self, Chat, Completions, Gemini, Messages, Responses};
use crate::wire::dialect::Vendor;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RouteKind {
    /// Expanded, and its usage recorded.
    Generate(Dialect),
    /// Expanded, but not billed.
    Count(Dialect),
    /// Shortens a Responses conversation. Expanded, and its usage recorded.
    Compact,
    /// Routed by its model, and its usage recorded.
    Metered,
    /// Streamed through unread. Any usage in the reply belongs to an earlier call.
    Passthrough,
}

/// What a route's reply can say about work that the provider does later.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JobKind {
    Response,
    Batch,
    /// Anthropic's results, or a file that may hold OpenAI's.
    BatchResults,
}

#[derive(Debug)]
pub struct Route {
    methods: &'static [&'static str],
    /// `{id}` stands for one segment, `{model}` for a name that may have slashes, and a closing `{path}` for the rest.
    pub template: &'static str,
    pub kind: RouteKind,
    pub job: Option<JobKind>,
    /// Whether a POST makes the provider do work whose models or cost the gateway does not see.
    pub starts_unseen_work: bool,
}

const fn route(methods: &'static [&'static str], template: &'static str, kind: RouteKind) -> Route {
    Route { methods, template, kind, job: None, starts_unseen_work: false }
}

const fn job(methods: &'static [&'static str], template: &'static str, job: JobKind) -> Route {
    Route { job: Some(job), ..route(methods, template, RouteKind::Passthrough) }
}

const fn relayed(template: &'static str) -> Route {
    route(&["GET", "POST", "DELETE"], template, RouteKind::Passthrough)
}

const fn unseen(route: Route) -> Route {
    Route { starts_unseen_work: true, ..route }
}

/// The first match wins.
const ROUTES: &[Route] = &[
    route(&["POST"], "/v1/chat/completions", RouteKind::Generate(Chat)),
    route(&["POST"], "/v1/responses", RouteKind::Generate(Responses)),
    route(&["POST"], "/v1/messages", RouteKind::Generate(Messages)),
    route(&["POST"], "/v1/completions", RouteKind::Generate(Completions)),
    route(&["POST"], "/v1/responses/input_tokens", RouteKind::Count(Responses)),
    route(&["POST"], "/v1/messages/count_tokens", RouteKind::Count(Messages)),
    route(&["POST"], "/v1/embeddings", RouteKind::Metered),
    route(&["POST"], "/v1/moderations", RouteKind::Metered),
    route(&["POST"], "/v1/responses/compact", RouteKind::Compact),
    route(&["POST"], "/v1/rerank", RouteKind::Metered),
    route(&["POST"], "/v1/decisions", RouteKind::Metered),
    route(&["POST"], "/v1/audio/speech", RouteKind::Metered),
    route(&["POST"], "/v1/audio/transcriptions", RouteKind::Metered),
    route(&["POST"], "/v1/audio/translations", RouteKind::Metered),
    route(&["POST"], "/v1/images/generations", RouteKind::Metered),
    route(&["POST"], "/v1/images/edits", RouteKind::Metered),
    route(&["POST"], "/v1/images/variations", RouteKind::Metered),
    route(&["GET"], "/v1/models", RouteKind::Passthrough),
    route(&["GET"], "/v1/models/{model}", RouteKind::Passthrough),
    route(&["GET", "POST"], "/v1/files", RouteKind::Passthrough),
    route(&["GET", "DELETE"], "/v1/files/{id}", RouteKind::Passthrough),
    job(&["GET"], "/v1/files/{id}/content", JobKind::BatchResults),
    route(&["POST"], "/v1/uploads", RouteKind::Passthrough),
    route(&["POST"], "/v1/uploads/{id}/parts", RouteKind::Passthrough),
    route(&["POST"], "/v1/uploads/{id}/complete", RouteKind::Passthrough),
    route(&["POST"], "/v1/uploads/{id}/cancel", RouteKind::Passthrough),
    unseen(job(&["GET", "POST"], "/v1/batches", JobKind::Batch)),
    job(&["GET"], "/v1/batches/{id}", JobKind::Batch),
    job(&["POST"], "/v1/batches/{id}/cancel", JobKind::Batch),
    unseen(job(&["GET", "POST"], "/v1/messages/batches", JobKind::Batch)),
    route(&["GET", "DELETE"], "/v1/messages/batches/{id}", RouteKind::Passthrough),
    route(&["POST"], "/v1/messages/batches/{id}/cancel", RouteKind::Passthrough),
    job(&["GET"], "/v1/messages/batches/{id}/results", JobKind::BatchResults),
    job(&["GET", "DELETE"], "/v1/responses/{id}", JobKind::Response),
    job(&["POST"], "/v1/responses/{id}/cancel", JobKind::Response),
    route(&["GET"], "/v1/responses/{id}/input_items", RouteKind::Passthrough),
    route(&["GET"], "/v1/chat/completions", RouteKind::Passthrough),
    route(&["GET", "POST", "DELETE"], "/v1/chat/completions/{id}", RouteKind::Passthrough),
    route(&["GET"], "/v1/chat/completions/{id}/messages", RouteKind::Passthrough),
    relayed("/v1/conversations"),
    relayed("/v1/conversations/{path}"),
    relayed("/v1/skills"),
    relayed("/v1/skills/{path}"),
    unseen(relayed("/v1/vector_stores")),
    unseen(relayed("/v1/vector_stores/{path}")),
    unseen(relayed("/v1/containers")),
    unseen(relayed("/v1/containers/{path}")),
    unseen(relayed("/v1/videos")),
    unseen(relayed("/v1/videos/{path}")),
    unseen(relayed("/v1/assistants")),
    unseen(relayed("/v1/assistants/{path}")),
    unseen(relayed("/v1/threads")),
    unseen(relayed("/v1/threads/{path}")),
    unseen(relayed("/v1/evals")),
    unseen(relayed("/v1/evals/{path}")),
    route(&["POST"], "/v1beta/models/{model}:generateContent", RouteKind::Generate(Gemini)),
    route(&["POST"], "/v1beta/models/{model}:streamGenerateContent", RouteKind::Generate(Gemini)),
    route(&["POST"], "/v1beta/models/{model}:countTokens", RouteKind::Count(Gemini)),
    route(&["POST"], "/v1beta/models/{model}:embedContent", RouteKind::Metered),
    route(&["POST"], "/v1beta/models/{model}:batchEmbedContents", RouteKind::Metered),
    route(&["GET"], "/v1beta/models", RouteKind::Passthrough),
    route(&["GET"], "/v1beta/models/{id}", RouteKind::Passthrough),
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
        Err(Self::unknown(path))
    }

    pub fn unknown(path: &str) -> Error {
        let advice = match path.ends_with("/completions") {
            true => "An OpenAI client's base URL must end in /v1, with no other path.",
            false => "Call the provider directly for it. The admin API is under /api/v1.",
        };
        Error::not_found("unknown_route", format!("Promptgate does not relay {}. {advice}", quoted(path)))
    }

    pub fn dialect(&self) -> Option<Dialect> {
        match self.kind {
            RouteKind::Generate(dialect) | RouteKind::Count(dialect) => Some(dialect),
            RouteKind::Compact => Some(Responses),
            RouteKind::Metered | RouteKind::Passthrough => None,
        }
    }

    /// The dialect, if the route generates a reply.
    pub fn generation_dialect(&self) -> Option<Dialect> {
        if let RouteKind::Generate(dialect) = self.kind { Some(dialect) } else { None }
    }

    pub fn is_metered(&self) -> bool {
        matches!(self.kind, RouteKind::Generate(_) | RouteKind::Compact | RouteKind::Metered)
    }

    pub fn requirements(&self, vendor: Vendor) -> Requirements {
        Requirements { vendor, dialect: self.dialect(), may_translate: self.kind != RouteKind::Compact }
    }

    pub fn parameters(&self) -> Accepted {
        match self.kind {
            RouteKind::Generate(_) => Accepted::All,
            RouteKind::Count(Responses | Messages) => Accepted::Counted,
            _ => Accepted::None,
        }
    }

    /// As Gemini's routes have.
    pub fn has_model_in_path(&self) -> bool {
        self.template.starts_with("/v1beta/models/{model}")
    }

    /// Whether a GET lists objects, and a POST makes one.
    pub fn is_collection(&self) -> bool {
        self.kind == RouteKind::Passthrough
            && !self.template.contains('{')
            && !self.template.ends_with("/models")
    }

    /// The IDs of the objects that `path` names.
    pub fn ids_in(&self, path: &str) -> Vec<String> {
        let Some((start, _)) =
            self.template.split_once('{').filter(|(start, _)| !start.ends_with("/models/"))
        else {
            return Vec::new();
        };
        // IDs and the names of collections take turns.
        let rest = percent_decode_str(path.get(start.len()..).unwrap_or_default()).decode_utf8_lossy();
        rest.split('/').filter(|segment| !segment.is_empty()).step_by(2).map(str::to_owned).collect()
    }

    fn matching(path: &str) -> impl Iterator<Item = &'static Self> + Clone {
        let path = path.strip_suffix('/').unwrap_or(path);
        ROUTES.iter().filter(move |route| route.matches(path))
    }

    fn matches(&self, path: &str) -> bool {
        let (template, action) =
            self.template.split_at(self.template.find(':').unwrap_or(self.template.len()));
        let Some(path) = path.strip_suffix(action) else { return false };
        let mut segments = path.split('/');
        let fits = |expected: &str| match (expected, segments.next()) {
            ("{model}" | "{path}", Some(first)) => is_safe(first) && segments.by_ref().all(is_safe),
            ("{id}", Some(segment)) => is_safe(segment),
            (_, segment) => segment == Some(expected),
        };
        template.split('/').all(fits) && segments.next().is_none()
    }
}

pub fn has_route(path: &str) -> bool {
    Route::matching(path).next().is_some()
}

/// Whether the segment is safe from path traversal, however a server decodes it.
fn is_safe(segment: &str) -> bool {
    let decoded = percent_decode_str(segment).decode_utf8_lossy();
    !decoded.contains(['\\', '%'])
        && decoded.split('/').all(|part| !part.is_empty() && part != "." && !part.starts_with(".."))
}
