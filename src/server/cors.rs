//! Lets the web pages of `cors_origins` call the gateway. Their calls still need a key.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderName, HeaderValue, Method, Request, StatusCode};

use crate::config::Origin;

/// The request's origin, if it is allowed. The console is never open to other sites.
pub fn allowed_origin<B>(request: &Request<B>, origins: &[Origin]) -> Option<HeaderValue> {
    let origin = request.headers().get(ORIGIN).filter(|_| !request.uri().path().starts_with("/ui"))?;
    let text = origin.to_str().ok()?;
    origins.iter().any(|allowed| allowed.0.matches(text)).then(|| origin.clone())
}

/// None unless the request is a preflight.
pub fn preflight<B>(request: &Request<B>) -> Option<Response> {
    let method = request
        .headers()
        .get(ACCESS_CONTROL_REQUEST_METHOD)
        .filter(|_| request.method() == Method::OPTIONS)?;
    let mut response = StatusCode::NO_CONTENT.into_response();
    let asked = request.headers().get_all(ACCESS_CONTROL_REQUEST_HEADERS).iter();
    let headers = response.headers_mut();
    headers.extend(asked.map(|names| (ACCESS_CONTROL_ALLOW_HEADERS, names.clone())));
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
    headers.insert(ACCESS_CONTROL_MAX_AGE, 7200.into());
    // Chrome asks for this before a public page may call a private address.
    headers.insert("access-control-allow-private-network", HeaderValue::from_static("true"));
    Some(response)
}

/// A provider's own rules would let other pages read the reply.
pub fn remove_providers_headers(response: &mut Response) {
    let headers = response.headers_mut();
    for name in
        Vec::from_iter(headers.keys().filter(|name| name.as_str().starts_with("access-control-")).cloned())
    {
        headers.remove(name);
    }
}

pub fn allow(origin: HeaderValue, response: &mut Response) {
    let headers = response.headers_mut();
    let names = Vec::from_iter(headers.keys().map(HeaderName::as_str)).join(", ");
    headers.extend(HeaderValue::try_from(names).ok().map(|names| (ACCESS_CONTROL_EXPOSE_HEADERS, names)));
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.append(VARY, HeaderValue::from_static("origin"));
}
