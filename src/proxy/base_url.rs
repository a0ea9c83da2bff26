//! Rewrites the paths of Azure's and Gemini's clients, and those of mistyped base URLs, to the gateway's own.

use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderValue, Method};
use percent_encoding::percent_decode_str;

use super::route::{Route, RouteKind, has_route};
use crate::auth::GOOGLE_KEY;
use crate::util::error::Result;

/// What may come before a route.
const PREFIXES: &[&str] = &["", "v1", "v1beta", "v1alpha", "api", "openai", "anthropic", "gemini"];
/// People paste a whole route as the base URL, and the client adds the route again.
const PASTED_ROUTES: &[&str] =
    &["chat/completions/", "responses/", "messages/", "completions/", "embeddings/"];

/// Finds the request's route, and the model that its path names, if it names one. The path becomes the route's own.
pub fn resolve(head: &mut Parts) -> Result<(&'static Route, Option<String>)> {
    let found = Route::find(&head.method, head.uri.path());
    if let Ok(route) = found
        && route.kind != RouteKind::Passthrough
        && !route.template.contains('{')
        && head.uri.query().is_none()
    {
        return Ok((route, None));
    }
    let pairs = || head.uri.query().into_iter().flat_map(|query| query.split('&'));
    let is_relayed = found.as_ref().is_ok_and(|route| route.kind == RouteKind::Passthrough);
    let has_google_key =
        head.headers.contains_key(GOOGLE_KEY) || is_relayed && pairs().any(|pair| pair.starts_with("key="));
    let is_gemini =
        has_gemini_version(head.uri.path()) || has_google_key && !head.headers.contains_key(AUTHORIZATION);
    let Some((path, deployment)) = canonical(&head.method, head.uri.path(), is_gemini) else {
        return Ok((found?, None));
    };
    let route = Route::find(&head.method, &path)?;
    // Google's files and batches have the same paths as OpenAI's, and must not reach another provider.
    if is_gemini && route.kind == RouteKind::Passthrough && !path.starts_with("/v1beta/") {
        return Err(Route::unknown(head.uri.path()));
    }
    let is_azure = head.uri.path().starts_with("/openai/");
    let mut query = Vec::new();
    for pair in pairs() {
        match pair.split_once('=') {
            // The provider's own config decides its version.
            Some(("api-version", _)) if is_azure => {}
            // A key must not go on in the URL.
            Some(("key", key)) if is_gemini || path.starts_with("/v1beta/") => {
                let key = HeaderValue::from_bytes(&Vec::from_iter(percent_decode_str(key)));
                head.headers.extend(key.ok().map(|key| (GOOGLE_KEY, key)));
            }
            _ => query.push(pair),
        }
    }
    let in_gemini_path =
        route.template.contains("}:").then(|| path.split_once("/models/")?.1.rsplit_once(':'));
    let model = deployment.or(in_gemini_path.flatten().map(|(model, _)| model.to_owned()));
    let uri = if query.is_empty() { path } else { format!("{path}?{}", query.join("&")) };
    head.uri = uri.try_into().unwrap_or_else(|_| head.uri.clone());
    Ok((route, model.map(|model| percent_decode_str(&model).decode_utf8_lossy().into_owned())))
}

/// The gateway's own path, and the name of an Azure deployment. None if no route is meant.
pub fn canonical(method: &Method, path: &str, is_gemini: bool) -> Option<(String, Option<String>)> {
    let segments = path.split('/').skip_while(|segment| PREFIXES.contains(segment));
    let rest = Vec::from_iter(segments).join("/");
    let gemini = format!("/v1beta/{rest}");
    let names_action = || Route::find(method, &gemini).is_ok_and(Route::has_model_in_path);
    if is_gemini && has_route(&gemini) || names_action() {
        return Some((gemini, None));
    }
    if let Some(rest) = rest.strip_prefix("deployments/") {
        // A model's name may have slashes.
        let mut splits = rest.match_indices('/').map(|(at, _)| (format!("/v1{}", &rest[at..]), &rest[..at]));
        let (path, model) = splits.find(|(path, _)| Route::find(method, path).is_ok())?;
        return Some((path, Some(model.to_owned())));
    }
    let repeated = PASTED_ROUTES.iter().filter_map(|route| rest.strip_prefix(route));
    let repeated =
        repeated.map(|rest| format!("/v1/{}", rest.trim_start_matches('/').trim_start_matches("v1/")));
    // An ID after a route, such as a response's, must not be taken for another route.
    let is_meant = |route: &Route| route.kind != RouteKind::Passthrough || route.template == "/v1/models";
    let mut paths = repeated.filter(|path| Route::find(method, path).is_ok_and(is_meant));
    paths.next().or(Some(format!("/v1/{rest}"))).filter(|path| has_route(path)).map(|path| (path, None))
}

fn has_gemini_version(path: &str) -> bool {
    (path.contains("/v1beta/") || path.contains("/v1alpha/")) && !path.contains("/openai/")
}
