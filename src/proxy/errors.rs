//! The gateway's own errors, in the shape that the client's SDK expects.

use axum::body::Body;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;

use super::retry;
use crate::util::error::Error;
use crate::wire::dialect::Vendor;

/// For routes that both vendors have, such as `/v1/models`.
pub fn vendor_of(head: &Parts) -> Vendor {
    if head.uri.path().starts_with("/v1beta/") {
        Vendor::Google
    } else if head.uri.path().starts_with("/v1/messages") || head.headers.contains_key("anthropic-version") {
        Vendor::Anthropic
    } else {
        Vendor::OpenAi
    }
}

/// The reply to a request that is refused before it reaches the proxy.
pub fn refusal(request: Request<Incoming>, error: &Error) -> Response<Body> {
    error_response(vendor_of(&request.into_parts().0), error)
}

pub fn error_response(vendor: Vendor, error: &Error) -> Response<Body> {
    let mut response = Response::new(Body::from(vendor.error_body(error).to_string()));
    *response.status_mut() = error.status;
    *response.headers_mut() =
        HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
    match error.status {
        StatusCode::SERVICE_UNAVAILABLE => response.headers_mut().insert(RETRY_AFTER, 1.into()),
        StatusCode::LOOP_DETECTED => response.headers_mut().insert(retry::SHOULD_RETRY, retry::NO),
        _ => None,
    };
    response
}

pub fn truncated_reply(cause: impl std::fmt::Display) -> Error {
    Error::new(
        StatusCode::BAD_GATEWAY,
        "reply_truncated",
        format!("The provider's reply is incomplete: {cause}."),
    )
}
